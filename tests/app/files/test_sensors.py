from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import torchfej as fej
from tests.support.instruments import counted, decoded, encoded, gain_over, tensor, threads
from tests.support.photographs import sharp
from torchfej.app import terminal


def save_counts(seen, name="in.tif", **options):
    tifffile.imwrite(name, np.rint(seen).astype("u2"), **options)


def test_the_sensor_is_reported_in_counts_once_for_all_pages(deblur, report):
    pages = [counted(400 * threads((128, 128), seed), 1, 5, 500, 10)[0] for seed in (0, 1)]
    pages[0][9, 9] = pages[1][70, 9] = pages[1][9, 70] = 65535
    save_counts(pages, photometric="minisblack")
    assert deblur("in.tif", "-o", "out").code == 0
    _, growth, defects = report()[0]["notes"].split("; ")
    gain, offset = (
        float(growth.split(word)[1].split(",")[0].strip(" )")) for word in ("gain", "offset")
    )
    assert gain == pytest.approx(5, rel=0.3) and offset == pytest.approx(500, abs=15)
    assert defects.startswith("3 hot or dead pixels")


def test_a_stated_sensor_is_in_counts(deblur):
    seen, truth = counted(400 * threads((64, 64)), 1, 5, 500, 10)
    save_counts(seen)
    done = deblur("in.tif", "--gain", 5, "--offset", 500, "--read-noise", 10, "-o", "out.tif")
    result = tifffile.imread("out.tif")
    assert done.code == 0 and "gain 5, offset 500" in done.out
    assert result.min() == 500 and gain_over(seen, result, truth) > 3


def test_light_that_a_file_cannot_hold_is_told_of_and_kept_as_floats(deblur):
    scene = np.full((64, 64), 20.0)
    scene[16::32, 16::32] += 3e5
    save_counts(counted(scene, 1)[0])
    done = deblur("in.tif", "-o", "float.tif")
    assert done.code == 0 and "written as floats" in done.out
    assert (tifffile.imread("float.tif") - 120.0).sum() == pytest.approx(12e5, rel=0.02)


def test_a_photograph_is_deblurred_in_light_unless_told_otherwise(deblur):
    truth, kernel = sharp(side=128).numpy(), fej.disk_kernel(3)
    seen = encoded(fej.Blur(kernel, "reflect")(tensor(decoded(truth))).numpy())
    fej.write_image("in.png", tensor(seen))
    gains = []
    for flags in ([], ["--light", "linear"]):
        assert ("sRGB" in deblur("in.png", "--disk", 3, *flags, "-o", "out.png").out) == (not flags)
        gains.append(gain_over(seen, fej.read_image("out.png"), truth))
    assert gains[0] > gains[1] + 2


def test_a_cameras_file_is_believed_to_be_srgb(deblur, blurred):
    exif = Image.Exif()
    exif[271], exif[272] = "Maker", "Model"
    Image.fromarray(np.uint8(255 * blurred(24, 24))).save("in.jpg", exif=exif)
    assert "sRGB" in deblur("in.jpg", "-o", "out.jpg").out


@pytest.mark.parametrize("flags", [["--light", "linear"], ["--gain", 1], ["--offset", 1]])
def test_a_change_of_sensor_is_not_resumed(deblur, photo, flags):
    deblur(photo("a.png"), "-o", "out")
    assert "1 restored" in deblur("a.png", "-o", "out", "--resume", *flags).out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--light", "gamma"], "--light"),
        (["--light", "srgb", "--gain", 2], "--gain describes linear data"),
        (["--noise", 0.1, "--read-noise", 2], "--read-noise for growing"),
    ],
)
def test_flags_that_conflict_are_refused(deblur, photo, flags, cause):
    assert cause in deblur(photo("a.png"), "-o", "out", *flags).error


def test_the_bar_moves_within_a_file(deblur, monkeypatch):
    shown, update = [], terminal.Progress.update

    def watch(progress, task, **fields):
        shown.append(fields["completed"])
        update(progress, task, **fields)

    monkeypatch.setattr(terminal.Progress, "update", watch)
    save_counts(counted(500 * threads((6, 96, 96)), 1)[0], imagej=True, metadata={"axes": "ZYX"})
    assert deblur("in.tif", "--gaussian", "1,1,1", "--tile", 64, "-o", "out.tif").code == 0
    assert shown == sorted(shown) and shown[-1] == 1 and sum(0 < share < 1 for share in shown) == 4


def test_untidy_fits_cards_raise_no_warning(deblur, blurred, recwarn):
    fits.writeto("in.fits", blurred(24, 24), fits.Header({"OBJECT": "x"}))
    tidy = Path("in.fits").read_bytes()
    Path("in.fits").write_bytes(tidy.replace(b"OBJECT  = ", b"LOG 03:04>"))
    assert deblur("in.fits", "-o", "out.fits").code == 0 and not recwarn
