import copy
import pickle
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import KERNEL, sharp, shot

TRUTH = sharp(side=32)[None]
BLUR = fej.Blur(KERNEL)


def noise_like(x, seed=0):
    return torch.randn(x.shape, generator=torch.Generator().manual_seed(seed), dtype=x.dtype)


SEEN = BLUR(TRUTH) + 0.01 * noise_like(TRUTH)


class Consistent(nn.Module):
    """Takes one input, like the other layers."""

    def __init__(self):
        super().__init__()
        self.layer = fej.DataConsistency(BLUR, noise=0.01)

    def forward(self, x):
        return self.layer(0.5 * x, x)


LAYERS = {
    "deblur": lambda: fej.Deblur(KERNEL),
    "consistency": Consistent,
    "constrain": lambda: fej.Constrain([fej.Box(0.2, 0.6), fej.TotalFlux(400.0)]),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


@settings(max_examples=25)
@given(
    st.sampled_from(["periodic", "valid", "reflect"]),
    st.booleans(),
    st.floats(0.001, 3),
    st.integers(1, 99),
)
def test_the_output_agrees_with_the_data_and_is_never_further_from_the_truth(
    boundary, boxed, error, seed
):
    blur = fej.Blur(KERNEL, boundary)
    seen = blur(TRUTH) + 0.009 * noise_like(blur(TRUTH))
    estimate = TRUTH + error * noise_like(TRUTH, seed)
    layer = fej.DataConsistency(blur, 0.01, constraints=[fej.Box(0, 1)] * boxed)
    output = layer(estimate, seen)
    assert (output - TRUTH).norm() <= (estimate - TRUTH).norm() * (1 + 1e-6)
    radius = fej.noise_radius(seen.numel(), sigma=0.01, confidence=0.99)
    assert (blur(output.double()) - seen).norm() <= radius * (1 + 1e-4)


@pytest.mark.parametrize("constraints", [[], [fej.Box(0, 1)]])
def test_an_estimate_that_agrees_passes_unchanged_with_an_identity_gradient(constraints):
    estimate = TRUTH.clone().requires_grad_()
    output = fej.DataConsistency(BLUR, 0.02, constraints=constraints)(estimate, SEEN)
    assert torch.equal(output, TRUTH)
    assert_close(torch.autograd.grad(output.sum(), estimate)[0], torch.ones_like(TRUTH))


@pytest.mark.parametrize(
    ("boundary", "constraints"), [("periodic", []), ("zero", []), ("periodic", [fej.Box(0, 1)])]
)
def test_gradients_of_data_consistency(boundary, constraints):
    truth = TRUTH[..., :4, :5].double().clamp(0.2, 0.8).repeat(2, 1, 1, 1)
    kernel = torch.tensor([[0.5, 0.2], [0.1, 0.2]], dtype=torch.float64)
    seen = fej.Blur(kernel, boundary)(truth) + 0.01 * noise_like(truth)
    noise = torch.tensor(0.05, dtype=torch.float64)

    def output(estimate, seen, kernel, noise):
        layer = fej.DataConsistency(fej.Blur(kernel, boundary), noise, constraints=constraints)
        return layer(estimate, seen)

    inputs = [t.requires_grad_() for t in (truth + 0.4 * noise_like(truth, 1), seen, kernel, noise)]
    assert torch.autograd.gradcheck(output, inputs, fast_mode=True)


@pytest.mark.parametrize("prior", ["tv", "learned"])
@pytest.mark.parametrize("noise", [0.02, None])
def test_gradients_of_deblur(prior, noise):
    kernel = torch.tensor([[0.5, 0.2], [0.1, 0.25]], dtype=torch.float64)
    seen = 0.2 + 0.6 * TRUTH[..., :9, 12:22].double()
    inputs = [seen + 0.02 * noise_like(seen), kernel]
    inputs += [] if noise is None else [torch.tensor(noise, dtype=torch.float64)]
    layer = fej.Deblur(prior=prior, iterations=24)
    inputs = [t.requires_grad_() for t in inputs]
    assert torch.autograd.gradcheck(layer, inputs, eps=1e-8, fast_mode=True)


@pytest.mark.parametrize("prior", ["tv", "learned"])
@pytest.mark.parametrize("image", [torch.zeros(1, 16, 16), torch.ones(3, 16, 16), SEEN[0].round()])
def test_gradients_are_finite_on_flat_and_clipped_images(prior, image):
    image, kernel = image.clone().requires_grad_(), nn.Parameter(KERNEL.clone())
    with warnings.catch_warnings(action="ignore"):
        fej.Deblur(kernel, prior=prior)(image).square().sum().backward()
    assert image.grad.isfinite().all() and kernel.grad.isfinite().all()


def test_the_memory_kept_for_the_backward_pass_does_not_grow_with_the_iterations():
    def saved_bytes(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes), id):
            fej.Deblur(nn.Parameter(KERNEL.clone()), prior="tv", iterations=iterations)(SEEN)
        return sum(sizes)

    assert saved_bytes(200) < 1.5 * saved_bytes(20)


