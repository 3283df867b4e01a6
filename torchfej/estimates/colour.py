"""Whether an image's channels show one scene, as colours do, or each its own, as dyes do."""

import torch
from torch import Tensor
from torch.nn import functional as F

_CELL = 4  # pixels. Means over cells show edges through noise
_LEAST_AGREEMENT = 0.4  # below it, joint channels lose more than they gain


@torch.no_grad()
def edge_agreement(batch: Tensor) -> Tensor:
    """``(B,)``: how well the channel that is most on its own agrees with its best partner.

    With slopes ``a`` and ``b`` of two channels it is Lin's concordance, ``2 |<a, b>| / (|a|^2 +
    |b|^2)``, without the noise's energy. It is 1 for equal or opposite edges, or none at all, and
    0 for unrelated ones or where one channel is far fainter.
    """
    planes = batch if batch.ndim == 4 else batch.mean(2)
    cell = [min(_CELL, side) for side in planes.shape[2:]]
    cells = F.avg_pool2d(planes, cell)
    slopes = torch.cat([cells.diff(dim=axis).flatten(2) for axis in (2, 3)], 2).nan_to_num(0, 0, 0)
    # A second difference has six times the variance of white noise, and a slope twice a cell's.
    bends = planes[:, :, ::_CELL].diff(2).flatten(2).nan_to_num(0, 0, 0)
    unit = torch.cat([slopes, bends], 2).abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
    slopes, bends = slopes / unit, bends / unit
    noise = bends.square().mean(2) * (slopes.shape[2] / (3 * cell[0] * cell[1]))
    products = slopes @ slopes.mT
    energy = (products.diagonal(0, 1, 2) - noise).relu()
    both, floor = energy[:, None] + energy[..., None], 2 * noise.amin(1)
    apart = (both - 2 * products.abs()) / (both + floor[:, None, None] + 1e-12)
    return 1 - apart.diagonal_scatter(torch.ones_like(noise), 0, 1, 2).amin(2).amax(1)


def shares_edges(batch: Tensor) -> Tensor:
    """``(B,)``: whether the channels can be restored jointly without drawing one into another."""
    if min(batch.shape[-2:]) < 2 * _CELL:  # too small to tell
        return batch.new_ones(batch.shape[0], dtype=torch.bool)
    return edge_agreement(batch) >= _LEAST_AGREEMENT
