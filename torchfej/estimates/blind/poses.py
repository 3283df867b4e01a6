"""A camera that rolled as it shook: the time that it spent in each pose.

A pose is a shift and a turn about the frame's centre (Whyte, Sivic, Zisserman and Ponce, CVPR
2010). The photograph is then a sum of turned images, each convolved with its own shifts.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn import functional as F

from torchfej.core.fourier import power, roughness
from torchfej.estimates.blind.edges import (
    balance_for,
    couplings,
    local_prices,
    trust_in,
    with_noise,
)
from torchfej.estimates.blind.fitting import near_lags, non_negative
from torchfej.estimates.blind.level import (
    Level,
    finest_noise,
    gradient,
    gradient_adjoint,
    squared,
)
from torchfej.operators.kernel_support import (
    cubic,
    in_window,
    magnified,
    offsets,
    reach_of,
    unit_sum,
)
from torchfej.operators.patches import Group
from torchfej.operators.varying import VaryingBlur

# Neighbouring turns move the frame's corner by this many of a level's pixels, and there are this
# many on either side of none, for each level from the coarsest.
_TURN, _TURNS = 1.0, (4, 6, 8)
_STEPS, _PRICES = (6, 5, 4), (0.7, 0.55, 0.4)
_LEAST_SIDE, _LARGEST_SIDE, _LONGEST_REACH, _SHORTEST_REACH = 300, 448, 30, 3
_RIDGE, _SIGNIFICANCE, _FAINT, _NODES = 0.25, 2.8, 0.06, 7
# The turn must move the corners by this many pixels of the coarsest level, as an RMS.
_NOTICEABLE = 0.75


class Rolled(NamedTuple):
    """``(rows, columns, h, w)`` kernels, and the range of the turn."""

    grid: Tensor
    degrees: float


class _Poses(NamedTuple):
    """``(1, turns, h, w)`` weights on a level whose frame has these sides."""

    weights: Tensor
    sides: torch.Size

    @property
    def turns(self) -> Tensor:
        """How far each moves a corner."""
        return _TURN * offsets(self.weights.shape[1], self.weights)

    @property
    def angles(self) -> Tensor:
        return self.turns / (math.hypot(*self.sides) / 2)

    @property
    def spread(self) -> float:
        shares = self.weights.sum((0, 2, 3))
        return float(shares @ (self.turns - shares @ self.turns).square()) ** 0.5

    def grid(self, nodes: int, zoom: float = 1.0) -> Tensor:
        down, across = (torch.linspace(-n / 2, n / 2, nodes).to(self.weights) for n in self.sides)
        shares = []
        for taps, lever in zip(self.weights.shape[2:], (across, -down), strict=True):
            places = offsets(taps, lever) + lever[:, None, None] * self.angles[:, None]
            out = offsets(2 * math.ceil(zoom * float(places.max())) + 1, lever) / zoom
            shares.append(cubic((out[:, None] - places[:, :, None]).abs()))
        kernels = torch.einsum("ctih,thw,rtjw->rcij", shares[0], self.weights[0], shares[1])
        return unit_sum(kernels.relu())


def with_roll(planes: Tensor, kernel: Tensor) -> Rolled | None:
    """From the ``(1, 1, h, w)`` kernel that fits the whole frame best. None if it did not roll."""
    side, reach = math.sqrt(planes.shape[2:].numel()), reach_of(kernel)
    finest = min(1, _LARGEST_SIDE / side, _LONGEST_REACH / max(reach, 1))
    if finest * reach < _SHORTEST_REACH or side < _LEAST_SIDE:
        return None
    noise, weights, sharp = float(finest_noise(planes[:, :1])), None, None
    for number, (turns, steps, price) in enumerate(zip(_TURNS, _STEPS, _PRICES, strict=True)):
        scale = finest * 2 ** (number / 2 - 1)
        weights = _first(kernel, scale, turns) if weights is None else _enlarged(weights, turns)
        level = Level.of(planes, scale, [taps + 2 * turns for taps in weights.shape[2:]])
        sharp = level.pixels if sharp is None else level.canvas(sharp)
        poses = _Poses(weights, level.frame(sharp).shape[2:])
        price = with_noise(price, level.relative_noise(noise, scale))
        for _ in range(steps):
            sharp, data, blurred = _sharpened(level, poses, sharp, price)
            poses = poses._replace(weights=_refitted(level, poses, sharp, data, blurred))
        if poses.spread < _NOTICEABLE * 2 ** (number / 2):
            return None
        weights, sharp = poses.weights, level.frame(sharp)
    shares = poses.weights.sum((0, 2, 3)).cumsum(0)
    angles = poses.angles[(shares > 0.03) & (shares - poses.weights.sum((0, 2, 3)) < 0.97)]
    grid = poses.grid(_NODES, 1 / finest)
    extent = (
        2 * reach_of((grid > _FAINT / 3 * grid.amax((2, 3), True)).flatten(0, 1)[:, None] * 1.0) + 3
    )
    return Rolled(unit_sum(in_window(grid, (extent, extent))), math.degrees(angles[-1] - angles[0]))


def _first(kernel: Tensor, scale: float, turns: int) -> Tensor:
    """One kernel for a turning camera is wrong everywhere, so it is softened."""
    small = F.avg_pool2d(magnified(kernel, scale), 3, 1, 1)
    shares = (-offsets(2 * turns + 1, kernel).abs()).softmax(0)
    return small * shares[:, None, None]


def _enlarged(weights: Tensor, turns: int) -> Tensor:
    """For a level that is half an octave finer."""
    zoom = 2**0.5
    places = zoom * offsets(weights.shape[1], weights)
    shares = cubic((offsets(2 * turns + 1, weights)[:, None] - places).abs() / zoom)
    masses = (shares @ weights.sum((0, 2, 3))).relu()
    turned = torch.einsum("ut,thw->uhw", shares, weights[0]).relu()[:, None]
    enlarged = magnified(turned, zoom)[:, 0] * masses[:, None, None]
    return enlarged[None] / enlarged.sum()


def _sharpened(
    level: Level, poses: _Poses, start: Tensor, price: float
) -> tuple[Tensor, Tensor, Tensor]:
    """As `sparse`, but as a change from ``start``: the image, the data, and the image's blur."""
    patches = VaryingBlur(poses.grid(5))._patches_for(start, level.margins)
    blurred = patches.spread(start.clamp_min(0))
    data, start = level.completed(blurred), start.clamp_min(0)
    pull, slopes = patches.gather(data - blurred), gradient(start)
    gains = patches.gains()
    bumps = {group: roughness(data.new_empty(patches.sides_of(group)), 2) for group in gains}
    local = local_prices(level, gradient(data) * level.is_seen, 16.0, 8)
    sharp, prices = data, price * level.detail**2 * local
    for coupling in couplings(price):

        def divided(group: Group, spectrum: Tensor, coupling: float = coupling) -> Tensor:
            divisor = gains[group].add(bumps[group], alpha=coupling)
            return torch.view_as_complex(torch.view_as_real(spectrum) / divisor[..., None])

        edges = gradient(sharp)
        edges *= squared(edges).mul_(coupling).gt_(prices)
        target = pull.add(gradient_adjoint(edges.sub_(slopes)), alpha=coupling)
        sharp = start + patches.gather(target, divided)
    return sharp, data, patches.spread(sharp)


