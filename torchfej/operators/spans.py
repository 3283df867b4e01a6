"""Overlapping tiles along one axis."""

import itertools
import math
from typing import NamedTuple


class Span(NamedTuple):
    """What a tile reads, and the part that it contributes."""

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
