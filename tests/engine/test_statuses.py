"""When there is no answer, the user still gets a good image, and is told."""

import random
from dataclasses import replace

import pytest
import torch

import torchfej as fej
from benchmarks.problems import DATA, ImageProblem
from tests.support.photographs import KERNEL
from tests.support.problems import both_methods, image_problem, polyhedron, psnr
from tests.support.tensors import close, randn

GAVE_UP = (fej.Status.INFEASIBLE, fej.Status.STALLED)


def worst_violation(sets, x):
    return torch.stack([constraint.violation(x) for constraint in sets]).amax(0)


@both_methods
@pytest.mark.parametrize("factor", [0.97, 0.5])
def test_radii_that_are_too_small_give_a_good_image_and_say_so(method, factor):
    problem = image_problem()
    sets = replace(problem, radius=factor * problem.radius).sets()
    result = fej.solve(sets, torch.zeros_like(problem.truth), max_iter=1000, **method)
    assert not result.converged.any()
    assert method or result.status[0] in GAVE_UP  # the paper's method may still be creeping on
    assert psnr(result.x, problem.truth) > psnr(problem.observations[0], problem.truth) + 1
    close(result.violation, worst_violation(sets, result.x), 1e-4)


@both_methods
def test_a_box_that_contradicts_the_known_mean_is_proved_infeasible(method):
    problem = image_problem()
    sets = [fej.Box(0, 100) if isinstance(s, fej.Box) else s for s in problem.sets()]
    assert problem.truth.mean() > 110
    result = fej.solve(sets, torch.zeros_like(problem.truth), **method)
    assert result.status == (fej.Status.INFEASIBLE,)
    assert psnr(result.x, problem.truth) > psnr(problem.observations[0], problem.truth) - 2
    close(result.violation, worst_violation(sets, result.x), 1e-4)


@both_methods
@pytest.mark.parametrize("high", [0.2, 0.7])
def test_a_box_that_contradicts_the_measurement_holds_though_the_start_is_nearer(method, high):
    truth, blur = fej.read_image(DATA / "camera.png")[None, :, 32:64, 96:128], fej.Blur(KERNEL)
    sets = [fej.ResidualBall(blur, blur(truth), 0.3), fej.Box(0, high)]
    result = fej.solve(sets, blur(truth), **method)
    assert result.status[0] in GAVE_UP and sets[1].violation(result.x) < 1e-5
    close(result.violation, worst_violation(sets, result.x), 1e-4)


def test_a_stalled_run_that_the_last_stage_brings_into_the_sets_is_feasible():
    matrix = torch.diag(torch.tensor([1, 0.1, 0.02, 0]))  # too uneven for short steps
    sets = [fej.ResidualBall(matrix, matrix.sum(1), 0.005), fej.Box(-9, 9)]
    never_the_box = {"method": "extrapolated", "probabilities": [1, 1e-9], "max_iter": 1000}
    result = fej.solve(sets, torch.tensor([[0, 0, 0, 10.0]]), **never_the_box)
    assert result.status == (fej.Status.FEASIBLE,) and result.iterations == 1000
    assert worst_violation(sets, result.x) < 1e-5


@both_methods
def test_unbounded_sets_that_do_not_meet_stall_between_them(method):
    sets = [
        fej.HalfSpace(torch.tensor([1.0, 0]), 1.0),
        fej.HalfSpace(torch.tensor([-1.0, 0]), -2.0),
    ]
    result = fej.solve(sets, torch.tensor([[9.0, 1.0]]), max_iter=400, **method)
    assert result.status == (fej.Status.STALLED,)
    assert 0 <= result.x[0, 0] <= 3 and result.x[0, 1] == 1


@both_methods
def test_planes_with_no_common_point_do_not_run_away(method):
    first, second = randn(2, 5)
    sets = [
        fej.Hyperplane(*plane) for plane in ((first, 1.0), (second, 1.0), (first + second, 3.0))
    ]
    result = fej.solve(sets, randn(4, 5, dtype=torch.float32), max_iter=150, **method)
    assert not result.converged.any() and result.x.abs().max() < 10


@both_methods
def test_sets_that_touch_in_the_far_corner_are_not_called_infeasible(method):
    result = fej.solve([fej.Box(0, 1), fej.TotalFlux(4.0)], torch.zeros(1, 4), **method)
    assert result.converged.all()
    close(result.x, torch.ones(1, 4), 1e-4)


@both_methods
def test_running_out_of_iterations_is_told_apart(method):
    problem = image_problem(side=32)
    result = fej.solve(problem.sets(), torch.zeros_like(problem.truth), max_iter=3, **method)
    assert result.status == (fej.Status.OUT_OF_ITERATIONS,) and result.iterations == 3
    assert "max_iter" in str(result.status[0])
    close(result.violation, worst_violation(problem.sets(), result.x), 1e-4)


def test_slow_progress_is_not_thrown_away():
    result = fej.solve([fej.Box(0, 1)], torch.tensor([[11.0]]), relaxation=0.01, max_iter=2)
    close(result.x, [[1 + 10 * 0.99**2]], 1e-5)


@both_methods
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("where", ["start", "observation"])
def test_one_image_that_is_not_finite_leaves_the_others_alone(method, value, where):
    case, settings = image_problem(side=32), method | {"tol": 1e-2}
    batch, x0 = ImageProblem.batch([case, case]), torch.zeros(2, 1, 32, 32).double()
    (x0 if where == "start" else batch.observations[1])[0, 0, 3, 3] = value
    result = fej.solve(batch.sets(), x0, **settings)
    assert result.status == (fej.Status.NOT_FINITE, fej.Status.FEASIBLE)
    close(result.x[1:], fej.solve(case.sets(), x0[1:], **settings).x, 1e-6)


