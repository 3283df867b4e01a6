import struct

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


def write_dng(path, *, preview=False, orientation=1, light=LIGHT, sensor=np.rint, balance=True):
    rows, columns = np.mgrid[:48, :64]
    seen = (light * (0.5, 1, 1))[rows, columns, rows % 2 + columns % 2]
    camera = [
        (271, "s", 0, "Maker"),
        (272, "s", 0, "Model"),
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50721, "2i", 9, [n for value in XYZ_TO_SRGB for n in (value, 10_000)]),
        *[(50728, "2I", 3, (1, 2, 1, 1, 1, 1))] * balance,
    ]
    mosaic = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50714, "H", 1, BLACK),
        (50717, "H", 1, WHITE),
    ]
    with tifffile.TiffWriter(path) as tiff:
        if preview:
            tiff.write(np.zeros((6, 8, 3), "u1"), subfiletype=1, subifds=1, extratags=camera)
        counts = sensor(BLACK + seen * (WHITE - BLACK)).astype("u2")
        tiff.write(counts, photometric="cfa", extratags=mosaic + ([] if preview else camera))


@pytest.mark.parametrize(("name", "preview"), [("é.dng", False), ("a.NEF", True), ("a.tif", True)])
def test_raw_is_read_as_linear_light_and_turned_once(tmp_path, rewritten, name, preview):
    write_dng(path := tmp_path / name, preview=preview, orientation=6)
    assert output_suffix(path, read_picture(path)) == ".tif"
    assert read_picture(path).pages[0].metadata.was_turned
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


def developed(path):
    picture = read_picture(path)
    return picture.pages[0].pixels.permute(1, 2, 0).numpy(), " ".join(picture.notes)


@pytest.mark.parametrize("full", [3000, 3400, WHITE])
@pytest.mark.parametrize("ripple", [0, 3])
def test_a_blown_highlight_is_white_wherever_the_sensor_clips(tmp_path, full, ripple):
    def sensor(counts):
        counts = np.minimum(counts, full - np.arange(64) % (ripple + 1))
        counts[2, 3] = WHITE  # a hot pixel
        return np.rint(counts)

    lamp = 0.2 + 4 * np.exp(-(np.mgrid[-24:24, -32:32] ** 2).sum(0) / 120)
    write_dng(tmp_path / "a.dng", light=lamp[..., None], sensor=sensor)
    pixels, notes = developed(tmp_path / "a.dng")
    assert pixels[21:27, 29:35].min() > 0.999
    np.testing.assert_allclose(pixels[40, 58], 0.2 * (WHITE - BLACK) / (full - BLACK), atol=0.003)
    assert ("clips at" in notes) == (full < WHITE)


@pytest.mark.parametrize(
    "light", [np.full((48, 64, 1), 0.85), LIGHT[..., :1]], ids=["wall", "ramp"]
)
def test_a_bright_scene_is_not_taken_for_clipping(tmp_path, light):
    spread = 6 * (light.min() == light.max())  # photon noise, with 350,000 electrons at white
    rng = np.random.default_rng(0)
    write_dng(tmp_path / "a.dng", light=light, sensor=lambda c: np.rint(rng.normal(c, spread)))
    pixels, _ = developed(tmp_path / "a.dng")
    assert pixels.mean() == pytest.approx(light.mean(), abs=0.003)


def test_without_a_white_balance_a_coloured_scene_is_not_made_grey(tmp_path):
    # This sensor has sRGB's primaries, so daylight's balance leaves its counts as they are.
    write_dng(tmp_path / "a.dng", light=LIGHT * (2, 1, 1), balance=False)
    pixels, notes = developed(tmp_path / "a.dng")
    np.testing.assert_allclose(pixels[5:-5, 5:-5], LIGHT[5:-5, 5:-5], atol=0.005)
    assert "no white balance" in notes


def test_a_monochrome_sensor_gives_linear_grey(tmp_path):
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Maker"), (50717, "H", 1, WHITE)]
    counts = np.rint(LIGHT[..., 0] * WHITE).astype("u2")
    tifffile.imwrite(path := tmp_path / "a.dng", counts, extratags=tags)
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages[0].tags["PhotometricInterpretation"].overwrite(34892)
    pixels, notes = developed(path)
    np.testing.assert_allclose(pixels, LIGHT[..., :1], atol=0.001)
    assert (read_picture(path).light, "balance" in notes) == ("linear", False)


@pytest.mark.parametrize("name", ["a.iiq", "a.tif"])
def test_phase_one_gives_its_sensor_and_not_its_thumbnail(tmp_path, name):
    """TIFF's header, Phase One's block with places counted from its start, and a TIFF page."""
    counts = np.full((48, 64), 20_000, "<u2").tobytes()
    entries = {0x102: 4, 0x108: 64, 0x109: 48, 0x10C: 64, 0x10D: 48, 0x10E: 0, 0x10F: 12}
    block = b"IIIICwaR" + struct.pack("<I", 12 + len(counts)) + counts
    block += struct.pack("<II", len(entries), 0)
    block += b"".join(struct.pack("<4I", tag, 4, 4, value) for tag, value in entries.items())
    page = {256: 8, 257: 6, 258: 8, 259: 1, 262: 2, 273: 20, 277: 3, 278: 6, 279: 144}
    directory = b"".join(struct.pack("<HHII", tag, 3, 1, value) for tag, value in page.items())
    start = b"II*\0" + struct.pack("<I", 8 + len(block))
    (tmp_path / name).write_bytes(start + block + struct.pack("<H", 9) + directory + bytes(4))
    assert tifffile.imread(tmp_path / name).shape == (6, 8, 3)
    assert developed(tmp_path / name)[0].shape == (48, 64, 3)


def test_a_compression_that_libraw_lacks_is_not_called_damage(tmp_path):
    write_dng(path := tmp_path / "a.dng")
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(52546)  # JPEG XL
    with pytest.raises(ValueError, match=r"LibRaw cannot read\. Develop it"):
        read_picture(path)
