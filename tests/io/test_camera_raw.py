import numpy as np
import pytest
import tifffile

from torchfej.io.depth import with_depth
from torchfej.io.formats import format_of_content
from torchfej.io.reading import read_picture
from torchfej.io.writing import output_suffix, write_picture

BLACK, WHITE = 256, 4095
XYZ_TO_SRGB = (32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570)
# A ramp of one colour, which demosaicing reproduces. The sensor sees half the red.
LIGHT = np.linspace(0.05, 0.8, 64)[None, :, None] * np.ones((48, 1, 1)) * (1, 0.6, 0.3)


def write_dng(path, *, preview=False, orientation=1):
    rows, columns = np.mgrid[:48, :64]
    seen = (LIGHT * (0.5, 1, 1))[rows, columns, rows % 2 + columns % 2]
    camera = [
        (271, "s", 0, "Maker"),
        (272, "s", 0, "Model"),
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50721, "2i", 9, [n for value in XYZ_TO_SRGB for n in (value, 10_000)]),
        (50728, "2I", 3, (1, 2, 1, 1, 1, 1)),
    ]
    sensor = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50714, "H", 1, BLACK),
        (50717, "H", 1, WHITE),
    ]
    with tifffile.TiffWriter(path) as tiff:
        if preview:
            tiff.write(np.zeros((6, 8, 3), "u1"), subfiletype=1, subifds=1, extratags=camera)
        counts = np.rint(BLACK + seen * (WHITE - BLACK)).astype("u2")
        tiff.write(counts, photometric="cfa", extratags=sensor + ([] if preview else camera))


@pytest.mark.parametrize(("name", "preview"), [("é.dng", False), ("a.NEF", True), ("a.tif", True)])
def test_raw_is_read_as_linear_light_and_turned_once(tmp_path, rewritten, name, preview):
    write_dng(path := tmp_path / name, preview=preview, orientation=6)
    assert output_suffix(path, read_picture(path)) == ".tif"
    with tifffile.TiffFile(rewritten(path, ".tif")) as tiff:
        tags, inner = tiff.pages[0].tags, np.s_[5:-5, 5:-5]
        assert (tags.valueof("Make"), tags.valueof("Orientation", 1)) == ("Maker", 1)
        np.testing.assert_allclose(
            tiff.asarray()[inner] / 65535, np.rot90(LIGHT, -1)[inner], atol=0.003
        )


@pytest.mark.parametrize(("name", "depth"), [("b.png", "same"), ("b.tif", "float"), ("b.jpg", "8")])
def test_what_is_written_from_raw_says_that_it_is_linear(tmp_path, name, depth):
    write_dng(tmp_path / "a.dng")
    picture = read_picture(tmp_path / "a.dng")
    write_picture(tmp_path / name, with_depth(picture, depth))
    assert picture.light == read_picture(tmp_path / name).light == "linear"


def test_a_plain_tiff_is_not_raw_whatever_its_name(tmp_path, noise):
    tifffile.imwrite(tmp_path / "a.dng", noise(6, 7, 3))
    assert format_of_content(tmp_path / "a.dng") == "TIFF"


def test_large_and_damaged_raw_files_are_refused(tmp_path):
    write_dng(path := tmp_path / "a.dng")
    with pytest.raises(ValueError, match="3,072 pixels"):
        read_picture(path, max_pixels=3000)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match=r"a\.dng: is a .*raw file"):
        read_picture(path)
    path.write_bytes(b"II*\0\x10\0\0\0CR\2\0" + bytes(500))
    with pytest.raises(ValueError, match=r"a\.dng: is a .*raw file"):
        read_picture(path)
