"""Bayer frames, simulated by blurring three colours and keeping one of them at each pixel."""

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from scipy import ndimage

from tests.support.photographs import sharp
from torchfej.app.files.mosaic import find_mosaic, on_cells, on_pixels
from torchfej.io.reading import read_picture

FILTERS = np.array([0.55, 1, 0.4])[:, None, None]


def sampled(colours, pattern="RGGB"):
    frame = np.empty(colours.shape[1:])
    for place, colour in enumerate(pattern):
        at = np.s_[place // 2 :: 2, place % 2 :: 2]
        frame[at] = colours["RGB".index(colour)][at]
    return frame


def exposed(colours, pattern="RGGB", sigmas=(2, 2, 2)):
    light = np.stack(list(map(ndimage.gaussian_filter, colours, sigmas)))
    return np.random.default_rng(0).poisson(sampled(light, pattern)).astype("u2")


def kernels(sigmas):
    return [ndimage.gaussian_filter(np.pad([[1.0]], 10), sigma) for sigma in sigmas]


def gain(seen, result, truth):
    return 10 * np.log10(np.mean((seen - truth) ** 2) / np.mean((result - truth) ** 2))


def write(frame, name="in.fits", **cards):
    fits.writeto(name, frame, fits.Header(cards), overwrite=True)
    return name


@pytest.fixture
def colours(scene):
    """Blocks whose colours are unrelated, on a frame with odd sides."""
    return 20_000 * FILTERS * np.stack([scene(63, 65, seed=seed) for seed in range(3)])


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG"])
def test_each_colour_is_restored_with_its_own_kernel(deblur, colours, pattern):
    sigmas = 2.6, 2.0, 1.4
    np.save("k.npy", kernels(sigmas))
    seen = exposed(colours, pattern, sigmas)
    run = deblur(write(seen, BAYERPAT=pattern, OBJECT="M42"), "--kernel", "k.npy", "-o", "out.fits")
    assert run.code == 0 and f"Bayer mosaic ({pattern})" in run.out
    result, header = fits.getdata("out.fits", header=True)
    assert gain(seen, result, sampled(colours, pattern)) > 3
    assert (header["BAYERPAT"], header["OBJECT"], result.dtype) == (pattern, "M42", "u2")


def test_a_cube_of_frames_with_a_mask(deblur, colours):
    seen, good = exposed(colours), np.ones(colours.shape[1:], bool)
    good[:, 27] = False
    np.save("mask.npy", good)
    write(np.stack([seen * good] * 3), COLORTYP="RGGB")
    assert deblur("in.fits", "--gaussian", 2, "--mask", "mask.npy", "-o", "out.fits").code == 0
    assert all(gain(seen, frame, sampled(colours)) > 3 for frame in fits.getdata("out.fits"))


def test_a_frame_without_a_card_is_told_by_its_pixels(deblur, colours):
    seen = exposed(colours)
    tifffile.imwrite("in.tif", seen)
    assert "taken for a Bayer mosaic" in deblur("in.tif", "--gaussian", 2, "-o", "out.tif").out
    assert gain(seen, tifffile.imread("out.tif"), sampled(colours)) > 3
    np.save("k.npy", kernels([1, 1.2, 1.4]))
    assert "which pixels are red" in deblur("in.tif", "--kernel", "k.npy", "-o", "out.tif").failure


@pytest.mark.parametrize("sigma", [0.7, 1.0])
def test_narrow_stars_gain_and_keep_their_light_with_a_warning(deblur, sigma):
    stars = np.zeros((64, 64))
    stars[9::15, 9::15] = np.geomspace(2e3, 1e5, 16).reshape(4, 4)
    truth = FILTERS * (100 + ndimage.gaussian_filter(stars, 0.8))
    seen = exposed(truth, sigmas=[sigma] * 3)
    run = deblur(write(seen, BAYERPAT="RGGB"), "--gaussian", sigma, "-o", "out.fits")
    result = fits.getdata("out.fits")
    assert "finer than the mosaic's cells" in run.out
    assert gain(seen, result, sampled(truth)) > 2
    assert result.sum() / seen.sum() == pytest.approx(1, abs=0.06)


def test_a_refined_kernel_is_saved_in_the_frames_own_pixels(deblur):
    truth = 40_000 * FILTERS * sharp(side=144).numpy() + 200
    seen = exposed(truth, sigmas=[3] * 3)
    write(seen, BAYERPAT="RGGB")
    assert "kernel refined" in deblur("in.fits", "--gaussian", 2.5, "--refine", "-o", "a.fits").out
    deblur("in.fits", "--kernel", "a-kernel.png", "-o", "b.fits")
    refined, again = (gain(seen, fits.getdata(f"{n}.fits"), sampled(truth)) for n in "ab")
    assert refined > 1 and again > refined - 0.5


def test_a_sharp_frame_comes_back_as_it_was(run_deblur, colours):
    seen = exposed(colours, sigmas=[0] * 3)
    run = run_deblur(
        write(np.stack([seen] * 2), BAYERPAT="RGGB"), "--depth", "float", "-o", "o.fits"
    )
    assert "unchanged" in run.out and fits.getdata("o.fits")[1] == pytest.approx(seen)


@pytest.mark.parametrize("shape", [(9, 9), (8, 11)])
def test_a_kernel_keeps_its_place_on_cells_and_back(shape):
    def centre(kernel):
        return np.subtract(ndimage.center_of_mass(kernel.numpy()), np.array(kernel.shape) // 2)

    point = np.zeros(shape)
    point[3, 6] = 1
    kernel = torch.tensor(ndimage.gaussian_filter(point, 1.5, mode="constant"))
    assert 2 * centre(on_cells(kernel)) == pytest.approx(centre(kernel), abs=0.05)
    assert centre(on_pixels(kernel)) == pytest.approx(2 * centre(kernel), abs=0.05)


@pytest.mark.parametrize(
    ("cards", "pattern"),
    [
        ({"BAYERPAT": "rggb "}, "RGGB"),
        ({"BAYERPAT": "RGGB", "XBAYROFF": 1}, "GRBG"),
        ({"BAYERPAT": "RGGB", "XBAYROFF": 1, "YBAYROFF": 1}, "BGGR"),
        ({"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}, "GBRG"),
        ({"COLORTYP": "BAYER_GRBG"}, "GRBG"),
    ],
)
def test_the_pattern_is_that_of_the_first_stored_pixels(cards, pattern):
    assert find_mosaic(read_picture(write(np.ones((8, 8)), **cards)), []) == pattern


def test_the_card_may_be_in_the_primary_header():
    primary = fits.PrimaryHDU(header=fits.Header({"BAYERPAT": "BGGR"}))
    fits.HDUList([primary, fits.ImageHDU(np.ones((8, 8)))]).writeto("in.fits")
    assert find_mosaic(read_picture("in.fits"), []) == "BGGR"


def test_another_kind_of_mosaic_is_refused(deblur):
    write(np.ones((12, 12)), BAYERPAT="GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG")
    assert "Demosaic it first" in deblur("in.fits", "-o", "out.fits").failure


def test_what_only_resembles_a_mosaic_is_not_taken_for_one(colours):
    grey, (rows, columns) = exposed(colours[[1, 1, 1]]) * 1.0, np.indices(colours.shape[1:])
    others = {
        "demosaiced": write(colours, "rgb.fits", BAYERPAT="RGGB"),
        "grey": write(grey, "grey.fits"),
        "noise": write(np.random.default_rng(0).normal(size=(64, 64)), "noise.fits"),
        "a slope": write(1.0 * rows + columns, "slope.fits"),
        "constant": write(np.full((32, 32), 0.1), "flat.fits"),
        "odd rows": write(grey * (1 + 0.1 * (rows % 2)), "rows.fits"),
        "a faint pattern": write(grey * (1 + 0.002 * ((rows + columns) % 2)), "faint.fits"),
    }
    assert not [kind for kind, name in others.items() if find_mosaic(read_picture(name), [])]
