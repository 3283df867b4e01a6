"""What every set must do. The sets are listed in tests/support/catalogue.py."""

import numpy as np
import pytest
import torch
from scipy import optimize

import torchfej as fej
from tests.support.catalogue import INSIDE, SETS, SHAPE, excess, outside
from tests.support.problems import both_methods, iterates, squared_distances
from tests.support.tensors import close, copies, lengths

projectors = pytest.mark.parametrize("name", [n for n, case in SETS.items() if case.is_projector])


@pytest.fixture(params=SETS)
def case(request):
    return SETS[request.param]


def test_every_exported_set_is_on_the_checklist():
    exported = [getattr(fej, name) for name in fej.__all__]
    kinds = {
        kind for kind in exported if isinstance(kind, type) and issubclass(kind, fej.ConvexSet)
    }
    assert kinds - {type(case.build(1.0)) for case in SETS.values()} == {fej.ConvexSet}


@projectors
def test_a_projector_matches_scipy_and_is_idempotent(name):
    case, x = SETS[name], outside(1)
    start, constraint = x.numpy().ravel(), case.build(1.0)
    conditions = [{"type": "eq", "fun": case.zero}]
    if case.at_most_zero:
        conditions = [{"type": "ineq", "fun": lambda z: -case.at_most_zero(z)}]
    nearest = optimize.minimize(
        lambda z: (np.sum((z - start) ** 2) / 2, z - start),
        start,
        jac=True,
        constraints=conditions,
        tol=1e-12,
    )
    close(constraint(x).flatten(), nearest.x, 1e-5)
    close(constraint(constraint(x)), constraint(x))


def test_it_is_firmly_quasinonexpansive(case):
    constraint, x = case.build(1.0), outside(50)
    members = torch.cat([fej.solve([constraint], outside(4), tol=1e-9).x, INSIDE[None]])
    moved = constraint(x)
    for member in members:
        slack = lengths(x - member) ** 2 - lengths(moved - member) ** 2 - lengths(moved - x) ** 2
        assert slack.min() > -1e-6


def test_only_its_own_points_are_fixed_and_free_of_violation(case):
    constraint, x = case.build(1.0), torch.cat([INSIDE[None], outside(1)])
    assert excess(case, x[:1]) < 1e-12 and excess(case, x[1:]) > 0.1
    for measure in (lengths(constraint(x) - x), constraint.violation(x)):
        assert measure.shape == (2,) and 0 <= measure[0] < 1e-12 and measure[1] > 1e-2


@pytest.mark.parametrize("scale", [255.0, 65535.0, 1e-3])
def test_the_violation_does_not_depend_on_the_range_of_the_data(case, scale):
    x, unit, scaled = outside(dtype=torch.float32), case.build(1.0), case.build(scale)
    close(scaled.violation(scale * x), unit.violation(x), 1e-4)
    close(scaled(scale * x) / scale, unit(x), 1e-4)


def test_images_do_not_affect_each_other(case):
    constraint, x = case.build(1.0), outside()
    x[2, 0, 1, 1] = torch.nan
    for apply in (constraint, constraint.violation):
        close(apply(x)[:2], torch.cat([apply(x[:1]), apply(x[1:2])]))
    assert fej.solve([constraint], x, max_iter=0).status[2] is fej.Status.NOT_FINITE


def test_half_precision_is_computed_in_float32(case):
    constraint = case.build(1.0)
    for dtype in (torch.float16, torch.bfloat16):
        x = outside(dtype=dtype)
        with torch.autocast("cpu"):
            moved, violation = constraint(x), constraint.violation(x)
        assert moved.dtype == violation.dtype == dtype
        close(moved, constraint(x.float()), torch.finfo(dtype).eps)
        close(violation, constraint.violation(x.float()), torch.finfo(dtype).eps)


def test_any_layout_or_mode_works_and_nothing_is_modified(case):
    constraint, x = case.build(1.0), outside().mT.contiguous().mT
    data = {name: value.clone() for name, value in constraint.state_dict().items()}
    expected = constraint(outside())
    close(constraint(x), expected)
    close(constraint.violation(x), constraint.violation(outside()))
    fej.solve([constraint], x, max_iter=2)
    assert torch.equal(x, outside())
    torch.testing.assert_close(dict(constraint.state_dict()), data, rtol=0, atol=0)
    with torch.inference_mode():
        close(case.build(1.0)(outside()), expected)


def test_copies_and_casts_act_alike(case):
    constraint, x = case.build(1.0), outside()
    expected = constraint(x)
    for twin in copies(constraint):
        assert torch.equal(twin(x), expected)
    close(constraint.to(torch.float32).to(torch.float64)(x), expected, 1e-5)


def test_to_moves_all_its_data_and_no_value_is_read(case):
    constraint, x = case.build(1.0).to("meta"), outside(1).to("meta")
    assert constraint(x).is_meta and constraint(x).shape == x.shape
    assert constraint.violation(x).is_meta


def test_an_empty_batch(case):
    constraint, x = case.build(1.0), torch.zeros(0, *SHAPE)
    assert constraint(x).shape == x.shape and constraint.violation(x).shape == (0,)


def test_gradients_are_right_outside_and_finite_inside(case):
    constraint = case.build(1.0)
    assert torch.autograd.gradcheck(constraint, outside(1).requires_grad_(), fast_mode=True)
    x = torch.stack([INSIDE, torch.zeros_like(INSIDE)]).requires_grad_()
    assert torch.autograd.grad(constraint(x).sum(), x)[0].isfinite().all()


@both_methods
def test_a_run_reaches_it_without_moving_away_from_its_points(case, method):
    sets, x = [case.build(1.0), fej.Box(-3, 3)], outside(2)
    path = iterates(fej.solve, sets, x, tol=1e-5, check_every=5, **method)
    assert excess(case, path[-1]) < 1e-3
    assert squared_distances(path, INSIDE).diff(dim=0).max() < 1e-9


@both_methods
def test_a_run_measures_the_violation_that_the_set_reports(case, method):
    constraint, x = case.build(1.0), outside()
    reported = fej.solve([constraint], x, max_iter=0, **method).violation
    assert torch.equal(reported > 0, constraint.violation(x) > 0)
    if not isinstance(constraint, fej.SampledFamily):  # which draws other members in a run
        close(reported, constraint.violation(x))
