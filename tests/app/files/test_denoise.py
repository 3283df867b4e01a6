"""`torchfej denoise`."""

import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from tests.support.instruments import gain_over, snapshot, tensor, threads
from tests.support.photographs import sharp
from torchfej.app.cli import main


def denoise(*arguments):
    with pytest.raises(SystemExit) as ending:
        main(["denoise", "--device", "cpu", *map(str, arguments)])
    return ending.value.code


@pytest.mark.parametrize(
    ("flags", "gain"),
    [((), 7), (("--noise", 0.08), 7), (("--prior", "tv", "--light", "LINEAR"), 3)],
)
def test_white_noise_is_removed(flags, gain):
    truth = sharp("camera", 128)[0].numpy()
    np.save("a.npy", seen := truth + np.random.default_rng(0).normal(0, 0.08, truth.shape))
    assert denoise("a.npy", "-o", "b.npy", *flags) == 0
    assert gain_over(seen, np.load("b.npy"), truth) > gain


def test_photon_noise_is_removed_and_the_flux_kept(capsys):
    truth = 200 * threads((96, 96)) + 5
    np.save("a.npy", seen := np.random.default_rng(0).poisson(truth).astype("f4"))
    assert denoise("a.npy", "-o", "b.npy") == 0
    assert "the noise grows with the signal" in capsys.readouterr().out
    assert gain_over(seen, np.load("b.npy"), truth) > 2
    assert np.load("b.npy").sum() == pytest.approx(truth.sum(), rel=0.03)


def test_a_cameras_noise_is_found_though_demosaicing_has_smoothed_it(capsys):
    scene = ndimage.gaussian_filter(sharp("coffee", 160), (0, 1.5, 1.5))
    seen, truth = snapshot(
        tensor(scene), torch.tensor([0.0, 1, 0]).diag(), photons=60, quality=95, exposure=0.8
    )
    Image.fromarray(np.rint(255 * seen).astype("u1").transpose(1, 2, 0)).save("a.png")
    assert denoise("a.png", "-o", "b.png") == 0
    (noise,) = re.findall(r"noise ([\d.]+),", capsys.readouterr().out)
    assert float(noise) == pytest.approx((seen - truth).std(), rel=0.4)
    assert gain_over(seen, np.asarray(Image.open("b.png")).transpose(2, 0, 1) / 255, truth) > 2


def test_it_takes_no_blur():
    assert denoise("a.png", "--gaussian", 1, "-o", "b.png") == 2
