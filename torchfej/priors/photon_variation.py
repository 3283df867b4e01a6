"""Total variation on the square root of the intensity, by accelerated Richardson-Lucy steps.

A Richardson-Lucy step is a gradient step on that square root. So this is FISTA, with the proximity
operator of the total variation approximated by one or two warm-started steps on its dual. Unlike a
splitting, it converges at the same pace in bright and in faint regions.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfej.core.curves import SquareRoot
from torchfej.core.tensors import flags_of, flat, spent, spread
from torchfej.engine.loop import Parts, unroll
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.regime import Regime
from torchfej.priors.slopes import divergence_of, inner_slopes, slopes_of, squared_lengths
from torchfej.priors.start import contrast_of
from torchfej.priors.total_variation import total_variation, weight_for
from torchfej.sets.noise import NoiseModel

# The share of the white-noise TV weight that is used, by number of dimensions. In a stack, each
# voxel has more neighbours to agree with.
_SHARE = {1: 0.5, 2: 0.8, 3: 0.25}
_SHARPENED = 2.0  # a sharpened way back brings in more noise
# Dual steps per iteration, by number of dimensions, and their size. The dual must keep up with the
# noise that the momentum amplifies, but diverges at a size of 2 or more.
_DUAL_STEPS, _DUAL_RATE = {1: 2, 2: 2, 3: 1}, 1.4
_MOST_ROUNDS, _FITS, _PROGRESS = 4, 1.25, 0.85
_DEPTH_OF_THE_DARK = 8.0  # noise levels from the darkest pixel down to a square root's origin


def photon_variation(
    fidelity: PhotonFidelity,
    iterations: int,
    may_repeat: bool = False,
    factor: Tensor | float = 1.0,
) -> Tensor:
    """The estimate, on the square-root scale.

    The brighter a point source, the more steps it takes to sharpen. So with ``may_repeat``, an
    image gets more rounds of ``iterations`` steps while its misfit is above its noise and falling.
    ``factor`` multiplies the weight.
    """
    x = next(_rounds(fidelity, fidelity.clip(fidelity.start), iterations, factor))
    # A second round starts at rest, since its misfit may be the model's, which it should not chase.
    rounds = _rounds(fidelity, x, iterations, factor)
    before = torch.full_like(fidelity.noise, torch.inf).flatten()
    for _ in range(_MOST_ROUNDS - 1 if may_repeat else 0):
        misfit = fidelity.misfit(x)
        goes_on = (misfit > _FITS) & (misfit < _PROGRESS * before)
        if all(flags_of(~goes_on.any()[None])):
            break
        x, before = next(rounds).where(spread(goes_on, x), x), misfit * goes_on
    return x


def rough_estimate(fidelity: Fidelity, iterations: int | None) -> Tensor:
    """A few steps of total variation, from which a denoiser can go on."""
    if not isinstance(fidelity, PhotonFidelity):
        return total_variation(fidelity, iterations or 10)
    steps = 20 if fidelity.regime.is_photograph else 40
    return photon_variation(fidelity, iterations or steps, may_repeat=not iterations)


def with_points_gathered(fidelity: Fidelity, x: Tensor, iterations: int) -> Tensor:
    """``x``; or where it fits a blurred stack badly, a better estimate on a square root.

    Even under white noise, multiplicative steps gather the light of beads far sooner.
    """
    (data,), start = fidelity.known.measurements, fidelity.start
    misfit = fidelity.misfit(x)
    is_loose = misfit > _FITS / _PROGRESS
    if not any(flags_of(is_loose.any()[None])):
        return x
    # Recast as photon noise that is half as strong at the darkest pixel.
    depth, darkest = _DEPTH_OF_THE_DARK * fidelity.noise.flatten(), flat(start).amin(1)
    curve = SquareRoot((darkest - depth).detach(), depth / 2)
    noise, root = (
        NoiseModel(fidelity.noise * curve.slope(spread(darkest, x)) / 2, curve),
        curve(start),
    )
    known = replace(fidelity.known, measurements=[replace(data, noise=noise)])
    contrast = contrast_of(root, *flat(root.detach()).aminmax(dim=1))
    photons = PhotonFidelity.of(known, start, contrast, Regime.COUNTS)
    second = photons.image(photon_variation(photons, iterations))
    is_better = is_loose & (fidelity.misfit(second) < _PROGRESS * misfit)
    return second.where(spread(is_better, x), x)


def _rounds(
    fidelity: PhotonFidelity, start: Tensor, iterations: int, factor: Tensor | float
) -> Iterator[Tensor]:
    """The estimate after each ``iterations`` steps. The momentum carries over."""
    dims, step_size = fidelity.dims, fidelity.step_size
    share = _SHARE[dims] * (1 if fidelity.sharpened_adjoint is None else _SHARPENED)
    weight = factor * share * weight_for(fidelity.noise, start.shape[1:-dims].numel())
    # The dual is kept in units of the weight, so that it lies in the unit ball.
    push = step_size * weight
    rate = _DUAL_RATE / (4 * dims) / push
    rate = rate if fidelity.regime.is_blur else rate * inner_slopes(start, dims)

    def step(first: int, parts: Parts, index: int) -> Parts:
        (x, previous, dual, divergence), index = parts, first + index
        fitted = fidelity.richardson_lucy(fidelity.clip(x.lerp(previous, -index / (index + 3))))
        for _ in range(_DUAL_STEPS[dims]):
            slopes = slopes_of(fidelity.clip(fitted.addcmul(push, divergence)), dims)
            dual = torch.addcmul(dual, slopes, rate, out=spent(slopes))
            squares = squared_lengths(dual)
            shrink = torch.clamp_min(squares, 1, out=spent(squares)).rsqrt_()
            dual = torch.mul(dual, shrink, out=spent(dual))
            divergence = divergence_of(dual)
        return fidelity.inside(fitted.addcmul(push, divergence)), x, dual, divergence

    zeros = torch.zeros_like(start)
    parts: Parts = start, start, zeros.expand(dims, *start.shape), zeros
    for first in itertools.count(0, iterations):
        parts = unroll(partial(step, first), parts, iterations)
        yield parts[0]
