"""A raw image of a bead or a star: its floor (offset and noise), and the signal above it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.morphology import dilate, running_max

# A floor or a noise that changes the transfer function by less than this is left alone.
_HARMLESS = 0.02
# The limit instead for a floor within twice its noise of zero, since the speckled tails of a
# computed PSF, which are never negative, look like such a floor.
_SPECKLE = 0.1
_FEWEST_SAMPLES = 16
_OUTLIER = 5.0


class Floor(NamedTuple):
    """What a camera added to a point-spread function."""

    offsets: Tensor  # (d, 1, 1), the level of each slice. Zeros if there is only noise
    noise: float  # the standard deviation


def find_floor(stack: Tensor) -> Floor | None:
    """The noisy floor of a ``(d, h, w)`` kernel, if it has one that matters.

    It is measured in the fifth of the field that is farthest from the light, near the focus, where
    even a wide-field PSF is dark. Tails fall at least as the inverse square of the distance, so a
    level that does not fall is an offset.
    """
    peak = _peak(stack)
    outer, inner = _rings(stack, peak)
    focus = stack[max(peak[0] - 1, 0) : peak[0] + 2]
    if focus[:, outer].numel() < _FEWEST_SAMPLES or not inner.any():
        return None
    level, noise = map(float, _clipped_moments(focus[:, outer].flatten()))
    stands_out = float(stack[peak]) - level > _threshold(stack) * noise
    rise = float(_clipped_moments(focus[:, inner].flatten())[0]) - level
    # A flat level far above zero is a floor, even if smoothing has correlated its noise.
    is_pedestal = level > 10 * noise and abs(rise) < noise
    if not stands_out or not _is_noise(focus, outer, peak, noise, may_be_smooth=is_pedestal):
        return None
    light = float((stack - level).sum().clamp_min(stack[peak] - level))
    is_certain = abs(level) > 3 * noise / math.sqrt(focus[:, outer].numel())
    may_be_speckle = abs(level) <= 2 * noise and bool(stack.min() >= 0)
    harmless = _SPECKLE if may_be_speckle else _HARMLESS
    matters = abs(level) * stack.numel() > harmless * light
    if is_certain and matters and rise < abs(level) / 2:
        return Floor(_offsets(stack, outer, peak[0], level), noise)
    if noise * math.sqrt(stack.numel()) > _HARMLESS * float(stack.sum()):
        return Floor(stack.new_zeros(len(stack), 1, 1), noise)
    return None


def light_above(stack: Tensor, floor: Floor) -> Tensor:
    """Each voxel's mean over the smallest window in which that is significant, or else zero.

    So the core keeps its values, and faint tails keep their light without their noise. A voxel
    that has its value is left out of the wider windows, which keeps the core from spreading.
    """
    values, light = stack - floor.offsets, torch.zeros_like(stack)
    unsettled = torch.ones_like(stack, dtype=torch.bool)
    for radius in (0, 1, 2, 4, 8):
        total, count = (_box_sum(each, radius) for each in (values * unsettled, unsettled.double()))
        significant = unsettled & (total > _threshold(stack) * floor.noise * count.sqrt())
        light = torch.where(significant, total / count, light)
        unsettled &= ~significant
    return light


def main_object(light: Tensor) -> Tensor:
    """The light that is connected to the brightest spot, without other beads and hot pixels."""
    is_lit = light > 0
    reached, grown = torch.zeros_like(is_lit), torch.zeros_like(is_lit)
    grown[_peak(light)] = True
    while not torch.equal(grown, reached):
        reached = grown
        grown = running_max(dilate(reached, 3).movedim(0, -1), 1, 1).movedim(-1, 0) & is_lit
    return light * reached


def _threshold(stack: Tensor) -> float:
    """In standard deviations, a level that noise rarely exceeds anywhere in such a stack."""
    return math.sqrt(2 * math.log(stack.numel())) + 0.5


def _without_spikes(stack: Tensor) -> Tensor:
    """Each value, or its brightest neighbour in the slice if that is less."""
    padded = torch.nn.functional.pad(stack, (1, 1, 1, 1), value=float(stack.min()))
    vertical = padded[:, :-2, 1:-1].maximum(padded[:, 2:, 1:-1])
    return stack.minimum(vertical.maximum(padded[:, 1:-1, :-2]).maximum(padded[:, 1:-1, 2:]))


def _peak(stack: Tensor) -> tuple[int, ...]:
    # Removing spikes makes a peak tie with its neighbour. The small second term breaks the tie.
    brightest = (_without_spikes(stack) + 1e-6 * stack).argmax()
    return tuple(map(int, torch.unravel_index(brightest, stack.shape)))


def _rings(stack: Tensor, peak: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Masks of the fifth of a slice that is farthest from the peak, and of a fifth further in."""
    rows, columns = (torch.arange(stack.shape[axis]) - peak[axis] for axis in (1, 2))
    distances = (rows[:, None] ** 2 + columns**2).to(stack)
    ranked = distances.flatten().sort().values
    near, middle, far = (ranked[int(share * len(ranked))] for share in (0.45, 0.65, 0.8))
    return distances >= far, (distances >= near) & (distances < middle)


