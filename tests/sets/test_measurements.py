"""Residual balls and slabs."""

import pytest
import torch

import torchfej as fej
from benchmarks.problems import SignalProblem
from tests.support.problems import image_problem, psnr
from tests.support.tensors import blur_matrix, close, lengths, randn


@pytest.mark.parametrize("boundary", ["periodic", "zero", "reflect", "valid"])
def test_a_ball_applies_the_papers_subgradient_projector(boundary):
    kernel, x, radii = randn(2, 3), randn(2, 4, 5, seed=1), torch.tensor([0.5, 99.0])
    blur, matrix = fej.Blur(kernel, boundary), blur_matrix(kernel, (4, 5), boundary)
    seen = blur(randn(2, 4, 5, seed=2))
    residual = x.flatten(1) @ matrix.T - seen.flatten(1)
    slope = 2 * residual @ matrix
    size = (lengths(residual) ** 2 - radii**2).relu() / lengths(slope) ** 2
    ball = fej.ResidualBall(blur, seen, radii)
    close(ball(x).flatten(1), x.flatten(1) - size[:, None] * slope)
    close(ball.violation(x), (lengths(residual) / radii - 1).relu())


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_the_exact_projection_meets_its_optimality_conditions_under_a_strong_blur(dtype, error):
    problem = image_problem()
    blur, seen = fej.Blur(problem.kernel), problem.observations[0].double()
    ball = fej.ResidualBall(blur, seen, problem.radius, exact=True)
    x = ball(torch.zeros_like(seen, dtype=dtype)).double()
    close(lengths(blur(x) - seen) / problem.radius, [1], error)
    inward = blur.adjoint(seen - blur(x))
    close(torch.cosine_similarity(x.flatten(1), inward.flatten(1)), [1], error)


def test_the_signal_problem_is_solved_by_default():
    problem = SignalProblem.simulate(0)
    result = fej.solve(problem.sets(), torch.zeros_like(problem.truth))
    assert result.converged.all() and problem.violation(result.x) < 1e-5


@pytest.mark.parametrize("channels", [1, 3])
def test_slabs_undo_the_quantisation_of_a_blurred_image(channels):
    truth = image_problem(side=32).truth.expand(-1, channels, -1, -1).double()
    blur = fej.Blur(fej.gaussian_kernel(1.0))
    seen = (blur(truth) / 8).round() * 8
    result = fej.solve([fej.Slabs(blur, seen, 4.0), fej.Box(0, 255)], seen)
    assert result.converged.all() and (blur(result.x) - seen).abs().max() < 4.0001
    assert psnr(result.x, truth) > psnr(seen, truth) + 2


@pytest.mark.parametrize("operator", [fej.Mask(randn(32, 32) > 0), fej.Downsample(2)])
def test_inpainting_and_super_resolution_fit_the_data_and_the_prior(operator):
    truth = image_problem(side=32).truth
    seen, variation = operator(truth), fej.TotalVariationBall.measure(truth)
    sets = [fej.ResidualBall(operator, seen, 20.0), fej.TotalVariationBall(0.8 * variation)]
    result = fej.solve(sets, torch.zeros_like(truth), tol=1e-4)
    assert result.converged.all() and lengths(operator(result.x) - seen) < 20.01
    assert psnr(result.x, truth) > 21
