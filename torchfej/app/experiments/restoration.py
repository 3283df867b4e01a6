"""`job: restore`: one run, with its picture, its log and its report.

The normalized error needs a reference, which is known only afterwards. So the seeded run is made
once more for longer, to find that, and then replayed.
"""

import math
import time
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from torch import Tensor

from torchfej.app.config.jobs import RestoreJob
from torchfej.app.experiments.operators import spatial_dims
from torchfej.app.experiments.output import REPORT, claim_outputs, write_report
from torchfej.app.experiments.problem import Experiment
from torchfej.app.experiments.reference import Reference, error_db, references
from torchfej.app.experiments.result_file import result_suffix, write_result
from torchfej.app.experiments.solver import is_monotone, run_choice, run_solver
from torchfej.app.plots import LOWEST_DB, Chart, save_charts, save_comparison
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
    lower_bound_db: float
    upper_bound_db: float


def trace_run(
    problem: Experiment, job: RestoreJob, result: Result, seconds: list[float]
) -> tuple[list[Row], Result, Reference]:
    """The log of the run that gave `result`; the longer run; and the reference that it led to.

    The run's own clock showed `seconds` at each iteration.
    """
    steps, x0, end = len(seconds) - 1, problem.x0, result
    # Where the sets do not meet there is no limit to approach.
    has_limit = set(result.status) <= {Status.FEASIBLE, Status.OUT_OF_ITERATIONS}
    longer = job.overrun * steps if has_limit and job.overrun > 1 else 0
    rows: list[Row] = []
    with progress_bar(longer + steps, "Measuring") as bar:
        if longer:
            onwards = job.solver.model_copy(update={"tol": 0.0, "max_iter": longer})
            end = run_solver(problem, onwards, job.seed, lambda _: bar.advance(1))
        (reference,) = references(problem.sets, end, 1, is_monotone(job.solver.relaxation))

        def note(now: Progress) -> None:
            x, clock = now.x, seconds[min(now.iteration, steps)]
            (error, *bounds), to_truth = reference.errors(x, x0), error_db(x, x0, problem.truth)
            violation = max(now.violation) if now.checked else math.nan
            factors = float(now.extrapolation.mean()), fmean(now.relaxation)
            rows.append(Row(now.iteration, clock, error, to_truth, violation, *factors, *bounds))
            bar.update(completed=longer + now.iteration)

        run_solver(problem, job.solver, job.seed, note)
    return rows, end, reference


def plot_trace(paths: list[Path], rows: list[Row], reference: Reference) -> None:
    """Draw the errors and the violation."""

    def chart(title: str, x: str, *columns: str) -> Chart:
        known = [row for row in rows if math.isfinite(getattr(row, columns[0]))]
        curve = [[getattr(row, name) for row in known] for name in (x, *columns)]
        is_log = columns == ("violation",)
        return Chart(title, x, "relative" if is_log else "dB", {title: curve}, is_log, LOWEST_DB)

    title = f"Normalized error (reference: {reference.kind})"
    error = "normalized_error_db", "lower_bound_db", "upper_bound_db"
    errors = [chart(title, x, *error) for x in ("seconds", "iteration")]
    violation = chart("Worst violation", "iteration", "violation")
    truth = chart("Error to the true image", "iteration", "error_to_truth_db")
    has_truth = any(math.isfinite(row.error_to_truth_db) for row in rows)
    save_charts(paths, [errors, [violation, truth]] if has_truth else [[*errors, violation]])


def run_restoration(job: RestoreJob, problem: Experiment) -> ExitCode:
    """Solve, and write all the files, whatever the status."""
    names = [f"restored{result_suffix(problem.source)}", "comparison.png", "log.csv"]
    names += ["convergence.png", "convergence.pdf"]
    restored, comparison, log, *plots, report = claim_outputs(job, [*names, REPORT])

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

    rows, end, reference = trace_run(problem, job, plain, clock)
    write_csv(log, Row._fields, rows)
    plot_trace(plots, rows, reference)
    findings = _summary(result, seconds) | {
        "sets": _violations(job, problem, result.x),
        "psnr_db": psnr or None,
        "limit": {"iterations": int(end.iterations.max()), "violation": float(end.violation.max())},
        "reference": reference.summary(problem.x0),
    }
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


def _timed_run(job: RestoreJob, problem: Experiment) -> tuple[Result, list[float], float]:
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


def _timed_choice(job: RestoreJob, problem: Experiment) -> tuple[Result, float]:
    with progress_bar(None, "Choosing an image" if job.choose else "Applying the prior"):
        start = time.perf_counter()
        return run_choice(problem, job), time.perf_counter() - start


def _value_range(problem: Experiment, x: Tensor) -> tuple[float, float]:
    if problem.source.white is not None:
        return 0.0, problem.source.white
    reference = x if problem.truth is None else problem.truth
    return float(reference.min()), float(reference.max())


def _psnr_of_each(problem: Experiment, results: dict[str, Tensor]) -> dict[str, float]:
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
    path: Path, problem: Experiment, results: dict[str, Tensor], psnr: dict[str, float], way: str
) -> None:
    x = results["restored"]
    observed = problem.observation.data.where(problem.observation.seen, math.nan)
    if observed.ndim > x.ndim:
        observed = observed[:, 0]  # the first direction of differences
    elif observed.ndim < x.ndim:  # a matrix's samples are no picture
        observed = problem.x0
    images = {"true": problem.truth, "observed": observed, **results}
    titles = {"observed": "start" if observed is problem.x0 else "observed"}
    if len(results) > 1:
        titles |= {"feasible_only": "feasible only", "restored": way, "true": "true"}
    else:
        titles = {"true": "true", **titles, "restored": "restored"}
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


def _violations(job: RestoreJob, problem: Experiment, x: Tensor) -> list[dict[str, object]]:
    images = {"violation": x, "violation_of_truth": problem.truth}
    return [
        {"kind": spec.kind}
        | {key: None if z is None else float(each.violation(z).max()) for key, z in images.items()}
        for spec, group in zip(job.sets, problem.groups, strict=True)
        for each in group
    ]
