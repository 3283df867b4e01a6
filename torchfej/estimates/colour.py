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
    cells = F.avg_pool2d(planes, _CELL)
    rows = planes[:, :, ::_CELL]
    parts = [each.flatten(2) for each in (cells.diff(dim=2), cells.diff(dim=3), rows.diff(2))]
    values = torch.cat(parts, 2).nan_to_num_(0, 0, 0)
    # Or the squares could leave float32's range.
    values = F.normalize(values.flatten(1), torch.inf, 1, 1e-30).view_as(values)
    slopes, bends = values.tensor_split([values.shape[2] - parts[2].shape[2]], 2)
    # A second difference has six times the variance of white noise, and a slope twice a cell's.
    noise = bends.square().mean(2) * (slopes.shape[2] / (3 * _CELL**2))
    products = slopes @ slopes.mT
    energy = (products.diagonal(0, 1, 2) - noise).relu_()
    both = energy[:, None] + energy[..., None]
    floor = noise.amin(1).view(-1, 1, 1).clamp_min(1e-12)
    apart = both.sub(products.abs(), alpha=2) / both.add(floor, alpha=2)
    apart.diagonal(0, 1, 2).fill_(1)
    return 1 - apart.amin(2).amax(1)


def shares_edges(batch: Tensor) -> Tensor:
    """``(B,)``: whether the channels can be restored jointly without drawing one into another."""
    if min(batch.shape[-2:]) < 2 * _CELL:  # too small to tell
        return batch.new_ones(batch.shape[0], dtype=torch.bool)
    return edge_agreement(batch) >= _LEAST_AGREEMENT
