"""Cut a batch into pieces that fit the cache, or for a stack the memory."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.operators.spans import Span, spans
from torchfej.priors.network import ALIGNMENT

# A CPU is fastest while a tile stays in its cache. An accelerator needs fewer, larger launches, and
# one large tile has less overlap than a batch of small ones.
_TILE, _ACCELERATOR_TILE = 512, 960

# Overlap beyond the kernel's reach, in pixels, by number of dimensions: border effects go this far.
_CONTEXT = {2: 24, 3: 4}
_USUAL_OVERLAP = 64
# A 3-D tile has as many voxels as this many 2-D tiles, and at most this depth. Any larger, and each
# temporary would be allocated anew from the operating system, at a third of the speed.
_SLICES_OF_A_TILE, _DEEPEST_TILE = 12, 96
# Beyond this radius a 3-D kernel is faint haze. A tile's margin models that, so it adds no overlap.
_WIDEST_CORE = 20
_BATCH_PIXELS = {"cpu": 2**18}
_ACCELERATOR_BATCH_PIXELS = 2**23


class Tile(NamedTuple):
    images: slice
    spans: Sequence[Span]

    @property
    def read(self) -> tuple[slice, ...]:
        return self.images, slice(None), *(span.read for span in self.spans)

    def add_to(self, batch: Tensor, restored: Tensor) -> None:
        """Fade the tile into its place. At each pixel, the weights of all tiles sum to one.

        Of an overlap, the quarter at a tile's very border is left out, and the middle is blended.
        """
        places = []
        for axis, (read, keep) in enumerate(self.spans, 2):
            before, after = (keep.start - read.start) // 2, (read.stop - keep.stop) // 2
            places.append(slice(keep.start - before, keep.stop + after))
            length = before + keep.stop - keep.start + after
            restored = restored.narrow(axis, before, length)
            if before or after:
                centres = torch.arange(length, dtype=batch.dtype, device=batch.device) + 0.5
                rising, falling = centres / (2 * before), centres.flip(0) / (2 * after)
                weights = rising.minimum(falling).clamp_max(1)
                restored = restored * weights.view(-1, *[1] * (batch.ndim - axis - 1))
        batch[self.images, :, *places] += restored


def default_tile(device: torch.device, dims: int) -> int:
    """A stack's tiles are large on any device."""
    return _TILE if device.type == "cpu" or dims == 3 else _ACCELERATOR_TILE


def tiles_of(
    batch: Tensor, kernel_sides: Sequence[int], side: int, kinds: Sequence[object]
) -> list[Tile]:
    """Overlapping tiles. Images share one only if they are neighbours of the same kind."""
    dims, sizes = len(kernel_sides), batch.shape[2:]
    sides, overlaps = [side] * dims, [taps // 2 + _CONTEXT[dims] for taps in kernel_sides]
    if dims == 2:  # or a long kernel's tiles would be mostly overlap
        sides = [round(side * max(1, overlap / _USUAL_OVERLAP)) for overlap in overlaps]
    else:
        depth = min(sizes[0], _DEEPEST_TILE, side)
        sides = [depth] + [round(side * min(1, math.sqrt(_SLICES_OF_A_TILE / depth)))] * 2
        overlaps = [min(taps // 2, _WIDEST_CORE) + _CONTEXT[dims] for taps in kernel_sides]
    # Tiles start on the network's downsampling grid, so that overlapping ones treat a pixel alike.
    axes = [spans(*each, ALIGNMENT) for each in zip(sizes, sides, overlaps, strict=True)]
    pixels = batch.shape[1] * math.prod(axis[0].read.stop for axis in axes)
    most = max(1, _BATCH_PIXELS.get(batch.device.type, _ACCELERATOR_BATCH_PIXELS) // pixels)
    return [
        Tile(images, parts) for images, *parts in itertools.product(_groups(kinds, most), *axes)
    ]


def _groups(kinds: Sequence[object], most: int) -> Iterator[slice]:
    first = 0
    for _, run in itertools.groupby(kinds):
        stop = first + len(list(run))
        yield from (slice(start, min(start + most, stop)) for start in range(first, stop, most))
        first = stop
