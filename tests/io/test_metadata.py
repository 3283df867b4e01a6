import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from torchfej.io.depth import with_depth
from torchfej.io.reading import read_picture
from torchfej.io.writing import write_picture

XMP = '<x:xmpmeta><rdf:Description dc:creator="Zoë" tiff:Orientation="6"/></x:xmpmeta>'.encode()
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
GEOGRAPHY = [
    (33550, "d", 3, (30.0, 30.0, 0.0)),
    (33922, "d", 6, (0, 0, 0, 500_000.5, 4_100_000.0, 0)),
    (34735, "H", 12, (1, 1, 0, 2, 1026, 34737, 8, 0, 3072, 0, 1, 32633)),
    (34737, "s", 0, "UTM 33N|"),
]


def save_png(path, samples, *chunks):
    info = PngImagePlugin.PngInfo()
    for chunk in chunks:
        info.add(*chunk)
    Image.fromarray(samples).save(path, pnginfo=info)
    return path


@pytest.mark.parametrize("source", [".png", ".jpg", ".webp", ".tif"])
@pytest.mark.parametrize("target", [".png", ".jpg", ".webp", ".tif"])
def test_xmp_is_kept_and_turns_nothing_again(tmp_path, noise, rewritten, source, target):
    rgb, path = noise(8, 12, 3), tmp_path / f"a{source}"
    if source == ".tif":
        tifffile.imwrite(path, rgb, extratags=[(274, "H", 1, 6), (700, "B", len(XMP), XMP)])
    elif source == ".png":
        save_png(path, rgb, (b"iTXt", b"XML:com.adobe.xmp" + bytes(5) + XMP))
    else:
        Image.fromarray(rgb).save(path, xmp=XMP)
    with Image.open(rewritten(path, target)) as copy:
        assert copy.info["xmp"] == XMP.replace(b'"6"', b'"1"')
        assert ImageOps.exif_transpose(copy).size == (8, 12)


def test_png_keeps_its_text_and_colour_chunks(tmp_path, noise, rewritten, monkeypatch):
    info = PngImagePlugin.PngInfo()
    texts = {"history": "edit " * 500_000, "Author": "李"}
    for keyword, text in texts.items():
        info.add_text(keyword, text, zip=True)
    info.add(b"gAMA", struct.pack(">I", 55_556))
    info.add(b"cICP", bytes([9, 16, 0, 1]))
    Image.fromarray(grey := noise(6, 7, dtype="u2")).save(tmp_path / "a.png", pnginfo=info)
    path = rewritten(tmp_path / "a.png")
    assert b"cICP\x09\x10\0\1" in path.read_bytes()
    monkeypatch.setattr(PngImagePlugin, "MAX_TEXT_CHUNK", 2**30)
    with Image.open(path) as copy:
        assert (copy.text, copy.info["gamma"]) == (texts, 0.55556)
        np.testing.assert_array_equal(copy, grey)
    (note,) = write_picture(tmp_path / "a.tif", read_picture(path))
    assert "cICP" in note
    assert "text" in note


@pytest.mark.parametrize("name", [b"tEXt", b"iCCP", b"gAMA", b"pHYs"])
def test_a_bad_checksum_costs_only_its_chunk(tmp_path, noise, rewritten, name):
    data = save_png(path := tmp_path / "a.png", grey := noise(6, 7)).read_bytes()
    path.write_bytes(data[:33] + b"\0\0\0\4" + name + b"a\0bc" + b"oops" + data[33:])
    assert read_picture(path).notes == (f"damaged {name.decode()} chunk left out",)
    with Image.open(rewritten(path)) as copy:
        np.testing.assert_array_equal(copy, grey)


@pytest.mark.parametrize("suffix", [".tif", ".jpg", ".webp"])
@pytest.mark.parametrize("shape", [(8, 8), (8, 8, 3)])
@pytest.mark.parametrize(
    ("chunk", "shown"),
    [
        ((b"gAMA", struct.pack(">I", 100_000)), 188),
        ((b"cICP", bytes([9, 8, 0, 1])), 188),
        ((b"cICP", bytes([12, 13, 0, 1])), 128),
    ],
)
def test_colour_chunks_become_a_profile(tmp_path, rewritten, suffix, shape, chunk, shown):
    path = save_png(tmp_path / "a.png", np.full(shape, 128, np.uint8), chunk)
    with Image.open(rewritten(path, suffix)) as copy:
        profile = io.BytesIO(copy.info["icc_profile"])
        on_screen = ImageCms.profileToProfile(copy, profile, SRGB, outputMode="RGB")
    np.testing.assert_allclose(on_screen, shown, atol=1)


def test_a_profile_for_other_pixels_is_left_out(tmp_path, noise):
    grey = Image.fromarray(noise(8, 8))
    grey.save(tmp_path / "a.jpg", icc_profile=SRGB.tobytes())
    picture = read_picture(tmp_path / "a.jpg")
    assert picture.pages[0].metadata.icc is None
    assert "profile left out" in picture.notes[0]
    grey.save(tmp_path / "a.png", icc_profile=imagecodecs.cms_profile("gray", gamma=2.2))
    (note,) = write_picture(tmp_path / "a.webp", read_picture(tmp_path / "a.png"))
    assert "profile" in note
    with Image.open(tmp_path / "a.webp") as copy:
        assert not copy.info.get("icc_profile")


