"""`deblur` on what cameras and detectors record."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.instruments import (
    counted,
    decoded,
    encoded,
    gain_over,
    snapshot,
    tensor,
    threads,
)
from tests.support.photographs import KERNEL, sharp, shot
from torchfej.core import windows
from torchfej.operators.kernel_support import in_window

both_priors = pytest.mark.parametrize("prior", ["tv", "learned"])
BELL = fej.gaussian_kernel(2.0)


@pytest.mark.parametrize("kernel", [KERNEL, fej.disk_kernel(3)])
def test_a_jpeg_from_a_camera_gets_sharper(kernel):
    seen, truth = snapshot(sharp("chelsea", 160), kernel)
    result = fej.deblur(tensor(seen), kernel, light="auto")
    assert result.converged.all() and gain_over(seen, result.x, truth) > 2
    assert any("sRGB" in note for note in result.notes[0])


@both_priors
def test_a_blur_in_light_leaves_no_echoes(prior):
    truth = sharp(side=128).numpy()
    seen = encoded(fej.Blur(KERNEL, "valid")(tensor(decoded(truth))).numpy())
    gains = [
        gain_over(
            seen, fej.deblur(tensor(seen), KERNEL, prior=prior, light=light).x, truth[:, 5:-5, 5:-5]
        )
        for light in ("linear", "srgb")
    ]
    assert gains[1] > max(8, gains[0] + 3)


def test_srgb_may_have_any_white_and_constraints_on_stored_values():
    seen, truth = snapshot(sharp("chelsea", 80), KERNEL, exposure=1)
    unit = fej.deblur(tensor(seen), KERNEL, light="srgb", prior="tv").x
    mask = torch.arange(70) % 9 == 0
    options = {"light": "srgb", "prior": "tv", "value_range": (0, 255)}
    assert psnr(fej.deblur(255 * tensor(seen), KERNEL, **options).x / 255, unit) > 55
    known = fej.KnownPixels(255 * tensor(truth), mask)
    result = fej.deblur(255 * tensor(seen), KERNEL, constraints=[known], **options)
    assert result.converged.all() and known.violation(result.x[None]) < 1e-5
    dark = fej.deblur(255 * tensor(seen), KERNEL, constraints=[fej.Box(0, 30)], **options)
    assert not dark.converged.any() and dark.x.max() < 30.01


@both_priors
@pytest.mark.parametrize("photons", [40, 400, 40_000])
def test_photon_counts_get_sharper_and_keep_their_flux(prior, photons):
    seen, truth = counted(photons * threads((128, 128)), 2)
    result = fej.deblur(tensor(seen), BELL, prior=prior)
    assert result.converged.all() and gain_over(seen, result.x, truth) > 2
    assert (result.x - 100).sum() == pytest.approx((seen - 100).sum(), rel=0.03)


@both_priors
def test_stars_keep_their_flux_and_dig_no_rings(prior):
    sky, fluxes = np.full((128, 128), 200.0), np.geomspace(3e4, 1e7, 9)
    sky[24::40, 24::40] += fluxes.reshape(3, 3)
    seen = tensor(counted(sky, 2)[0])
    result = fej.deblur(seen, BELL, prior=prior)
    before, after = (
        (x - 300).unfold(0, 13, 1).unfold(1, 13, 1)[18::40, 18::40].sum((2, 3)).numpy()
        for x in (seen, result.x)
    )
    assert result.converged.all() and after == pytest.approx(before, rel=0.03)
    assert result.x.min() > 300 - 2 * 200**0.5


def test_one_bright_bead_does_not_drown_faint_threads():
    scene, far = 300 * threads((128, 128)) + 20, np.ones((128, 128), bool)
    scene[15, 110], far[:36, 90:] = 3e6, False
    seen, truth = counted(scene, 2)
    assert gain_over(seen, fej.deblur(tensor(seen), BELL).x, truth, far) > 3


def test_stuck_pixels_cost_nothing():
    seen, truth = counted(1000 * threads((128, 128)), 2)
    stuck = seen.copy()
    stuck[11::23, 7::37] = 65535
    clean, result = (fej.deblur(tensor(image), BELL) for image in (seen, stuck))
    assert gain_over(clean.x, result.x, truth) > -0.3
    assert "24 hot or dead pixels treated as unobserved" in result.notes[0]


def test_light_is_clipped_only_to_a_stated_range_and_its_share_is_told():
    scene = np.full((96, 96), 10.0)
    scene[16::32, 16::32] += 1e6
    image = torch.tensor(counted(scene, 2, offset=0, read_noise=0)[0]).to(torch.uint16)
    whole, result = fej.deblur(image, BELL), fej.deblur(image, BELL, value_range=(0, 1))
    assert any("was clipped" in note for note in result.notes[0])
    assert whole.clipped == 0 and result.converged.all()
    assert result.clipped.item() == pytest.approx(
        1 - float(result.x.sum() / whole.x.sum()), abs=0.02
    )
    assert result.clipped > 0.5


def test_saturated_counts_are_lower_bounds():
    scene = 300 * threads((96, 96)) + 20
    scene[70, 20] = 4e5
    seen, truth = counted(scene, 2)
    result = fej.deblur(tensor(seen.clip(0, 4095)), BELL)
    assert result.sensor.saturation == 4095 and result.x[70, 20] > 10 * 4095
    assert gain_over(seen, result.x, truth, np.s_[:50]) > 3


@pytest.mark.parametrize("depth", [1, 5, 24])
def test_a_psf_may_be_deeper_than_the_stack(depth):
    middle = slice(14 - depth // 2, 14 + (depth + 1) // 2)
    seen, truth = (a[middle] for a in counted(3000 * threads((28, 48, 48)), (2, 1.3, 1.3)))
    result = fej.deblur(tensor(seen), fej.gaussian_kernel((2, 1.3, 1.3)), dims=3)
    assert result.converged.all() and gain_over(seen, result.x, truth) > (2 if depth > 1 else 0)


def test_a_kernel_may_be_wider_than_the_image():
    seen, truth = (a[:, 40:48] for a in shot(kernel=BELL, noise=0.003))
    result = fej.deblur(seen, BELL)
    assert result.converged.all() and psnr(result.x, truth) > psnr(seen, truth) + 2


def test_a_psf_with_negative_lobes_does_not_blow_up_on_bright_stars():
    sky = np.full((96, 96), 20.0)
    sky[20::30, 20::30] = 1e6
    seen, _ = counted(sky, 1.4)
    halo = fej.gaussian_kernel(2.2)
    kernel = in_window(fej.gaussian_kernel(1.5), halo.shape) - 0.3 * halo
    x = fej.deblur(tensor(seen), kernel, prior="tv").x
    assert kernel.min() < 0 and (x - 120).sum() == pytest.approx(9e6, rel=0.15)


def test_a_wrong_psf_is_reported_for_a_stack():
    seen, _ = counted(30_000 * threads((16, 48, 48)), (1, 0.8, 0.8))
    assert not fej.deblur(tensor(seen), fej.gaussian_kernel((2.5, 2, 2))).converged.any()


def test_tiles_of_a_stack_agree_and_tell_their_progress():
    seen, truth = counted(2000 * threads((10, 96, 96)), 1)
    kernel, shares = fej.gaussian_kernel(1.0, dims=3), []
    whole = fej.deblur(tensor(seen), kernel)
    tiled = fej.deblur(tensor(seen), kernel, tile=64, progress=shares.append)
    assert shares == [0.25, 0.5, 0.75, 1] and tiled.converged.all()
    assert abs(gain_over(whole.x, tiled.x, truth)) < 0.2


@both_priors
def test_images_of_different_sensors_share_a_batch(prior):
    photograph = tensor(snapshot(sharp("chelsea", 106), KERNEL)[0])
    counts = tensor(counted(900 * threads((96, 96)), 2)[0]).expand(3, -1, -1) / 4096
    images = torch.stack([0.9 * shot("chelsea", 106)[0], photograph, counts])
    kernels = torch.stack([KERNEL, KERNEL, BELL[3:-3, 3:-3]])[:, None]
    together = fej.deblur(images, kernels, light="auto", prior=prior)
    assert together.sensor.light == ("linear", "srgb", "linear")
    for index, (image, kernel) in enumerate(zip(images, kernels, strict=True)):
        alone = fej.deblur(image, kernel[0], light="auto", prior=prior)
        assert psnr(together.x[index], alone.x) > 50 and together.notes[index] == alone.notes[0]


@pytest.mark.parametrize("scale", [1e-12, 1e6])
def test_counts_may_have_any_scale(scale):
    seen = tensor(counted(500 * threads((96, 96)), 2)[0])
    plain, scaled = (fej.deblur(s * seen, BELL, prior="tv").x / s for s in (1, scale))
    assert_close(scaled, plain, atol=2, rtol=0)


def test_bands_change_nothing(monkeypatch):
    seen = tensor(snapshot(sharp("chelsea", 106), KERNEL)[0])
    whole = fej.deblur(seen, KERNEL, light="srgb", prior="tv")
    monkeypatch.setattr(windows, "_BAND_VALUES", 5000)
    assert_close(fej.deblur(seen, KERNEL, light="srgb", prior="tv").x, whole.x)


@pytest.mark.slow
@both_priors
@pytest.mark.parametrize(
    "options", [{"light": "srgb"}, {"gain": 0.002, "offset": 0.1, "read_noise": 0.01}]
)
def test_gradients_flow_through_the_sensor(prior, options):
    kernel = torch.tensor([[0.5, 0.2], [0.1, 0.25]], dtype=torch.float64)
    seen = 0.2 + 0.6 * shot(noise=0.03)[0][None, :, 20:28, 12:22].double()
    layer = fej.Deblur(prior=prior, iterations=5, **options)
    inputs = [t.requires_grad_() for t in (seen, kernel)]
    assert torch.autograd.gradcheck(layer, inputs, eps=1e-8, atol=1e-3, fast_mode=True)


def test_a_users_denoiser_sees_about_the_range_of_the_counts():
    seen, truth = counted(500 * threads((96, 96)), 2)
    ranges = []

    def denoiser(image, sigma):
        ranges.append((float(image.median()), float(image.max())))
        return fej.deblur(image, torch.ones(1, 1), noise=sigma, prior="tv", iterations=5).x

    assert gain_over(seen, fej.deblur(tensor(seen), BELL, prior=denoiser).x, truth) > 2
    assert all(80 < median < 140 and 200 < peak < 700 for median, peak in ranges)


@both_priors
def test_no_light_is_invented_where_photons_are_few(prior):
    scene = np.zeros((128, 128))
    scene[16::32, 16::32] = 100
    seen = tensor(counted(scene, 2, offset=0, read_noise=0)[0])
    assert fej.deblur(seen, BELL, prior=prior).x.sum().item() == pytest.approx(1600, rel=0.12)


@both_priors
def test_a_large_gap_in_counts_is_filled_within_their_range(prior):
    seen = tensor(counted(100 * sharp(side=64)[0].numpy(), 2, offset=0, read_noise=0)[0])
    seen[12:52, 12:52] = math.nan
    assert fej.deblur(seen, BELL, prior=prior).x[16:48, 16:48].max() < 130


def test_a_drawing_on_white_paper_is_restored_sharply():
    drawing, kernel = torch.ones(96, 96), fej.disk_kernel(3)
    drawing[20:40, 20:50] = drawing[60:63, 10:80] = drawing[50:90, 70] = 0
    seen = (255 * fej.Blur(kernel, "reflect")(drawing)).round() / 255
    assert psnr(fej.deblur(seen, kernel, value_range=(0, 1)).x, drawing) > 30
