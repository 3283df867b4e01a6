"""The kernel that reaches the solver, for each way of giving one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose
from PIL import Image, PngImagePlugin
from scipy import ndimage

import torchfej as fej
from torchfej.app.dispatch import run_config
from torchfej.app.files import solver

OPTICS = "--na", 0.8, "--refractive-index", 1


@pytest.fixture
def solved(monkeypatch):
    """The image, unit kernel and options of each channel, which is solved in a single step."""
    calls = []

    def watched(images, kernel, real=solver.deblur, **options):
        for image in images:
            kernels = kernel[0].expand(len(image), *kernel.shape[2:])
            for channel, weights in zip(image, kernels, strict=True):
                calls.append((channel.numpy(), (weights / weights.sum()).numpy(), options))
        point = kernel.new_ones([1] * kernel.ndim)
        return real(images, point, **options | {"iterations": 1, "noise": 0.1})

    monkeypatch.setattr(solver, "deblur", watched)
    return calls


def bell(sigma, *shape):
    point = np.zeros(shape, np.float32)
    point[tuple(side // 2 for side in shape)] = 1
    return ndimage.gaussian_filter(point, sigma, mode="constant")


def width(kernel):
    offsets = np.arange(kernel.shape[-1]) - kernel.shape[-1] // 2
    return float(np.sqrt((kernel * offsets**2).sum()))


def save_imagej(name, array, axes, microns=None):
    z, lateral = microns or (None, 1)
    unit = {"unit": "um"} | ({"spacing": z} if z else {}) if microns else {}
    options = {"resolution": [1 / lateral] * 2, "metadata": {"axes": axes, **unit}}
    tifffile.imwrite(name, np.float32(array), imagej=True, **options)


def save_numbered(axes, ome=False):
    """Save a file in which every pixel of channel c is c + 1."""
    shape = [{"T": 3, "Z": 5, "C": 2}.get(axis, 12) for axis in axes]
    array = np.float32(np.indices(shape)[axes.index("C")] + 1)
    kind = {"ome": True, "photometric": "minisblack"} if ome else {"imagej": True}
    tifffile.imwrite("a.tif", array, metadata={"axes": axes}, **kind)


@pytest.mark.parametrize(
    ("axes", "ome", "dims", "form"),
    [
        ("CYX", False, 2, "tiff"),
        ("CYX", False, 2, "array"),
        ("CYX", False, 3, "files"),
        ("TCYX", False, 2, "array"),
        ("ZCYX", False, 2, "files"),
        ("ZCYX", False, 3, "tiff"),
        ("TZCYX", False, 3, "array"),
        ("CZYX", True, 3, "tiff"),
        ("CTZYX", True, 3, "files"),
    ],
)
def test_each_channel_gets_its_own_kernel(deblur, solved, axes, ome, dims, form):
    save_numbered(axes, ome)
    kernels = np.stack([bell(sigma, *[17] * dims) for sigma in (1, 2)])
    np.save("k.npy", kernels)
    save_imagej("k.tif", np.moveaxis(kernels, 0, -3), "ZCYX"[3 - dims :])
    np.save("k1.npy", bell(1, *[10] * dims))
    np.save("k2.npy", kernels[1])
    names = {"tiff": ["k.tif"], "array": ["k.npy"], "files": ["k1.npy", "k2.npy"]}[form]
    assert deblur("a.tif", *(w for n in names for w in ("--kernel", n)), "-o", "b.tif").code == 0
    assert {image.max() for image, _, _ in solved} == {1, 2}
    for image, kernel, _ in solved:
        assert image.shape == ((5 if "Z" in axes else 1), 12, 12)[3 - dims :]
        assert image.min() == image.max() == pytest.approx(width(kernel), abs=0.01)
    assert_allclose(tifffile.imread("b.tif"), tifffile.imread("a.tif"), atol=0.05)


def test_so_does_each_plane_of_a_cube_that_does_not_name_its_axis(deblur, solved):
    fits.writeto("a.fits", np.float32(np.indices((2, 12, 12))[0] + 1))
    np.save("k1.npy", bell(1, 17, 17))
    np.save("k2.npy", bell(2, 17, 17))
    deblur("a.fits", "--kernel", "k1.npy", "--kernel", "k2.npy", "-o", "b.fits")
    assert [(image.max(), round(width(kernel))) for image, kernel, _ in solved] == [(1, 1), (2, 2)]


def test_kernels_that_do_not_match_the_channels_are_refused(deblur, photo):
    save_numbered("CYX")
    np.save("three.npy", np.stack([bell(sigma, 9, 9) for sigma in (1, 2, 3)]))
    np.save("flat.npy", bell(1, 9, 9))
    assert "2 channels, but there are 3" in deblur("a.tif", "--kernel", "three.npy", "-o", "o").err
    twice = ["--kernel", "flat.npy"] * 2
    assert "1 channel, but there are 2" in deblur(photo("g.png"), *twice, "-o", "o").err
    assert "all 2-D or all 3-D" in deblur("a.tif", *twice, "--kernel", "three.npy", "-o", "o").error


def test_a_stack_that_imagej_calls_channels_is_still_a_stack(deblur, solved):
    tifffile.imwrite("a.tif", np.ones((9, 12, 12), np.float32), imagej=True)
    tifffile.imwrite("k.tif", bell(1, 9, 9, 9), imagej=True)
    deblur("a.tif", "--kernel", "k.tif", "-o", "b.tif")
    assert [(image.shape, kernel.shape) for image, kernel, _ in solved] == [
        ((9, 12, 12), (9, 9, 9))
    ]


def test_a_raw_bead_is_repaired_unless_that_is_declined(deblur, solved, photo):
    rng = np.random.default_rng(0)
    raw = rng.poisson(1e5 * bell(2, 33, 33)) + rng.normal(100, 2, (33, 33))
    tifffile.imwrite("k.tif", np.uint16(raw.round()))
    said = deblur(photo("a.png"), "--kernel", "k.tif", "-o", "b.png").out
    assert float(said.split("k.tif: an offset of ")[1].split()[0]) == pytest.approx(100, abs=0.5)
    deblur("a.png", "--kernel", "k.tif", "--no-repair", "-o", "b.png")
    assert width(solved[0][1]) == pytest.approx(2, abs=0.05)
    assert_allclose(solved[1][1], raw.round() / raw.round().sum(), rtol=1e-5)


def test_an_oversampled_kernel_is_binned_by_flag_or_by_voxel_sizes(deblur, solved):
    save_imagej("k.tif", bell(6, 49, 49), "YX", (None, 0.05))
    for name, microns in {"a": 0.05, "b": 0.15, "c": 300}.items():
        save_imagej(f"{name}.tif", np.ones((12, 12)), "YX", (None, microns))
    said = deblur("?.tif", "--kernel", "k.tif", "--batch-size", 1, "-o", "out").notes
    deblur("a.tif", "--kernel", "k.tif", "--oversampling", 2, "-o", "out")
    assert [width(kernel) for _, kernel, _ in solved] == pytest.approx([6, 2, 6, 3], abs=0.03)
    assert said.count("binned") == said.count("ignored") == 1


@pytest.mark.parametrize(
    "cards", [{"OVERSAMP": 3}, {"OVERSAMP": 8, "DET_SAMP": 3}, {"PIXELSCL": 0.12, "OVERSAMP": 4}]
)
def test_or_by_its_fits_header(deblur, solved, cards):
    fits.writeto("k.fits", bell(6, 49, 49), fits.Header(cards))
    sky = fits.Header({"CTYPE1": "RA---TAN", "CD1_1": -6e-5, "CD2_1": 8e-5})
    fits.writeto("a.fits", np.ones((12, 12), np.float32), sky)
    assert "binned" in deblur("a.fits", "--kernel", "k.fits", "-o", "b.fits").out
    assert width(solved[0][1]) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_only_an_asymmetric_kernel_on_a_turned_photograph_gets_a_note(deblur, solved, suffix):
    def says(orientation, kernel):
        exif = Image.Exif()
        exif[0x0112] = orientation
        Image.new("L", (16, 12), 99).save(f"a.{suffix}", exif=exif)
        np.save("k.npy", kernel)
        return "EXIF" in deblur(f"a.{suffix}", "--kernel", "k.npy", "-o", "out").notes

    assert says(6, np.eye(5))
    assert not says(1, np.eye(5))
    assert not says(6, bell(1, 9, 9))
    assert not says(6, np.ones((4, 4)))


def test_optics_take_the_voxel_size_of_each_file(deblur, solved):
    save_imagej("a.tif", np.ones((3, 12, 12)), "ZYX", (0.9, 0.3))
    save_imagej("b.tif", np.ones((2, 12, 12)), "TYX", (None, 0.2))
    save_imagej("c.tif", np.ones((3, 12, 12)), "ZYX", (None, 0.2))
    save_imagej("d.tif", np.ones((12, 12)), "YX")
    lateral = {"axes": "ZYX", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2}
    tifffile.imwrite("e.tif", np.ones((3, 12, 12), "f4"), ome=True, metadata=lateral)
    run = deblur("?.tif", *OPTICS, "--wavelength", 500, "--batch-size", 1, "-o", "out")
    for (_, kernel, _), voxel in zip(
        solved, [(900, 300, 300), 200, 200, (1000, 200, 200)], strict=True
    ):
        assert_allclose(kernel, fej.optical_kernel(0.8, 500, 1, voxel), atol=1e-6)
    assert "900 x 300 x 300 nm" in run.notes
    assert "e.tif: failed: does not state its slice spacing. Give --voxel-size" in run.err
    assert "d.tif: failed: does not state its pixel size" in run.err


def test_optics_for_each_channel_from_a_config(solved):
    save_numbered("ZCYX")
    shutil.copy(Path(__file__).parents[2] / "fixtures/config-v1-deblur-optics.yaml", "job.yaml")
    assert run_config(Path("job.yaml"), None) == 0
    colours = zip(solved, (461, 525), (405, 488), strict=True)
    for (_, kernel, options), emitted, laser in colours:
        optics = {"pinhole": 1, "excitation": laser, "size": kernel.shape}
        expected = fej.optical_kernel(1.2, emitted, 1.33, (300, 130, 130), **optics)
        assert_allclose(kernel, expected, atol=1e-3)
        assert options["iterations"] == 20


def test_a_kernel_deeper_than_the_stack_reaches_the_solver_whole(deblur, solved):
    save_imagej("a.tif", np.ones((6, 12, 12)), "ZYX")
    deblur("a.tif", "--gaussian", "2,1,1", "-o", "b.tif")
    assert_allclose(solved[0][1], bell((2, 1, 1), 17, 9, 9), atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--gaussian 150", "24 x 24 pixels, too small for a blur that is 353 wide"),
        ("--gaussian 17,17,17", "1 x 24 x 24 pixels, too small for a blur that is 41 wide"),
        ("--kernel wide.npy --no-repair", "too small for a kernel of 1101 x 1101"),
        ("--kernel deep.npy --oversampling 0.125,0.125,0.125", "Check its oversampling"),
    ],
)
def test_a_blur_that_dwarfs_the_image_is_refused(deblur, photo, solved, flags, reason):
    np.save("wide.npy", np.pad(np.ones((3, 3), "u1"), 549))
    np.save("deep.npy", np.ones((60, 60, 60), "u1"))
    assert reason in deblur(photo("a.png"), *flags.split(), "-o", "b.png").failure
    assert not solved


@pytest.mark.slow
def test_a_large_psf_still_serves_a_thin_stack(deblur, solved):
    np.save("a.npy", np.ones((5, 1, 24, 24), "f4"))
    optics = "--na 1.4 --refractive-index 1.515 --wavelength 520 --voxel-size 100,40,40"
    assert deblur("a.npy", *optics.split(), "-o", "b.npy").code == 0
    assert solved[0][1].size > 1_000_000


def test_an_hdr_photograph_is_not_decoded_as_srgb(deblur, monkeypatch):
    lights = []

    def record(*arguments, light, **options):
        lights.append(light)
        raise ValueError("seen")

    monkeypatch.setattr("torchfej.app.files.solver.deblur", record)
    for transfer in (13, 16):
        chunks = PngImagePlugin.PngInfo()
        chunks.add(b"cICP", bytes([1, transfer, 0, 1]))
        Image.new("RGB", (16, 12)).save("a.png", pnginfo=chunks)
        deblur("a.png", "-o", "b.png")
    assert lights == ["auto", "linear"]


def test_a_kernel_that_shifts_the_result_is_warned_of(deblur, solved, photo):
    np.save("k.npy", np.roll(bell(1, 15, 15), 3, 0))
    assert "k.npy is off centre" in deblur(photo("a.png"), "--kernel", "k.npy", "-o", "out").out
