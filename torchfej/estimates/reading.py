"""Estimating a batch's sensor: its noise model, its range, and the scale for the prior."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchfej.core.curves import Curve, SquareRoot, Srgb
from torchfej.core.tensors import flags_of, ratio, require, root, spread
from torchfej.core.windows import Images, for_images, grouped, sum_in_bands
from torchfej.estimates.background import background_floor, floor_of_a_stack
from torchfej.estimates.growth import Growth, fit_growth, photon_model
from torchfej.estimates.noise import KERNEL_ERROR, Noise
from torchfej.estimates.observation import NOISELESS, Observation
from torchfej.estimates.patches import Patches
from torchfej.estimates.sensor import Sensor, Stated
from torchfej.priors.fidelity import LEAST_NOISE
from torchfej.priors.problem import Hints
from torchfej.priors.regime import Regime
from torchfej.priors.start import LEAST_SHARE_OF_ESTIMATE
from torchfej.sets.noise import NoiseModel
from torchfej.sets.photon_counts import LARGEST_MEAN_SQUARE

# The noise is only estimated, so the residual ball leaves room for the model's other errors.
_ALLOWANCE = 1.25
_KNEE = 3.0  # photons above the origin, under which read noise outweighs theirs
# The origin of the square root lies under black: for sRGB by this much of white, and for blown
# lamps by so many contrasts, so that even noise stays nearly even and a lamp can grow far.
SRGB_DEPTH, LAMP_DEPTH = 0.004, 4.0
_DARK = 0.25  # a share of the range: for a night's median, or the ground behind lamps and stars
_SKY = 0.015  # likewise for the ground behind saturated stars, which is flatter than a night's
# With no blur: how far the result may move, in noise levels; the grain that belongs to a picture,
# over its span; and the least noise that a prior knows how to remove, over the contrast.
_REACH, _OWN_GRAIN, _QUIETEST = 1.35, 0.007, 0.005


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
        reach: With no blur: how far the result may be from the data, on the curve of ``noise``.
        ground: Unless the range is stated or a photograph's: the level behind sources whose light
            is measured, such as stars, or infinity if the image shows none.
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
    reach: Tensor | None
    ground: Tensor | None

    def on(self, seen: Observation, kernel: Tensor) -> "Estimates":
        """For other pixels from the same sensor, such as another block of the image."""
        own = self.observation
        white = own.white.where(seen.brightest <= own.brightest, seen.white)
        seen = replace(seen, white=white, contrast=own.contrast)
        return replace(self, observation=seen)._with_background(kernel)

    def _with_background(self, kernel: Tensor) -> "Estimates":
        seen, scale = self.observation, self.assumed.curve
        if self.hints.regime is not Regime.COUNTS or seen.pixels.ndim != 4:
            return self
        values, side = scale(seen.pixels.detach()), max(kernel.shape[2:])
        sky = scale.inverse(background_floor(values, self.assumed.level, side, seen.has_gaps))
        return replace(self, hints=self.hints._replace(floor=self.least_light.maximum(sky)))

    def range_for(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return spread(self.low, x), spread(self.high, x)


@dataclass(frozen=True)
class Reading:
    """A first look at a batch's stored values, before their response curve is known.

    Attributes:
        growth: Unless what was stated rules out photon counts.
        tones: ``(B, 4)``, the levels under which 2%, 50%, 80% and 98% of the image lie.
    """

    observation: Observation
    kernel: Tensor
    stated: Stated
    noise: Noise
    growth: Growth | None
    tones: Tensor
    is_taken_for_counts: bool = False

    @classmethod
    def of(cls, seen: Observation, kernel: Tensor, stated: Stated) -> "Reading":
        may_grow = stated.gain is not None or (stated.noise is None and stated.light != "srgb")
        seen = seen.with_zero_counted() if may_grow else seen
        patches, unit = Patches.of(seen), seen.contrast.detach()
        tones = patches.quantiles(0.02, 0.5, 0.8, 0.98) * unit[:, None]
        if stated.noise is None:
            noise = Noise.of(seen, patches, kernel, is_white=stated.gain is not None)
        else:
            noise = Noise.at_least(seen, patches)
        seen = seen.given_noise(
            noise.white if stated.noise is None else noise.white.maximum(stated.noise)
        )
        growth = fit_growth(seen, noise.is_pure) if may_grow else None
        return cls(seen, kernel, stated, noise, growth, tones)

    @property
    def is_blurred(self) -> bool:
        return self.kernel.shape[2:].numel() > 1

    @property
    def may_be_counted(self) -> bool:
        """Whether only the values can tell if they are photon counts."""
        return self.growth is not None and self.stated.gain is None

    @property
    def looks_counted(self) -> Tensor:
        """Also true of noiseless stars, whose only error, the kernel's, grows with the light."""
        if self.growth is None:
            return torch.zeros_like(self.noise.is_pure)
        is_clean = self.noise.is_pure & (self.noise.white < NOISELESS * self.observation.contrast)
        return self.growth.is_evident | (is_clean & self._is_dark_field(is_clean))

    def as_counts(self) -> "Reading":
        return replace(self, is_taken_for_counts=True)

    def estimates(
        self, are_srgb: Sequence[bool], kernel_error: Tensor | None = None
    ) -> Iterator[tuple[Images, Estimates]]:
        """For the images of each regime. The error is relative to the contrast."""
        seen, typical = self.observation, self.tones[:, 1]
        # Saturated are as many pixels as one point of light would be spread over.
        peak = self.kernel.detach().square().flatten(2).sum(2).amax(1)
        is_saturated = sum_in_bands(lambda x: x > spread(seen.white, x), seen.pixels) * peak >= 1
        # Lamps stand out from their surroundings. If the median is near white, that is paper.
        has_lamps = is_saturated & (typical < seen.white - _DARK * seen.contrast)
        is_dark = typical < _DARK * self.stated.white
        flags = flags_of(torch.cat([self.looks_counted, has_lamps, self.noise.chroma > 1, is_dark]))
        keys = [
            (self._regime(is_srgb, *(flags[image :: len(are_srgb)] * any(flags))), is_srgb)
            for image, is_srgb in enumerate(are_srgb)
        ]
        for key, images in grouped(keys):
            own, light = for_images(self, images), "srgb" if key[1] else "linear"
            lights = (light,) * keys.count(key)
            yield images, own._estimates(key[0], lights, is_saturated[images], kernel_error)

    def _regime(
        self,
        is_srgb: bool,
        grows: bool = False,
        has_lamps: bool = False,
        is_processed: bool = False,
        is_dark: bool = False,
    ) -> Regime:
        if self.stated.gain is not None or ((grows or self.is_taken_for_counts) and not is_srgb):
            return Regime.COUNTS
        if not self.is_blurred:  # white noise is best removed from the values as they are
            return Regime.PHOTOGRAPH if is_processed else Regime.BLUR
        if self.observation.pixels.ndim == 4 and (is_srgb or is_processed):
            return Regime.NIGHT if is_srgb and has_lamps and is_dark else Regime.PHOTOGRAPH
        if has_lamps and is_dark and self.growth is not None and not is_srgb:  # lamps span decades
            return Regime.COUNTS
        has_lamps = has_lamps and self.stated.unevenness is None
        return Regime.HIGHLIGHTS if is_srgb or has_lamps else Regime.BLUR

    def _estimates(
        self, regime: Regime, lights: tuple[str, ...], is_saturated: Tensor, error: Tensor | None
    ) -> Estimates:
        seen, stated, is_counted = self.observation, self.stated, regime.is_counted
        is_srgb = "srgb" in lights and regime.is_on_root
        encoding, scale = Srgb(stated.white) if is_srgb else Curve(), Curve()
        low, high = _range(stated, seen, self.noise.white)
        floor, zero = encoding.inverse(low), torch.zeros_like(low)
        gain, offset = zero, zero if stated.offset is None else stated.offset
        # These are on the certificate's scale, from which `stretch` leads to the prior's.
        own, unit, stretch = self.noise, seen.contrast, zero + 1
        if is_counted and self.growth is not None:
            origin, gain, offset = photon_model(self.growth, stated)
            scale = SquareRoot(origin, (_KNEE * gain).clamp_min(1e-30))
            floor = floor.maximum(offset).minimum(high)
            offset, unit = (
                floor if stated.offset is None else offset,
                seen.contrast_after(partial(_finitely, scale)),
            )
            roots = replace(seen.mapped(partial(_finitely, scale)), contrast=unit)
            own = Noise.of(roots, Patches.of(roots), self.kernel, is_white=stated.gain is not None)
        elif is_srgb:  # its curve is nearly this square root
            depth, stretch = zero + SRGB_DEPTH * stated.white, zero + stated.white**-0.5
            scale = SquareRoot(-depth, depth / 2)
        elif regime.is_on_root:
            depth = LAMP_DEPTH * seen.contrast.detach()
            scale = SquareRoot(seen.darkest - depth, depth / 2)
            stretch = scale.slope(self.tones[:, 1])

        least = (KERNEL_ERROR if self.is_blurred and not stated.has_a_level else LEAST_NOISE) * unit
        if (
            is_counted
        ):  # where the flattest patches are the darkest, they are quieter on the root too
            least = least.maximum(~own.is_pure * gain.sqrt() / 2)
        if stated.noise is None:
            harmful, level = own.level.maximum(least), own.rms.maximum(least)
            assumed, tolerated = harmful, _ALLOWANCE * level
            colouring = own.colouring(least)
        else:
            harmful = level = tolerated = assumed = stated.noise
            colouring = zero
            if stated.unevenness is None:  # one estimate says little of uneven noise
                assumed = level.maximum(LEAST_SHARE_OF_ESTIMATE * own.white).maximum(least)
        if stated.gain is not None:
            harmful = level = tolerated = (LARGEST_MEAN_SQUARE * gain).sqrt() / 2
        read_noise, reach, share = harmful, None, None
        if isinstance(scale, SquareRoot) and (is_srgb or is_counted):
            gain = 4 * (harmful * stretch).square() if is_srgb else gain
            read_noise = (gain * (offset - scale.origin)).detach().relu().sqrt()
        if is_counted and self.growth is not None and stated.gain is None:
            gain = gain * self.growth.is_evident  # or it is only a means, and none to report
        read_noise = read_noise.detach() if stated.read_noise is None else stated.read_noise
        saturation = encoding.inverse(seen.brightest).where(seen.white < math.inf, math.inf)
        if not self.is_blurred:
            grain = _OWN_GRAIN * own.chroma * (self.tones[:, 3] - self.tones[:, 0])
            grain = zero if stated.has_a_level or is_counted else grain
            reach = _REACH * (level - ratio(grain.square(), level)).relu()
            unit = unit.minimum(assumed / _QUIETEST)
        if error is not None:
            assumed, tolerated = (root(x**2 + (error * unit) ** 2) for x in (assumed, tolerated))
            share = ratio(error * unit, assumed) ** 4
        floor = spread(floor, seen.pixels)
        if is_counted and seen.pixels.ndim == 5:
            floor = floor.maximum(floor_of_a_stack(seen.filled().detach(), self.kernel.detach()))
        has_chroma = seen.pixels.shape[1] == 3 and regime.is_on_root
        ground = None
        if "srgb" not in lights and stated.value_range is None and self.is_blurred:
            is_measured = self._is_dark_field(is_saturated)
            ground = self.tones[:, 1].where(is_measured, math.inf)
            high = high.masked_fill(is_measured & is_counted, math.inf)
        return Estimates(
            seen,
            encoding,
            NoiseModel(level, scale if is_counted else encoding),
            tolerated,
            NoiseModel(assumed * stretch, scale, own.chroma.detach() if has_chroma else None),
            Hints(unit * stretch, floor, regime=regime, colouring=colouring),
            low,
            high,
            harmful / scale.slope(self.tones[:, 1]) if is_counted else harmful,
            Sensor(lights, gain.detach(), offset, read_noise, saturation, zero.long()),
            colouring > 1 / 3,
            is_saturated,
            share,
            zero,
            floor,
            reach,
            ground,
        )._with_background(self.kernel)

    def _is_dark_field(self, is_strict: Tensor) -> Tensor:
        """Whether the image shows small sources on an even ground, or strictly on a flat sky."""
        dark, typical, upper, _ = self.tones.unbind(1)
        relief = upper.where(is_strict, typical) - dark - self.noise.white
        limit = torch.where(is_strict, _SKY, _DARK)
        height = self.observation.brightest - typical
        return (relief < limit * height) & (height > _DARK * self.observation.contrast)


def _finitely(curve: Curve, values: Tensor) -> Tensor:
    """The curve of the finite values, whose gradient the others do not make NaN."""
    return curve(values.nan_to_num(0, 0, 0)).where(values.isfinite(), values)


def _range(stated: Stated, seen: Observation, noise: Tensor) -> tuple[Tensor, Tensor]:
    endless = torch.full_like(seen.darkest, math.inf)
    if (ends := stated.value_range) is not None:
        require(ends[0] < ends[1], f"value_range must be (low, high) with low < high, got {ends}.")
        low, high = (torch.full_like(endless, end) for end in ends)
    else:
        tail = 5 * noise  # how far it takes a pixel beyond the range
        is_light = seen.darkest >= -tail
        is_unit = is_light & (seen.brightest <= 1 + tail.clamp(1e-5, 0.5))
        is_unit &= seen.pixels.ndim == 4 and not stated.is_of_a_detector  # or it is no picture
        low, high = (-endless).masked_fill(is_light, 0), endless.masked_fill(is_unit, 1)
    return low if stated.offset is None else low.maximum(stated.offset).minimum(high), high
