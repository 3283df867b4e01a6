"""Deblurring without a kernel, judged against the kernel and the image that made the data."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import torchfej as fej
from benchmarks.measuring import aligned_psnr
from benchmarks.problems import DATA, grey, photographed, shake_kernel
from tests.support.instruments import snapshot, tensor

SHAKE = shake_kernel(17)


def likeness(first, second):
    """The cosine between two kernels at their best shift."""
    first, second = first.double().numpy(), second.double().numpy()
    return signal.correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second)


@functools.cache
def shaken():
    seen, truth = photographed(grey("camera"), SHAKE, 0.01)
    return seen, truth, fej.deblur(seen)


@pytest.mark.slow
def test_a_shake_is_found_and_undone():
    seen, truth, result = shaken()
    assert likeness(result.kernel, SHAKE) > 0.9 > likeness(result.kernel.flip(0, 1), SHAKE)
    assert aligned_psnr(result.x, truth) > aligned_psnr(seen, truth) + 5
    assert result.status == (fej.Status.FEASIBLE,)
    assert "kernel estimated" in result.notes[0][0]


@pytest.mark.slow
def test_the_kernel_is_a_centred_distribution_whatever_the_scale_of_the_data():
    seen, _, result = shaken()
    kernel = fej.estimate_kernel(1000 * seen.double() + 300)
    assert kernel.min() >= 0 and kernel.sum() == pytest.approx(1)
    for profile in (kernel.sum(0), kernel.sum(1)):
        centre = (profile * torch.arange(len(profile))).sum()
        assert len(profile) % 2 == 1 and abs(centre - len(profile) // 2) <= 0.51
    assert likeness(kernel, result.kernel) > 0.95


@pytest.mark.slow
def test_defocus_is_found_as_a_disk():
    disk = fej.disk_kernel(3.5)
    assert likeness(fej.estimate_kernel(photographed(grey("camera"), disk, 0.005)[0]), disk) > 0.97


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*clipped")
def test_a_cameras_jpeg_is_deblurred_in_linear_light():
    sharp = fej.read_image(DATA / "astronaut.png")
    seen, truth = map(tensor, snapshot(sharp, shake_kernel(15), photons=5000, quality=92))
    result = fej.deblur(seen)
    assert result.sensor.light == ("srgb",)
    assert aligned_psnr(result.x, truth) > aligned_psnr(seen, truth) + 2


@pytest.mark.slow
def test_a_guess_that_is_too_large_is_refined():
    seen, truth, _ = shaken()
    guess = shake_kernel(21)
    refined, trusted = (fej.deblur(seen, guess, refine=refine) for refine in (True, False))
    assert likeness(refined.kernel, SHAKE) > 0.9 > likeness(guess, SHAKE)
    assert aligned_psnr(refined.x, truth) > aligned_psnr(trusted.x, truth) + 3
    assert torch.allclose(trusted.kernel, guess)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "chelsea"])
def test_a_sharp_photograph_keeps_every_pixel(name):
    sharp = fej.read_image(DATA / f"{name}.png")
    result = fej.deblur(sharp)
    assert torch.equal(result.x, sharp) and result.kernel.shape == (1, 1)
    assert result.converged.all() and "already sharp" in result.notes[0][0]


@pytest.mark.parametrize("tones", [(0.0, 1.0), (1.0, 0.0), (0.2, 0.7)])
@pytest.mark.parametrize("drawing", ["square", "disk", "chequers"])
def test_so_does_a_drawing_in_two_tones(drawing, tones):
    y, x = torch.meshgrid(torch.arange(96.0) - 48, torch.arange(96.0) - 48, indexing="ij")
    inked = {
        "square": y.abs().maximum(x.abs()) < 20,
        "disk": y.hypot(x) < 30,
        "chequers": (y // 12 + x // 12) % 2 == 0,
    }[drawing]
    image = torch.where(inked, *tones)
    assert torch.equal(fej.deblur(image).x, image)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(1, 70), st.integers(1, 70), st.sampled_from([1, 3]), st.sampled_from([0, 1, 1e4])
)
def test_noise_and_flat_images_are_left_alone(height, width, channels, scale):
    image = scale * torch.randn(channels, height, width, generator=torch.Generator().manual_seed(0))
    result = fej.deblur(image)
    assert torch.equal(result.x, image)
    assert "left unchanged" in result.notes[0][0]


def test_a_blur_that_cannot_be_identified_says_so():
    ramp = torch.linspace(0.2, 0.8, 40).expand(40, 40).clone()
    ramp[3, 4] = torch.nan
    result = fej.deblur(ramp)
    assert result.status == (fej.Status.UNIDENTIFIED,) and not result.converged.any()
    torch.testing.assert_close(result.x, ramp, rtol=0, atol=0, equal_nan=True)
    with pytest.warns(RuntimeWarning, match="not identified"):
        assert fej.estimate_kernel(ramp).tolist() == [[1.0]]


@pytest.mark.slow
def test_the_sharp_part_of_a_picture_is_spared():
    seen, truth, _ = shaken()
    mixed = torch.cat([seen, truth.flip(-1)[..., 60:160]], -1)
    x, width = fej.deblur(mixed).x, seen.shape[-1]
    change = (x - mixed)[..., width + 10 :]
    assert change.square().mean().sqrt() < 0.02 and change.abs().max() < 0.03
    assert aligned_psnr(x[..., :width], truth) > aligned_psnr(seen, truth) + 4


@pytest.mark.slow
def test_each_image_of_a_batch_gets_its_own_kernel_and_constraints():
    seen, truth, alone = shaken()
    ceilings = torch.tensor([1.0, 0.5]).view(2, 1, 1, 1)
    result = fej.deblur(torch.stack([seen, truth]), constraints=[fej.Box(0, ceilings)])
    assert result.kernel.shape[:2] == (2, 1) and result.kernel[1].max() == 1
    assert likeness(result.kernel[0, 0], alone.kernel) > 0.999
    assert torch.allclose(result.x[0], alone.x, atol=1e-3)
    assert torch.allclose(result.x[1], truth.clamp_max(0.5), atol=1e-4)


def test_an_empty_batch_is_returned():
    assert fej.deblur(torch.zeros(0, 1, 64, 64)).x.shape == (0, 1, 64, 64)
    assert len(fej.estimate_kernel(torch.zeros(0, 1, 64, 64))) == 0


@pytest.mark.parametrize("function", [fej.deblur, fej.estimate_kernel])
@pytest.mark.parametrize("shape", [(20, 64, 64), (1, 1, 20, 64, 64)])
def test_a_stack_is_pointed_to_its_optics(function, shape):
    with pytest.raises(ValueError, match="optical_kernel"):
        function(torch.rand(shape))


def test_refine_needs_one_flat_kernel():
    with pytest.raises(ValueError, match="needs a kernel"):
        fej.deblur(torch.rand(64, 64), refine=True)
    with pytest.raises(ValueError, match="2-D"):
        fej.deblur(torch.rand(8, 64, 64), torch.ones(3, 3, 3), refine=True)
    with pytest.raises(ValueError, match="one kernel to all channels"):
        fej.deblur(torch.rand(1, 3, 64, 64), torch.rand(1, 3, 5, 5), refine=True)
