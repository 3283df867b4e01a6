import numpy as np
import pytest
import scipy.optimize
import torch

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import KERNEL, shot
from torchfej.app.config.deblur import DeblurJob
from torchfej.estimates.canvas import Canvas
from torchfej.estimates.observation import Observation
from torchfej.priors import learned
from torchfej.priors.total_variation import total_variation, weight_for
from torchfej.priors.weights import SHIPPED_WEIGHTS


def test_total_variation_reaches_the_minimum_that_a_general_optimiser_finds():
    generator = torch.Generator().manual_seed(0)
    seen = torch.rand(1, 2, 6, 6, generator=generator, dtype=torch.float64)
    kernel = torch.tensor([[1.0, 2], [0, 3]], dtype=torch.float64) / 6
    noise = torch.tensor([0.1], dtype=torch.float64)
    scene = Canvas.around(Observation.of(seen), kernel[None, None], noise, 0 * noise)
    contrast = scene.observation.contrast
    weight = (contrast * weight_for(noise / contrast, channels=2)).sum()

    def objective(x):
        blurred = fej.Blur(kernel)(x)
        slopes = torch.cat([x.roll(-1, axis) - x for axis in (-1, -2)], 1)
        variation = (slopes.square().sum(1) + 1e-10).sqrt().sum()
        return (
            blurred - blurred.clamp(scene.lower, scene.upper)
        ).square().sum() / 2 + weight * variation

    def with_gradient(values):
        x = torch.tensor(values).view_as(scene.start).requires_grad_()
        return (value := objective(x)).item(), torch.autograd.grad(value, x)[0].numpy().ravel()

    start = scene.start.numpy().ravel()
    bounds = [(0, np.inf)] * len(start)
    reference = scipy.optimize.minimize(with_gradient, start, jac=True, bounds=bounds).fun
    ours = scene.restored(lambda fidelity: total_variation(fidelity, 400))
    assert ours.min() > -1e-4 and 0.97 * reference < objective(ours) < 1.0005 * reference


def test_the_shipped_weights_are_small():
    assert SHIPPED_WEIGHTS.stat().st_size < 2e6


def test_bfloat16_and_float32_agree(monkeypatch):
    seen, truth = shot("chelsea")
    scores = []
    for is_fast in (True, False):
        monkeypatch.setattr(learned, "has_fast_bfloat16", lambda device, answer=is_fast: answer)
        scores.append(psnr(fej.deblur(seen, KERNEL).x, truth))
    assert 0 < abs(scores[0] - scores[1]) < 0.05


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_the_network_commutes_with_scale_and_offset(channels):
    network = learned.read_network(SHIPPED_WEIGHTS).double()
    generator = torch.Generator().manual_seed(0)
    image, change = torch.rand(2, 1, channels, 16, 24, generator=generator, dtype=torch.float64)
    level = torch.full((1, 1, 1, 1), 0.1, dtype=torch.float64)
    clean = network(image, level, change)
    torch.testing.assert_close(network(7 * image - 3, 7 * level, 7 * change), 7 * clean - 3)
    assert not torch.allclose(clean, image)


def test_a_file_that_holds_other_weights_is_named(tmp_path):
    path = tmp_path / "mine.safetensors"
    path.write_bytes(b"not weights")
    with pytest.raises(ValueError, match=r"mine\.safetensors"):
        fej.deblur(torch.zeros(16, 16), KERNEL, prior=path)


def test_the_shipped_weights_are_found_by_the_path_that_they_had_in_the_first_release():
    former = SHIPPED_WEIGHTS.parents[1] / "imaging" / "prior.safetensors"
    job = DeblurJob(inputs=["a.png"], out="b.png", disk=2, prior=former)
    assert job.prior == SHIPPED_WEIGHTS
    assert torch.equal(learned.read_network(former).head, learned.read_network(job.prior).head)
