"""Where in the picture a kernel applies. Deconvolving a part that is sharp would ruin it.

A blurred region has only noise in the frequencies that its kernel removes. A sharp one has detail.
"""

import math

import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn import functional as F

from torchfej.core.fourier import power, transfer_function
from torchfej.core.morphology import dilate, erode
from torchfej.estimates.blind.level import Level, gradient, local_power, squared
from torchfej.estimates.observation import Observation
from torchfej.operators.kernel_support import magnified, reach_of

_MOST_PIXELS, _STRIDE, _MAP_STRIDE = 4_000_000, 4, 3
_DAMPING = 0.02
# Thresholds on a region's fraction of gradient energy in the kernel's stopband, on a log scale
# where 0 is the fraction expected if it is blurred, and 1 if it is sharp.
_STILL_BLURRED, _SHARP = 0.55, 0.8
_NOISE_TAIL = 2.0
# If this share of the picture is sharp, so is what is not plainly blurred within so many widths.
_A_PART, _AROUND = 0.04, 3.0
_HALO = 0.7  # kernel radii


def where_it_holds(planes: Tensor, kernel: Tensor, scale: float, noise: Tensor) -> Tensor:
    """A coarse map, 0 where the picture is sharp and 1 where blurred. ``kernel`` is full size."""
    scale = min(scale, math.sqrt(_MOST_PIXELS / planes.shape[2:].numel()))
    kernel = magnified(kernel, scale)
    level = Level.of(planes, scale, kernel.shape[2:])
    gain, bumps = power(transfer_function(kernel, level.sides)), level.roughness
    stopband = _DAMPING * bumps / (gain + _DAMPING * bumps)
    stopband = stopband * (-bumps / 2).exp()
    data = level.pixels
    for _ in range(2):  # fill in unobserved and saturated pixels to agree with the kernel
        left = level.filtered(rfft2(data) * stopband)
        data = data - left * (1 - level.is_seen * (1 - level.saturated))
    counts = level.inner(data.new_full((1, 2), 2)) * level.is_seen
    width = max(8.0, 0.75 * reach_of(kernel))
    energies = torch.cat(
        [squared(gradient(each)) for each in (level.filtered(rfft2(data) * stopband), level.pixels)]
    )
    scene = (-bumps / 2).exp()
    when_sharp = (stopband.square() * scene).mean() / scene.mean()
    when_blurred = (stopband.square() * scene * gain).mean() / (scene * gain).mean()
    by_chance = (_NOISE_TAIL * noise * min(1, 1.5 * scale)) ** 2 * (
        stopband.square() * bumps
    ).mean()

    left, whole = level.frame(local_power(energies * counts, width, _STRIDE)).split(1)
    share = (left - by_chance).clamp_min(1e-20) / (whole + 0.1 * level.detail**2)
    sharpness = (share / when_blurred).log() / (when_sharp / when_blurred).log()
    holds = ((_SHARP - sharpness) / (_SHARP - _STILL_BLURRED)).clamp(0, 1)
    if holds.mean() < 1 - _A_PART:  # its faint texture goes with the sharp edges around
        near = F.avg_pool2d(holds, _STRIDE, ceil_mode=True)
        near = erode(near, 2 * round(_AROUND * width / _STRIDE) + 1)
        near = F.interpolate(near, holds.shape[2:], mode="bilinear")
        is_blurred = (whole / level.detail**2).clamp_max(1) * (1 - sharpness / _STILL_BLURRED) * 2
        holds = holds.minimum(near.maximum(is_blurred))
    return F.interpolate(holds, _map_sides(planes), mode="bilinear")


def well_inside(holds: Tensor, kernel: Tensor) -> Tensor:
    """A `where_it_holds` map eroded by the kernel radius, as a sharp edge causes wide ringing."""
    return erode(holds, 2 * round(reach_of(kernel) / _MAP_STRIDE) + 1)


def near_highlights(seen: Observation, kernel: Tensor) -> Tensor:
    """A map like that of `where_it_holds`, 1 in blown highlights and fading around them.

    Their intensity has no upper bound, so any error in the kernel makes coloured speckle and rings.
    """
    clipped = sum((each > seen.white).byte() for each in seen.pixels.split(1, 1))
    assert isinstance(clipped, Tensor)
    is_blown = (2 * clipped > seen.pixels.shape[1]).to(kernel.dtype)
    blown = F.avg_pool2d(is_blown, _MAP_STRIDE, ceil_mode=True)
    reach = 1 + round(_HALO * reach_of(kernel) / _MAP_STRIDE)
    near = dilate(blown > 0.5, 2 * reach + 1).to(blown.dtype)
    for window in ((2 * reach + 1, 1), (1, 2 * reach + 1)):
        near = F.avg_pool2d(
            near, window, 1, [side // 2 for side in window], count_include_pad=False
        )
    return (1.5 * near).clamp_max(1)


def _map_sides(planes: Tensor) -> tuple[int, int]:
    return math.ceil(planes.shape[2] / _MAP_STRIDE), math.ceil(planes.shape[3] / _MAP_STRIDE)
