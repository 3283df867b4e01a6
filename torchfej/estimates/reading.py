"""Estimating a batch's sensor model: its noise, its defects and its response curve."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfej.estimates.defects import find_defects, point_shares
from torchfej.estimates.growth import fit_growth, photon_model
from torchfej.estimates.light import looks_like_srgb
from torchfej.estimates.noise import KERNEL_ERROR, Noise, Spectrum, measure_noise
from torchfej.estimates.observation import Observation
from torchfej.estimates.sensor import Sensor, Stated
from torchfej.estimates.summary import Estimates, curved
from torchfej.estimates.windows import with_the_brightest
from torchfej.operators.colour import srgb_to_light
from torchfej.operators.host import is_unchecked
from torchfej.operators.spans import in_bands, sum_in_bands
from torchfej.operators.tensors import any_of, flags_of, ratio, require, spread
from torchfej.priors.fidelity import LEAST_NOISE
from torchfej.priors.start import LEAST_SHARE_OF_ESTIMATE
from torchfej.sets.photon_counts import LARGEST_MEAN_SQUARE

# The noise is only estimated, so the residual ball leaves room for the model's other errors.
_ALLOWANCE = 1.25
_NOISE_TAIL = 5
# With this origin, sqrt(light - origin) is close to the sRGB curve, and has about its slope.
SRGB_ORIGIN = -0.004
_DARKEST_SRGB, _BRIGHTEST_SRGB = 0.05, 1.5
# For blown highlights ("lamps"), the square root's origin is this many contrasts below the darkest
# pixel. Constant variance stays nearly constant on that scale, and a lamp can grow far above white.
DEPTH_FOR_LAMPS = 4.0
_LEAST_LAMP = 0.25  # white must be this many contrasts above the median
_LARGE = 2**20


def read_sensor(batch: Tensor, kernel: Tensor, stated: Stated) -> Estimates:
    """Estimates what ``stated`` omits, for a ``(B, C, *sides)`` batch and its normalised kernel."""
    # The usual image (no gaps, no defects, constant variance) takes two device-to-host reads.
    reading = _Reading(Observation.of(batch, has_gaps=is_unchecked()), kernel, stated)
    span = reading.observation.brightest - reading.observation.darkest
    has_gaps, is_counted = any_of(~span.isfinite(), reading.origin.isfinite())
    if has_gaps:
        reading = _Reading(Observation.of(batch, has_gaps=True), kernel, stated)
    reading.on_roots_if_counted(None if has_gaps else is_counted)
    defects = reading.defects()
    counts = sum_in_bands(torch.clone, defects)
    has_defects, has_lamps = any_of(counts > 0, reading.find_lamps())
    if has_defects or is_unchecked():  # a stuck pixel falsifies the contrast and the saturation
        mended = Observation.of(batch.masked_fill(defects, math.nan), has_gaps=True)
        reading = _Reading(mended, kernel, stated)
        reading.on_roots_if_counted()
        (has_lamps,) = any_of(reading.find_lamps())
    del defects
    return reading.decoded(has_lamps).estimates(counts)


def read_curve(observation: Observation, kernel: Tensor, stated: Stated) -> Tensor:
    """``(B,)``: which images `read_sensor` would take for sRGB."""
    return _Reading(observation, kernel, stated).curve()[0]


def may_be_srgb(seen: Observation, white: float) -> Tensor:
    return _fits_under(seen, white) & (seen.darkest >= -_DARKEST_SRGB * white)


def _fits_under(seen: Observation, white: float) -> Tensor:
    return (seen.brightest <= _BRIGHTEST_SRGB * white) | seen.brightest.isinf()


class _Reading:
    """Estimates that assume the stored values are linear in light. `decoded` may revise that."""

    def __init__(self, observation: Observation, kernel: Tensor, stated: Stated) -> None:
        self.kernel, self.stated = kernel, stated
        self.windows = with_the_brightest(observation)
        spectra = [Spectrum(window, kernel) for window in self.windows]
        self.stored_noise = self._measured(spectra, observation.contrast)
        self.observation = observation.given_noise(self.stored_noise.white)
        self.growth = fit_growth(spectra, observation.contrast)
        if is_unchecked():  # no branching on the data, so only the user can choose photon noise
            self.growth = self.growth._replace(is_evident=torch.zeros_like(self.growth.is_evident))
        self.low, self.high = _range(stated.value_range, observation, self.stored_noise.white)
        if stated.offset is not None:
            self.low = self.low.maximum(stated.offset).minimum(self.high)
        self.is_srgb = torch.zeros_like(self.low, dtype=torch.bool)
        self.white = 1.0

        self.origin, self.gain, self.offset = photon_model(self.growth, stated)
        self.noise, self.contrast = self.stored_noise, observation.contrast
        self.has_roots = False

    def on_roots_if_counted(self, is_counted: bool | None = None) -> None:
        """``is_counted`` is whether any image has photon noise, if already read from the device."""
        if is_counted is None:
            (is_counted,) = any_of(self.origin.isfinite())
        if is_counted or self.stated.gain is not None:
            self._move_to_roots(self.origin.isfinite())

    def defects(self) -> Tensor:
        observation, shares = self.observation, point_shares(self.kernel)
        noise = self.noise.level.maximum(KERNEL_ERROR * self.contrast.minimum(self._usual_span()))

        is_large = observation.pixels[0].numel() > _LARGE and not is_unchecked()

        def find(planes: Tensor) -> Tensor:
            return find_defects(planes, noise, shares, self.origin, self.growth.dark, is_large)

        return in_bands(find, observation.pixels.detach(), overlap=8)

    def find_lamps(self) -> Tensor:
        """``(B,)``: which constant-variance images still do better on the square-root scale."""
        seen, self.is_saturated = self.observation, self._has_highlights()
        # Lamps stand out from their surroundings. If the median is near white, that is paper.
        stands_out = self.growth.typical < seen.white - _LEAST_LAMP * seen.contrast
        self.lamps = self.origin.isinf() & (
            (self.is_saturated & stands_out) | (self.noise.chroma > 1)
        )
        return self.lamps

    def decoded(self, has_lamps: bool) -> "_Reading":
        """Undo a stated or detected sRGB curve. sRGB and lamp images get a square-root scale."""
        self.is_srgb, self.white = self.curve()
        self.lights: tuple[str, ...] = (self.stated.light,) * len(self.is_srgb)
        if self.stated.light == "auto":
            self.lights = tuple("srgb" if flag else "linear" for flag in flags_of(self.is_srgb))
        if "srgb" in self.lights:

            def decode(stored: Tensor) -> Tensor:
                return curved(srgb_to_light, stored, self.is_srgb, self.white)

            self.observation = self.observation.mapped(decode)
            self.windows = [window.mapped(decode) for window in self.windows]
            self.low, self.high = decode(self.low), decode(self.high)
            self.origin = self.origin.masked_fill(self.is_srgb, SRGB_ORIGIN * self.white)
            self.offset = self.offset.masked_fill(self.is_srgb, -math.inf)
        seen, lamps = self.observation, self.lamps & ~self.is_srgb & has_lamps
        self.origin = self.origin.where(
            ~lamps, seen.darkest - DEPTH_FOR_LAMPS * seen.contrast.detach()
        )
        if has_lamps or "srgb" in self.lights:
            self._move_to_roots(self.is_srgb | lamps)
        return self

    def estimates(self, defects: Tensor) -> Estimates:
        stated, noise, contrast = self.stated, self.noise, self.contrast
        is_rooted, typical = self.origin.isfinite(), self.growth.typical
        # Converts noise from the variance-stabilised scale to stored values, at a typical pixel.
        slope = (2 * (typical - self.origin).relu().sqrt()).where(is_rooted, 1)
        slope = slope.masked_fill(self.is_srgb, self.white**0.5)
        if stated.noise is None and stated.gain is None:
            assumed = noise.level.maximum(KERNEL_ERROR * contrast)
            spread_out = ((noise.white.square() + assumed.square()) / 2).sqrt()
            tolerated = _ALLOWANCE * assumed.where(noise.level <= noise.white, spread_out)
            level = assumed * slope
        else:
            tolerated = (
                ratio(stated.noise, slope)
                if stated.noise is not None
                else (LARGEST_MEAN_SQUARE * self.gain).sqrt() / 2
            )
            assumed = tolerated.maximum(LEAST_SHARE_OF_ESTIMATE * noise.level)
            assumed, level = assumed.maximum(LEAST_NOISE * contrast), tolerated * slope
            level = level if stated.noise is None else stated.noise
        gain = torch.where(self.is_srgb, 4 * assumed.square(), self.gain).detach()
        floor = self.low.maximum(self.offset).minimum(self.high)
        offset = floor.where(self.offset.isfinite(), 0) if stated.offset is None else stated.offset
        read_noise = (gain * (offset - self.origin)).relu().sqrt().where(gain > 0, level.detach())
        sensor = Sensor(
            self.lights,
            gain,
            offset,
            read_noise if stated.read_noise is None else stated.read_noise,
            self.observation.brightest.masked_fill(self.observation.white.isinf(), math.inf),
            defects,
        )
        return Estimates(
            replace(self.observation, contrast=contrast),
            sensor,
            self.origin,
            level,
            assumed,
            tolerated,
            noise.chroma.detach(),
            noise.level > 1.5 * noise.white,
            self.is_saturated,
            floor,
            self.low,
            self.high,
            self.is_srgb,
            self.white,
            self.has_roots,
        )

    def _move_to_roots(self, chosen: Tensor) -> None:
        """Measure the chosen images' noise and contrast anew, on ``sqrt(light - origin)``."""
        self.has_roots = True
        origin = self.origin.where(
            chosen, self.observation.darkest.nan_to_num(0, 0, 0) - self.contrast.detach()
        )

        def root(values: Tensor) -> Tensor:
            return (
                (values - spread(origin, values))
                .clamp_min(1e-30)
                .sqrt()
                .where(values.isfinite(), values)
            )

        contrast = self.observation.contrast_after(root)
        spectra = [Spectrum(window.mapped(root), self.kernel) for window in self.windows]
        noise = self._measured(spectra, contrast)
        self.noise = Noise(
            *(new.where(chosen, old) for new, old in zip(noise, self.noise, strict=True))
        )
        self.contrast = contrast.where(chosen, self.contrast)

    def _measured(self, spectra: list[Spectrum], contrast: Tensor) -> Noise:
        is_white = self.stated.noise is not None or self.stated.gain is not None
        return measure_noise(spectra, None if is_white else KERNEL_ERROR * contrast)

    def _has_highlights(self) -> Tensor:
        """Whether as many pixels are saturated as one point of light would be spread over."""
        pixels, white = self.observation.pixels.detach(), self.observation.white
        area = self.kernel.detach().square().flatten(2).sum(2).amax(1).reciprocal()
        return sum_in_bands(lambda band: band > spread(white, band), pixels) >= area

    def _usual_span(self) -> Tensor:
        """A contrast that defects, which are yet to be found, have not inflated."""
        span = 10 * (self.growth.typical - self.growth.dark)
        return span.where(
            self.origin.isinf(), ratio(span, (self.growth.typical - self.origin).sqrt())
        )

    def curve(self) -> tuple[Tensor, float]:
        """Which images are sRGB, and their white."""
        stated, seen = self.stated, self.observation
        never = torch.zeros_like(self.is_srgb)
        if stated.light == "linear" or (stated.light == "auto" and seen.pixels.ndim != 4):
            return never, 1.0
        white = stated.white
        if stated.light == "srgb":
            require(
                _fits_under(seen, white),
                f'light="srgb" takes {white:g} for white, but the image is brighter. '
                "Scale it to [0, 1], or give value_range=(0, white).",
            )
            return ~never, white
        if stated.is_of_a_detector:
            return never, 1.0
        # The sRGB curve evens out photon noise, so variance that grows implies linear values.
        # RGB images are exempt, since a photograph's detail can pass for such noise.
        is_counted = self.growth.is_evident & (seen.pixels.shape[1] != 3)
        may_be = may_be_srgb(seen, white) & ~is_counted
        if not any(flags_of(may_be)):
            return never, 1.0
        noise = self.stored_noise.white.maximum(KERNEL_ERROR * seen.contrast) / white
        unit = (
            seen
            if white == 1
            else replace(seen.mapped(lambda v: v / white), contrast=seen.contrast / white)
        )
        return may_be & looks_like_srgb(unit, self.kernel, noise), white


def _range(
    value_range: tuple[float, float] | None, observation: Observation, noise: Tensor
) -> tuple[Tensor, Tensor]:
    endless = torch.full_like(observation.darkest, math.inf)
    if value_range is not None:
        low, high = value_range
        require(low < high, f"value_range must be (low, high) with low < high, got {value_range}.")
        return torch.full_like(endless, low), torch.full_like(endless, high)
    is_light = observation.darkest >= -_NOISE_TAIL * noise
    is_unit = is_light & (observation.brightest <= 1 + (_NOISE_TAIL * noise).clamp(1e-5, 0.5))
    return (-endless).masked_fill(is_light, 0), endless.masked_fill(is_unit, 1)
