"""No data of the user's is deleted, and no damaged or stale result is passed off as good."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from tests.support.microscopes import beads, write_czi, write_ome_set, write_zarr
from torchfej.app.files import solver

zarr = pytest.importorskip("zarr")
FIXTURES = Path(__file__).parents[2] / "fixtures"
QUICK = "--gaussian", "1,1,1", "--iterations", "4"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def level(store):
    return zarr.open_array(f"{store}/0", mode="r")[0, 0]


@pytest.mark.parametrize("kind", ["project", "image", "result with an addition", "file"])
def test_a_store_replaces_nothing_but_an_earlier_result(run_deblur, kind):
    write_zarr("in.zarr", beads((4, 16, 16)), "0.4")
    Path("out").mkdir()
    if kind == "project":
        zarr.open_group("out/in.ome.zarr", mode="w")
    elif kind == "file":
        Path("out/in.ome.zarr").write_text("notes")
    elif kind != "image":
        for _ in range(2):
            assert run_deblur("in.zarr", *QUICK, "-o", "out/in.ome.zarr").code in (0, 3)
    if kind != "file":
        shutil.copytree("in.zarr", "out/in.ome.zarr" + "/raw" * (kind != "image"))
    before = contents("out")
    for flags in (["-o", "out/in.ome.zarr"], ["--zarr", "-o", "out"]):
        assert "other data" in run_deblur("in.zarr", *QUICK, *flags).failure
    assert before.items() <= contents("out").items()


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
@pytest.mark.parametrize("share", [0.5, 0.97])
@pytest.mark.parametrize("flavour", [{"ome": True}, {"imagej": True}, {"compression": "zlib"}])
def test_a_half_copied_stack_is_refused(run_deblur, flavour, share, out):
    tifffile.imwrite("in.tif", beads((12, 20, 24)), metadata={"axes": "ZYX"}, **flavour)
    data = Path("in.tif").read_bytes()
    Path("in.tif").write_bytes(data[: int(share * len(data))])
    run = run_deblur("in.tif", *QUICK, "-o", out)
    assert "truncated" in run.failure and not Path(out).exists()


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_a_set_that_lacks_a_file_is_refused(deblur, out):
    write_ome_set(Path("in"), beads((2, 20, 24)))
    Path("in/c1.ome.tif").unlink()
    assert "lacks c1.ome.tif" in deblur("in/c0.ome.tif", "-o", out).failure


def test_resuming_notices_a_change_in_a_chunk_or_in_another_file_of_a_set(run_deblur):
    pixels = beads((2, 20, 24))
    write_zarr("in.zarr", pixels, "0.4")
    write_ome_set(Path("set"), pixels)
    flags = "in.zarr", "set/c0.ome.tif", "--gaussian", 1, "--zarr", "-o", "out", "--resume"
    run_deblur(*flags)
    assert "2 already done" in run_deblur(*flags).out
    zarr.open_array("in.zarr/scale0/image")[:] = 2 * pixels
    tifffile.memmap("set/c1.ome.tif", page=0)[:] = 2 * pixels[1]
    assert "2 restored" in run_deblur(*flags).out
    assert level("out/in.ome.zarr").mean() == pytest.approx(2 * pixels.mean(), rel=0.05)


def test_the_stores_that_0_3_0_left_are_taken_over(run_deblur):
    """Its blocks are of another prior, and of an input that it could not vouch for."""
    with tarfile.open(FIXTURES / "stores-0.3.0.tar.gz") as archive:
        archive.extractall(filter="data")
    flags = "in.zarr", *QUICK, "--tile", "48"
    assert list(Path().glob(".*.unfinished/done/*.json"))
    for out in ("out.zarr", "fresh.zarr"):
        assert run_deblur(*flags, "-o", out).code in (0, 3)
    assert np.array_equal(level("out.zarr"), level("fresh.zarr"))
    assert not list(Path().glob(".*.unfinished"))
    assert level("finished/in.ome.zarr").mean() == pytest.approx(level("out.zarr").mean(), rel=0.05)
    assert "1 restored" in run_deblur(*flags, "--zarr", "--resume", "-o", "finished").out


def test_a_deep_channel_after_a_shallow_one_keeps_its_counts(deblur):
    deep = beads((1, 24, 24))[0] + 1000
    write_czi(Path("in.czi"), [{"pixels": (deep // 16).astype("u1")}, {"pixels": deep, "C": 1}])
    deblur("in.czi", "-o", "out.ome.tif")
    means = tifffile.imread("out.ome.tif").mean((1, 2))
    assert means == pytest.approx([(deep // 16).mean(), deep.mean()], rel=0.02)


@pytest.mark.parametrize(
    ("name", "out", "kept"),
    [
        ("in.tif", "out.tif", "out.tif"),
        ("in.png", "out.png", "out-float.tif"),
        ("in.png", "out", "out/in-float.tif"),
        ("in.zarr", "out.ome.tif", "out.ome.tif"),
    ],
)
def test_sharpened_beads_keep_their_light(deblur, name, out, kept):
    light = np.full((48, 48), 200.0)
    light[12::24, 12::24] = 9e5
    seen = np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 2)).astype("u2")
    if name == "in.zarr":
        write_zarr(name, seen[None], "0.4")
    else:
        Image.fromarray(seen).save(name)
    assert "float" in deblur(name, "--gaussian", 2, "-o", out).out.splitlines()[0]
    assert tifffile.imread(kept).sum(dtype=float) == pytest.approx(seen.sum(), rel=0.02)
    assert "clipped" in deblur(name, "--gaussian", 2, "--depth", 16, "-o", "stated.tif").out


@pytest.mark.parametrize(
    ("stored", "flags", "colour"),
    [
        ({"photometric": "rgb"}, [], None),
        ({"photometric": "rgb"}, ["--no-colour"], False),
        ({"photometric": "rgb", "extratags": [(271, "s", 0, "A camera")]}, [], True),
        ({"photometric": "minisblack", "planarconfig": "separate"}, [], False),
        ({"imagej": True, "photometric": "minisblack"}, ["--colour"], True),
    ],
)
def test_what_a_file_or_a_flag_says_of_colour_is_passed_on(
    deblur, monkeypatch, stored, flags, colour
):
    def watched(images, kernel, real=solver.deblur, **options):
        calls.append((images.shape[1], options["colour"]))
        return real(images, kernel, **options)

    calls = []
    monkeypatch.setattr(solver, "deblur", watched)
    tifffile.imwrite("in.tif", beads((3, 16, 16)), **stored)
    deblur("in.tif", *flags, "--iterations", 1, "-o", "out.tif")
    assert calls == [(3, colour)]


def test_a_bright_dye_is_not_drawn_into_a_faint_one(deblur, blurred, scene):
    peaks = np.reshape([3000, 30, 300], (3, 1, 1))
    truth, light = (peaks * [f(48, 48, seed=s) for s in range(3)] for f in (scene, blurred))
    truth[1], light[1] = (np.roll(each[1], 4, (0, 1)) for each in (truth, light))
    seen = np.random.default_rng(0).poisson(light).astype("u2")
    errors = []
    for name, pixels in (("three", seen), ("alone", seen[1:2])):
        np.save(name, pixels)
        deblur(f"{name}.npy", "-o", "out.npy")
        errors.append(np.std(np.load("out.npy")[len(pixels) // 2] - truth[1]))
    assert errors[0] < 1.05 * errors[1]


def test_stars_on_a_bright_sky_keep_their_light(deblur):
    light = np.full((48, 48), 40_000.0)
    light[12::24, 12::24] += 5e5
    seen = np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 2)).astype("u2")
    fits.writeto("in.fits", seen)
    deblur("in.fits", "--gaussian", 2, "-o", "out.fits")
    assert (fits.getdata("out.fits") - 40_000.0).sum() == pytest.approx(2e6, rel=0.05)
