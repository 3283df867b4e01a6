"""Device-correctness without a GPU: meta tensors hold no values, so any read of one fails."""

import itertools

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchfej as fej
from tests.support.catalogue import SETS, outside
from tests.support.problems import both_methods, image_problem
from tests.support.tensors import close
from torchfej.engine import loop

WAITING = {
    *("item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "__index__"),
    *("nonzero", "argwhere", "masked_select", "unique", "equal", "allclose"),
    *("linalg_solve", "linalg_inv", "linalg_cholesky"),  # these read their error codes
}
# A copy from the host waits too, unless it is asked not to.
FROM_HOST = {"new_tensor", "tensor", "as_tensor"}


class Waits(TorchFunctionMode):
    """Lists the calls that would make the host wait for an accelerator."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, result = getattr(func, "__name__", ""), func(*args, **(kwargs or {}))
        if name in WAITING or (name in FROM_HOST and result.is_meta):
            self.calls.append(name)
        return result


class OneDevice(TorchFunctionMode):
    """Meta kernels let CPU tensors mix in where CUDA would refuse; this refuses too."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        given = [*args, *(kwargs or {}).values()]
        given += [item for value in given if isinstance(value, list | tuple) for item in value]
        devices = {value.device for value in given if torch.is_tensor(value) and value.ndim}
        assert len(devices) <= 1 or func.__name__ == "_has_compatible_shallow_copy_type", func
        return func(*args, **(kwargs or {}))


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


@both_methods
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_the_result_of_the_cpu(method):
    problem, x0 = image_problem(), torch.zeros(1, 1, 64, 64).double()
    on_gpu = fej.solve(problem.sets("cuda"), x0.cuda(), max_iter=20, **method)
    assert on_gpu.x.is_cuda
    close(on_gpu.x.cpu(), fej.solve(problem.sets(), x0, max_iter=20, **method).x, 1e-4)
