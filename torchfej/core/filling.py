"""Smooth values where an image has none: in its gaps, and in a margin around it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.core.fourier import filter_with, last, roughness
from torchfej.core.tensors import ratio

_LEAST_WEIGHT = 1e-6


def local_mean(weighted: Tensor, weights: Tensor, dims: int) -> Tensor:
    """Normalised convolution: the local sum of ``weighted`` over that of ``weights``, up to 1."""
    mean = ratio(*(values.sum(last(dims), keepdim=True) for values in (weighted, weights)))
    # Low-pass filters that reach 1, 4, 16 and 64 pixels. The wider ones weigh less, so they
    # dominate only where no sample is near.
    areas = 16 ** torch.arange(4, dtype=weighted.dtype, device=weighted.device)
    lowpass = (
        areas.addcmul(areas.square(), roughness(weighted, dims)[..., None]).reciprocal().sum(-1)
    )
    total, weight = (
        filter_with(v, lowpass, dims) for v in (weighted.addcmul(mean, weights, value=-1), weights)
    )
    return mean + total / weight.clamp_min(_LEAST_WEIGHT)


def filled(x: Tensor, dims: int) -> Tensor:
    """``x`` with each NaN or infinite value replaced by the mean of its surroundings."""
    seen = x.abs() < torch.inf
    known = x.where(seen, 0)
    return known.where(seen, local_mean(known, seen.to(x.dtype), dims))


def bridged(x: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """Pad each axis with a smooth blend from its last pixel to its first, so it has no jump."""
    ramps = {}
    for width in {sum(both) for both in margins}:
        step = 1 / (width + 1)
        ramp = torch.linspace(step, 1 - step, width, dtype=x.dtype, device=x.device)
        ramps[width] = ramp.square() * torch.rsub(ramp, 3, alpha=2)
    for axis, (front, back) in zip(last(len(margins)), margins, strict=True):
        ramp = ramps[front + back].view(-1, *[1] * (-axis - 1))
        blend = x.narrow(axis, -1, 1).lerp(x.narrow(axis, 0, 1), ramp)
        x = torch.cat([blend.narrow(axis, back, front), x, blend.narrow(axis, 0, back)], axis)
    return x
