"""`project`, `minimize` and `compromise`, against general optimisers and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from torch.testing import assert_close

import torchfej as fej
from tests.support.catalogue import INSIDE, SETS, excess, outside, total_variation
from tests.support.tensors import randn

every_set = pytest.mark.parametrize("name", SETS)
START = outside(1)


def least(function, *cases):
    """By SLSQP, on the catalogue's independent descriptions."""
    constraints = []
    for case in cases:
        if case.at_most_zero:
            constraints.append({"type": "ineq", "fun": lambda z, c=case: -c.at_most_zero(z)})
        if case.zero:  # as a narrow band, since its equations may repeat each other
            for sign in (1, -1):
                bound = lambda z, c=case, s=sign: 1e-7 + s * c.zero(z)  # noqa: E731
                constraints.append({"type": "ineq", "fun": bound})
    start = INSIDE.numpy().ravel()
    return optimize.minimize(function, start, constraints=constraints, options={"maxiter": 300}).fun


def squared_distance(z):
    return np.square(z - START.numpy().ravel()).sum()


@every_set
def test_project_finds_the_nearest_point_of_any_set_and_a_box(name):
    cases = SETS[name], SETS["half-open box"]
    result = fej.project([case.build(1.0) for case in cases], START, max_iter=600)
    assert max(excess(case, result.x) for case in cases) < 1e-3
    # This line has more equations than a bundle has cuts, so the search never comes to rest.
    assert result.converged.all() or name == "resolvent"
    assert squared_distance(result.x.numpy().ravel()) < 1.003 * least(squared_distance, *cases)


@pytest.mark.parametrize("names", [["ball"], ["ball", "frequencies"], ["flux"], ["l1 ball"]])
def test_project_takes_no_step_where_one_projector_gives_the_answer(names):
    cases, seen = [SETS[name] for name in names], []
    result = fej.project([case.build(1.0) for case in cases], START, callback=seen.append)
    assert result.converged.all() and result.iterations == 0 and len(seen) == 1
    assert max(excess(case, result.x) for case in cases) < 1e-6
    assert squared_distance(result.x.numpy().ravel()) < 1.0001 * least(squared_distance, *cases)


def test_project_onto_one_empty_ball_is_not_feasible():
    ball = fej.ResidualBall(fej.Blur(torch.ones(2) / 2), torch.tensor([1.0, -1, 1, -1]), 0.1)
    assert not fej.project([ball], torch.zeros(1, 4), max_iter=50).converged.any()


@pytest.mark.parametrize("name", [name for name in SETS if name != "sampled"])
def test_minimize_finds_the_least_of_a_function_over_any_set(name):
    scales = torch.linspace(1, 3, 12).double().view(1, 1, 3, 4)

    def function(x):
        return (scales * (x - START).square()).flatten(1).sum(1)

    result = fej.minimize(function, [SETS[name].build(1.0)], 0 * START)
    best = least(lambda z: float(function(torch.tensor(z).view_as(START))), SETS[name])
    assert result.converged.all() and excess(SETS[name], result.x) < 1e-3
    assert function(result.x) < 1.005 * best


@pytest.mark.parametrize("name", ["ball", "valid ball", "slabs", "pixels", "photon counts"])
@pytest.mark.parametrize("scale", [1.0, 65535.0])
def test_minimize_finds_the_least_total_variation_at_any_scale(name, scale):
    result = fej.minimize("tv", [SETS[name].build(scale)], 0 * START)
    assert result.converged.all() and excess(SETS[name], result.x / scale) < 1e-3
    best = least(total_variation, SETS[name])
    assert total_variation(result.x.numpy() / scale) < 1.005 * best + 1e-3


def test_a_function_with_kinks_comes_near_a_linear_programs_answer():
    matrix, seen = randn(6, 15), randn(1, 6, seed=1)
    both = np.kron([[1, -1], [-1, 1]], matrix.numpy())
    best = optimize.linprog(np.ones(30), both, torch.cat([seen[0], -seen[0]]).numpy() + 0.1).fun
    sets, x0 = [fej.Slabs(matrix, seen, 0.1)], torch.zeros(1, 15).double()
    result = fej.minimize(lambda x: x.abs().sum(1), sets, x0, max_iter=1000)
    assert result.violation < 1e-5 and result.x.abs().sum() < 1.02 * best


