"""The point that a run's normalized error is measured against, and that error.

The paper measures against the run's own limit. A late iterate cannot stand in for it while it is
outside the sets: the error would mostly show how soon the run was cut off.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfej.engine.choose import project
from torchfej.engine.result import Result, Status
from torchfej.engine.solve import TOLERANCE
from torchfej.sets.base import ConvexSet

_PROJECTION_STEPS = 500  # the bounds hold for any point of the sets, so it need not be the nearest

Kind = Literal["limit", "projection", "feasible point", "none"]
MEANINGS: dict[Kind, str] = {
    "limit": "against the run's own limit",
    "projection": "against the projection of the last iterate, which is outside the sets",
    "feasible point": "against a point of the sets near the last iterate, which is outside them",
    "none": "unknown, since no point of the sets was found",
}


class Errors(NamedTuple):
    """In dB, and NaN where unknown. The error to the run's own limit lies between the bounds."""

    normalized_error_db: float
    lower_bound_db: float
    upper_bound_db: float


@dataclass(frozen=True)
class Reference:
    """A point of the sets, at ``distance`` from a run's last iterate.

    If the run ``is_monotone`` in Fejér's sense, its limit is no further than that from the point.
    """

    kind: Kind
    x: Tensor
    distance: float
    is_monotone: bool

    def errors(self, x: Tensor, x0: Tensor) -> Errors:
        now, at_first, slack = _distance(x, self.x), _distance(x0, self.x), self.distance
        if self.kind == "none":
            return Errors(math.nan, math.nan, math.nan)
        if slack and not self.is_monotone:
            return Errors(_decibels(now, at_first, x), math.nan, math.nan)
        # The distance to the sets never grows, so no earlier iterate was nearer than the last.
        least = max(now - slack, slack if self.kind == "projection" else 0)
        pairs = (now, at_first), (least, at_first + slack), (now + slack, at_first - slack)
        return Errors(*(_decibels(*pair, x) for pair in pairs))

    def summary(self, x0: Tensor) -> dict[str, object]:
        """``distance_db`` is the last iterate's distance, on the scale of the error."""
        size = _decibels(self.distance, _distance(x0, self.x), x0) if self.distance else None
        return {"kind": self.kind, "meaning": MEANINGS[self.kind], "distance_db": size}


def references(sets: list[ConvexSet], end: Result, runs: int, is_monotone: bool) -> list[Reference]:
    """One for each of the ``runs`` that make up the batch at ``end``."""
    is_outside = [bool(each.max() > TOLERANCE) for each in end.violation.chunk(runs)]
    can_meet = Status.INFEASIBLE not in end.status
    nearest = (
        project(sets, end.x, max_iter=_PROJECTION_STEPS) if any(is_outside) and can_meet else end
    )
    points, violations = nearest.x.chunk(runs), nearest.violation.chunk(runs)
    is_nearest, found = nearest.converged.chunk(runs), []
    for run, last in enumerate(end.x.chunk(runs)):
        if not is_outside[run]:
            found.append(Reference("limit", last, 0, is_monotone))
        elif violations[run].max() <= TOLERANCE:
            kind: Kind = "projection" if is_nearest[run].all() else "feasible point"
            found.append(Reference(kind, points[run], _distance(last, points[run]), is_monotone))
        else:
            found.append(Reference("none", last, 0, is_monotone))
    return found


def error_db(x: Tensor, x0: Tensor, truth: Tensor | None) -> float:
    """`20 log10(|x - truth| / |x0 - truth|)`, or NaN if there is no such truth."""
    return math.nan if truth is None else _decibels(_distance(x, truth), _distance(x0, truth), x)


def _distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).norm())


def _decibels(now: float, at_first: float, like: Tensor) -> float:
    """A share below the precision of ``like`` is given as that precision."""
    if not 0 < at_first < math.inf:
        return math.nan
    return 20 * math.log10(max(now / at_first, torch.finfo(like.dtype).eps))
