"""Non-negative least squares for kernels, given the normal equations.

Only lags up to twice the kernel's size matter, so the problem is tiny whatever the image's size.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfftn, rfftn
from torch.nn import functional as F

from torchfej.core.fourier import fast_size, transfer_function
from torchfej.operators.kernel_support import IMAGE, centres, shifted, unit_sum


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
    rounds: int = 3,
    significance: Tensor | None = None,
    allowed: Tensor | None = None,
) -> Tensor:
    """The least-squares kernels, by accelerated projected gradients. They are not normalised.

    Args:
        autocorrelation: Of the sharp image.
        correlation: Of the sharp image with the blurred one.
        start: ``(n, 1, h, w)``.
        ridge: The L2 penalty, relative to the sharp image's energy.
        rounds: How many rounds of ten gradient steps to take.
        significance: A tap with no bright neighbour must be this many standard deviations above
            chance. This is a reweighted l1 penalty, so taps on the shake's path are not shrunk.
        allowed: 0 outside each kernel's own window, and 1 inside.
    """
    near = near_lags(autocorrelation, [2 * taps - 1 for taps in start.shape[2:]])
    target = near_lags(correlation, start.shape[2:])
    sides = [fast_size(lags, 2) for lags in near.shape[2:]]
    energy = near.amax(IMAGE, keepdim=True) + 1e-20
    hessian, target = transfer_function(near / energy, sides).real + ridge, target / energy
    allowed = torch.ones_like(start) if allowed is None else allowed
    step = hessian.amax(IMAGE, keepdim=True).reciprocal()
    decay = (1 - step * hessian).clamp_max(1) + 0j
    window = [slice(taps) for taps in start.shape[2:]]

    def decayed(kernels: Tensor) -> Tensor:
        return irfftn(rfftn(kernels, sides, IMAGE).mul_(decay), sides, IMAGE)[..., *window]

    kernels = ahead = start
    rhs, momentum = step * target - (1 - allowed) * 1e9, 1.0
    for number in range(rounds):
        if number and significance is not None:
            slope = (target + (decayed(kernels) - kernels) / step) * allowed
            chance = (slope.square().sum(IMAGE, True) / allowed.sum(IMAGE, True)).sqrt() + 1e-12
            penalty = significance * chance / (1 + F.avg_pool2d(kernels, 3, 1, 1) / chance)
            rhs, ahead, momentum = step * (target - penalty) - (1 - allowed) * 1e9, kernels, 1.0
        for _ in range(10):
            before, kernels = kernels, (decayed(ahead) + rhs).relu_()
            earlier, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            ahead = kernels.lerp(before, (1 - earlier) / momentum)
    return kernels.where(kernels.sum(IMAGE, keepdim=True) > 0, start)


def recentred(kernels: Tensor, sharp: Tensor) -> tuple[Tensor, Tensor]:
    """Kernels with their centre of mass in the middle, and their images moved to make up for it."""
    shifts = centres(unit_sum(kernels)).round().long()
    return shifted(kernels, -shifts, wraps=False), shifted(sharp, shifts, wraps=True)
