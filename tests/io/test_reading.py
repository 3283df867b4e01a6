import io
import os
import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps, ImageSequence

from torchfej.io.reading import read_image, read_picture
from torchfej.io.writing import output_suffix


def channels_last(path):
    return read_image(path).movedim(-3, -1).numpy()


def png_by_the_standard(samples, depth, colour_type, before=(), after=(), size=None):
    """Encode a PNG without any imaging library."""
    height, width = size or samples.shape[:2]
    bits = np.unpackbits(samples.astype(">u2")[..., None].view(np.uint8), axis=-1)[..., -depth:]
    rows = b"".join(b"\0" + np.packbits(row).tobytes() for row in bits)
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    chunks = [(b"IHDR", header), *before, (b"IDAT", zlib.compress(rows)), *after, (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks
    )


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP", "WEBP", "GIF"])
def test_formats_are_told_by_content(tmp_path, noise, kind, mode):
    path = tmp_path / "été à Nîmes.JPG"
    image = Image.fromarray(noise(7, 13, 3)).convert(mode)
    image.save(path, kind, lossless=True)
    truth = np.asarray(image.convert("RGB")) / 255
    assert_allclose(np.broadcast_to(channels_last(path), truth.shape), truth, atol=1e-7)
    expected = {"TIFF": ".tif", "GIF": ".png"}.get(kind, f".{kind.lower()}")
    assert output_suffix(path, read_picture(path)) == expected


@pytest.mark.parametrize("depth", [1, 2, 4, 8, 16])
def test_grey_png_of_any_depth_with_a_transparent_value(tmp_path, depth):
    samples = np.arange(35).reshape(5, 7) % 2**depth
    path = tmp_path / "a.png"
    path.write_bytes(png_by_the_standard(samples, depth, 0, [(b"tRNS", b"\0\1")]))
    (page,) = read_picture(path).pages
    assert_allclose(page.pixels, samples[None] / (2**depth - 1), atol=1e-7)
    assert_array_equal(page.alpha == 0, samples == 1)


def test_palette_transparency_becomes_alpha(tmp_path):
    chunks = [(b"PLTE", bytes([255, 0, 0, 0, 51, 0])), (b"tRNS", b"\x07")]
    (tmp_path / "a.png").write_bytes(png_by_the_standard(np.array([[0, 1]]), 8, 3, chunks))
    (page,) = read_picture(tmp_path / "a.png").pages
    assert_allclose(page.pixels[:, 0].T, [[1, 0, 0], [0, 0.2, 0]], atol=1e-7)
    assert page.alpha.tolist() == [[7, 255]]


@pytest.mark.parametrize(("count", "colour_type"), [(2, 4), (3, 2), (4, 6)])
def test_16_bit_png_keeps_every_bit_and_its_metadata(
    tmp_path, noise, rewritten, count, colour_type
):
    samples, exif = noise(5, 7, count, dtype=np.uint16), Image.Exif()
    exif.update({274: 6, 271: "Maker"})
    before = [
        (b"iCCP", b"p\0\0" + zlib.compress(b"profile")),
        (b"pHYs", struct.pack(">IIB", 10_000, 20_000, 1)),
    ]
    path = tmp_path / "a.png"
    after = [(b"eXIf", exif.tobytes()[6:])]
    path.write_bytes(png_by_the_standard(samples, 16, colour_type, before, after))
    turned = np.rot90(samples, -1)
    assert_allclose(channels_last(path), turned[..., : 1 if count == 2 else 3] / 65535, atol=1e-7)
    copy = rewritten(path)
    assert_array_equal(imagecodecs.png_decode(copy.read_bytes()), turned)
    with Image.open(copy) as image:
        assert image.info["icc_profile"] == b"profile"
        assert image.info["dpi"] == pytest.approx((508, 254))
        assert dict(image.getexif()) == {274: 1, 271: "Maker"}


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif"])
def test_orientation_is_applied_exactly_once(tmp_path, noise, rewritten, suffix, orientation):
    path, image = tmp_path / f"a{suffix}", Image.fromarray(noise(6, 11, 3))
    exif = image.getexif()
    exif[274] = orientation
    image.save(path, exif=exif, lossless=True)
    with Image.open(path) as stored:
        truth = np.asarray(ImageOps.exif_transpose(stored if suffix == ".jpg" else image))
    assert_allclose(channels_last(path), truth / 255, atol=1e-7)
    with Image.open(rewritten(path)) as copy:
        assert_allclose(ImageOps.exif_transpose(copy), truth, atol=10 if suffix == ".jpg" else 0)


def test_broken_exif_does_not_cost_the_pixels(tmp_path, rewritten):
    Image.new("L", (8, 8), 51).save(tmp_path / "a.jpg", exif=b"Exif\0\0nonsense")
    assert_allclose(read_image(rewritten(tmp_path / "a.jpg", ".tif")), 0.2, atol=1e-7)


@pytest.mark.parametrize("icc", [None, b"not a profile"])
@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_becomes_rgb_without_its_profile(tmp_path, suffix, icc):
    Image.new("CMYK", (8, 8), (255, 0, 0, 51)).save(tmp_path / f"a{suffix}", icc_profile=icc)
    picture = read_picture(tmp_path / f"a{suffix}")
    assert_allclose(picture.pages[0].pixels[:, 0, 0], [0, 0.8, 0.8], atol=0.01)
    assert picture.notes == ("CMYK converted to RGB",)
    assert picture.pages[0].metadata.icc is None


def cmyk_profile():
    """Build a printer profile in which cyan alone darkens the paper, to a neutral grey."""
    ramp, grid = bytes(range(256)), bytes([255, 128, 128] * 8 + [100, 128, 128] * 8)
    matrix = (np.eye(3) * 65536).astype(">i4").tobytes()
    table = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + matrix + ramp * 4 + grid + ramp * 3
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 2 << 24, b"prtrCMYKLab ", b"acsp")
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


