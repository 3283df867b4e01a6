"""Non-negative least squares for kernels, given the spectra of the normal equations.

Only lags up to twice the kernel's size matter, so the problem is tiny whatever the image's size.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfftn, rfftn
from torch.nn import functional as F

from torchfej.core.fourier import fast_size, last, transfer_function
from torchfej.operators.kernel_support import IMAGE


def near_lags(correlation: Tensor, sides: Sequence[int]) -> Tensor:
    """A window of a periodic correlation, with lag zero at its centre."""
    for axis, side in zip(IMAGE, sides, strict=True):
        lags = torch.arange(side, device=correlation.device) - side // 2
        correlation = correlation.index_select(axis, lags % correlation.shape[axis])
    return correlation


def fitted(
    autocorrelation: Tensor,
    correlation: Tensor,
    start: Tensor,
    ridge: float,
    rounds: int,
    significance: Tensor | None = None,
    allowed: Tensor | None = None,
) -> Tensor:
    """`non_negative`, from the sharp image's whole correlations with itself and the blurred one."""
    near = near_lags(autocorrelation, [2 * taps - 1 for taps in start.shape[2:]])
    target = near_lags(correlation, start.shape[2:])
    return non_negative(near, target, start, ridge, rounds, significance, allowed)


def non_negative(
    near: Tensor,
    target: Tensor,
    start: Tensor,
    ridge: float,
    rounds: int,
    significance: Tensor | None = None,
    allowed: Tensor | None = None,
    dims: int = 2,
) -> Tensor:
    """The least-squares kernels, by accelerated projected gradients. They are not normalised.

    Args:
        near: The normal equations' matrix, as a value for each difference of two taps' places.
        target: Their right-hand side.
        start: ``(n, 1, h, w)``, or with three ``dims`` ``(n, d, h, w)``.
        ridge: The L2 penalty, relative to the sharp image's energy.
        rounds: How many rounds of ten gradient steps to take.
        significance: A tap with no bright neighbour must be this many standard deviations above
            chance. This is a reweighted l1 penalty, so taps on the shake's path are not shrunk.
        allowed: 0 outside each kernel's own window, and 1 inside.
        dims: How many of the last axes a kernel has.
    """
    axes, sides = last(dims), [fast_size(lags, 2) for lags in near.shape[-dims:]]
    energy = near.amax(axes, keepdim=True) + 1e-20
    hessian, target = transfer_function(near / energy, sides).real + ridge, target / energy
    allowed = torch.ones_like(start) if allowed is None else allowed
    pace = hessian.amax(axes, keepdim=True).reciprocal()
    decay = (1 - pace * hessian).clamp_max(1) + 0j
    window = [slice(taps) for taps in start.shape[-dims:]]

    def decayed(kernels: Tensor) -> Tensor:
        return irfftn(rfftn(kernels, sides, axes).mul_(decay), sides, axes)[..., *window]

    kernels = ahead = start
    pull, momentum = pace * target - (1 - allowed) * 1e9, 1.0
    for number in range(rounds):
        if number and significance is not None:
            slope = (target + (decayed(kernels) - kernels) / pace) * allowed
            chance = (slope.square().sum(axes, True) / allowed.sum(axes, True)).sqrt() + 1e-12
            penalty = significance * chance / (1 + F.avg_pool2d(kernels, 3, 1, 1) / chance)
            pull, ahead, momentum = pace * (target - penalty) - (1 - allowed) * 1e9, kernels, 1.0
        for _ in range(10):
            before, kernels = kernels, (decayed(ahead) + pull).relu_()
            earlier, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            ahead = kernels.lerp(before, (1 - earlier) / momentum)
    return kernels.where(kernels.sum(axes, keepdim=True) > 0, start)
