"""Section 4 of the paper: fixed points, splitting and stochastic gradients."""

import math
import re
from functools import partial

import pytest
import torch
from scipy import optimize
from torch.nn.functional import softshrink

import torchfej as fej
from tests.support.problems import iterates
from tests.support.tensors import close, lengths, randn

Random = fej.RandomRelaxation
MATRIX, TARGETS, X0 = randn(20, 4), 3 * randn(2, 20, seed=1), torch.zeros(2, 4).double()
LIPSCHITZ = float(torch.linalg.matrix_norm(MATRIX, 2) ** 2)
CENTRES = torch.tensor([[1.0, 2.0], [0.0, 0.0], [-30.0, 5.0]]).double()


def quarter_turn(x):
    """Nonexpansive, and its own iterates circle for ever."""
    return CENTRES + (x - CENTRES).flip(1) * torch.tensor([1, -1])


def gradient(x):
    return (x @ MATRIX.T - TARGETS) @ MATRIX


def least_squares(low=-math.inf, high=math.inf, shift=0.0):
    """The minimisers of |A x - b|^2 / 2 + shift * sum(x) in a box, by scipy."""
    targets = TARGETS - shift * torch.linalg.pinv(MATRIX).sum(0)
    solutions = [optimize.lsq_linear(MATRIX, b, (low, high), "bvls").x for b in targets.numpy()]
    return torch.stack(list(map(torch.from_numpy, solutions)))


@pytest.mark.parametrize("relaxation", [None, 0.9, Random.uniform(0, 1)])
def test_mann_finds_the_fixed_point_of_a_nonexpansive_operator(relaxation):
    result = fej.krasnoselskii_mann(quarter_turn, torch.ones(3, 2).double(), relaxation=relaxation)
    assert result.converged.all()
    close(result.x, CENTRES, 1e-5)


def test_mann_takes_the_step_of_the_formula():
    x, error = randn(3, 2), randn(2, seed=1)
    settings = {"relaxation": 0.3, "errors": lambda n, x: error, "max_iter": 1}
    result = fej.krasnoselskii_mann(quarter_turn, x, **settings)
    close(result.x, x + 0.3 * (quarter_turn(x) + error - x))


def test_an_averaged_operator_allows_long_random_steps_and_summable_errors():
    result = fej.krasnoselskii_mann(
        lambda x: x.lerp(quarter_turn(x), 0.25),
        torch.ones(3, 2).double(),
        alpha=0.25,
        relaxation=Random.uniform(2, 3.9),
        errors=lambda n, x: randn(3, 2, seed=n) / (n + 1) ** 3,
        seed=[1, 2, 3],
    )
    assert result.converged.all() and len(result.iterations.unique()) > 1
    close(result.x, CENTRES, 1e-4)


def test_an_operator_without_a_fixed_point_is_not_called_solved():
    result = fej.krasnoselskii_mann(lambda x: x + 1, torch.zeros(1, 2), max_iter=300)
    assert not result.converged.any()


@pytest.mark.parametrize("relaxation", [1.0, Random.uniform(0.5, 1.45)])
class TestSplitting:
    def test_forward_backward_solves_nonnegative_least_squares(self, relaxation):
        result = fej.forward_backward(
            lambda x, step: x.relu(), gradient, X0, lipschitz=LIPSCHITZ, relaxation=relaxation
        )
        assert result.converged.all() and (result.x < 1e-6).any()
        close(result.x, least_squares(low=0), 1e-4)

    def test_douglas_rachford_reaches_the_soft_threshold(self, relaxation):
        def fit(x, step):
            return (x + step * TARGETS) / (1 + step)

        result = fej.douglas_rachford(softshrink, fit, 0 * TARGETS, step=0.7, relaxation=relaxation)
        assert result.converged.all()
        close(result.x, TARGETS.sign() * (TARGETS.abs() - 1).relu(), 1e-4)

    def test_davis_yin_solves_a_lasso_in_a_box(self, relaxation):
        result = fej.davis_yin(
            lambda x, step: x.clamp(0, 0.5),
            softshrink,
            gradient,
            X0,
            lipschitz=LIPSCHITZ,
            relaxation=relaxation,
        )
        assert result.converged.all()
        close(result.x, least_squares(0, 0.5, shift=1.0), 1e-4)


