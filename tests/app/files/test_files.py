"""Each kind of file and kernel, from the command line to the result, by independent readers."""

import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from scipy import ndimage

from torchfej.app.cli import main


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image)


def assert_sharper(result, before, truth, factor=0.7):
    assert result.shape == truth.shape
    assert np.linalg.norm(result - truth) < factor * np.linalg.norm(before - truth)


def test_every_format_is_restored_under_a_true_name(deblur, photo, scene, report):
    for name in ("a.png", "b.JPG", "c.tif", "d.bmp", "e.gif", "café au lait.png", "wrong.png"):
        photo(f"in/{name}")
    Path("in/wrong.png").rename("in/wrong.jpg")
    Image.open("in/a.png").save("in/f.webp", lossless=True)
    Image.open("in/a.png").save("in/b.JPG", quality=100)
    assert deblur("in", "-o", "out").code == 0
    outputs = [Path(row["output"]) for row in report()]
    expected = "a.png|b.JPG|c.tif|café au lait.png|d.bmp|e.png|f.webp|wrong.png"
    assert "|".join(path.name for path in outputs) == expected
    for path in outputs:
        grey = np.asarray(Image.open(path).convert("L"))
        assert_sharper(grey, pixels("in/a.png"), scene(24, 24) * 255)


@pytest.mark.parametrize("white", [65535, 4095])
def test_sixteen_bit_colour_keeps_its_depth_at_any_exposure(deblur, scene, blurred, white):
    truth, before = (np.dstack([f(24, 24, seed=s) for s in range(3)]) for f in (scene, blurred))
    samples = np.uint16(np.rint(before * white))
    tifffile.imwrite("a.tif", samples, byteorder=">", compression="lzw", photometric="rgb")
    imagecodecs.imwrite("a.png", samples)
    assert deblur("a.tif", "a.png", "-o", "out").code == 0
    for result in (tifffile.imread("out/a.tif"), imagecodecs.imread("out/a.png")):
        assert result.dtype == np.uint16
        assert len(np.unique(result)) > 256
        assert_sharper(result / white, before, truth)


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [("float32", 1000, 0), ("float64", 50, -25), ("float32", 1, 0.26), ("int16", 9000, -4000)],
)
def test_floats_and_signed_values_keep_their_scale(deblur, scene, blurred, dtype, gain, offset):
    truth, before = (make(24, 24) * gain + offset for make in (scene, blurred))
    np.save("a.npy", before.astype(dtype))
    assert deblur("a.npy", "-o", "b.tif").code == 0
    assert tifffile.imread("b.tif").dtype == dtype
    assert_sharper(tifffile.imread("b.tif"), before, truth)


def test_a_float_file_within_zero_and_one_may_exceed_one(deblur):
    star = np.zeros((25, 25), np.float32)
    star[11:14, 11:14] = 1.2
    np.save("a.npy", ndimage.gaussian_filter(star, 1))
    assert np.load("a.npy").max() < 1
    deblur("a.npy", "-o", "b.npy")
    assert np.load("b.npy").max() > 1.05
    assert np.load("b.npy").min() >= 0


def test_alpha_profile_and_dpi_are_carried_through(deblur, photo):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    image = Image.open(photo("grey.png")).convert("RGB")
    image.putalpha(Image.open(photo("alpha.png", seed=1)))
    image.save("a.png", icc_profile=profile, dpi=(300, 300))
    deblur("a.png", "-o", "b.png")
    assert np.array_equal(pixels("b.png")[..., 3], pixels("alpha.png"))
    assert Image.open("b.png").info["icc_profile"] == profile
    assert Image.open("b.png").info["dpi"] == pytest.approx((300, 300), abs=0.1)


def test_orientation_comes_before_the_kernel_and_only_once(deblur, photo):
    upright = Image.open(photo("in/upright.png", (24, 32)))
    exif = Image.Exif()
    exif[0x0112] = 6
    upright.rotate(90, expand=True).save("in/turned.png", exif=exif)
    deblur("in", "--motion", "3,0", "--batch-size", 1, "-o", "out")
    assert np.array_equal(pixels("out/turned.png"), pixels("out/upright.png"))
    assert Image.open("out/turned.png").getexif().get(0x0112, 1) == 1


def test_every_page_is_restored_in_its_place(deblur, scene, blurred):
    shapes = [(24, 24), (17, 31), (24, 24)]
    with tifffile.TiffWriter("a.tif") as writer:
        for seed, shape in enumerate(shapes):
            writer.write(np.float32(blurred(*shape, seed=seed)))
    assert "3 pages" in deblur("a.tif", "-o", "b.tif").out
    for seed, shape in enumerate(shapes):
        result = tifffile.imread("b.tif", key=seed)
        assert_sharper(result, blurred(*shape, seed=seed), scene(*shape, seed=seed))


