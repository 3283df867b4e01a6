"""What a user's kernel means for an image of some shape: which axes it blurs, and for whom."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchfej.core.fourier import last
from torchfej.core.tensors import cast, require
from torchfej.imaging.arguments import MOST_COLOURS, as_tensor, beside
from torchfej.operators.blur import ZERO_SUM, Blur, blurred_dims, check_kernel_fits
from torchfej.operators.kernel_geometry import stacked
from torchfej.operators.varying import AnyBlur, VaryingBlur

Kernel = Tensor | VaryingBlur | Sequence[Tensor]


def as_kernel(kernel: Any, dims: int | None = None) -> Tensor | VaryingBlur:
    """A list, with a kernel of any size for each image, becomes ``(B, C or 1, *sides)``."""
    if not isinstance(kernel, (list, tuple)):
        return kernel if isinstance(kernel, VaryingBlur) else as_tensor(kernel, "kernel")
    kernels, dims = [as_tensor(each, "kernel") for each in kernel], dims or 2
    shapes = [tuple(each.shape) for each in kernels]
    channels = max((shape[0] for shape in shapes if len(shape) > dims), default=1)
    require(
        bool(kernels) and all(shape[:-dims] in ((), (1,), (channels,)) for shape in shapes),
        f"The list holds kernels of the shapes {shapes}. Give one for each image, as (h, w) or "
        "(C, h, w); for stacks as (d, h, w) or (C, d, h, w), with dims=3.",
    )
    full = (each[(None,) * (dims + 1 - each.ndim)] for each in kernels)
    return stacked([each.expand(channels, *each.shape[1:]) for each in full])


def kernel_and_dims(
    image: Tensor, kernel: Any, dims: int | None
) -> tuple[Tensor | VaryingBlur, int]:
    """The kernel as one tensor or blur, and whether the image is flat (2) or a stack (3)."""
    require(dims in (None, 2, 3), f"dims must be 2 for images or 3 for stacks, got {dims}.")
    if isinstance(kernel, (list, tuple)):
        first = as_tensor(kernel[0], "kernel") if kernel else None
        if dims is None and first is not None and first.ndim > 2:
            is_deep = image.ndim > 2 and image.shape[-3] > MOST_COLOURS
            dims = (
                3 if is_deep or first.ndim > 3 or len(first) not in (1, *image.shape[-3:-2]) else 2
            )
        count = image.shape[: -(dims or 2) - 1].numel()
        require(
            len(kernel) == count,
            f"The list has {len(kernel)} kernels for {count} images. Give one for each.",
        )
        return as_kernel(kernel, dims), dims or 2
    kernel = as_kernel(kernel)
    if isinstance(kernel, VaryingBlur):
        require(dims in (None, kernel.dims), f"dims is {dims}, but the blur is {kernel.dims}-D.")
        return kernel, kernel.dims
    blurred_dims(kernel, None if dims is None else min(dims, kernel.ndim))
    return kernel, dims or _spatial_dims(image.shape, kernel.shape)


def _spatial_dims(image: Sequence[int], kernel: Sequence[int]) -> int:
    """The axis before the sides holds either slices or a few colours."""
    if len(kernel) not in (3, 5) or len(image) < 3 or (len(kernel) == 3 and kernel[0] == 1):
        return 3 if len(kernel) == 5 else 2
    depth, taps = image[-3], kernel[-3]
    if depth > MOST_COLOURS:
        return 3
    is_for_images = len(kernel) == 3 and taps in _counts(image[:-3])
    if len(image) < 5:
        require(
            len(kernel) == 5 or taps == depth or is_for_images,
            f"The kernel of shape {tuple(kernel)} does not fit the image of shape {tuple(image)}. "
            "Give one for each image or channel, or dims=3 for a thin stack.",
        )
        return 2 if len(kernel) == 3 else 3
    if taps == 1 or (len(kernel) == 3 and taps == depth and image[-4] > 1):
        return 2
    require(
        not is_for_images and (len(kernel) == 3 or taps != depth or image[-4] == 1),
        f"The kernel of shape {tuple(kernel)} has two readings for the image of shape "
        f"{tuple(image)}. Pass dims=3 for thin stacks (B, C, D, H, W), or dims=2 for videos "
        "(B, T, C, H, W), whose kernels are (B, T, C or 1, h, w).",
    )
    return 3


def _counts(images: Sequence[int]) -> tuple[int, ...]:
    """How many kernels there could be for these batch axes: one along any of them, or along all."""
    return *images, math.prod(images)


def require_flat(image: Tensor, dims: int | None) -> None:
    """Refuse to estimate the kernel of a stack."""
    require(dims in (None, 2, 3), f"dims must be 2 for images or 3 for stacks, got {dims}.")
    is_deep = image.ndim >= 3 and min(image.shape[-3], image.shape[-1]) > MOST_COLOURS
    require(
        dims == 2 or (dims is None and image.ndim < 5 and not is_deep),
        f"The image of shape {tuple(image.shape)} is taken for a stack, whose blur cannot be "
        "estimated. Give a measured kernel or one from optical_kernel; if it is flat, pass dims=2.",
    )


def normalised(kernel: Tensor, batch: Tensor) -> Tensor:
    """In its own shape, on the batch's device, with each kernel summing to one."""
    kernel, axes = cast(beside(kernel, batch), batch), last(min(batch.ndim - 2, kernel.ndim))
    total = kernel.sum(axes, keepdim=True)
    require(
        lambda: total.abs() > ZERO_SUM * kernel.abs().sum(axes, keepdim=True),
        "The kernel sums to zero, so it cannot be normalised. Give the blur itself, "
        "not an edge filter or an empty image.",
    )
    return kernel / total