def test_a_jpeg_keeps_its_comment(tmp_path, noise, rewritten):
    Image.fromarray(noise(8, 8)).save(tmp_path / "a.jpg", comment="plate 7")
    with Image.open(rewritten(tmp_path / "a.jpg")) as copy:
        assert copy.info["comment"] == b"plate 7"


@pytest.mark.parametrize("order", "<>")
def test_geotiff_keeps_its_place_on_earth(tmp_path, noise, rewritten, order):
    others = [(318, "2I", 2, (3127, 10_000, 329, 1000)), (65000, "s", 0, "private")]
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise(6, 7), byteorder=order, extratags=GEOGRAPHY + others)
    with tifffile.TiffFile(path) as original, tifffile.TiffFile(rewritten(path)) as copy:
        assert copy.geotiff_metadata["ProjectedCSTypeGeoKey"] == 32633
        assert copy.geotiff_metadata == original.geotiff_metadata
        assert copy.pages[0].tags.valueof(318) == others[0][3]
    assert read_picture(path).notes == ("TIFF tags left out: 65000",)
    assert "tags" in write_picture(tmp_path / "a.png", read_picture(path))[0]


def test_coordinates_of_a_turned_map_are_left_out(tmp_path, noise, rewritten):
    tifffile.imwrite(
        path := tmp_path / "a.tif", noise(6, 7), extratags=[(274, 3, 1, 3), *GEOGRAPHY]
    )
    assert "ModelTiepointTag" in read_picture(path).notes[0]
    with tifffile.TiffFile(rewritten(path)) as copy:
        assert not copy.is_geotiff


@pytest.mark.parametrize(
    ("dtype", "marker", "depth", "written"),
    [("f4", -9999, "same", -9999), ("i2", -9999, "float", -9999), ("u1", 255, "16", 65535)],
)
def test_pixels_without_data_stay_so(tmp_path, dtype, marker, depth, written):
    heights = np.where(np.eye(6), marker, 20).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", heights, extratags=[(42113, "s", 0, str(marker))])
    picture = read_picture(tmp_path / "a.tif")
    pixels = picture.pages[0].pixels
    assert pixels.isnan().sum() == (6 if dtype == "f4" else 0)
    write_picture(
        tmp_path / "b.tif", with_depth(picture.with_pixels([pixels.nan_to_num() / 2]), depth)
    )
    with tifffile.TiffFile(tmp_path / "b.tif") as copy:
        assert copy.pages[0].nodata == written
        assert ((copy.asarray() == written) == np.eye(6)).all()


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_ycbcr_follows_reference_black_and_white(tmp_path, noise, orientation, planar):
    rgb = noise(6, 7, 3) / 255
    luma = rgb @ (0.299, 0.587, 0.114)
    blue, red = (rgb[..., 2] - luma) / 1.772, (rgb[..., 0] - luma) / 1.402
    video = np.stack([16 + 219 * luma, 128 + 224 * blue, 128 + 224 * red], 0 if planar else -1)
    tifffile.imwrite(
        tmp_path / "a.tif",
        np.rint(video).astype("u1"),
        photometric="ycbcr",
        planarconfig="separate" if planar else "contig",
        subsampling=(1, 1),
        extratags=[(274, "H", 1, orientation)],
    )
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        levels = (16, 1, 235, 1, 128, 1, 240, 1, 128, 1, 240, 1)
        tiff.pages[0].tags["ReferenceBlackWhite"].overwrite(levels)
    truth = Image.fromarray(np.rint(255 * rgb).astype("u1"))
    truth.getexif()[274] = orientation
    found = read_picture(tmp_path / "a.tif").pages[0].pixels.movedim(0, -1) * 255
    np.testing.assert_allclose(found, ImageOps.exif_transpose(truth), atol=4)


def test_subsampled_ycbcr_is_read(tmp_path):
    # Each 2 x 2 block is stored as four lumas, then Cb and Cr.
    blocks = np.zeros(4 * 4 * 3, np.uint8)
    blocks[:24] = [10, 20, 30, 40, 128, 128] * 4
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, blocks.reshape(4, 4, 3), photometric="ycbcr", subsampling=(1, 1))
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["YCbCrSubSampling"].overwrite((2, 2))
        tiff.pages[0].tags["StripByteCounts"].overwrite(24)
    found = read_picture(path).pages[0].pixels * 255
    np.testing.assert_allclose(found, np.tile([[10, 20], [30, 40]], (3, 2, 2)), atol=0.01)


@pytest.mark.parametrize(("marker", "written"), [(0, 1), (255, 254)])
def test_a_result_that_reaches_the_no_data_value_stays_data(tmp_path, marker, written):
    tags = [(42113, "s", 0, str(marker))]
    tifffile.imwrite(tmp_path / "a.tif", np.full((6, 6), 20, "u1"), extratags=tags)
    picture = read_picture(tmp_path / "a.tif")
    pixels = picture.pages[0].pixels * 0 + marker / 255
    write_picture(tmp_path / "b.tif", picture.with_pixels([pixels]))
    assert (tifffile.imread(tmp_path / "b.tif") == written).all()
