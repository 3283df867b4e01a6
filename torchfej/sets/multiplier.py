"""Exact projection onto a residual ball whose operator is diagonal.

With residual ``r`` and transfer function ``h``, the projection subtracts
``m conj(h) r / (1 + m |h|^2)``, where the Lagrange multiplier ``m`` makes the new residual
``r / (1 + m |h|^2)`` as long as the radius.
"""

import math

import torch
from torch import Tensor

from torchfej.core.fourier import power
from torchfej.core.tensors import ratio, root

# The search range of the multiplier if max |h|^2 is 1. A larger one would fit only rounding error.
_SMALLEST, _LARGEST = 1e-2, {torch.float32: 1e8, torch.float64: 1e16}
_BISECTIONS = 6
_NEWTON_STEPS = {torch.float32: 3, torch.float64: 6}
# On that scale: the multiplier for a ball that is given up, and one that may be amplifying noise.
_MILD, _HUGE = 30.0, 1e4
# `damping_towards` takes this many Newton steps. It accepts the multiplier if the last step changed
# log |residual| by at most _SETTLED, and -d log |residual| / d log m is at least _LEAST_SLOPE.
_QUICK_STEPS, _SETTLED, _LEAST_SLOPE = 9, 0.003, 0.002


def projection_step(
    residual: Tensor, transfer: Tensor, radius: Tensor, plausible: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The step to subtract from ``(B, K, ...)`` spectra, and whether it reaches each ball.

    A ball is given up if it is empty, or if reaching it takes both a huge multiplier and a step
    longer than ``plausible``, which would be amplified noise. A moderate multiplier is used then.
    The gradient is by implicit differentiation, through one last Newton step at the solution.
    """
    gain = power(transfer)
    energies, gains = _flatten(residual, gain)
    radius = radius[..., None]
    unit = ratio(torch.ones_like(radius), gains.amax(2, keepdim=True))
    with torch.no_grad():
        reached = _length(unit * _LARGEST[radius.dtype], energies, gains) <= radius
        multiplier = _bracket(unit, energies, gains, radius)
        for _ in range(_NEWTON_STEPS[radius.dtype]):
            multiplier = newton_step(multiplier, energies, gains, radius)[0].where(reached, 0)
        if plausible is not None:
            step = multiplier * _length(multiplier, energies * gains, gains)
            reached = reached & ((multiplier < _HUGE * unit) | (step < plausible[..., None]))
    multiplier = newton_step(multiplier, energies, gains, radius)[0].where(reached, _MILD * unit)
    multiplier = _spread(multiplier, residual)
    return residual * transfer.conj() * (multiplier / (1 + multiplier * gain)), reached[..., 0]


def _length(multiplier: Tensor, energies: Tensor, gains: Tensor) -> Tensor:
    damping = (multiplier * gains).add_(1)
    return (energies / damping.mul_(damping)).sum(2, keepdim=True).sqrt()


def _bracket(unit: Tensor, energies: Tensor, gains: Tensor, radius: Tensor) -> Tensor:
    """A multiplier just below the solution, or zero, by bisection of its logarithm."""
    low, span = unit * _SMALLEST, math.log(_LARGEST[radius.dtype] / _SMALLEST)
    below = torch.zeros_like(low)
    for _ in range(_BISECTIONS):
        span /= 2
        middle = low * math.exp(span)
        too_small = _length(middle, energies, gains) > radius
        low, below = middle.where(too_small, low), middle.where(too_small, below)
    return below


def damping_towards(residual: Tensor, gain: Tensor, radius: Tensor) -> Tensor:
    """``1 / (1 + m gain)`` if a few steps find the multiplier ``m``, and 1 otherwise.

    A ball that is hard to reach may well be empty, and a long step towards it would fit noise.
    """
    energies, gains = _flatten(residual, gain)
    radius = radius[..., None]
    multiplier = torch.zeros_like(radius)
    for _ in range(_QUICK_STEPS):
        previous, (multiplier, rate) = multiplier, newton_step(multiplier, energies, gains, radius)
    is_found = (multiplier - previous <= _SETTLED * rate) & (multiplier >= _LEAST_SLOPE * rate)
    return (_spread(multiplier * is_found, residual) * gain + 1).reciprocal()


def newton_step(
    multiplier: Tensor, energies: Tensor, gains: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """A Newton step on ``1 / length - 1 / radius``, which is concave, so it never overshoots.

    Also returns ``-length / (d length / d m)``: the change in ``m`` that would shorten the residual
    by a factor e at the present rate.
    """
    shrink = (multiplier * gains).add_(1).reciprocal()
    remaining = energies * shrink.square()
    square = remaining.sum(2, keepdim=True)
    rate = ratio(square, (shrink * gains * remaining).sum(2, keepdim=True))
    return (multiplier + rate * ratio(root(square) - radius, radius)).relu(), rate


def _flatten(residual: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    return power(residual).flatten(2), gain.expand(-1, -1, *residual.shape[2:]).flatten(2)


def _spread(multiplier: Tensor, residual: Tensor) -> Tensor:
    return multiplier.view(*residual.shape[:2], *[1] * (residual.ndim - 2))
