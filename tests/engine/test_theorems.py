"""The promises of sections 3 and 5 of the paper, on seeded runs."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfej as fej
from benchmarks.problems import SignalProblem
from tests.support.problems import (
    PAPER,
    both_methods,
    image_problem,
    iterates,
    polyhedron,
    psnr,
    squared_distances,
)
from tests.support.tensors import close, lengths, randn

SUPER = [fej.RandomRelaxation.choice([1.5, 2.3]), fej.RandomRelaxation.uniform(1.5, 2.3)]


@both_methods
@pytest.mark.parametrize("relaxation", [0.5, 1.0, 1.9, 1.999])
@pytest.mark.parametrize(("dtype", "slack"), [(torch.float32, 1e-5), (torch.float64, 1e-7)])
def test_the_distance_to_the_true_image_never_grows(method, relaxation, dtype, slack):
    problem = image_problem(side=32)
    settings = method | {"relaxation": relaxation, "max_iter": 80, "tol": 0}
    path = iterates(fej.solve, problem.sets(), torch.zeros(1, 1, 32, 32, dtype=dtype), **settings)
    distances = squared_distances(path, problem.truth)
    assert (distances[1:] <= distances[:-1] * (1 + slack)).all()
    assert distances[-1] < distances[0]


@both_methods
@given(st.integers(0, 999), st.floats(0.05, 1.999))
def test_each_step_gains_what_fejer_monotonicity_promises(method, seed, relaxation):
    sets, inside = polyhedron(6, seed=seed)
    settings = method | {"relaxation": relaxation, "max_iter": 8, "seed": seed}
    path = iterates(fej.solve, sets, 5 * randn(2, 5, seed=seed + 2), **settings)
    promised = (2 - relaxation) / relaxation * path.diff(dim=0).square().sum(2)
    assert (-squared_distances(path, inside).diff(dim=0) >= promised - 1e-9).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_steps_at_the_level_of_rounding_do_no_harm(dtype):
    truth = randn(1, 6, 6).to(dtype)
    sets = [
        fej.KnownFrequencies(torch.fft.fft2(truth), randn(6, 6, seed=1) > 0.5),
        fej.KnownPixels(truth, randn(6, 6, seed=2) > 0.8),
        fej.TotalFlux(truth.sum()),
        fej.Box(-4, 4),
    ]
    seen = []
    result = fej.solve(sets, 0 * truth, tol=0, max_iter=60, callback=lambda p: seen.append(p.x))
    distances = squared_distances(torch.stack(seen), truth)
    assert (distances[1:] <= distances[:-1] * 1.001).all()
    assert result.status != (fej.Status.INFEASIBLE,) and result.violation < 1e-5


@pytest.mark.parametrize("relaxation", SUPER)
def test_a_super_relaxation_lowers_the_mean_squared_distance_though_single_steps_raise_it(
    relaxation,
):
    normals, runs = randn(6, 6), 200
    sets = [fej.Hyperplane(normal, 0.0) for normal in normals]  # they meet at zero
    settings = {"relaxation": relaxation, "max_iter": 40, "seed": range(runs)}
    path = iterates(fej.solve, sets, torch.ones(runs, 6).double(), **PAPER | settings)
    distances = squared_distances(path, 0)
    assert (distances.diff(dim=0) > 1e-3).double().mean() > 0.2
    assert (distances.mean(1)[::20].diff() < 0).all()


@pytest.mark.parametrize("relaxation", [1.0, 1.9, *SUPER])
def test_the_papers_four_relaxations_reach_a_feasible_point(relaxation):
    sets, _ = polyhedron()
    settings = PAPER | {"relaxation": relaxation, "block_size": 4}
    result = fej.solve(sets[:6], 5 * randn(3, 5, seed=7), **settings)
    assert result.converged.all()
    assert max(float((result.x @ s.normal - s.offset).max()) for s in sets[:6]) < 1e-4


@pytest.mark.parametrize("block_size", [1, 2])
@pytest.mark.parametrize("relaxation", [fej.RandomRelaxation.choice([1.0]), SUPER[1]])
def test_the_linear_rate_bound_holds(relaxation, block_size):
    # The planes x_k = 0 for three of four coordinates: d_Z(x)^2 = 3 E |T_k x - x|^2.
    sets, regularity, runs = [fej.Hyperplane(axis, 0.0) for axis in torch.eye(4)[:3]], 3, 100
    settings = {"relaxation": relaxation, "block_size": block_size, "seed": range(runs)}
    x0, limit = torch.ones(runs, 4).double(), torch.tensor([0, 0, 0, 1])
    path = iterates(fej.solve, sets, x0, tol=0, max_iter=60, **PAPER | settings)
    delta, rho = 0.999 / block_size, max(2, relaxation.quantile(1))
    chi = 1 - relaxation.margin * delta * relaxation.mean_square / (rho**2 * regularity)
    errors = squared_distances(path, limit).mean(1)
    assert (errors <= 4 * chi ** torch.arange(len(errors)) * errors[0]).all()
    assert errors[-1] <= chi ** (len(errors) - 1) * errors[0]


@pytest.mark.parametrize("method", ["fast", "extrapolated", "error_tolerant"])
def test_a_relaxation_may_depend_on_the_iterate(method):
    sets, inside = polyhedron(4)

    def rule(iteration, x):
        return 1.8 if x[0, 0] > inside[0, 0] else 0.7

    seen = []
    result = fej.solve(
        sets, 5 * randn(1, 5), method=method, relaxation=rule, callback=seen.append, tol=1e-4
    )
    assert result.converged.all()
    assert [now.relaxation for now in seen[1:]] == [(rule(0, then.x),) for then in seen[:-1]]


def test_the_error_tolerant_variant_converges_under_summable_errors_only():
    sets = [fej.Hyperplane(axis, 1.0) for axis in torch.eye(3)]

    def run(decay):
        def errors(iteration, x):
            return randn(*x.shape, seed=iteration) / (iteration + 1) ** decay

        settings = {"block_size": 2, "relaxation": 1.5, "tol": 1e-4, "max_iter": 400}
        return fej.solve(sets, randn(2, 3), method="error_tolerant", errors=errors, **settings)

    summable, persistent = run(2), run(0)
    assert (summable.iterations < 400).all() and lengths(summable.x - 1).max() < 1e-3
    assert persistent.history.violation.min() > 1e-2


def test_errors_are_added_to_each_projection_of_their_own_image():
    x0, errors = torch.tensor([[0.5], [3.0], [5.0]]), torch.tensor([[0.1], [0.2], [0.3]])
    settings = {"method": "error_tolerant", "block_size": 2, "max_iter": 1}
    result = fej.solve([fej.Box(0, 1)], x0, errors=lambda n, x: errors, **settings)
    close(result.x, [[0.5], [1.2], [1.3]], 1e-6)


def test_the_papers_method_restores_the_image():
    problem = image_problem()
    result = fej.solve(problem.sets(), torch.zeros_like(problem.truth), max_iter=800, **PAPER)
    assert problem.violation(result.x) < 1e-2
    assert psnr(result.x, problem.truth) > psnr(problem.observations[0], problem.truth) + 2


@pytest.mark.parametrize("block_size", [1, 16])
def test_the_papers_method_restores_the_signal(block_size):
    problem = SignalProblem.simulate(0)
    settings = PAPER | {"block_size": block_size, "max_iter": 1000, "check_every": 500}
    path = iterates(fej.solve, problem.sets(), torch.zeros(1, 1024).double(), **settings)
    distances = squared_distances(path, problem.truth)
    assert distances.diff(dim=0).max() < 1e-6 and distances[-1] < 0.2 * distances[0]
