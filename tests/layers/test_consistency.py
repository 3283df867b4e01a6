import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import sharp

BLUR = fej.Blur(fej.gaussian_kernel(1.2))
SMEAR = fej.Blur(torch.ones(3) / 3)


def normal(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize(
    ("operator", "shape"),
    [
        (BLUR, (3, 3, 12, 12)),
        (fej.Downsample(4), (6, 6, 8, 8)),
        (SMEAR, (3, 16)),
        (fej.Downsample(2, dims=1) @ SMEAR, (3, 16)),
        (fej.Downsample(2, dims=3) @ fej.Blur(torch.ones(1, 1, 1)), (2, 2, 4, 6, 6)),
        (lambda x: x.flatten(1)[:, ::5], (3, 3, 6, 6)),
    ],
)
def test_an_image_is_corrected_alike_alone_in_a_batch_and_by_a_shared_observation(operator, shape):
    layer, estimates = fej.DataConsistency(operator, 0.05), normal(*shape)
    seen = operator(normal(1, *shape[1:], seed=1))
    alone = torch.stack([layer(estimate, seen[0]) for estimate in estimates])
    for observation in (seen[0], seen, seen.expand(shape[0], *seen.shape[1:])):
        assert_close(layer(estimates, observation), alone)
    radius = fej.noise_radius(seen.numel(), sigma=0.05, confidence=0.99)
    assert (operator(alone) - seen).flatten(1).norm(dim=1).max() <= radius * (1 + 1e-4)


def test_a_batch_of_stacks_may_have_a_mask_for_each():
    mask = normal(2, 1, 5, 6, 6) > 0
    output = fej.DataConsistency(fej.Mask(mask), 1e-3)(torch.zeros(mask.shape), mask.float())
    assert_close(output, mask.float(), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("estimate", "observation", "noise", "cause"),
    [
        ((2, 16, 16, 3), (2, 16, 16, 3), 0.01, "channels first"),
        ((2, 1, 16, 16), (4, 1, 16, 16), 0.01, "one observation for the whole batch"),
        ((2, 3, 16, 16), (2, 16, 16), 0.01, "one observation for the whole batch"),
        ((16, 16), (16, 16), None, "no noise level"),
    ],
)
def test_bad_input_is_refused_with_its_cause(estimate, observation, noise, cause):
    with pytest.raises(ValueError, match=cause):
        fej.DataConsistency(BLUR, noise)(normal(*estimate), normal(*observation))


@pytest.mark.parametrize("constraints", [[], [fej.Box(-9, 9)]])
def test_a_bad_observation_spoils_neither_its_estimate_nor_any_gradient(constraints):
    estimate, kernel = normal(2, 1, 12, 12).requires_grad_(), nn.Parameter(BLUR.kernel.double())
    seen = BLUR(normal(2, 1, 12, 12, seed=1))
    seen[0, 0, 3, 3] = torch.nan
    layer = fej.DataConsistency(fej.Blur(kernel), 0.1, constraints=constraints)
    with pytest.warns(RuntimeWarning, match="not finite"):
        output = layer(estimate, seen)
    assert torch.equal(output[0], estimate[0])
    assert_close(output[1], layer(estimate[1], seen[1]))
    output.square().sum().backward()
    assert estimate.grad.isfinite().all() and kernel.grad.isfinite().all()


@pytest.mark.parametrize(
    ("blur", "noise", "constraints"),
    [
        (fej.Blur(fej.motion_kernel(9, 30)), 1e-4, [fej.Box(0, 1)]),
        (fej.Blur(BLUR.kernel, "reflect"), 0.003, []),
    ],
)
def test_giving_up_does_not_return_amplified_noise(blur, noise, constraints):
    truth = sharp("chelsea", 32)
    seen = blur(truth) + 0.01 * normal(*truth.shape).float()
    with pytest.warns(RuntimeWarning):
        output = fej.DataConsistency(blur, noise, constraints=constraints)(seen, seen)
    assert psnr(output, truth) > psnr(seen, truth) - 3


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_every_parameter_has_a_gradient_where_the_estimate_agrees_already(boundary):
    kernel, noise = torch.nn.Parameter(torch.ones(3, 3) / 9), torch.nn.Parameter(torch.tensor(0.1))
    layer, x = fej.DataConsistency(fej.Blur(kernel, boundary), noise), torch.ones(2, 1, 8, 8)
    output = layer(x, x)
    assert torch.equal(output, x)
    assert not any(each.any() for each in torch.autograd.grad(output.sum(), [kernel, noise]))
