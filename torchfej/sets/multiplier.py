"""Exact projection onto a residual ball whose operator is diagonal.

With residual ``r`` and transfer function ``h``, the projection subtracts
``m conj(h) r / (1 + m |h|^2)``, where the Lagrange multiplier ``m`` makes the new residual
``r / (1 + m |h|^2)`` as long as the radius.
"""

import math

import torch
from torch import Tensor

from torchfej.core.fourier import complex_product, squared_modulus
from torchfej.core.tensors import ratio, root
from torchfej.sets.cutter import quotient

# The search range of the multiplier if max |h|^2 is 1. A larger one would fit only rounding error.
_SMALLEST, _LARGEST = 1e-2, {torch.float32: 1e8, torch.float64: 1e16}
_BISECTIONS = 6
_NEWTON_STEPS = {torch.float32: 3, torch.float64: 6}
# On that scale: the multiplier for a ball that is given up, and one that may be amplifying noise.
_MILD, _HUGE = 30.0, 1e4
# `damping_towards` takes this many Newton steps, and gives up beyond this multiplier.
_QUICK_STEPS, _TRUSTED = 5, 1e3


def projection_step(
    residual: Tensor, conjugate: Tensor, radius: Tensor, plausible: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The step to subtract from ``(B, K, ...)`` spectra, and whether it reaches each ball.

    Spectra, and the ``conjugate`` of the transfer function, are (real, imaginary) pairs.
    A ball is given up if it is empty, or if reaching it takes both a huge multiplier and a step
    longer than ``plausible``, which would be amplified noise. A moderate multiplier is used then.
    The gradient is by implicit differentiation, through one last Newton step at the solution.
    """
    gain, energy = squared_modulus(conjugate), squared_modulus(residual)
    energies, gains = _flatten(energy, gain)
    radius = radius[..., None]
    unit = ratio(torch.ones_like(radius), gains.amax(2, keepdim=True))
    with torch.no_grad():
        reached = _length(unit * _LARGEST[radius.dtype], energies, gains) <= radius
        multiplier = _bracket(unit, energies, gains, radius)
        for _ in range(_NEWTON_STEPS[radius.dtype]):
            multiplier = newton_step(multiplier, energies, gains, radius).where(reached, 0)
        if plausible is not None:
            step = multiplier * _length(multiplier, energies * gains, gains)
            reached = reached & ((multiplier < _HUGE * unit) | (step < plausible[..., None]))
    multiplier = newton_step(multiplier, energies, gains, radius).where(reached, _MILD * unit)
    multiplier = _spread(multiplier, energy)
    share = multiplier / (1 + multiplier * gain)
    step = complex_product(residual, conjugate) * torch.stack([share, share], -1)
    return step, reached[..., 0]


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


def damping_towards(energy: Tensor, gain: Tensor, radius: Tensor) -> Tensor:
    """``1 / (1 + m gain)`` for the multiplier ``m`` that a few steps find, or 1 if that is large.

    A ball that is hard to reach may well be empty, and a long step towards it would fit noise.
    """
    energies, gains = _flatten(energy, gain)
    radius = radius[..., None]
    multiplier = _newton_move(energies, gains, radius).relu()
    for _ in range(_QUICK_STEPS - 1):
        multiplier = newton_step(multiplier, energies, gains, radius)
    multiplier = multiplier.where(multiplier * gains.amax(2, keepdim=True) < _TRUSTED, 0)
    return (_spread(multiplier, energy) * gain).add_(1).reciprocal()


def newton_step(multiplier: Tensor, energies: Tensor, gains: Tensor, radius: Tensor) -> Tensor:
    """A Newton step on ``1 / length - 1 / radius``, which is concave, so it never overshoots."""
    damping = (multiplier * gains).add_(1)
    return (multiplier + _newton_move(energies / damping.square(), gains / damping, radius)).relu()


def _newton_move(energies: Tensor, gains: Tensor, radius: Tensor) -> Tensor:
    """The step from a multiplier of zero."""
    square, slope = energies.sum(2, keepdim=True), (energies * gains).sum(2, keepdim=True)
    return quotient(square * (root(square) - radius), slope * radius)


def _flatten(energy: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    return energy.flatten(2), gain.expand(-1, -1, *energy.shape[2:]).flatten(2)


def _spread(multiplier: Tensor, energy: Tensor) -> Tensor:
    return multiplier.view(*energy.shape[:2], *[1] * (energy.ndim - 2))
