import numpy as np
import pytest
import tifffile

from torchfej.io.reading import open_source

STACK = np.zeros((2, 6, 7), np.uint16)
UNKNOWN = (None, None, None)


def voxel_size(path):
    return open_source(path).images[0].about.voxel_size


@pytest.mark.parametrize(
    ("described", "tag", "resolution", "size"),
    [
        ({"unit": "micron", "spacing": 0.3}, "NONE", (10, 5), (300, 200, 100)),
        ({"unit": "\\u00B5m"}, "CENTIMETER", (10, 10), (1000, 100, 100)),
        ({"unit": "um"}, "INCH", (300, 300), (1000, 1000 / 300, 1000 / 300)),
        ({"unit": "nm", "zunit": "um", "spacing": 2}, "NONE", (0.02, 0.02), (2000, 50, 50)),
        ({"unit": "cm"}, "CENTIMETER", (100, 100), (None, 1e5, 1e5)),
        ({}, "CENTIMETER", (1e5, 1e5), (None, 100, 100)),
        ({"unit": "inch"}, "INCH", (254_000, 254_000), (None, 100, 100)),
        ({"unit": "inch"}, "INCH", (300, 300), UNKNOWN),
        ({"unit": "pixel", "spacing": 1}, "NONE", (1, 1), UNKNOWN),
    ],
)
def test_imagej_calibration_is_read_and_kept(tmp_path, rewritten, described, tag, resolution, size):
    path, metadata = tmp_path / "a.tif", {"axes": "ZYX"} | described
    tifffile.imwrite(
        path, STACK, imagej=True, resolution=resolution, resolutionunit=tag, metadata=metadata
    )
    assert voxel_size(path) == pytest.approx(size)
    with tifffile.TiffFile(rewritten(path)) as tiff:
        assert tiff.pages[0].resolution == resolution
        assert tiff.pages[0].resolutionunit.name == tag
        assert tiff.imagej_metadata.items() >= described.items()


@pytest.mark.parametrize(("unit", "nanometres"), [("µm", 1e3), ("nm", 1), ("Å", 0.1), ("mm", 1e6)])
def test_ome_calibration_is_read_and_kept(tmp_path, rewritten, unit, nanometres):
    sizes = {"PhysicalSizeX": 2, "PhysicalSizeXUnit": unit, "PhysicalSizeZ": 0.5}
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, ome=True, metadata={"axes": "ZYX"} | sizes)
    assert voxel_size(path) == pytest.approx((500, None, 2 * nanometres))
    with tifffile.TiffFile(rewritten(path)) as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert pixels.items() >= sizes.items()


def test_a_plain_resolution_is_no_voxel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, resolution=(500, 500))
    assert voxel_size(tmp_path / "a.tif") == UNKNOWN


@pytest.mark.parametrize(("axes", "depth"), [("ZYX", 1000), ("TYX", None), ("CYX", None)])
def test_imagej_leaves_out_a_spacing_of_one(tmp_path, axes, depth):
    metadata = {"axes": axes, "unit": "micron"}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(5, 5), metadata=metadata)
    assert voxel_size(tmp_path / "a.tif") == pytest.approx((depth, 200, 200))
