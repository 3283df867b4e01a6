import pytest
import torch

import torchfej as fej
from tests.support.problems import iterates, squared_distances
from tests.support.tensors import close, lengths, randn

MATRIX, SOLUTIONS = randn(12, 4), randn(3, 4, seed=1)


def random_equation(x, generator):
    """Randomised Kaczmarz, with a right-hand side for each image."""
    row = MATRIX[torch.randint(len(MATRIX), (), generator=generator)]
    side = ((x - SOLUTIONS) @ row).sign()
    return side[:, None] * row, side * (SOLUTIONS @ row)


def residual(x):
    return lengths((x - SOLUTIONS) @ MATRIX.T)


def test_one_step_is_the_formula():
    x, normals = randn(3, 4), torch.stack([MATRIX[0], MATRIX[1], torch.zeros(4)])
    offsets = (x * normals).sum(1) + torch.tensor([-2.0, 1.0, -1.0])  # cut, uncut, no normal
    result = fej.solve_with_cuts(lambda x, _: (normals, offsets), x, relaxation=1.5, max_iter=1)
    close(result.x[0], x[0] - 1.5 * 2 * MATRIX[0] / MATRIX[0].square().sum())
    assert torch.equal(result.x[1:], x[1:])


@pytest.mark.parametrize("relaxation", [1.0, fej.RandomRelaxation.choice([1.0, 2.3], [3, 1])])
@pytest.mark.parametrize("violation", [None, residual])
def test_random_cuts_solve_a_linear_system(relaxation, violation):
    x0 = SOLUTIONS + torch.tensor([[1e-4], [1.0], [1e4]])
    result = fej.solve_with_cuts(random_equation, x0, relaxation=relaxation, violation=violation)
    assert result.converged.all() and len(result.iterations.unique()) > 1
    close(result.x, SOLUTIONS, 1e-5)


def test_the_distance_to_the_solution_never_grows():
    settings = {"relaxation": 1.999, "max_iter": 100}
    path = iterates(fej.solve_with_cuts, random_equation, 0 * SOLUTIONS, **settings)
    assert squared_distances(path, SOLUTIONS).diff(dim=0).max() < 1e-12


def test_cuts_with_summable_errors_still_converge():
    errors = (n**-2.0 for n in range(1, 10_000))

    def too_deep(x, generator):
        normal, offset = random_equation(x, generator)
        return normal, offset - next(errors)

    result = fej.solve_with_cuts(too_deep, 0 * SOLUTIONS, violation=residual, tol=1e-3)
    close(result.x, SOLUTIONS, 1e-3)


def test_a_start_that_is_not_finite_is_reported():
    x0 = torch.tensor([[torch.nan, 1.0], [3.0, 4.0]])
    result = fej.solve_with_cuts(lambda x, _: (x, x.norm(dim=1)), x0)
    assert result.status == (fej.Status.NOT_FINITE, fej.Status.FEASIBLE)
