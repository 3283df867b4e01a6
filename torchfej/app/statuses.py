"""One status for a file whose pages were solved apart."""

from collections.abc import Iterable

from torchfej.engine.result import Status

_WORST_FIRST = (
    Status.NOT_FINITE,
    Status.UNIDENTIFIED,
    Status.INFEASIBLE,
    Status.STALLED,
    Status.OUT_OF_ITERATIONS,
    Status.FEASIBLE,
)


def worst_status(statuses: Iterable[Status]) -> Status:
    """The status that is furthest from feasible."""
    return min(statuses, key=_WORST_FIRST.index)
