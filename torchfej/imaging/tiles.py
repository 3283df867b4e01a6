"""The windows in which a batch is restored. Their size follows the device's memory."""

import math

import torch
from torch import Tensor

from torchfej.core.host import is_unchecked
from torchfej.core.windows import Window, windows
from torchfej.priors.unet import ALIGNMENT

# Overlap beyond the kernel's reach, in pixels, by number of dimensions: border effects go this far.
_CONTEXT = {2: 16, 3: 4}
_USUAL_OVERLAP = 64
# A CPU is fastest on tiles that stay in its cache. Small images share one, up to so many values.
_CPU_TILE, _CPU_VALUES = 512, 2**18
# A 3-D tile has as many voxels as this many 2-D tiles, and at most this depth. Any larger, and each
# temporary would be allocated anew from the operating system, at a third of the speed.
_SLICES_OF_A_TILE, _DEEPEST_TILE = 12, 96
# Beyond this radius a 3-D kernel is faint haze. A tile's margin models that, so it adds no overlap.
_WIDEST_CORE = 20
# The values of an accelerator's tile: at least, where its memory is unknown, and at most.
_FEWEST_VALUES, _USUAL_VALUES, _MOST_VALUES = 2**20, 2**22, 2**26
_BYTES_OF_A_VALUE = 400  # a generous allowance for the large prior's features and temporaries


def values_at_once(device: torch.device) -> int:
    """How many values to restore in one piece. It is a power of two, so it seldom changes."""
    if device.type == "cpu":
        return _CPU_VALUES
    if device.type != "cuda" or not torch.cuda.is_available():
        return _USUAL_VALUES
    if is_unchecked():  # a captured or exported program outlives what is free now
        memory = torch.cuda.get_device_properties(device).total_memory // 2
    else:
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        memory = torch.cuda.mem_get_info(device)[0] + cached
    fitting = max(_FEWEST_VALUES, memory // (2 * _BYTES_OF_A_VALUE))
    return min(_MOST_VALUES, 1 << (fitting.bit_length() - 1))


def default_tile(device: torch.device, dims: int) -> int:
    """The side of a tile of a colour image, or of a stack."""
    if device.type == "cpu":
        return _CPU_TILE
    return math.isqrt(values_at_once(device) // (3 if dims == 2 else _SLICES_OF_A_TILE))


def tile_for(batch: Tensor, given: int | None) -> tuple[int, int]:
    """The side of a tile, and how many values small images may fill one with."""
    count = batch.numel()
    if not batch.is_cpu and isinstance(count, int) and count <= _FEWEST_VALUES:
        return given or count, count  # asking for the free memory would slow so short a call
    return given or default_tile(batch.device, batch.ndim - 2), values_at_once(batch.device)


def overlaps_for(kernel: Tensor) -> list[int]:
    """How far a window must read beyond its share, along each axis of a batch's kernel."""
    dims, reaches = kernel.ndim - 2, [taps // 2 for taps in kernel.shape[2:]]
    return [
        (reach if dims == 2 else min(reach, _WIDEST_CORE)) + _CONTEXT[dims] for reach in reaches
    ]


def tiles_of(batch: Tensor, kernel: Tensor, side: int, most_values: int | None) -> list[Window]:
    """Overlapping windows of about this side. Images share one up to ``most_values``."""
    shape, overlaps = batch.shape, overlaps_for(kernel)
    if batch.ndim == 4:
        # Or a long kernel's tiles would be mostly overlap.
        sides = [round(side * max(1, overlap / _USUAL_OVERLAP)) for overlap in overlaps]
    else:
        depth = min(shape[2], _DEEPEST_TILE, side)
        sides = [depth] + [round(side * min(1, math.sqrt(_SLICES_OF_A_TILE / depth)))] * 2
    # They start on the network's coarsest grid, so that overlapping ones treat a pixel alike.
    return windows(shape, sides, overlaps, ALIGNMENT, most_values)


def around_region(region: tuple[slice, ...], batch: Tensor, kernel: Tensor) -> Window:
    """The window whose share is these rows and columns."""
    whole = Window.whole(batch.shape).read
    pairs = zip(region, overlaps_for(kernel)[-2:], batch.shape[-2:], strict=True)
    read = (slice(max(0, p.start - 2 * n), min(side, p.stop + 2 * n)) for p, n, side in pairs)
    return Window((*whole[:-2], *read), (*whole[:-2], *region))


def needs_stray(batch: Tensor, kernel: Tensor) -> bool:
    """Whether few samples or none read only from inside the frame, as in any stack."""
    pairs = zip(kernel.shape[2:], batch.shape[2:], strict=True)
    return batch.ndim == 5 or any(2 * taps > size for taps, size in pairs)
