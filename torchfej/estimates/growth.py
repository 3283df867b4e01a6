"""How the variance of the noise grows with the light: the photon transfer curve, from one image."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import ratio
from torchfej.core.windows import around
from torchfej.estimates.noise import KERNEL_ERROR
from torchfej.estimates.observation import Observation
from torchfej.estimates.patches import Patches
from torchfej.estimates.sensor import Stated

_CAP = 2.0  # a patch with more than this many times its variance holds an edge or a defect
# Growth is evident above this ratio of the brightest parts' variance to the darkest parts', and
# this log-likelihood ratio over constant variance, for each degree of freedom of a patch.
_LEAST_GROWTH, _LEAST_EVIDENCE = 3.0, 8.0
_USUAL_READ_NOISE = 2.0  # photons


class Growth(NamedTuple):
    """The variance is ``variance + gain * (value - dark)``. Each field is ``(B,)``."""

    variance: Tensor
    gain: Tensor
    dark: Tensor  # the level of the darkest region
    shadows: Tensor  # the lower quartile of the image's levels
    is_evident: Tensor  # whether the image shows growth. If not, the gain means little


def fit_growth(seen: Observation, is_pure: Tensor) -> Growth:
    """A line through the patches' fine power, by iteratively reweighted least squares.

    Unless a blur has left it ``is_pure`` noise, edges have fine power too.
    """
    seen = replace(seen, pixels=seen.pixels.detach())
    patches, unit = Patches.of(seen, 8), seen.contrast.detach()
    dark, shadows = patches.quantiles(0.02, 0.23)[:, :2].split(1, 1)
    if seen.pixels.shape[2:].numel() > 512**2:  # the sample may miss a few stars
        values = seen.pixels.nan_to_num(-torch.inf) if seen.has_gaps else seen.pixels
        axes = range(1, values.ndim)
        centres = [values.amax([n for n in axes if n != axis]).argmax(1) for axis in axes[1:]]
        bright = Patches.of(replace(seen, pixels=around(seen.pixels, centres, 48)), 8)
        patches = Patches(*(torch.cat(both, -1) for both in zip(patches, bright, strict=True)))
    powers, heights = patches.powers[:, 0], (patches.level - dark).relu()
    is_usable = (patches.observed == 1) & (patches.unclipped > 0.9) & (powers > 0)
    used, count = is_usable.to(powers.dtype), is_usable.sum(1, keepdim=True).clamp_min(1)
    even = ((used * powers).sum(1, keepdim=True) / count).clamp_min(1e-14)
    variance = even.expand_as(powers)
    moments = torch.stack([used, used * heights, used * heights.square()], 2)
    for index in range(4):
        # The first round sets the scale, which a cap would keep from reaching a bright star.
        weights = (even / variance).square()
        capped = powers.minimum(_CAP * variance) if index else powers
        base, slope = _line(torch.stack([weights, weights * capped], 1) @ moments)
        base = base.maximum((1e-6 if index else 0.01) * even)
        variance = base.addcmul(slope, heights)
    capped = used * powers.minimum(_CAP * variance)
    even = (capped.sum(1, keepdim=True) / count).maximum(base)
    evidence = (used * (even / variance).log() + capped / even - capped / variance).sum(1)
    # Noise that stays under a kernel's error is not worth following, unless it spans decades.
    needed = (KERNEL_ERROR**2 / base).clamp(_LEAST_GROWTH, _LEAST_GROWTH**3) * base
    is_bright = is_usable & (variance > needed)
    gain, dark, shadows = (each[:, 0] * unit for each in (slope, dark, shadows))
    # Unlike texture, noise has a flat spectrum. So have thin lines, but their "photons" are huge.
    # On an empty ground, many photons will do.
    variance, photons = base[:, 0] * unit.square(), ratio(seen.brightest - dark, gain)
    is_white = 5 * (is_bright & (patches.detail < 1.5 * powers)).sum(1) > is_bright.sum(1)
    is_noise = is_white & ((photons > 20) | ((seen.darkest == 0) & seen.black.isinf()))
    is_noise |= (photons > 100) & ((shadows - dark).square() < variance)
    is_evident = is_bright.any(1) & (evidence > _LEAST_EVIDENCE) & (is_noise | is_pure)
    # For an image that is restored as counts all the same: the variance doubles in the shadows.
    gain = gain.where(is_evident, (10 * variance / unit).maximum(KERNEL_ERROR**2 * unit))
    return Growth(variance, gain, dark, shadows, is_evident)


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
    return origin.minimum(offset - _USUAL_READ_NOISE * gain), gain, offset


def _line(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The intercept and a slope that is not negative, from the sums of (1, y) by (1, x, x^2)."""
    _, x, xx, y, xy, _ = (sums / sums[:, :1, :1].clamp_min(1e-30)).flatten(1).split(1, 1)
    slope = (xy.addcmul(x, y, value=-1) / xx.addcmul(x, x, value=-0.9999).clamp_min(1e-30)).relu()
    return y.addcmul(slope, x, value=-1), slope
