"""Layers with check=False: the same results from fixed work, under every kind of tracing."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchfej as fej
from benchmarks.watching import Operations, Waits
from tests.support import instruments
from tests.support.catalogue import INSIDE, SETS, outside
from tests.support.devices import OneDevice
from tests.support.photographs import KERNEL, sharp, shot
from tests.support.tensors import lengths, randn

TRUTH = torch.stack([sharp("camera", 24), sharp("clock_motion", 24).mean(0, keepdim=True)])
SEEN = fej.Blur(KERNEL)(TRUTH) + 0.009 * randn(*TRUTH.shape, dtype=torch.float32)


class Consistent(nn.Module):
    """Takes one input, like the other layers."""

    def __init__(self, operator, **options):
        super().__init__()
        self.layer = fej.DataConsistency(operator, noise=0.01, check=False, **options)

    def forward(self, x):
        return self.layer(0.5 * x, x)


LAYERS = {
    "deblur": lambda: fej.Deblur(KERNEL, noise=0.01, iterations=1, check=False),
    "projection": lambda: Consistent(fej.Blur(KERNEL)),
    "consistency": lambda: Consistent(
        fej.Blur(KERNEL, "reflect"), constraints=[fej.Box(0, 1)], max_iter=2
    ),
    "constrain": lambda: fej.Constrain(
        [fej.Box(0.2, 0.6), fej.TotalFlux(200.0)], max_iter=2, check=False
    ),
}
OTHERS = {
    "either noise": lambda: fej.Deblur(KERNEL, iterations=1, check=False),
    "photograph": lambda: fej.Deblur(KERNEL, light="srgb", check=False),
    "counts": lambda: fej.Deblur(KERNEL, prior="tv", gain=1e-4, iterations=2, check=False),
    "constrained": lambda: fej.Deblur(
        KERNEL, prior="tv", noise=0.01, constraints=[fej.Box(0.1, 0.9)], check=False
    ),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
every_setting = pytest.mark.parametrize("make", (LAYERS | OTHERS).values(), ids=LAYERS | OTHERS)


@every_setting
def test_the_work_is_fixed_and_nothing_is_read(make):
    layer, traces = make(), []
    for image in (SEEN, 0 * SEEN, SEEN.masked_fill(SEEN > 0.6, torch.nan)):
        with Waits() as waits, Operations() as operations:
            layer(image)
        assert waits.calls == []
        traces.append(operations.names)
    assert traces[0] == traces[1] == traces[2]
    assert not any("median" in name for name in traces[0])  # not deterministic on CUDA


@pytest.mark.slow
@every_setting
def test_on_a_device_nothing_comes_from_the_host_and_nothing_is_float64(make):
    layer, image = make().to("meta"), SEEN.to("meta")
    with OneDevice(), Waits() as waits, Operations() as operations:
        assert layer(image).shape == image.shape
    assert waits.calls == [] and waits.copies == 0
    assert not operations.device_types & {torch.float64, torch.complex128}


@pytest.mark.slow
@every_layer
@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build of torch")
def test_it_runs_on_fake_cuda_tensors(make):
    layer = make()
    with FakeTensorMode(allow_non_fake_inputs=True):
        state = {
            name: torch.empty(values.shape, dtype=values.dtype, device="cuda")
            for name, values in layer.named_buffers()
        }
        image = torch.empty(SEEN.shape, device="cuda")
        output = torch.func.functional_call(layer, state, (image,))
    assert output.is_cuda and output.shape == SEEN.shape


@pytest.mark.slow
@every_setting
@pytest.mark.filterwarnings("error")
def test_each_image_has_its_own_gradient_under_vmap(make):
    layer, x = make().double(), SEEN.double().requires_grad_()
    (expected,) = torch.autograd.grad(layer(x).square().sum(), x)
    each = torch.vmap(torch.func.grad(lambda image: layer(image[None]).square().sum()))
    assert expected.abs().sum() > 0
    assert_close(each(x.detach()), expected, atol=1e-5, rtol=1e-5)


def test_vmap_may_run_over_kernels_alone():
    layer, kernels = fej.Deblur(prior="tv", check=False), torch.stack([KERNEL, KERNEL.T])
    mapped = torch.vmap(layer, in_dims=(None, 0))(SEEN, kernels)
    assert_close(mapped[1], layer(SEEN, KERNEL.T), atol=1e-4, rtol=0)


@pytest.mark.slow
@every_layer
def test_it_compiles_to_one_graph(make, monkeypatch):
    # Compiled operations round differently, which bfloat16 would magnify.
    monkeypatch.setattr("torchfej.priors.learned.has_fast_bfloat16", lambda device: False)
    layer = make()
    assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(SEEN), layer(SEEN))
    torch.compiler.reset()


@pytest.mark.slow
def test_a_compiled_layer_trains_its_kernel_and_takes_another_batch():
    layer = copy.deepcopy(Consistent(fej.Blur(nn.Parameter(KERNEL.clone()))))
    compiled, weights = torch.compile(layer, fullgraph=True, backend="aot_eager"), layer.parameters
    for image in (SEEN, SEEN.repeat(2, 1, 1, 1)):
        losses = (each(image).square().sum() for each in (compiled, layer))
        gradients = (torch.autograd.grad(loss, list(weights())) for loss in losses)
        assert_close(*gradients, rtol=1e-3, atol=1e-3)
    torch.compiler.reset()


def _scenes():
    seen, truth = shot(side=74)
    yield "even noise", seen, truth, KERNEL, {}
    yield "total variation", seen, truth, KERNEL, {"prior": "tv", "noise": 0.01}
    yield "a wrong kernel", seen, truth, KERNEL.T, {"noise": 0.003}
    marred = seen.clone()
    marred[:, 20, 30], marred[:, 40:43, 10:13] = 5, torch.nan
    yield "a hot pixel and a gap", marred, truth, KERNEL, {}
    yield "highlights", *shot("astronaut", side=74), KERNEL, {}
    pair = instruments.snapshot(sharp("coffee", 84), KERNEL)
    yield "a photograph", *map(instruments.tensor, pair), KERNEL, {"light": "srgb"}
    for shape in ((48, 48), (12, 24, 24)):
        pair = instruments.counted(300 * instruments.threads(shape), 1.0)
        kernel = fej.gaussian_kernel(1.0, dims=len(shape))
        yield f"counts {shape}", *map(instruments.tensor, pair), kernel, {"gain": 1.0}
    stars = torch.full((1, 64, 64), 20.0)
    stars[0, 12::20, 12::20] += torch.logspace(2, 5, 9).view(3, 3)
    kernel, generator = fej.gaussian_kernel(2.0), torch.Generator().manual_seed(0)
    yield (
        "counts of no stated gain",
        torch.poisson(fej.Blur(kernel)(stars), generator),
        stars,
        kernel,
        {},
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("scene", list(_scenes()), ids=lambda scene: scene[0])
def test_deblurring_is_within_3_percent_of_the_checked_layer(scene):
    _, seen, truth, kernel, options = scene
    checked, unchecked = (
        (fej.Deblur(kernel, check=check, **options)(seen) - truth).norm() for check in (True, False)
    )
    assert unchecked < 1.03 * checked


@pytest.mark.slow
@given(
    st.sampled_from(["periodic", "valid", "reflect"]),
    st.booleans(),
    st.floats(0.001, 3),
    st.integers(1, 99),
)
def test_consistency_is_within_3_percent_and_never_further_from_the_truth(
    boundary, boxed, error, seed
):
    blur, constraints = fej.Blur(KERNEL, boundary), [fej.Box(0, 1)] * boxed
    seen = blur(TRUTH) + 0.008 * randn(*blur(TRUTH).shape, dtype=torch.float32)
    estimate = TRUTH + error * randn(*TRUTH.shape, seed=seed, dtype=torch.float32)

    def error_of(**options):
        layer = fej.DataConsistency(blur, 0.01, constraints=constraints, **options)
        return lengths(layer(estimate, seen) - TRUTH)

    unchecked = error_of(check=False)
    assert (unchecked <= lengths(estimate - TRUTH) * (1 + 1e-6)).all()
    if error > 1:  # off by more than the whole range: the manual says that this needs more steps
        unchecked = error_of(check=False, max_iter=200)
    assert (unchecked <= 1.03 * error_of()).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in SETS if name != "sampled"])
def test_every_set_takes_the_steps_of_a_checked_run_under_vmap(name):
    sets, x = [SETS[name].build(1.0)], outside(2)
    mapped = torch.vmap(fej.Constrain(sets, max_iter=1, check=False))(x[:, None])[:, 0]
    assert (lengths(mapped - INSIDE) < lengths(x - INSIDE)).all()
    path = []
    fej.solve(sets, x, max_iter=1, callback=lambda progress: path.append(progress.x))
    assert_close(mapped, path[-1])


@pytest.mark.parametrize("constraints", [[], [fej.Box(0, 1)]])
def test_a_good_estimate_passes_and_a_bad_image_spoils_no_gradient(constraints):
    kernel, estimate = nn.Parameter(KERNEL.clone()), TRUTH.repeat(2, 1, 1, 1)
    seen, estimate[3] = SEEN.repeat(2, 1, 1, 1), 0.5
    seen[1, 0, 3, 3] = torch.nan
    layer = fej.DataConsistency(fej.Blur(kernel), 0.02, constraints=constraints, check=False)
    output = layer(estimate.requires_grad_(), seen)
    assert torch.equal(output[:3], estimate[:3]) and not torch.equal(output[3], estimate[3])
    output.sum().backward()
    assert_close(estimate.grad[:3], torch.ones_like(estimate[:3]))
    assert kernel.grad.isfinite().all()


def test_sets_that_do_not_meet_give_a_bounded_image():
    sets = [fej.HalfSpace(torch.tensor([1.0, 1e-7]), -1), fej.HalfSpace(-torch.eye(2)[0], -1)]
    assert fej.Constrain(sets, check=False)(torch.tensor([[3.0, 0.0]])).norm() < 10


def test_sets_that_do_not_meet_give_a_finite_gradient():
    layer = fej.Constrain([fej.Box(0, 1), fej.EuclideanBall(1.0, 2.0)], check=False)
    x = randn(3, 8, dtype=torch.float32).requires_grad_()
    layer(x).sum().backward()
    assert x.grad.isfinite().all()


def test_the_weights_of_the_prior_are_no_part_of_the_layers_state():
    layer, checked = fej.Deblur(KERNEL, check=False), fej.Deblur(KERNEL)
    assert layer.state_dict().keys() == checked.state_dict().keys()
    assert list(layer.parameters()) == []
    assert torch.equal(pickle.loads(pickle.dumps(layer))(SEEN), layer(SEEN))


def test_what_needs_a_decision_is_refused():
    with pytest.raises(ValueError, match="cannot decide"):
        fej.Deblur(KERNEL, light="auto", check=False)


@pytest.mark.parametrize("options", [{}, {"noise": [0.01, 0.02]}, {"prior": "tv", "tile": 32}])
def test_a_checked_batch_reads_from_the_device_three_times(options):
    batch = shot(side=160)[0].repeat(2, 1, 1, 1)
    with Waits() as waits:
        result = fej.deblur(batch, KERNEL, **options)
    assert result.converged.all() and len(waits.calls) == 3 + result.iterations.max()


@pytest.mark.gpu
@every_setting
def test_a_cuda_graph_replays_the_result_of_the_cpu(make):
    layer, image, stream = make().cuda(), torch.zeros_like(SEEN).cuda(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):  # plans for the FFTs are made before the capture
        layer(image)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        output = layer(image)
    image.copy_(SEEN)
    graph.replay()
    assert (output.cpu() - make()(SEEN)).square().mean().sqrt() < 0.01


@pytest.mark.gpu
def test_deblur_on_a_gpu_takes_a_kernel_from_the_cpu_and_is_deterministic(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (fej.deblur(1000 + SEEN.cuda(), KERNEL).x for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first, second)
    assert (first.cpu() - fej.deblur(1000 + SEEN, KERNEL).x).square().mean().sqrt() < 0.01


@pytest.mark.slow
def test_sets_may_share_an_operator_or_a_parameter_in_a_compiled_layer():
    kernel = nn.Parameter(KERNEL.clone())
    blurs = [*[fej.Blur(kernel)] * 2, fej.Blur(kernel)]
    layer = fej.Constrain([fej.ResidualBall(b, SEEN, 1.0) for b in blurs], max_iter=1, check=False)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    gradients = [torch.autograd.grad(each(0 * SEEN).sum(), kernel) for each in (compiled, layer)]
    assert_close(*gradients, rtol=1e-3, atol=1e-2)
    assert all(blur.kernel is kernel for blur in blurs)
    torch.compiler.reset()
