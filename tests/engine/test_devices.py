"""Device-correctness without a GPU: meta tensors hold no values, so any read of one fails."""

import itertools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchfej as fej
from benchmarks.watching import Operations, Waits
from tests.support.catalogue import SETS, outside
from tests.support.devices import OneDevice
from tests.support.problems import FAST, PAPER, both_methods, image_problem
from tests.support.tensors import close
from torchfej.engine import loop


@pytest.fixture
def scripted_checks(monkeypatch):
    """Stands in for the one read of a check: from the second on, each finishes one image."""
    numbers = itertools.count()

    def read(values):
        rows, running = values.shape
        violation = [0.0 if next(numbers) else 1.0] + [1.0] * (running - 1)
        return [violation] + [[1.0] * running] * (rows - 1)

    monkeypatch.setattr(loop, "read_on_host", read)


@both_methods
@pytest.mark.usefixtures("scripted_checks")
def test_a_run_stays_on_its_device_and_never_waits_in_a_step(method):
    names = ["box", "ball", "exact ball", "slabs", "reflect slabs", "frequencies", "user's own"]
    sets = [SETS[name].build(1.0).to("meta") for name in names]
    method = method and method | {"block_size": 5}
    x0, law = outside(2).to("meta"), fej.RandomRelaxation.uniform(1, 1.9)
    settings = method | {"relaxation": law, "check_every": 1, "seed": [1, 2]}
    with OneDevice(), Waits() as waits:
        result = fej.solve(sets, x0, **settings)
    assert waits.calls == [] and result.x.shape == x0.shape
    assert all(t.is_meta for t in (result.x, result.converged, result.violation, result.iterations))


@pytest.mark.usefixtures("scripted_checks")
def test_the_members_of_a_sampled_family_follow_the_image():
    family = fej.SampledFamily(SETS["sampled"].build(1.0).sampler, draws=2)
    assert fej.solve([family], outside(1).to("meta")).x.is_meta


def halve(x, *_):
    return x / 2


@pytest.mark.usefixtures("scripted_checks")
@pytest.mark.parametrize(
    "run",
    [
        lambda x: fej.krasnoselskii_mann(halve, x),
        lambda x: fej.forward_backward(halve, halve, x, lipschitz=1),
        lambda x: fej.douglas_rachford(halve, halve, x),
        lambda x: fej.davis_yin(halve, halve, halve, x, lipschitz=1),
        lambda x: fej.stochastic_euler(halve, x, cocoercivity=1, exact=halve, check_every=2),
        lambda x: fej.solve_with_cuts(lambda x, _: (x, 1.0), x, check_every=2),
    ],
)
def test_the_other_entries_stay_on_their_device(run):
    x0 = torch.ones(2, 3, device="meta")
    with OneDevice(), Waits() as waits:
        assert run(x0).x.is_meta
    assert waits.calls == []


@both_methods
@pytest.mark.parametrize(("steps", "check_every"), [(2, 2), (6, 6), (6, 3), (6, 1)])
def test_the_host_waits_once_for_each_check(method, steps, check_every):
    problem = image_problem(side=32)
    sets, x0 = problem.sets(), torch.zeros_like(problem.truth)
    with Waits() as before_any_step:
        fej.solve(sets, x0, max_iter=0, **method)
    with Waits() as waits:
        fej.solve(sets, x0, tol=0, max_iter=steps, check_every=check_every, **method)
    assert len(before_any_step.calls) <= 2  # the first check, and one look at the box's bounds
    assert waits.calls == before_any_step.calls + ["tolist"] * (steps // check_every)


class Kernels(TorchDispatchMode):
    """Counts the operations that are no views, which an accelerator would launch."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("method", "most"), [(FAST, 67), (PAPER, 25)], ids=["fast", "paper"])
def test_a_step_of_the_papers_image_launches_few_kernels(method, most):
    problem, counts = image_problem(side=32), []
    for steps in (6, 36):
        with Kernels() as kernels:
            settings = method | {"tol": 0, "max_iter": steps, "relaxation": 0.1}
            result = fej.solve(problem.sets(), 0 * problem.truth, **settings)
        assert result.iterations == steps
        counts.append(kernels.count)
    assert 0 < counts[1] - counts[0] <= 30 * most


def test_the_operations_of_a_run_do_not_grow_with_its_batch():
    counts = []
    for copies in (2, 20):
        x0 = torch.tensor([[0.5, 0.5], [4.0, 0.0], [0.7, 0.8]]).repeat(copies, 1)
        with Operations() as operations:
            assert fej.solve([fej.Box(0, 1), fej.TotalFlux(1.5)], x0).converged.all()
        counts.append(len(operations.names))
    assert counts[0] == counts[1]


def test_a_plain_number_keeps_its_digits_unless_the_device_may_lack_float64():
    box = fej.Box(0.1, 0.7)
    assert box.to("cpu").share_memory()(torch.zeros(1, 1).double()) == 0.1
    with Operations() as operations:
        box.to("meta")
    assert operations.device_types == {torch.float32} and box.low.is_meta


@both_methods
@pytest.mark.gpu
def test_a_gpu_gives_the_result_of_the_cpu(method):
    problem, x0 = image_problem(), torch.zeros(1, 1, 64, 64).double()
    on_gpu = fej.solve(problem.sets("cuda"), x0.cuda(), max_iter=20, **method)
    assert on_gpu.x.is_cuda
    close(on_gpu.x.cpu(), fej.solve(problem.sets(), x0, max_iter=20, **method).x, 1e-4)
