"""What a run returns if its sets do not meet: exact constraints hold, measurements may be violated.

Long steps are safe only while there is a common point. Without one they amplify noise, or jump
between two sets before any usable image was seen. So the run is discarded, and the image is
rebuilt from the starting point in two stages:

1. Fit the measurements, by short steps towards the most violated set while the violation falls
   quickly. The remaining misfit is noise or contradiction. A prior's proposal has fitted them
   already, and skips this.
2. Move into the sets that are not measurements, if those meet.

Where sets are merely ill-conditioned, the first stage ends far too soon. `solve` then keeps the
best image of its run, and takes it through the second.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfej.core.tensors import constant, flags_of, ratio, spread, to_device
from torchfej.engine.deep_cuts import DeepCuts
from torchfej.engine.intersection import Intersection, distance_bound
from torchfej.engine.loop import run
from torchfej.engine.method import OnSets, State, relaxed_move
from torchfej.engine.result import Result, Status, images_with, marked
from torchfej.engine.rng import RandomStream
from torchfej.engine.stopping import Settings
from torchfej.sets.base import ConvexSet
from torchfej.sets.rows import Rows
from torchfej.sets.space import Point

_STEPS, _FIRM_STEPS, _NUDGES = 200, 400, 4
# Stage 1 goes on while this many steps halve the violation. Slower progress is fitting noise.
_PATIENCE, _PAYING = 8, 0.5
# A failed run whose violation is below this keeps its own iterate, unless the compromise is closer.
# Such a miss costs nothing beyond rounding error.
NEAR_MISS = 1e-3
# A compromise is far worse than the run if its violation is this many times as large, and larger
# by this much. A smaller miss is the noise that it rightly leaves unfitted.
_FAR_WORSE, _UNFITTED_NOISE = 2.0, 0.15


def with_fallbacks(
    result: Result,
    sets: Sequence[ConvexSet],
    x: Tensor,
    tol: float,
    is_proposal: bool = False,
    keeps_its_best: bool = False,
) -> Result:
    """``result``, with a `fallback` from ``x`` for each image whose sets did not meet."""
    result = _nudged(result, sets, x, tol)
    failed = images_with(result, Status.INFEASIBLE, Status.STALLED)
    if not failed:
        return result
    second = fallback(sets, x, failed, tol, is_proposal)
    miss = result.violation.index_select(0, to_device(failed, x.device, torch.long))
    stays = (miss < NEAR_MISS) & (miss < second.violation)
    is_lost = ~stays & (second.violation > _FAR_WORSE * miss + _UNFITTED_NOISE)
    if keeps_its_best and any(flags_of(is_lost)):
        held = fallback(sets, result.x.to(x.dtype), failed, tol, is_proposal=True)
        is_held = is_lost & (held.violation < second.violation)
        result, stays = _replaced(result, failed, held, is_held), stays | is_held
    return _replaced(result, failed, second, ~stays)


def _replaced(result: Result, images: list[int], other: Result, takes: Tensor) -> Result:
    """``other`` is a second result for some ``images``. It replaces those that ``takes`` marks."""
    rows = to_device(images, takes.device, torch.long)

    def merged(old: Tensor, new: Tensor) -> Tensor:
        return old.index_copy(0, rows, new.to(old.dtype).where(spread(takes, new), old[rows]))

    solved = list(itertools.compress(images, flags_of(takes & other.converged)))
    x, violation = merged(result.x, other.x), merged(result.violation, other.violation)
    return marked(replace(result, x=x, violation=violation), solved, Status.FEASIBLE)


def _nudged(result: Result, sets: Sequence[ConvexSet], x: Tensor, tol: float) -> Result:
    """A run may stall just outside a small set, since what is left of the way is lost in rounding.

    A few steps that are long enough to change the image then take it in.
    """
    if Status.STALLED not in result.status:
        return result
    is_near = flags_of(result.violation < NEAR_MISS)
    near = [image for image in images_with(result, Status.STALLED) if is_near[image]]
    if not near:
        return result
    rows = to_device(near, x.device, torch.long)
    method = _MostViolated(Intersection(sets, x).take(rows), weighs_data=False)
    method.least_share = torch.finfo(x.dtype).eps
    last = method.run(result.x[rows].to(x.dtype), Settings(tol, _NUDGES))
    return _replaced(result, near, last, last.converged)


def fallback(
    sets: Sequence[ConvexSet], x: Tensor, images: list[int], tol: float, is_proposal: bool = False
) -> Result:
    """The two stages, for some ``images`` of the batch ``x``. Only a FEASIBLE status counts."""
    index = to_device(images, x.device, torch.long)
    rows, firm = Rows(x, index), [each for each in sets if not each.is_measured]
    method = _MostViolated(Intersection(sets, x).take(index), weighs_data=len(firm) < len(sets))
    start = rows.narrow(x)
    if method.is_confined:
        start = method.image(method.enter(method.start(start)).x)
    result = method.run(start, Settings(tol, 0 if is_proposal else _STEPS))
    if len(firm) in (0, len(sets)):
        return result
    rule = DeepCuts.by_default(Intersection(firm, x).take(index))
    budget = distance_bound(firm, rows.widen(result.x))
    state = rule.start(result.x, None if budget is None else rows.narrow(budget))
    inside = run(rule, state, result.x, Settings(tol, _FIRM_STEPS))
    return method.run(inside.x.where(spread(inside.converged, start), result.x), Settings(tol, 0))


class _MostViolated(OnSets):
    """Projects onto the most violated set's cut. When fitting data, it stays in the affine set."""

    prefers_best = True
    least_share = 0.0  # of the image's length, for a step

    def __init__(self, intersection: Intersection, weighs_data: bool) -> None:
        self.intersection, self.space = intersection, intersection.leader.space
        self.rng = RandomStream([0])
        self.is_confined = weighs_data and intersection.leader.is_affine
        if weighs_data:
            self.patience, self.progress = _PATIENCE, _PAYING

    def start(self, x: Tensor) -> State:
        return State.at(self.space.encode(x[:, None]))

    def run(self, x: Tensor, settings: Settings) -> Result:
        return run(self, self.start(x), x, settings)

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point, seed = Point(state.x, self.space), self.rng.seed_at(iteration)
        cuts = [(cutter.cuts(point, seed), cutter.space) for cutter in self.intersection.cutters]
        violation, worst = torch.cat([cut.violation for cut, _ in cuts], 1).max(1, keepdim=True)
        normals = torch.cat([self.space.adopt(cut.normals, space) for cut, space in cuts], 1)
        excess = torch.cat([cut.excess for cut, _ in cuts], 1)
        findings = normals.take_along_dim(worst[..., None], 1), excess.gather(1, worst)
        return state._replace(findings=findings), violation[:, 0]

    def step(self, state: State, iteration: int) -> State:
        normal, excess = state.findings or self.examine(state, iteration)[0].findings
        if self.is_confined:
            normal = normal * self.intersection.leader.free
        length = torch.linalg.vector_norm(normal, dim=2)
        depth = ratio(excess.relu(), length)
        if self.least_share:
            depth = depth.maximum(self.least_share * constant(state.x).norm(dim=2))
        size = ratio(depth, length)
        return relaxed_move(state, normal, (1.0,), size.view(-1), sign=-1)
