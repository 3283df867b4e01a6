"""Solving a config's problem."""

from collections.abc import Sequence

import torchfej as fej
from torchfej.app.config.jobs import DrawnRelaxation, RelaxationSpec, RestoreJob, Solver
from torchfej.app.experiments.files import spatial_dims
from torchfej.app.experiments.problem import Experiment
from torchfej.engine.result import Callback, Result


def run_solver(
    problem: Experiment, solver: Solver, seed: int | Sequence[int], callback: Callback | None = None
) -> Result:
    """Solve once or, given several seeds, once for each as one batch."""
    x0, options = problem.x0, solver.given(*Solver.model_fields)
    if isinstance(seed, Sequence):
        x0 = x0.expand(len(seed), *x0.shape[1:])
    if solver.relaxation is not None:
        options["relaxation"] = relaxation_of(solver.relaxation)
    if solver.probabilities is not None:
        pairs = zip(solver.probabilities, problem.groups, strict=True)
        options["probabilities"] = [odds / len(group) for odds, group in pairs for _ in group]
    return fej.solve(problem.sets, x0, seed=seed, callback=callback, **options)


def run_choice(problem: Experiment, job: RestoreJob) -> Result:
    """The image that the job's prior, or its `choose`, picks from the sets."""
    sets, x0, dims = problem.sets, problem.x0, spatial_dims(problem.x0)
    limits = job.solver.given("tol", "max_iter")
    match job.choose:
        case None:
            return fej.restore(sets, x0, prior=job.prior, dims=dims, seed=job.seed, **limits)
        case "nearest":
            return fej.project(sets, x0, **limits)
        case "least_variation":
            return fej.minimize("tv", sets, x0, dims=dims, **limits)
    # Unless weights say otherwise, the measurements give way to what is known exactly.
    weights = job.weights or [1.0 if group[0].is_measured else "hard" for group in problem.groups]
    weights = [1.0] * len(weights) if set(weights) == {"hard"} else weights
    pairs = [(each, w) for group, w in zip(problem.groups, weights, strict=True) for each in group]
    soft = {each: weight for each, weight in pairs if not isinstance(weight, str)}
    hard = [each for each, weight in pairs if weight == "hard"]
    return fej.compromise(soft, x0, hard, list(soft.values()), **limits)


def relaxation_of(spec: RelaxationSpec) -> float | fej.RandomRelaxation:
    if not isinstance(spec, DrawnRelaxation):
        return spec
    if spec.uniform is not None:
        return fej.RandomRelaxation.uniform(*spec.uniform)
    return fej.RandomRelaxation.choice(spec.choice or (), spec.probabilities)
