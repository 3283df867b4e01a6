import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from torchfej.io.reading import read_image, read_picture


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"tile": (16, 16)}, {"compression": "lzw"}, {"bigtiff": True}],
)
@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_16_bit_colour_and_alpha_keep_every_bit(path, noise, rewritten, planar, options):
    planes = noise(4, 17, 19, dtype=np.uint16)
    stored = planes if planar == "separate" else np.moveaxis(planes, 0, -1)
    tifffile.imwrite(path, stored, photometric="rgb", planarconfig=planar, **options)
    assert_allclose(read_image(path), planes[:3] / 65535, atol=1e-7)
    assert_array_equal(tifffile.imread(rewritten(path)), stored, strict=True)


@pytest.mark.parametrize(
    ("dtype", "white"),
    [("?", 1), ("i1", 127), ("i2", 32767), ("f2", 1), ("f4", 1), ("f8", 1)],
)
def test_sample_types_come_back_exactly(path, noise, rewritten, dtype, white):
    samples = noise(5, 7, dtype=dtype)
    tifffile.imwrite(path, samples, photometric="minisblack")
    assert_allclose(read_image(path)[0], samples.astype(float) / white, rtol=1e-6)
    assert_array_equal(tifffile.imread(rewritten(path)), samples, strict=True)


@pytest.mark.parametrize("dtype", ["u4", "i4", "u8", "i8"])
def test_wide_integers_do_not_wrap_around(path, rewritten, dtype):
    samples = np.array([[np.iinfo(dtype).min, 0, 1, 4095, np.iinfo(dtype).max]], dtype)
    tifffile.imwrite(path, samples)
    copy = tifffile.imread(rewritten(path))
    assert copy.dtype == dtype
    assert_allclose(copy.astype(float), samples.astype(float), rtol=1e-7)


def test_packed_12_bit_data_uses_its_own_range(path, noise, rewritten):
    samples = noise(5, 7, dtype=np.uint16) >> 4
    tifffile.imwrite(path, samples, bitspersample=12)
    assert_allclose(read_image(path)[0], samples / 4095, atol=1e-7)
    with tifffile.TiffFile(rewritten(path)) as copy:
        assert copy.pages[0].bitspersample == 12
        assert_array_equal(copy.asarray(), samples)
    with Image.open(rewritten(path, ".png")) as png:
        assert_allclose(np.asarray(png) / 65535, samples / 4095, atol=1e-5)


@pytest.mark.parametrize(("dtype", "white"), [("?", 1), ("u1", 255), ("u2", 65535)])
def test_white_as_zero_is_inverted_both_ways(path, noise, rewritten, dtype, white):
    samples = noise(5, 7, dtype=dtype)
    tifffile.imwrite(path, samples, photometric="miniswhite")
    assert_allclose(read_image(path)[0], 1 - samples / white, atol=1e-7)
    with tifffile.TiffFile(rewritten(path)) as copy:
        assert copy.pages[0].photometric.name == "MINISWHITE"
        assert_array_equal(copy.asarray(), samples)


def test_a_16_bit_palette_gives_16_bit_colour(path, noise, rewritten):
    indices, palette = noise(5, 7), noise(3, 256, dtype=np.uint16)
    tifffile.imwrite(path, indices, colormap=palette)
    assert_array_equal(tifffile.imread(rewritten(path)), palette.T[indices], strict=True)


@pytest.mark.parametrize("compression", ["jpeg", "raw"])
def test_ycbcr_becomes_rgb(path, compression):
    Image.new("RGB", (16, 16), (204, 51, 102)).convert("YCbCr").save(path, compression=compression)
    assert_allclose(read_image(path)[:, 8, 8], [0.8, 0.2, 0.4], atol=0.015)


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"metadata": None}, {}])
def test_three_grey_slices_are_not_a_colour_image(path, noise, rewritten, options):
    stack = noise(3, 5, 7)
    tifffile.imwrite(path, stack, photometric="minisblack", **options)
    assert_allclose(read_image(path), stack[:, None] / 255, atol=1e-7)
    with tifffile.TiffFile(rewritten(path)) as copy:
        assert_array_equal([page.asarray() for page in copy.pages], stack)


@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"compression": "zlib"}])
def test_an_imagej_hyperstack_keeps_axes_and_calibration(path, noise, rewritten, options):
    stack = noise(2, 3, 2, 5, 7, dtype=np.uint16)
    facts = {"spacing": 0.5, "unit": "um", "Ranges": (0.0, 9.0, 1.0, 8.0), "Info": "µ"}
    metadata = {"axes": "TZCYX", **facts}
    tifffile.imwrite(
        path, stack, imagej=True, byteorder=">", resolution=(4, 5), metadata=metadata, **options
    )
    assert read_image(path).shape == (12, 1, 5, 7)
    with tifffile.TiffFile(rewritten(path)) as copy:
        assert_array_equal(copy.asarray(), stack)
        assert (copy.series[0].axes, copy.pages[0].resolution) == ("TZCYX", (4, 5))
        assert facts.items() <= copy.imagej_metadata.items()


