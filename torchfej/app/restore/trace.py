"""The course of one run, iteration by iteration.

The normalized error needs the run's own limit, which is known only afterwards. So the seeded run
is made once more for longer, to find a stand-in for the limit, and then replayed.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from torchfej.app.config.jobs import RestoreJob
from torchfej.app.plots import Chart, save_charts
from torchfej.app.restore.problem import Problem
from torchfej.app.restore.solver import error_db, run_solver
from torchfej.app.terminal import progress_bar
from torchfej.engine.result import Progress, Result, Status


class Row(NamedTuple):
    """One iteration, as a line of `log.csv`. What is unknown is NaN."""

    iteration: int
    seconds: float
    normalized_error_db: float
    error_to_truth_db: float
    violation: float
    extrapolation: float
    relaxation: float


@dataclass(frozen=True)
class Trace:
    """A row for each iteration, and the longer run whose end stands in for the limit."""

    rows: list[Row]
    limit: Result


def trace_run(problem: Problem, job: RestoreJob, result: Result, seconds: list[float]) -> Trace:
    """Measure the run that gave `result`, whose own clock showed `seconds` at each iteration."""
    steps = len(seconds) - 1
    # Where the sets do not meet there is no limit to approach.
    has_limit = set(result.status) <= {Status.FEASIBLE, Status.OUT_OF_ITERATIONS}
    longer = job.overrun * steps if has_limit and job.overrun > 1 else 0
    rows: list[Row] = []
    limit, x0, truth = result, problem.x0, problem.truth
    with progress_bar(longer + steps, "Measuring") as bar:

        def note(now: Progress) -> None:
            x = now.x
            row = Row(
                now.iteration,
                seconds[min(now.iteration, steps)],
                error_db(x, x0, limit.x),
                math.nan if truth is None else error_db(x, x0, truth),
                max(now.violation) if now.checked else math.nan,
                float(now.extrapolation.mean()),
                fmean(now.relaxation),
            )
            rows.append(row)
            bar.update(completed=longer + now.iteration)

        if longer:
            onwards = job.solver.model_copy(update={"tol": 0.0, "max_iter": longer})
            limit = run_solver(
                problem, onwards, job.seed, lambda now: bar.update(completed=now.iteration)
            )
        run_solver(problem, job.solver, job.seed, note)
    return Trace(rows, limit)


def plot_trace(path: Path, rows: list[Row]) -> None:
    """Draw the errors and the violation."""

    def curve(x: str, y: str) -> dict[str, tuple[list[float], list[float]]]:
        known = [row for row in rows if math.isfinite(getattr(row, y))]
        return {y: ([getattr(row, x) for row in known], [getattr(row, y) for row in known])}

    title, column = "Normalized error: to the run's own limit", "normalized_error_db"
    by_time = Chart(title, "seconds", "dB", curve("seconds", column))
    by_iteration = Chart(title, "iteration", "dB", curve("iteration", column))
    violation = Chart(
        "Worst violation", "iteration", "relative", curve("iteration", "violation"), log_y=True
    )
    if all(math.isnan(row.error_to_truth_db) for row in rows):
        save_charts(path, [[by_time, by_iteration, violation]])
        return
    to_truth = curve("iteration", "error_to_truth_db")
    truth = Chart("Error to the true image", "iteration", "dB", to_truth)
    save_charts(path, [[by_time, by_iteration], [violation, truth]])