def test_cmyk_is_converted_through_its_profile(tmp_path, noise):
    inks = Image.frombytes("CMYK", (7, 5), noise(5, 7, 4).tobytes())
    inks.save(tmp_path / "a.tif", icc_profile=cmyk_profile())
    srgb = ImageCms.createProfile("sRGB")
    truth = ImageCms.profileToProfile(inks, io.BytesIO(cmyk_profile()), srgb, outputMode="RGB")
    assert_allclose(channels_last(tmp_path / "a.tif"), np.asarray(truth) / 255, atol=0.01)


def test_a_bmp_with_a_profile_keeps_it_by_becoming_a_png(tmp_path):
    header = struct.pack("<IiiHH40x4s52xII4x", 124, 1, 1, 1, 24, b"DEBM", 128, 7)
    start = struct.pack("<2sI4xI", b"BM", 149, 138)
    (tmp_path / "a.bmp").write_bytes(start + header + b"\0\0\xff\0profile")
    picture = read_picture(tmp_path / "a.bmp")
    assert picture.pages[0].metadata.icc == b"profile"
    assert output_suffix(tmp_path / "a.bmp", picture) == ".png"


def test_a_phone_jpeg_gives_its_main_picture_and_says_so(tmp_path):
    path, preview = tmp_path / "a.JPG", Image.new("RGB", (4, 4))
    Image.new("RGB", (9, 8), "white").save(path, "MPO", save_all=True, append_images=[preview])
    picture = read_picture(path)
    assert_array_equal(read_image(path), np.ones((3, 8, 9)))
    assert "left out" in picture.notes[0]
    assert output_suffix(path, picture) == ".JPG"


@pytest.mark.parametrize("suffix", [".png", ".webp"])
def test_animations_keep_frames_and_timing(tmp_path, noise, rewritten, suffix):
    frames, path = noise(3, 6, 7, 3), tmp_path / f"a{suffix}"
    first, *others = map(Image.fromarray, frames)
    first.save(
        path, save_all=True, append_images=others, duration=[10, 20, 30], loop=2, lossless=True
    )
    assert_allclose(channels_last(path), frames / 255, atol=1e-7)
    with Image.open(rewritten(path)) as copy:
        assert (copy.n_frames, copy.info["loop"]) == (3, 2)
        for index, frame in enumerate(ImageSequence.Iterator(copy)):
            assert_array_equal(frame.convert("RGB"), frames[index])
            assert frame.info["duration"] == 10 * (index + 1)


def test_a_16_bit_animation_keeps_its_depth(tmp_path, noise, rewritten):
    frames = noise(2, 6, 7, 3, dtype=np.uint16)
    (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(frames))
    assert_array_equal(imagecodecs.apng_decode(rewritten(tmp_path / "a.png").read_bytes()), frames)


@pytest.mark.parametrize(
    ("shape", "as_tensor"),
    [
        ((6, 7), lambda a: a[None]),
        ((6, 7, 1), lambda a: a.transpose(2, 0, 1)),
        ((6, 7, 4), lambda a: a.transpose(2, 0, 1)),
        ((3, 6, 7), lambda a: a),
        ((5, 6, 7), lambda a: a[:, None]),
        ((2, 3, 6, 7), lambda a: a),
        ((2, 6, 7, 3), lambda a: a.transpose(0, 3, 1, 2)),
    ],
)
def test_npy_layouts_and_values_survive(tmp_path, noise, rewritten, shape, as_tensor):
    array = noise(*shape, dtype=">f8")
    array.flat[:3] = np.nan, np.inf, -np.inf
    np.save(tmp_path / "a.npy", np.asfortranarray(array))
    assert_array_equal(read_image(tmp_path / "a.npy"), as_tensor(array))
    assert_array_equal(np.load(rewritten(tmp_path / "a.npy")), array.astype(float), strict=True)


