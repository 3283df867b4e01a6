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
