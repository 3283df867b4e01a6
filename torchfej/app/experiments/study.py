"""`job: study`: the paper's comparison of relaxations, beside the fast method."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from torchfej.app.config.jobs import Block, RelaxationSpec, Solver, StudyJob
from torchfej.app.experiments.files import spatial_dims
from torchfej.app.experiments.output import REPORT, claim_outputs, write_report
from torchfej.app.experiments.problem import Experiment
from torchfej.app.experiments.reference import MEANINGS, Point, Reference, references
from torchfej.app.experiments.solver import relaxation_of, run_solver
from torchfej.app.plots import LOWEST_DB, Chart, save_charts
from torchfej.app.terminal import progress_bar, say
from torchfej.engine.relaxation import Relaxer
from torchfej.engine.result import Progress
from torchfej.io.text import write_csv

_LEVELS_DB = (-20, -30, -40, -50, -60, -80)
_FIGURES = {
    "error-by-time": ("seconds", "normalized_error_db", "normalized error (dB)"),
    "error-by-iteration": ("iteration", "normalized_error_db", "normalized error (dB)"),
    "error-to-truth": ("iteration", "error_to_truth_db", "error to the truth (dB)"),
}
_SNAPSHOTS = 100
_TIMED_STEPS = 2000


class _Run(NamedTuple):
    points: list[Point]
    reference: Reference
    last_violation: float


class _Variant(NamedTuple):
    """The runs of one setting. The fast method has neither block size nor relaxation."""

    runs: list[_Run]
    method: str = "fast"
    block_size: int | None = None
    relaxation: str | None = None

    @property
    def label(self) -> str:
        return "fast method" if self.relaxation is None else f"relaxation {self.relaxation}"

    def over_runs(
        self, column: str, summary: Callable[[list[float]], float] = fmean, runs: int | None = None
    ) -> list[float]:
        """A summary of the first `runs` runs, or of all, at each snapshot that they reached."""
        snapshots = zip(*(run.points for run in self.runs[:runs]), strict=False)
        return [summary([getattr(point, column) for point in points]) for points in snapshots]


def run_study(job: StudyJob, problem: Experiment) -> None:
    """Make all the runs, and write their table, their figures and a report."""
    for relaxation in job.relaxations:
        Relaxer(relaxation_of(relaxation), allow_super=True)  # refuse it now, not minutes in
    figures = [name for name in _FIGURES if problem.truth is not None or "truth" not in name]
    names = [f"{name}.{suffix}" for name in figures for suffix in ("png", "pdf")]
    table, report, *pictures = claim_outputs(job, ["study.csv", REPORT, *names])

    variants = _run_all(job, problem)
    rows = (
        (*variant[1:], number, *point)
        for variant in variants
        for number, run in enumerate(variant.runs, 1)
        for point in run.points
    )
    write_csv(table, (*_Variant._fields[1:], "run", *Point._fields), rows)
    for name in figures:
        _plot([path for path in pictures if path.stem == name], job, variants, *_FIGURES[name])
    write_report(report, job, {"variants": list(map(_summary, variants)), "notes": problem.notes})

    for variant in variants:
        name = f"M = {variant.block_size}, {variant.label}" if variant.block_size else variant.label
        steps, seconds, error = (variant.over_runs(column)[-1] for column in Point._fields[:3])
        kinds = {run.reference.kind for run in variant.runs}
        meaning = MEANINGS[max(kinds, key=list(MEANINGS).index)]
        if math.isnan(error) and "none" not in kinds:
            meaning = "undefined, since the start lies in the sets"
        size = "" if math.isnan(error) else f"{error:.1f} dB "
        say(f"{name}: after {steps:,.0f} iterations and {seconds:.3f} s, error {size}{meaning}")
    say(f"Wrote study.csv, {REPORT} and, as PNG and PDF, {', '.join(figures)} in {job.out}")


def _run_all(job: StudyJob, problem: Experiment) -> list[_Variant]:
    """The repeats of the paper's method have the same data, and independent draws."""
    steps = int(run_solver(problem, Solver(), job.seed).iterations.max())
    # The fast method draws nothing, so its repeats would all be alike.
    fast = _recorded(problem, Solver(tol=0, max_iter=job.overrun * steps), job.seed, steps)
    seeds, x0, variants = range(job.seed, job.seed + job.runs), problem.x0, []
    # A batch pays where a step is mostly overhead.
    is_batched = len(x0) == 1 and (spatial_dims(x0) == 1 or not x0.is_cpu)
    batches: Sequence[int | range] = [seeds] if is_batched else seeds
    with progress_bar(len(job.blocks) * len(job.relaxations) * len(batches), "Studying") as bar:
        for block in job.blocks:
            pace = _seconds_per_step(problem, job, block)
            for relaxation in job.relaxations:
                name, runs = str(relaxation), []
                bar.update(note=f"M = {block.block_size}, relaxation {name}")
                solver = _paper_solver(block, relaxation, job.overrun * block.iterations)
                for batch in batches:
                    runs += _recorded(problem, solver, batch, block.iterations, pace)
                    bar.advance(1)
                variants.append(_Variant(runs, "extrapolated", block.block_size, name))
    return [*variants, _Variant(fast)]


