"""Estimating a batch's sensor: its noise model, its range, and the scale for the prior."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.curves import Curve, SquareRoot, Srgb
from torchfej.core.host import is_unchecked, read
from torchfej.core.tensors import ratio, require, root, spread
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
# With no blur: how far the result may move, in noise levels; and the grain that belongs to a
# picture, over its span.
_REACH, _OWN_GRAIN = 1.35, 0.007


@dataclass(frozen=True)
class Estimates:
    """All that is read off some images with one kind of noise. Bare tensors are ``(B,)``."""

    observation: Observation  # their stored values
    encoding: Curve  # from light to stored values
    noise: NoiseModel  # the sensor's, against which the result is judged
    tolerated: Tensor  # the level that the certificate allows, on the curve of `noise`
    assumed: NoiseModel  # as the prior takes it, which knows only the identity and square roots
    hints: Hints  # for the prior, on the curve of `assumed`
    low: Tensor  # with `high`, the range of the result
    high: Tensor
    typical_noise: Tensor  # the level of a typical pixel, in stored values
    sensor: Sensor  # the model, for the report
    is_coloured: Tensor  # whether the noise is not white
    is_saturated: Tensor  # whether more than a few pixels are saturated
    residual_share: Tensor | None  # for an uncertain kernel: how much of the residual to add back
    overlaid: Tensor  # the share of the picture that is bars or padding
    least_light: Tensor  # the floor of `hints` that is the same all over the image
    reach: Tensor | None  # with no blur: how far the result may move, on the curve of `noise`
    # Unless the range is stated or a photograph's: the level behind sources whose light is
    # measured, such as stars, or infinity if the image shows none.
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


class _Scale(NamedTuple):
    """The prior's curve, and what was measured on the certificate's."""

    curve: Curve
    stretch: Tensor | float  # from the certificate's curve to the prior's
    noise: Noise
    contrast: Tensor
    floor: Tensor  # the least light
    gain: Tensor | None = None  # for counts


@dataclass(frozen=True)
class Reading:
    """A first look at a batch's stored values, before their response curve is known."""

    observation: Observation
    kernel: Tensor
    stated: Stated
    noise: Noise
    growth: Growth | None  # unless what was stated rules out photon counts
    typical: Tensor  # the median level
    span: Tensor  # from the level of the darkest parts to that of the brightest
    is_dark_field: Tensor  # whether the image shows small sources on an even ground
    is_sky: Tensor  # whether that ground is flat, and fills most of it
    is_taken_for_counts: bool = False

    @classmethod
    def of(cls, seen: Observation, kernel: Tensor, stated: Stated) -> "Reading":
        may_grow = stated.gain is not None or (stated.noise is None and stated.light != "srgb")
        seen = seen.with_zero_counted() if may_grow else seen
        if stated.noise is None:
            patches = Patches.of(seen)
            noise = Noise.of(seen, patches, kernel, is_white=stated.gain is not None)
            seen = seen.given_noise(noise.white)
        else:  # it may be far too low
            patches = Patches.of(seen, most=2**14)
            noise = Noise.at_least(seen, patches)
            seen = seen.given_noise(noise.white.maximum(stated.noise))
        growth = fit_growth(seen, noise.is_pure) if may_grow else None
        unit = seen.contrast.detach()
        dark, _, typical, upper, bright = (patches.quantiles(0.02, 0.24) * unit[:, None]).unbind(1)
        ground, height = dark + noise.white.detach(), seen.brightest - typical
        is_dark_field = (typical - ground < _DARK * height) & (height > _DARK * unit)
        is_sky = is_dark_field & (upper - ground < _SKY * height)
        span = bright - dark
        return cls(seen, kernel, stated, noise, growth, typical, span, is_dark_field, is_sky)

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
        return self.growth.is_evident | (is_clean & self.is_sky)

    def as_counts(self) -> "Reading":
        return replace(self, is_taken_for_counts=True)

    def estimates(
        self, are_srgb: Sequence[bool], kernel_error: Tensor | None = None
    ) -> Iterator[tuple[Images, Estimates]]:
        """For the images of each regime. The error is relative to the contrast."""
        seen = self.observation
        # Saturated are as many pixels as one point of light would be spread over.
        peak = self.kernel.detach().square().flatten(2).sum(2).amax(1)
        is_saturated = sum_in_bands(lambda x: x > spread(seen.white, x), seen.pixels) * peak >= 1
        traits = [[False] * 6] * len(are_srgb)
        if not (is_unchecked() or seen.pixels.is_meta):
            # Lamps stand out from their surroundings. If the median is near white, that is paper.
            is_no_paper = self.typical < seen.white - _DARK * seen.contrast
            is_dark, is_processed = self.typical < _DARK * self.stated.white, self.noise.chroma > 1
            signs = is_no_paper, is_dark, is_processed, is_saturated, self.is_sky
            traits = read(torch.stack([self.looks_counted, *signs], 1))
        keys = [(self._regime(*pair), pair[0]) for pair in zip(are_srgb, traits, strict=True)]
        for (regime, is_srgb), images in grouped(keys):
            own = for_images(self, images)
            lights = ("srgb" if is_srgb else "linear",) * keys.count((regime, is_srgb))
            yield (
                images,
                own._estimates(regime, lights, for_images(is_saturated, images), kernel_error),
            )

    def _regime(self, is_srgb: bool, traits: Sequence[bool]) -> Regime:
        looks_counted, is_no_paper, is_dark, is_processed, is_saturated, is_sky = traits
        has_lamps = is_saturated and is_no_paper
        is_night = has_lamps and is_dark
        grows = looks_counted or self.is_taken_for_counts
        if self.stated.gain is not None or (grows and not is_srgb):
            return Regime.COUNTS
        if not self.is_blurred:  # white noise is best removed from the values as they are
            return Regime.PHOTOGRAPH if is_processed else Regime.BLUR
        if self.observation.pixels.ndim == 4 and (is_srgb or is_processed):
            return Regime.NIGHT if is_srgb and is_night else Regime.PHOTOGRAPH
        if is_night and self.growth is not None and not is_srgb:  # lamps span decades
            return Regime.COUNTS
        if is_srgb or (has_lamps and self.stated.unevenness is None):
            return Regime.HIGHLIGHTS
        return Regime.PLAIN_GROUND if is_saturated or is_sky else Regime.BLUR

    def _estimates(
        self, regime: Regime, lights: tuple[str, ...], is_saturated: Tensor, error: Tensor | None
    ) -> Estimates:
        seen, stated, is_counted = self.observation, self.stated, regime.is_counted
        encoding = Srgb(stated.white) if "srgb" in lights and regime.is_on_root else Curve()
        (low, high), ground = _range(stated, seen, self.noise.white), None
        if "srgb" not in lights and stated.value_range is None and self.is_blurred:
            is_measured = self.is_sky | (self.is_dark_field & ~is_saturated)  # or it is a night
            ground = self.typical.where(is_measured, math.inf)
            high = high.masked_fill(is_measured, math.inf) if is_counted else high
        zero, floor = torch.zeros_like(low), encoding.inverse(low)
        scale = self._of_counts(floor, high) if is_counted else self._scale(regime, encoding, floor)
        harmful, level, tolerated, assumed, colouring = self._levels(scale, zero)

        unit, reach, share = scale.contrast, None, None
        if not self.is_blurred:
            grain = _OWN_GRAIN * scale.noise.chroma * self.span
            grain = zero if stated.has_a_level or is_counted else grain
            reach = _REACH * (level - ratio(grain.square(), level)).relu()
        if error is not None:
            assumed, tolerated = (root(x**2 + (error * unit) ** 2) for x in (assumed, tolerated))
            share = ratio(error * unit, assumed) ** 4
        floor = spread(scale.floor, seen.pixels)
        if is_counted and seen.pixels.ndim == 5:
            floor = floor.maximum(floor_of_a_stack(seen.filled().detach(), self.kernel.detach()))
        has_chroma = seen.pixels.shape[1] == 3 and regime.is_on_root
        chroma = scale.noise.chroma.detach() if has_chroma else None
        return Estimates(
            seen,
            encoding,
            NoiseModel(level, scale.curve if is_counted else encoding),
            tolerated,
            NoiseModel(assumed * scale.stretch, scale.curve, chroma),
            Hints(unit * scale.stretch, floor, regime=regime, colouring=colouring),
            low,
            high,
            harmful / scale.curve.slope(self.typical) if is_counted else harmful,
            self._sensor(lights, encoding, scale, harmful.detach(), zero),
            colouring > 1 / 3,
            is_saturated,
            share,
            zero,
            floor,
            reach,
            ground,
        )._with_background(self.kernel)

    def _scale(self, regime: Regime, encoding: Curve, floor: Tensor) -> _Scale:
        """The prior weighs colour apart, and lets a highlight grow, only on a square root."""
        seen = self.observation
        plain = _Scale(Curve(), 1.0, self.noise, seen.contrast, floor)
        if not encoding.is_linear:  # sRGB is nearly this square root
            depth = torch.full_like(floor, SRGB_DEPTH * self.stated.white)
            curve = SquareRoot(-depth, depth / 2)
            return plain._replace(curve=curve, stretch=self.stated.white**-0.5)
        if not regime.is_on_root:
            return plain
        depth = LAMP_DEPTH * seen.contrast.detach()
        curve = SquareRoot(seen.darkest - depth, depth / 2)
        return plain._replace(curve=curve, stretch=curve.slope(self.typical))

    def _of_counts(self, low: Tensor, high: Tensor) -> _Scale:
        assert self.growth is not None
        origin, gain, offset = photon_model(self.growth, self.stated)
        curve = SquareRoot(origin, (_KNEE * gain).clamp_min(1e-30))

        def rooted(values: Tensor) -> Tensor:  # a gap must not make the gradient NaN
            return curve(values.nan_to_num(0, 0, 0)).where(values.isfinite(), values)

        contrast = self.observation.contrast_after(rooted)
        roots = replace(self.observation.mapped(rooted), contrast=contrast)
        noise = Noise.of(roots, Patches.of(roots), self.kernel, self.stated.gain is not None)
        return _Scale(curve, 1.0, noise, contrast, low.maximum(offset).minimum(high), gain)

    def _levels(self, scale: _Scale, zero: Tensor) -> tuple[Tensor, ...]:
        """The noise as it harms, in a pixel, for the certificate and the prior; and its colour."""
        stated, own = self.stated, scale.noise
        has_kernel_error = self.is_blurred and not stated.has_a_level
        least = (KERNEL_ERROR if has_kernel_error else LEAST_NOISE) * scale.contrast
        if (level := stated.noise) is not None:
            if stated.unevenness is not None:  # one estimate says little of uneven noise
                return level, level, level, level, zero
            # A deconvolution would amplify the noise that it was not told of.
            evident = LEAST_SHARE_OF_ESTIMATE * self.is_blurred * own.white
            assumed = level.maximum(evident).maximum(least)
            return level, level, level, assumed, zero
        if scale.gain is not None:  # the flattest patches are dark, and quieter even on the root
            least = least.maximum(~own.is_pure * scale.gain.sqrt() / 2)
        harmful, level = own.level.maximum(least), own.rms.maximum(least)
        if stated.gain is None:
            return harmful, level, _ALLOWANCE * level, harmful, own.colouring(least)
        level = (LARGEST_MEAN_SQUARE * stated.gain).sqrt() / 2
        return level, level, level, harmful, zero

    def _sensor(
        self, lights: tuple[str, ...], encoding: Curve, scale: _Scale, level: Tensor, zero: Tensor
    ) -> Sensor:
        seen, stated, gain, read_noise = self.observation, self.stated, zero, level
        offset = zero if scale.gain is None else scale.floor
        offset = offset if stated.offset is None else stated.offset
        if isinstance(scale.curve, SquareRoot) and (scale.gain is not None or "srgb" in lights):
            gain = 4 * (level * scale.stretch).square() if scale.gain is None else scale.gain
            read_noise = (gain * (offset - scale.curve.origin)).detach().relu().sqrt()
        if self.growth is not None and scale.gain is not None and stated.gain is None:
            gain = gain * self.growth.is_evident  # or it only served to restore, and is no fact
        read_noise = read_noise if stated.read_noise is None else stated.read_noise
        saturation = encoding.inverse(seen.brightest).masked_fill(seen.white.isinf(), math.inf)
        return Sensor(lights, gain.detach(), offset, read_noise, saturation, zero.long())


def _range(stated: Stated, seen: Observation, noise: Tensor) -> tuple[Tensor, Tensor]:
    if (ends := stated.value_range) is not None:
        require(ends[0] < ends[1], f"value_range must be (low, high) with low < high, got {ends}.")
        low, high = (torch.full_like(noise, end) for end in ends)
    else:
        tail = 5 * noise  # how far it takes a pixel beyond the range
        low = torch.zeros_like(noise).masked_fill(is_signed := seen.darkest < -tail, -math.inf)
        high = torch.full_like(noise, math.inf)
        if seen.pixels.ndim == 4 and not stated.is_of_a_detector:  # or it is no picture
            high = high.where(is_signed | (seen.brightest > 1 + tail.clamp(1e-5, 0.5)), 1)
    return low if stated.offset is None else low.maximum(stated.offset).minimum(high), high
