"""The noise level against the one that was added, and denoising against the clean image."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import torchfej as fej
from benchmarks import harm, harm_set
from tests.support.instruments import gain_over, tensor, threads
from tests.support.photographs import KERNEL, sharp, shot
from torchfej.core import windows
from torchfej.estimates.noise import estimate_noise
from torchfej.imaging.findings import Remark

POINT = torch.ones(1, 1)


def noise(shape, level):
    return np.random.default_rng(0).normal(0, level, shape)


def stored(values):
    return np.rint(255 * values.clip(0, 1)) / 255


def denoised(seen, **options):
    return fej.deblur(tensor(seen), POINT, light="auto", **options).x.numpy()


def page(size=12, paper=255, ink=0):
    sheet = Image.new("L", (128, 128), paper)
    for line in range(12):
        words = "Fine print, 0123 i.e. the quick brown fox"[line:]
        ImageDraw.Draw(sheet).text((0, (size + 3) * line), words, ink, ImageFont.load_default(size))
    return np.asarray(sheet)[None] / 255


def hairlines():
    sheet = Image.new("L", (128, 128), 50)
    for ends in np.random.default_rng(0).integers(0, 128, (14, 4)).tolist():
        ImageDraw.Draw(sheet).line(ends, 200)
    return np.asarray(sheet)[None] / 255


def stars(width):
    sky = np.zeros((128, 128))
    sky[8::16, 8::16] = np.geomspace(0.02, 1, 64).reshape(8, 8)
    sky = ndimage.gaussian_filter(sky, width)
    return 0.1 + 0.8 * sky[None] / sky.max()


SCENES = {
    "page": page(),
    "grey page": page(14, 225, 30),
    "white on black": page(12, 0, 255),
    "hairlines": hairlines(),
    "narrow stars": stars(0.45),
    "stars": stars(1.3),
    "camera": sharp("camera", 128).double().numpy(),
    "coffee": sharp("coffee", 128).double().numpy(),
}


@pytest.mark.parametrize("name", ["grey page", "hairlines", "stars", "camera"])
@pytest.mark.parametrize("level", [0.01, 0.05])
def test_the_level_is_found_with_no_blur(name, level):
    seen = tensor(SCENES[name] + noise(SCENES[name].shape, level))
    assert estimate_noise(seen[None]).item() == pytest.approx(level, rel=0.12)


@pytest.mark.parametrize("kernel", [KERNEL, fej.disk_kernel(3), fej.gaussian_kernel(0.5)])
def test_the_level_is_found_under_a_blur(kernel):
    seen = fej.Blur(kernel, "valid")(tensor(SCENES["grey page"]))
    seen = seen + tensor(noise(seen.shape, 0.01))
    assert estimate_noise(seen[None], kernel[None, None]).item() == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.pad(x, ((0, 0), (6, 6), (0, 0)), constant_values=0.06),
        lambda x: (x + 0.2).clip(0, 1),
        lambda x: x.repeat(3, 0),
        lambda x: np.where(np.random.default_rng(1).random(x.shape) < 0.4, np.nan, x),
        lambda x: x.reshape(1, 1, -1),
    ],
    ids=["bars", "clipping", "equal channels", "gaps", "one row"],
)
def test_the_level_is_not_fooled_by(change):
    seen = change(SCENES["camera"] + noise((1, 128, 128), 0.04))
    assert estimate_noise(tensor(seen)[None]).item() == pytest.approx(0.04, rel=0.2)


@given(st.sampled_from([1e-12, 255.0, 1e12]), st.booleans(), st.integers(20, 70))
def test_the_level_follows_the_unit_and_ignores_the_batch(unit, is_blurred, side):
    batch = torch.stack([shot(side=side + 10, noise=level)[0] for level in (0.01, 0.04)])
    kernel = KERNEL[None, None] if is_blurred else None
    alone = torch.cat([estimate_noise(unit * each[None], kernel) / unit for each in batch])
    torch.testing.assert_close(estimate_noise(batch, kernel), alone, rtol=0.03, atol=0)


def test_the_gradient_of_the_level_is_spread_over_the_image():
    seen = shot()[0][None].requires_grad_()
    (gradient,) = torch.autograd.grad(estimate_noise(seen, KERNEL[None, None]), seen)
    assert gradient.abs().max() < 0.1 * gradient.norm()


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("level", [0, 0.004, 0.02])
def test_denoising_does_no_harm(name, level):
    truth = SCENES[name]
    seen = stored(truth + noise(truth.shape, level))
    before, after = (np.mean((x - truth) ** 2) for x in (seen, stored(denoised(seen))))
    assert after <= 1.12 * before + 1e-6  # half a decibel, or a quarter of a grey level


@pytest.mark.parametrize(("name", "least"), [("camera", 6), ("coffee", 6), ("stars", 10)])
def test_denoising_removes_strong_noise(name, least):
    seen = stored(SCENES[name] + noise(SCENES[name].shape, 0.05))
    assert gain_over(seen, denoised(seen), SCENES[name]) > least


def test_a_prior_that_smears_is_held_to_the_noise():
    def smear(image, sigma):
        return image.mean((2, 3), keepdim=True).expand_as(image)

    seen = SCENES["camera"] + noise((1, 128, 128), 0.01)
    moved = denoised(seen, noise=0.01, prior=smear) - seen
    assert moved.std() < 0.015 and np.abs(moved).max() < 0.08


def test_bands_change_no_denoising(monkeypatch):
    seen = np.random.default_rng(0).poisson(20 * threads((128, 64)) + 0.1)
    whole = denoised(seen, prior="tv")
    monkeypatch.setattr(windows, "_BAND_VALUES", 80 * 64)
    np.testing.assert_allclose(denoised(seen, prior="tv"), whole, atol=1e-3)


def test_the_texture_of_a_clean_grey_photograph_is_no_coarse_noise():
    case = next(itertools.islice(harm_set.cases(harm_set.sample_photographs(), 50), 20, None))
    assert len(case.seen) == 1 and harm.denoised(case, "cpu")[1] > -0.5


def test_noise_that_resampling_has_correlated_is_removed():
    light = 500 + 3000 * stars(1.5)[0]
    counts = np.random.default_rng(0).poisson(light).astype(float)
    seen, truth = (ndimage.shift(x, 0.5, order=1, mode="reflect") for x in (counts, light))
    assert gain_over(seen, denoised(seen), truth) > 4


@pytest.mark.parametrize("sigma", [0, 1.5])
@pytest.mark.parametrize("photons", [1, 3, 10])
@pytest.mark.parametrize("options", [{}, {"gain": 1}], ids=["estimated", "stated"])
def test_a_few_photons_keep_their_flux(sigma, photons, options):
    light = ndimage.gaussian_filter(photons * threads((96, 96)) + 0.05, sigma)
    seen = tensor(np.random.default_rng(0).poisson(light))
    x = fej.deblur(seen, fej.gaussian_kernel(sigma) if sigma else POINT, **options).x
    assert float(x.sum() / seen.sum()) == pytest.approx(1, abs=0.06)


def test_a_stated_level_that_is_far_too_low_still_gives_a_usable_image():
    seen, truth = shot("chelsea", 96, noise=0.01)
    result = fej.deblur(seen, KERNEL, noise=1e-4)
    assert not result.converged.any() and gain_over(seen, result.x, truth.numpy()) > 2
    assert math.isclose(result.noise, 1e-4, rel_tol=1e-6)


def test_noise_that_is_left_in_the_picture_is_noted():
    ramp, point = torch.linspace(0.1, 0.9, 64).expand(64, 64), torch.ones(1, 1)
    noise = torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
    faint, loud = (fej.deblur(ramp + level * noise, point) for level in (0.002, 0.03))
    assert Remark.OWN_GRAIN in faint.findings[0] and Remark.OWN_GRAIN not in loud.findings[0]
    torch.testing.assert_close(faint.x, ramp + 0.002 * noise)
    assert (fej.deblur(ramp + 0.002 * noise, point, noise=0.002).x - ramp).std() < 0.001
