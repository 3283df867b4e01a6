from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch

import torchfej as fej
from benchmarks.measuring import psnr
from benchmarks.priors import _line_art
from benchmarks.problems import grey, photographed
from tests.support.instruments import snapshot, tensor
from tests.support.photographs import KERNEL, sharp, shot
from torchfej.app.config.deblur import DeblurJob
from torchfej.estimates.observation import Observation
from torchfej.imaging.canvas import margins_for, on_canvas
from torchfej.priors import learned, unet
from torchfej.priors.problem import Hints
from torchfej.priors.total_variation import total_variation, weight_for
from torchfej.priors.weights import LARGE_WEIGHTS, SHIPPED_WEIGHTS
from torchfej.sets.noise import NoiseModel
from torchfej.stored import first_network

FIRST_WEIGHTS = Path(__file__).parents[1] / "fixtures" / "weights-v1.safetensors"


def test_total_variation_reaches_the_minimum_that_a_general_optimiser_finds():
    generator = torch.Generator().manual_seed(0)
    seen = torch.rand(1, 2, 6, 6, generator=generator, dtype=torch.float64)
    kernel = torch.tensor([[1.0, 2], [0, 3]], dtype=torch.float64) / 6
    noise = torch.tensor([0.1], dtype=torch.float64)
    contrast = Observation.of(seen).contrast
    hints = Hints(contrast, seen.new_zeros(1, 1, 1, 1))
    blur, margins = fej.Blur(kernel[None, None]), margins_for(kernel, (6, 6))
    scene, data = on_canvas(Observation.of(seen), blur, NoiseModel(noise), hints, margins)
    weight = (contrast * weight_for(noise / contrast, channels=2)).sum()

    def objective(x):
        blurred = fej.Blur(kernel)(x)
        slopes = torch.cat([x.roll(-1, axis) - x for axis in (-1, -2)], 1)
        variation = (slopes.square().sum(1) + 1e-10).sqrt().sum()
        return (
            blurred - blurred.clamp(data.lower, data.upper)
        ).square().sum() / 2 + weight * variation

    def with_gradient(values):
        x = torch.tensor(values).view_as(scene.x0).requires_grad_()
        return (value := objective(x)).item(), torch.autograd.grad(value, x)[0].numpy().ravel()

    start = scene.x0.numpy().ravel()
    bounds = [(0, np.inf)] * len(start)
    reference = scipy.optimize.minimize(with_gradient, start, jac=True, bounds=bounds).fun
    ours = contrast * total_variation(scene.fidelity()[0], 400)
    assert ours.min() > -1e-4 and 0.97 * reference < objective(ours) < 1.0005 * reference


@pytest.mark.parametrize("kernel", [torch.ones(1, 1), fej.gaussian_kernel(0.4), KERNEL])
def test_total_variation_is_about_as_smooth_as_is_best_with_or_without_a_blur(kernel):
    seen, truth = photographed(sharp("camera", 96), kernel, 0.06)
    less, usual, more = (
        psnr(fej.deblur(seen, kernel, noise=0.06, prior="tv", smoothness=each).x, truth)
        for each in (0.6, 1, 1.7)
    )
    assert usual > max(less, more) - 0.3


def test_the_shipped_weights_are_small():
    assert SHIPPED_WEIGHTS.stat().st_size + LARGE_WEIGHTS.stat().st_size < 17e6


@pytest.mark.parametrize("prior", ["learned", "large"])
def test_bfloat16_and_float32_agree(monkeypatch, prior):
    seen, truth = shot("chelsea")
    scores = []
    for is_fast in (True, False):
        monkeypatch.setattr(learned, "has_fast_bfloat16", lambda device, answer=is_fast: answer)
        scores.append(psnr(fej.deblur(seen, KERNEL, prior=prior).x, truth))
    assert 0 < abs(scores[0] - scores[1]) < 0.05


@pytest.mark.parametrize("light", ["linear", "srgb"])
def test_the_large_prior_beats_the_default_and_that_total_variation(light):
    seen, truth = (
        shot("chelsea") if light == "linear" else map(tensor, snapshot(sharp("chelsea"), KERNEL))
    )
    large, default, plain = (
        psnr(fej.deblur(seen, KERNEL, prior=prior, light=light, value_range=(0, 1)).x, truth)
        for prior in ("large", "learned", "tv")
    )
    assert large > default > plain + 0.3


