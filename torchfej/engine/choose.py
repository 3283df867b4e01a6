"""Choose a point of the sets: the nearest, the least by some measure, or the least far outside."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchfej.core.tensors import Map, require, spread, to_device, without_autocast
from torchfej.engine import primal_dual, quasi_newton
from torchfej.engine.fallback import NEAR_MISS
from torchfej.engine.loop import empty_result, run, starting_point
from torchfej.engine.primal_dual import PrimalDual
from torchfej.engine.result import Callback, Result, Status, images_with, marked
from torchfej.engine.solve import TOLERANCE, certify, checked_sets, solve, spatial_dims
from torchfej.engine.stopping import Settings
from torchfej.engine.terms import (
    SetTerm,
    TotalVariation,
    curvature_of,
    pixelwise_projector,
    softened_stages,
)
from torchfej.operators.transfers import reusing_transfers
from torchfej.sets.base import ConvexSet

ACCURACY, _ITERATIONS = 1e-3, 5000
# So many steps towards the sets give a start that has the scale of the answer.
_STEPS_TO_START = 5
# Adjoints are tested only once in a call, so that a wrong one gives one warning.
_moved_in = partial(certify, is_proposal=True, tests_adjoints=False)


def project(
    sets: Iterable[ConvexSet],
    x0: Tensor,
    *,
    tol: float = TOLERANCE,
    accuracy: float = ACCURACY,
    max_iter: int = _ITERATIONS,
    callback: Callback | None = None,
) -> Result:
    """Find the image that lies in all the sets and is nearest to ``x0``, in the Euclidean norm.

    An optimisation comes near it, and `solve`'s default method moves that image into the sets. The
    status is that of `solve`, but ``OUT_OF_ITERATIONS`` if the optimisation did not end. If the
    sets do not meet, the result is that of `solve`. One set with an exact projector needs no step.

    Args:
        sets: What is known about the images.
        x0: The first dimension is the batch.
        tol: As for `solve`.
        accuracy: The optimisation ends once its conditions of optimality hold to this share. The
            history has that residual in place of a violation.
        max_iter: The most steps that the optimisation may take.
        callback: Called with a `Progress` before its first step and after each one.

    Example:
        >>> import torch
        >>> from torchfej import Box, TotalFlux
        >>> project([Box(0, 1), TotalFlux(1.5)], torch.tensor([[0.9, 0.7, -2]])).x.round(decimals=2)
        tensor([[0.8500, 0.6500, 0.0000]])
    """
    sets, x = checked_sets(sets), starting_point(x0)
    settings = _settings(accuracy, max_iter, callback)
    if x.shape[0] == 0:
        return empty_result(x0)
    with without_autocast(x.device), reusing_transfers():
        terms, clip = _hard_terms(sets, x)
        method = PrimalDual(terms, clip, x, centre=x)
        start, residual = x, None
        is_alone = len(terms) == 1 and not any(each.is_pixelwise for each in sets)
        if is_alone and terms[0].operator is None and terms[0].project is not None:
            start = terms[0].project(x)  # the answer, unless the projector has given up
            residual = torch.stack([each.violation(start) for each in sets]).amax(0).detach()
        state = method.start(start, residual=residual)
        return _certified(run(method, state, start, settings), sets, x0, tol)


def minimize(
    objective: Literal["tv"] | Callable[[Tensor], Tensor],
    sets: Iterable[ConvexSet],
    x0: Tensor,
    *,
    dims: int | None = None,
    tol: float = TOLERANCE,
    accuracy: float = ACCURACY,
    max_iter: int = _ITERATIONS,
    callback: Callback | None = None,
) -> Result:
    """Find the image in all the sets for which a convex function is least.

    The statuses, and the arguments that are not listed here, are those of `project`.

    Args:
        objective: ``"tv"`` for the total variation, as `TotalVariationBall` measures it. Or a
            convex torch function from a batch to one number for each image, which is called only
            inside any `Box`. One with kinks converges slowly. One whose gradient is NaN never ends
            ``FEASIBLE``: add a small number under its roots.
        sets: What is known about the images.
        x0: Where to start; zeros will do. The first dimension is the batch.
        dims: For ``"tv"``, as in `restore`.

    Example:
        >>> import torch
        >>> from torchfej import KnownPixels
        >>> ends = KnownPixels(torch.tensor([1.0, 0, 0, 4]), torch.tensor([1, 0, 0, 1]))
        >>> minimize(lambda x: x.diff().square().sum(1), [ends], torch.zeros(1, 4)).x.round()
        tensor([[1., 2., 3., 4.]])
    """
    sets, x = checked_sets(sets), starting_point(x0)
    require(
        callable(objective) or (isinstance(objective, str) and objective.lower() == "tv"),
        f'objective must be "tv" or a function with one value for each image, got {objective!r}.',
    )
    settings = _settings(accuracy, max_iter, callback)
    if x.shape[0] == 0:
        return empty_result(x0)
    with without_autocast(x.device), reusing_transfers():
        terms, clip = _hard_terms(sets, x)
        start = _moved_in(sets, x, is_proposal=False, max_iter=_STEPS_TO_START).x
        if callable(objective):
            method = PrimalDual(terms, clip, x, function=objective)
            state = method.start(start)
            if not state.x.requires_grad and getattr(objective(state.x), "requires_grad", False):
                state = method.start(start.clone().requires_grad_())  # its own data needs a graph
        else:
            method = PrimalDual([*terms, TotalVariation(x, spatial_dims(sets, x, dims))], clip, x)
            force = x.real.new_full((len(x),), x[0].numel() ** 0.5)
            state = method.start(start, primal_dual.weight_for(force, start))
        return _certified(run(method, state, x, settings), sets, x0, tol)


@torch.no_grad()
def compromise(
    sets: Iterable[ConvexSet],
    x0: Tensor,
    hard: Iterable[ConvexSet] = (),
    weights: Sequence[float] | None = None,
    *,
    tol: float = TOLERANCE,
    accuracy: float = ACCURACY,
    max_iter: int = _ITERATIONS,
    callback: Callback | None = None,
) -> Result:
    """Find the image that misses some sets least, among those that lie in others.

    It minimises the weighted sum of the squared misses. A set around a measurement is missed by the
    distance of ``operator(x)`` from the samples that it allows, and any other by the distance of
    ``x``. The status is ``FEASIBLE`` if nothing is missed, and ``STALLED`` once the miss has
    stopped falling. The result has no gradient. Arguments not listed here are those of `project`.

    Args:
        sets: Those that may be missed.
        x0: Where to start. The first dimension is the batch.
        hard: Those that must hold. If they do not meet, there is a warning.
        weights: A positive number for each of ``sets``; 1 unless given.

    Example:
        >>> import torch
        >>> from torchfej import Box
        >>> compromise([Box(high=0), Box(low=4)], torch.zeros(1, 1), weights=[1, 3]).x.round()
        tensor([[3.]])
    """
    sets, hard, x = checked_sets(sets), checked_sets(hard, allow_none=True), starting_point(x0)
    weights = [1.0] * len(sets) if weights is None else [float(each) for each in weights]
    require(
        len(weights) == len(sets) and all(0 < each < math.inf for each in weights),
        f"weights needs a positive number for each of the {len(sets)} sets, got {weights}.",
    )
    settings = _settings(accuracy, max_iter, callback)
    if x.shape[0] == 0:
        return empty_result(x0)
    with without_autocast(x.device), reusing_transfers():
        terms, clip = _hard_terms(hard, x)
        soft = [SetTerm(each, x, weight) for each, weight in zip(sets, weights, strict=True)]
        return _judged(_least_miss(soft, terms, clip, x, settings), sets, hard, clip, x0, tol)


def _least_miss(
    soft: list[SetTerm], hard: list[SetTerm], clip: Map, x: Tensor, settings: Settings
) -> Result:
    """Beside a far stiffer term, a soft one gains too little in a step for the run to see it.

    So the stiff ones are first softened, and given their weights back in stages.
    """

    def minimised(terms: list[SetTerm], x: Tensor, own: Settings) -> Result:
        if hard or any(term.project is None for term in terms):
            method = PrimalDual([*hard, *terms], clip, x)
            return run(method, method.start(x, curvature_of(terms)), x, own)
        newton = quasi_newton.QuasiNewton(terms, clip, x)
        return run(newton, newton.start(x), x, replace(own, check_every=quasi_newton.CHECK_EVERY))

    stages, earlier = softened_stages(soft), []
    brief = replace(settings, max_iter=settings.max_iter // (len(stages) + 1), callback=None)
    for terms in stages:
        earlier.append(minimised(terms, x, brief))
        x = earlier[-1].x
    spent = sum(int(each.history.iteration[-1]) for each in earlier)
    least = minimised(soft, x, replace(settings, max_iter=settings.max_iter - spent))
    # Only the first stage is sure to have seen the softest term.
    pairs = zip((earlier or [least])[0].status, least.status, strict=True)
    statuses = tuple(last if first is Status.FEASIBLE else first for first, last in pairs)
    iterations = sum((each.iterations for each in earlier), least.iterations)
    return replace(least, status=statuses, iterations=iterations)


def _settings(accuracy: float, max_iter: int, callback: Callback | None) -> Settings:
    require(accuracy >= 0, f"accuracy must not be negative, got {accuracy}.")
    return Settings(accuracy, max_iter, primal_dual.CHECK_EVERY, callback)


def _hard_terms(sets: Sequence[ConvexSet], x: Tensor) -> tuple[list[SetTerm], Map]:
    """A term for each set that binds pixels together, and the projector onto all the others."""
    binding = [each for each in sets if not each.is_pixelwise]
    terms, cutters = [SetTerm(each, x) for each in binding], [s.make_cutter(x) for s in binding]
    # A ball and known frequencies pull nearly against each other. Together they are one easy set.
    if affine := next((cutter for cutter in cutters if cutter.is_affine), None):
        joint = [cutter.projector_within(affine) for cutter in cutters]
        for term, projector in zip(terms, joint, strict=True):
            term.project = projector or term.project
        if any(joint):
            del terms[cutters.index(affine)]
    return terms, pixelwise_projector([each for each in sets if each.is_pixelwise], x)


def _certified(chosen: Result, sets: Sequence[ConvexSet], x0: Tensor, tol: float) -> Result:
    plain = result = _moved_in(sets, chosen.x, tol=tol)
    x, violation = result.x, result.violation
    if all(status is Status.FEASIBLE for status in result.status):
        for each in sets:
            each.has_sound_cuts(x)  # which warns, as `solve` does
    else:  # with no point to choose, the optimisation has run wild
        plain = solve(sets, starting_point(x0), tol=tol)
        keeps = result.converged | ((violation < NEAR_MISS) & (violation < plain.violation))
        x, violation = x.where(spread(keeps, x), plain.x), violation.where(keeps, plain.violation)
    statuses = tuple(map(_status, chosen.status, result.status, plain.status))
    iterations = chosen.iterations + result.iterations
    return Result(x.to(x0.dtype), statuses, iterations, violation, chosen.history)


def _status(optimised: Status, certified: Status, plain: Status) -> Status:
    if optimised is certified is Status.FEASIBLE:
        return Status.FEASIBLE
    return Status.OUT_OF_ITERATIONS if Status.FEASIBLE in (certified, plain) else plain


def _judged(
    least: Result, soft: list[ConvexSet], hard: list[ConvexSet], clip: Map, x0: Tensor, tol: float
) -> Result:
    """A compromise's report, once it is inside the hard sets, or all if they nearly hold."""
    x, sets, has_ended = least.x, [*soft, *hard], {*images_with(least, Status.FEASIBLE)}
    if hard:
        inside = _moved_in(hard, x, tol=tol)
        if images_with(inside, Status.INFEASIBLE, Status.STALLED):
            message = "compromise: no image was found in all the hard sets. Move one to sets."
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        x = clip(inside.x)
        has_ended |= {*range(len(x))} - {*images_with(inside, Status.FEASIBLE)}
    result = certify(sets, x, is_proposal=True, tol=tol, max_iter=0)
    if (is_near := (result.violation > tol) & (result.violation < 10 * NEAR_MISS)).any():
        closer = _moved_in(sets, x, tol=tol / 2)
        x = clip(closer.x).where(spread(is_near & closer.converged, x), x)
        result = _moved_in(sets, x, tol=tol, max_iter=0)
    missed = has_ended.intersection(images_with(result, Status.OUT_OF_ITERATIONS))
    statuses = marked(result, missed, Status.STALLED).status
    is_bad = to_device([each is Status.NOT_FINITE for each in statuses], x.device, torch.bool)
    x = x0.where(spread(is_bad, x), x.to(x0.dtype))
    return replace(least, x=x, status=statuses, violation=result.violation)
