"""The parts of a large image that estimates are made from."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfej.estimates.observation import Observation

_SIDE = {2: 320, 3: 96}
_MOST_ALONG_AN_AXIS = {2: 3, 3: 2}


def spread_windows(observation: Observation) -> list[Observation]:
    """A few windows along each axis, spread evenly."""
    by_axis, dims = [], observation.pixels.ndim - 2
    for size in observation.pixels.shape[2:]:
        side = min(size, _SIDE[dims])
        count = min(size // side, _MOST_ALONG_AN_AXIS[dims])
        starts = [(size - side) * (2 * i + 1) // (2 * count) for i in range(count)]
        by_axis.append([slice(start, start + side) for start in starts])
    return [observation.crop(window) for window in itertools.product(*by_axis)]


def with_the_brightest(observation: Observation) -> list[Observation]:
    """`spread_windows`, and one around each image's brightest pixel if they may miss it."""
    windows, pixels = spread_windows(observation), observation.pixels
    if windows[0].pixels.shape == pixels.shape:
        return windows
    centres = []
    for axis in range(2, pixels.ndim):
        others = [other for other in range(1, pixels.ndim) if other != axis]
        finite = pixels.detach()
        finite = finite.nan_to_num(-math.inf, -math.inf) if observation.has_gaps else finite
        centres.append(finite.amax(others).argmax(1))
    return [*windows, window_around(observation, centres, _SIDE[pixels.ndim - 2])]


def window_around(observation: Observation, centres: list[Tensor], side: int) -> Observation:
    """A window for each image, given the ``(B,)`` indices of its centre along each axis."""
    pixels = observation.pixels
    for axis, centre in enumerate(centres, 2):
        size = pixels.shape[axis]
        length = min(side, size)
        first = (centre - length // 2).clamp(0, size - length)
        places = first[:, None] + torch.arange(length, device=pixels.device)
        shape = [len(pixels) if d == 0 else length if d == axis else 1 for d in range(pixels.ndim)]
        wanted = [length if d == axis else full for d, full in enumerate(pixels.shape)]
        pixels = pixels.gather(axis, places.view(shape).expand(wanted))
    return replace(observation, pixels=pixels)
