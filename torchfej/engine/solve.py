"""Find an image that lies in all the sets."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Literal, get_args

from torch import Tensor

from torchfej.core.tensors import require, without_autocast
from torchfej.engine.blocks import Blocks, Sampler, Weights
from torchfej.engine.deep_cuts import DeepCuts
from torchfej.engine.fallback import with_fallbacks
from torchfej.engine.intersection import Intersection, distance_bound
from torchfej.engine.loop import empty_result, run, starting_point, tied
from torchfej.engine.method import Errors
from torchfej.engine.proof import with_proofs
from torchfej.engine.relaxation import Relaxation, Relaxer
from torchfej.engine.result import Callback, Result, Status, images_with, marked
from torchfej.engine.rng import RandomStream, Seed
from torchfej.engine.stopping import Settings
from torchfej.operators.transfers import reusing_transfers
from torchfej.sets.base import ConvexSet

MethodName = Literal["fast", "extrapolated", "error_tolerant"]
TOLERANCE = 5e-6
UNCHECKED_STEPS = 50
"""The default number of steps for a layer with ``check=False``, which cannot stop early."""
_FAST_ITERATIONS, _BLOCK_ITERATIONS, _BLOCK_CHECK_EVERY = 1000, 10_000, 50
_MOST_CHANNELS = 4


def solve(
    sets: Iterable[ConvexSet],
    x0: Tensor,
    *,
    method: MethodName = "fast",
    tol: float = TOLERANCE,
    max_iter: int | None = None,
    seed: Seed = 0,
    relaxation: Relaxation | None = None,
    block_size: int | None = None,
    probabilities: Sequence[float] | None = None,
    weights: Weights | None = None,
    errors: Errors | None = None,
    check_every: int | None = None,
    callback: Callback | None = None,
) -> Result:
    """Move each image of a batch into the intersection of the sets.

    No step with a relaxation up to 2 moves an image further from any point that lies in all the
    sets. Each image stops on its own, and one that is feasible already is returned unchanged.
    If the sets do not meet, the result is a compromise and the status says so.

    Args:
        sets: What is known about the images.
        x0: Where to start. The first dimension is the batch.
        method: ``"fast"`` needs no setting. ``"extrapolated"`` is the paper's random block
            method, and ``"error_tolerant"`` its variant without extrapolation.
        tol: An image is feasible when no set's relative violation exceeds this.
        max_iter: 1,000 for the fast method and 10,000 for the others, unless given.
        seed: Fixes the draws, which the batch shares. Give a seed for each image to make their
            draws independent. torch's global generator is left alone.
        relaxation: A number in ]0, 2[; a `RandomRelaxation`; or a function of the iteration's
            number and the running images, with values in ]0, 2[.
        block_size: How many sets a step draws, with replacement; 1 unless given. Like the next
            three, it is not for the fast method.
        probabilities: The odds of drawing each set. By default each member of a finite family
            is as likely as any single set.
        weights: A positive number for each place in the block, or a function from the lengths
            of the moves, ``(B, block_size)``, to nonnegative weights. They are normalised, and
            a function's get a 1% admixture of equal weights. Equal by default.
        errors: ``errors(iteration, x)``, for the whole batch, is added to each drawn set's
            result. The norms must be summable. For ``"error_tolerant"`` only.
        check_every: Steps between checks of all the sets: 1 for the fast method and 50 for the
            others, unless given. A check adds a row to the history and waits for the device.
        callback: Called with a `Progress` before the first step and after each one.

    Raises:
        ValueError: Before the first step, if shapes or devices differ or a setting is outside
            the range in which the method converges.

    Example:
        >>> import torch
        >>> from torchfej import Box, TotalFlux
        >>> result = solve([Box(0, 1), TotalFlux(1.5)], torch.tensor([[4.0, 0.0]]))
        >>> result.x.round(decimals=3), result.converged
        (tensor([[1.0000, 0.5000]]), tensor([True]))
    """
    sets, x = checked_sets(sets), starting_point(x0)
    names = get_args(MethodName)
    require(method in names, f"method must be one of {names}, got {method!r}.")
    require(errors is None or method == "error_tolerant", 'errors needs method="error_tolerant".')
    is_fast = method == "fast"
    require(
        not is_fast or (block_size is None and probabilities is None and weights is None),
        "The fast method uses every set at each step. For block_size, probabilities or weights, "
        'pass method="extrapolated".',
    )
    block_size = 1 if block_size is None else block_size
    require(
        isinstance(block_size, Integral) and block_size >= 1,
        f"block_size must be a whole number, at least 1, got {block_size}.",
    )
    if max_iter is None:
        max_iter = _FAST_ITERATIONS if is_fast else _BLOCK_ITERATIONS
    if check_every is None:
        check_every = 1 if is_fast else _BLOCK_CHECK_EVERY
    relaxation = 1.0 if relaxation is None else relaxation
    relaxer = Relaxer(relaxation, allow_super=method != "error_tolerant")
    settings = Settings(tol, max_iter, check_every, callback)
    if x.shape[0] == 0:
        return empty_result(x0)

    with without_autocast(x.device), reusing_transfers():
        intersection = Intersection(sets, x)
        rng = RandomStream.for_batch(seed, x.shape[0], 1 if is_fast else block_size + 1)
        rule: DeepCuts | Blocks
        if is_fast:
            rule = DeepCuts(intersection, relaxer, rng)
        else:
            sampler, extrapolates = Sampler(intersection, probabilities), method == "extrapolated"
            rule = Blocks(intersection, sampler, relaxer, rng, weights, extrapolates, errors)
        calls_user = any(map(callable, (relaxation, weights, errors, callback)))
        untracked = not calls_user and intersection.needs_no_autograd(x)
        budget = _sound_bound(sets, x)
        result = run(rule, rule.start(x, budget), x0, settings, untracked)
        result = with_proofs(result, sets, x, is_sound=budget is not None)
        result = with_fallbacks(result, sets, x, tol, keeps_its_best=True)
    return result if untracked else replace(result, x=tied_to_sets(result.x, sets))


def certify(
    sets: Sequence[ConvexSet],
    x: Tensor,
    *,
    is_proposal: bool,
    tol: float = TOLERANCE,
    max_iter: int | None = None,
    stall_after: int = _FAST_ITERATIONS,
    seed: Seed = 0,
    callback: Callback | None = None,
    tests_adjoints: bool = True,
) -> Result:
    """`solve` by the default method, for an estimate that must not be made worse.

    Unless the user cuts the run short with ``max_iter``, one that needs more than ``stall_after``
    steps is fitting noise, and ends in a compromise. ``is_proposal`` says that a prior produced
    ``x``, so the compromise does not fit the measurements again. A run without ``tests_adjoints``,
    which is one of several in a call, proves nothing.
    """
    settings = Settings(tol, stall_after if max_iter is None else max_iter, callback=callback)
    with reusing_transfers():
        intersection = Intersection(sets, x)
        rule = DeepCuts.by_default(intersection, RandomStream.for_batch(seed, x.shape[0]))
        untracked = callback is None and intersection.needs_no_autograd(x)
        budget = _sound_bound(sets, x) if tests_adjoints else None
        result = run(rule, rule.start(x, budget), x, settings, untracked)
        result = with_proofs(result, sets, x, is_sound=budget is not None)
        if max_iter is None:
            result = marked(result, images_with(result, Status.OUT_OF_ITERATIONS), Status.STALLED)
        result = with_fallbacks(result, sets, x, tol, is_proposal)
    return replace(result, x=tied_to_sets(result.x, sets))


def _sound_bound(sets: Sequence[ConvexSet], x: Tensor) -> Tensor | None:
    """`distance_bound`; or None, so that no run claims a proof, if a set's cuts may be false."""
    are_sound = [constraint.has_sound_cuts(x) for constraint in sets]
    return distance_bound(sets, x) if all(are_sound) else None


def tied_to_sets(x: Tensor, sets: Sequence[ConvexSet]) -> Tensor:
    """``x``, with a gradient for all the data of the sets that needs one, if only of zero."""
    return tied(x, (data for each in sets for data in (*each.parameters(), *each.buffers())))


def checked_sets(sets: Iterable[ConvexSet], allow_none: bool = False) -> list[ConvexSet]:
    listed: list[ConvexSet] = [sets] if isinstance(sets, ConvexSet) else list(sets)
    require(allow_none or bool(listed), "There are no sets. Give at least one, such as Box(0, 1).")
    for position, constraint in enumerate(listed):
        if not isinstance(constraint, ConvexSet):
            raise TypeError(
                f"Set {position} is a {type(constraint).__name__}. Each must be a ConvexSet: "
                "subclass it and define forward."
            )
    return listed


def spatial_dims(sets: Sequence[ConvexSet], x: Tensor, dims: int | None) -> int:
    """``dims`` if it is given, or else what the sets and the shape of the batch suggest."""
    mixed, axes = max(constraint.mixed_dims() for constraint in sets), x.ndim - 1
    if dims is None:
        dims = min(axes, 3)
        if axes == 3 or (dims > 1 and x.shape[-dims] <= _MOST_CHANNELS):
            dims -= 1
        return max(dims, min(mixed, axes, 3))
    require(
        max(mixed, 1) <= dims <= min(axes, 3),
        f"dims is {dims}, but x0 has {axes} dimensions after the batch and the sets act on "
        f"{mixed}. Give 1 for signals, 2 for images or 3 for stacks.",
    )
    return dims
