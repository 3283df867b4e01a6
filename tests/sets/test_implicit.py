import torch

import torchfej as fej
from tests.support.tensors import close, lengths, randn


def test_a_level_set_applies_the_subgradient_projector():
    x = 3 * randn(4, 5)
    size = (lengths(x) ** 2 - 1) / lengths(2 * x) ** 2
    close(fej.LevelSet(lambda x: x.square().sum(1) - 1)(x), x - size[:, None] * 2 * x)


def test_a_kink_inside_a_level_set_is_harmless():
    ball = fej.LevelSet(lambda x: x.square().sum(1).sqrt() - 1)
    result = fej.solve([ball, fej.TotalFlux(1.0)], torch.zeros(1, 2))
    assert result.converged.all()
    close(result.x, [[0.5, 0.5]], 1e-5)


def test_an_empty_level_set_is_not_called_feasible():
    result = fej.solve([fej.LevelSet(lambda x: x.square().sum(1) + 1)], torch.zeros(1, 2))
    assert result.status == (fej.Status.STALLED,)


def test_a_resolvent_solves_its_linear_system():
    matrix, x = torch.tensor([[1.0, 2.0], [-2.0, 0.0]]).double(), randn(3, 2)
    moved = fej.Resolvent(matrix, 0.5)(x)
    close(moved + 0.5 * moved @ matrix.T, x)


def test_a_proximity_operator_leads_to_a_minimiser():
    def prox(x, step):  # of |x_0 - 2|
        return torch.cat([2 + torch.nn.functional.softshrink(x[:, :1] - 2, step), x[:, 1:]], 1)

    result = fej.solve([fej.ProximityOperator(prox, 0.5), fej.TotalFlux(3.0)], randn(1, 2))
    close(result.x, [[2, 1]], 1e-4)
