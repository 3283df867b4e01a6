"""The noise of a blurred image, from the frequencies that its blur removes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.colour import to_opponent
from torchfej.core.fourier import last, power, roughness, transfer_function
from torchfej.core.tensors import flat, median_of_numbers, ratio, root, spread
from torchfej.estimates.observation import Observation

KERNEL_ERROR = 1.2 / 255
"""A real kernel is a little wrong, which acts like noise of this size relative to the contrast."""

MEDIAN_OF_ABS_NORMAL = 0.6745

# In cycles per pixel: the bands that deconvolution amplifies. One at this share shows their signal.
_COARSE_BAND, _MIDDLE_BAND, _BAND_WIDTH, _SIGNAL_BAND = 0.15, 0.26, 0.22, 0.385
# A scene's amplitude falls with the frequency at least as fast as this power.
_SLOWEST_DECAY = 1.3
# Ratios of the middle band's noise to the highest band's: white up to the first, which chance
# explains, and fully coloured from the second.
_WHITE_UP_TO, _COLOURED_FROM = 1.25, 1.75
# Coloured noise is stronger by this factor below the middle band, where the signal hides it.
_BELOW_THE_BAND = 1.2
_STRONG_GAIN, _MILD_GAIN = 0.04, 0.1  # under a mild blur a band is mostly signal, not amplified
# A little signal passes any filter, and nearly all of it is luma.
_LUMA_SIGNAL = 1.4
# A band's spectral flatness. Noise has up to 0.56, and the harmonics of regular lines far less.
_OF_A_PATTERN, _OF_GRAIN = 0.24, 0.34
# Smaller images have too few samples in a band.
_LEAST_SIDE_FOR_BANDS = 64


class Noise(NamedTuple):
    """``(B,)`` each. ``level`` and ``rms`` are at least what a slightly wrong kernel amounts to.

    Attributes:
        white: The level in the frequencies that the blur removes most.
        level: The level of white noise that would harm a deconvolution as much as the real noise.
        rms: The noise's size in a pixel, which is less than ``level`` if it is coloured.
        chroma: How many times less colour is to be trusted than brightness.
    """

    white: Tensor
    level: Tensor
    rms: Tensor
    chroma: Tensor

    def colouring(self, least: Tensor) -> Tensor:
        """From 0 for white noise, to 1. Levels under ``least`` do not matter."""
        return (1 - ratio(self.white.maximum(least), self.level)).relu()


def estimate_noise(observation: Observation, kernel: Tensor) -> Tensor:
    """The standard deviation of white noise."""
    spectra = [Spectrum(window, kernel) for window in observation.samples()]
    return _deviation([each.samples(each.stopband).abs() for each in spectra])


def measure_noise(spectra: Sequence["Spectrum"], least: Tensor | None) -> Noise:
    """Demosaicing, denoising and JPEG empty the highest frequencies, and chroma most of all.

    White noise is assumed unless a lower band holds more than its signal and ``least`` explain.
    ``least`` is a floor on the noise level, or None if the noise is known to be white.
    """
    sides, channels = spectra[0].sides, spectra[0].spectrum.shape[1]
    stopbands = [each.samples(each.stopband) for each in spectra]
    white = _deviation([values.abs() for values in stopbands])
    if least is None or len(sides) != 2 or min(sides) < _LEAST_SIDE_FOR_BANDS:
        level = white if least is None else white.maximum(least)
        return Noise(white, level, level, torch.ones_like(white))
    high, chroma = white, torch.ones_like(white)
    if channels == 3:
        opponents = [to_opponent(values).abs() for values in stopbands]
        high, colour = (_deviation([o[:, part] for o in opponents]) for part in (0, slice(1, 3)))
        chroma = 1 + _how_coloured(high, _LUMA_SIGNAL * colour.maximum(least / 3))

    middle, matters, _ = _band_noise(spectra, high, _MIDDLE_BAND)
    if spectra[0].is_sharp:  # the scene fills every band, but not every part of the picture
        blocks = torch.cat([each.block_powers(_MIDDLE_BAND) for each in spectra], 1).sort(1).values
        middle, matters = root(blocks[:, blocks.shape[1] // 10].nan_to_num(0, 0)), chroma - 1
    chroma = 1 + (chroma - 1) * matters
    share = matters * _how_coloured(middle, high.maximum(least))
    level = white.lerp((_BELOW_THE_BAND * middle).maximum(high), share.maximum(chroma - 1))
    rms = level.maximum(least).where(level <= white, white.hypot(level.maximum(least)) / 2**0.5)
    # Grain is everywhere alike, whereas the detail that a wrong kernel leaves is at the edges.
    coarse, matters, is_even = _band_noise(spectra, high, _COARSE_BAND)
    level = level.maximum(least)
    flatness = spectra[len(spectra) // 2].flatness(_COARSE_BAND)
    is_even = is_even * ((flatness - _OF_A_PATTERN) / (_OF_GRAIN - _OF_A_PATTERN)).clamp(0, 1)
    share = matters * is_even * _how_coloured(coarse, _BELOW_THE_BAND * level)
    grain = share * _BELOW_THE_BAND * coarse
    return Noise(white, level.maximum(grain), rms.hypot(2 * _COARSE_BAND * grain), chroma)


def _band_noise(spectra: Sequence["Spectrum"], high: Tensor, centre: float) -> tuple[Tensor, ...]:
    """A band's luma noise; and from 0 to 1, how much it is amplified and how Gaussian it is.

    The noise is what remains after subtracting the larger of two estimates of the signal's power.
    """

    def measured(centre: float, leaning: float) -> tuple[Tensor, Tensor, Tensor]:
        passed, gain = spectra[0].band(centre, leaning)
        sizes = torch.cat([flat(each.samples(passed, luma=True)) for each in spectra], 1).abs()
        return _deviation([sizes]).square(), gain, sizes

    low, low_gain, _ = measured(_SIGNAL_BAND * centre, -1)
    (weak, weak_gain, sizes), (strong, strong_gain, _) = (measured(centre, n) for n in (-1, 0.5))
    # Two estimates of the scene's power: extrapolated from the low band, and from how the power
    # within this band varies with the blur's gain.
    decay = _SIGNAL_BAND ** (2 * _SLOWEST_DECAY)
    extrapolated = decay * ratio((low - high.square()).relu(), low_gain)
    within = ratio(strong - weak, (strong_gain - weak_gain).maximum(0.1 * weak_gain))
    noise = root((weak - weak_gain * extrapolated.maximum(within)).relu())
    matters = ((_MILD_GAIN - weak_gain) / (_MILD_GAIN - _STRONG_GAIN)).clamp(0, 1)
    tails = ratio(sizes.detach().square().nanmean(1).nan_to_num(0), weak.detach())
    return noise, matters, 1 - _how_coloured(tails, torch.ones_like(tails))


class Spectrum:
    """A window of an image, transformed once for all the filters that are tried on it."""

    def __init__(self, window: Observation, kernel: Tensor) -> None:
        pixels, self.dims = window.filled(), window.pixels.ndim - 2
        self.sides, self.mean = pixels.shape[2:], pixels.mean(last(self.dims), keepdim=True)
        self.gain = power(transfer_function(kernel, self.sides))
        self.bumps, self.is_sharp = roughness(pixels, self.dims), kernel.shape[2:].numel() == 1
        self.spectrum = torch.fft.rfftn(pixels - self.mean, dim=last(self.dims))
        # A photograph's power falls about as 1 / frequency^2, and `bumps` is about frequency^2.
        signal = (self.gain + 1e-5) / (self.bumps + 1e-9)
        typical = signal.log().mean(last(self.dims), keepdim=True).exp()
        self.stopband = self._unit_gain((1 + 3 * signal / typical).pow(-2))
        self.periodic = self._without_border_leak(pixels)
        lower, upper = window.bounds()
        self.is_void = self._thinned(lower != upper)
        self.is_unbounded = self._thinned(upper.isinf())

    def band(self, centre: float, leaning: float) -> tuple[Tensor, Tensor]:
        """A band-pass filter around a frequency, and the blur's mean power gain in it.

        A negative ``leaning`` weights it towards frequencies where the blur leaves least signal.
        """
        frequency = (self.bumps / (2 * math.pi) ** 2).clamp_min(1e-12).sqrt()
        nominal = math.sin(math.pi * centre) / math.pi
        ring = ((frequency / nominal).log() / _BAND_WIDTH).square().mul(-0.5).clamp_min(-30).exp()
        gain = self.gain.mean(1, keepdim=True)
        typical = (gain * ring.square()).sum(last(self.dims), keepdim=True) / ring.square().sum()
        passed = self._unit_gain(ring * (1 + 3 * ratio(gain, typical)) ** leaning)
        return passed, flat(gain * passed.square()).sum(1) / flat(passed.square()).sum(1)

    def samples(self, passed: Tensor, luma: bool = False, keep_black: bool = False) -> Tensor:
        """``(B, C, n)`` values of the filtered window. They are NaN where a pixel was clipped."""
        spectrum, is_void = self.periodic, self.is_unbounded if keep_black else self.is_void
        if luma and spectrum.shape[1] == 3:
            spectrum, is_void = spectrum.sum(1, keepdim=True) / 3**0.5, is_void.any(1, keepdim=True)
        return self._thinned(self._inverse(spectrum * passed)).masked_fill(is_void, math.nan)

    def flatness(self, centre: float) -> Tensor:
        """``(B,)``: the geometric over the arithmetic mean of the power in a band."""
        weights = self.band(centre, -1)[0].detach().square()
        weights = weights / weights.sum(last(self.dims), keepdim=True)
        powers = power(self.periodic.detach().mean(1, keepdim=True)).clamp_min(1e-30)
        return flat(weights * powers.log()).sum(1).exp() / flat(weights * powers).sum(1)

    def block_powers(self, centre: float) -> Tensor:
        """``(B, n)``: the mean square of a band of the mean channel, in blocks of the window."""
        band = self._inverse(self.periodic.mean(1, keepdim=True) * self.band(centre, 0)[0])
        return flat(torch.nn.functional.avg_pool2d(band.square(), 16))

    def levels_under(self, passed: Tensor) -> Tensor:
        """For each value of ``samples(passed)``, the mean brightness under the filter's support."""
        reach = torch.fft.rfftn(self._inverse(passed).square(), dim=last(self.dims)).real
        smooth = self._inverse(self.spectrum * (reach * (-self.bumps / 2).exp()))
        return self._thinned(smooth + self.mean)

    def _without_border_leak(self, pixels: Tensor) -> Tensor:
        """Moisan's periodic component: the jump between opposite borders would leak into every
        band. Under a periodic blur there is no jump, and it is the correction that leaks.
        """
        jumps = torch.fft.rfftn(_border_jumps(pixels), dim=last(self.dims))
        periodic = self.spectrum + jumps * ratio(torch.ones_like(self.bumps), self.bumps)
        with_it, without = (
            flat(power(each.detach() * self.stopband)).sum(1) for each in (periodic, self.spectrum)
        )
        return periodic.where(spread(with_it < without, periodic), self.spectrum)

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self.sides, last(self.dims))

    def _unit_gain(self, passed: Tensor) -> Tensor:
        """Scaled so that white noise keeps its level."""
        return passed / self._inverse(passed).square().sum(last(self.dims), keepdim=True).sqrt()

    def _thinned(self, values: Tensor) -> Tensor:
        """Flattened without the border, where the transform wraps around; subsampled if large."""
        inner = [slice(min(4, side // 4), side - min(4, side // 4)) for side in self.sides]
        return values[:, :, *inner].flatten(2)[..., :: 3 if self.sides.numel() > 10_000 else 1]


def _border_jumps(pixels: Tensor) -> Tensor:
    jumps = torch.zeros_like(pixels)
    for axis in range(2, pixels.ndim):
        step = pixels.narrow(axis, -1, 1) - pixels.narrow(axis, 0, 1)
        jumps.narrow(axis, 0, 1).add_(step)
        jumps.narrow(axis, -1, 1).sub_(step)
    return jumps


def _deviation(magnitudes: Sequence[Tensor]) -> Tensor:
    samples = torch.cat([flat(values) for values in magnitudes], 1)
    return (median_of_numbers(samples) / MEDIAN_OF_ABS_NORMAL).nan_to_num(0, neginf=0)


def _how_coloured(strong: Tensor, weak: Tensor) -> Tensor:
    """From 0 if the two noise levels are alike, to 1 if ``strong`` is clearly higher."""
    return ((ratio(strong, weak) - _WHITE_UP_TO) / (_COLOURED_FROM - _WHITE_UP_TO)).clamp(0, 1)