def test_a_volumetric_kernel_takes_the_pages_as_one_stack(deblur, scene):
    truth = scene(16, 16, 16)
    before = ndimage.convolve1d(truth, [0.25, 0.5, 0.25], axis=0)  # no page is blurred in itself
    tifffile.imwrite("a.tif", np.float32(before))
    np.save("kernel.npy", np.reshape([1, 2, 1], (3, 1, 1)))
    assert "one stack" in deblur("a.tif", "--kernel", "kernel.npy", "-o", "b.tif").out
    assert_sharper(tifffile.imread("b.tif"), before, truth)


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_the_channels_of_a_hyperstack_are_not_mixed(deblur, scene, blurred, flavour):
    truth, before = (
        np.stack([make(12, 16, 16, seed=seed) for seed in range(2)], 1) for make in (scene, blurred)
    )
    tifffile.imwrite("a.tif", np.float32(before), metadata={"axes": "ZCYX"}, **{flavour: True})
    assert "as 2 stacks" in deblur("a.tif", "--gaussian", "1,1,1", "-o", "b.tif").out
    assert_sharper(tifffile.imread("b.tif"), before, truth)


def test_awkward_images_keep_their_size_and_stay_finite(deblur, blurred, report):
    holes = blurred(23, 29)
    holes[3, 4], holes[10, 10] = np.nan, -np.inf
    images = {"flat": np.full((13, 11), 0.5), "holes": holes, "long": blurred(9, 101)}
    for name, image in images.items():
        np.save(name, image)
    assert deblur("*.npy", "-o", "out").code == 0
    for name, image in images.items():
        assert np.load(f"out/{name}.npy").shape == image.shape
        assert np.isfinite(np.load(f"out/{name}.npy")).all()
    assert np.load("out/flat.npy") == pytest.approx(0.5, abs=1e-3)
    assert "2 NaN or infinite" in report()[1]["notes"]


def test_any_kernel_file_gives_the_same_unshifted_result(deblur, scene):
    kernel = np.array([[0, 10, 0, 0], [20, 90, 30, 10], [0, 0, 40, 0]], np.uint8)
    truth = scene(24, 24)
    before = ndimage.convolve(truth, kernel / kernel.sum())
    np.save("a.npy", before)
    np.save("k.npy", kernel / 7)
    Image.fromarray(kernel).convert("RGB").save("k.png")
    rows = (";".join(f"{value},0" for value in row) for row in kernel)
    Path("k.csv").write_bytes("\r\n".join(rows).encode("utf-8-sig"))
    for name in ("k.npy", "k.png", "k.csv"):
        assert deblur("a.npy", "--kernel", name, "-o", f"{name}.npy").code == 0
        assert np.load(f"{name}.npy") == pytest.approx(np.load("k.npy.npy"), abs=1e-3)
    assert_sharper(np.load("k.npy.npy"), before, truth)


def test_a_coloured_kernel_blurs_each_channel_its_own_way(deblur, scene, photo):
    kernel = np.zeros((3, 3, 3), np.uint8)
    kernel[1, :, 0] = kernel[:, 1, 1] = kernel[1, 1, 2] = 200
    Image.fromarray(kernel).save("k.png")
    truth = np.dstack([scene(24, 24)] * 3)
    weights = kernel / kernel.sum((0, 1))
    before = np.dstack([ndimage.convolve(truth[..., c], weights[..., c]) for c in range(3)])
    np.save("a.npy", before)
    run = deblur("a.npy", photo("grey.png"), "--kernel", "k.png", "-o", "out")
    assert_sharper(np.load("out/a.npy"), before, truth)
    assert "grey.png: failed: has 1 channel, but there are 3 kernels" in run.err


