"""`job: restore`: one run, with its picture, its log and its report.

The normalized error needs a reference, which is known only afterwards. So the seeded run is made
once more for longer, to find that, and then replayed.
"""

import math
import time
from pathlib import Path
from statistics import fmean

from torch import Tensor

from torchfej.app.config.jobs import RestoreJob
from torchfej.app.experiments.files import spatial_dims
from torchfej.app.experiments.output import REPORT, claim_outputs, write_report
from torchfej.app.experiments.problem import Experiment
from torchfej.app.experiments.reference import Reference, references
from torchfej.app.experiments.result_file import result_suffix, write_result
from torchfej.app.experiments.solver import run_choice, run_solver
from torchfej.app.plots import LOWEST_DB, Chart, save_charts, save_comparison
from torchfej.app.terminal import ExitCode, complain, progress_bar, say
from torchfej.engine.result import Progress, Result, Status
from torchfej.engine.solve import TOLERANCE
from torchfej.io.text import write_csv
from torchfej.priors.choice import check_prior

_SETTLED = "compromise: the sets do not all hold, and this image misses them least."
_BOUNDS = "lower_bound_db", "upper_bound_db"
Row = dict[str, float]
"""One iteration, as a line of `log.csv`. What is unknown is NaN."""


def run_restoration(job: RestoreJob, problem: Experiment) -> ExitCode:
    """Solve, and write all the files, whatever the status."""
    names = [f"restored{result_suffix(problem.source)}", "comparison.png", "log.csv"]
    names += ["convergence.png", "convergence.pdf"]
    restored, comparison, log, *plots, report = claim_outputs(job, [*names, REPORT])

    if job.solver.tol is None:  # so that the report says what feasible meant
        job = job.model_copy(update={"solver": job.solver.model_copy(update={"tol": TOLERANCE})})
    if job.prior is not None:
        check_prior(job.prior, spatial_dims(problem.x0))
    plain, clock, seconds = _timed_run(job, problem)
    if Status.NOT_FINITE in plain.status:
        raise ValueError("the values overflow. Lower white or the noise, or use float64.")
    result, images, findings = plain, {}, {}
    if job.prior or job.choose:
        images["feasible_only"], findings["feasible_only"] = plain.x, _summary(plain, seconds)
        with progress_bar(None, "Choosing an image" if job.choose else "Applying the prior"):
            start = time.perf_counter()
            result = run_choice(problem, job)
            seconds = time.perf_counter() - start
    images["restored"] = result.x
    losses = write_result(restored, result.x, problem.source, problem.observation.steps)
    for note in losses:
        complain(f"note: {note}")
    psnr = _compare(comparison, job, problem, images)

    rows, end, reference = _trace(problem, job, plain, clock)
    write_csv(log, rows[0], (row.values() for row in rows))
    _plot_trace(plots, rows, reference)
    measures = {
        "sets": _violations(job, problem, result.x),
        "psnr_db": psnr or None,
        "limit": {"iterations": int(end.iterations.max()), "violation": float(end.violation.max())},
        "reference": reference.summary(),
    }
    notes = {"notes": [*problem.notes, *losses]}
    write_report(report, job, _summary(result, seconds) | measures | findings | notes)

    # A compromise that has stopped improving is what was asked for.
    is_settled = job.choose == "compromise" and Status.worst(result.status) is Status.STALLED
    say(_SETTLED if is_settled else str(Status.worst(result.status)))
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
    clock, showing = [], []
    with progress_bar(job.solver.max_iter, "Restoring") as bar:

        def show(now: Progress) -> None:
            begun = time.perf_counter()
            clock.append(now.seconds)
            if now.checked:
                bar.update(completed=now.iteration, note=f"violation {max(now.violation):.1e}")
            showing.append(time.perf_counter() - begun)

        start = time.perf_counter()
        result = run_solver(problem, job.solver, job.seed, show)
        seconds = time.perf_counter() - start - sum(showing)
        bar.update(total=len(clock) - 1)
    return result, clock, seconds


