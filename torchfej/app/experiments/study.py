"""`job: study`: the paper's comparison of relaxations, beside the fast method.

Each run keeps a few snapshots, and its last iterate stands in for its limit.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from torch import Tensor

from torchfej.app.config.jobs import Block, DrawnRelaxation, RelaxationSpec, Solver, StudyJob
from torchfej.app.experiments.operators import spatial_dims
from torchfej.app.experiments.output import REPORT, claim_outputs, write_report
from torchfej.app.experiments.problem import Problem
from torchfej.app.experiments.solver import error_db, relaxation_of, run_solver
from torchfej.app.plots import Chart, save_charts
from torchfej.app.terminal import progress_bar, say
from torchfej.engine.relaxation import Relaxer
from torchfej.engine.result import Progress
from torchfej.io.text import write_csv

_MEASURES = ("iterations", "seconds", "normalized_error_db", "error_to_truth_db")
_COLUMNS = ("method", "block_size", "relaxation", "run", "iteration", *_MEASURES[1:])
_LEVELS_DB = (-20, -30, -40, -50)
_FIGURES = {
    "error-by-time.png": ("seconds", "normalized_error_db"),
    "error-by-iteration.png": ("iterations", "normalized_error_db"),
    "error-to-truth.png": ("iterations", "error_to_truth_db"),
}
_AXIS_LABELS = {
    "normalized_error_db": "normalized error (dB)",
    "error_to_truth_db": "error to the truth (dB)",
}

_SNAPSHOTS = 100
_TIMED_STEPS = 2000

Tick = Callable[[int], None]
"""Told how many more steps are done, counting each run of a batch."""


@dataclass(frozen=True)
class Curve:
    """One run, at the iterations that are plotted.

    Attributes:
        iterations: Where the snapshots were taken.
        seconds: The time of the steps up to each.
        normalized_error_db: The error to the stand-in for the run's limit.
        error_to_truth_db: The error to the clean image, or NaN.
        limit_violation: How far the stand-in is from feasible.
    """

    iterations: list[int]
    seconds: list[float]
    normalized_error_db: list[float]
    error_to_truth_db: list[float]
    limit_violation: float


def seconds_per_step(problem: Problem, job: StudyJob, block: Block) -> float:
    """The pace of one run on its own.

    A step costs the same at any relaxation. Timing each run instead would let the machine's
    changing load decide which relaxation wins, and a batch's clock says nothing about one run.
    """
    solver = _paper_solver(block, 1.0, min(job.overrun * block.iterations, _TIMED_STEPS))
    clock: list[float] = []
    run_solver(problem, solver, job.seed, lambda now: clock.append(now.seconds))
    clock = clock[:-1] or clock  # the last step ends with a check
    return (clock[-1] - clock[0]) / max(len(clock) - 1, 1)


def paper_curves(
    problem: Problem,
    job: StudyJob,
    block: Block,
    relaxation: RelaxationSpec,
    pace: float,
    tick: Tick,
) -> list[Curve]:
    """The repeats of the paper's method: the same data, and independent draws."""
    solver = _paper_solver(block, relaxation, job.overrun * block.iterations)
    seeds = [job.seed + run for run in range(job.runs)]
    if spatial_dims(problem.x0) == 1:  # a batch pays, since a signal's step is mostly overhead
        curves = _record(problem, solver, seeds, block.iterations, tick)
    else:
        curves = [_record(problem, solver, seed, block.iterations, tick)[0] for seed in seeds]
    return [replace(curve, seconds=[pace * n for n in curve.iterations]) for curve in curves]


def fast_curve(problem: Problem, job: StudyJob) -> Curve:
    """The default method until it stops. It draws nothing, so its repeats would all be alike."""
    steps = int(run_solver(problem, Solver(), job.seed).iterations.max())
    onwards = Solver(tol=0, max_iter=job.overrun * steps)
    return _record(problem, onwards, job.seed, steps, lambda _: None)[0]


def _paper_solver(block: Block, relaxation: RelaxationSpec, steps: int) -> Solver:
    return Solver(
        method="extrapolated",
        block_size=block.block_size,
        relaxation=relaxation,
        tol=0,
        max_iter=steps,
        check_every=steps,  # the paper's iteration has no check
    )


def _record(
    problem: Problem, solver: Solver, seed: int | Sequence[int], plotted: int, tick: Tick
) -> list[Curve]:
    marks = sorted({round(plotted * k / _SNAPSHOTS) for k in range(_SNAPSHOTS + 1)})
    wanted, runs = set(marks), len(seed) if isinstance(seed, Sequence) else 1
    snapshots: list[Tensor] = []
    clock: list[float] = []

    def watch(now: Progress) -> None:
        if now.iteration in wanted:
            snapshots.append(now.x)
            clock.append(now.seconds)
        if now.iteration:
            tick(runs)

    result = run_solver(problem, solver, seed, watch)
    x0, truth, curves = problem.x0, problem.truth, []
    for run, limit in enumerate(result.x.chunk(runs)):
        iterates = [snapshot.chunk(runs)[run] for snapshot in snapshots]
        curve = Curve(
            marks[: len(iterates)],
            [seconds - clock[0] for seconds in clock],
            [error_db(x, x0, limit) for x in iterates],
            [math.nan if truth is None else error_db(x, x0, truth) for x in iterates],
            float(result.violation.chunk(runs)[run].max()),
        )
        curves.append(curve)
    return curves


