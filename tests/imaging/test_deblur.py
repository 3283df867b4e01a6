import math

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from torch.testing import assert_close

import torchfej as fej
from benchmarks.measuring import psnr
from benchmarks.problems import photographed
from tests.support.photographs import KERNEL, sharp, shot

both_priors = pytest.mark.parametrize("prior", ["tv", "learned"])


def residual_rms(x, seen, kernel=KERNEL):
    """By scipy, over the pixels whose blur stays in the frame."""
    blurred = np.stack([scipy.signal.convolve2d(p, kernel, "valid") for p in x.double()])
    r = len(kernel) // 2
    return np.sqrt(np.mean((blurred - seen[:, r:-r, r:-r].numpy()) ** 2))


@both_priors
@pytest.mark.parametrize("name", ["camera", "chelsea"])
def test_a_photograph_gets_sharper_up_to_its_border(prior, name):
    seen, truth = shot(name)
    result = fej.deblur(seen, KERNEL, prior=prior)
    assert result.converged.all() and result.x.min() >= 0 and result.x.max() <= 1
    assert psnr(result.x, truth) > psnr(seen, truth) + 4
    for edge in (np.s_[:, :4], np.s_[:, -4:], np.s_[..., :4], np.s_[..., -4:]):
        assert psnr(result.x[edge], truth[edge]) > min(36, psnr(seen[edge], truth[edge]))


def test_the_default_prior_beats_total_variation():
    seen, truth = shot(side=160)
    default, tv = (psnr(fej.deblur(seen, KERNEL, prior=p).x, truth) for p in (None, "tv"))
    assert default > tv + 0.5


@pytest.mark.parametrize("kernel", [KERNEL, fej.gaussian_kernel(1.5), fej.disk_kernel(3)])
@pytest.mark.parametrize("noise", [0.01, 0.04])
def test_the_noise_level_is_estimated(kernel, noise):
    seen, _ = shot("chelsea", 128, noise, kernel)
    assert fej.deblur(seen, kernel, prior="tv", iterations=1).noise == pytest.approx(noise, rel=0.2)


@both_priors
def test_a_feasible_result_explains_the_image_by_an_independent_check(prior):
    seen = 0.1 + 0.8 * shot("chelsea", noise=0.0125)[0]  # nothing is clipped
    result = fej.deblur(seen, KERNEL, noise=0.007, prior=prior)
    assert result.converged.all() and result.iterations > 0
    count = 3 * (seen.shape[-1] - 10) ** 2
    assert residual_rms(result.x, seen) < 1.0001 * 0.007 * (1 + 2.58 * (2 / count) ** 0.5) ** 0.5


@both_priors
@pytest.mark.parametrize("scale", [1 / 16, 255, 65535])
def test_nothing_depends_on_the_scale_of_the_data(prior, scale):
    seen, _ = shot("chelsea", 64)
    plain, scaled = (fej.deblur(s * seen, KERNEL, prior=prior) for s in (1, scale))
    assert psnr(scaled.x / scale, plain.x) > 50
    assert_close(scaled.noise / scale, plain.noise, rtol=1e-3, atol=0)


@both_priors
def test_a_noise_level_far_too_small_gives_a_usable_image_and_says_so(prior):
    kernel = fej.gaussian_kernel(1.5)
    seen, truth = shot(kernel=kernel, noise=0.02)
    result = fej.deblur(seen, kernel, noise=1e-4, prior=prior)
    assert result.status[0] in (fej.Status.STALLED, fej.Status.INFEASIBLE)
    assert result.violation > 10 and psnr(result.x, truth) > psnr(seen, truth) + 1


@both_priors
def test_saturated_lamps_do_not_ring(prior):
    night = 0.3 * sharp(side=128)
    night[:, 30:35, 40:45], night[:, 90:94, 80:84] = 8, 15
    seen, truth = photographed(night, KERNEL, 0.005)
    dark = torch.nn.functional.max_pool2d(truth, 7, 1, 3) < 1
    result = fej.deblur(seen, KERNEL, prior=prior)
    assert result.converged.all() and result.x.max() == 1
    assert psnr(result.x[dark], truth[dark]) > 34


def test_white_paper_is_not_taken_for_lamps():
    page = Image.new("L", (128, 128), 255)
    for line in range(7):
        words = "Sharp text, 0123 xyz quick brown"[line:]
        ImageDraw.Draw(page).text((3, 3 + 17 * line), words, fill=0, font_size=13)
    kernel = fej.gaussian_kernel(1.2)
    text = torch.tensor(list(page.tobytes())).view(1, 128, 128) / 255
    seen, truth = photographed(text, kernel, 0.002)
    result = fej.deblur(seen, kernel, prior="tv")
    assert result.converged.all() and psnr(result.x, truth) > psnr(seen, truth) + 3.5


@both_priors
def test_pixels_that_are_not_finite_are_unobserved(prior):
    seen, truth = shot()
    holed = seen.clone()
    holed[:, 20:24, 30:34], holed[:, 60, ::9] = math.nan, math.inf
    whole, result = (fej.deblur(image, KERNEL, prior=prior) for image in (seen, holed))
    assert result.converged.all() and psnr(result.x, truth) > psnr(whole.x, truth) - 1