def _trace(
    problem: Experiment, job: RestoreJob, result: Result, clock: list[float]
) -> tuple[list[Row], Result, Reference]:
    """The log of the run that gave `result`; the longer run; and the reference that it led to."""
    steps, end, rows = len(clock) - 1, result, []
    # Where the sets do not meet there is no limit to approach.
    has_limit = set(result.status) <= {Status.FEASIBLE, Status.OUT_OF_ITERATIONS}
    longer = job.overrun * steps if has_limit and job.overrun > 1 else 0
    with progress_bar(longer + steps, "Measuring") as bar:
        if longer:
            onwards = job.solver.model_copy(update={"tol": 0.0, "max_iter": longer})
            end = run_solver(problem, onwards, job.seed, lambda _: bar.advance(1))
        (reference,) = references(problem, job.solver, end)

        def note(now: Progress) -> None:
            seconds = clock[min(now.iteration, steps)]
            row = reference.measure(now.iteration, seconds, now.x)._asdict()
            row["violation"] = max(now.violation) if now.checked else math.nan
            row["extrapolation"] = float(now.extrapolation.mean())
            row["relaxation"] = fmean(now.relaxation)
            bounds = {name: row.pop(name) for name in _BOUNDS}  # they are the last columns
            rows.append(row | bounds)
            bar.update(completed=longer + now.iteration)

        run_solver(problem, job.solver, job.seed, note)
    return rows, end, reference


def _plot_trace(paths: list[Path], rows: list[Row], reference: Reference) -> None:
    def chart(title: str, x: str, y: str, *band: str) -> Chart:
        curve = [[row[name] for row in rows if math.isfinite(row[y])] for name in (x, y, *band)]
        is_log = y == "violation"
        return Chart(title, x, "relative" if is_log else "dB", {title: curve}, is_log, LOWEST_DB)

    title = f"Normalized error (reference: {reference.kind})"
    errors = [chart(title, x, "normalized_error_db", *_BOUNDS) for x in ("seconds", "iteration")]
    violation = chart("Worst violation", "iteration", "violation")
    truth = chart("Error to the true image", "iteration", "error_to_truth_db")
    has_truth = any(math.isfinite(row["error_to_truth_db"]) for row in rows)
    save_charts(paths, [errors, [violation, truth]] if has_truth else [[*errors, violation]])


def _compare(
    path: Path, job: RestoreJob, problem: Experiment, results: dict[str, Tensor]
) -> dict[str, float]:
    """Draw the results beside the observation and the truth, and give the PSNR of each."""
    x, seen, truth = results["restored"], problem.observation, problem.truth
    low, high = 0.0, problem.source.white
    if high is None:
        low, high = map(float, (x if truth is None else truth).aminmax())
    psnr = {
        name: float(10 * ((high - low) ** 2 / (image.to(truth) - truth).square().mean()).log10())
        for name, image in {"observed": seen.data, "start": problem.x0, **results}.items()
        if truth is not None and image.shape == truth.shape
    }
    observed = seen.data.where(seen.seen, math.nan)
    if observed.ndim > x.ndim:
        observed = observed[:, 0]  # the first direction of differences
    # A matrix's samples are no picture.
    images = ({"start": problem.x0} if observed.ndim < x.ndim else {"observed": observed}) | results
    true = {} if truth is None else {"true": truth}
    titles = {"restored": job.choose or "with the prior"} if len(results) > 1 else {}
    panels = {}
    for name, image in (images | true if titles else true | images).items():
        title = titles.get(name, name).replace("_", " ")
        panels[f"{title}, {psnr[name]:.1f} dB" if name in psnr else title] = image[0]
    save_comparison(path, panels, (low, high))
    return psnr


def _summary(result: Result, seconds: float) -> dict[str, object]:
    return {
        "status": Status.worst(result.status).value,
        "message": str(Status.worst(result.status)),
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
