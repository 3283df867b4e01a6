"""Cut a batch into pieces that fit the cache, and put the results together."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfej.operators.spans import spans
from torchfej.priors.network import ALIGNMENT

DEFAULT_TILE = 512

# Beyond the kernel's own size, how far a tile's border is still felt.
_CONTEXT = {2: 16, 3: 4}
_BATCH_PIXELS = {"cpu": 2**18}
_ACCELERATOR_BATCH_PIXELS = 2**23

Restore = Callable[[slice, tuple[slice, ...]], Tensor]


def in_tiles(restore: Restore, batch: Tensor, kernel_sides: Sequence[int], tile: int) -> Tensor:
    """Call ``restore(images, window)`` on overlapping tiles, and keep the middle of each."""
    dims = len(kernel_sides)
    side = tile if dims == 2 else round(2 * tile ** (2 / 3))
    # Tiles start on the network's grid, so that all see a pixel alike.
    axes = [
        spans(size, side, taps + _CONTEXT[dims], ALIGNMENT)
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