@pytest.mark.parametrize("constraints", [[], [fej.Box(0, 1)]])
def test_a_noise_level_that_nothing_fits_warns_and_gives_a_usable_image(constraints):
    blur, truth = fej.Blur(fej.gaussian_kernel(2.0)), sharp(side=64)
    seen = blur(truth) + 0.02 * noise_like(truth)
    with pytest.warns(RuntimeWarning, match="noise level"):
        output = fej.DataConsistency(blur, 0.002, constraints=constraints)(seen, seen)
    assert psnr(output, truth) > psnr(seen, truth) - 1


@pytest.mark.parametrize("lead", [(), (1,), (3, 1), (0, 1)])
def test_data_consistency_keeps_the_shape(lead):
    layer = fej.DataConsistency(BLUR, 0.01)
    seen = SEEN[0, 0].expand(*lead, 32, 32)
    assert_close(layer((0 * seen, seen)), layer(0 * SEEN, SEEN)[0, 0].expand(*lead, 32, 32))


def test_a_bad_image_warns_and_leaves_the_others_alone():
    layer, seen = fej.DataConsistency(BLUR, 0.01), torch.cat([SEEN, SEEN * torch.nan])
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert_close(layer(torch.zeros_like(seen), seen)[:1], layer(0 * SEEN, SEEN))


@every_layer
def test_a_layer_survives_copies_autocast_and_inference_mode(make):
    layer = make()
    with torch.inference_mode():
        expected = layer(SEEN)
    with torch.autocast("cpu"):
        assert torch.equal(layer(SEEN), expected)
    for clone in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(nn.Sequential(nn.Identity(), clone)(SEEN), expected)
    assert psnr(layer.double()(SEEN.double()), expected.clamp(0, 1)) > 50
    with warnings.catch_warnings(action="ignore"):
        assert layer.bfloat16()(SEEN.bfloat16()).dtype == torch.bfloat16


@every_layer
def test_a_layer_runs_in_a_data_loaders_worker(make):
    layer = make()
    loader = torch.utils.data.DataLoader([SEEN], None, num_workers=1, collate_fn=layer)
    assert_close(next(iter(loader)), layer(SEEN))


@pytest.mark.slow
@every_layer
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_model_with_a_layer_compiles_and_trains_in_parallel(make, tmp_path):
    model = nn.Sequential(nn.Conv2d(1, 1, 1), make(), nn.Tanh())
    nn.init.ones_(model[0].weight), nn.init.zeros_(model[0].bias)

    def gradient(wrapped):
        model.zero_grad()
        wrapped(SEEN).square().sum().backward()
        return model[0].weight.grad.clone()

    expected = gradient(model)
    assert expected != 0
    assert_close(gradient(torch.compile(model, backend="aot_eager")), expected, rtol=1e-2, atol=0)
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        assert_close(gradient(nn.parallel.DistributedDataParallel(model)), expected)
    finally:
        torch.distributed.destroy_process_group()


def test_a_kernel_given_with_the_call_wins():
    seen = shot(side=42)[0]
    assert torch.equal(fej.Deblur(torch.ones(1, 1))(seen, KERNEL), fej.deblur(seen, KERNEL).x)
    with pytest.raises(ValueError, match="no kernel"):
        fej.Deblur()(seen)


def test_an_unusable_kernel_is_refused_when_the_layer_is_built():
    with pytest.raises(TypeError, match="must be a tensor or an array, got Blur"):
        fej.Deblur(BLUR)
