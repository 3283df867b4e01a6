"""What `deblur` reads off an image, against the sensor that was simulated."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from scipy import ndimage

import torchfej as fej
from benchmarks.problems import photographed
from tests.support.instruments import counted, decoded, encoded, snapshot, tensor, threads
from tests.support.photographs import KERNEL, sharp, shot
from torchfej.core.morphology import erode, opening
from torchfej.estimates.reading import Reading
from torchfej.estimates.sensor import Stated
from torchfej.imaging.light import are_srgb
from torchfej.imaging.screening import Screened

BELL = fej.gaussian_kernel(2.0)


def estimates_of(image, kernel=BELL, **stated):
    image = torch.as_tensor(image).float()
    image = image[(None,) * (kernel.ndim + 2 - image.ndim)]
    screened = Screened.of(image, kernel[None, None])
    reading = Reading.of(screened.observation, kernel[None, None], Stated(**stated))
    ((_, estimates),) = reading.estimates(are_srgb(reading))
    return replace(estimates, sensor=replace(estimates.sensor, defects=screened.defects))


@settings(max_examples=10)
@given(st.sampled_from([0.1, 1, 6]), st.sampled_from([0, 100, 2000]), st.sampled_from([100, 5000]))
def test_gain_and_offset_are_found(gain, offset, photons):
    seen, _ = counted(photons * threads((160, 160)), 2, gain, offset, 2 * gain)
    sensor = estimates_of(seen).sensor
    assert sensor.gain.item() == pytest.approx(gain, rel=0.25)
    assert sensor.offset.item() == pytest.approx(offset, abs=3 * gain)
    assert sensor.defects == 0 and sensor.saturation == math.inf


@pytest.mark.parametrize("kernel", [KERNEL, BELL, fej.disk_kernel(3)])
@pytest.mark.parametrize("name", ["camera", "chelsea"])
def test_white_noise_is_taken_for_nothing_else(name, kernel):
    found = estimates_of(0.9 * shot(name, 160, 0.01, kernel)[0], kernel, light="auto")
    assert found.assumed.curve.is_linear and found.sensor.light == ("linear",)
    assert found.sensor.gain == found.sensor.defects == 0 and not found.is_coloured


@pytest.mark.parametrize(
    "kernel", [KERNEL, *map(fej.gaussian_kernel, (0.7, 1.2)), fej.disk_kernel(3)]
)
def test_text_is_taken_neither_for_coloured_noise_nor_for_defects(kernel):
    page = Image.new("L", (128, 128), 230)
    for line in range(8):
        ImageDraw.Draw(page).text((0, 16 * line), "Fine print, 0123 xyz quick"[line:], 20)
    seen, _ = photographed(tensor(np.asarray(page))[None] / 255, kernel, 0.004)
    found = estimates_of(seen, kernel)
    assert not found.is_coloured and found.sensor.defects == 0


@pytest.mark.parametrize("noise", [None, torch.tensor([0.002])])
def test_a_small_clean_image_is_not_taken_for_a_noisy_one(noise):
    kernel = fej.disk_kernel(3)
    found = estimates_of(shot(noise=0.001, kernel=kernel)[0], kernel, noise=noise)
    assert not found.is_coloured and found.assumed.level < 0.006


@pytest.mark.parametrize("kernel", [KERNEL, fej.disk_kernel(3)])
@pytest.mark.parametrize("name", ["camera", "chelsea"])
def test_a_blur_in_light_is_told_from_one_in_stored_values(name, kernel):
    light = fej.Blur(kernel, "valid")(tensor(decoded(sharp(name, 180).numpy())))
    seen = np.rint(255 * encoded(light.numpy())) / 255
    assert estimates_of(seen, kernel, light="auto").sensor.light == ("srgb",)


def test_a_cameras_noise_is_measured_where_it_harms():
    seen, _ = snapshot(sharp("chelsea", 160), KERNEL, photons=500, quality=80)
    found = estimates_of(seen, KERNEL, light="auto")
    finest = np.median(np.abs(np.diff(np.diff(seen, axis=1), axis=2))) / (2 * 0.6745)
    assert found.sensor.light == ("srgb",) and found.is_coloured and found.assumed.chroma > 1.5
    assert found.typical_noise > 3 * finest


@pytest.mark.parametrize(
    ("where", "value", "count"),
    [
        (np.s_[[20, 90, 140], [30, 31, 100]], 65535, 3),
        (np.s_[[20, 90, 140], [30, 31, 100]], 1500, 3),
        (np.s_[[20, 90, 140], [30, 31, 100]], 0, 3),
        (np.s_[np.arange(40, 52), np.arange(60, 72)], 9000, 12),
        (np.s_[50:52, 20:22], 30000, 4),
        (np.s_[:, 77], 65535, 160),
    ],
    ids=["stuck", "hot", "dead", "a cosmic ray", "a cluster", "a column"],
)
def test_defects_and_only_they_are_unobserved(where, value, count):
    seen, _ = counted(600 * threads((160, 160)) + 400, 2)
    seen[where] = value
    found = estimates_of(seen)
    assert found.sensor.defects == count and found.observation.pixels[0, 0][where].isnan().all()
    assert found.sensor.saturation == math.inf


@pytest.mark.parametrize("sigma", [0.5, 0.8, 2])
@pytest.mark.parametrize("error", [1, 1.2])
def test_no_star_is_a_defect_however_bright(sigma, error):
    sky = np.full((128, 128), 50.0)
    sky[10::20, 10::20] += np.geomspace(1e2, 1e8, 36).reshape(6, 6)
    kernel = fej.gaussian_kernel(error * sigma)
    assert estimates_of(counted(sky, sigma)[0], kernel).sensor.defects == 0


def test_a_pixel_that_is_hot_in_every_slice_of_a_stack_is_found():
    seen, _ = counted(500 * threads((12, 48, 48)), (1.5, 1.2, 1.2))
    seen[:, 20, 9] = 4000
    assert estimates_of(seen, fej.gaussian_kernel((1.5, 1.2, 1.2))).sensor.defects == 12


def test_what_the_user_states_is_used_and_reported():
    seen, _ = counted(500 * threads((96, 96)), 2, gain=3, offset=200, read_noise=9)
    result = fej.deblur(tensor(seen), BELL, prior="tv", gain=3, offset=200, read_noise=9)
    sensor = result.sensor
    assert [sensor.gain, sensor.offset, sensor.read_noise] == [3, 200, 9]
    assert result.converged.all() and result.x.min() >= 199.99


def test_a_stated_noise_level_still_means_white_noise():
    result = fej.deblur(tensor(counted(500 * threads((96, 96)), 2)[0]), BELL, prior="tv", noise=9)
    assert result.sensor.gain == 0 and result.noise == 9


@given(st.integers(1, 9), st.integers(1, 12), st.integers(1, 12))
def test_morphology_agrees_with_scipy(side, height, width):
    x = torch.rand(height, width, generator=torch.Generator().manual_seed(side))
    assert np.array_equal(erode(x, side), ndimage.minimum_filter(x, side, mode="nearest"))
    opened = ndimage.grey_opening(np.pad(x, 2 * side, "edge"), side)
    assert np.array_equal(opening(x, side), opened[2 * side : -2 * side, 2 * side : -2 * side])


@pytest.mark.parametrize("boundary", ["periodic", "valid"])
def test_the_border_of_a_small_image_does_not_pass_for_noise(boundary):
    kernel, generator = fej.motion_kernel(6, 30), torch.Generator().manual_seed(0)
    ramp = torch.linspace(0, 0.4, 48) * (boundary == "valid")
    blurred = fej.Blur(kernel, boundary)(0.6 * sharp("camera", 48) + ramp + 0.1)
    seen = blurred + 0.01 * torch.randn(blurred.shape, generator=generator)
    assert estimates_of(seen, kernel).typical_noise.item() == pytest.approx(0.01, rel=0.2)
