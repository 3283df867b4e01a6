"""The noise of a blurred image, from the frequencies that its blur removes."""

import itertools
import math

import torch
from torch import Tensor

from torchfej.estimates.observation import Observation
from torchfej.operators.fourier import filter_with, last, power, roughness, transfer_function
from torchfej.operators.tensors import flat

KERNEL_ERROR = 1.2 / 255
"""A real kernel is a little wrong, which acts like noise of this size relative to the contrast."""

_SAMPLE_SIDE = {2: 320, 3: 96}
_MEDIAN_OF_ABS_NORMAL = 0.6745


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
