"""Kernels from salient edges, after Xu, Zheng and Jia (CVPR 2013).

An image with few nonzero gradients has step edges where the photograph has ramps. The kernel that
blurs those steps into the ramps is more accurate than the kernel used to estimate that image.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import rfft2

from torchfej.core.fourier import power
from torchfej.estimates.blind.fitting import fitted, near_lags, recentred
from torchfej.estimates.blind.level import Level, gradient, local_power, squared
from torchfej.operators.kernel_geometry import stacked
from torchfej.operators.kernel_support import IMAGE, offsets, reaches, unit_sum, without_specks

# The coupling and the penalty for ink, relative to those for the gradient.
_INK_COUPLING, _INK_PRICE = 0.5, 3.0
# The L0 penalty grows by this multiple of the relative noise variance (photograph, page).
PRICE_OF_NOISE = 25.0, 8.0
# A sensitive fit finds the faint path of a long shake, and a cautious one resists noise. A new tap
# needs this significance (sensitive, cautious), and must exceed a fraction of a typical tap
# (sensitive) or of the brightest tap (cautious).
_SIGNIFICANCE, _OF_TYPICAL, _OF_BRIGHTEST = (1.5, 2.5), 0.1, 0.035
_NOISY = 0.08  # of the RMS gradient. Above it every fit is cautious


class Guess(NamedTuple):
    kernel: Tensor  # (1, 1, h, w), in its own window
    sharp: Tensor | None  # the frame that goes with it, once there is one
    is_sensitive: bool  # whether it is fitted with lower thresholds, which admit fainter taps


def improved(
    level: Level, guesses: list[Guess], price: float, ridge: float, steps: int, is_page: bool
) -> tuple[Tensor, Tensor]:
    """Their kernels and sharp canvases, as a batch.

    ``price`` is the L0 penalty per nonzero gradient, relative to the mean squared gradient.
    """
    kernels = stacked([each.kernel[0] for each in guesses])
    allowed = stacked([torch.ones_like(each.kernel[0]) for each in guesses])
    sharp = torch.cat([level.pixels if g.sharp is None else level.canvas(g.sharp) for g in guesses])
    flags = [each.is_sensitive and level.noise < _NOISY for each in guesses]
    is_sensitive = torch.tensor(flags, device=sharp.device).view(-1, 1, 1, 1)
    significance = torch.where(is_sensitive, *_SIGNIFICANCE).to(sharp.dtype)
    price += PRICE_OF_NOISE[is_page] * level.noise**2
    paper = level.paper() if is_page else None
    stride = max(2, int(0.75 * reaches(kernels).amax(1).min()))
    is_seen = level.is_seen * level.is_seen.roll((-1, -1), IMAGE)
    for _ in range(steps):
        transfer, reach = level.transfer(kernels), reaches(kernels)
        span = (1.5 * reach.amax(1)).clamp_min(4).view(-1, 1, 1, 1)
        data = level.linear_data(sharp, transfer)
        slopes = gradient(data) * is_seen
        # The price follows the local gradient energy, so that dim regions yield edges too.
        busy = local_power(squared(slopes), 2 * span, 2 * stride) / level.detail**2
        local = ((busy + 0.3) / 1.3) ** 0.8
        sharp, spectrum = sparse(level, data, transfer, price, local, paper)
        misfit = slopes - is_seen * gradient(level.filtered(spectrum * transfer))
        # Texture, highlights and regions with another blur fit badly, so they get less weight.
        misfit = local_power(squared(misfit), span, stride)
        weight = (misfit / (misfit.mean(IMAGE, keepdim=True) + 1e-20) + 0.5).reciprocal()
        inner = level.inner((0.7 * reach).floor().clamp_min(1))
        equations = _equations(level, gradient(sharp) * (weight * is_seen * inner), slopes * weight)
        kernels = unit_sum(fitted(*equations, kernels, ridge, 3, significance, allowed))

        typical = kernels.xlogy(kernels).sum(IMAGE, keepdim=True).exp()
        brightest = kernels.amax(IMAGE, keepdim=True)
        least = torch.where(is_sensitive, _OF_TYPICAL * typical, _OF_BRIGHTEST * brightest)
        kernels, sharp = recentred(without_specks(kernels, least), sharp)
        kernels = unit_sum(kernels * allowed)
    return kernels, sharp


def sparse(
    level: Level,
    data: Tensor,
    transfer: Tensor,
    price: float,
    local: Tensor | float = 1.0,
    paper: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The image that minimises its misfit plus an L0 penalty on its gradient, and its spectrum.

    Strokes of text are closer than the blur is wide, so on a page ink is penalised too, and nothing
    is brighter than the ``paper`` (Pan, Hu, Su and Yang, CVPR 2014).
    """
    rhs, gain = rfft2(data) * transfer.conj(), power(transfer)
    sharp, prices = data, price * level.detail**2 * local
    regulariser = level.roughness if paper is None else level.roughness + _INK_COUPLING
    # Half-quadratic splitting: the coupling starts in proportion to the penalty, and grows to 10.
    for number in range(max(1, math.ceil(math.log(625 / price, 2.2)))):
        coupling = 0.016 * price * 2.2**number
        slopes = gradient(sharp)
        down, right = slopes.mul_(squared(slopes).mul_(coupling).gt_(prices)).split(1, 1)
        target = down.roll(1, 2).sub_(down).add_(right.roll(1, 3)).sub_(right)  # the adjoint
        if paper is not None:
            ink = (paper - sharp).relu_()
            ink *= ink.square().mul_(coupling).gt_(_INK_PRICE * prices)
            target = target.add_(paper - ink, alpha=_INK_COUPLING)
        spectrum = rhs.add(rfft2(target), alpha=coupling)
        torch.view_as_real(spectrum).div_(gain.add(regulariser, alpha=coupling)[..., None])
        sharp = level.filtered(spectrum)
    return sharp, spectrum