@dataclass(frozen=True)
class _Variant:
    """The runs of one setting. The fast method has neither block size nor relaxation."""

    curves: list[Curve]
    block_size: int | None = None
    relaxation: str | None = None

    @property
    def method(self) -> str:
        return "fast" if self.block_size is None else "extrapolated"

    @property
    def label(self) -> str:
        return "fast method" if self.relaxation is None else f"relaxation {self.relaxation}"

    def mean(self, measure: str, runs: int | None = None) -> list[float]:
        """The mean over the first `runs` runs, or over all, at each snapshot that they reached."""
        series = (getattr(curve, measure) for curve in self.curves[:runs])
        return [fmean(values) for values in zip(*series, strict=False)]


def run_study(job: StudyJob, problem: Problem) -> None:
    """Make all the runs, and write their table, their figures and a report."""
    for relaxation in job.relaxations:
        Relaxer(relaxation_of(relaxation), allow_super=True)  # refuse it now, not minutes in
    figures = [name for name in _FIGURES if problem.truth is not None or "truth" not in name]
    table, report, *pictures = claim_outputs(job, ["study.csv", REPORT, *figures])

    variants = _run_all(job, problem)
    write_csv(table, _COLUMNS, _rows(variants))
    for picture in pictures:
        _plot(picture, job, variants, *_FIGURES[picture.name])
    summaries = [_summary(variant) for variant in variants]
    write_report(report, job, {"variants": summaries, "notes": problem.notes})

    for variant in variants:
        name = f"M = {variant.block_size}, {variant.label}" if variant.block_size else variant.label
        steps, seconds, error = (variant.mean(measure)[-1] for measure in _MEASURES[:3])
        say(f"{name}: {error:.1f} dB after {steps:,.0f} iterations, {seconds:.3f} s")
    say(f"Wrote study.csv, {', '.join(figures)} and {REPORT} in {job.out}")


def _run_all(job: StudyJob, problem: Problem) -> list[_Variant]:
    steps = job.overrun * sum(block.iterations for block in job.blocks)
    variants = []
    with progress_bar(steps * job.runs * len(job.relaxations), "Studying") as bar:
        fast = _Variant([fast_curve(problem, job)])
        for block in job.blocks:
            pace = seconds_per_step(problem, job, block)
            for relaxation in job.relaxations:
                bar.update(note=f"M = {block.block_size}, relaxation {_name_of(relaxation)}")
                curves = paper_curves(problem, job, block, relaxation, pace, bar.advance)
                variants.append(_Variant(curves, block.block_size, _name_of(relaxation)))
    return [*variants, fast]


def _name_of(relaxation: RelaxationSpec) -> str:
    if not isinstance(relaxation, DrawnRelaxation):
        return str(relaxation)
    if relaxation.uniform is not None:
        return "uniform on [{}, {}]".format(*relaxation.uniform)
    values, odds = " or ".join(map(str, relaxation.choice or ())), relaxation.probabilities
    return f"{values} at odds {':'.join(map(str, odds))}" if odds else values


def _rows(variants: list[_Variant]) -> Iterator[tuple[object, ...]]:
    for variant in variants:
        for run, curve in enumerate(variant.curves, 1):
            for point in zip(*(getattr(curve, measure) for measure in _MEASURES), strict=True):
                yield variant.method, variant.block_size, variant.relaxation, run, *point


def _plot(path: Path, job: StudyJob, variants: list[_Variant], x: str, y: str) -> None:
    """A row for each block size: the mean of the runs, and the first run."""

    def chart(block_size: int, runs: int | None) -> Chart:
        shown = [each for each in variants if each.block_size in (block_size, None)]
        curves = {each.label: (each.mean(x, runs), each.mean(y, runs)) for each in shown}
        title = f"M = {block_size}, " + ("one run" if runs else f"mean of {job.runs} runs")
        # The fast method, which comes last, would flatten the others if it were shown in full.
        lowest = min(min(values) for _, values in list(curves.values())[:-1])
        return Chart(title, x, _AXIS_LABELS[y], curves, y_floor=1.15 * lowest)

    save_charts(path, [[chart(b.block_size, None), chart(b.block_size, 1)] for b in job.blocks])


def _summary(variant: _Variant) -> dict[str, object]:
    iterations, seconds, errors = (variant.mean(measure) for measure in _MEASURES[:3])
    points = list(zip(iterations, errors, strict=True))
    return {
        "method": variant.method,
        "block_size": variant.block_size,
        "relaxation": variant.relaxation,
        "iterations": round(iterations[-1]),
        "seconds": seconds[-1],
        "iterations_to_db": {
            str(level): next((round(step) for step, error in points if error <= level), None)
            for level in _LEVELS_DB
        },
        "final_errors_db": [curve.normalized_error_db[-1] for curve in variant.curves],
        "limit_violations": [curve.limit_violation for curve in variant.curves],
    }
