import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from PIL import ExifTags, Image, JpegImagePlugin

from torchfej.io.reading import read_image, read_picture
from torchfej.io.writing import output_suffix, write_image, write_picture

SIDES = st.integers(1, 9)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    samples=arrays(
        st.sampled_from([np.uint8, np.uint16]), st.tuples(st.sampled_from([1, 3]), SIDES, SIDES)
    ),
    suffix=st.sampled_from([".png", ".tif", ".npy"]),
)
def test_integers_survive_a_round_trip(tmp_path_factory, samples, suffix):
    path = tmp_path_factory.getbasetemp() / f"round_trip{suffix}"
    image = torch.from_numpy(samples / np.iinfo(samples.dtype).max).float()
    write_image(path, image, depth=8 * samples.itemsize)
    assert torch.equal(read_image(path), image)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp"])
def test_new_pixels_leave_alpha_unchanged(tmp_path, noise, suffix):
    samples, path = noise(6, 7, 4), tmp_path / f"a{suffix}"
    samples[0, :, 3] = 0
    Image.fromarray(samples).save(path, lossless=True, exact=True)
    picture = read_picture(path)
    write_picture(path, picture.with_pixels([1 - picture.pages[0].pixels]))
    with Image.open(path) as image:
        assert_array_equal(image, np.dstack([255 - samples[..., :3], samples[..., 3]]))


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".tiff", ".webp"])
def test_profile_resolution_and_exif_are_kept(tmp_path, rewritten, monkeypatch, suffix):
    if suffix == ".tiff":  # as BigTIFF
        monkeypatch.setattr("torchfej.io.tiff.writing.CLASSIC_TIFF_BYTES", 0)
    icc, exif = imagecodecs.cms_profile("adobergb"), Image.Exif()
    exif[ExifTags.Base.Make] = "Maker"
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ExposureTime: 0.25}
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitude: (1.0, 2.0, 3.0)}
    Image.new("RGB", (8, 8)).save(tmp_path / "a.jpg", icc_profile=icc, dpi=(300, 150), exif=exif)
    first = rewritten(tmp_path / "a.jpg", suffix)
    with Image.open(rewritten(first)) as copy:
        kept = copy.getexif()
        assert copy.info["icc_profile"] == icc
        assert suffix == ".webp" or copy.info["dpi"] == pytest.approx((300, 150), abs=0.02)
        assert kept[ExifTags.Base.Make] == "Maker"
        assert kept.get_ifd(ExifTags.IFD.Exif) == {ExifTags.Base.ExposureTime: 0.25}
        assert kept.get_ifd(ExifTags.IFD.GPSInfo) == {ExifTags.GPS.GPSLatitude: (1, 2, 3)}


@pytest.mark.parametrize(
    ("suffix", "dpi", "kept"),
    [
        (".jpg", 60_000, True),
        (".jpg", 254_000, False),
        (".png", 254_000, True),
        (".png", 254_000_000, False),
        (".bmp", 254_000, True),
        (".bmp", 254_000_000, False),
        (".tif", 254_000_000, True),
    ],
)
def test_a_resolution_is_kept_or_left_out_but_never_changed(tmp_path, rewritten, suffix, dpi, kept):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((8, 8), np.uint8), resolution=(dpi, dpi))
    (page,) = read_picture(rewritten(tmp_path / "a.tif", suffix)).pages
    assert page.metadata.dpi == (pytest.approx((dpi, dpi), rel=1e-4) if kept else None)


def test_an_array_is_refused_by_name(tmp_path):
    with pytest.raises(TypeError, match="must be a torch tensor, got ndarray"):
        write_image(tmp_path / "a.png", np.zeros((5, 5)))


def test_integers_are_rounded_and_clipped_but_floats_are_not(tmp_path):
    image = torch.tensor([[-0.5, 0.4 / 255, 0.6 / 255, 1.5, torch.inf]], requires_grad=True)
    write_image(tmp_path / "a.PNG", image)
    write_image(tmp_path / "a.tif", image)
    write_image(tmp_path / "a.NPY", image)
    with Image.open(tmp_path / "a.PNG") as png:
        assert np.asarray(png).tolist() == [[0, 0, 1, 255, 255]]
    assert_array_equal(tifffile.imread(tmp_path / "a.tif"), image.detach().numpy(), strict=True)
    assert_array_equal(np.load(tmp_path / "a.NPY"), image.detach().numpy(), strict=True)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64, torch.uint8, torch.bool])
def test_tensors_of_other_types_are_written(tmp_path, dtype):
    white = 255 if dtype == torch.uint8 else 1
    write_image(tmp_path / "a.bmp", torch.tensor([[0, white]]).to(dtype))
    with Image.open(tmp_path / "a.bmp") as image:
        assert np.asarray(image).tolist() == [[0, 255]]


@pytest.mark.parametrize("shape", [(3, 1, 5, 7), (2, 3, 5, 7), (2, 5, 7), (2, 6, 5, 7)])
@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_stacks_and_many_channels_keep_their_shape(tmp_path, noise, suffix, shape):
    image = torch.from_numpy(noise(*shape, dtype=np.float32))
    write_image(tmp_path / f"a{suffix}", image)
    assert torch.equal(read_image(tmp_path / f"a{suffix}"), image)


def test_jpeg_has_full_colour_resolution(tmp_path):
    write_image(tmp_path / "a.jpg", torch.zeros(3, 8, 8))
    with Image.open(tmp_path / "a.jpg") as image:
        assert JpegImagePlugin.get_sampling(image) == 0
        assert max(image.quantization[0]) <= 6


@pytest.mark.parametrize(
    ("name", "image", "depth", "message"),
    [
        ("a.jpg", torch.zeros(5, 5), 16, r"JPEG cannot hold uint16.*\.png"),
        ("a.png", torch.zeros(5, 5), "float", r"cannot hold float32.*\.tif"),
        ("a.png", torch.zeros(2, 1, 5, 5), None, "cannot hold 2 pages"),
        ("a.png", torch.zeros(2, 5, 5), None, "2 colour channels"),
        ("a.webp", torch.zeros(1, 20_000), None, "side of over"),
        ("a.png", torch.tensor([[0, torch.nan]]), None, "NaN"),
        ("a.png", torch.full((5, 5), 128.0), None, "white"),
        ("a.tif", torch.zeros(8, 8, 3), None, "channels last"),
        ("a.png", torch.zeros(5), None, "shape"),
        ("a.png", torch.zeros(5, 5, dtype=torch.int64), None, "int64"),
        ("a.png", torch.zeros(5, 5), 12, "depth"),
        ("a.xyz", torch.zeros(5, 5), None, "names no format"),
    ],
)
def test_nothing_is_lost_in_silence(tmp_path, name, image, depth, message):
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        write_image(tmp_path / name, image, depth=depth)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("suffix", [".jpg", ".bmp", ".npy"])
def test_alpha_is_never_dropped(tmp_path, rewritten, suffix):
    Image.new("RGBA", (4, 4)).save(tmp_path / "a.jpg", "PNG")
    assert output_suffix(tmp_path / "a.jpg", read_picture(tmp_path / "a.jpg")) == ".png"
    with pytest.raises(ValueError, match="alpha"):
        rewritten(tmp_path / "a.jpg", suffix)
