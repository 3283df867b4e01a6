"""Samples that light through the blur, then noise, then clipping, cannot explain.

The blur limits how abruptly an image can change, however bright the scene is. What breaks that
limit by far more than the noise has not passed through the blur. Only what is sure is claimed:
bars and padding at the frame's edge, bad lines, and lone outliers.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.host import is_unchecked, read
from torchfej.core.morphology import opening
from torchfej.core.tensors import any_of, flat, spread
from torchfej.estimates.bad_lines import bad_lines, bleed_trails
from torchfej.estimates.outliers import BLOCK, Ground, impulses, outliers, planes_of
from torchfej.estimates.padding import padding

_LARGEST_VALUE = 1e30  # beyond it a value stands for "no data"


class Unexplained(NamedTuple):
    """Masks of the samples to treat as unobserved. They are disjoint, and mark no NaN or inf."""

    defects: Tensor  # shaped like the pixels. Thin or isolated, and for the restoration to fill in
    overlays: Tensor  # (B, 1, *sides). Wide, and to be returned as they were


def find_unexplained(pixels: Tensor, kernel: Tensor | None) -> Unexplained | None:
    """For a ``(B, C, *sides)`` batch. None if every sample is finite and explained.

    With no kernel it finds only padding and no-data values. Unchecked, it finds only outliers.
    """
    pixels, kernel = pixels.detach(), None if kernel is None else kernel.detach().abs()
    is_picture = min(pixels.shape[-2:]) > BLOCK // 2
    if is_unchecked():
        defects = pixels.nan_to_num(0, 0, 0).abs() > _LARGEST_VALUE
        if is_picture and kernel is not None:
            planes = planes_of(pixels.masked_fill(defects, math.nan))
            defects = defects | outliers(planes, kernel, Ground.of(planes))
        return Unexplained(defects, torch.zeros_like(defects[:, :1]))

    if len(pixels) == 0:
        return None
    darkest, brightest = flat(pixels).aminmax(dim=1)
    is_finite = brightest - darkest < _LARGEST_VALUE
    far_below = (3 * flat(pixels).mean(1)).sub(brightest, alpha=1.5).maximum(-2 * brightest.abs())
    is_odd = ~is_finite | (darkest < far_below.clamp_max(0))
    planes = planes_of(pixels)
    others = _signs(planes, kernel) if is_picture else [is_odd] * 4
    signs = torch.stack([is_odd, *others]) | is_odd
    flags = [] if pixels.is_meta else read(signs)
    if not any(map(any, flags)):
        return None
    defects = torch.zeros_like(pixels, dtype=torch.bool)
    overlays = torch.zeros_like(defects[:, :1])
    for index, wanted in enumerate(zip(*flags[:3], strict=True)):
        if any(wanted):
            own = None if kernel is None else kernel[index % len(kernel), None]
            defects[index], overlays[index] = _areas(pixels[index, None], own, is_picture, *wanted)
    # What each search finds is hidden from the next.
    for search, sign, is_wanted in zip((bad_lines, outliers), signs[3:], flags[3:], strict=True):
        if kernel is not None and is_picture and any(is_wanted):
            is_hidden = defects if planes.shape == pixels.shape else defects.any(1, True)
            planes = planes.masked_fill(is_hidden | overlays, math.nan)
            defects |= search(planes, kernel, Ground.of(planes)) & spread(sign, planes)
    if not any(any_of(defects, overlays, ~is_finite)):
        return None
    return Unexplained(defects & pixels.isfinite() & ~overlays, overlays)


def _signs(planes: Tensor, kernel: Tensor | None) -> list[Tensor]:
    """``(B,)`` each: whether to look for padding, saturated defects, bad lines and outliers."""
    rows, columns = planes[..., :: planes.shape[-2] - 1, :], planes[..., :: planes.shape[-1] - 1].mT
    border = flat(torch.cat([rows, columns], -1))
    corners = flat(rows[..., :: planes.shape[-1] - 1])
    corners = corners[:, :: max(1, corners.shape[1] // 8) | 1, None]
    # Padding repeats the value of a corner along the border.
    has_padding = (border[:, None] == corners).sum(2).amax(1) > border.shape[1] // 10
    if kernel is None:
        return [has_padding, *[torch.zeros_like(has_padding)] * 3]
    ground, images = Ground.of(planes), planes.flatten(0, -3)
    bends = []
    for lines in (images, images.mT):  # a line bends its means more than an edge as high would
        steps = F.avg_pool2d(lines, (min(3 * BLOCK, lines.shape[1]), 1), (BLOCK, 1)).diff()
        bends.append((steps.diff(2).abs() - steps[..., 1:-1].abs()).reshape(len(planes), -1))
    # Eight times the height above the neighbours' mean.
    padded = F.pad(images, [1] * 4, "reflect")
    sums = (padded[:, :-2] + padded[:, 2:]).add_(padded[:, 1:-1])
    sums = (sums[..., :-2] + sums[..., 2:]).add_(sums[..., 1:-1]).sub_(images, alpha=9).abs_()
    peaks = F.max_pool2d(sums, BLOCK, ceil_mode=True).view(ground.noise.shape)
    return [
        has_padding,
        flat(peaks > 3 * ground.span).any(1),
        torch.cat(bends, 1).amax(1) > 4 * flat(ground.noise.minimum(ground.span)).mean(1),
        flat(peaks > 70 * ground.noise).any(1),
    ]


def _areas(
    image: Tensor, kernel: Tensor | None, is_picture: bool, is_odd: bool, pads: bool, peaks: bool
) -> tuple[Tensor, Tensor]:
    """One image's defects and overlays that share a value: no data, padding and saturation."""
    defects = _no_data(image) if is_odd else torch.zeros_like(image, dtype=torch.bool)
    overlays, is_finite = torch.zeros_like(defects[:, :1]), image.isfinite()
    if is_picture:
        image = image.where(is_finite & ~defects, math.nan)
        overlays = opening(defects.all(1, True), 3)
        overlays = overlays | padding(image.mean(1, True), kernel) if pads else overlays
    if is_picture and peaks and kernel is not None:
        image = image.masked_fill(overlays, math.nan)
        defects = defects | impulses(image)
        if image.shape[1] != 3:  # a colour camera's charge does not bleed
            defects |= bleed_trails(image, kernel)
    return defects[0], (overlays & is_finite.all(1, True))[0]


def _no_data(image: Tensor) -> Tensor:
    """Huge values, and a negative one that lies further from the others than they are spread."""
    is_huge = image.nan_to_num(0, 0, 0).abs() > _LARGEST_VALUE
    values = image.where(image.isfinite() & ~is_huge, math.inf)
    is_least = values == (least := values.amin())
    low = values.masked_fill(is_least, math.inf).amin()
    others = values.nan_to_num(0, -math.inf).amax() - low
    is_far = (least < 0) & (others > 0) & (low - least > others.maximum(-least / 2))
    return is_huge | (is_least & is_far)
