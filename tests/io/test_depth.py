import numpy as np
import pytest
import tifffile
from PIL import Image

from torchfej.io.depth import with_depth
from torchfej.io.reading import read_picture
from torchfej.io.writing import check_writable, output_suffix, write_picture


def converted(path, depth):
    copy = path.with_stem("copy")
    write_picture(copy, with_depth(read_picture(path), depth))
    return copy


@pytest.mark.parametrize(
    ("dtype", "options", "white"),
    [
        ("u1", {}, 255),
        ("u1", {"photometric": "miniswhite"}, 255),
        ("u2", {"bitspersample": 12}, 4095),
        ("u2", {}, 65535),
        ("i2", {}, 32767),
        ("f8", {}, 1),
    ],
)
def test_counts_stay_counts_as_floats(tmp_path, dtype, options, white):
    counts = np.arange(240).reshape(15, 16).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", counts, **options)
    assert read_picture(tmp_path / "a.tif").pages[0].white == white
    result = tifffile.imread(converted(tmp_path / "a.tif", "float"))
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, counts, atol=1e-4)


def test_white_and_opacity_are_kept(tmp_path, noise):
    rgba = noise(6, 7, 4)
    tifffile.imwrite(tmp_path / "a.tif", rgba, photometric="rgb", extrasamples=["unassalpha"])
    assert (tifffile.imread(converted(tmp_path / "a.tif", "16")) == rgba.astype(int) * 257).all()
    floats = tifffile.imread(converted(tmp_path / "a.tif", "float"))
    np.testing.assert_allclose(floats, rgba / [1, 1, 1, 255], rtol=1e-6)


def test_the_format_follows_the_depth(tmp_path, noise):
    Image.fromarray(noise(8, 8, 3)).save(path := tmp_path / "a.jpg")
    pictures = [with_depth(read_picture(path), depth) for depth in ("same", "8", "16", "float")]
    assert [output_suffix(path, each) for each in pictures] == [".jpg", ".jpg", ".png", ".tif"]
    with pytest.raises(ValueError, match=r"cannot hold float32.*\.tif"):
        check_writable("b.png", pictures[-1])


@pytest.mark.parametrize(("depth", "name"), [("float", "float"), ("8", "uint8")])
def test_ome_names_the_new_type(tmp_path, noise, depth, name):
    metadata = {"axes": "ZCYX", "SignificantBits": 12}
    tifffile.imwrite(tmp_path / "a.tif", noise(3, 2, 6, 7, dtype="u2"), ome=True, metadata=metadata)
    with tifffile.TiffFile(converted(tmp_path / "a.tif", depth)) as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert tiff.asarray().shape == (3, 2, 6, 7)
    assert pixels["Type"] == name
    assert "SignificantBits" not in pixels


@pytest.mark.parametrize(("depth", "gain"), [("float", 1), ("16", 257)])
def test_imagej_display_ranges_follow_the_values(tmp_path, noise, depth, gain):
    stack, colours = noise(3, 2, 6, 7), noise(3, 256, dtype="u2")
    metadata = {"axes": "ZCYX", "min": 2, "max": 90, "Ranges": (2, 90, 0, 50), "Info": "mine"}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata=metadata, colormap=colours)
    with tifffile.TiffFile(converted(tmp_path / "a.tif", depth)) as tiff:
        found = tiff.imagej_metadata
        np.testing.assert_allclose(tiff.asarray(), stack * float(gain), rtol=1e-6)
    assert (found["max"], found["Ranges"][3], found["Info"]) == (90 * gain, 50 * gain, "mine")
