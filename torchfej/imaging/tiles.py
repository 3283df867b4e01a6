"""Cut a batch into pieces that fit the cache, or for a stack the memory."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.operators.spans import Span, spans
from torchfej.priors.network import ALIGNMENT

DEFAULT_TILE = 512

# Beyond the kernel's reach, how far a tile's border is still felt.
_CONTEXT = {2: 16, 3: 4}
_OVERLAPS_OF_A_TILE = 10
# A stack's tile holds as many voxels as so many slices of an image's, and no more than so deep.
# Any larger, and each temporary would be fetched from the system anew, at a third of the speed.
_SLICES_OF_A_TILE, _DEEPEST_TILE = 12, 96
# Beyond this a 3-D kernel is faint haze, which the margin of a tile can stand for.
_WIDEST_CORE = 20
_BATCH_PIXELS = {"cpu": 2**18}
_ACCELERATOR_BATCH_PIXELS = 2**23


class Tile(NamedTuple):
    images: slice
    spans: Sequence[Span]

    @property
    def read(self) -> tuple[slice, ...]:
        return self.images, slice(None), *(span.read for span in self.spans)

    def paste(self, restored: Tensor, batch: Tensor) -> None:
        """Write the tile into its place, fading in over those that came before it.

        Of an overlap, the quarter at a tile's very border is left out, and the middle is blended.
        """
        fades = [(keep.start - read.start) // 2 for read, keep in self.spans]
        places = [
            slice(keep.start - fade, (keep.stop + read.stop) // 2)
            for (read, keep), fade in zip(self.spans, fades, strict=True)
        ]
        pairs = zip(places, self.spans, strict=True)
        own = restored[
            :, :, *(slice(p.start - s.read.start, p.stop - s.read.start) for p, s in pairs)
        ]
        place = batch[self.images, :, *places]
        own = own.clone() if any(fades) else own
        for axis, fade in reversed(list(enumerate(fades, 2))):
            if width := min(2 * fade, own.shape[axis]):
                ramp = torch.linspace(1, 0, width + 2, dtype=own.dtype, device=own.device)[1:-1]
                ramp = ramp.view(-1, *[1] * (own.ndim - axis - 1))
                strip = own.narrow(axis, 0, width)
                strip.add_((place.narrow(axis, 0, width) - strip) * ramp)
        place.copy_(own)


def tiles_of(
    batch: Tensor, kernel_sides: Sequence[int], side: int, kinds: Sequence[object]
) -> list[Tile]:
    """Overlapping tiles. Images share one only if they are neighbours of the same kind."""
    dims, sizes = len(kernel_sides), batch.shape[2:]
    sides, overlaps = [side] * dims, [taps // 2 + _CONTEXT[dims] for taps in kernel_sides]
    if dims == 2:  # or a long kernel's tiles would be mostly overlap
        sides = [max(side, _OVERLAPS_OF_A_TILE * overlap) for overlap in overlaps]
    else:
        depth = min(sizes[0], _DEEPEST_TILE, side)
        sides = [depth] + [round(side * min(1, math.sqrt(_SLICES_OF_A_TILE / depth)))] * 2
        overlaps = [min(taps // 2, _WIDEST_CORE) + _CONTEXT[dims] for taps in kernel_sides]
    # Tiles start on the network's grid, so that all see a pixel alike.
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