def sparsity(level: Level, transfer: Tensor, keeps_stopband: bool = True) -> Tensor:
    """``(n,)``: the log of the arithmetic over the geometric mean of the squared gradient.

    Blur evens out a photograph's gradients, and so does the ringing from a wrong kernel.
    Unlike a Wiener filter, the deconvolution may keep the frequencies that a kernel removes, so
    that a kernel cannot score by smoothing alone.
    """
    gain = power(transfer)
    divisor = gain + (0.05 + 5 * level.noise**2) * level.roughness
    data = level.filtered(rfft2(level.pixels) * (gain / divisor)).lerp(level.pixels, level.is_seen)
    divisor = ((gain + 1e-6) * divisor).sqrt() if keeps_stopband else divisor
    sharp = level.filtered(rfft2(data) * transfer.conj() / divisor)
    weights = unit_sum(level.inner(2))
    energy = squared(gradient(sharp))
    mean = (energy * weights).sum(IMAGE, keepdim=True) + 1e-20
    return -((energy / mean + 0.03).log() * weights).sum((1, 2, 3))


def _equations(level: Level, edges: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """For `fitted`, weighted to equalise edge directions, so a fence does not smear the kernel."""
    spectra = rfft2(edges)
    energy = power(spectra).sum(1, keepdim=True)
    cross = (spectra.conj() * rfft2(slopes)).sum(1, keepdim=True)
    near = near_lags(level.filtered(energy), (9, 9))
    taper = 1 - offsets(9, near).abs() / 5
    smooth = level.transfer(near * taper[:, None] * taper).real.relu()
    smooth = smooth / (near.amax(IMAGE, keepdim=True) + 1e-20)
    balance = (smooth + 0.3) ** -0.8 * (level.roughness + 0.01) ** 0.15
    return level.filtered(energy * balance), level.filtered(cross * balance)