def _refitted(level: Level, poses: _Poses, sharp: Tensor, data: Tensor, blurred: Tensor) -> Tensor:
    weights, count = poses.weights, poses.weights.shape[1]
    slopes = gradient(data) * level.is_seen
    trust = trust_in(slopes - level.is_seen * gradient(blurred), 8.0, 4)
    inner = level.inner(sharp.new_full((1, 2), max(weights.shape[2:]) // 4 + count // 2))
    spectra = rfft2(gradient(_turned(level, sharp, poses.angles)) * (trust * level.is_seen * inner))
    balance = balance_for(level, power(spectra[None, count // 2]).sum(1, keepdim=True))
    cross = (spectra.conj() * rfft2(slopes * trust)).sum(1, keepdim=True) * balance
    # Two turned images correlate by the difference of their turns alone.
    firsts = [(count - 1 - gap) // 2 for gap in range(count)]
    seconds = [first + gap for gap, first in enumerate(firsts)]
    pairs = (spectra[seconds].conj() * spectra[firsts]).sum(1, keepdim=True) * balance
    lags = near_lags(level.filtered(pairs), [2 * taps - 1 for taps in weights.shape[2:]])[:, 0]
    near = torch.cat([lags[1:].flip(0, 1, 2), lags])[None]
    target = near_lags(level.filtered(cross), weights.shape[2:]).transpose(0, 1)
    significance = weights.new_full((1, 1, 1, 1), _SIGNIFICANCE)
    weights = non_negative(near, target, weights, _RIDGE, 3, significance, dims=3)
    weights = weights * (weights > _FAINT * weights.max())
    return weights / weights.sum()


def _turned(level: Level, image: Tensor, angles: Tensor) -> Tensor:
    """``(turns, 1, H, W)``."""
    axes = []
    for side, (before, after) in zip(level.sides, level.margins, strict=True):
        places = torch.arange(side).to(image)
        axes.append((places, places - (before + side - after - 1) / 2))
    (rows, down), (columns, across) = axes
    rows = rows[:, None] - angles[:, None, None] * across
    columns = columns + angles[:, None, None] * down[:, None]
    grid = torch.stack([columns / (level.sides[1] - 1), rows / (level.sides[0] - 1)], 3) * 2 - 1
    turned = F.grid_sample(image, grid.flatten(0, 1)[None], "bicubic", "border", True)
    return turned.view(len(angles), 1, *level.sides)
