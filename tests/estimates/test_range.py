"""Measured light is kept beyond a range that nobody stated, and pictures stay within it."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchfej as fej
from benchmarks.problems import photographed
from tests.estimates.test_noise import noise, page
from tests.support.instruments import tensor, threads
from tests.support.photographs import KERNEL, sharp

BELL = fej.gaussian_kernel(2.0)


def beads(shape=(64, 64)):
    """With a peak of one."""
    points = np.zeros(shape)
    points[(slice(16, None, 32),) * len(shape)] = 1
    return (light := ndimage.gaussian_filter(points, 2)) / light.max()


COUNTS = np.random.default_rng(0).poisson(200 + 30000 * beads())
MEASURED = {
    "normalised counts": (tensor(COUNTS / COUNTS.max()), {}),
    "uint16": (torch.tensor(COUNTS.astype("u2")), {}),
    "uint8": (torch.tensor((COUNTS // 120).astype("u1")), {}),
    "noiseless": (tensor(beads()), {}),
    "faint": (tensor(0.3 + 0.5 * beads() + noise((64, 64), 0.05)), {}),
    "noise given": (tensor(0.05 + 0.9 * beads() + noise((64, 64), 0.01)), {"noise": 0.01}),
    "colour": (tensor(0.05 + 0.9 * beads() + noise((3, 64, 64), 0.01)), {}),
    "total variation": (tensor(COUNTS / COUNTS.max()), {"prior": "tv"}),
}


@pytest.mark.parametrize(("seen", "options"), MEASURED.values(), ids=MEASURED)
def test_beads_keep_their_light(seen, options):
    x = fej.deblur(seen, BELL, **options).x
    white = 1 if seen.is_floating_point() else torch.iinfo(seen.dtype).max
    assert x.max() > 1.5
    assert float(white * x.sum() / seen.double().sum()) == pytest.approx(1, abs=0.03)


def test_an_unchecked_layer_clips_no_beads():
    seen = MEASURED["noise given"][0][None, None]
    inferred, stated = (
        fej.Deblur(BELL, noise=0.01, check=False, value_range=ends)(seen)
        for ends in (None, (0, 99))
    )
    assert inferred.max() > 1.5 and torch.equal(inferred, stated)


def test_a_stack_keeps_its_light():
    seen = tensor(0.02 + 0.95 * beads((32, 32, 32)) + noise((32, 32, 32), 0.003))
    x = fej.deblur(seen, fej.gaussian_kernel(2.0, dims=3)).x
    assert x.max() > 1.5 and float(x.sum() / seen.sum()) == pytest.approx(1, abs=0.03)


def test_filaments_keep_their_light():
    light = ndimage.gaussian_filter(threads((96, 96)), 2)
    seen = tensor(0.05 + 0.9 * light / light.max() + noise(light.shape, 0.005))
    x = fej.deblur(seen, BELL).x
    assert x.max() > 1.5 and float(x.sum() / seen.sum()) == pytest.approx(1, abs=0.01)


def test_a_saturated_star_gets_back_light_that_the_sensor_lost():
    light = 0.02 + 3 * beads()
    seen = tensor((light + noise(light.shape, 0.003)).clip(0, 1))
    assert seen.sum() < fej.deblur(seen, BELL).x.sum() < 1.3 * light.sum()


def test_a_stated_range_still_holds():
    assert fej.deblur(tensor(beads()), BELL, value_range=(0, 1)).x.max() == 1


def night():
    scene = 0.3 * sharp(side=96)
    scene[:, 30:35, 40:45] = 8
    return scene


@pytest.mark.parametrize(
    "scene",
    [sharp("astronaut"), 1.5 * sharp("camera"), night(), tensor(page()), tensor(page(14, 0, 255))],
    ids=["photograph", "blown", "night", "page", "white on black"],
)
@pytest.mark.parametrize("light", ["linear", "srgb"])
def test_a_picture_comes_back_in_the_unit_range(scene, light):
    x = fej.deblur(photographed(scene, KERNEL, 0.005)[0], KERNEL, light=light).x
    assert x.min() >= 0 and x.max() <= 1