def test_bad_files_do_not_stop_the_others(deblur, photo, report):
    whole = photo("in/z-good.png").read_bytes()
    photo("in/huge.png", (40, 40))
    Path("in/cut.png").write_bytes(whole[: len(whole) // 2])
    Path("in/empty.png").touch()
    Path("in/text.png").write_text("hello")
    run = deblur("in", "missing.png", "--max-pixels", 1000, "-o", "out")
    assert run.code == 1
    assert "1 restored, 5 failed" in run.out
    assert [path.name for path in Path("out").glob("*.png")] == ["z-good.png"]
    reasons = ["truncated", "empty", "--max-pixels", "not a PNG", "", "no such"]
    for row, reason in zip(report(), reasons, strict=True):
        assert reason in row["notes"]
        assert (row["status"] == "failed") == bool(reason) == (row["input"] in run.err)


def test_a_file_without_any_value_fails_but_a_blank_page_does_not(deblur, blurred, report):
    blank = np.full((16, 16), np.nan)
    np.save("a.npy", blank)
    np.save("b.npy", np.stack([blank, blurred(16, 16)])[:, None])
    deblur("*.npy", "-o", "out")
    assert [row["status"] for row in report()] == ["failed", "not finite"]
    assert np.isfinite(np.load("out/b.npy")[1]).all()


def test_a_file_reports_its_worst_page_and_the_noise_of_the_usable_ones(deblur, scene, report):
    np.save("a.npy", np.stack([scene(24, 24), np.full((24, 24), np.nan)])[:, None])
    np.save("b.npy", scene(24, 24))
    deblur("*.npy", "--gaussian", 2, "--noise", 1e-4, "-o", "out")
    assert report()[0]["status"] == "not finite"
    assert report()[1]["status"] not in ("feasible", "not finite")
    deblur("*.npy", "-o", "out")
    assert float(report()[0]["noise"]) == pytest.approx(float(report()[1]["noise"]), rel=1e-3)


def test_too_low_a_noise_level_still_gives_an_image_and_says_so(deblur, scene):
    np.save("a.npy", scene(24, 24))  # too sharp for any non-negative image to explain
    run = deblur("a.npy", "--gaussian", 2, "--noise", 1e-4, "-o", "b.npy")
    assert run.code == 3
    assert "1 restored (1 " in run.out
    assert np.isfinite(np.load("b.npy")).all()
    (advised,) = re.findall(r"--noise (\S+) would fit", run.out)
    assert deblur("a.npy", "--gaussian", 2, "--noise", advised, "-o", "c.npy").code == 0


def test_the_misfit_is_in_the_terminal_the_table_and_the_page(deblur, scene, report):
    seen = np.pad(scene(16, 16), 16, constant_values=0.5)  # so that no residual is at the border
    np.save("a.npy", seen := seen + np.random.default_rng(0).normal(0, 1e-3, seen.shape))
    run = deblur("a.npy", "--gaussian", 2, "--noise", 1e-3, "-o", "out", "--compare")
    residual = ndimage.gaussian_filter(np.load("out/a.npy"), 2)[8:-8, 8:-8] - seen[8:-8, 8:-8]
    (shown,) = re.findall(r"misfit ([\d.]+)", run.out)
    assert float(shown) == pytest.approx(np.sqrt(np.mean(residual**2)) / 1e-3, rel=0.3)
    assert float(report()[0]["misfit"]) == pytest.approx(float(shown), abs=0.05)
    assert f"misfit {shown}" in Path("out/report.html").read_text()


def test_the_exit_code_is_that_of_the_worst_file_also_on_resuming(deblur, scene):
    np.save("flat.npy", np.full((24, 24), 0.5))
    np.save("sharp.npy", scene(24, 24))
    flags = ["--gaussian", 2, "--noise", 1e-4, "-o", "out", "--resume"]
    assert deblur("flat.npy", *flags).code == 0
    assert deblur("*.npy", *flags).code == 3
    again = deblur("*.npy", *flags)
    assert again.code == 3
    assert "0 restored, 2 already done (1 " in again.out
    assert deblur("*.npy", "missing.png", *flags).code == 1
    assert deblur("*.npy", "--nosie", 1, *flags).code == 2


def test_a_config_describes_the_same_job(deblur, photo):
    deblur(photo("job [1]/a.png"), "--motion", "3,90", "--smoothness", 2, "-o", "flags")
    config = Path("job [1]/job.yaml")
    config.write_text(
        "version: 1\njob: deblur\ninputs: '*.png'\nout: sharp\n"
        "motion: [3, 90]\nsmoothness: 2\nprior: TV\ndevice: CPU\n"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["restore", "--config", str(config)])
    assert np.array_equal(pixels("job [1]/sharp/a.png"), pixels("flags/a.png"))


def test_a_config_needs_no_out_if_the_command_gives_one(photo, capsys):
    photo("job/a.png")
    Path("job/a.yaml").write_text("version: 1\njob: deblur\ninputs: a.png\ndisk: 1\nprior: tv\n")
    with pytest.raises(SystemExit, match=r"^[03]$"):
        main(["restore", "--config", "job/a.yaml", "--out", "sharp"])
    assert Path("sharp/a.png").exists() and f"-> {Path('sharp/a.png')}" in capsys.readouterr().out


def test_noise_in_grey_levels_is_refused_and_a_given_level_is_used(deblur, photo, report):
    assert "fraction of white" in deblur(photo("a.png"), "--noise", 5, "-o", "out").err
    deblur("a.png", "--noise", 0.03, "-o", "out")
    assert float(report()[0]["noise"]) == pytest.approx(0.03, rel=0.05)


def test_a_named_output_that_would_lose_depth_is_refused(deblur, blurred):
    np.save("a.npy", blurred(24, 24))
    run = deblur("a.npy", "-o", "b.jpg")
    assert run.code == 1
    assert "JPEG cannot hold float64" in run.err
    assert not Path("b.jpg").exists()


def test_a_file_gets_one_short_line_with_its_warning_first(deblur, scene, report):
    holes = scene(24, 24)
    holes[3, 4] = np.nan
    np.save("a.npy", holes)
    line, _ = deblur("a.npy", "--gaussian", 2, "--noise", 1e-4, "-o", "out").out.splitlines()
    assert line.partition(": ")[2].startswith("the residual is") and len(line) < 130
    assert "NaN" in report()[0]["notes"] and "NaN" not in line
