"""From a point-spread function as it was measured or stored to a kernel."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.core.morphology import dilate
from torchfej.core.tensors import require
from torchfej.estimates.bead import find_floor, light_above, main_object
from torchfej.operators.blur import ZERO_SUM
from torchfej.operators.kernel_geometry import cropped, offset_of, resampled, stacked, unwrapped
from torchfej.operators.kernel_support import likeness, unit_sum

_DIRECTIONS = (("slices earlier", "slices later"), ("up", "down"), ("left", "right"))
_FACTORS = 1 / 16, 1000
_FAINTEST_NEIGHBOUR, _ROUND = 0.04, 0.98


def repair_kernel(
    kernel: Tensor, *, dims: int | None = None, oversampling: float | Sequence[float] = 1.0
) -> tuple[Tensor, tuple[str, ...]]:
    """Make a measured point-spread function fit for use, as the command line does with a file.

    Each step is taken only on evidence, so a clean kernel comes back with the same values.

    - One that is stored with its centre in the corner is unwrapped.
    - A raw image of a bead or a star loses the camera's offset, the noise around it, other objects
      and the empty field. Tails are kept as far as they can be told from noise.
    - One that is off centre is reported, and never moved.

    Args:
        kernel: ``(h, w)`` or ``(d, h, w)``, or with ``dims`` one for each channel along a first
            axis. It may hold integers.
        dims: How many of the last axes are spatial: 1, 2 or 3. By default all, up to three.
        oversampling: How many of the kernel's samples span a pixel of the image: one number, or
            one for each spatial axis. It need not be whole. The samples are summed over each pixel.

    Returns:
        The kernel, in its own units and not normalised, and a note on each change or doubt.

    Raises:
        ValueError: If the kernel is not finite or sums to zero.

    Example:
        >>> import torchfej as fej
        >>> noise = torch.randn(41, 41, generator=torch.Generator().manual_seed(0))
        >>> bead = torch.nn.functional.pad(5000 * fej.gaussian_kernel(1.0), [16] * 4) + 100 + noise
        >>> kernel, notes = repair_kernel(bead)
        >>> round(float(kernel.sum()), -2), notes[0]
        (5000.0, 'an offset of 100.1 was subtracted')
    """
    if not isinstance(kernel, Tensor):
        raise TypeError(f"The kernel must be a torch tensor, got {type(kernel).__name__}.")
    dims = min(kernel.ndim, 3) if dims is None else dims
    require(
        1 <= dims <= 3 and kernel.ndim in (dims, dims + 1) and kernel.numel() > 0,
        f"The kernel has shape {tuple(kernel.shape)} and dims is {dims}. "
        "Give 1 to 3 spatial axes, and at most one of channels before them.",
    )
    factors = list(oversampling) if isinstance(oversampling, Sequence) else [oversampling] * dims
    require(
        len(factors) == dims and all(_FACTORS[0] <= each <= _FACTORS[1] for each in factors),
        f"oversampling must be one number or {dims}, from 1/16 to 1000, got {oversampling}.",
    )
    # Small and full of decisions, so done on the host; not every device has float64 either.
    channels = kernel.detach().cpu().double().reshape(-1, *kernel.shape[-dims:])
    require(channels.isfinite(), "The kernel has NaN or infinite values. Replace them with zero.")
    require(
        channels.flatten(1).sum(1).abs() > ZERO_SUM * channels.flatten(1).abs().sum(1),
        "The kernel sums to zero, so it is no blur. Give weights with a positive sum.",
    )
    repaired, notes = [], []
    for number, channel in enumerate(channels):
        values, remarks = _repair_one(channel, factors)
        repaired.append(values)
        notes += [f"channel {number}: {each}" if len(channels) > 1 else each for each in remarks]
    result = stacked(repaired) if kernel.ndim > dims else repaired[0]
    dtype = kernel.dtype if kernel.dtype == torch.float64 else torch.float32
    return result.to(kernel.device, dtype, copy=True), tuple(notes)


def _repair_one(kernel: Tensor, factors: list[float]) -> tuple[Tensor, list[str]]:
    notes: list[str] = []
    if (centred := unwrapped(kernel)) is not None:
        kernel = centred
        notes.append("stored with its centre in the corner, and unwrapped")
    kernel = _without_floor(kernel, notes)
    if kernel.ndim == 2 and (share := _neighbour(kernel)):
        notes.append(
            f"it has a second peak, {share:.0%} as high: if that is another star, cut a lone one"
        )
    if any(factor != 1 for factor in factors):
        kernel = resampled(kernel, factors)
        ratios = " x ".join(f"{factor:.3g}" for factor in factors)
        verb = "binned" if math.prod(factors) > 1 else "interpolated"
        notes.append(f"{verb} to the image's pixels, each {ratios} of its own")
    offsets = offset_of(kernel)
    if round(max(map(abs, offsets)), 1) >= 1:
        shifts = [
            f"{abs(offset):.1f} {words[offset < 0]}"
            for offset, words in zip(offsets, _DIRECTIONS[-kernel.ndim :], strict=True)
            if abs(offset) >= 0.5
        ]
        notes.append(f"off centre, which shifts the result, in pixels, {' and '.join(shifts)}")
    return kernel, notes


def _neighbour(kernel: Tensor) -> float | None:
    """The height of a lone peak beside a round one in the middle. A shake has no such core."""
    plane, (height, width) = kernel[None, None] / kernel.max(), kernel.shape
    peaks = ((plane == dilate(plane, 5)) & (plane > _FAINTEST_NEIGHBOUR))[0, 0].nonzero()
    if not 2 <= len(peaks) <= 3 or min(height, width) < 9:
        return None
    row, column = divmod(int(kernel.argmax()), width)
    if abs(row - height // 2) > 2 or abs(column - width // 2) > 2:
        return None
    core = plane[..., row - 2 : row + 3, column - 2 : column + 3].relu()
    if likeness(unit_sum(core), unit_sum(core).rot90(1, (2, 3))) < _ROUND:
        return None
    return float(plane[0, 0, *peaks.T].sort().values[-2])


def _without_floor(kernel: Tensor, notes: list[str]) -> Tensor:
    stack = kernel[(None,) * (3 - kernel.ndim)]
    if (floor := find_floor(stack)) is None:
        lowest, height = kernel.min(), kernel.max() - kernel.min()
        is_flat = min(stack.shape[1:]) > 3 and kernel.median() - lowest < 1e-3 * height
        if is_flat and lowest > kernel.mean() / 2 > 0:
            notes.append(f"most of its light is a floor of {lowest:.4g}: if an offset, subtract it")
        return kernel
    light = light_above(stack, floor)
    if not light.any():
        return kernel
    if floor.offsets.any():  # a raw frame, which may show more than was aimed at
        notes.append(f"an offset of {float(floor.offsets.mean()):.4g} was subtracted")
        everything, light = light.sum(), main_object(light)
        if (others := float(1 - light.sum() / everything)) >= 0.01:
            notes.append(f"{others:.0%} of the light was detached from it, and left out")
    result = cropped(light.view_as(kernel))
    notes.append(f"noise of {floor.noise:.2g} was removed around it")
    if result.shape != kernel.shape:
        notes.append(f"its empty field was cropped to {' x '.join(map(str, result.shape))}")
    return result
