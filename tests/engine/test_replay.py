"""A replayed run is the same run. Without a GPU, recorded operations stand in for the graph."""

import gc
import weakref
from types import SimpleNamespace

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torchfej as fej
from benchmarks.problems import ImageProblem, SignalProblem
from benchmarks.watching import Waits
from tests.support.devices import OneDevice
from tests.support.problems import both_methods, image_problem
from tests.support.tensors import close
from torchfej.core.windows import map_tensors
from torchfej.engine import deepest, loop, replay
from torchfej.engine.method import State

LAW = fej.RandomRelaxation.uniform(1.5, 2.3)


def record(graph):
    """As in a capture, what the host computes is fixed, and the step itself is not taken."""
    before = map_tensors(graph.state, torch.clone).tensors()
    graph.graph = SimpleNamespace(replay=make_fx(lambda: graph._step_in_place())())
    replay._overwrite(graph.state, before)
    return graph.graph


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    if request.param == "cpu":
        monkeypatch.setattr(replay, "_can_capture", lambda state: True)
        monkeypatch.setattr(replay._Graph, "_capture", record)
        monkeypatch.setattr(replay._Graph, "close", lambda graph: setattr(graph, "graph", None))
        monkeypatch.setattr(deepest, "_is_captured", lambda x: True)
    return request.param


@pytest.fixture
def replays(device, monkeypatch):
    """The iterations that came from a graph."""
    steps, step = [], replay._Graph.step

    def watched(graph, iteration):
        steps.extend([iteration] * (graph.graph is not None))
        return step(graph, iteration)

    monkeypatch.setattr(replay._Graph, "step", watched)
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
    assert replays == list(range(18, 90))
    close(result.x, plain.x, 1e-5)
    for now, wanted in zip(seen, expected, strict=True):
        close(now.x, wanted.x, 1e-5)
        assert now.relaxation == wanted.relaxation
        assert torch.allclose(now.extrapolation, wanted.extrapolation, rtol=1e-4)


def test_the_default_method_takes_the_steps_of_a_plain_run(device, replays, monkeypatch):
    problem = ImageProblem.batch([image_problem(name, 32) for name in ("camera", "astronaut")])
    sets, x0 = problem.sets(device), torch.zeros_like(problem.truth).to(device, torch.float64)
    result = fej.solve(sets, x0, relaxation=0.3)
    monkeypatch.setattr(replay, "_can_capture", lambda state: False)
    plain = fej.solve(sets, x0, relaxation=0.3)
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


@both_methods
@pytest.mark.parametrize("fault", ["refused", "wrong"])
def test_a_capture_that_fails_is_not_used(method, fault, device, replays, monkeypatch):
    def capture(graph):
        if fault == "refused":
            raise RuntimeError("operation not permitted when stream is capturing")
        graph.graph = SimpleNamespace(replay=lambda: graph.state.x.add_(1))
        return graph.graph

    monkeypatch.setattr(replay._Graph, "_capture", capture)
    monkeypatch.setattr(replay._Graph, "close", lambda graph: setattr(graph, "graph", None))
    box, settings = fej.Box(0, 1).to(device), method | {"relaxation": 0.01, "max_iter": 60}
    result = fej.solve([box], torch.full((1, 1), 9.0, device=device).double(), **settings)
    close(result.x.cpu(), [[1 + 8 * 0.99**60]])
    assert not replays


@both_methods
def test_a_captured_step_neither_reads_from_the_device_nor_copies_to_it(method, monkeypatch):
    watches = []

    def capture(graph):
        with OneDevice(), Waits() as waits:
            graph._step_in_place()
        watches.append((waits.calls, waits.copies))
        raise RuntimeError

    monkeypatch.setattr(replay, "_can_capture", lambda state: True)
    monkeypatch.setattr(replay._Graph, "_capture", capture)
    monkeypatch.setattr(replay, "_LEAST_STEPS", 1)
    monkeypatch.setattr(loop, "read_on_host", lambda values: [[1.0]] * 3)
    problem = image_problem(side=32)
    fej.solve(problem.sets("meta"), problem.truth.to("meta"), max_iter=18, **method)
    assert watches == [([], 0)]


@pytest.mark.gpu
def test_a_replayed_run_leaves_no_memory_behind():
    problem = image_problem()
    sets, x0, held = problem.sets("cuda"), torch.zeros_like(problem.truth).cuda(), []
    for _ in range(6):
        fej.solve(sets, x0, method="extrapolated", block_size=2, max_iter=100)
        fej.solve(sets, x0, relaxation=0.2)
        held.append((torch.cuda.memory_allocated(), torch.cuda.memory_reserved()))
    assert held[2] == held[-1]


def test_listing_a_states_tensors_keeps_none_alive():
    state = State.at(torch.zeros(1, 1, 4))._replace(memory=((torch.ones(1),),))
    held = weakref.ref(state.memory[0][0])
    gc.disable()
    try:
        assert len(state.tensors()) == 4
        del state
        assert held() is None
    finally:
        gc.enable()
