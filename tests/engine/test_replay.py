"""A replayed run is the same run. Without a GPU, calling the step stands in for its graph."""

import pytest
import torch

import torchfej as fej
from benchmarks.problems import ImageProblem, SignalProblem
from tests.support.problems import image_problem
from tests.support.tensors import close
from torchfej.engine import deepest, replay

LAW = fej.RandomRelaxation.uniform(1.5, 2.3)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    if request.param == "cpu":
        monkeypatch.setattr(replay, "_can_capture", lambda state: True)
        monkeypatch.setattr(replay._Graph, "_replay", replay._Graph._step_in_place)
        monkeypatch.setattr(deepest, "_is_captured", lambda x: True)
    return request.param


@pytest.fixture
def replays(device, monkeypatch):
    steps, step = [], replay._Graph.step
    monkeypatch.setattr(replay._Graph, "step", lambda *args: steps.append(1) or step(*args))
    return steps


@pytest.mark.parametrize(
    "settings",
    [
        {"block_size": 1, "relaxation": 1.9},
        {"block_size": 2, "relaxation": LAW, "seed": [3, 4]},
        {"block_size": 3, "relaxation": LAW, "weights": [1, 2, 3]},
        {"block_size": 2, "method": "error_tolerant"},
    ],
)
@pytest.mark.parametrize("kind", ["image", "signal"])
def test_every_iterate_is_that_of_a_plain_run(kind, settings, device, replays, monkeypatch):
    problem = image_problem(side=32) if kind == "image" else SignalProblem.simulate(0)
    sets = problem.sets(device)[:6]
    x0 = torch.cat([0 * problem.truth, -problem.truth]).to(device, torch.float64)

    def run():
        seen, given = [], {"method": "extrapolated", "tol": 0, "max_iter": 90} | settings
        return fej.solve(sets, x0, callback=seen.append, **given), seen

    result, seen = run()
    monkeypatch.setattr(replay, "_can_capture", lambda state: False)
    plain, expected = run()
    assert len(replays) == 90 - 16
    close(result.x, plain.x, 1e-5)
    for now, wanted in zip(seen, expected, strict=True):
        close(now.x, wanted.x, 1e-5)
        assert now.relaxation == wanted.relaxation
        assert torch.allclose(now.extrapolation, wanted.extrapolation, rtol=1e-4)


def test_the_default_method_takes_the_steps_of_a_plain_run(device, replays, monkeypatch):
    problem = ImageProblem.batch([image_problem(name, 32) for name in ("camera", "astronaut")])
    sets, x0 = problem.sets(device), torch.zeros_like(problem.truth).to(device, torch.float64)
    result = fej.solve(sets, x0, relaxation=0.8)
    monkeypatch.setattr(replay, "_can_capture", lambda state: False)
    plain = fej.solve(sets, x0, relaxation=0.8)
    assert len(replays) > 5 and result.converged.all()
    assert torch.equal(result.iterations, plain.iterations)
    close(result.x, plain.x, 1e-3)


def test_images_that_finish_apart_get_their_own_results(device, replays, monkeypatch):
    sets = [fej.Box(0, 1).to(device), fej.Box(0.5, 2).to(device)]
    x0 = torch.tensor([[3.0], [1e4], [-1e9]], device=device).double()
    settings = {"method": "extrapolated", "relaxation": 0.2, "check_every": 7}
    result = fej.solve(sets, x0, **settings)
    monkeypatch.setattr(replay, "_can_capture", lambda state: False)
    plain = fej.solve(sets, x0, **settings)
    assert replays and len(result.iterations.unique()) == 3
    assert torch.equal(result.iterations, plain.iterations)
    close(result.x, plain.x)


def test_a_run_with_a_gradient_or_a_users_code_is_not_replayed(device, replays):
    box, x0 = fej.Box(0, 1).to(device), torch.full((1, 2), 9.0, device=device)
    settings = {"method": "extrapolated", "relaxation": 0.01, "max_iter": 60}
    fej.solve([box], x0.clone().requires_grad_(), **settings)
    fej.solve([box, fej.LevelSet(lambda x: x.sum(1))], x0, **settings)
    fej.solve([box], x0, **settings | {"relaxation": lambda iteration, x: 0.01})
    assert not replays


@pytest.mark.gpu
def test_a_replayed_run_leaves_no_memory_behind():
    problem = image_problem()
    sets, x0, held = problem.sets("cuda"), torch.zeros_like(problem.truth).cuda(), []
    for _ in range(6):
        fej.solve(sets, x0, method="extrapolated", block_size=2, max_iter=100)
        fej.solve(sets, x0, relaxation=0.5)
        held.append((torch.cuda.memory_allocated(), torch.cuda.memory_reserved()))
    assert held[2] == held[-1]
