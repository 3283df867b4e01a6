"""Grey-scale morphology with a square window, over the last two dimensions."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def erode(x: Tensor, side: int) -> Tensor:
    """The least value in the window around each pixel."""
    for axis in (-2, -1):
        x = extended(x, axis, side // 2, (side - 1) // 2)
    return _sweep(x, torch.minimum, side)


def dilate(x: Tensor, side: int) -> Tensor:
    return ~erode(~x, side) if x.dtype == torch.bool else -erode(-x, side)


def running_max(rows: Tensor, before: int, after: int) -> Tensor:
    """The greatest value from ``before`` samples back to ``after`` ahead, along the last axis."""
    return _sweep(extended(rows, -1, before, after), torch.maximum, before + 1 + after, [-1])


def opening(x: Tensor, side: int) -> Tensor:
    """The image without its bright features that are narrower than the window.

    The edge pixels are replicated outwards, so that a slope rising towards the border is kept.
    """
    for axis in (-2, -1):
        x = extended(x, axis, side - 1, side - 1)
    return _sweep(_sweep(x, torch.minimum, side), torch.maximum, side)


def extended(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return torch.cat([*[x.narrow(axis, 0, 1)] * before, x, *[x.narrow(axis, -1, 1)] * after], axis)


def _sweep(
    x: Tensor, pick: Callable[[Tensor, Tensor], Tensor], side: int, axes: Sequence[int] = (-2, -1)
) -> Tensor:
    """Sliding minimum or maximum, unpadded. Doubling the window each round outruns pooling."""
    for axis in axes:
        covered = 1
        while covered < side:
            shift = min(covered, side - covered)
            length = x.shape[axis] - shift
            x, covered = (
                pick(x.narrow(axis, 0, length), x.narrow(axis, shift, length)),
                covered + shift,
            )
    return x


def stretched(cells: Tensor, side: int, sides: Sequence[int]) -> Tensor:
    """From a value for each square cell to one for each of its pixels, cropped to ``sides``."""
    *lead, rows, columns = cells.shape
    squares = cells[..., None, :, None].expand(*lead, rows, side, columns, side)
    return squares.reshape(*lead, rows * side, columns * side)[..., : sides[0], : sides[1]]
