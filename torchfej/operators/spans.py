"""Overlapping tiles along one axis, and bands of rows."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

_BAND_VALUES = 2**20


class Span(NamedTuple):
    """A tile's extent with its overlap (``read``), and its part of the output (``keep``)."""

    read: slice
    keep: slice

    @property
    def keep_within(self) -> slice:
        return slice(self.keep.start - self.read.start, self.keep.stop - self.read.start)


def spans(size: int, side: int, overlap: int, grid: int) -> list[Span]:
    """Tiles of about equal size. Each starts at a multiple of ``grid``."""

    def aligned(length: int) -> int:
        return -(-length // grid) * grid

    overlap = aligned(overlap)
    side = max(side, 4 * overlap)
    if size <= side:
        return [Span(slice(0, size), slice(0, size))]
    inner = size - 2 * overlap
    stride = aligned(math.ceil(inner / math.ceil(inner / (side - 2 * overlap))))
    edges = [0, *range(overlap + stride, size - overlap, stride), size]
    return [
        Span(slice(max(0, start - overlap), min(size, stop + overlap)), slice(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]


def sum_in_bands(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``(B,)``: each image's sum of a pointwise function, in bands of rows to save memory."""
    bands = x.split(max(1, _BAND_VALUES * x.shape[-2] // x.numel()), -2)
    sums = [function(band).flatten(1).sum(1) for band in bands]
    return sum(sums[1:], sums[0])


def in_bands(function: Callable[[Tensor], Tensor], x: Tensor, overlap: int = 0) -> Tensor:
    """``function(x)`` in bands of rows, to save memory. It may read up to ``overlap`` rows away."""
    if x.ndim < 4 or x.numel() <= _BAND_VALUES:
        return function(x)
    height, result = x.shape[-2], None
    for span in spans(height, max(1, _BAND_VALUES * height // x.numel()), overlap, grid=1):
        band = function(x[..., span.read, :])
        result = band.new_empty(x.shape) if result is None else result
        result[..., span.keep, :] = band[..., span.keep_within, :]
    assert result is not None
    return result
