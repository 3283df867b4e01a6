"""Estimating a batch's sensor: its noise model, its range, and the scale for the prior."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.curves import Curve, SquareRoot, Srgb
from torchfej.core.host import is_unchecked
from torchfej.core.tensors import flags_of, ratio, require, spread
from torchfej.core.windows import for_images, sum_in_bands
from torchfej.estimates.background import background_floor, floor_of_a_stack
from torchfej.estimates.growth import Growth, fit_growth, photon_model
from torchfej.estimates.noise import KERNEL_ERROR, Noise, Spectrum, measure_noise
from torchfej.estimates.observation import Observation
from torchfej.estimates.sensor import Sensor, Stated
from torchfej.priors.fidelity import LEAST_NOISE
from torchfej.priors.problem import Hints
from torchfej.priors.start import LEAST_SHARE_OF_ESTIMATE
from torchfej.sets.noise import NoiseModel
from torchfej.sets.photon_counts import LARGEST_MEAN_SQUARE

# The noise is only estimated, so the residual ball leaves room for the model's other errors.
_ALLOWANCE = 1.25
_NOISE_TAIL = 5
_KNEE = 3.0  # photons above the origin, under which read noise outweighs theirs
# This far under black, in whites, lies the origin of the square root that is nearest to sRGB.
SRGB_DEPTH = 0.004
# For blown highlights ("lamps"), the square root's origin is this many contrasts below the darkest
# pixel. Constant variance stays nearly constant on that scale, and a lamp can grow far above white.
LAMP_DEPTH = 4.0
_LEAST_LAMP = 0.25  # white must be this many contrasts above the median
_NIGHT = 0.25  # a photograph is dark if its median is under this share of white


@dataclass(frozen=True)
class Estimates:
    """All that is read off some images with one kind of noise. Bare tensors are ``(B,)``.

    Attributes:
        observation: Their stored values.
        encoding: From light to stored values.
        noise: The sensor's, against which the result is judged.
        tolerated: The level that the certificate allows, on the curve of ``noise``.
        assumed: The noise as the prior takes it, which knows only the identity and square roots.
        hints: For the prior, on the curve of ``assumed``.
        low: With ``high``, the range of the result.
        typical_noise: The level of a typical pixel, in stored values.
        sensor: The model, for the report.
        is_coloured: Whether the noise is not white.
        is_saturated: Whether more than a few pixels are saturated.
        residual_share: For an uncertain kernel, the share of the residual to add to the result.
        overlaid: The share of the picture that is bars, captions or padding.
        least_light: The floor of ``hints`` that is the same all over the image.
    """

    observation: Observation
    encoding: Curve
    noise: NoiseModel
    tolerated: Tensor
    assumed: NoiseModel
    hints: Hints
    low: Tensor
    high: Tensor
    typical_noise: Tensor
    sensor: Sensor
    is_coloured: Tensor
    is_saturated: Tensor
    residual_share: Tensor | None
    overlaid: Tensor
    least_light: Tensor

    def on(self, seen: Observation, kernel: Tensor) -> "Estimates":
        """For other pixels from the same sensor, such as another block of the image."""
        own = self.observation
        white = own.white.where(seen.brightest <= own.brightest, seen.white)
        seen = replace(seen, white=white, contrast=own.contrast)
        return replace(self, observation=seen)._with_background(kernel)

    def _with_background(self, kernel: Tensor) -> "Estimates":
        seen, scale = self.observation, self.assumed.curve
        if not self.hints.is_counted or seen.pixels.ndim != 4:
            return self
        values, side = scale(seen.pixels.detach()), max(kernel.shape[2:])
        sky = scale.inverse(background_floor(values, self.assumed.level, side, seen.has_gaps))
        return replace(self, hints=self.hints._replace(floor=self.least_light.maximum(sky)))

    def range_for(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return spread(self.low, x), spread(self.high, x)


class _Kind(NamedTuple):
    is_srgb: bool
    is_counted: bool
    has_lamps: bool
    has_noisy_chroma: bool
    is_night: bool


@dataclass(frozen=True)
class Reading:
    """A first look at a batch's stored values, before their response curve is known."""

    observation: Observation
    samples: list[Observation]
    kernel: Tensor
    stated: Stated
    noise: Noise
    growth: Growth
    is_taken_for_counts: bool = False

    @classmethod
    def of(cls, observation: Observation, kernel: Tensor, stated: Stated) -> "Reading":
        samples = observation.samples(with_brightest=True)
        spectra = [Spectrum(window, kernel) for window in samples]
        noise = _measured(spectra, observation.contrast, stated)
        growth = fit_growth(spectra, observation.contrast)
        return cls(observation.given_noise(noise.white), samples, kernel, stated, noise, growth)

    @property
    def may_be_counted(self) -> bool:
        """Whether only the values can tell if they are photon counts."""
        return (
            self.stated.noise is None and self.stated.gain is None and self.stated.light != "srgb"
        )

    def as_counts(self) -> "Reading":
        """With every image taken for counts. One that is none gets a gain that keeps it finite."""
        growth, contrast = self.growth, self.observation.contrast.detach()
        gain = growth.gain.where(growth.is_evident, KERNEL_ERROR**2 * contrast)
        return replace(self, growth=growth._replace(gain=gain), is_taken_for_counts=True)

    def estimates(
        self, are_srgb: Sequence[bool], kernel_error: Tensor | None = None
    ) -> Iterator[tuple[slice, Estimates]]:
        """For each run of images with one kind of noise. The error is relative to the contrast."""
        seen, stated = self.observation, self.stated
        # Saturated are as many pixels as one point of light would be spread over.
        area = self.kernel.detach().square().flatten(2).sum(2).amax(1).reciprocal()
        is_saturated = sum_in_bands(lambda x: x > spread(seen.white, x), seen.pixels) >= area
        # Lamps stand out from their surroundings. If the median is near white, that is paper.
        has_lamps = is_saturated & (self.growth.typical < seen.white - _LEAST_LAMP * seen.contrast)
        is_night = has_lamps & (self.growth.typical < _NIGHT * stated.white)
        traits = self.growth.is_evident, has_lamps, self.noise.chroma > 1, is_night
        flags = flags_of(torch.cat(traits))
        kinds, first = [], 0
        for image, is_srgb in enumerate(are_srgb):
            grows, *others = flags[image :: len(are_srgb)]
            grows = grows or self.is_taken_for_counts
            is_counted = stated.gain is not None or (grows and stated.noise is None and not is_srgb)
            is_even = not is_counted and stated.unevenness is None
            kinds.append(_Kind(is_srgb, is_counted, *(flag and is_even for flag in others)))
        for kind, run in itertools.groupby(kinds):
            images = slice(first, first := first + len(list(run)))
            own = for_images(self, images)
            yield images, own._of_kind(kind, is_saturated[images], kernel_error)

    def _of_kind(self, kind: _Kind, is_saturated: Tensor, kernel_error: Tensor | None) -> Estimates:
        seen, stated, typical = self.observation, self.stated, self.growth.typical
        encoding = Srgb(stated.white) if kind.is_srgb else Curve()
        low, high = _range(stated, seen, self.noise.white)
        floor, zero = encoding.inverse(low), torch.zeros_like(low)
        scale: Curve = self._scale_for_prior(kind)
        gain, offset = zero, zero if stated.offset is None else stated.offset
        if kind.is_counted:
            origin, gain, offset = photon_model(self.growth, stated)
            scale = SquareRoot(origin, (_KNEE * gain).clamp_min(1e-30))
            floor = floor.maximum(offset).minimum(high)
            offset = floor if stated.offset is None else offset

        measured, contrast = self._measured_on(scale, encoding)
        own, unit = (measured, contrast) if kind.is_counted else (self.noise, seen.contrast)
        # From stored values to the prior's scale, at a typical pixel.
        slope = zero + stated.white**-0.5 if kind.is_srgb else scale.slope(typical)
        assumed, harmful, level, tolerated = (
            measured.level,
            own.level,
            own.rms,
            _ALLOWANCE * own.rms,
        )
        if stated.noise is not None or stated.gain is not None:
            level = (
                (LARGEST_MEAN_SQUARE * gain).sqrt() / 2 if stated.noise is None else stated.noise
            )
            harmful = tolerated = level
            least = (LEAST_SHARE_OF_ESTIMATE * measured.level).maximum(LEAST_NOISE * contrast)
            assumed = least.maximum(level if kind.is_counted else level * slope)
            if stated.unevenness is not None:  # one estimate says little of such noise
                assumed = level
        typical_noise, read_noise = harmful / slope if kind.is_counted else harmful, harmful
        if isinstance(scale, SquareRoot) and (kind.is_srgb or kind.is_counted):
            gain = 4 * assumed.square() if kind.is_srgb else gain
            read_noise = (gain * (offset - scale.origin)).detach().relu().sqrt()
        sensor = Sensor(
            ("srgb" if kind.is_srgb else "linear",) * len(low),
            gain.detach(),
            offset,
            read_noise.detach() if stated.read_noise is None else stated.read_noise,
            encoding.inverse(seen.brightest).masked_fill(seen.white.isinf(), math.inf),
            zero.long(),
        )

        share = None
        if kernel_error is not None:
            assumed = assumed.hypot(kernel_error * contrast)
            tolerated = tolerated.hypot(kernel_error * unit)
            share = ratio(kernel_error * contrast, assumed) ** 4
        floor = spread(floor, seen.pixels)
        if kind.is_counted and seen.pixels.ndim == 5:
            glow = floor_of_a_stack(seen.filled().detach(), self.kernel.detach())
            floor = floor.maximum(glow)
        colouring = measured.colouring(KERNEL_ERROR * contrast)
        has_chroma = seen.pixels.shape[1] == 3 and not scale.is_linear
        is_photograph = seen.pixels.ndim == 4 and (kind.is_srgb or kind.has_noisy_chroma)
        is_night = kind.is_srgb and kind.is_night
        return Estimates(
            seen,
            encoding,
            NoiseModel(level, scale if kind.is_counted else encoding),
            tolerated,
            NoiseModel(assumed, scale, measured.chroma.detach() if has_chroma else None),
            Hints(contrast, floor, kind.is_counted, is_photograph, colouring, is_night),
            low,
            high,
            typical_noise,
            sensor,
            colouring > 1 / 3,
            is_saturated,
            share,
            zero,
            floor,
        )._with_background(self.kernel)

    def _scale_for_prior(self, kind: _Kind) -> Curve:
        """The prior weighs colour apart, and lets a highlight grow, only on a square root."""
        seen = self.observation
        if kind.is_srgb:
            depth = torch.full_like(seen.darkest, SRGB_DEPTH * self.stated.white)
            return SquareRoot(-depth, depth / 2)
        if kind.has_lamps or kind.has_noisy_chroma:
            depth = LAMP_DEPTH * seen.contrast.detach()
            return SquareRoot(seen.darkest - depth, depth / 2)
        return Curve()

    def _measured_on(self, scale: Curve, encoding: Curve) -> tuple[Noise, Tensor]:
        """The noise and the contrast of ``scale(light)``."""
        if scale.is_linear:
            return self.noise, self.observation.contrast

        def rescaled(stored: Tensor) -> Tensor:
            if not (self.observation.has_gaps or is_unchecked()) and stored.ndim > 1:
                return scale(encoding.inverse(stored))
            return scale(encoding.inverse(stored.nan_to_num(0, 0, 0))).where(
                stored.isfinite(), stored
            )

        contrast = self.observation.contrast_after(rescaled)
        spectra = [Spectrum(window.mapped(rescaled), self.kernel) for window in self.samples]
        return _measured(spectra, contrast, self.stated), contrast


def _measured(spectra: list[Spectrum], contrast: Tensor, stated: Stated) -> Noise:
    is_white = stated.noise is not None or stated.gain is not None
    return measure_noise(spectra, None if is_white else KERNEL_ERROR * contrast)


def _range(stated: Stated, seen: Observation, noise: Tensor) -> tuple[Tensor, Tensor]:
    endless = torch.full_like(seen.darkest, math.inf)
    if (ends := stated.value_range) is not None:
        require(ends[0] < ends[1], f"value_range must be (low, high) with low < high, got {ends}.")
        low, high = (torch.full_like(endless, end) for end in ends)
    else:
        is_light = seen.darkest >= -_NOISE_TAIL * noise
        is_unit = is_light & (seen.brightest <= 1 + (_NOISE_TAIL * noise).clamp(1e-5, 0.5))
        low, high = (-endless).masked_fill(is_light, 0), endless.masked_fill(is_unit, 1)
    return low if stated.offset is None else low.maximum(stated.offset).minimum(high), high