def unit_blur(
    given: Tensor | VaryingBlur, batch: Tensor, shape: Sequence[int] | None = None
) -> AnyBlur:
    """The periodic, normalised blur of a batch that was made from an image of this shape."""
    dims = batch.ndim - 2
    if isinstance(given, VaryingBlur):
        check_kernel_fits(given.kernel, batch, dims, must_hold_kernel=False)
        return VaryingBlur(normalised(given.kernels, batch))
    images = tuple((shape or batch.shape)[: -dims - 1]) or (1,)
    kernel = _for_each_image(normalised(given, batch), images, batch.shape[1], dims)
    check_kernel_fits(kernel, batch, dims, must_hold_kernel=False)
    return Blur._periodic(kernel, dims)


def _for_each_image(kernel: Tensor, images: tuple[int, ...], channels: int, dims: int) -> Tensor:
    """``(B or 1, C or 1, *sides)``, where the batch was flattened from the axes ``images``."""
    given, taps = tuple(kernel.shape), ", ".join(map(str, kernel.shape[-dims:]))
    if kernel.ndim == dims + 1 and given[0] > 1 and given[0] in _counts(images):
        require(
            given[0] != channels,
            f"The kernel of shape {given} has two readings for {channels} images of {channels} "
            f"channels. Give ({channels}, 1, {taps}) or a list for one for each image, or "
            f"(1, {channels}, {taps}) for one for each channel.",
        )
        kernel = kernel[:, None]
    kernel = kernel[(None,) * (dims + 2 - kernel.ndim)]
    own, sides = kernel.shape[: -dims - 1], kernel.shape[-dims - 1 :]
    if own.numel() == 1 or own == (math.prod(images),):
        return kernel.reshape(-1, *sides)
    if len(own) == 1 and images.count(own[0]) > 0:  # one for each clip, or for each frame
        require(
            images.count(own[0]) == 1,
            f"The kernel of shape {given} has two readings for {images} images. Give "
            f"({own[0]}, 1, {sides[0]}, {taps}) for one for each clip, or "
            f"(1, {own[0]}, {sides[0]}, {taps}) for one for each frame.",
        )
        own = [size if size == own[0] else 1 for size in images]  # type: ignore[assignment]
    require(
        len(own) == len(images) and all(a in (1, b) for a, b in zip(own, images, strict=True)),
        f"The kernel of shape {given} does not fit {images} images. "
        "Give one kernel, or one for each image or channel.",
    )
    return kernel.reshape(*own, *sides).expand(*images, *sides).flatten(0, len(images) - 1)
