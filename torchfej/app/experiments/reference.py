"""The point that a run's normalized error is measured against, and that error.

The paper measures against the run's own limit. A late iterate cannot stand in for it while it is
outside the sets: the error would mostly show how soon the run was cut off.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfej.app.config.jobs import DrawnRelaxation, Solver
from torchfej.app.experiments.problem import Experiment
from torchfej.engine.choose import project
from torchfej.engine.result import Result, Status
from torchfej.engine.solve import TOLERANCE

_PROJECTION_STEPS = 500  # the bounds hold for any point of the sets, so it need not be the nearest

Kind = Literal["limit", "projection", "feasible point", "none"]
MEANINGS: dict[Kind, str] = {
    "limit": "against the run's own limit",
    "projection": "against the projection of the last iterate, which is outside the sets",
    "feasible point": "against a point of the sets near the last iterate, which is outside them",
    "none": "unknown, since no point of the sets was found",
}


class Point(NamedTuple):
    """A run at one iteration. Errors are in dB, and NaN where unknown.

    The error to the run's own limit lies between the bounds.
    """

    iteration: int
    seconds: float
    normalized_error_db: float
    error_to_truth_db: float
    lower_bound_db: float
    upper_bound_db: float


@dataclass(frozen=True)
class Reference:
    """A point of the sets, at ``distance`` from a run's last iterate.

    If the run ``is_monotone`` in Fejér's sense, its limit is no further than that from the point.
    """

    problem: Experiment
    kind: Kind
    x: Tensor
    distance: float
    is_monotone: bool

    def measure(self, iteration: int, seconds: float, x: Tensor) -> Point:
        x0, truth, slack = self.problem.x0, self.problem.truth, self.distance
        error = to_truth = lower = upper = math.nan
        if truth is not None:
            to_truth = _decibels(_distance(x, truth), _distance(x0, truth), x)
        if self.kind != "none":
            now, at_first = _distance(x, self.x), _distance(x0, self.x)
            error = _decibels(now, at_first, x)
            if self.is_monotone or not slack:
                # The distance to the sets never grows, so no iterate was nearer than the last.
                least = max(now - slack, slack if self.kind == "projection" else 0)
                lower = _decibels(least, at_first + slack, x)
                upper = _decibels(now + slack, at_first - slack, x)
        return Point(iteration, seconds, error, to_truth, lower, upper)

    def summary(self) -> dict[str, object]:
        """``distance_db`` is the last iterate's distance, on the scale of the error."""
        x0 = self.problem.x0
        size = _decibels(self.distance, _distance(x0, self.x), x0) if self.distance else None
        return {"kind": self.kind, "meaning": MEANINGS[self.kind], "distance_db": size}


def references(problem: Experiment, solver: Solver, end: Result) -> list[Reference]:
    """One for each of the runs that make up the batch at ``end``."""
    runs, law, near = len(end.x) // len(problem.x0), solver.relaxation, end
    # Only a draw above 2 can move away from a point of the sets.
    is_monotone = not isinstance(law, DrawnRelaxation) or max(law.uniform or law.choice or ()) <= 2
    is_outside = [bool(each.max() > TOLERANCE) for each in end.violation.chunk(runs)]
    if any(is_outside) and Status.INFEASIBLE not in end.status:
        near = project(problem.sets, end.x, max_iter=_PROJECTION_STEPS)
    parts = [each.chunk(runs) for each in (end.x, near.x, near.violation, near.converged)]
    found = []
    for outside, last, point, violation, converged in zip(is_outside, *parts, strict=True):
        if outside and violation.max() <= TOLERANCE:
            kind: Kind = "projection" if converged.all() else "feasible point"
            found.append(Reference(problem, kind, point, _distance(last, point), is_monotone))
        else:
            kind = "none" if outside else "limit"
            found.append(Reference(problem, kind, last, 0, is_monotone))
    return found


def _distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).norm())


def _decibels(now: float, at_first: float, like: Tensor) -> float:
    """A share below the precision of ``like`` is given as that precision."""
    if not 0 < at_first < math.inf:
        return math.nan
    return 20 * math.log10(max(now / at_first, torch.finfo(like.dtype).eps))
