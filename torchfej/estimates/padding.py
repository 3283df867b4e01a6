"""Bars, frames and padding: areas of one value that reach the edge, and end in a step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.core.morphology import dilate
from torchfej.estimates.bad_lines import blurs_along
from torchfej.estimates.noise import KERNEL_ERROR
from torchfej.estimates.outliers import Ground


def padding(grey: Tensor, kernel: Tensor | None) -> Tensor:
    """For one ``(1, 1, *sides)`` image. Each value that its corners have is tried."""
    grey, tolerance = grey[0, 0], 4 * KERNEL_ERROR * float(Ground.of(grey).span)
    found, axes = torch.zeros_like(grey, dtype=torch.bool), range(-grey.ndim, 0)
    # An edge along a streak stays abrupt, and shows nothing.
    blurred = [axis for axis in axes if kernel is not None and blurs_along(kernel, axis)] or axes
    corners = grey[*(slice(None, None, max(1, side - 1)) for side in grey.shape)]
    for level, count in zip(*corners[corners.isfinite()].unique(return_counts=True), strict=True):
        distance = (grey - level).abs().nan_to_num(0)
        areas = [bar for axis in blurred for bar in _bars(distance, axis, tolerance)]
        # A blown sky can be as steep, but it neither ends in a line nor holds all the corners.
        if 4 * count >= corners.numel() * (4 if level >= grey.nan_to_num(level).max() else 2):
            areas.append(_seen_from_outside(distance == 0))
        for area in areas:
            if area.any() and (first := _first_step(area, distance, blurred, tolerance)):
                is_picture = (distance > 0) & ~area
                if 4 * is_picture.sum() > area.numel():
                    found |= area if first > 0.8 else dilate(area, 3)
    return found[None, None]


def _bars(distance: Tensor, axis: int, tolerance: float) -> list[Tensor]:
    """At each end of an axis, the lines that are largely near the value: they may hold a caption,
    or ring as in a JPEG. There are none if such lines come back further in, as between text.
    """
    lines = distance.movedim(axis, 0).flatten(1)
    lines = lines[:, :: 1 + lines.shape[1] // 512]
    near = (lines < tolerance).mean(1, dtype=lines.dtype)
    is_near = near > 0.25
    ends = [is_near.cummin(0).values, is_near.flip(0).cummin(0).values.flip(0)]
    inner = ~(ends[0] | ends[1])
    if 10 * (inner & (near > 0.5)).sum() >= inner.sum():
        return []
    return [
        end.view(-1, *[1] * (-1 - axis)).expand_as(distance)
        for end, outer in zip(ends, (0, -1), strict=True)
        if lines[outer].median() < tolerance / 8  # a bar has no noise
    ]


def _seen_from_outside(is_level: Tensor) -> Tensor:
    """What a straight run of such pixels joins to the frame's edge."""
    area = torch.zeros_like(is_level)
    for axis in range(is_level.ndim):
        breaks = (~is_level).cumsum(axis, dtype=torch.int32)
        area |= (breaks == 0) | (breaks == breaks.narrow(axis, -1, 1))
    return area & is_level


def _first_step(area: Tensor, distance: Tensor, axes: Sequence[int], tolerance: float) -> float:
    """The share of the way to the picture that the first pixel beyond an area has gone, on average.

    Zero unless it is a step that two pixels complete, around a picture in one piece. Light that
    leaves a flat or clipped area goes on changing for as long as the blur.
    """
    profiles, crossings = [], 0
    for axis in (axis for axis in axes if area.shape[axis] > 6):
        inside, values = (each.unfold(axis, 6, 1) for each in (area, distance))
        profiles.append(values[inside[..., 0] > inside[..., 1]])
        profiles.append(values[inside[..., 5] > inside[..., 4]].flip(1))
        crossings += 2 * area.numel() // area.shape[axis]
    rims = torch.cat(profiles) if profiles else distance[:0]
    if not 48 <= len(rims) <= min(1.2 * crossings, int(area.sum()) / 2):
        return 0
    last, first, second, *further = rims.mean(0).tolist()
    levels_off = max(further) < 1.2 * second < 1.5 * min(further)
    is_step = levels_off and second > max(2 * tolerance, 4 * last)
    return max(first / second, 1e-3) if is_step else 0
