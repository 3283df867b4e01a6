"""Operators that a user brings: functions, pairs of functions and deepinv's physics."""

import contextlib

import pytest
import torch
from torch.nn import functional as F

import torchfej as fej
from tests.support.problems import both_methods
from tests.support.tensors import close, lengths, randn

every_mode = pytest.mark.parametrize(
    "mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode]
)


@every_mode
@pytest.mark.parametrize("kind", ["forward", "pair", "module", "composed"])
def test_a_function_gives_the_step_of_its_matrix(kind, mode):
    with mode():
        matrix, x, seen = randn(3, 5), randn(2, 5, seed=1), randn(2, 3, seed=2)
        layer = torch.nn.Linear(5, 3, bias=False).double()
        layer.load_state_dict({"weight": matrix})
        operator = {
            "forward": lambda x: x @ matrix.T,
            "pair": (lambda x: x @ matrix.T, lambda y: y @ matrix),
            "module": layer,
            "composed": fej.Mask(torch.ones(3)) @ (lambda x: x @ matrix.T),
        }[kind]
        residual = x @ matrix.T - seen
        slope = 2 * residual @ matrix
        size = (lengths(residual) ** 2 - 0.1**2) / lengths(slope) ** 2
        close(fej.ResidualBall(operator, seen, 0.1)(x), x - size[:, None] * slope)


@every_mode
@pytest.mark.parametrize("with_adjoint", [False, True])
def test_a_complex_measurement_is_met_by_a_real_image(with_adjoint, mode):
    with mode():
        truth, mask = randn(2, 6, 6), randn(6, 6, seed=1) > 0.5

        def forward(x):
            return torch.fft.fft2(x, norm="ortho") * mask

        def adjoint(y):
            return torch.fft.ifft2(y * mask, norm="ortho")

        operator = fej.FunctionOperator(forward, adjoint if with_adjoint else None)
        ball = fej.ResidualBall(operator, forward(truth), 0.01).to(torch.float64)
        result = fej.solve([ball], torch.zeros_like(truth))
    assert result.converged.all() and result.x.dtype == torch.float64
    assert lengths(forward(result.x - truth).abs()).max() < 0.01 * (1 + 1e-5)


@both_methods
def test_the_inner_gradient_does_not_leak_into_the_result(method):
    kernel, x = randn(1, 1, 3, 3), randn(1, 1, 5, 5)
    ball = fej.ResidualBall(lambda x: F.conv2d(x, kernel, padding=1), x, 1.0)
    assert not fej.solve([ball], x, max_iter=3, **method).x.requires_grad


def test_a_differentiable_run_does_not_replay_itself_for_each_adjoint():
    def calls(x0):
        count = []
        ball = fej.ResidualBall(lambda x: count.append(1) or x * randn(5), randn(5, seed=1), 0.01)
        fej.solve([ball], x0, method="extrapolated", max_iter=10)
        return len(count)

    assert calls(randn(1, 5).requires_grad_()) == calls(randn(1, 5))


def test_a_deepinv_physics_object_is_used_without_its_noise():
    physics = pytest.importorskip("deepinv.physics")
    truth, kernel = randn(2, 1, 12, 12, dtype=torch.float32), fej.gaussian_kernel(0.6)
    theirs = physics.Blur(kernel[None, None], "circular", noise_model=physics.GaussianNoise(5.0))
    seen, x0 = fej.Blur(kernel)(truth), torch.zeros_like(truth)
    ball = fej.ResidualBall(theirs, seen, 0.5)
    close(ball(x0), fej.ResidualBall(fej.Blur(kernel), seen, 0.5)(x0), 1e-4)
    with torch.inference_mode():
        result = fej.solve([ball], x0)
    assert result.converged.all()
    assert lengths(fej.Blur(kernel)(result.x) - seen).max() < 0.5 * (1 + 1e-4)
    assert ball.to(torch.float64)(x0.double()).dtype == theirs.filter.dtype == torch.float64


def test_refusals_name_the_remedy():
    with pytest.raises(TypeError, match=r"Blur\(kernel\)"):
        fej.ResidualBall(torch.ones(3), torch.ones(1, 3), 1.0)
    with pytest.raises(ValueError, match=r"FunctionOperator\(forward, adjoint\)"):
        fej.FunctionOperator(torch.neg).adjoint(torch.ones(1, 3))
