"""Hot, dead and stuck pixels, cosmic rays, and salt and pepper."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.fourier import pad
from torchfej.core.morphology import opening, stretched
from torchfej.core.tensors import flat, spread
from torchfej.core.windows import bands, scattered
from torchfej.estimates.noise import KERNEL_ERROR

BLOCK = 16
"""Noise is measured in squares of this side, and lines in pieces of this length."""
MARGIN = 3.0
"""A factor on what a kernel allows, as the real blur may be narrower than it."""

_LEAST_HEIGHT = 9.0  # in standard deviations. Noise does not get so far in a billion pixels


class Ground(NamedTuple):
    """What a defect must stand out from. Each broadcasts against the blocks of some planes."""

    noise: Tensor  # a bound on each block's. It counts fine detail too, and is inf if there is none
    dark: Tensor  # the least mean of a block
    span: Tensor  # from there to the greatest

    @classmethod
    def of(cls, planes: Tensor) -> "Ground":
        # The diagonal difference is blind to rows and columns, and its root to a few outliers.
        # Zeros are left out, so that neither flat areas nor rounding make the noise seem less.
        odd = 0, planes.shape[-1] % 2, 0, planes.shape[-2] % 2
        even = F.pad(planes.flatten(0, -3), odd, "reflect")
        pairs, some = even[:, ::2] - even[:, 1::2], even[:, ::2, ::2]
        roots = (pairs[..., ::2] - pairs[..., 1::2]).abs().sqrt()
        terms = torch.stack([roots, some, roots.sign(), (some == some).to(some.dtype)], 1)
        sums = F.avg_pool2d(terms.nan_to_num(0, 0, 0), BLOCK // 2, ceil_mode=True)
        roots, means = (sums[:, :2] / sums[:, 2:]).unbind(1)
        noise = F.max_pool2d(roots.nan_to_num(0).square() / 1.35, 3, 1, 1)  # 1.35 for unit noise
        noise, means = (each.view(*planes.shape[:-2], *each.shape[1:]) for each in (noise, means))
        dark = spread(flat(means).nan_to_num(math.inf, math.inf).amin(1), planes)
        span = spread(flat(means - dark).nan_to_num(0, 0, 0).amax(1), planes)
        return cls(noise.maximum(KERNEL_ERROR * span).where(noise > 0, math.inf), dark, span)


def planes_of(pixels: Tensor) -> Tensor:
    """Colour is searched in its brightness, and any other channels one by one."""
    return pixels.mean(1, True) if pixels.shape[1] == 3 else pixels


def outliers(planes: Tensor, kernel: Tensor, ground: Ground) -> Tensor:
    """Where a pixel stands out more, beside the relief around it, than a point of light would."""
    is_blurred, parts = kernel.shape[2:].numel() > 1, []
    allowed = _allowances(kernel, planes) if is_blurred else 1.5
    for band in bands(planes, 2 * BLOCK, BLOCK):
        values, first = band.cut(planes), band.read[-2].start // BLOCK
        heights, rests = _heights(values)
        tops = F.max_pool2d(F.max_pool2d(rests.flatten(0, -3), 4, ceil_mode=True), 3, 1, 1)
        tops = tops.view(*rests.shape[:-2], *tops.shape[1:])
        noise = stretched(ground.noise[..., first:, :], BLOCK // 4, tops.shape[-2:])
        limits = _LEAST_HEIGHT * noise + allowed * (tops[::2] + tops[1] + noise)
        limits = stretched(limits, 4, values.shape[-2:])
        is_hot, is_thin = heights[::2] > limits
        # A dead pixel has lost most of its light, unlike a gap between threads.
        is_lone = is_hot | ((1.5 * heights[1] > limits[0]) & (2 * values + rests[1] < ground.dark))
        if not is_blurred:  # any lens lifts the neighbours of a star
            lifted = -heights[0] - heights[1] - 3 * stretched(noise, 4, values.shape[-2:])
            is_thin = heights[:2].amax(0) > 20 * lifted
        parts.append([band.kept(each) for each in (is_lone, is_thin)])
    is_lone, is_thin = (torch.cat(each, -2) for each in zip(*parts, strict=True))
    if is_blurred:
        return is_lone | is_thin
    # Points are the scene if nothing else shows, or if many of them are stars.
    has_scene = ground.span.flatten() > _LEAST_HEIGHT * flat(ground.noise).amin(1)
    has_scene &= 2 * flat(planes.diff() == 0).sum(1) < flat(planes).shape[1]  # or it is drawn
    are_defects = 3 * flat(is_lone & is_thin).sum(1) > 2 * flat(is_lone).sum(1)
    return is_lone & is_thin & spread(has_scene & are_defects, planes)


def impulses(image: Tensor) -> Tensor:
    """Salt and pepper in one image: if nearly all lone pixels are at the ends of its range, then so
    are those that have company.
    """
    low = image.nan_to_num(math.inf).amin()
    high = image.nan_to_num(-math.inf).amax()
    part = scattered(image.shape, 384, 1)[0].cut(image)
    ends = torch.stack([part == high, part == low])
    is_end, signed = ends.any(0), torch.stack([part, -part])
    around = _ring(signed.masked_fill(is_end, -math.inf))
    is_far = (signed - around > (high - low) / 5) & around.isfinite()
    is_alone = ends > _ring(ends.to(image))
    lone, some, others = (flat(is_far & each).sum(1) for each in (is_alone, ends, ~is_end))
    is_stuck = lone > (4 * others).maximum(some / 4).clamp_min(BLOCK)
    found = torch.zeros_like(image, dtype=torch.bool)
    for end in torch.stack([high, low])[is_stuck & (2 * is_end.sum() < part.numel())]:
        found |= (is_at := image == end) > opening(is_at, 3)
    return found


def _heights(values: Tensor) -> tuple[Tensor, Tensor]:
    """Three tests, and what each leaves: a pixel above its neighbours, one below them (with the
    sign turned), and anything bright that is narrower than three pixels.
    """
    signed = torch.stack([values, -values])
    ring = _ring(signed)
    eroded = -ring[1].maximum(signed[1])
    opened = F.max_pool2d(eroded.flatten(0, -3), 3, 1, 1).view(1, *values.shape)
    return torch.cat([signed - ring, values - opened]), torch.cat([signed.minimum(ring), opened])


def _ring(x: Tensor) -> Tensor:
    """The greatest of each pixel's eight neighbours."""
    padded = F.pad(x.flatten(0, -3), [1] * 4, "reflect")
    beside = padded[..., :-2].maximum(padded[..., 2:])
    rows = beside.maximum(padded[..., 1:-1])
    return rows[:, :-2].maximum(rows[:, 2:]).maximum(beside[:, 1:-1]).view(x.shape)


def _allowances(kernel: Tensor, planes: Tensor) -> Tensor:
    """What the two bright tests may take off a point of light, over the height that they leave."""
    if kernel.ndim == 5:  # the sharpest plane counts, since a defect is a pixel of the camera
        kernel = kernel.take_along_dim(kernel.amax((3, 4), True).argmax(2, True), 2)
    psf = pad(kernel, [(2, 2)] * 2)
    heights, rests = _heights(psf)
    # Two hard edges, as of overlapping disks, make a ridge as high as the steepest step.
    steepest = _ring(psf) - psf
    taken = heights[::2].maximum(steepest * 0.7).amax((-2, -1), True)
    share = taken / rests[::2].amax((-2, -1), True).clamp_min(1e-9)
    share = share.amax(2, True) if planes.shape[1] == 1 < share.shape[2] else share
    # Centred between four pixels, a Gaussian falls by the square of the ratio that it has on one.
    return (MARGIN * share).maximum((1 + share) ** 2.1 - 1)
