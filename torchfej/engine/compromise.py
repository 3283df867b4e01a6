"""A second, cautious attempt for images whose sets do not meet.

Long steps are safe only while there is a common point. Without one they amplify noise, or jump
between two sets before any usable image was seen. Short steps towards the most violated set
share the violation out instead. If the sets nearly meet, what an affine set fixes is kept exact.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchfej.engine.dice import Dice
from torchfej.engine.loop import run
from torchfej.engine.method import OnSets, State, relaxed_move
from torchfej.engine.problem import Problem
from torchfej.engine.result import Result, Status
from torchfej.engine.stopping import Settings
from torchfej.operators.tensors import ratio, spread, to_device
from torchfej.sets.space import Point

_STEPS, _CHECK_EVERY = 200, 5
_NEAR_MISS = 0.1
_NO_COMMON_POINT = (Status.INFEASIBLE, Status.STALLED)


def with_compromises(result: Result, problem: Problem, x: Tensor, dice: Dice, tol: float) -> Result:
    """Start the failed images again from ``x``, and keep the attempt that violates less."""
    failed = [image for image, status in enumerate(result.status) if status in _NO_COMMON_POINT]
    if not failed:
        return result
    rows = to_device(failed, x.device, torch.long)
    start = x.index_select(0, rows)

    def attempt(confined: bool) -> Result:
        method = _MostViolated(problem, dice, confined).take(rows, failed)
        state = State.at(method.space.encode(start[:, None]))
        return run(method, state, start, Settings(tol, _STEPS, _CHECK_EVERY))

    second = attempt(confined=False)
    images, violation = second.x, second.violation
    if problem.leader.is_affine:
        inside = attempt(confined=True)
        is_near = (inside.violation < _NEAR_MISS) & (violation > tol)
        images = inside.x.where(spread(is_near, images), images)
        violation = inside.violation.where(is_near, violation)

    first_x, first_violation = (t.index_select(0, rows) for t in (result.x, result.violation))
    ran_away = result.history.violation[:, failed].isinf().any(0)
    is_better = (violation < first_violation) | ran_away.to(x.device, non_blocking=True)
    images = images.to(first_x.dtype).where(spread(is_better, first_x), first_x)
    statuses = list(result.status)
    for image, status in zip(failed, second.status, strict=True):
        if status is Status.FEASIBLE:
            statuses[image] = status
    return replace(
        result,
        x=result.x.index_copy(0, rows, images),
        status=tuple(statuses),
        violation=result.violation.index_copy(0, rows, violation.where(is_better, first_violation)),
    )


class _MostViolated(OnSets):
    """Projects onto the cut of the most violated set, inside the affine set if ``confined``."""

    prefers_best = True

    def __init__(self, problem: Problem, dice: Dice, confined: bool) -> None:
        self.problem, self.dice, self.confined = problem, dice, confined
        self.space = problem.leader.space

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point, seed = Point(state.x, self.space), self.dice.seed_at(iteration)
        cuts = [(cutter.cuts(point, seed), cutter.space) for cutter in self.problem.cutters]
        violation, worst = torch.cat([cut.violation for cut, _ in cuts], 1).max(1, keepdim=True)
        normals = torch.cat([self.space.adopt(cut.normals, space) for cut, space in cuts], 1)
        excess = torch.cat([cut.excess for cut, _ in cuts], 1)
        findings = normals.take_along_dim(worst[..., None], 1), excess.gather(1, worst)
        return state._replace(findings=findings), violation[:, 0]

    def step(self, state: State, iteration: int) -> State:
        if self.confined and iteration == 0:
            return self.enter(state)
        normal, excess = state.findings or self.examine(state, iteration)[0].findings
        if self.confined:
            normal = normal * self.problem.leader.free
        size = ratio(excess.relu(), torch.linalg.vecdot(normal, normal))
        return relaxed_move(state, normal, (1.0,), -size.view(-1))
