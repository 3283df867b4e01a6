"""Cut a batch into pieces that fit the cache, and put the results together."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.imaging.network import ALIGNMENT

DEFAULT_TILE = 512

# Beyond the kernel's own size, how far a tile's border is still felt.
_CONTEXT = {2: 16, 3: 4}
_BATCH_PIXELS = {"cpu": 2**18}
_ACCELERATOR_BATCH_PIXELS = 2**23

Restore = Callable[[slice, tuple[slice, ...]], Tensor]


class Span(NamedTuple):
    """Along one axis: what a tile reads, and the part that it contributes."""

    read: slice
    keep: slice

    @property
    def keep_within(self) -> slice:
        return slice(self.keep.start - self.read.start, self.keep.stop - self.read.start)


def in_tiles(restore: Restore, batch: Tensor, kernel_sides: Sequence[int], tile: int) -> Tensor:
    """Call ``restore(images, window)`` on overlapping tiles, and keep the middle of each."""
    dims = len(kernel_sides)
    side = tile if dims == 2 else round(2 * tile ** (2 / 3))
    axes = [
        spans(size, side, taps + _CONTEXT[dims])
        for size, taps in zip(batch.shape[2:], kernel_sides, strict=True)
    ]
    pixels = batch.shape[1] * math.prod(axis[0].read.stop for axis in axes)
    group = max(1, _BATCH_PIXELS.get(batch.device.type, _ACCELERATOR_BATCH_PIXELS) // pixels)
    result = torch.empty_like(batch, memory_format=torch.contiguous_format)
    for first, *parts in itertools.product(range(0, len(batch), group), *axes):
        images = slice(first, first + group)
        restored = restore(images, tuple(span.read for span in parts))
        kept = restored[:, :, *(span.keep_within for span in parts)]
        result[images, :, *(span.keep for span in parts)] = kept
    return result


def spans(size: int, side: int, overlap: int) -> list[Span]:
    """Tiles of about equal size. They start on the network's grid, so all see a pixel alike."""
    overlap = _aligned(overlap)
    side = max(side, 4 * overlap)
    if size <= side:
        return [Span(slice(0, size), slice(0, size))]
    inner = size - 2 * overlap
    stride = _aligned(math.ceil(inner / math.ceil(inner / (side - 2 * overlap))))
    edges = [0, *range(overlap + stride, size - overlap, stride), size]
    return [
        Span(slice(max(0, start - overlap), min(size, stop + overlap)), slice(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]


def _aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT
