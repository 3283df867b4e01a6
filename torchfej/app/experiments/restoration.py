"""`job: restore`: one run, with its picture, its log and its report.

The normalized error needs the run's own limit, which is known only afterwards. So the seeded run
is made once more for longer, to find a stand-in for the limit, and then replayed.
"""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from torch import Tensor

from torchfej.app.config.jobs import RestoreJob
from torchfej.app.experiments.operators import spatial_dims
from torchfej.app.experiments.output import REPORT, claim_outputs, write_report
from torchfej.app.experiments.problem import Problem
from torchfej.app.experiments.result_file import result_suffix, write_result
from torchfej.app.experiments.solver import error_db, run_choice, run_solver
from torchfej.app.plots import Chart, save_charts, save_comparison
from torchfej.app.statuses import worst_status
from torchfej.app.terminal import ExitCode, complain, progress_bar, say
from torchfej.engine.result import Progress, Result, Status
from torchfej.engine.solve import TOLERANCE
from torchfej.io.text import write_csv
from torchfej.priors.choice import check_prior

_TITLES = {
    None: "with the prior",
    "nearest": "nearest",
    "least_variation": "least variation",
    "compromise": "compromise",
}
_SETTLED = "compromise: the sets do not all hold, and this image misses them least."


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


def run_restoration(job: RestoreJob, problem: Problem) -> ExitCode:
    """Solve, and write the five files, whatever the status."""
    names = (
        f"restored{result_suffix(problem.source)}",
        "comparison.png",
        "log.csv",
        "convergence.png",
    )
    restored, comparison, log, convergence, report = claim_outputs(job, [*names, REPORT])

    if job.solver.tol is None:  # so that the report says what feasible meant
        job = job.model_copy(update={"solver": job.solver.model_copy(update={"tol": TOLERANCE})})
    if job.prior is not None:
        check_prior(job.prior, spatial_dims(problem.x0))
    plain, clock, plain_seconds = _timed_run(job, problem)
    if Status.NOT_FINITE in plain.status:
        raise ValueError("the values overflow. Lower white or the noise, or use float64.")
    is_chosen = job.prior is not None or job.choose is not None
    result, seconds = _timed_choice(job, problem) if is_chosen else (plain, plain_seconds)
    losses = write_result(restored, result.x, problem.source, problem.observation.steps)
    for note in losses:
        complain(f"note: {note}")
    results = {"restored": result.x} | ({"feasible_only": plain.x} if is_chosen else {})
    psnr = _psnr_of_each(problem, results)
    _plot_comparison(comparison, problem, results, psnr, _TITLES[job.choose])

    trace = trace_run(problem, job, plain, clock)
    write_csv(log, Row._fields, trace.rows)
    plot_trace(convergence, trace.rows)
    findings = _findings(job, problem, result, trace, seconds, psnr)
    if is_chosen:
        findings["feasible_only"] = _summary(plain, plain_seconds)
    write_report(report, job, findings | {"notes": [*problem.notes, *losses]})

    # A compromise that has stopped improving is what was asked for.
    is_settled = job.choose == "compromise" and worst_status(result.status) is Status.STALLED
    say(_SETTLED if is_settled else str(worst_status(result.status)))
    steps, violation = int(result.iterations.max()), float(result.violation.max())
    work = f"{steps:,} iterations" if job.prior is None else f"The prior and {steps:,} iterations"
    say(f"{work} in {seconds:.3f} s; worst violation {violation:.1e}")
    if psnr:
        figures = (f"{name.replace('_', ' ')} {value:.2f} dB" for name, value in psnr.items())
        say(f"PSNR: {', '.join(figures)}")
    say(f"Wrote {', '.join(names)} and {REPORT} in {job.out}")
    return ExitCode.SUCCESS if is_settled or result.converged.all() else ExitCode.NOT_FEASIBLE


def _timed_run(job: RestoreJob, problem: Problem) -> tuple[Result, list[float], float]:
    """The result, the run's clock at each iteration, and the time of the call less the bar's."""
    clock: list[float] = []
    showing = 0.0
    with progress_bar(job.solver.max_iter, "Restoring") as bar:

        def show(now: Progress) -> None:
            nonlocal showing
            begun = time.perf_counter()
            clock.append(now.seconds)
            if now.checked:
                bar.update(completed=now.iteration, note=f"violation {max(now.violation):.1e}")
            showing += time.perf_counter() - begun

        start = time.perf_counter()
        result = run_solver(problem, job.solver, job.seed, show)
        seconds = time.perf_counter() - start - showing
        bar.update(total=len(clock) - 1)
    return result, clock, seconds


def _timed_choice(job: RestoreJob, problem: Problem) -> tuple[Result, float]:
    with progress_bar(None, "Choosing an image" if job.choose else "Applying the prior"):
        start = time.perf_counter()
        return run_choice(problem, job), time.perf_counter() - start


def _value_range(problem: Problem, x: Tensor) -> tuple[float, float]:
    if problem.source.white is not None:
        return 0.0, problem.source.white
    reference = x if problem.truth is None else problem.truth
    return float(reference.min()), float(reference.max())


def _psnr_of_each(problem: Problem, results: dict[str, Tensor]) -> dict[str, float]:
    if (truth := problem.truth) is None:
        return {}
    low, high = _value_range(problem, truth)
    images = {"observed": problem.observation.data, "start": problem.x0} | dict(
        sorted(results.items())
    )
    return {
        name: float(10 * ((high - low) ** 2 / (image.to(truth) - truth).square().mean()).log10())
        for name, image in images.items()
        if image.shape == truth.shape
    }


def _plot_comparison(
    path: Path, problem: Problem, results: dict[str, Tensor], psnr: dict[str, float], way: str
) -> None:
    x = results["restored"]
    observed = problem.observation.data.where(problem.observation.seen, math.nan)
    if observed.ndim > x.ndim:
        observed = observed[:, 0]  # the first direction of differences
    elif observed.ndim < x.ndim:  # a matrix's samples are no picture
        observed = problem.x0
    images = {"true": problem.truth, "observed": observed, **results}
    titles = {name: name for name in images}
    if len(results) > 1:
        titles = {
            "observed": "observed",
            "feasible_only": "feasible only",
            "restored": way,
            "true": "true",
        }
    if observed is problem.x0:
        titles["observed"] = "start"
    panels = {
        f"{title}, {psnr[name]:.1f} dB" if name in psnr else title: image[0]
        for name, title in titles.items()
        if (image := images[name]) is not None
    }
    save_comparison(path, panels, _value_range(problem, x))


def _summary(result: Result, seconds: float) -> dict[str, object]:
    return {
        "status": worst_status(result.status).value,
        "message": str(worst_status(result.status)),
        "page_statuses": [status.value for status in result.status],
        "iterations": int(result.iterations.max()),
        "seconds": seconds,
        "violation": float(result.violation.max()),
    }


def _findings(
    job: RestoreJob,
    problem: Problem,
    result: Result,
    trace: Trace,
    seconds: float,
    psnr: dict[str, float],
) -> dict[str, object]:
    def worst(x: Tensor | None, entry: int, member: int) -> float | None:
        return None if x is None else float(problem.groups[entry][member].violation(x).max())

    sets = [
        {
            "kind": spec.kind,
            "violation": worst(result.x, entry, member),
            "violation_of_truth": worst(problem.truth, entry, member),
        }
        for entry, spec in enumerate(job.sets)
        for member in range(len(problem.groups[entry]))
    ]
    return _summary(result, seconds) | {
        "sets": sets,
        "psnr_db": psnr or None,
        "limit": {
            "iterations": int(trace.limit.iterations.max()),
            "violation": float(trace.limit.violation.max()),
        },
    }