def _clipped_moments(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation along the last axis, without outliers."""
    deviations = (samples - samples.median(-1, keepdim=True).values).abs()
    # With few counts the median deviation can be zero, so the 90th percentile gives the scale.
    decile = deviations.sort().values[..., math.ceil(0.9 * samples.shape[-1]) - 1, None]
    kept = samples.where(deviations <= _OUTLIER * decile / 1.645, math.nan)
    mean = kept.nanmean(-1)
    return mean, ((kept - mean[..., None]) ** 2).nanmean(-1).sqrt()


def _is_noise(
    focus: Tensor, outer: Tensor, peak: tuple[int, ...], spread: float, *, may_be_smooth: bool
) -> bool:
    """Whether the field varies like noise: nearly everywhere, pixel to pixel, with no symmetry."""
    if (focus == 0).double().mean() > 2 / 3:  # noise clipped at zero is only half zeros
        return False
    mirrored = focus.flip(1, 2)
    to_peak = [2 * peak[axis] + 1 - focus.shape[axis] for axis in (1, 2)]
    others = [mirrored, mirrored.roll(to_peak, (1, 2))]
    if not may_be_smooth:
        others += [focus.roll(1, axis) for axis in (1, 2) if focus.shape[axis] > 1]
    changes = ((focus - other)[:, outer].abs().flatten() for other in others)
    least = min(float(each.sort().values[math.ceil(0.7 * len(each)) - 1]) for each in changes)
    return least > spread / 2 > 0  # white noise gives 1.5 times its spread


def _offsets(stack: Tensor, outer: Tensor, focus: int, level: float) -> Tensor:
    """Each slice's own level, as cameras drift, less what the cone of defocused light adds.

    The cone brightens the field on both sides of the focus alike, which drift does not.
    """
    levels = _clipped_moments(stack[:, outer])[0]
    opposite = (2 * focus - torch.arange(len(stack), device=stack.device)).clamp(0, len(stack) - 1)
    cone = (levels.minimum(levels[opposite]) - level).clamp_min(0)
    return (levels - cone)[:, None, None]


def _box_sum(values: Tensor, radius: int) -> Tensor:
    for axis, side in enumerate(values.shape if radius else ()):
        sums = torch.cat([torch.zeros_like(values.narrow(axis, 0, 1)), values.cumsum(axis)], axis)
        at = torch.arange(side, device=values.device)
        ends = (at + radius + 1).clamp_max(side), (at - radius).clamp_min(0)
        values = sums.index_select(axis, ends[0]) - sums.index_select(axis, ends[1])
    return values
