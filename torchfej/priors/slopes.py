"""Periodic differences between neighbours, along a new first axis, in few passes over memory."""

import torch
from torch import Tensor

from torchfej.core.autograd import is_tracked
from torchfej.core.fourier import last
from torchfej.core.tensors import add_product_


def slopes_of(x: Tensor, dims: int) -> Tensor:
    """Each pixel's next neighbour less itself, for each of the last ``dims`` axes."""
    if is_tracked(x):
        return torch.stack([x.roll(-1, axis) - x for axis in last(dims)])
    slopes = x.new_empty(dims, *x.shape)
    for axis, own in zip(last(dims), slopes, strict=True):
        rest = x.shape[axis] - 1
        torch.sub(x.narrow(axis, 1, rest), x.narrow(axis, 0, rest), out=own.narrow(axis, 0, rest))
        torch.sub(x.narrow(axis, 0, 1), x.narrow(axis, rest, 1), out=own.narrow(axis, rest, 1))
    return slopes


def divergence_of(slopes: Tensor) -> Tensor:
    """Minus the adjoint of `slopes_of`."""
    total = slopes.sum(0)
    for axis, own in zip(last(slopes.shape[0]), slopes.unbind(), strict=True):
        rest = own.shape[axis] - 1
        total.narrow(axis, 1, rest).sub_(own.narrow(axis, 0, rest))
        total.narrow(axis, 0, 1).sub_(own.narrow(axis, rest, 1))
    return total


def squared_lengths(slopes: Tensor) -> Tensor:
    """Of each pixel's slopes. Its channels count together, so that they share their edges."""
    first, *others = slopes.unbind()
    squares = first.square()
    for slope in others:
        squares = add_product_(squares, slope, slope)
    channel_axes = tuple(range(1, first.ndim - slopes.shape[0]))
    is_one = first.shape[1 : -slopes.shape[0]].numel() == 1
    return squares if is_one else squares.sum(channel_axes, keepdim=True)


def inner_slopes(like: Tensor, dims: int) -> Tensor:
    """1, but 0 for the slopes that join opposite borders."""
    masks = like.new_ones(dims, *[1] * (like.ndim - dims), *like.shape[-dims:])
    for index, axis in enumerate(last(dims)):
        masks[index].narrow(axis, -1, 1).zero_()
    return masks