@both_priors
def test_images_of_a_batch_do_not_affect_each_other(prior):
    seen = shot(side=64)[0]
    batch = torch.stack([seen, torch.full_like(seen, math.nan), 0.2 * seen.flip(-1)])
    kernels = torch.stack([KERNEL, KERNEL, KERNEL.flip(-1)])[:, None]
    result = fej.deblur(batch, kernels, prior=prior)
    assert result.status == (fej.Status.FEASIBLE, fej.Status.NOT_FINITE, fej.Status.FEASIBLE)
    for i in (0, 2):
        assert psnr(result.x[i], fej.deblur(batch[i], kernels[i, 0], prior=prior).x) > 55


def test_each_channel_may_have_its_own_kernel():
    kernels = torch.stack([KERNEL, KERNEL.T, KERNEL.flip(0)])
    image = sharp("chelsea", 64)
    seen, truth = fej.Blur(kernels, "valid", dims=2)(image), image[:, 5:-5, 5:-5]
    own, shared = (psnr(fej.deblur(seen, k, prior="tv").x, truth) for k in (kernels, KERNEL))
    assert own > shared + 5


@pytest.mark.parametrize("shape", [(4, 4), (3, 6), (2, 5), (1, 1)])
def test_no_kernel_shifts_the_image(shape):
    kernel = 1 + torch.arange(math.prod(shape)).view(shape) % 4.0
    image = torch.full((1, 32, 32), 0.1)
    image[:, 12:18, 15:19] = 0.8
    seen = fej.Blur(kernel / kernel.sum())(image)
    x = fej.deblur(seen, 7 * kernel, prior="tv", noise=0.002).x
    shifted = (image.roll(step, axis) for step in (-1, 1) for axis in (1, 2))
    assert psnr(x, image) > max(psnr(x, other) for other in shifted) + 6


def test_a_stack_is_restored_in_depth_too():
    stack = torch.zeros(16, 32, 32)
    stack[6:9, 8:14, 10:20], stack[10:12, 20:24, 6:12] = 0.9, 0.5
    kernel = fej.gaussian_kernel((1.5, 0.7, 0.7))
    seen = fej.Blur(kernel, "zero")(stack) + 0.05
    result = fej.deblur(seen, kernel)
    assert psnr(result.x, stack + 0.05) > psnr(seen, stack + 0.05) + 6
    with pytest.raises(ValueError, match="2-D images"):
        fej.deblur(seen, kernel, prior="learned")


def test_constraints_hold_in_the_result():
    seen, truth = shot(side=64)
    mask = torch.zeros(54, 54, dtype=torch.bool)
    mask[::6] = True
    known = [fej.KnownPixels(truth, mask), fej.TotalFlux(truth.sum())]
    result = fej.deblur(seen, KERNEL, prior="tv", constraints=known)
    assert result.converged.all()
    assert_close(result.x[:, mask], truth[:, mask], atol=1e-4, rtol=0)
    assert result.x.sum().item() == pytest.approx(truth.sum().item(), rel=2e-5)


def test_a_constraint_that_contradicts_the_data_is_kept_and_reported():
    result = fej.deblur(shot(side=48)[0], KERNEL, prior="tv", constraints=[fej.Box(0, 0.1)])
    assert not result.converged.any() and result.x.max() <= 0.1 + 1e-5


@both_priors
def test_smoothness_orders_the_results(prior):
    seen, _ = shot(side=64)
    results = [fej.deblur(seen, KERNEL, prior=prior, smoothness=s).x[None] for s in (0.5, 1, 3)]
    sharper, default, smoother = map(fej.TotalVariationBall.measure, results)
    assert sharper > default > smoother


def test_any_denoiser_is_a_prior_and_sees_the_users_units():
    seen, truth = shot()
    levels = []

    def denoiser(image, sigma):
        levels.append(float(sigma))
        return fej.deblur(image, torch.ones(1, 1), noise=sigma, prior="tv", iterations=5).x

    result = fej.deblur(255 * seen, KERNEL, prior=denoiser)
    assert psnr(result.x / 255, truth) > psnr(seen, truth) + 4
    assert levels == sorted(levels, reverse=True)
    assert levels[-1] == pytest.approx(float(result.noise), rel=1e-4)


def test_values_outside_the_unit_range_are_kept():
    seen, truth = shot(side=64)
    result = fej.deblur(4 * seen - 2, KERNEL, prior="tv")
    assert psnr((result.x + 2) / 4, truth) > psnr(seen, truth) + 4


@settings(max_examples=20)
@given(
    st.integers(1, 23), st.integers(1, 23), st.sampled_from([0, 0.3, 1, None]), st.integers(1, 4)
)
def test_any_small_or_constant_image_gives_finite_values(height, width, level, channels):
    image = torch.rand(channels, height, width, generator=torch.Generator().manual_seed(width))
    image = image if level is None else torch.full_like(image, level)
    result = fej.deblur(image, torch.ones(min(3, height), min(2, width)))
    assert result.x.shape == image.shape and result.x.isfinite().all()
    assert level is None or (result.converged.all() and (result.x - level).abs().max() < 0.01)


def test_a_stack_of_beads_with_its_true_kernel_is_feasible():
    generator, kernel = torch.Generator().manual_seed(0), fej.gaussian_kernel((3, 1.2, 1.2))
    beads = (torch.rand(56, 58, 58, generator=generator) > 0.998).float()
    seen = fej.Blur(kernel, "valid")(beads)
    seen = 0.45 * seen / seen.max() + 0.008 + 0.0015 * torch.randn(seen.shape, generator=generator)
    assert fej.deblur(seen, kernel).converged.all()
    assert not fej.deblur(seen, kernel, iterations=3).converged.any()
