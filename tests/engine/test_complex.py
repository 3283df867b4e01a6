"""Complex images, against the same problem stated on their two parts."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import sharp
from tests.support.tensors import randn


def complex_noise(*shape, seed=0):
    return torch.view_as_complex(randn(*shape, 2, seed=seed))


TRUTH, START = complex_noise(1, 1, 4, 6), 3 * complex_noise(2, 1, 4, 6, seed=1)
KEPT, BLUR, COILS = randn(4, 6) > 0, fej.Blur(randn(2, 3)), complex_noise(3, 4, 6, seed=2)


def scan(x):
    return torch.fft.fft2(COILS.to(x.dtype) * x, norm="ortho")[..., ::2, :]


def pairs(x):
    return torch.view_as_real(x).flatten(1)


# Each set, and by how much a batch is outside it.
SETS = {
    "ball": (
        fej.ResidualBall(scan, scan(TRUTH), 1.0),
        lambda x: pairs(scan(x - TRUTH)).norm(dim=1) - 1,
    ),
    "blurred": (
        fej.ResidualBall(BLUR, BLUR(TRUTH), 1.0),
        lambda x: pairs(BLUR(x - TRUTH)).norm(dim=1) - 1,
    ),
    "slabs": (fej.Slabs(scan, scan(TRUTH), 0.5), lambda x: pairs(scan(x - TRUTH)).abs() - 0.5),
    "box": (fej.Box(-4 * torch.ones(4, 6), 4), lambda x: pairs(x).abs() - 4),
    "pixels": (fej.KnownPixels(TRUTH, KEPT), lambda x: (x - TRUTH)[..., KEPT].abs()),
    "frequencies": (
        fej.KnownFrequencies(torch.fft.fft2(TRUTH), KEPT),
        lambda x: torch.fft.fft2(x - TRUTH)[..., KEPT].abs(),
    ),
    "plane": (
        fej.Hyperplane(COILS[0], (COILS[0].conj() * TRUTH).sum().real),
        lambda x: (COILS[0].conj() * (x - TRUTH)).sum((1, 2, 3)).real.abs(),
    ),
    "Euclidean": (fej.EuclideanBall(2.0, TRUTH), lambda x: pairs(x - TRUTH).norm(dim=1) - 2),
    "l1": (fej.L1Ball(5.0, TRUTH), lambda x: (x - TRUTH).abs().sum((1, 2, 3)) - 5),
    "variation": (
        fej.TotalVariationBall(80.0),
        lambda x: fej.Differences()(x).norm(dim=1).sum((1, 2, 3)) - 80,
    ),
    "level set": (
        fej.LevelSet(lambda x: x.abs().square().sum((1, 2, 3)) - 99),
        lambda x: pairs(x).norm(dim=1) - 99**0.5,
    ),
}
every_set = pytest.mark.parametrize("name", SETS)


@every_set
@pytest.mark.parametrize("method", ["fast", "extrapolated"])
def test_solve_reaches_each_set_and_comes_no_further_from_the_truth(name, method):
    constraint, beyond = SETS[name]
    assert beyond(START).max() > 0.1 and beyond(TRUTH).max() < 1e-9
    result = fej.solve([constraint], START, method=method, tol=1e-4, relaxation=1.5)
    assert result.converged.all() and beyond(result.x).max() < 0.01
    assert (pairs(result.x - TRUTH).norm(dim=1) < pairs(START - TRUTH).norm(dim=1)).all()
    assert result.violation.dtype == constraint.violation(START).dtype == torch.float64


@every_set
def test_the_nearest_point_makes_an_obtuse_angle_with_the_truth(name):
    sets = [SETS[name][0], SETS["box"][0]]
    nearest, other = fej.project(sets, START, accuracy=1e-5).x, fej.solve(sets, -START).x
    for point in (TRUTH, other):
        assert (pairs(START - nearest) * pairs(point - nearest)).sum(1).max() < 0.02


@every_set
def test_each_set_serves_a_prior_in_single_precision(name):
    sets = [copy.deepcopy(each).to(torch.float32) for each in (SETS[name][0], SETS["ball"][0])]
    result = fej.restore(sets, 0 * START.to(torch.complex64), prior="tv", dims=2)
    assert result.converged.all() and result.x.dtype == torch.complex64
    assert SETS[name][1](result.x.to(START.dtype)).max() < 0.01


def test_the_least_variation_and_a_compromise_turn_with_the_phase():
    def answers(turn):
        ball = fej.ResidualBall(scan, turn * scan(TRUTH), 2.0)
        zero = fej.EuclideanBall(0.0)
        return fej.minimize("tv", [ball], 0 * TRUTH).x, fej.compromise([ball, zero], 0 * TRUTH).x

    for plain, turned in zip(answers(1), answers(0.6 + 0.8j), strict=True):
        assert_close(turned, (0.6 + 0.8j) * plain, atol=0.01, rtol=0)
        assert plain.abs().mean() > 0.1


@pytest.mark.parametrize(
    "run",
    [
        lambda x, seen: fej.solve([fej.ResidualBall(scan, seen, 1.0)], x, max_iter=3).x,
        lambda x, seen: fej.DataConsistency(scan, 0.1, max_iter=3)(x, seen),
        lambda x, seen: fej.Constrain(max_iter=3, check=False)(x, [fej.Slabs(scan, seen, 1.0)]),
    ],
)
def test_gradients_reach_the_start_and_the_samples(run):
    inputs = START[:1].clone().requires_grad_(), scan(TRUTH).requires_grad_()
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_restore_beats_zero_filling_and_has_a_gradient():
    places = torch.linspace(-1, 1, 64)
    truth = sharp("camera", 64)[None] * torch.exp(1j * (places + places[:, None] ** 2))
    rows = (torch.fft.fftfreq(64).abs() < 0.08) | (randn(64) > 0.5)
    spectrum = torch.fft.fft2(truth, norm="ortho")
    seen = spectrum[..., rows, :].requires_grad_()
    ball = fej.ResidualBall(lambda x: torch.fft.fft2(x, norm="ortho")[..., rows, :], seen, 0.1)
    restored = fej.Restore()(torch.zeros_like(truth), [ball])
    filled = torch.fft.ifft2(spectrum * rows[:, None], norm="ortho")
    assert psnr(restored.detach().abs(), truth.abs()) > psnr(filled.abs(), truth.abs()) + 2
    (gradient,) = torch.autograd.grad(restored.abs().square().sum(), seen)
    assert torch.cosine_similarity(pairs(gradient), pairs(seen)) > 0.9  # by Parseval's theorem


def test_complex_data_on_a_real_image_is_refused():
    with pytest.raises(ValueError, match="complex data"):
        fej.solve([SETS["pixels"][0]], START.real)
