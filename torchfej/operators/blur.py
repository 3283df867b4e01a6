"""Convolution by FFT, with four kinds of border."""

from collections.abc import Sequence
from typing import Literal, get_args

import torch
from torch import Tensor

from torchfej.core.fourier import crop, fast_size, filter_with, last, pad, valid_transfer
from torchfej.core.tensors import cast, on_each_part, require, store
from torchfej.core.windows import ALL, Window
from torchfej.operators.base import LinearOperator, Periodic
from torchfej.operators.transfers import transfer_for

Boundary = Literal["periodic", "zero", "reflect", "valid"]
Margins = Sequence[tuple[int, int]]

ZERO_SUM = 1e-4
"""A kernel whose sum is this small relative to its weights cannot be normalised."""


def blurred_dims(kernel: Tensor, dims: int | None) -> int:
    """How many trailing dimensions a kernel blurs, after checking that it is usable."""
    if not isinstance(kernel, Tensor):
        raise TypeError(f"The kernel must be a tensor, got {type(kernel).__name__}.")
    if dims is None:
        dims = kernel.ndim if kernel.ndim <= 3 else kernel.ndim - 2
    require(
        1 <= dims <= min(3, kernel.ndim) and kernel.numel() > 0 and not kernel.is_complex(),
        f"A kernel of shape {tuple(kernel.shape)} and type {kernel.dtype} cannot blur {dims} "
        "dimensions. Give a real, non-empty kernel over 1, 2 or 3.",
    )
    require(kernel.isfinite, "The kernel holds NaN or infinite values. Replace them by zero.")
    return dims


class Convolution(LinearOperator):
    """What a blur does at the border. A subclass supplies the blur of a periodic image."""

    def __init__(self, boundary: Boundary, dims: int) -> None:
        super().__init__()
        choices = get_args(Boundary)
        require(boundary in choices, f"boundary must be one of {choices}, got {boundary!r}.")
        self.boundary, self.dims = boundary, dims

    @on_each_part
    def forward(self, x: Tensor) -> Tensor:
        check_kernel_fits(self._one_node(), x, self.dims, self.boundary in ("valid", "reflect"))
        if self.boundary == "periodic":
            return self._convolve(x)
        margins = self._reach if self.boundary == "zero" else [(0, 0)] * self.dims
        if self.boundary == "reflect":
            for axis, reach in zip(last(self.dims), self._reach, strict=True):
                x = _mirrored(x, axis, reach)
        return crop(self._convolve_padded(x, margins), self._reach).contiguous()

    @on_each_part
    def adjoint(self, y: Tensor) -> Tensor:
        """Correlation with the kernel, followed by the adjoint of the border's extension."""
        check_kernel_fits(self._one_node(), y, self.dims, self.boundary == "reflect")
        if self.boundary == "periodic":
            return self._convolve(y, adjoint=True)
        x = self._convolve_padded(y, self._reach, adjoint=True)
        if self.boundary == "zero":
            return crop(x, self._reach).contiguous()
        if self.boundary == "reflect":
            for axis, reach in zip(last(self.dims), self._reach, strict=True):
                x = _folded(x, axis, reach)
        return x.contiguous()

    def mixed_dims(self) -> int:
        return self.dims

    def _one_node(self) -> Tensor:
        """A kernel with the leading dimensions and the size that all have."""
        raise NotImplementedError

    def _convolve(self, x: Tensor, adjoint: bool = False, margins: Margins | None = None) -> Tensor:
        """``x`` is periodic, and has these margins around the frame."""
        raise NotImplementedError

    @property
    def _reach(self) -> list[tuple[int, int]]:
        return kernel_reach(self._one_node(), self.dims)

    def _convolve_padded(self, x: Tensor, margins: Margins, adjoint: bool = False) -> Tensor:
        """Convolve ``x`` zero-padded by ``margins``. Padding to a fast FFT size is cropped off."""
        sides = zip(x.shape[-self.dims :], margins, strict=True)
        sizes = [side + before + after for side, (before, after) in sides]
        slack = [(0, fast_size(size, 2) - size) for size in sizes]
        outside = slack if self.boundary == "valid" else summed(self._reach, slack)
        return crop(self._convolve(pad(x, summed(margins, slack)), adjoint, outside), slack)


