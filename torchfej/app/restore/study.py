"""`job: study`: the paper's comparison of relaxations, beside the fast method."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from torchfej.app.config.jobs import DrawnRelaxation, RelaxationSpec, StudyJob
from torchfej.app.plots import Chart, save_charts
from torchfej.app.restore.curves import Curve, fast_curve, paper_curves, seconds_per_step
from torchfej.app.restore.output import REPORT, claim_outputs, write_report
from torchfej.app.restore.problem import Problem
from torchfej.app.restore.solver import relaxation_of
from torchfej.app.terminal import progress_bar, say
from torchfej.engine.relaxation import Relaxer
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
