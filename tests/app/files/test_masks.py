"""`--mask` and transparency: what lies under them has no effect on the rest."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.config.loading import load_config

SIDE = 40
GOOD = np.ones((SIDE, SIDE), bool)
GOOD[:, 19:21] = GOOD[10:13, 26:29] = False
RADIUS = np.hypot(*np.mgrid[:SIDE, :SIDE] - SIDE / 2)


def as_bytes(values):
    return np.uint8(np.rint(255 * values))


def save(name, values, **options):
    Image.fromarray(as_bytes(values)).save(name, **options)


def load(name, mode=None):
    with Image.open(name) as image:
        return np.asarray(image.convert(mode)) / 255


def gain(seen, result, truth, where=...):
    before, after = (np.mean((each - truth)[where] ** 2) for each in (seen, result))
    return 10 * np.log10(before / after)


@pytest.fixture
def truth(scene):
    return scene(SIDE, SIDE)


@pytest.fixture
def seen(blurred):
    return blurred(SIDE, SIDE)


@pytest.mark.parametrize("name", ["m.png", "rgb.png", "m.jpg", "m.npy", "ones.tif", "layer.png"])
def test_masked_pixels_are_ignored_and_filled_in(deblur, seen, truth, name):
    save("in.png", np.where(GOOD, seen, 1))
    save("m.png", GOOD)
    save("rgb.png", GOOD[..., None] * [0, 1, 0])
    save("m.jpg", GOOD, quality=70)
    save("layer.png", ~GOOD[..., None] * [0, 0, 0, 1])
    np.save("m.npy", GOOD)
    tifffile.imwrite("ones.tif", GOOD.astype("u2"))
    run = deblur("in.png", "--mask", name, "-o", "out.png")
    assert run.code == 0 and f"{(~GOOD).sum()} masked pixels" in run.out
    assert gain(seen, load("out.png"), truth, GOOD) > 5
    assert np.abs(load("out.png") - truth)[~GOOD].mean() < 0.03


@pytest.mark.parametrize("sigma", ["1", "1,1,1"])
@pytest.mark.parametrize("masks", [GOOD, np.stack([GOOD, GOOD.T, GOOD[::-1]] * 2)])
def test_pages_and_slices_share_a_mask_or_have_their_own(deblur, blurred, masks, sigma):
    tifffile.imwrite("mask.tif", as_bytes(masks))
    for junk in (9, -9):
        tifffile.imwrite("in.tif", np.where(masks, blurred(6, SIDE, SIDE), junk).astype("f4"))
        deblur("in.tif", "--gaussian", sigma, "--mask", "mask.tif", "-o", f"{junk + 9}.tif")
    assert np.array_equal(tifffile.imread("0.tif"), tifffile.imread("18.tif"))
    assert 0 <= tifffile.imread("0.tif").min() < tifffile.imread("0.tif").max() < 1


def test_a_page_that_is_all_masked_comes_back_as_it_was(deblur, seen):
    tifffile.imwrite("in.tif", as_bytes(np.stack([seen] * 2)))
    tifffile.imwrite("mask.tif", as_bytes(np.stack([GOOD, GOOD * 0])))
    assert "no usable values" in deblur("in.tif", "--mask", "mask.tif", "-o", "out.tif").out
    assert np.array_equal(tifffile.imread("out.tif")[1], as_bytes(seen))


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (GOOD[:, :30], "is 40 x 40 pixels, but the mask mask.tif is 30 x 40"),
        (np.stack([GOOD, ~GOOD]), "has 1 page, but the mask mask.tif has 2"),
        (GOOD * 0, "nothing is observed"),
        (RADIUS > 18, "no visible pixel"),
    ],
)
def test_a_mask_that_is_of_no_use_is_an_error(deblur, seen, mask, cause):
    save("in.png", np.dstack([seen, RADIUS < 15]))
    tifffile.imwrite("mask.tif", as_bytes(mask))
    assert cause in deblur("in.png", "--mask", "mask.tif", "-o", "out.png").failure


def test_the_mask_is_neither_an_input_nor_overwritten(deblur, photo, report):
    photo("in/a.png", GOOD.shape)
    save("in/mask.png", GOOD)
    assert deblur("in", "--mask", "in/mask.png", "-o", "out").code == 0
    assert len(report()) == 1
    assert "would replace" in deblur("in/a.png", "--mask", "in/mask.png", "-o", "in/mask.png").error


def test_resuming_goes_by_the_content_of_the_mask(deblur, photo):
    def is_skipped(*flags):
        return "already done" in deblur("a.png", "-o", "out", "--resume", *flags).out

    photo("a.png", GOOD.shape)
    save("mask.png", GOOD)
    shutil.copy("mask.png", "copy.png")
    assert not is_skipped() and not is_skipped("--mask", "mask.png")
    assert is_skipped("--mask", "copy.png")
    save("copy.png", GOOD.T)
    assert not is_skipped("--mask", "copy.png")


def test_a_configs_mask_is_beside_the_config(tmp_path):
    Path("jobs").mkdir()
    Path("jobs/a.yaml").write_text("version: 1\njob: deblur\ninputs: [a]\nout: b\nmask: m.png")
    assert load_config(Path("jobs/a.yaml"), DeblurJob).mask == tmp_path / "jobs/m.png"


def test_the_comparison_shows_the_input_as_it_is(deblur, seen):
    save("in.png", np.where(GOOD, seen, 1))
    save("mask.png", GOOD)
    deblur("in.png", "--mask", "mask.png", "--compare", "-o", "out")
    (before,) = Path("out/report-files").glob("*before.jpg")
    assert np.abs(load(before) - load("in.png")).max() < 0.1


def test_an_image_that_is_left_unchanged_keeps_its_masked_pixels(run_deblur, truth):
    save("in.png", np.dstack([truth, RADIUS < 18]))
    save("mask.png", GOOD)
    assert (
        "unchanged" in run_deblur("in.png", "--mask", "mask.png", "--depth", 16, "-o", "o.tif").out
    )
    assert np.array_equal(tifffile.imread("o.tif"), as_bytes(load("in.png")).astype(int) * 257)


@pytest.mark.parametrize("name", ["in.png", "in.webp", "in.tif"])
def test_the_colour_under_transparency_is_ignored_and_kept(deblur, seen, truth, name):
    visible = RADIUS < 15
    grey = np.where(visible, seen, 0.02)
    save(name, np.dstack([grey, grey, grey, visible]), lossless=True, exact=True)
    run = deblur(name, "--light", "linear", "-o", "out")
    assert run.code == 0 and f"{(~visible).sum()} transparent pixels" in run.notes
    before, after = load(name), load(f"out/{name}")
    assert gain(seen, after[..., 1], truth, visible) > 5
    assert np.array_equal(after[~visible], before[~visible])
    assert np.array_equal(after[..., 3], visible)


@pytest.mark.parametrize(("name", "mode"), [("key.png", "L"), ("p.png", "P"), ("p.gif", "P")])
def test_so_is_a_transparent_colour_or_palette_entry(deblur, seen, truth, name, mode):
    visible = RADIUS < 15
    Image.fromarray(as_bytes(seen * visible)).convert(mode).save(name, transparency=0)
    assert deblur(name, "--light", "linear", "-o", "out.png").code == 0
    result = load("out.png", "RGBA")
    assert gain(seen, result[..., 1], truth, visible) > 5 and not result[~visible].any()


def test_a_rim_that_was_blended_with_black_does_not_ring(deblur, seen, truth):
    alpha = (15.5 - RADIUS).clip(0, 1)
    save("in.png", np.dstack([seen * alpha, alpha]))
    assert deblur("in.png", "--light", "linear", "-o", "out.png").code == 0
    assert gain(seen, load("out.png")[..., 0], truth, alpha == 1) > 5
    assert np.array_equal(load("out.png")[alpha < 1], load("in.png")[alpha < 1])


def test_premultiplied_colours_are_restored_without_their_alpha(deblur, seen, truth):
    alpha = np.where(RADIUS < 8, 0.4, ((20 - RADIUS) / 6).clip(0, 1))
    stored = np.rint(np.dstack([seen * alpha, alpha]) * 65535).astype("u2")
    tifffile.imwrite("in.tif", stored, photometric="minisblack", extrasamples=["assocalpha"])
    assert deblur("in.tif", "-o", "out.tif").code == 0
    result = tifffile.imread("out.tif")
    assert gain(seen * alpha, result[..., 0] / 65535, truth * alpha) > 5
    assert np.array_equal(result[..., 1], stored[..., 1])
    assert (result[..., 0] <= result[..., 1]).all()


def test_an_alpha_channel_of_zeros_is_ignored(deblur, seen, truth):
    save("in.png", np.dstack([seen, 0 * seen]))
    run = deblur("in.png", "-o", "out.png")
    assert run.code == 0 and "alpha ignored" in run.out
    assert gain(seen, load("out.png")[..., 0], truth) > 5 and not load("out.png")[..., 1].any()


@pytest.mark.parametrize(("dtype", "marker"), [("i2", -9999), ("u2", 0), ("u2", 65535)])
def test_gdals_no_data_value_does_not_sway_its_neighbours(deblur, blurred, dtype, marker):
    heights, hole = np.rint(3000 * blurred(32, 32)), np.zeros((32, 32), bool)
    hole[10:15, 12:19] = True
    tags = [(42113, "s", 0, str(marker))]
    tifffile.imwrite("a.tif", np.where(hole, marker, heights).astype(dtype), extratags=tags)
    tifffile.imwrite("whole.tif", heights.astype(dtype))
    Image.fromarray(~hole).save("mask.png")
    assert "35 no-data values" in deblur("a.tif", "-o", "b.tif").out
    deblur("whole.tif", "--mask", "mask.png", "-o", "c.tif")
    np.testing.assert_array_equal(
        tifffile.imread("b.tif"), np.where(hole, marker, tifffile.imread("c.tif"))
    )
