"""What the formats of microscopes state, read as their specifications mean it."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from tests.support.microscopes import (
    beads,
    counts,
    write_czi,
    write_lif,
    write_ome_set,
    write_store,
)
from torchfej.io.image import Acquisition, images_in
from torchfej.io.reading import open_source

zarr = pytest.importorskip("zarr")
PLANE = beads((1, 16, 24))[0]
FLAT = [("y", "space", "micrometer"), ("x", "space", "micrometer")]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def images(name):
    return open_source(Path(name)).images


def test_a_stores_axes_go_by_their_type():
    pixels = beads((6, 16, 24)).reshape(2, 3, 16, 24)
    axes = [("dye", "channel"), ("frame", "time", "minute"), ("row", "space"), ("column", "space")]
    write_store("in.zarr", pixels, axes, [{"type": "scale", "scale": [1, 2, 3, 4]}])
    (image,) = images("in.zarr")
    assert_array_equal(counts(image)[:, :, 0], pixels.swapaxes(0, 1))
    assert image.about.interval == 120 and image.about.steps[3:] == (3, 4)


def test_a_plates_images_are_paired_with_its_xml_by_series():
    wells = ["B/1/0", "A/1/0"]
    plate = zarr.open_group("in.zarr", mode="w", zarr_format=2)
    for number, well in enumerate(wells):
        plate.require_group(well)
        write_store(f"in.zarr/{well}", PLANE + number, FLAT)
    plate.require_group("OME").attrs["series"] = wells
    described = "".join(f'<Image Name="well {well}"><Pixels/></Image>' for well in wells)
    Path("in.zarr/OME/METADATA.ome.xml").write_text(f'<OME xmlns="ome">{described}</OME>')
    found = {image.about.name: counts(image).min() - PLANE.min() for image in images("in.zarr")}
    assert found == {"well B/1/0": 0, "well A/1/0": 1}


@pytest.mark.parametrize(
    ("compression", "encode"),
    [(2, imagecodecs.lzw_encode), (5, imagecodecs.zstd_encode)],
    ids=["lzw", "zstd"],
)
def test_a_compressed_czi_is_read(compression, encode):
    tiles = [
        {"X": x, "pixels": part, "data": encode(part.tobytes()), "compression": compression}
        for x, part in ((0, PLANE[:, :10]), (10, PLANE[:, 10:]))
    ]
    write_czi(Path("in.czi"), tiles)
    assert_array_equal(counts(*images("in.czi")).squeeze(), PLANE)


@pytest.mark.parametrize("is_jpeg", [False, True])
def test_a_colour_czi_has_red_first(is_jpeg):
    rgb = np.full((16, 16, 3), (200, 100, 30), "u1")
    coded = {"data": imagecodecs.jpeg8_encode(rgb), "compression": 1} if is_jpeg else {}
    write_czi(Path("in.czi"), [{"pixels": rgb[..., ::-1], **coded}])
    assert counts(*images("in.czi")).mean((0, 2, 3, 4)) == pytest.approx((200, 100, 30), abs=2)


@pytest.mark.parametrize("factor", [2, 0.5])
def test_resampled_subblocks_are_no_pyramid(factor):
    sides = [round(factor * side) for side in PLANE.shape]
    tiles = [{"pixels": PLANE, "sides": sides}, {"pixels": PLANE[::4, ::4], "sides": sides}]
    write_czi(Path("in.czi"), tiles)
    (image,) = images("in.czi")
    assert_array_equal(counts(image).squeeze(), PLANE)
    assert image.about.voxel_size[1:] == pytest.approx((100 * factor,) * 2)


def test_a_czis_interval_may_be_a_list_of_offsets():
    times = "<T><Positions><List><Offsets>0 2.5 5</Offsets></List></Positions></T>"
    write_czi(Path("in.czi"), [{"pixels": PLANE, "T": t} for t in range(3)], times)
    assert images("in.czi")[0].about.interval == 2.5


def test_a_lif_of_a_colour_camera_has_red_first():
    bgr = np.random.default_rng(0).integers(0, 255, (6, 8, 3)).astype("u2")
    write_lif(Path("in.lif"), {"a": np.moveaxis(np.array([bgr]), -1, 0)})
    assert_array_equal(counts(*images("in.lif"))[0, :, 0], np.moveaxis(bgr[..., ::-1], -1, 0))


def test_a_lifetime_image_is_passed_over_with_a_note():
    lifetimes = (
        '<Element Name="FLIM" UniqueID="9"><Data><SingleMoleculeDetection IsImage="true"/></Data>'
        '<Memory Size="0" MemoryBlockID="x"/><Children/></Element>'
    )
    write_lif(Path("in.lif"), {"a": beads()[None]}, more=lifetimes)
    source = open_source(Path("in.lif"))
    assert len(source.images) == 1 and "FLIM was left out" in source.picture.notes[0]


def test_a_sweep_of_wavelengths_stays_in_its_image():
    write_lif(Path("in.lif"), {"a": beads()[None]}, third=5)
    assert_array_equal(counts(*images("in.lif"))[0, :, 0], beads())


def test_leicas_pinhole_is_in_the_airy_units_of_its_own_wavelength():
    reference = 'EmissionWavelengthForPinholeAiryCalculation="580"'
    write_lif(Path("in.lif"), {"a": np.stack([beads()] * 2)}, settings=reference)
    assert images("in.lif")[0].channels[0].pinhole == pytest.approx(0.8 * 580 / 520)


def test_imagejs_interval_has_its_unit():
    stated = {"axes": "TYX", "finterval": 40, "tunit": "ms"}
    tifffile.imwrite("in.tif", beads(), imagej=True, metadata=stated)
    assert images("in.tif")[0].about.interval == pytest.approx(0.04)


def test_any_member_of_a_set_opens_all_of_it():
    write_ome_set(Path("in"), beads((3, 8, 8)))
    assert_array_equal(counts(*images("in/c1.ome.tif"))[0, :, 0], beads((3, 8, 8)))


@pytest.mark.parametrize("layout", [{"tile": (16, 16)}, {"rowsperstrip": 5}])
@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_a_window_of_a_compressed_tiff_decodes_only_what_it_touches(layout, planar):
    pixels = beads((3, 40, 50))
    stored = pixels if planar == "separate" else np.moveaxis(pixels, 0, -1)
    options = {"photometric": "rgb", "planarconfig": planar, "compression": "zlib", **layout}
    tifffile.imwrite("in.tif", stored, **options)
    with tifffile.TiffFile("in.tif") as tiff, Path("in.tif").open("r+b") as file:
        file.seek(tiff.pages[0].dataoffsets[0])
        file.write(b"damage")
    (image,) = images("in.tif")
    window = image.read(0, range(3), slice(None), slice(17, 40), slice(3, 49))[:, 0]
    assert_array_equal(np.rint(window.numpy() * 65535), pixels[:, 17:, 3:49])
    with pytest.raises(ValueError, match="damaged"):
        counts(image)


def test_extra_axes_follow_time_in_a_fixed_order_and_void_its_interval():
    array = np.arange(12, dtype="f4").reshape(2, 3, 2, 1, 1)
    about = Acquisition(interval=2.0)
    (image,) = images_in(array.__getitem__, array.shape, array.dtype, "VTIYX", about)
    assert counts(image).ravel().tolist() == array.transpose(1, 2, 0, 3, 4).ravel().tolist()
    assert image.about.interval is None