def test_an_imagej_lookup_table_is_not_applied(path, noise, rewritten):
    stack, table = noise(2, 5, 7), noise(3, 256, dtype=np.uint16)
    tifffile.imwrite(path, stack, imagej=True, colormap=table)
    assert_allclose(read_image(path)[:, 0], stack / 255, atol=1e-7)
    with tifffile.TiffFile(rewritten(path)) as copy:
        assert_array_equal(copy.pages[0].colormap, table)


def test_an_ome_pyramid_keeps_its_base_and_calibration(path, noise, rewritten):
    stack = noise(2, 3, 8, 10)
    with tifffile.TiffWriter(path, ome=True) as writer:
        metadata = {"axes": "CZYX", "PhysicalSizeX": 0.25, "PhysicalSizeXUnit": "µm"}
        writer.write(stack, photometric="minisblack", subifds=1, metadata=metadata)
        writer.write(stack[..., ::2, ::2], photometric="minisblack", subfiletype=1)
    with tifffile.TiffFile(rewritten(path)) as copy:
        assert_array_equal(copy.asarray(), stack)
        assert copy.series[0].axes == "CZYX"
        assert 'PhysicalSizeX="0.25"' in copy.ome_metadata


def test_unequal_pages_are_all_kept_but_thumbnails_are_not(path, noise, rewritten):
    pages = [noise(8, 10, 3), noise(4, 5, dtype=np.float32)]
    with tifffile.TiffWriter(path) as writer:
        writer.write(noise(2, 2), subfiletype=1)
        for page in pages:
            writer.write(page)
    with pytest.raises(ValueError, match=r"2 pages of different shapes.*page="):
        read_image(path)
    with pytest.raises(ValueError, match="no page 2"):
        read_image(path, page=2)
    assert_array_equal(read_image(path, page=1)[0], pages[1])
    assert "thumbnails" in read_picture(path).notes[0]
    with tifffile.TiffFile(rewritten(path)) as copy:
        for written, page in zip(copy.pages, pages, strict=True):
            assert_array_equal(written.asarray(), page, strict=True)


def test_extra_channels_are_restored_and_alpha_stays_in_place(path, noise, rewritten):
    samples = noise(5, 7, 5)
    tifffile.imwrite(path, samples, photometric="rgb", extrasamples=["assocalpha", "unspecified"])
    assert_allclose(read_image(path).permute(1, 2, 0), samples[..., [0, 1, 2, 4]] / 255, atol=1e-7)
    with tifffile.TiffFile(rewritten(path)) as copy:
        assert copy.pages[0].extrasamples == (1, 0)
        assert_array_equal(copy.asarray(), samples)


def test_a_volume_in_one_directory_gives_its_slices(path, noise, rewritten):
    volume = noise(5, 16, 16)
    tifffile.imwrite(path, volume, volumetric=True, tile=(16, 16))
    assert_array_equal(tifffile.imread(rewritten(path)), volume)


@pytest.mark.parametrize("options", [{}, {"imagej": True, "truncate": True}, {"compression": 8}])
def test_a_cut_off_stack_is_never_a_shorter_stack(path, noise, options):
    tifffile.imwrite(path, noise(6, 30, 30), **options)
    data = path.read_bytes()
    for fraction in (0.3, 0.6, 0.9):
        path.write_bytes(data[: int(len(data) * fraction)])
        with pytest.raises(ValueError, match="truncated"):
            read_image(path)


def test_an_unknown_colour_model_is_refused(path):
    Image.new("LAB", (4, 4)).save(path)
    with pytest.raises(ValueError, match=r"CIELAB.*RGB"):
        read_image(path)


@pytest.mark.parametrize(
    ("tag", "value", "reason"),
    [("BitsPerSample", 65535, "unknown type"), ("ImageLength", 60, "pixel data is missing")],
)
def test_tags_that_the_data_cannot_match_are_refused(tmp_path, noise, tag, value, reason):
    tifffile.imwrite(tmp_path / "a.tif", noise(6, 7), compression="zlib")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as tiff:
        tiff.pages[0].tags[tag].overwrite(value)
    with pytest.raises(ValueError, match=reason):
        read_picture(tmp_path / "a.tif")


@pytest.mark.filterwarnings("error")
def test_complex_samples_are_refused_without_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((4, 4), "c8"))
    with pytest.raises(ValueError, match="Save real numbers"):
        read_image(tmp_path / "a.tif")