def test_euler_takes_the_papers_step_sizes():
    x0, settings = torch.zeros(1, 1).double(), {"cocoercivity": 0.3, "decay": 0.8, "max_iter": 5}
    path = iterates(fej.stochastic_euler, lambda x, _: torch.ones_like(x), x0, **settings)
    close(-path.flatten().diff(), 2 * 0.3 / torch.arange(1, 6).double() ** 0.8)


def test_euler_finds_the_zero_of_an_operator_that_is_no_gradient():
    def exact(x):  # the identity less a rotation is 1/2-cocoercive
        return x - quarter_turn(x)

    def noisy(x, generator):
        return exact(x) + 0.2 * torch.randn(x.shape, generator=generator)

    x0 = torch.ones(3, 2).double()
    result = fej.stochastic_euler(noisy, x0, cocoercivity=0.5, exact=exact, max_iter=1000)
    assert lengths(result.x - CENTRES).max() < 0.05


def test_gradient_descent_converges_on_least_squares_from_its_seed_alone():
    def loss(x, generator):
        rows = torch.randint(20, (10,), generator=generator)
        return (x @ MATRIX[rows].T - TARGETS[:, rows]).square().sum(1)

    descend = partial(fej.stochastic_gradient_descent, loss, X0, lipschitz=LIPSCHITZ)
    state = torch.get_rng_state()
    early = descend(max_iter=20).x
    with torch.inference_mode():
        assert torch.equal(descend(max_iter=20).x, early)
    errors = [(x - least_squares()).norm() for x in (early, descend(max_iter=1000).x)]
    assert errors[1] < 0.3 * errors[0] and errors[1] < 0.1 * least_squares().norm()
    assert torch.equal(torch.get_rng_state(), state)


def same(x, *_):
    return x


ENTRIES = {
    "mann": partial(fej.krasnoselskii_mann, same),
    "forward": partial(fej.forward_backward, same, same, lipschitz=2),
    "douglas": partial(fej.douglas_rachford, same, same),
    "davis": partial(fej.davis_yin, same, same, same, lipschitz=2),
    "euler": partial(fej.stochastic_euler, same, cocoercivity=1),
    "descent": partial(fej.stochastic_gradient_descent, lambda x, _: x.square(), lipschitz=2),
    "cuts": partial(fej.solve_with_cuts, lambda x, _: (x, 0.0)),
}


@pytest.mark.parametrize(
    ("entry", "settings", "allowed"),
    [
        ("mann", {"relaxation": 1.0}, "]0, 1["),
        ("mann", {"alpha": 0.25, "relaxation": Random.uniform(1, 4.1)}, "]0, 4["),
        ("mann", {"alpha": 1.5}, "]0, 1]"),
        ("forward", {"step": 1.0}, "]0, 1["),
        ("forward", {"step": 0.5, "relaxation": 1.5}, "]0, 1.5["),
        ("forward", {"lipschitz": math.inf}, "]0, inf["),
        ("douglas", {"relaxation": 2.0}, "]0, 2["),
        ("douglas", {"step": math.inf}, "]0, inf["),
        ("davis", {"step": 0.75, "relaxation": 1.3}, "]0, 1.25["),
        ("euler", {"decay": 2 / 3}, "]2/3, 1]"),
        ("euler", {"cocoercivity": math.inf}, "]0, inf["),
        ("descent", {"decay": 1.1}, "]2/3, 1]"),
        ("descent", {"lipschitz": 0}, "]0, inf["),
        ("cuts", {"relaxation": 2.0}, "]0, 2["),
    ],
)
def test_a_setting_outside_the_theorem_is_refused_with_its_range(entry, settings, allowed):
    with pytest.raises(ValueError, match=re.escape(allowed)):
        ENTRIES[entry](X0, **settings)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("x0", [torch.ones(0, 3), torch.ones(2, 3, 2).half().mT])
def test_each_entry_keeps_shape_and_type_and_leaves_its_start_alone(entry, x0):
    x = ENTRIES[entry](x0, max_iter=3).x
    assert (x.shape, x.dtype) == (x0.shape, x0.dtype) and (x0 == 1).all()
