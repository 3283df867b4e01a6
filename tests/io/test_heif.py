import importlib.util
import re
import struct
import sys

import imagecodecs
import numpy as np
import pytest
from PIL import ExifTags, Image, ImageOps

from torchfej.io.reading import read_picture
from torchfej.io.writing import output_suffix, write_picture

SIDE = 32
needs_heic = pytest.mark.skipif(not importlib.util.find_spec("pillow_heif"), reason="needs it")


def box(name, *parts):
    return struct.pack(">I", 8 + sum(map(len, parts))) + name + b"".join(parts)


def golomb(*numbers):
    return "".join(f"{n + 1:b}".zfill(2 * (n + 1).bit_length() - 1) for n in numbers)


def packed(bits):
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def nal(kind, payload):
    return bytes([kind << 1, 1]) + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", payload)


def heic(rgb, bits, *, quarter_turns=0, exif=b"", transfer=13):
    """Encode 32 x 32 pixels as one uncompressed HEVC block, which keeps every bit."""
    level = f"000{4:05b}{1 << 27:032b}1001{0:044b}{30:08b}"
    video = f"000011{0:06b}0001{0xFFFF:016b}{level}1{golomb(0, 0, 0)}{0:06b}{golomb(0)}001"
    sequence = (
        f"00000001{level}{golomb(0, 3)}0{golomb(SIDE, SIDE)}0{golomb(bits - 8, bits - 8, 0)}"
        f"1{golomb(0, 0, 0, 2, 0, 0, 3, 0, 0)}0001{bits - 1:04b}{bits - 1:04b}{golomb(2, 0)}1"
        f"{golomb(0)}000001"
    )
    picture = f"{golomb(0, 0)}0000000{golomb(0, 0, 0)}000{golomb(0, 0)}0000000000{golomb(0)}001"
    samples = "".join(f"{n:0{bits}b}" for n in rgb.transpose(2, 0, 1)[[1, 2, 0]].ravel())
    # The two constants are the arithmetic codes for "raw samples follow" and "the slice ends".
    coded = nal(19, packed(f"10{golomb(0, 2, 0)}1") + b"\x86\x80" + packed(samples) + b"\xfe\x80")
    sets = [nal(32 + n, packed(each)) for n, each in enumerate((video, sequence, picture))]
    configuration = b"\1" + packed(level) + bytes([240, 0, 252, 255, 240 + bits, 240 + bits])
    configuration += b"\0\0\x0f\3"
    configuration += b"".join(struct.pack(">BHH", 128 + s[0] // 2, 1, len(s)) + s for s in sets)
    properties = (
        box(b"hvcC", configuration),
        box(b"ispe", struct.pack(">3I", 0, SIDE, SIDE)),
        box(b"colr", b"nclx", struct.pack(">3HB", 1, transfer, 0, 128)),
        box(b"irot", bytes([quarter_turns])),
    )
    items = {b"hvc1": struct.pack(">I", len(coded)) + coded}
    items |= {b"Exif": struct.pack(">I", 6) + exif} if exif else {}
    start = box(b"ftyp", b"heic\0\0\0\0mif1heic")
    places, entries, offset = [], [], len(start) + 8
    for number, (kind, data) in enumerate(items.items(), 1):
        places.append(struct.pack(">3H2I", number, 0, 1, offset, len(data)))
        entries.append(box(b"infe", struct.pack(">B3x2H4sx", 2, number, 0, kind)))
        offset += len(data)
    links = box(b"ipma", struct.pack(">2IH5B", 0, 1, 1, 4, 129, 2, 3, 132))
    meta = (
        box(b"hdlr", bytes(8), b"pict", bytes(13)),
        box(b"pitm", struct.pack(">IH", 0, 1)),
        box(b"iloc", struct.pack(">I2BH", 0, 0x44, 0, len(items)), *places),
        box(b"iinf", struct.pack(">IH", 0, len(items)), *entries),
        box(b"iref", bytes(4), box(b"cdsc", struct.pack(">3H", 2, 1, 1))) if exif else b"",
        box(b"iprp", box(b"ipco", *properties), links),
    )
    return start + box(b"mdat", *items.values()) + box(b"meta", bytes(4), *meta)


def turned_right():
    exif = Image.Exif()
    exif.update({271: "Apple", 274: 6})
    return exif


@pytest.mark.parametrize(
    ("kind", "bits"),
    [
        *(pytest.param("HEIC", bits, marks=needs_heic) for bits in (8, 10)),
        ("AVIF", 10),
        ("AVIF", 12),
    ],
)
def test_every_bit_is_read_and_written_as_png(tmp_path, noise, rewritten, kind, bits):
    rgb, path = noise(SIDE, SIDE, 3, dtype="u2") >> 16 - bits, tmp_path / "a.jpg"
    if kind == "HEIC":
        path.write_bytes(heic(rgb, bits))
    else:
        path.write_bytes(imagecodecs.avif_encode(rgb, level=100, bitspersample=bits, speed=10))
    picture = read_picture(path)
    assert (picture.format, picture.light, output_suffix(path, picture)) == (kind, "srgb", ".png")
    assert f"{kind} is not written" in picture.notes[0]
    written = imagecodecs.imread(rewritten(path, ".png"))
    np.testing.assert_allclose(
        written / np.iinfo(written.dtype).max, rgb / (2**bits - 1), atol=1e-5
    )


@needs_heic
def test_heic_is_turned_once(tmp_path, noise, rewritten):
    rgb, path = noise(SIDE, SIDE, 3), tmp_path / "a.heic"
    path.write_bytes(heic(rgb, 8, quarter_turns=3, exif=turned_right().tobytes()))
    with Image.open(rewritten(path, ".png")) as copy:
        assert copy.getexif()[271] == "Apple"
        np.testing.assert_array_equal(ImageOps.exif_transpose(copy), np.rot90(rgb, -1))


def test_avif_is_turned_once_and_keeps_alpha(tmp_path, noise, rewritten):
    Image.fromarray(noise(16, 24, 4)).save(path := tmp_path / "a.avif", exif=turned_right())
    with Image.open(path) as original, Image.open(rewritten(path, ".png")) as copy:
        assert copy.size == (16, 24)
        np.testing.assert_array_equal(ImageOps.exif_transpose(copy), np.rot90(original, -1))


@needs_heic
def test_a_linear_transfer_is_passed_on(tmp_path, noise, rewritten):
    rgb = noise(SIDE, SIDE, 3)
    (tmp_path / "a.heic").write_bytes(heic(rgb, 8, transfer=8))
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(rgb, transfer=8, speed=10))
    for name in ("a.heic", "a.avif"):
        for suffix in (".png", ".tif"):
            assert read_picture(rewritten(tmp_path / name, suffix)).light == "linear"


def test_an_animation_gives_all_frames(tmp_path, noise):
    first, second = (Image.fromarray(noise(16, 16, 3)) for _ in range(2))
    first.save(tmp_path / "a.avif", save_all=True, append_images=[second], duration=[40, 70])
    assert [page.metadata.duration for page in read_picture(tmp_path / "a.avif").pages] == [40, 70]


@pytest.mark.parametrize("kind", [pytest.param("HEIC", marks=needs_heic), "AVIF"])
def test_large_and_truncated_files_are_refused(tmp_path, noise, kind):
    rgb, path = noise(SIDE, SIDE, 3), tmp_path / "a"
    path.write_bytes(heic(rgb, 8) if kind == "HEIC" else imagecodecs.avif_encode(rgb, speed=10))
    with pytest.raises(ValueError, match="1,024 pixels"):
        read_picture(path, max_pixels=1000)
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(ValueError, match=f"truncated.* {kind} file"):
        read_picture(path)


@needs_heic
@pytest.mark.parametrize("turns", [0, 3])
def test_heic_says_that_it_was_turned_even_without_exif(tmp_path, noise, turns):
    (tmp_path / "a.heic").write_bytes(heic(noise(SIDE, SIDE, 3), 8, quarter_turns=turns))
    assert read_picture(tmp_path / "a.heic").pages[0].metadata.was_turned == bool(turns)


@needs_heic
def test_exif_that_is_too_long_for_jpeg_loses_only_its_longest_tags(tmp_path, noise):
    exif, tag = turned_right(), ExifTags.Base
    exif[ExifTags.IFD.Exif] = {tag.ExposureTime: 0.25, tag.MakerNote: bytes(192_000)}
    (tmp_path / "a.heic").write_bytes(heic(noise(SIDE, SIDE, 3), 8, exif=exif.tobytes()))
    (note,) = write_picture(tmp_path / "b.jpg", read_picture(tmp_path / "a.heic"))
    assert "longest tags" in note
    with Image.open(tmp_path / "b.jpg") as copy:
        assert copy.getexif()[271] == "Apple"
        assert copy.getexif().get_ifd(ExifTags.IFD.Exif) == {tag.ExposureTime: 0.25}


def test_heic_without_its_decoder_is_one_line(tmp_path, noise, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "a.heic").write_bytes(heic(noise(SIDE, SIDE, 3), 8))
    with pytest.raises(ValueError, match=r"a\.heic: HEIC needs pillow-heif.*torchfej\[heic\]"):
        read_picture(tmp_path / "a.heic")


def test_avif_without_its_decoder_is_not_called_damaged(tmp_path, noise, monkeypatch):
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(noise(8, 8, 3), speed=10))
    monkeypatch.setattr("PIL.AvifImagePlugin.SUPPORTED", False)
    with pytest.raises(ValueError, match="Pillow has no AVIF decoder"):
        read_picture(tmp_path / "a.avif")
