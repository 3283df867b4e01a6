from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage


def test_floats_keep_counts_beyond_the_inputs_white(deblur):
    truth = np.full((32, 32), 100.0)
    truth[16, 16] += 3e5
    seen = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, 1))
    Image.fromarray(np.uint16(seen)).save("a.png")
    deblur("a.png", "--depth", "FLOAT", "-o", "out")
    result = tifffile.imread("out/a.tif")
    assert result.max() > 65535
    assert np.median(result[:8]) == pytest.approx(100, rel=0.1)


def test_16_bits_keep_white_and_add_precision(deblur, photo):
    deblur(photo("a.png"), "-o", "same.png")
    deblur("a.png", "--depth", 16, "-o", "deep.png")
    same, deep = (np.asarray(Image.open(name)) for name in ("same.png", "deep.png"))
    assert 0.2 < abs(deep / 257 - same).max() < 0.51


def test_8_bits_say_what_they_clip(deblur, blurred):
    np.save("a.npy", 2 * blurred(24, 24))
    assert "clipped" in deblur("a.npy", "--depth", 8, "-o", "b.png").out
    assert np.asarray(Image.open("b.png")).max() == 255


def test_a_format_that_cannot_hold_the_depth_is_refused(deblur, photo):
    assert "float32" in deblur(photo("a.png"), "--depth", "float", "-o", "b.png").err
    assert not Path("b.png").exists()