def _seconds_per_step(problem: Experiment, job: StudyJob, block: Block) -> float:
    """The pace of one run on its own.

    A step costs the same at any relaxation. Timing each run instead would let the machine's
    changing load decide which relaxation wins, and a batch's clock says nothing about one run.
    """
    solver = _paper_solver(block, 1.0, min(job.overrun * block.iterations, _TIMED_STEPS))
    run_solver(problem, _paper_solver(block, 1.0, 1), job.seed)  # a device loads its kernels
    history = run_solver(problem, solver, job.seed).history
    return float(history.seconds[-1] - history.seconds[0]) / max(int(history.iteration[-1]), 1)


def _paper_solver(block: Block, relaxation: RelaxationSpec, steps: int) -> Solver:
    """With one check, at the end, since the paper's iteration has none."""
    solver = Solver(method="extrapolated", block_size=block.block_size, relaxation=relaxation)
    return solver.model_copy(update={"tol": 0.0, "max_iter": steps, "check_every": steps})


def _recorded(
    problem: Experiment, solver: Solver, seed: int | range, plotted: int, pace: float | None = None
) -> list[_Run]:
    """A run for each seed, at some of its first `plotted` iterations, timed by `pace` if given."""
    wanted = {round(plotted * k / _SNAPSHOTS) for k in range(_SNAPSHOTS + 1)}
    snapshots = []

    def watch(now: Progress) -> None:
        if now.iteration in wanted:
            seconds = now.seconds if pace is None else pace * now.iteration
            snapshots.append((now.iteration, seconds, now.x.split(len(problem.x0))))

    end, runs = run_solver(problem, solver, seed, watch), []
    begun, violations = snapshots[0][1], end.violation.split(len(problem.x0))
    for run, reference in enumerate(references(problem, solver, end)):
        points = [reference.measure(n, seconds - begun, xs[run]) for n, seconds, xs in snapshots]
        runs.append(_Run(points, reference, float(violations[run].max())))
    return runs


def _plot(
    paths: list[Path], job: StudyJob, variants: list[_Variant], x: str, y: str, y_label: str
) -> None:
    """A row for each block size: the mean of the runs, with their range, and the first run."""

    def chart(block_size: int, runs: int | None) -> Chart:
        summaries: list[Callable[[list[float]], float]] = [fmean] if runs else [fmean, min, max]
        curves = {
            each.label: [each.over_runs(x, fmean, runs)]
            + [each.over_runs(y, summary, runs) for summary in summaries]
            for each in variants
            if each.block_size in (block_size, None)
        }
        title = "one run" if runs else f"mean and range of {job.runs} runs"
        # The fast method, which comes last, would flatten the others if it were shown in full.
        lowest = max(LOWEST_DB, 1.15 * min(min(each[1]) for each in list(curves.values())[:-1]))
        return Chart(f"M = {block_size}, {title}", x, y_label, curves, y_floor=lowest)

    save_charts(paths, [[chart(b.block_size, None), chart(b.block_size, 1)] for b in job.blocks])


def _summary(variant: _Variant) -> dict[str, object]:
    iterations, seconds, errors = (variant.over_runs(column) for column in Point._fields[:3])
    points = list(zip(iterations, errors, strict=True))
    return dict(zip(variant._fields[1:], variant[1:], strict=True)) | {
        "iterations": round(iterations[-1]),
        "seconds": seconds[-1],
        "iterations_to_db": {
            str(level): next((round(step) for step, error in points if error <= level), None)
            for level in _LEVELS_DB
        },
        "final_errors_db": [run.points[-1].normalized_error_db for run in variant.runs],
        "final_bounds_db": [run.points[-1][-2:] for run in variant.runs],
        "limit_violations": [run.last_violation for run in variant.runs],
        "references": [run.reference.summary() for run in variant.runs],
    }
