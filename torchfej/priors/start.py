"""What a prior needs and the sets do not state: a first estimate, a scale and a noise level."""

import torch
from torch import Tensor

from torchfej.core.filling import local_mean
from torchfej.core.tensors import dot, flat, norm, probe_like, ratio, root, spread
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.least_squares import Damping
from torchfej.sets.likelihood import predict

# An operator that passes less of a constant than this, like a difference, does not see brightness.
_BLIND = 1e-3
# Relative to the brightest pixel. Anything flatter is rounding error.
_LEAST_CONTRAST = 1e-3

LEAST_SHARE_OF_ESTIMATE = 0.75
"""A stated noise level under this share of the estimated one would make a prior amplify noise."""

# For the lightly damped fit in `with_residual_noise`. It amplifies up to fiftyfold, so its residual
# is almost all noise. At least the share `_LEAST_LEFT` of the noise's energy is taken to remain.
_LOOSE_DAMPING, _LEAST_LEFT, _LOOSE_STEPS = 1e-4, 0.05, 5

_SAMPLES = 2**18
_FLAT_CONTRAST = 0.01


def sample_of(images: Tensor) -> Tensor:
    """``(B, n)``: a strided subsample of each image's values, enough for its statistics."""
    values = flat(images)
    return values[:, :: (values.shape[1] // _SAMPLES) | 1]


def contrast_of(
    images: Tensor, darkest: Tensor, brightest: Tensor, has_gaps: bool = True
) -> Tensor:
    """Each image's contrast, ``(B,)`` and positive: for a photograph, about its span of values.

    ``darkest`` and ``brightest`` are each image's extremes among its finite pixels.
    """
    sample = sample_of(images)
    count: Tensor | int = sample.shape[1]
    if has_gaps:
        seen = sample.abs() < torch.inf
        sample, count = sample.where(seen, 0), seen.sum(1).clamp_min(1)
        deviation = (sample - (sample.sum(1) / count)[:, None]) * seen
    else:
        deviation = sample - sample.mean(1, keepdim=True)
    # The unit keeps fourth powers in range; the result does not depend on it.
    unit = (brightest - darkest).nan_to_num(0, 0, 0)
    squares = ratio(deviation, unit[:, None]).square()
    # The fourth moment, since the second would overlook a few stars on a black sky.
    contrast = 3.3 * unit * root(torch.linalg.vector_norm(squares, dim=1) / count**0.5)
    level = brightest.abs().nan_to_num(0, 0, 0)
    fallback = unit.where(unit > 0, _FLAT_CONTRAST * level.masked_fill(level == 0, 1))
    return contrast.where(contrast > 0, fallback)


def first_estimate(known: Knowledge, x0: Tensor) -> tuple[Tensor, Tensor]:
    """A smooth image that resembles the data, and a ``(B,)`` flag: whether there is any data."""
    weighted, coverage = _pinned(known, x0)
    for measurement, model in zip(known.measurements, known.models, strict=True):
        peak = spread(model.peak_gain(), x0)
        flat_field, adjoint = predict(model.operator, torch.ones_like(x0))
        data = measurement.nearest(torch.zeros_like(flat_field))
        if measurement.lower is not measurement.upper:
            flat_field = flat_field * (measurement.lower.isfinite() | measurement.upper.isfinite())
        own = ratio(adjoint(flat_field), peak).abs()
        sees_brightness = spread(flat(own).amax(1) > _BLIND, x0)
        weighted = weighted + ratio(adjoint(data), peak) * sees_brightness
        coverage = coverage + own * sees_brightness
    most = spread(flat(coverage).amax(1), x0)
    start = local_mean(ratio(weighted, most), ratio(coverage, most), known.dims)
    level = spread(flat(x0.nan_to_num(0, 0, 0)).mean(1), x0)
    has_data = (most != 0).flatten() | bool(known.measurements)
    return known.project(start.where(most != 0, level)), has_data


def contrast_for(known: Knowledge, start: Tensor) -> Tensor:
    """The contrast of the first estimate, after one gradient step has added some detail to it."""
    for measurement, model in zip(known.measurements, known.models, strict=True):
        predicted, adjoint = predict(model.operator, start)
        peak = spread(flat(model.gain).amax(1), start)
        start = start + ratio(adjoint(measurement.nearest(predicted) - predicted), peak)
    darkest, brightest = flat(start.detach()).aminmax(dim=1)
    least = _LEAST_CONTRAST * darkest.abs().maximum(brightest.abs())
    return contrast_of(start, darkest, brightest).maximum(least)


def with_residual_noise(fidelity: Fidelity) -> Fidelity:
    """Raise each stated noise level that is far below the residual of a least-squares fit.

    That happens if a radius is too small, or if observations contradict each other. White noise is
    fitted in the same way, to learn what share of the noise such a fit leaves in its residual.
    """
    if not fidelity.weights:
        return fidelity
    damping = Damping(torch.full_like(fidelity.noise, _LOOSE_DAMPING))
    system, x = fidelity.system(damping), fidelity.start
    misfits = fidelity.residuals(x + system.solve(fidelity.residuals(x), steps=_LOOSE_STEPS).x)
    # Rolled, since two observations with the very same noise would not contradict each other.
    noises = [probe_like(misfit).roll(index, -1) for index, misfit in enumerate(misfits)]
    fitted = fidelity.predict(system.solve(noises, steps=_LOOSE_STEPS))
    levels = []
    for measurement, misfit, noise, part in zip(
        fidelity.known.measurements, misfits, noises, fitted, strict=True
    ):
        left = dot(noise - part, noise - part).maximum(_LEAST_LEFT * dot(noise, noise))
        estimate = LEAST_SHARE_OF_ESTIMATE * norm(misfit) / root(left)
        levels.append(measurement.noise.level.maximum(spread(estimate, measurement.noise.level)))
    return fidelity.with_noise(levels)


def _pinned(known: Knowledge, x0: Tensor) -> tuple[Tensor, Tensor]:
    """The values that projections give to a black image, and how firmly: 1 at a known pixel."""
    black = torch.zeros_like(x0)
    if known.affine is not None:
        coverage = known.pinned_share(x0)
        return known.others[-1].apply_to(black), coverage.where(coverage > _BLIND, 0)
    if known.measurements:
        return black, black

    def sweep(x: Tensor) -> Tensor:
        return known.project(known.clip(x))

    # A user-defined set may hold image data too, unless projecting black gives a constant image.
    values = sweep(black)
    darkest, brightest = flat(values.detach()).aminmax(dim=1)
    nudge = spread(0.01 * (brightest - darkest), x0)
    coverage = ratio(nudge - (sweep(black + nudge) - values), nudge).detach().clamp(0.0, 1.0)
    return values * coverage, coverage.where(coverage > _BLIND, 0)
