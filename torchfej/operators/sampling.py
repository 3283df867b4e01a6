"""Operators that lose pixels: masks and downsampling."""

import torch
from torch import Tensor

from torchfej.core.fourier import last, valid_transfer
from torchfej.core.tensors import fit, on_each_part, require, store
from torchfej.operators.base import LinearOperator, Periodic


class Mask(LinearOperator):
    """Multiplication by a mask, for inpainting. It is its own adjoint.

    Args:
        mask: True or 1 where a pixel is observed; other weights are allowed. It broadcasts
            against the input.
    """

    mask: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        store(self, "mask", mask)
        require(not self.mask.is_complex(), "The mask is complex. Give real weights.")

    def forward(self, x: Tensor) -> Tensor:
        if not (x.is_floating_point() or x.is_complex()):  # the weights would be truncated
            raise TypeError(f"Expected a floating-point tensor, got {x.dtype}. Convert it first.")
        return x * fit(self.mask, x, "mask")

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def _nearest_periodic(self, x: Tensor, dims: int) -> Periodic:
        return Periodic(x.new_ones([1] * dims))


class Downsample(LinearOperator):
    """The mean of each block of pixels, as a coarser sensor would record it.

    Args:
        factor: The side of a block. It must divide the sides of the input.
        dims: How many trailing dimensions are reduced.
    """

    def __init__(self, factor: int, *, dims: int = 2) -> None:
        super().__init__()
        require(
            isinstance(factor, int) and factor >= 1,
            f"factor must be a positive whole number, got {factor}.",
        )
        require(dims >= 1, f"dims must be at least 1, got {dims}.")
        self.factor, self.dims = factor, dims

    @on_each_part
    def forward(self, x: Tensor) -> Tensor:
        sides = tuple(x.shape[-self.dims :])
        require(
            all(side % self.factor == 0 for side in sides),
            f"The sides {sides} are not multiples of the factor {self.factor}. Crop the image.",
        )
        for axis in last(self.dims):  # adding slices is much faster than a mean over a short axis
            blocks = x.unflatten(axis, (x.shape[axis] // self.factor, self.factor))
            first, *rest = blocks.unbind(axis)
            x = sum(rest, first)
        return x / self.factor**self.dims

    @on_each_part
    def adjoint(self, y: Tensor) -> Tensor:
        y = y / self.factor**self.dims
        for axis in reversed(last(self.dims)):
            y = torch.stack([y] * self.factor, axis).flatten(axis - 1, axis)
        return y

    def mixed_dims(self) -> int:
        return self.dims

    def _nearest_periodic(self, x: Tensor, dims: int) -> Periodic | None:
        if dims != self.dims:
            return None
        block = x.new_full([self.factor] * dims, self.factor**-dims)
        return Periodic(valid_transfer(block, x.shape[-dims:]), self.factor, is_exact=True)
