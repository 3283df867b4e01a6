import pytest
import torch
from torch.autograd import forward_ad

import torchfej as fej
from tests.support.catalogue import INSIDE, SETS, outside
from tests.support.problems import PAPER, both_methods
from tests.support.tensors import close, randn


def gradcheck(function, *inputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        inputs = [tensor.clone().requires_grad_() for tensor in inputs]
        return torch.autograd.gradcheck(function, inputs, fast_mode=True, eps=1e-7, rtol=1e-4)


@both_methods
@pytest.mark.parametrize("kind", [fej.ResidualBall, fej.Slabs])
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_gradients_reach_the_start_and_all_the_data(method, kind, boundary):
    truth, kernel, mask = randn(2, 8), torch.tensor([0.2, 0.7, 0.1]).double(), torch.arange(8) < 2

    def restore(x0, seen, kernel, size, high, known):
        sets = [
            kind(fej.Blur(kernel, boundary), seen, size),
            fej.Box(-5, high),
            fej.KnownFrequencies(torch.fft.fft(known), mask),
        ]
        return fej.solve(sets, x0, max_iter=6 if method else 3, tol=0, **method).x

    seen, numbers = fej.Blur(kernel, boundary)(truth), torch.tensor([0.1, 3.0]).double()
    assert gradcheck(restore, 4 * randn(2, 8, seed=1), seen, kernel, *numbers, truth)


@both_methods
@pytest.mark.parametrize("name", [name for name in SETS if name != "sampled"])
def test_gradients_pass_through_every_set(method, name):
    sets, settings = [SETS[name].build(1.0), fej.EuclideanBall(4.0)], method | {"relaxation": 0.8}
    assert gradcheck(lambda x: fej.solve(sets, x, max_iter=2, **settings).x, outside(1))


def test_a_long_run_whose_images_finish_apart_is_replayed_faithfully():
    sets, steps = [fej.Hyperplane(normal, 1.0) for normal in randn(3, 4)], []
    settings = PAPER | {"relaxation": fej.RandomRelaxation.uniform(0.3, 0.6), "seed": [1, 2]}
    settings |= {"tol": 0.15, "check_every": 3}
    x0 = (torch.tensor([[1.0], [100.0]]) * randn(2, 4, seed=1)).requires_grad_()
    result = fej.solve(sets, x0, callback=lambda now: steps.append(now.iteration), **settings)
    result.x.sum().backward()
    assert result.iterations.max() > 20 and len(result.iterations.unique()) == 2
    assert steps == list(range(result.iterations.max() + 1))
    assert gradcheck(lambda x: fej.solve(sets, x, **settings).x, x0.detach())


@both_methods
@pytest.mark.parametrize("name", [name for name in SETS if name != "sampled"])
def test_gradients_are_finite_at_and_beside_a_feasible_point(method, name):
    x0 = torch.cat([INSIDE[None], outside(1)]).requires_grad_()
    sets = [SETS[name].build(1.0), fej.EuclideanBall(99.0)]
    fej.solve(sets, x0, max_iter=8, check_every=4, **method).x.sum().backward()
    close(x0.grad[0], torch.ones_like(INSIDE))
    assert x0.grad.isfinite().all()


@both_methods
def test_a_compromise_has_a_finite_gradient(method):
    x0 = randn(1, 4).requires_grad_()
    result = fej.solve([fej.Box(0, 1), fej.Box(2, 3)], x0, check_every=2, **method)
    result.x.square().sum().backward()
    assert not result.converged.any() and x0.grad.isfinite().all()


def ball_and_box(seen):
    return [fej.ResidualBall(fej.Blur(torch.tensor([0.2, 0.7, 0.1])), seen, 0.3), fej.Box(-1, 1)]


@both_methods
def test_a_result_that_needed_no_gradient_can_enter_a_graph(method):
    weight = torch.ones((), requires_grad=True)
    result = fej.solve(ball_and_box(randn(2, 8) / 9), randn(2, 8, seed=1), max_iter=5, **method)
    for values in (result.x, result.violation, result.history.violation.nan_to_num()):
        close(torch.autograd.grad((weight * values).sum(), weight)[0], values.sum(), 1e-5)


def test_what_a_users_code_sees_or_makes_during_a_run_can_enter_a_graph():
    kept = []

    class Keeper(fej.ConvexSet):
        def forward(self, x):
            kept.append(x.clamp(max=0))
            return kept[-1]

    sets, x0 = ball_and_box(randn(1, 8) / 9), randn(1, 8, seed=1)
    fej.solve([Keeper()], x0)
    fej.solve(sets, x0, callback=lambda now: kept.append(now.x))
    fej.solve(sets, x0, relaxation=lambda _, x: kept.append(x) or 1.0)
    assert len(kept) > 3 and not any(x.is_inference() for x in kept)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_forward_derivative_is_not_dropped():
    x0, direction = randn(1, 8), randn(1, 8, seed=1)

    def restore(x):
        return fej.solve(ball_and_box(0 * x0), x, method="extrapolated", max_iter=6).x

    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(restore(forward_ad.make_dual(x0, direction))).tangent
    close(tangent, (restore(x0 + 1e-6 * direction) - restore(x0 - 1e-6 * direction)) / 2e-6, 1e-6)


@both_methods
def test_a_feasible_batch_gives_all_data_a_gradient_of_zero(method):
    x = randn(2, 8).sigmoid()
    kernel, radius, high, known = data = [
        torch.nn.Parameter(torch.as_tensor(each).double()) for each in ([0.3, 0.7], 9, torch.inf, x)
    ]
    sets = [
        fej.ResidualBall(fej.Blur(kernel), x, 2 * radius),
        fej.Box(0, high),
        fej.KnownPixels(known, torch.arange(8) < 2),
    ]
    result = fej.solve(sets, x, **method)
    assert torch.equal(result.x, x)
    assert not any(each.any() for each in torch.autograd.grad(result.x.sum(), data))


def test_a_feasible_batch_reaches_what_a_users_function_holds():
    weight, x = torch.nn.Parameter(torch.ones(())), randn(2, 8)
    ball = fej.ResidualBall(lambda u: weight * u, x, 1.0)
    for result in fej.solve([ball], x), fej.krasnoselskii_mann(lambda u: weight * u, x):
        assert torch.autograd.grad(result.x.sum(), weight)[0] == 0
