"""The step towards the data, against dense linear algebra."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchfej as fej
from tests.support.tensors import randn
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.least_squares import Damping
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.regime import Regime

SHAPE = (1, 1, 6, 8)
KERNEL, MASK = randn(3, 2, seed=1).abs(), randn(6, 8, seed=2) > 0
BLUR = fej.Blur(KERNEL)
DIVISIONS = {
    "blur": [BLUR],
    "two blurs": [BLUR, fej.Blur(KERNEL.T) @ BLUR],
    "rows": [fej.Blur(KERNEL[:, 0])],
    "blur and downsampling": [fej.Downsample(2) @ BLUR, BLUR],
    "a function that is a convolution": [lambda x: x - 0.5 * x.roll(1, -1)],
    "part of the spectrum": [lambda x: torch.view_as_real(torch.fft.fft2(x))[..., :2, :, :]],
}
OTHERS = {
    "mirrored": [fej.Blur(KERNEL, "reflect")],
    "valid and downsampled": [fej.Downsample(2) @ fej.Blur(torch.ones(3, 3), "valid")],
    "masked": [fej.Mask(MASK) @ BLUR],
    "differences": [fej.Differences(), fej.Mask(MASK)],
    "a dense matrix": [lambda x: x.flatten(1) @ randn(48, 20)],
}


def matrix_of(operator):
    return torch.stack([operator(e.view(SHAPE)).flatten() for e in torch.eye(48).double()], 1)


def fidelity_of(sets):
    zeros = torch.zeros(SHAPE, dtype=torch.float64)
    return Fidelity.of(
        Knowledge.of(sets, zeros, 2), zeros, torch.ones(1, dtype=torch.float64), Regime.ANY
    )


def dense_step(operators, data, sigmas, x, regulariser, directions=None):
    """Minimises the sum of |(A (x + d) - y) / sigma|^2, plus regulariser |d|^2."""
    basis = torch.eye(48).double() if directions is None else directions
    rows = [matrix_of(a) @ basis / s for a, s in zip(operators, sigmas, strict=True)]
    gaps = [(y - a(x)).reshape(-1, 1) / s for a, y, s in zip(operators, data, sigmas, strict=True)]
    rows, gaps = torch.cat(rows), torch.cat(gaps)
    normal = rows.T @ rows + regulariser * torch.eye(basis.shape[1])
    return (basis @ torch.linalg.solve(normal, rows.T @ gaps)).view(SHAPE)


def balls(operators, seed=0):
    truth = randn(*SHAPE, seed=seed)
    data, sigmas = [a(truth) for a in operators], [0.1, 0.3][: len(operators)]
    counts = [int(matrix_of(a).abs().sum(1).gt(1e-9).sum()) for a in operators]
    sets = zip(operators, data, sigmas, counts, strict=True)
    return [fej.ResidualBall(a, y, s * n**0.5) for a, y, s, n in sets], data, sigmas


@given(st.sampled_from(list(DIVISIONS)), st.floats(1e-3, 10), st.integers(0, 99))
def test_one_step_is_exact_where_a_division_is(name, damping, seed):
    sets, data, sigmas = balls(DIVISIONS[name], seed)
    fidelity, x = fidelity_of(sets), randn(*SHAPE, seed=100)
    expected = dense_step(DIVISIONS[name], data, sigmas, x, damping / fidelity.noise.item() ** 2)
    assert_close(fidelity.step(x, Damping(damping + 0 * fidelity.noise)), expected)


@pytest.mark.parametrize("name", OTHERS)
def test_conjugate_gradients_reach_the_minimiser(name):
    sets, data, sigmas = balls(OTHERS[name])
    fidelity, x = fidelity_of(sets), randn(*SHAPE, seed=100)
    expected = dense_step(OTHERS[name], data, sigmas, x, 0.05 / fidelity.noise.item() ** 2)
    step = (
        fidelity.system(Damping(0.05 + 0 * fidelity.noise)).solve(fidelity.residuals(x), steps=40).x
    )
    assert_close(step, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("kind", ["pixels", "frequencies"])
def test_a_step_stays_inside_an_affine_set(kind):
    values = randn(*SHAPE, seed=3)
    affine = fej.KnownPixels(values, MASK)
    if kind == "frequencies":
        affine = fej.KnownFrequencies(torch.fft.fft2(values), MASK)
    sets, data, sigmas = balls([BLUR])
    fidelity, x = fidelity_of([affine, *sets]), affine(randn(*SHAPE, seed=100))
    sizes, axes = torch.linalg.eigh(matrix_of(lambda z: affine(z) - affine(0 * z)))
    regulariser = 0.05 / fidelity.noise.item() ** 2
    expected = dense_step([BLUR], data, sigmas, x, regulariser, axes[:, sizes > 0.5])
    step = (
        fidelity.system(Damping(0.05 + 0 * fidelity.noise)).solve(fidelity.residuals(x), steps=40).x
    )
    assert_close(step, expected, atol=1e-6, rtol=0)


def test_each_sample_is_weighed_by_its_own_variance():
    seen, widths, x = randn(*SHAPE), 0.1 + randn(*SHAPE, seed=4).abs(), randn(*SHAPE, seed=100)
    fidelity = fidelity_of([fej.Slabs(BLUR, seen, widths)])
    sigmas = [widths.view(-1, 1) / 3**0.5]
    expected = dense_step([BLUR], [seen], sigmas, x, 0.05 / fidelity.noise.item() ** 2)
    step = (
        fidelity.system(Damping(0.05 + 0 * fidelity.noise)).solve(fidelity.residuals(x), steps=60).x
    )
    assert_close(step, expected, atol=1e-5, rtol=0)


def test_what_a_mask_hides_is_not_counted_as_noise():
    seen = torch.ones(SHAPE, dtype=torch.float64)
    radius = (0.2**2 * MASK.sum() + (~MASK).sum()).sqrt()
    fidelity = fidelity_of([fej.ResidualBall(fej.Mask(MASK), seen, radius)])
    assert fidelity.noise.item() == pytest.approx(0.2, rel=1e-4)


def test_a_step_pays_for_roughness_and_more_for_colour():
    shape = (1, 3, 4, 6)
    truth, x, one = randn(*shape), randn(*shape, seed=100), torch.ones(1, 1, 1, 1).double()
    known = Knowledge.of([fej.ResidualBall(BLUR, BLUR(truth), 1.0)], x, 2)
    fidelity = Fidelity.of(known, x, one.flatten(), Regime.ANY)
    basis = torch.eye(72).double().view(72, *shape[1:])
    blur = BLUR(basis).flatten(1).T * fidelity.weights[0].sqrt().item()
    slopes = torch.cat([(basis.roll(1, axis) - basis).flatten(1).T for axis in (2, 3)])
    grey = basis.mean(1, keepdim=True).expand_as(basis).flatten(1)
    penalty = (0.1 * torch.eye(72) + 0.3 * slopes.T @ slopes) @ (grey + 4 * (torch.eye(72) - grey))
    expected = torch.linalg.solve(blur.T @ blur + penalty, blur.T @ blur @ (truth - x).flatten())
    assert_close(fidelity.step(x, Damping(0.1 * one, 0.3 * one, 4 * one)).flatten(), expected)


def test_refills_reach_the_step_that_ignores_the_unobserved_samples():
    blur, x = fej.Blur(KERNEL / KERNEL.sum()), randn(*SHAPE, seed=100)
    seen = blur(randn(*SHAPE))
    ends = seen.where(MASK, -torch.inf), seen.where(MASK, torch.inf)
    fidelity = fidelity_of([fej.IntervalBall(blur, *ends, 1.0)])
    expected = dense_step([fej.Mask(MASK) @ blur], [seen * MASK], [1], x, 0.3)
    assert_close(
        fidelity.step(x, Damping(0.3 + 0 * fidelity.noise), [torch.ones(())] * 100), expected
    )


@pytest.mark.parametrize("gain", [1.0, 3.0])
def test_in_even_light_a_step_on_the_root_is_the_gauss_newton_step(gain):
    blur, light = fej.Blur(gain * KERNEL / KERNEL.sum()), torch.full(SHAPE, 1e8).double()
    truth = (light.sqrt() + randn(*SHAPE)).square()
    known = Knowledge.of([fej.PhotonCounts(blur, blur(truth))], light, 2)
    fidelity = PhotonFidelity.of(known, light, torch.ones(1).double(), Regime.ANY_COUNTS)
    step = fidelity.step(fidelity.start, Damping(0.2 + 0 * fidelity.noise)) * fidelity.contrast
    unit = fej.Blur(KERNEL / KERNEL.sum())
    expected = dense_step([unit], [unit(randn(*SHAPE))], [1], 0 * light, 0.2)
    assert_close(step, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("operator", [BLUR, fej.Downsample(2) @ BLUR, fej.Blur(KERNEL, "reflect")])
def test_systems_that_are_made_together_are_those_that_are_made_alone(operator):
    x = randn(2, 3, 6, 8)
    known = Knowledge.of([fej.ResidualBall(operator, operator(x.flip(-1)), 1.0)], x, 2)
    fidelity = Fidelity.of(known, x, torch.ones(2).double(), Regime.ANY)
    dampings = randn(3, 4, 2, 1, 1, 1, seed=1).exp()
    for index, system in enumerate(fidelity.systems(Damping(*dampings))):
        assert_close(fidelity.step_with(system, x), fidelity.step(x, Damping(*dampings[:, index])))


def test_a_mirrored_border_does_not_make_the_rest_look_unobserved():
    x, blur = randn(1, 1, 16, 16), fej.Blur(torch.eye(5).double() / 5, "reflect")
    known = Knowledge.of([fej.ResidualBall(blur, blur(x), 1.0)], x, 2)
    gaps = Fidelity.of(known, x, torch.ones(1).double(), Regime.ANY).gaps()
    assert blur.adjoint(torch.ones_like(x)).max() > 1.3 and gaps[..., 3:-3, 3:-3].max() < 1e-6