class Blur(Convolution):
    """Convolution with a kernel centred at ``size // 2``. The kernel is taken as given.

    Args:
        kernel: ``(w,)`` for signals, ``(h, w)`` for images or ``(d, h, w)`` for stacks. Leading
            dimensions broadcast against the input: ``(B, C, h, w)`` is a kernel for each image
            and channel, and either of ``B`` and ``C`` may be 1.
        boundary: What lies beyond the border. ``"periodic"`` wraps around, ``"zero"`` is black,
            ``"reflect"`` mirrors about the edge pixel. ``"valid"`` assumes nothing: the output
            is smaller than the input by the kernel's size less one.
        dims: How many trailing dimensions are blurred, where the kernel's shape does not tell:
            ``(C, h, w)`` with ``dims=2`` is a kernel for each channel.

    Raises:
        ValueError: If the kernel is not finite or does not fit the input.

    Example:
        >>> blur = Blur(torch.tensor([1.0, 2.0, 3.0]))
        >>> blur(torch.tensor([[0.0, 0.0, 1.0, 0.0]])).round().abs()
        tensor([[0., 1., 2., 3.]])
    """

    kernel: Tensor

    def __init__(
        self, kernel: Tensor, boundary: Boundary = "periodic", *, dims: int | None = None
    ) -> None:
        super().__init__(boundary, blurred_dims(kernel, dims))
        store(self, "kernel", kernel)

    @classmethod
    def _periodic(cls, kernel: Tensor, dims: int) -> "Blur":
        """For one run, with a kernel that has been checked. It is neither read nor copied."""
        blur = cls.__new__(cls)
        Convolution.__init__(blur, "periodic", dims)
        blur.register_buffer("kernel", kernel)
        return blur

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}, boundary={self.boundary!r}"

    @property
    def _sharpest(self) -> Tensor:
        return self.kernel

    def _for_window(self, window: Window, sides: Sequence[int], margins: Margins) -> "Blur":
        """The periodic blur of a window of a batch with these sides, padded by the margins."""
        if window.images == ALL or len(self.kernel) == 1:
            return self
        return Blur._periodic(self.kernel[window.images], self.dims)

    def _transfer(self, x: Tensor) -> tuple[Tensor, int] | None:
        if self.boundary != "periodic" or x.is_complex():
            return None
        check_kernel_fits(self.kernel, x, self.dims, must_hold_kernel=False)
        return transfer_for(self.kernel, x, self.dims), self.dims

    def _nearest_periodic(self, x: Tensor, dims: int) -> Periodic | None:
        kernel = self.kernel
        if dims > self.dims:
            if kernel.ndim > self.dims:  # the kernel may vary along the extra axes
                return None
            kernel = kernel[(None,) * (dims - self.dims)]
        if self.boundary == "valid":
            return Periodic(valid_transfer(cast(kernel, x), x.shape[-dims:]))
        return Periodic(transfer_for(kernel, x, dims), is_exact=self.boundary == "periodic")

    def _one_node(self) -> Tensor:
        return self.kernel

    def _convolve(self, x: Tensor, adjoint: bool = False, margins: Margins | None = None) -> Tensor:
        transfer = transfer_for(self.kernel, x, self.dims)
        return filter_with(x, transfer.conj() if adjoint else transfer, self.dims)


def kernel_reach(kernel: Tensor, dims: int) -> list[tuple[int, int]]:
    """How far before and after a pixel the blur reads, along each dimension."""
    return [((taps - 1) // 2, taps // 2) for taps in kernel.shape[-dims:]]


def check_kernel_fits(kernel: Tensor, x: Tensor, dims: int, must_hold_kernel: bool) -> None:
    leading = zip(kernel.shape[:-dims][::-1], x.shape[:-dims][::-1], strict=False)
    if kernel.ndim > x.ndim or any(size not in (1, wanted) for size, wanted in leading):
        fault, remedy = "does not fit", "Give one kernel, or one for each image or channel"
    elif must_hold_kernel and any(kernel.shape[axis] > x.shape[axis] for axis in last(dims)):
        fault, remedy = "is larger than", "Crop the kernel, or check the order of the two"
    else:
        return
    taps, sides = tuple(kernel.shape), tuple(x.shape)
    raise ValueError(f"The kernel of shape {taps} {fault} the image of shape {sides}. {remedy}.")


def summed(first: Margins, second: Margins) -> Margins:
    return [(a + c, b + d) for (a, b), (c, d) in zip(first, second, strict=True)]


def _mirrored(x: Tensor, axis: int, reach: tuple[int, int]) -> Tensor:
    before, after = reach
    ends = x.narrow(axis, min(1, before), before), x.narrow(axis, -1 - after, after)
    return torch.cat([ends[0].flip(axis), x, ends[1].flip(axis)], axis)


def _folded(x: Tensor, axis: int, reach: tuple[int, int]) -> Tensor:
    """The adjoint of `_mirrored`."""
    before, after = reach
    first, middle, final = x.split([before, x.shape[axis] - before - after, after], axis)
    middle = middle.clone()
    middle.narrow(axis, min(1, before), before).add_(first.flip(axis))
    middle.narrow(axis, -1 - after, after).add_(final.flip(axis))
    return middle
