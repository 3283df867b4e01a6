"""Results, batches, seeds and the tensors that users bring."""

import contextlib
import random

import pytest
import torch

import torchfej as fej
from benchmarks.problems import PHOTOGRAPHS, ImageProblem
from tests.support.problems import Floor, both_methods, image_problem, polyhedron, psnr
from tests.support.tensors import close, randn


@pytest.mark.parametrize("name", PHOTOGRAPHS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_default_method_solves_the_image_problem(name, dtype):
    problem = image_problem(name)
    result = fej.solve(problem.sets(), torch.zeros_like(problem.truth, dtype=dtype))
    assert result.status == (fej.Status.FEASIBLE,) and result.iterations < 150
    assert problem.violation(result.x) < 1e-5
    assert psnr(result.x, problem.truth) > psnr(problem.observations[0], problem.truth) + 1


@pytest.mark.parametrize("scale", [1 / 255, 257])
def test_one_tolerance_serves_every_range_of_data(scale):
    problem = image_problem(side=32)
    blur, x0 = fej.Blur(problem.kernel), torch.zeros_like(problem.truth).double()

    def run(scale):
        views = [scale * seen.double() for seen in problem.observations]
        balls = [fej.ResidualBall(blur, seen, scale * problem.radius) for seen in views]
        return fej.solve([*balls, fej.Box(0, 255 * scale)], x0)

    assert run(scale).iterations == run(1).iterations
    close(run(scale).x / scale, run(1).x, 1e-5)


@both_methods
def test_an_image_fares_the_same_alone_or_in_a_batch(method):
    cases = [image_problem(name, 32) for name in PHOTOGRAPHS[:3]]
    x0, settings = torch.zeros(3, 1, 32, 32).double(), method | {"tol": 1e-2, "check_every": 2}
    x0[0] = cases[0].truth + 1  # a head start
    together = fej.solve(ImageProblem.batch(cases).sets(), x0, **settings)
    alone = [
        fej.solve(case.sets(), x, **settings) for case, x in zip(cases, x0.split(1), strict=True)
    ]
    assert together.iterations.tolist() == [int(result.iterations) for result in alone]
    assert len(together.iterations.unique()) > 1
    close(together.x, torch.cat([result.x for result in alone]), 1e-5)


@both_methods
@pytest.mark.parametrize("boundary", ["periodic", "zero"])
@pytest.mark.parametrize("seeds", [7, [3, 4, 5, 6]])
def test_data_for_each_image_follows_it_as_others_finish(method, boundary, seeds):
    truth, kernels = randn(4, 8), 0.2 * randn(4, 3, seed=1) + torch.tensor([0, 1, 0])
    x0 = truth + torch.tensor([[1.0], [0.0], [30.0], [0.2]]) * randn(4, 8, seed=2)

    def run(rows, seed):
        blur, own = fej.Blur(kernels[rows], boundary, dims=1), truth[rows]
        sets = [
            Floor(own - 0.1),
            fej.Box(high=own + 0.1),
            fej.Slabs(blur, blur(own), 0.1),
            fej.ResidualBall(blur, blur(own), 0.2 + own[:, 0].abs()),
            fej.KnownPixels(own, own > 1),
        ]
        relaxation = fej.RandomRelaxation.uniform(1.0, 1.8)
        settings = method | {"relaxation": relaxation, "check_every": 2, "tol": 0.1}
        return fej.solve(sets, x0[rows], seed=seed, **settings)

    together = run(slice(None), seeds)
    assert together.converged.all() and len(together.iterations.unique()) > 2
    for image in range(4):
        alone = run([image], seeds if isinstance(seeds, int) else seeds[image])
        assert alone.iterations == together.iterations[image]
        close(alone.x[0], together.x[image], 1e-6)


@both_methods
def test_a_users_set_may_work_in_place_or_in_another_precision(method):
    class InPlace(fej.ConvexSet):
        def forward(self, x):
            return x.clamp_(max=1)

    x0 = torch.tensor([[5.0, -5.0]])
    result = fej.solve([InPlace(), Floor(torch.zeros(1, 2).double())], x0, **method)
    assert x0.tolist() == [[5, -5]] and result.x.dtype == torch.float32
    assert result.converged.all() and result.x.min() > -1e-4 and result.x.max() < 1 + 1e-4


@both_methods
def test_a_users_own_violation_decides_when_to_stop(method):
    class Lenient(Floor):
        def violation(self, x):
            return (self.floor - x - 1).relu().amax(1)

    result = fej.solve([Lenient(torch.zeros(2, 1))], torch.tensor([[-0.5], [-3.0]]), **method)
    assert result.converged.all() and (result.iterations > 0).tolist() == [False, True]


@both_methods
@pytest.mark.parametrize("order", [1, -1])
def test_two_affine_sets_that_do_not_commute_are_both_met(method, order):
    truth, low, seen = randn(2, 8, 8), randn(8, 8, seed=1) > 1.2, randn(8, 8, seed=2) > 0.8
    sets = [fej.KnownFrequencies(torch.fft.fft2(truth), low), fej.KnownPixels(truth, seen)]
    result = fej.solve(sets[::order], torch.zeros_like(truth), **method)
    assert result.converged.all()
    assert (result.x - truth)[:, seen].abs().max() < 1e-4
    assert torch.fft.fft2(result.x - truth)[:, low].abs().max() < 1e-3


@both_methods
def test_a_seed_fixes_the_run_and_leaves_the_global_generators_alone(method):
    sets, x0 = polyhedron()[0], 5 * randn(2, 5)
    settings = method | {"relaxation": fej.RandomRelaxation.uniform(1, 2), "max_iter": 20}
    before = torch.get_rng_state(), random.getstate()
    first, again, other = (fej.solve(sets, x0, seed=seed, **settings).x for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before[0]) and random.getstate() == before[1]


@both_methods
def test_a_feasible_image_is_returned_bit_for_bit(method):
    problem = image_problem(side=32)
    result = fej.solve(problem.sets(), problem.truth, **method)
    assert result.iterations == 0 and torch.equal(result.x, problem.truth)
    assert result.x.data_ptr() != problem.truth.data_ptr()


def small_sets(x):
    blur = fej.Blur(torch.tensor([0.25, 0.5, 0.25]))
    return [fej.ResidualBall(blur, torch.full(x.shape[1:], 0.5), 0.5), fej.Box(0, 1)]


IMAGES = randn(2, 3, 4, 5, dtype=torch.float32)
TENSORS = {
    "two dimensions": IMAGES[0, 0],
    "three dimensions": IMAGES[0],
    "four dimensions": IMAGES,
    "empty": IMAGES[:0],
    "transposed": IMAGES.mT,
    "expanded": IMAGES[:1].expand(2, -1, -1, -1),
    "channels last": IMAGES.to(memory_format=torch.channels_last),
    "requires grad": IMAGES.clone().requires_grad_(),
    "float64": IMAGES.double(),
    "float16": IMAGES.half(),
    "bfloat16": IMAGES.bfloat16(),
}


@both_methods
@pytest.mark.parametrize("name", TENSORS)
def test_any_tensor_comes_back_in_its_own_shape_and_type(name, method):
    x0, settings = TENSORS[name], method | {"check_every": 2, "tol": 1e-3}
    before = x0.clone()
    plain = x0.detach().contiguous().to(torch.promote_types(x0.dtype, torch.float32))
    expected = fej.solve(small_sets(x0), plain, **settings).x.to(x0.dtype)
    for mode in (contextlib.nullcontext(), torch.autocast("cpu"), torch.inference_mode()):
        with mode:
            result = fej.solve(small_sets(x0), x0, **settings)
        torch.testing.assert_close(result.x, expected)
        assert result.converged.tolist() == [True] * len(x0) and torch.equal(x0, before)


def test_known_values_are_met_from_a_start_far_larger_than_they_are():
    values = torch.tensor([[1e-3, 2e-3, 0, 0]])
    known = fej.KnownPixels(values, values > 0)
    result = fej.solve([known, fej.Box(-1, 1e5), fej.TotalFlux(3e4)], torch.full((1, 4), 9999.9))
    assert result.converged.all() and known.violation(result.x) < 1e-6
