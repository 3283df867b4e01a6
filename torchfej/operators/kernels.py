"""Common blur kernels. Each has odd sides and sums to one."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchfej.core.tensors import require
from torchfej.operators.kernel_support import offsets

_SUBPIXELS = 16
# Past these, building the kernel would fill the memory.
_WIDEST, _MOST_WEIGHTS = 2000, 100_000_000


def gaussian_kernel(
    sigma: float | Sequence[float], *, dims: int = 2, dtype: torch.dtype = torch.float32
) -> Tensor:
    """A Gaussian, cut off at four standard deviations.

    Args:
        sigma: The standard deviation in pixels, or one for each axis.
        dims: 1 for signals, 2 for images, 3 for stacks. Ignored if ``sigma`` is a sequence.
        dtype: The type of the result.

    Example:
        >>> gaussian_kernel(2.0).shape, gaussian_kernel((2.0, 1.0, 1.0)).shape
        (torch.Size([17, 17]), torch.Size([17, 9, 9]))
    """
    if isinstance(sigma, Iterable) and getattr(sigma, "ndim", 0) > 0:  # an array or a tensor
        sigma = list(sigma)
    sigmas = list(sigma) if isinstance(sigma, Sequence) else [sigma] * dims
    require(1 <= len(sigmas) <= 3, f"A kernel has 1, 2 or 3 dimensions, got {len(sigmas)}.")
    for width in sigmas:
        _require_size("sigma", width, _MOST_WEIGHTS)
    require(
        math.prod(8 * width + 1 for width in sigmas) <= _MOST_WEIGHTS,
        f"A sigma of {sigma} makes over {_MOST_WEIGHTS:,} weights. Give it in pixels.",
    )
    kernel = torch.ones((), dtype=torch.float64)
    for width in sigmas:
        places = offsets(2 * math.ceil(4 * width) + 1)
        kernel = kernel[..., None] * torch.exp(-0.5 * (places / width) ** 2)
    return (kernel / kernel.sum()).to(dtype)


def motion_kernel(
    length: float, angle: float = 0.0, *, dtype: torch.dtype = torch.float32
) -> Tensor:
    """A straight streak at constant speed.

    Args:
        length: The distance travelled, in pixels.
        angle: Degrees anticlockwise from the horizontal, as the image is displayed.
        dtype: The type of the result.

    Example:
        >>> motion_kernel(2.0)
        tensor([[0.2500, 0.5000, 0.2500]])
    """
    _require_size("length", length, _WIDEST)
    require(math.isfinite(angle), f"angle must be a finite number of degrees, got {angle}.")
    count = 2 * _SUBPIXELS * math.ceil(length)
    path = ((torch.arange(count, dtype=torch.float64) + 0.5) / count - 0.5) * length
    shares = []
    for slope in (-math.sin(math.radians(angle)), math.cos(math.radians(angle))):
        radius = math.ceil(round(abs(slope) * length / 2, 9))
        shares.append((1 - (offsets(2 * radius + 1)[:, None] - slope * path).abs()).clamp_min(0))
    kernel = shares[0] @ shares[1].T
    return (kernel / kernel.sum()).to(dtype)


def disk_kernel(radius: float, *, dtype: torch.dtype = torch.float32) -> Tensor:
    """A uniform disk, the blur of a lens out of focus. Edge pixels count by covered area.

    Args:
        radius: In pixels.
        dtype: The type of the result.

    Example:
        >>> disk_kernel(3.0).shape
        torch.Size([7, 7])
    """
    _require_size("radius", radius, _WIDEST // 2)
    pixels, count = offsets(2 * math.ceil(radius - 0.5) + 1), 2 * _SUBPIXELS + 1
    strips = pixels[:, None] + offsets(count) / count
    half_chords = (radius**2 - strips**2).clamp_min(0).sqrt()[..., None]
    covered = half_chords.minimum(pixels + 0.5) - (-half_chords).maximum(pixels - 0.5)
    kernel = covered.clamp_min(0).sum(1)
    kernel = kernel + kernel.T
    return (kernel / kernel.sum()).to(dtype)


def _require_size(name: str, value: float, most: int) -> None:
    require(0 < value < math.inf, f"{name} must be a positive number of pixels, got {value}.")
    require(value <= most, f"{name} must be at most {most:,} pixels, got {value}.")
