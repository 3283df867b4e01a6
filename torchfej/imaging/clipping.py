"""How much of a scene's light lies above the result's range."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.morphology import erode
from torchfej.core.tensors import flat, ratio, spread
from torchfej.core.windows import bands
from torchfej.estimates.reading import Estimates

_CELL = 4  # pixels. A source is summed over three cells, and its background is the least of five


def clipped_shares(light: Tensor, own: Estimates, has_sources: bool) -> tuple[Tensor, Tensor]:
    """``(B,)`` each: the share of the light above the range, and the most of any one source.

    A picture's highlights are no sources to be measured, so without any the second is 0.
    """
    low, top, darkest = own.encoding.inverse(
        torch.stack([own.low, own.high, own.observation.darkest])
    )
    lost = worst = torch.zeros_like(top)
    for band in bands(light, 3 * _CELL, _CELL):
        excess = (band.cut(light) - spread(top, light)).relu_()
        lost = lost + band.kept(excess).sum(tuple(range(1, light.ndim)))
        if has_sources:
            worst = worst.maximum(_worst_source(band.cut(light), excess, top, own.typical_noise))
    black = low.where(low > -torch.inf, darkest)
    if own.encoding.is_linear:
        black = black.maximum(own.sensor.offset).where(own.sensor.gain > 0, black)
    total = flat(light).sum(1).sub(black, alpha=light.shape[1:].numel())
    return ratio(lost, total).nan_to_num(0, 0, 0).clamp(0, 1), worst


def _worst_source(light: Tensor, excess: Tensor, top: Tensor, noise: Tensor) -> Tensor:
    """The largest clipped share of the light that stands above its local background."""
    depth = light.shape[2:-2].numel()
    planes = (each.mean(2) if each.ndim == 5 else each for each in (light, excess))
    cells, lost = (F.avg_pool2d(each, _CELL, ceil_mode=True) for each in planes)
    background = erode(cells, 5)
    source, lost = (F.avg_pool2d(each, 3, 1, 1, count_include_pad=False) for each in (cells, lost))
    # Whatever reached the top holds at least one such pixel. On a background that is itself near
    # the top, that is only noise.
    headroom = spread(top, cells) - background
    source = (source - background).maximum(lost + headroom / (depth * (3 * _CELL) ** 2))
    share = (lost / source).where(headroom > 10 * spread(noise, cells), 0)
    return flat(share.nan_to_num(0, 0, 0)).amax(1)