@both_methods
def test_one_infeasible_image_leaves_the_others_alone(method):
    x0, totals = randn(3, 4), torch.tensor([2.0, 9.0, 3.0])

    def run(rows):
        return fej.solve([fej.Box(0, 1), fej.TotalFlux(totals[rows])], x0[rows], **method)

    result = run([0, 1, 2])
    assert result.converged.tolist() == [True, False, True]
    close(result.x, torch.cat([run([image]).x for image in range(3)]))


def test_a_tolerance_below_rounding_ends_with_a_nearly_feasible_image():
    sets = [fej.Hyperplane(s.normal, s.offset) for s in polyhedron(4)[0]]
    x0 = randn(8, 5, dtype=torch.float32)
    result = fej.solve(sets, x0, tol=1e-12)
    assert fej.Status.INFEASIBLE not in result.status and result.iterations.max() < 1000
    assert worst_violation(sets, result.x.double()).max() < 1e-5
    close(result.x, fej.solve(sets, x0).x, 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_step_that_proves_infeasibility_is_not_returned(seed):
    truth = fej.read_image(DATA / "chelsea.png")[None, :, 60:92, 60:92]
    blur = fej.Blur(fej.motion_kernel(9, 30))
    noise, error = randn(2, *truth.shape, seed=seed, dtype=torch.float32)
    sets = [fej.ResidualBall(blur, blur(truth) + 0.01 * noise, 0.0055), fej.Box(0, 1)]
    result = fej.solve(sets, truth + 0.1 * error)
    assert not result.converged.any() and psnr(255 * result.x, 255 * truth) > 15


def sets_that_barely_touch(seed):
    """Sets whose borders pass through one point, at a random offset and scale."""
    rng = random.Random(seed)
    generator, size = torch.Generator().manual_seed(seed), rng.choice([4, 16, 32])
    offset, scale = rng.choice([0, 16, 1000, 2**16, -300]), 2.0 ** rng.randint(-20, 20)
    point = scale * (offset + torch.randint(2, (1, size), generator=generator).float())
    matrix = torch.randint(-3, 4, (2 * size, size), generator=generator).float()
    matrix = matrix - matrix.roll(1, 1) if rng.random() < 0.5 else matrix  # blind to the offset
    blur, seen = fej.Blur(torch.tensor([0.25, 0.5, 0.25])), point @ matrix.T
    kinds = [
        [fej.Slabs(matrix, seen + scale, scale)],
        [fej.Slabs(blur, blur(point.double()).float() + side * scale, scale) for side in (-1, 1)],
        [
            fej.ResidualBall(matrix, seen + side * scale, scale * len(matrix) ** 0.5)
            for side in (-1, 1)
        ],
        [fej.ResidualBall(blur, blur(point), 0.0), fej.KnownPixels(point, torch.arange(size) < 2)],
        [fej.Hyperplane(row, point @ row) for row in matrix[:6] if row.any()],
        [fej.EuclideanBall(scale * size**0.5, point + scale), fej.TotalFlux(point.sum())],
        [fej.KnownFrequencies(torch.fft.fft(point), torch.arange(size) < size // 2)],
    ]
    sets = [each for kind in rng.sample(kinds, rng.randint(1, 2)) for each in kind]
    start = rng.choice([0 * point, point + scale * torch.randn(1, size, generator=generator)])
    return [*sets, fej.Box(scale * offset, scale * (offset + 1))], start


@pytest.mark.slow
@both_methods
def test_sets_around_a_known_point_are_never_called_infeasible(method):
    for seed in range(30):
        result = fej.solve(*sets_that_barely_touch(seed), max_iter=100, **method)
        assert result.status != (fej.Status.INFEASIBLE,), seed


@pytest.mark.parametrize("solver", [fej.solve, fej.project])
def test_slabs_that_meet_in_one_corner_of_a_box_far_from_zero_are_not_called_infeasible(solver):
    generator = torch.Generator().manual_seed(0)
    corner = torch.randint(16, 18, (1, 32), generator=generator).float()
    matrix = torch.randint(-3, 4, (64, 32), generator=generator).float()
    sets = [fej.Slabs(matrix, corner @ matrix.T + 1, 1), fej.Box(16, 17)]
    result = solver(sets, torch.zeros(1, 32), max_iter=300)
    assert result.status != (fej.Status.INFEASIBLE,) and result.violation < 1e-2


@pytest.mark.parametrize(("offset", "scale"), [(0, 1e-6), (16, 1), (1000, 1e6)])
def test_sets_with_a_clear_gap_are_proved_infeasible_at_any_offset_and_scale(offset, scale):
    box, total = fej.Box(scale * offset, scale * (offset + 1)), 8 * scale * (offset + 1.2)
    result = fej.solve([box, fej.TotalFlux(total)], torch.full((1, 8), scale * offset * 1.0))
    assert result.status == (fej.Status.INFEASIBLE,)


def test_a_ball_that_is_small_beside_its_centre_is_reached_in_float32():
    centres = 1.5 + 0.1 * randn(200, 2, dtype=torch.float32)
    result = fej.solve([fej.EuclideanBall(0.01, centres)], torch.zeros(200, 2))
    assert result.converged.all()
    assert (result.x.double() - centres).norm(dim=1).max() <= 0.01 * (1 + 1e-5)
