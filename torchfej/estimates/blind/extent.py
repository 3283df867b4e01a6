"""Where in the picture a kernel applies. Deconvolving a part that is sharp would ruin it.

A blurred region has only noise in the frequencies that its kernel removes. A sharp one has detail.
"""

import math

import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn import functional as F

from torchfej.core.fourier import power
from torchfej.core.morphology import dilate, erode
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.level import Level, gradient, local_power, squared
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.observation import Observation
from torchfej.operators.kernel_support import magnified, reach_of

_STRIDE = 3  # of the maps, in pixels
# Thresholds on a region's fraction of gradient energy in the kernel's stopband, on a log scale
# where 0 is the fraction expected if it is blurred, and 1 if it is sharp.
_STILL_BLURRED, _SHARP = 0.55, 0.8
_A_PART = 0.04  # of the picture. Less that looks sharp may be a glint or a fence


def where_it_holds(picture: Picture, blur: Candidate) -> tuple[Tensor, float]:
    """A coarse map, 0 where the picture is sharp and 1 elsewhere; and the sharp edges' share."""
    planes, sides = picture.planes, picture.planes.shape[2:]
    if blur.grid is not None or blur.is_of_a_page:
        return planes.new_ones(1, 1, 1, 1), 0.0
    scale = blur.found.level.scale if blur.found else min(1, 20 / max(1, reach_of(blur.kernel)))
    kernel = magnified(blur.kernel, scale := min(scale, 2000 / math.sqrt(sides.numel())))
    level, width = Level(picture, scale, kernel.shape[2:]), max(8.0, 0.75 * reach_of(kernel))
    sharpness, with_noise, edges = _sharpness(level, kernel, width)
    holds = ((_SHARP - sharpness) / (_SHARP - _STILL_BLURRED)).clamp(0, 1)
    sharp_share = float(edges[holds < 0.5].sum() / edges.sum())
    if blur.kind is Kind.SOFT:  # which is that of the sharpest parts
        return planes.new_ones(1, 1, 1, 1), sharp_share
    if holds.mean() < 1 - _A_PART:  # faint texture goes with the sharp edges around
        near = erode(F.avg_pool2d(holds, _STRIDE, ceil_mode=True), 2 * round(width) + 1)
        near = F.interpolate(near, holds.shape[2:], mode="bilinear")
        holds = holds.minimum(near.maximum(2 * edges * (1 - with_noise / _STILL_BLURRED)))
    if sharp_share > 3 * _A_PART:  # sharp edges would ring as far as the kernel reaches
        holds = erode(holds, 2 * reach_of(kernel) + 1)
    holds = F.interpolate(holds, [-(-side // _STRIDE) for side in sides], mode="bilinear")
    return (2 * holds - 1).relu(), sharp_share  # in doubt, a part counts as sharp


def _sharpness(level: Level, kernel: Tensor, width: float) -> tuple[Tensor, ...]:
    """Around each pixel: beyond the noise, and with it; and whether there are edges, 0 to 1."""
    transfer = level.transfer(kernel)
    data, passed = level.filled_under(transfer)
    gain, scene = power(transfer), (-level.roughness / 2).exp()
    stopband = (1 - passed) * scene
    when_sharp = (stopband.square() * scene).mean() / scene.mean()
    when_blurred = (stopband.square() * scene * gain).mean() / (scene * gain).mean()
    by_chance = (2 * level.noise_under(kernel)) ** 2 * (stopband.square() * level.roughness).mean()
    energies = squared(gradient(torch.cat([level.filtered(rfft2(data) * stopband), level.pixels])))
    left, whole = level.frame(local_power(energies * level.inner(2), width, 4)).split(1)
    share = torch.cat([left - by_chance, left]).clamp_min(1e-20) / (whole + 0.1 * level.detail**2)
    sharpness = (share / when_blurred).log() / (when_sharp / when_blurred).log()
    return *sharpness.split(1), (whole / level.detail**2).clamp_max(1)


def near_highlights(seen: Observation, kernel: Tensor) -> Tensor:
    """A map like that of `where_it_holds`, 1 in blown highlights and fading around them.

    Their intensity has no upper bound, so any error in the kernel makes coloured speckle and rings.
    """
    clipped = (seen.pixels > seen.white).sum(1, True, dtype=torch.uint8)
    is_blown = (2 * clipped > seen.pixels.shape[1]).to(kernel.dtype)
    blown = F.avg_pool2d(is_blown, _STRIDE, ceil_mode=True)
    reach = 1 + round(0.7 * reach_of(kernel) / _STRIDE)
    near = dilate(blown > 0.5, 2 * reach + 1).to(blown.dtype)
    for _ in range(2):  # along each axis in turn
        near = F.avg_pool2d(near, (2 * reach + 1, 1), 1, (reach, 0), count_include_pad=False).mT
    return (1.5 * near).clamp_max(1)
