import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from torchfej.io.reading import read_picture

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
LINEAR_GREY = imagecodecs.cms_profile("gray", gamma=1.0)


def chunks(**bodies):
    info = PngImagePlugin.PngInfo()
    for name, body in bodies.items():
        info.add(name.encode(), body)
    return {"pnginfo": info}


def made_by(maker):
    exif = Image.Exif()
    exif[271] = maker
    return {"exif": exif}


@pytest.mark.parametrize(
    ("name", "mode", "options", "light"),
    [
        ("a.png", "RGB", {}, None),
        ("a.jpg", "RGB", {}, "srgb"),
        ("a.webp", "RGB", {}, "srgb"),
        ("a.tif", "RGB", {"icc_profile": SRGB}, "srgb"),
        ("a.jpg", "L", {"icc_profile": LINEAR_GREY}, "linear"),
        ("a.png", "RGB", made_by("Canon"), "srgb"),
        ("a.tif", "I;16", made_by("Hamamatsu"), None),
        ("a.png", "L", chunks(gAMA=struct.pack(">I", 100_000)), "linear"),
        ("a.png", "L", chunks(gAMA=struct.pack(">I", 45_455)), "srgb"),
        ("a.png", "RGB", chunks(sRGB=b"\0"), "srgb"),
        ("a.png", "RGB", chunks(cICP=bytes([1, 8, 0, 1]), sRGB=b"\0"), "linear"),
    ],
)
def test_a_file_says_how_it_encodes_light(tmp_path, rewritten, name, mode, options, light):
    Image.new(mode, (8, 8)).save(tmp_path / name, **options)
    assert read_picture(tmp_path / name).light == light
    assert read_picture(rewritten(tmp_path / name)).light == light


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_microscopes_file_is_linear(tmp_path, kind):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((6, 7), np.uint8), **{kind: True})
    assert read_picture(tmp_path / "a.tif").light == "linear"


def pq_profile(nits_of_white):
    """SMPTE ST 2084, clipped at a display's white."""
    power = np.linspace(0, 1, 1024) ** (32 / 2523)
    ratio = (power - 107 / 128).clip(0) / (2413 / 128 - 2392 / 128 * power)
    curve = (10_000 * ratio ** (8192 / 1305) / nits_of_white).clip(0, 1)
    return imagecodecs.cms_profile("gray", transferfunction=curve.astype("f4"))


def with_cicp_tag(profile, transfer):
    """Put the tag in the place of the copyright."""
    entry = profile.index(b"cprt")
    (start,) = struct.unpack_from(">I", profile, entry + 4)
    changed = bytearray(profile.replace(b"cprt", b"cicp", 1))
    changed[start : start + 12] = b"cicp" + bytes([0, 0, 0, 0, 9, transfer, 0, 1])
    return bytes(changed)


@pytest.mark.parametrize(
    ("mode", "profile"),
    [
        ("L", pq_profile(10_000)),
        ("L", pq_profile(430)),  # agrees with sRGB at mid-grey
        ("L", pq_profile(185)),  # and this with linear light
        ("RGB", with_cicp_tag(SRGB, 16)),
        ("RGB", with_cicp_tag(SRGB, 18)),
    ],
    ids=range(5),
)
def test_an_hdr_profile_is_not_taken_for_srgb(tmp_path, mode, profile):
    Image.new(mode, (8, 8)).save(tmp_path / "a.jpg", icc_profile=profile, **made_by("Canon"))
    picture = read_picture(tmp_path / "a.jpg")
    assert picture.light is None
    assert "PQ" in " ".join(picture.notes)


@pytest.mark.parametrize("gamma", [1.0, 2.2])
def test_a_grey_gamma_becomes_a_grey_profile(tmp_path, rewritten, gamma):
    Image.new("L", (8, 8)).save(tmp_path / "a.png", **chunks(gAMA=round(1e5 / gamma).to_bytes(4)))
    with Image.open(rewritten(tmp_path / "a.png", ".tif")) as copy:
        profile = copy.info["icc_profile"]
    grey = np.full((1, 1), 2**15, np.uint16)
    light = imagecodecs.cms_transform(grey, profile, LINEAR_GREY, colorspace="gray")
    assert light.item() / 2**16 == pytest.approx(0.5**gamma, abs=1e-3)