def two_passes(image, change, level):
    denoise = learned.network_for("learned", image).denoising(image, torch.zeros_like(image))
    settings = torch.full((1, 1, 1, 1), level).double(), torch.zeros(1, 48), 1
    return denoise(denoise(image, change, *settings), change, *settings)


def first_networks_pass(image, change, level):
    first = learned.network_for(FIRST_WEIGHTS, image)
    return first.denoise(image, change, torch.full((1, 1, 1, 1), level).double(), 2)


def test_enlarging_features_is_a_transposed_convolution():
    generator = torch.Generator().manual_seed(0)
    shapes = (2, 3, 8, 10), (2, 7, 4, 5), (7, 3, 2, 2)
    large, small, weight = (torch.randn(shape, generator=generator) for shape in shapes)
    expected = large + torch.nn.functional.conv_transpose2d(small, weight, stride=2)
    filters = weight.permute(2, 3, 1, 0).reshape(12, 7, 1, 1)
    torch.testing.assert_close(unet._with_enlarged(large, small, filters), expected)


@pytest.mark.parametrize("denoise", [first_networks_pass, two_passes])
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_the_network_commutes_with_scale_and_offset(channels, denoise):
    generator = torch.Generator().manual_seed(0)
    image, change = torch.rand(2, 1, channels, 13, 24, generator=generator, dtype=torch.float64)
    clean = denoise(image, change, 0.125)
    torch.testing.assert_close(denoise(8 * image - 3, 8 * change, 1.0), 8 * clean - 3)
    assert not torch.allclose(clean, image)


@pytest.mark.parametrize(
    ("module", "denoise"), [(first_network, first_networks_pass), (unet, two_passes)]
)
def test_the_network_in_tiles_agrees_with_the_whole(monkeypatch, module, denoise):
    image = shot(side=210)[0][None].double()
    whole = denoise(image, 0 * image, 0.02)
    monkeypatch.setattr(module, "_TILE", 128)
    assert 60 < psnr(denoise(image, 0 * image, 0.02), whole.clamp(0, 1)) < 200


@pytest.mark.parametrize(
    ("true", "given"),
    [
        (fej.gaussian_kernel(1.6), fej.gaussian_kernel(1.76)),
        (fej.motion_kernel(10), fej.motion_kernel(11, 3)),
        (fej.disk_kernel(3), fej.disk_kernel(3.3)),
    ],
)
def test_a_slightly_wrong_kernel_hurts_no_more_than_with_total_variation(true, given):
    seen, truth = photographed(grey("camera"), true, 0.01)
    ours, plain = (psnr(fej.deblur(seen, given, prior=p).x, truth) for p in ("learned", "tv"))
    assert ours > plain


@pytest.mark.filterwarnings("ignore:.*clipped")
def test_fine_lines_on_blown_paper_do_not_ring():
    seen, truth = photographed(_line_art()[:, :160, :112], kernel := fej.disk_kernel(3), 0.002)
    ours, plain = (
        psnr(fej.deblur(seen, kernel, prior=p, value_range=(0, 1)).x, truth)
        for p in ("learned", "tv")
    )
    assert ours > plain


def test_weights_of_the_first_release_serve_other_problems_too():
    truth = sharp("camera", 64)[None]
    is_kept = torch.rand(64, 64, generator=torch.Generator().manual_seed(0)) < 0.4
    first, plain = (
        psnr(fej.restore([fej.KnownPixels(truth, is_kept)], 0 * truth, prior=prior).x, truth)
        for prior in (FIRST_WEIGHTS, "tv")
    )
    assert first > plain + 1


def test_a_file_that_holds_other_weights_is_named(tmp_path):
    path = tmp_path / "mine.safetensors"
    path.write_bytes(b"not weights")
    with pytest.raises(ValueError, match=r"mine\.safetensors"):
        fej.deblur(torch.zeros(16, 16), KERNEL, prior=path)


def test_the_shipped_weights_are_found_by_the_path_that_they_had_in_the_first_release():
    former = SHIPPED_WEIGHTS.parents[1] / "imaging" / "prior.safetensors"
    job = DeblurJob(inputs=["a.png"], out="b.png", disk=2, prior=former)
    assert job.prior == SHIPPED_WEIGHTS
    assert torch.equal(*(fej.LearnedPrior(each).schedule for each in (former, job.prior)))