def test_numpys_default_integers_do_not_turn_black(tmp_path, rewritten):
    array = np.array([[0, 51, 255]], np.int64)
    np.save(tmp_path / "a.npy", array)
    assert_allclose(read_image(tmp_path / "a.npy"), [[[0, 0.2, 1]]], atol=1e-7)
    assert_array_equal(np.load(rewritten(tmp_path / "a.npy")), array, strict=True)


@pytest.mark.parametrize(
    "array", [np.array([[{}]]), np.ones((2, 2), complex), np.ones(3), np.ones((0, 5))]
)
def test_arrays_that_are_not_images_are_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array, allow_pickle=True)
    with pytest.raises(ValueError, match=r"a\.npy: "):
        read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("fraction", [0, 0.01, 0.5, 0.9])
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".npy"])
def test_a_cut_off_file_is_a_one_line_error(tmp_path, noise, suffix, fraction):
    path, samples = tmp_path / f"a{suffix}", noise(40, 40, 3)
    np.save(path, samples) if suffix == ".npy" else Image.fromarray(samples).save(path)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * fraction)])
    with pytest.raises(ValueError, match=rf"^.*a\{suffix}: is (empty|a truncated|not a).*\.$"):
        read_image(path)


def test_missing_files_folders_and_text_are_named(tmp_path):
    (tmp_path / "a.png").write_text("BMW is not a bitmap, whatever it starts with")
    with pytest.raises(ValueError, match=r"a\.png: is not a PNG"):
        read_image(tmp_path / "a.png")
    with pytest.raises(FileNotFoundError, match=r"b\.png: no such file"):
        read_image(tmp_path / "b.png")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        read_image(tmp_path)


def test_the_limit_is_checked_from_the_header(tmp_path):
    (tmp_path / "a.png").write_bytes(png_by_the_standard(np.ones((1, 1)), 8, 0, size=(20_000,) * 2))
    with pytest.raises(ValueError, match=r"400,000,000 pixels.*250,000,000.*max_pixels"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".npy"])
def test_the_limit_is_ours_and_not_pillows(tmp_path, noise, monkeypatch, suffix):
    path, samples = tmp_path / f"a{suffix}", noise(10, 10, 3)
    np.save(path, samples) if suffix == ".npy" else Image.fromarray(samples).save(path)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(path, max_pixels=100).shape == (3, 10, 10)
    assert Image.MAX_IMAGE_PIXELS == 10
    for limit in (99, 5):
        with pytest.raises(ValueError, match=f"over the limit of {limit}"):
            read_image(path, max_pixels=limit)


def test_the_limit_counts_all_pages(tmp_path, noise):
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 10, 10))
    with pytest.raises(ValueError, match="500 pixels"):
        read_image(tmp_path / "a.tif", max_pixels=499)


def test_a_jpeg_that_claims_more_than_it_can_hold_is_not_filled_with_grey(tmp_path):
    Image.new("L", (2000, 1000)).save(path := tmp_path / "a.jpg", progressive=True, optimize=True)
    assert read_image(path).shape == (1, 1000, 2000)
    sides = (1000).to_bytes(2) + (2000).to_bytes(2)
    path.write_bytes(path.read_bytes().replace(sides, (4000).to_bytes(2) * 2, 1))
    with pytest.raises(ValueError, match="cannot hold 4000 x 4000 pixels"):
        read_image(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "a.png")
    with pytest.raises(ValueError, match="is a pipe"):
        read_image(tmp_path / "a.png")


WITHOUT_IMAGECODECS = """
import sys
sys.modules["imagecodecs"] = None
import torchfej.app.cli, torchfej.io.kernels
from torchfej.io.reading import read_picture
from torchfej.io.writing import write_picture
for name in ("a.png", "a.jpg", "a.tif"):
    picture = read_picture(name)
    assert picture.light == "srgb"
    write_picture("copy_" + name, picture)
read_picture("deep.png")
"""


@pytest.mark.slow
def test_ordinary_files_need_no_imagecodecs(tmp_path, noise):
    names, icc = ("a.png", "a.jpg", "a.tif"), imagecodecs.cms_profile("srgb")
    for name in names:
        Image.fromarray(noise(6, 7, 3)).save(tmp_path / name, icc_profile=icc)
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(noise(6, 7, 3, dtype="u2")))
    command = [sys.executable, "-c", WITHOUT_IMAGECODECS]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "deep.png: needs imagecodecs" in done.stderr
    for name in names:
        copy, original = (read_image(tmp_path / each) for each in (f"copy_{name}", name))
        assert_allclose(copy, original, atol=0.05 if name == "a.jpg" else 0)
