"""How the variance of the noise grows with the light: the photon transfer curve, from one image."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import flat, ratio
from torchfej.estimates.noise import Spectrum
from torchfej.estimates.sensor import Stated

_ROUNDS, _MOST_SAMPLES = 6, 2**15
# Squared samples over this many variances are edges or defects, and are capped there. The second
# number is the mean of a capped squared normal, which corrects the bias.
_CAP, _MEAN_UNDER_THE_CAP = 6.25, 0.978
# Growth is evident above this ratio of the brightest parts' variance to the darkest parts', and
# this log-likelihood ratio over constant variance.
_LEAST_GROWTH, _LEAST_EVIDENCE = 3.0, 40.0
# In photons: the default read noise, and the least distance from the origin up to the offset.
_USUAL_READ_NOISE, _LEAST_HEADROOM = 2.0, 2.0


class Growth(NamedTuple):
    """The variance is ``variance + gain * (value - dark)``. Each field is ``(B,)``.

    Attributes:
        dark: The level of the darkest region.
        shadows: The lower quartile of the image's levels.
        typical: Their median.
        is_evident: Whether the image shows growth. If not, ``gain`` means little.
    """

    variance: Tensor
    gain: Tensor
    dark: Tensor
    shadows: Tensor
    typical: Tensor
    is_evident: Tensor


@torch.no_grad()
def fit_growth(spectra: Sequence[Spectrum], contrast: Tensor) -> Growth:
    """A line through the squared noise samples, by iteratively reweighted least squares."""
    samples = torch.cat([flat(s.samples(s.stopband, keep_black=True)) for s in spectra], 1)
    levels = torch.cat([flat(s.levels_under(s.stopband)) for s in spectra], 1)
    stride, unit = -(-samples.shape[1] // _MOST_SAMPLES) | 1, contrast[:, None]
    samples, levels = samples[:, ::stride] / unit, levels[:, ::stride] / unit
    ordered = levels[:, :: 7 if levels.shape[1] > 2**12 else 1].sort(1).values
    dark, shadows, typical = (
        ordered[:, int(q * ordered.shape[1]), None] for q in (0.02, 0.25, 0.5)
    )

    is_sample = samples.isfinite().to(levels.dtype)
    squares, heights = samples.nan_to_num(0).square(), (levels - dark).relu()
    count = is_sample.sum(1, keepdim=True).clamp_min(1)
    even = (squares.sum(1, keepdim=True) / count).clamp_min(1e-14)
    base, slope, least = even, torch.zeros_like(even), 1e-6 * even
    for index in range(_ROUNDS):
        variance = base.addcmul(slope, heights)
        # The first round sets the scale, which a cap would keep from reaching a bright star.
        capped = squares.minimum(_CAP * variance) / _MEAN_UNDER_THE_CAP if index else squares
        base, slope = _line(heights, capped, is_sample * (base / variance).square())
        base = base.maximum(least if index else 0.01 * even)
    variance = base.addcmul(slope, heights)
    capped = squares.minimum(_CAP * variance) / _MEAN_UNDER_THE_CAP
    even = (capped.sum(1, keepdim=True) / count).maximum(least)
    evidence = (is_sample * (even / variance).log() + capped / even - capped / variance).sum(1) / 2
    growth = ((variance * is_sample).amax(1, keepdim=True) / base)[:, 0]
    is_evident = (growth > _LEAST_GROWTH) & (evidence > _LEAST_EVIDENCE)
    values = base * unit**2, slope * unit, dark * unit, shadows * unit, typical * unit
    variance, gain, dark, shadows, typical = (value[:, 0] for value in values)
    return Growth(variance, gain, dark, shadows, typical, is_evident)


def photon_model(growth: Growth, stated: Stated) -> tuple[Tensor, Tensor, Tensor]:
    """The origin (the value at which the variance would be zero), the gain and the offset."""
    gain = growth.gain if stated.gain is None else stated.gain
    origin = growth.dark - ratio(growth.variance, gain)
    if stated.read_noise is None:
        headroom = _USUAL_READ_NOISE**2 * gain
    else:
        headroom = ratio(stated.read_noise.square(), gain)
    if stated.offset is None:
        # The sharp image has darker parts than the blurred one, unless that is dark throughout.
        deepest = 2 * growth.dark - growth.shadows
        offset = (origin + headroom).minimum(deepest)
    else:
        offset = stated.offset
        origin = origin if stated.read_noise is None else offset - headroom
    return origin.minimum(offset - _LEAST_HEADROOM * gain), gain, offset


def _line(x: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The intercept and the slope, which is not negative."""

    def mean(values: Tensor) -> Tensor:
        return ratio((weights * values).sum(1, keepdim=True), total)

    total = weights.sum(1, keepdim=True)
    centre, level = mean(x), mean(y)
    slope = ratio(mean((x - centre) * y), mean((x - centre).square())).relu()
    return level - slope * centre, slope
