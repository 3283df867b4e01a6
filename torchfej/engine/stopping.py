"""When an image stops, and with which status."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchfej.core.tensors import require
from torchfej.engine.method import Method
from torchfej.engine.result import Callback, Status

_SHORTEST_STALL = 200


@dataclass(frozen=True)
class Settings:
    tol: float
    max_iter: int
    check_every: int = 1
    callback: Callback | None = None

    def __post_init__(self) -> None:
        require(self.tol >= 0, f"tol must not be negative, got {self.tol}.")
        require(self.max_iter >= 0, f"max_iter must not be negative, got {self.max_iter}.")
        require(self.check_every >= 1, f"check_every must be at least 1, got {self.check_every}.")


class Record(NamedTuple):
    """One image's best iterate: the last to beat the one before by `Method.progress`."""

    violation: float = math.inf
    iteration: int = 0


def judge(
    violation: float,
    budget: float,
    record: Record,
    iteration: int,
    method: Method,
    settings: Settings,
) -> tuple[Status | None, bool]:
    """The status, or None to go on, and whether to return the best iterate instead of the last."""
    if violation <= settings.tol:
        return Status.FEASIBLE, False
    if not math.isfinite(violation):
        return (Status.STALLED, True) if iteration > 0 else (Status.NOT_FINITE, False)
    if budget < 0:
        return Status.INFEASIBLE, True
    idle = iteration - record.iteration
    if method.patience is not None and idle >= max(method.patience, iteration / 2):
        return Status.STALLED, True
    if iteration < settings.max_iter:
        return None, False
    if idle >= max(_SHORTEST_STALL, 0.75 * iteration):
        return Status.STALLED, violation > 2 * record.violation
    return Status.OUT_OF_ITERATIONS, method.prefers_best and record.violation < violation
