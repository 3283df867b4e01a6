"""Refit a page's kernel against sparse ink, after Wipf and Zhang (JMLR 2014).

A search from edges settles on strokes that are too thick, and on a kernel that lacks its faint
parts. Here each pixel's ink has a variance of its own, so that most pixels hold none.
"""

import torch
from torch import Tensor
from torch.fft import rfft2

from torchfej.core.fourier import power
from torchfej.estimates.blind.fitting import fitted, recentred
from torchfej.estimates.blind.level import Level, gradient, squared
from torchfej.estimates.blind.search import Found
from torchfej.operators.kernel_support import in_window, magnified, unit_sum, without_specks

# The variance of the misfit falls between these shares of the ink's.
_FIRST_MISFIT, _LAST_MISFIT = 0.15, 0.015
_DEEPEST = 1.2  # of ink, over its paper. Without a bound, strokes thin out and the kernel thickens
_THICK, _ROUNDS = 5.0, 30  # the first in pixels


def of_a_page(found: Found) -> Found:
    """Refitted if its strokes are thin. Their width is twice their area over their outline."""
    level, paper = found.level, found.level.paper()
    ink = (paper - found.sharp).relu()
    outline = level.frame(squared(gradient(ink))).sqrt().sum()
    if not 2 * level.frame(ink).sum() < _THICK * outline:
        return found
    kernel = magnified(found.kernel, 1)
    kernel = in_window(kernel, [max(taps, 27) for taps in kernel.shape[2:]])
    paper = paper - level.frame(paper - level.pixels).flatten()[::5].quantile(0.05)  # bare
    unit = level.frame(paper - level.pixels).std() + 1e-20
    seen, black = (paper - level.pixels) / unit, _DEEPEST * paper / unit
    # The lines of the text would outweigh its strokes, so the spectrum is half whitened.
    weights = (level.roughness + 0.03).sqrt()
    weights, ink, variance = weights / weights.mean(), seen.relu(), torch.full_like(seen, 0.3)
    for number in range(_ROUNDS):
        misfit = _FIRST_MISFIT * (_LAST_MISFIT / _FIRST_MISFIT) ** (number / (_ROUNDS - 1))
        transfer = level.transfer(kernel)
        data = rfft2(level.filtered(rfft2(ink) * transfer).lerp(seen, level.is_seen)) * weights
        gain, prices = power(transfer) * weights, misfit / (ink.square() + variance)
        rhs = level.filtered(data * transfer.conj())
        ink = _least_ink(level, ink, rhs, gain, prices, black)
        # The ink's posterior variance keeps the kernel from shrinking to a point.
        variance, spectrum = misfit / (gain.mean() + prices), rfft2(ink)
        energy, cross = (power(spectrum) + variance.sum()) * weights, spectrum.conj() * data
        kernel = fitted(level.filtered(energy), level.filtered(cross), kernel, 0)
        # A band across the whole window is the next line of text, and no shake.
        kernel = (kernel - kernel.quantile(0.1, 3, keepdim=True)).relu()
        kernel, ink = recentred(kernel, ink * kernel.sum())
        kernel = unit_sum(kernel)
    kernel = without_specks(kernel, 0.02 * kernel.max(), keeps_fringe=True)
    return found._replace(kernel=kernel, sharp=paper - unit * ink, is_polished=True)


def _least_ink(
    level: Level, ink: Tensor, rhs: Tensor, gain: Tensor, prices: Tensor, black: Tensor
) -> Tensor:
    """Accelerated proximal gradient steps on the misfit plus ``prices * ink^2``."""
    steepest, ahead = gain.max(), ink
    for step in range(8):
        moved = (steepest * ahead).add_(rhs).sub_(level.filtered(rfft2(ahead) * gain))
        before, ink = ink, moved.div_(steepest + prices).relu_().clamp_max_(black)
        ahead = ink.lerp(before, -step / (step + 3))
    return ink
