"""A kernel's centre on its grid, and unwrapping, resampling, cropping and padding about it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.operators.kernel_support import in_window, offsets


def offset_of(kernel: Tensor) -> list[float]:
    """How far along each axis the centre of mass is from ``size // 2``."""
    weights = kernel / kernel.sum()
    if kernel.ndim == 3:  # all slices of a wide-field PSF have the same sum, so use its core
        weights = (weights - weights.max() / 2).clamp_min(0)
    return [float(offsets(len(each)) @ each / each.sum()) for each in _profiles(weights)]


def unwrapped(kernel: Tensor) -> Tensor | None:
    """The kernel centred, if it is stored with its centre in the corner (FFT order), else None."""
    weights = (kernel - kernel.median()).clamp_min(0) ** 2
    axes = tuple(range(kernel.ndim))
    if not weights.any() or _is_bright_at_both_ends(weights):
        return None
    # fftshift in place of ifftshift leaves the centre of an odd kernel in the last corner.
    if all(side % 2 for side in kernel.shape) and int(weights.argmax()) == kernel.numel() - 1:
        kernel, weights = (each.roll([1] * len(axes), axes) for each in (kernel, weights))
    profiles = _profiles(weights)
    at_corner = list(map(_is_at_the_ends, profiles))
    if not (all(at_corner[-2:]) and any(map(_wraps_around, profiles[-2:]))):
        return None
    # A shaken path may dwell in the corners too, but it passes through the middle.
    plane = _seen_from_above(weights)
    seams = (plane.select(n, side // 2) for n, side in enumerate(plane.shape) if side > 2)
    if any(seam.max() > plane.max() / 15**2 for seam in seams):
        return None
    return kernel.roll([side // 2 * at_corner[n] for n, side in enumerate(kernel.shape)], axes)


def resampled(kernel: Tensor, factors: Sequence[float]) -> Tensor:
    """The kernel on pixels that are ``factors`` times as wide, with the same sum and centre."""
    for axis, (factor, offset) in enumerate(zip(factors, offset_of(kernel), strict=True)):
        if factor == 1:
            continue
        old = offsets(kernel.shape[axis])
        if len(old) % 2 == 0 and abs(offset + 0.5) < 0.25:  # centred between two samples
            old = old + 0.5
        reach = math.ceil((float(old.abs().max()) + 0.5) / factor - 0.5)
        gaps = (offsets(2 * reach + 1)[:, None] * factor - old).abs()
        # Wider pixels take the area that they cover; narrower ones are interpolated.
        shares = (((factor + 1) / 2 if factor > 1 else 1) - gaps).clamp(0, 1)
        kernel = (kernel.movedim(axis, -1) @ (shares / shares.sum(0)).T).movedim(-1, axis)
    return kernel


def cropped(kernel: Tensor) -> Tensor:
    """Without its margins of zeros, cropped symmetrically so that the centre stays in place."""
    profiles = _profiles(kernel.abs())
    reaches = (int(offsets(len(each))[each > 0].abs().max()) for each in profiles)
    sides = [min(2 * reach + 1, side) for reach, side in zip(reaches, kernel.shape, strict=True)]
    return in_window(kernel, sides)


def stacked(kernels: Sequence[Tensor]) -> Tensor:
    """Kernels of any sizes along a new first axis, padded about their centres."""
    sides = [max(each) for each in zip(*(kernel.shape for kernel in kernels), strict=True)]
    return torch.stack([in_window(kernel, sides) for kernel in kernels])


def _profiles(weights: Tensor) -> list[Tensor]:
    """The sums over all axes but one, for each axis."""
    return [weights.movedim(n, 0).reshape(side, -1).sum(1) for n, side in enumerate(weights.shape)]


def _seen_from_above(weights: Tensor) -> Tensor:
    return weights.amax(0) if weights.ndim == 3 else torch.atleast_2d(weights)


def _is_at_the_ends(profile: Tensor) -> bool:
    """Whether the light is far more compact about the first sample than about the middle one."""
    squares = offsets(len(profile)) ** 2
    return bool(4 * squares @ profile.roll(len(profile) // 2) <= squares @ profile)


def _wraps_around(profile: Tensor) -> bool:
    """Whether the first sample has light on both sides, unlike a one-sided smear or a ghost."""
    return len(profile) > 2 and bool(10 * profile[[1, -1]].min() > profile[[1, -1]].max())


def _is_bright_at_both_ends(weights: Tensor) -> bool:
    """Whether this is a centred streak that dwells at its ends, as a vibration does."""
    plane = _seen_from_above(weights)
    in_all_corners = min(plane.shape) > 1 and plane[0, -1] > 0 and plane[0, 0] > 0
    return not in_all_corners and torch.allclose(plane, plane.flip(0, 1), rtol=1e-3, atol=0)
