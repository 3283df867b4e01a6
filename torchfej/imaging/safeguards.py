"""What only the proposal tells: whether its range would lose light, and whether it does harm."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import flat, ratio, spread
from torchfej.core.windows import bands, sum_in_bands
from torchfej.estimates.reading import Estimates
from torchfej.priors.regime import Regime

# More than ringing: a peak this far above the range, or this share of the sources' light.
_OVERSHOOT, _LOST = 0.5, 0.02
_WINDOW, _FLUX_WINDOW = 7, 25  # pixels
_MASKING = 6.0  # in noise levels: detail so strong that a prior's errors outweigh the noise


def with_room_for(light: Tensor, own: Estimates) -> Estimates:
    """Without the inferred top of the range, where sources have sharpened beyond it."""
    if own.ground is None:
        return own
    light = light.detach()
    lost, total = (_light_above(light, level) for level in (own.high, own.ground))
    is_beyond = (lost > _LOST * total) | (flat(light).amax(1) > own.high + _OVERSHOOT)
    return replace(own, high=own.high.masked_fill(is_beyond & (own.ground < math.inf), math.inf))


def restrained(light: Tensor, own: Estimates, leeway: Tensor) -> Tensor:
    """A denoised image, moved back towards the data wherever more than noise was taken from it.

    Where the change has more power than the noise, the rest of it is the prior's error. ``leeway``
    is a factor on the reach, and broadcasts against the image.
    """
    assert own.reach is not None
    result, curve = torch.empty_like(light), own.noise.curve
    for band in bands(light, _FLUX_WINDOW // 2 + _WINDOW):
        x, seen = band.cut(light), own.observation.within(band).mapped(own.encoding.inverse)
        data, black, top = seen.pixels, spread(seen.black, x), spread(seen.brightest, x)
        x = x.clamp(black, top.masked_fill(spread(seen.white, x).isinf(), math.inf))
        change = x - data.where(data.isfinite(), x)
        detail, power = (
            _local_mean(curve.rise(x, each).square().mean(1, keepdim=True), _WINDOW)
            for each in (x - _local_mean(x, 3), change)
        )
        # A clipped pixel has no noise to lose.
        noisy = _local_mean(((data > black) & (data < top)).to(x.dtype).mean(1, True), _WINDOW)
        masked = 1 + ratio(detail, spread(_MASKING * own.noise.level, x).square())
        allowed = (spread(own.reach, x) * band.cut(leeway)).square() * noisy / masked
        undone = change * (1 - ratio(allowed, power.maximum(allowed)).square())
        if own.hints.regime is Regime.COUNTS:  # a prior on the root does not keep the flux
            undone = undone + _local_mean(change - undone, _FLUX_WINDOW)
        band.put(result, x - undone)
    return result


def _light_above(light: Tensor, level: Tensor) -> Tensor:
    return sum_in_bands(lambda band: (band - spread(level, band)).relu_(), light)


def _local_mean(x: Tensor, side: int) -> Tensor:
    planes = x.flatten(0, -3)[:, None]
    for window, margin in (((side, 1), (side // 2, 0)), ((1, side), (0, side // 2))):
        planes = F.avg_pool2d(planes, window, 1, margin, count_include_pad=False)
    return planes.view(x.shape)