def test_a_function_is_called_only_inside_the_box():
    sets = [fej.Box(1e-6), fej.TotalFlux(1.0)]
    result = fej.minimize(lambda x: (x * x.log()).sum(1), sets, randn(2, 5))
    assert_close(result.x, torch.full((2, 5), 0.2).double(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("others", [[], [fej.EuclideanBall(1e3)]])
@pytest.mark.parametrize(
    ("function", "box", "start", "best"),
    [
        (lambda x: x - 25 * x.log(), fej.Box(1e-6), [0.0, 0, 0], 25),
        (lambda x: x.exp() - 2 * x, fej.Box(-50, 50), [20.0, 0, 3], np.log(2)),
        (lambda x: torch.xlogy(x, x), fej.Box(0, 1), [0.0, 0, 0], 1 / np.e),
    ],
)
def test_a_start_with_a_steep_or_undefined_gradient_misleads_nothing(
    function, box, start, best, others
):
    result = fej.minimize(lambda x: function(x).sum(1), [box, *others], torch.tensor([start]))
    assert result.converged.all()
    assert_close(result.x, torch.full((1, 3), float(best)), atol=0, rtol=5e-3)


@pytest.mark.parametrize("function", [torch.neg, lambda x: (-1 - x).sqrt()])
def test_a_function_with_no_least_value_is_not_called_solved(function):
    x0 = torch.zeros(1, 3)
    assert not fej.minimize(lambda x: function(x).sum(1), [fej.Box(0)], x0, max_iter=500).converged


def test_gradients_reach_the_data_of_a_function():
    centre = torch.tensor([0.3, 1.7], requires_grad=True)
    x = fej.minimize(lambda x: (x - centre).square().sum(1), [fej.Box(0, 1)], torch.zeros(1, 2)).x
    assert_close(torch.autograd.grad(x.sum(), centre)[0], torch.tensor([1.0, 0]), atol=0.01, rtol=0)


@pytest.mark.parametrize(("scale", "weight"), [(1e-3, 1), (1e3, 1), (1, 1e-5)])
def test_a_compromise_does_not_depend_on_the_units_of_its_miss(scale, weight):
    ball = fej.ResidualBall(scale * torch.eye(3), scale * torch.tensor([3.0, 1, 2]), 0.0)
    result = fej.compromise([ball], torch.zeros(1, 3), [fej.TotalFlux(3.0)], [weight])
    assert_close(result.x, torch.tensor([[2.0, 0, 1]]), atol=0.01, rtol=0)


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(0.1, 3))
def test_the_projection_onto_a_simplex_is_a_shift_and_a_clip(seed, total):
    x0 = randn(1, 8, seed=seed)
    shift = optimize.brentq(lambda s: float((x0 - s).relu().sum()) - total, -9, 9)
    result = fej.project([fej.Box(0), fej.TotalFlux(total)], x0, accuracy=1e-5)
    assert_close(result.x, (x0 - shift).relu(), atol=1e-4, rtol=0)


def test_the_projection_has_the_gradient_of_the_closed_form():
    x0, normal = randn(1, 6).requires_grad_(), randn(6, seed=1)
    plane = fej.Hyperplane(normal, 1.0)
    results = fej.project([plane], x0, accuracy=1e-8).x, plane(x0)
    assert_close(*(torch.autograd.grad(x[0, 0], x0)[0] for x in results), atol=1e-5, rtol=0)


def test_a_point_of_the_sets_is_its_own_projection():
    sets = [case.build(1.0) for name, case in SETS.items() if name in ("ball", "box", "slabs")]
    assert_close(fej.project(sets, INSIDE[None]).x, INSIDE[None])


WAYS = {
    "project": lambda sets, x, **options: fej.project(sets, x, **options),
    "tv": lambda sets, x, **options: fej.minimize("tv", sets, x, **options),
    "compromise": lambda sets, x, **options: fej.compromise(sets[:-1], x, sets[-1:], **options),
}
every_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def scans(seen):
    return [fej.ResidualBall(randn(7, 12), seen, 0.5), fej.Box(-1, 1)]


@every_way
def test_each_image_gets_what_it_gets_alone_and_a_bad_one_spoils_no_other(way):
    seen, x0 = randn(4, 7, seed=1) * torch.tensor([[0.3], [1], [1], [30]]), outside(4)
    seen[1, 2] = torch.nan
    together = way(scans(seen), x0, max_iter=300)
    assert together.status[1] is fej.Status.NOT_FINITE and torch.equal(together.x[1], x0[1])
    assert together.status[3] in (fej.Status.INFEASIBLE, fej.Status.STALLED)
    assert together.x[3].abs().max() < 1 + 1e-4
    for image in (0, 2, 3):
        alone = way(scans(seen[image]), x0[image, None], max_iter=300)
        assert alone.status[0] is together.status[image]
        assert_close(alone.x[0], together.x[image], atol=1e-4, rtol=0)


@every_way
def test_types_are_kept_and_an_empty_batch_passes(way):
    sets = scans(torch.zeros(7))
    assert way(sets, START.half()).x.dtype == torch.float16
    assert way(sets, START[:0]).x.shape == START[:0].shape


@every_way
def test_an_unfinished_search_says_so(way):
    result = way(scans(randn(1, 7)), START, max_iter=2)
    assert result.status == (fej.Status.OUT_OF_ITERATIONS,)


def test_a_compromise_is_the_bounded_least_squares_answer():
    matrix, seen = randn(30, 12) * torch.logspace(0, -2, 12), randn(1, 30, seed=1)
    best = optimize.lsq_linear(matrix.numpy(), seen[0].numpy(), (0, 5), method="bvls")
    result = fej.compromise([fej.ResidualBall(matrix, seen, 0.0)], 0 * START, [fej.Box(0, 5)])
    assert_close(result.x.flatten(), torch.tensor(best.x), atol=1e-3, rtol=0)
    assert result.status == (fej.Status.STALLED,) and result.x.min() >= 0


@pytest.mark.parametrize("name", ["box", "flux", "ball", "level set", "frequencies"])
def test_a_compromise_weighs_its_sets_inside_any_hard_one(name):
    points, weights = (START + 2, 1 - START), (1.0, 3.0)
    soft = [fej.KnownPixels(each, torch.ones(1)) for each in points]

    def miss(z):
        pairs = zip(points, weights, strict=True)
        return sum(weight * np.square(z - each.numpy().ravel()).sum() for each, weight in pairs)

    result = fej.compromise(soft, 0 * START, [SETS[name].build(1.0)], weights)
    assert excess(SETS[name], result.x) < 1e-3
    assert miss(result.x.numpy().ravel()) < 1.002 * least(miss, SETS[name])


@every_set
def test_sets_that_meet_need_no_compromise(name):
    result = fej.compromise([SETS[name].build(1.0), SETS["box"].build(1.0)], START)
    assert result.converged.all() and excess(SETS[name], result.x) < 1e-3


def test_a_set_that_gives_only_cuts_is_missed_by_its_distance():
    disk = fej.LevelSet(lambda x: x.square().sum(1) - 1)
    point = fej.KnownPixels(torch.tensor([3.0, 4.0]), torch.ones(2))
    result = fej.compromise([disk, point], torch.zeros(1, 2))
    assert_close(result.x, torch.tensor([[1.8, 2.4]]), atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda box: fej.minimize("l1", [box], START), "objective must be"),
        (lambda box: fej.minimize(torch.sum, [box], outside(2)), "one value for each image"),
        (lambda box: fej.compromise([box], START, weights=[1, 2]), "weights needs"),
        (lambda box: fej.compromise([box], START, weights=[0]), "weights needs"),
        (lambda box: fej.project([box], START, accuracy=-1), "accuracy"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(fej.Box(0, 1))


def test_hard_sets_that_do_not_meet_are_told():
    with pytest.warns(RuntimeWarning, match="hard sets"):
        hard = [fej.Box(0, 1), fej.TotalFlux(99.0)]
        result = fej.compromise([fej.Box(high=0)], START, hard, max_iter=50)
    assert result.status == (fej.Status.STALLED,) and result.x.max() <= 1


def test_a_stalled_run_returns_nearly_the_best_that_it_reached():
    places = torch.linspace(0, 1, 80).double()
    beams = (-((places[:, None] - places[::4]) / 0.08).square()).exp()
    wanted = 60.0 * ((places - 0.5).abs() < 0.2)
    widths = 0.5 + 25 * (((places - 0.5).abs() - 0.2).abs() < 0.05)
    sets, seen = [fej.Slabs(beams, wanted, widths), fej.Box(0)], []
    result = fej.solve(sets, torch.zeros(1, 20).double(), callback=lambda now: seen.append(now))
    assert result.status == (fej.Status.STALLED,)
    assert result.violation < 2 * min(now.violation[0] for now in seen) and result.x.min() > -1e-3


@pytest.mark.parametrize("is_one_operator", [False, True])
@pytest.mark.parametrize("scale", [1e3, 1e4])
def test_a_compromise_sees_an_operator_beside_a_far_larger_one(scale, is_one_operator):
    large, small = scale * randn(9, 12), randn(12, 12, seed=1)
    matrix = torch.cat([large, small])
    seen = torch.cat([large @ randn(12, seed=2).sigmoid(), randn(12, seed=3)])
    parts = [slice(None)] if is_one_operator else [slice(9), slice(9, None)]
    sets = [fej.ResidualBall(matrix[part].float(), seen[None, part].float(), 0.0) for part in parts]
    result = fej.compromise(sets, torch.zeros(1, 12), hard=[fej.Box(0, 1)])
    best = optimize.lsq_linear(matrix.numpy(), seen.numpy(), (0, 1), method="bvls", tol=1e-14)
    assert result.status == (fej.Status.STALLED,)
    assert_close(result.x[0].double(), torch.from_numpy(best.x), atol=1e-2, rtol=0)


@pytest.mark.parametrize("hard", [[fej.Box(0, 1e3)], [fej.EuclideanBall(2e3)]])
def test_a_compromise_of_sets_that_meet_misses_none_whatever_their_scales(hard):
    matrix, x = 1e3 * randn(3, 4).float(), 1e3 * randn(1, 4, seed=1).sigmoid().float()
    ball = fej.ResidualBall(matrix, x @ matrix.T, 1e-3 * (x @ matrix.T).norm())
    result = fej.compromise([ball, fej.TotalFlux(x.sum())], 0 * x, hard=hard)
    assert result.converged.all() and abs(result.x.sum() / x.sum() - 1) < 1e-4


@pytest.mark.parametrize("is_periodic", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_projection_onto_a_thin_sliver_is_as_near_as_its_status_says(is_periodic):
    """Balls that barely overlap, and known frequencies. The truth is from the dual problem."""
    blur, truth = fej.Blur(fej.gaussian_kernel(12.0, dims=1)), randn(1, 400).cumsum(1)
    seen = blur(truth) + 0.1 * randn(2, 400, seed=1)
    radius = float((seen - blur(truth)).norm(dim=1).max())
    known = fej.KnownFrequencies(torch.fft.fft(truth), torch.arange(400) < 3)
    sets = [fej.ResidualBall(blur if is_periodic else blur.forward, y, radius) for y in seen]
    x0 = fej.solve([*sets, known], 0 * truth, method="extrapolated", max_iter=300).x
    matrix = blur(torch.eye(400).double()).T
    free, inside = known(torch.eye(400).double()) - known(0 * truth), known(x0)[0]
    along, residuals = matrix @ free, matrix @ inside - seen

    def move(multipliers):
        system = torch.eye(400) + multipliers.sum() * along.T @ along
        return -torch.linalg.solve(system, along.T @ (multipliers @ residuals))

    def minus_dual(values):
        step = move(multipliers := torch.from_numpy(values))
        excess = (residuals + along @ step).square().sum(1) - radius**2
        return -float(step @ step + multipliers @ excess), -excess.numpy()

    best = optimize.minimize(minus_dual, [1, 1], jac=True, bounds=[(0, None)] * 2, tol=1e-14)
    nearest, result = inside + move(torch.from_numpy(best.x)), fej.project([*sets, known], x0)
    assert result.converged.all()
    assert (result.x - nearest).norm() < 0.02 * (x0 - nearest).norm()
