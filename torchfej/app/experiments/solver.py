"""Solving a config's problem."""

from collections.abc import Sequence
from typing import Any

from torchfej.app.config.jobs import DrawnRelaxation, RelaxationSpec, RestoreJob, Solver
from torchfej.app.experiments.operators import spatial_dims
from torchfej.app.experiments.problem import Experiment
from torchfej.engine.choose import compromise, minimize, project
from torchfej.engine.relaxation import RandomRelaxation
from torchfej.engine.result import Callback, Result
from torchfej.engine.solve import TOLERANCE, solve
from torchfej.priors.restore import restore


def run_solver(
    problem: Experiment, solver: Solver, seed: int | Sequence[int], callback: Callback | None = None
) -> Result:
    """Solve once or, given several seeds, once for each as one batch."""
    x0 = problem.x0
    if isinstance(seed, Sequence):
        x0 = x0.expand(len(seed), *x0.shape[1:])
    probabilities = None
    if solver.probabilities is not None:
        pairs = zip(solver.probabilities, problem.groups, strict=True)
        probabilities = [odds / len(group) for odds, group in pairs for _ in group]
    return solve(
        problem.sets,
        x0,
        method=solver.method,
        tol=TOLERANCE if solver.tol is None else solver.tol,
        max_iter=solver.max_iter,
        seed=seed,
        relaxation=None if solver.relaxation is None else relaxation_of(solver.relaxation),
        block_size=solver.block_size,
        probabilities=probabilities,
        weights=solver.weights,
        check_every=solver.check_every,
        callback=callback,
    )


def run_choice(problem: Experiment, job: RestoreJob) -> Result:
    """The image that the job's prior, or its `choose`, picks from the sets."""
    sets, x0, dims = problem.sets, problem.x0, spatial_dims(problem.x0)
    limits: dict[str, Any] = job.solver.model_dump(include={"tol", "max_iter"}, exclude_none=True)
    match job.choose:
        case None:
            return restore(sets, x0, prior=job.prior, dims=dims, seed=job.seed, **limits)
        case "nearest":
            return project(sets, x0, **limits)
        case "least_variation":
            return minimize("tv", sets, x0, dims=dims, **limits)
    # Unless weights say otherwise, the measurements give way to what is known exactly.
    weights = job.weights or [1.0 if group[0].is_measured else "hard" for group in problem.groups]
    weights = [1.0] * len(weights) if set(weights) == {"hard"} else weights
    pairs = [(each, w) for group, w in zip(problem.groups, weights, strict=True) for each in group]
    soft = {each: weight for each, weight in pairs if not isinstance(weight, str)}
    hard = [each for each, weight in pairs if weight == "hard"]
    return compromise(soft, x0, hard, list(soft.values()), **limits)


def relaxation_of(spec: RelaxationSpec) -> float | RandomRelaxation:
    if not isinstance(spec, DrawnRelaxation):
        return spec
    if spec.uniform is not None:
        return RandomRelaxation.uniform(*spec.uniform)
    return RandomRelaxation.choice(spec.choice or (), spec.probabilities)


def is_monotone(spec: RelaxationSpec | None) -> bool:
    """Whether no draw exceeds 2, so that no step moves away from a point of the sets."""
    return not isinstance(spec, DrawnRelaxation) or max(spec.uniform or spec.choice or ()) <= 2
