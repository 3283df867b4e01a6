"""The sky behind stars, or the glow behind cells: a level that the sharp image does not go under.

Deconvolution digs dark rings around bright sources, unless something stops it. A region that shows
nothing darker than its background, beyond noise, is taken to hold nothing darker.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.filling import filled
from torchfej.core.fourier import pad
from torchfej.core.tensors import spread
from torchfej.operators.blur import Blur

# A bin's side in pixels, averaged to reduce noise, and a block's least side in bins. Each block
# gets one background level.
_BIN, _LEAST_BLOCK = 4, 8
# In standard deviations of a bin: how far under the background noise alone puts a block's lower
# quartile, and its darkest bin.
_QUARTILE, _CHANCE = 0.67, 5.0
# A dark feature may be this many times as deep as it looks in the blurred image.
_DEEPENING = 4.0
# The light beyond a stack adds haze too, by up to this factor.
_STACK_BIN, _HAZE = 8, 1.5
_BRIGHT = 40.0  # a bright source's height, in standard deviations of a bin


@torch.no_grad()
def background_floor(values: Tensor, noise: Tensor, kernel_side: int, has_gaps: bool) -> Tensor:
    """A smooth lower bound for ``(B, C, H, W)`` values whose noise has constant variance."""
    block, (rows, columns) = max(_LEAST_BLOCK, -(-kernel_side // _BIN)), values.shape[2:]
    side = _BIN * block
    if min(rows, columns) < side:
        return torch.full_like(values[..., :1, :1], -torch.inf)
    padded = F.pad(values, (0, -columns % side, 0, -rows % side), "reflect")
    if has_gaps:
        is_seen = padded.isfinite()
        sums = (F.avg_pool2d(each, _BIN) for each in (padded.where(is_seen, 0), is_seen.to(noise)))
        bins = filled(torch.div(*sums), 2)
    else:
        bins = F.avg_pool2d(padded, _BIN)
    blocks = bins.unfold(2, block, block).unfold(3, block, block).flatten(4)
    ordered = blocks.sort(4).values
    # Ranked over 3 x 3 blocks, so that a block filled by one bright star is outvoted.
    level = _neighbours(ordered[..., block**2 // 4]).sort(4).values[..., 3]
    deviation = spread(noise, level) / _BIN
    median = _neighbours(ordered[..., block**2 // 2]).sort(4).values[..., 4]
    level = (level + _QUARTILE * deviation).minimum(median)
    darkest = _neighbours(ordered[..., 0]).amin(4)
    depth = (level - darkest - _CHANCE * deviation).relu()
    # Only a bright source digs a ring. Elsewhere the bound would hide faint shades, and add light.
    height = (_neighbours(ordered[..., -1]).amax(4) - level) / deviation
    slack = (1 - height / _BRIGHT).relu() * _DEEPENING * _CHANCE * deviation
    floor = F.interpolate(level - _DEEPENING * depth - slack, scale_factor=side, mode="bilinear")
    return floor[..., :rows, :columns]


@torch.no_grad()
def floor_of_a_stack(light: Tensor, kernel: Tensor) -> Tensor:
    """One bound for each channel of ``(B, C, D, H, W)``: its darkest parts, less their haze.

    Every part of a wide-field stack holds light from afar, which is not background.
    """
    if min(light.shape[3:]) < 4 * _STACK_BIN:
        return torch.full_like(light[..., :1, :1, :1], -torch.inf)
    window = (1, _STACK_BIN, _STACK_BIN)
    bins = F.avg_pool3d(light, window)
    reaches = [_STACK_BIN // 2 + -(taps // 2) % _STACK_BIN for taps in kernel.shape[3:]]
    small = pad(kernel, [(reach, reach - 1) for reach in reaches])
    small = F.avg_pool3d(small, window, divisor_override=1)
    values, order = bins.flatten(2).sort(2)
    count = max(1, values.shape[2] // 50)
    dark = values[..., :count].mean(2)[..., None, None, None]
    haze = Blur(small, "zero", dims=3)(bins - dark).flatten(2).gather(2, order[..., :count])
    return dark - _HAZE * haze.mean(2).relu()[..., None, None, None]


def _neighbours(grid: Tensor) -> Tensor:
    return F.pad(grid, (1, 1, 1, 1), "replicate").unfold(2, 3, 1).unfold(3, 3, 1).flatten(4)
