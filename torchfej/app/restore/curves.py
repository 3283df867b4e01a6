"""The runs of a study. Each keeps a few snapshots, and its last iterate stands in for its limit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchfej.app.config.jobs import Block, RelaxationSpec, Solver, StudyJob
from torchfej.app.restore.operators import spatial_dims
from torchfej.app.restore.problem import Problem
from torchfej.app.restore.solver import error_db, run_solver
from torchfej.engine.result import Progress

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
