"""What can be read off a blurred image: its contrast, its noise, and which pixels to believe."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.operators.fourier import filter_with, last, power, roughness, transfer_function
from torchfej.operators.tensors import flat, is_true, ratio, root, spread

KERNEL_ERROR = 1.2 / 255
"""A real kernel is a little wrong, which acts like noise of this size relative to the contrast."""

# The sensor's limit is where pixels pile up. The band allows for JPEG's ripple below it.
_LEAST_PILE, _CLIPPING_BAND = 4, 0.008
_FLAT_CONTRAST, _NOISELESS = 0.01, 1e-3
_SAMPLE_SIDE = {2: 320, 3: 96}
_MEDIAN_OF_ABS_NORMAL = 0.6745


@dataclass(frozen=True)
class Observation:
    """A batch ``(B, C, *sides)``, with one value for each image in the other fields.

    Attributes:
        pixels: NaN and infinite ones are unobserved.
        darkest: The least observed value.
        brightest: The greatest.
        white: Above this a pixel counts as clipped. Infinite unless pixels pile up at the top.
        contrast: About the span of an ordinary photograph's values. Everything that has the unit
            of a pixel is set relative to it, so that no default depends on the data's scale.
        has_gaps: Whether any pixel is unobserved.
    """

    pixels: Tensor
    darkest: Tensor
    brightest: Tensor
    white: Tensor
    contrast: Tensor
    has_gaps: bool

    @classmethod
    def of(cls, pixels: Tensor) -> "Observation":
        values = flat(pixels)
        darkest, brightest = values.detach().amin(1), values.detach().amax(1)
        has_gaps = not is_true((brightest - darkest).isfinite())
        if has_gaps:
            darkest = values.detach().nan_to_num(math.inf, math.inf, math.inf).amin(1)
            brightest = values.detach().nan_to_num(-math.inf, -math.inf, -math.inf).amax(1)
        sample = values[:, :: (values.shape[1] // 2**18) | 1]
        seen = sample.isfinite()
        sample, count = sample.where(seen, 0), seen.sum(1).clamp_min(1)
        # The unit keeps fourth powers in range; the result does not depend on it.
        unit = (brightest - darkest).nan_to_num(0, 0, 0)
        deviation = ratio((sample - (sample.sum(1) / count)[:, None]) * seen, unit[:, None])
        # The fourth moment, since the second would overlook a few stars on a black sky.
        contrast = 3.3 * unit * root(root(deviation.square().square().sum(1) / count))
        level = brightest.abs().nan_to_num(0, 0, 0)
        fallback = unit.where(unit > 0, _FLAT_CONTRAST * level.where(level > 0, 1))
        ties = (values == brightest[:, None]).count_nonzero(1)
        white = (brightest - _CLIPPING_BAND * unit).masked_fill(ties < _LEAST_PILE, math.inf)
        contrast = contrast.where(contrast > 0, fallback)
        return cls(pixels, darkest, brightest, white, contrast, has_gaps)

    def part(self, images: slice, *window: slice) -> "Observation":
        """Some images, or a window of them, still judged by the whole image's values."""
        return replace(
            self,
            pixels=self.pixels[images, *window],
            darkest=self.darkest[images],
            brightest=self.brightest[images],
            white=self.white[images],
            contrast=self.contrast[images],
        )

    def given_noise(self, noise: Tensor) -> "Observation":
        """Without noise any flat area piles up, so a pile then means clipping only at 1."""
        is_plateau = (noise < _NOISELESS * self.contrast) & (self.brightest != 1)
        return replace(self, white=self.white.masked_fill(is_plateau, math.inf))

    def crop(self, window: Sequence[slice]) -> "Observation":
        return self.part(slice(None), slice(None), *window)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The interval that each pixel vouches for, up to noise.

        A pixel at the sensor's limit says only "at least this bright", and one clipped to zero
        "at most".
        """
        pixels = self.pixels
        blown = pixels > spread(self.white, pixels)
        black = pixels <= spread(torch.where(self.darkest == 0, 0.0, -math.inf), pixels)
        if self.has_gaps:
            missing = ~pixels.isfinite()
            blown, black = blown | missing, black | missing
        return pixels.masked_fill(black, -math.inf), pixels.masked_fill(blown, math.inf)

    def filled(self) -> Tensor:
        """The pixels, with each gap filled from its surroundings."""
        if not self.has_gaps:
            return self.pixels
        dims, seen = self.pixels.ndim - 2, self.pixels.isfinite()
        known, weights = self.pixels.where(seen, 0), seen.to(self.pixels.dtype)
        bumps = roughness(known, dims)
        lowpass = sum(length**-2 / (1 + length**2 * bumps) for length in (1.0, 4.0, 16.0, 64.0))
        assert isinstance(lowpass, Tensor)
        total, weight = (filter_with(values, lowpass, dims) for values in (known, weights))
        return known.where(seen, total / weight.clamp_min(1e-6))


def estimate_noise(observation: Observation, kernel: Tensor) -> Tensor:
    """The standard deviation of white noise, from the frequencies that the blur removes most."""
    dims = observation.pixels.ndim - 2
    samples = [_stopband(observation.crop(w), kernel) for w in _windows(observation, dims)]
    return (torch.cat(samples, 1).nanmedian(1).values / _MEDIAN_OF_ABS_NORMAL).nan_to_num(0.0)


def _windows(observation: Observation, dims: int) -> list[tuple[slice, ...]]:
    """Up to three windows along each axis, spread evenly."""
    by_axis = []
    for size in observation.pixels.shape[2:]:
        side = min(size, _SAMPLE_SIDE[dims])
        count = min(size // side, 3)
        starts = [(size - side) * (2 * i + 1) // (2 * count) for i in range(count)]
        by_axis.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*by_axis))


def _stopband(window: Observation, kernel: Tensor) -> Tensor:
    """Absolute values of a filter that passes noise at unit gain and little else; NaN if void."""
    pixels, dims = window.filled(), window.pixels.ndim - 2
    pixels, sides = pixels - pixels.mean(last(dims), keepdim=True), pixels.shape[2:]
    # A photograph's power falls about as fast as the roughness rises.
    signal = (power(transfer_function(kernel, sides)) + 1e-5) / (roughness(pixels, dims) + 1e-9)
    typical = signal.log().mean(last(dims), keepdim=True).exp()
    passed = (1 + 3 * signal / typical).pow(-2)
    response = torch.fft.irfftn(passed, sides, last(dims))
    passed = passed / response.square().sum(last(dims), keepdim=True).sqrt()
    lower, upper = window.bounds()
    values = filter_with(pixels, passed, dims).abs().masked_fill(lower != upper, math.nan)
    inner = [slice(min(4, side // 4), side - min(4, side // 4)) for side in sides]
    return flat(values[:, :, *inner])[:, :: 3 if sides.numel() > 10_000 else 1]
