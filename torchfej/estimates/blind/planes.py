"""A photograph as three planes: grey intensity, a saturation mask and a mask of missing pixels."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.estimates.observation import Observation
from torchfej.operators.colour import srgb_to_light
from torchfej.operators.filling import filled
from torchfej.operators.windows import in_bands

_BLOCK = 8
# JPEG blocking: pixel differences at one position in eight exceed the median position's by this
# factor, along both axes.
_BLOCKINESS = 1.035


def planes_of(seen: Observation, white: float | None) -> Tensor:
    """``(1, 3, H, W)``. If ``white`` is given, the image is sRGB and is decoded to linear."""
    span = seen.brightest - seen.darkest
    channels = seen.pixels.split(1, 1)
    # A clipped edge looks sharp, so the channels that clip least count most.
    clipped = torch.stack([(channel > seen.white).count_nonzero() for channel in channels])
    weights = (clipped / channels[0].numel() + 0.005) ** -2
    weights = (weights / weights.sum()).to(span.dtype).view(-1, 1, 1)

    def planes(band: Tensor) -> Tensor:
        light = (band - seen.darkest) / span if white is None else srgb_to_light(band / white)
        grey, saturated = ((weights * each).sum(1) for each in (light, band > seen.white))
        return torch.stack([grey, saturated, ~grey.isfinite()], 1)

    result = planes(seen.pixels) if len(channels) != 3 else in_bands(planes, seen.pixels)
    if seen.has_gaps:
        result[:, :1] = filled(result[:, :1], 2)
    return result


def without(planes: Tensor, regions: Tensor | None) -> Tensor:
    """``planes`` with pixels marked as missing where the coarse map ``regions`` exceeds 0.5."""
    if regions is None:
        return planes
    gaps = F.interpolate(regions, planes.shape[2:], mode="bilinear") > 0.5
    return torch.cat([planes[:, :2], planes[:, 2:].masked_fill(gaps, 1)], 1)


def was_a_jpeg(seen: Observation) -> bool:
    """Whether the image shows JPEG's blocking: steps on a grid of eight pixels."""
    ratios = []
    for window in seen.samples():
        grey = window.pixels[0].mean(0)
        for plane in (grey, grey.T):
            steps = plane.diff(3, dim=1).abs().sqrt().nanmean(0)
            by_place = steps[: len(steps) // _BLOCK * _BLOCK].view(-1, _BLOCK).mean(0)
            ratios.append(by_place.max() / by_place.median())
    return bool(torch.stack(ratios).view(-1, 2).nanmean(0).min() > _BLOCKINESS)
