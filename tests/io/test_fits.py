import gzip
import warnings

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.wcs import WCS

import torchfej as fej
from torchfej.io.depth import with_depth
from torchfej.io.reading import read_picture
from torchfej.io.writing import output_suffix, write_picture

SKY = {
    **{"CTYPE1": "RA---TAN", "CRVAL1": 150.0, "CRPIX1": 3.0, "CDELT1": -0.001},
    **{"CTYPE2": "DEC--TAN", "CRVAL2": 2.0, "CRPIX2": 4.0, "CDELT2": 0.001},
    "BUNIT": "adu",
}


def values(path):
    pages = read_picture(path).pages
    return np.concatenate([page.pixels.numpy() * page.white for page in pages])


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])
def test_type_values_and_coordinates_are_kept(tmp_path, rewritten, dtype):
    data = np.arange(42, dtype=dtype).reshape(6, 7) - (0 if "u" in dtype else 9)
    fits.writeto(path := tmp_path / "a.fits", data, fits.Header(SKY), checksum=True)
    np.testing.assert_allclose(values(path)[0], data, rtol=1e-6)
    assert read_picture(path).light == "linear"
    with warnings.catch_warnings(action="error"), fits.open(rewritten(path), checksum=True) as file:
        assert file[0].verify_checksum() == 1
        assert file[0].data.dtype.name == data.dtype.name
        assert (file[0].data == data).all()
        assert WCS(file[0].header).wcs_pix2world([[2, 3]], 0)[0] == pytest.approx([150, 2])


@pytest.mark.parametrize(("scale", "zero"), [(2.5, 100.0), (1, 32768), (1, 0)])
def test_scaled_and_blank_integers_become_physical_values(tmp_path, rewritten, scale, zero):
    stored = np.arange(-20, 22, dtype="i2").reshape(6, 7)
    unit = fits.PrimaryHDU(stored)
    unit.header.update(BSCALE=scale, BZERO=zero, BLANK=-20)
    unit.writeto(path := tmp_path / "a.fits")
    truth = np.where(stored == -20, np.nan, stored * float(scale) + zero)
    np.testing.assert_array_equal(values(path)[0], truth)
    np.testing.assert_array_equal(fits.getdata(rewritten(path)), truth)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("zipped", [False, True])
def test_science_extensions_are_restored_and_other_hdus_kept(tmp_path, noise, kind, zipped):
    first, mask, second = noise(6, 7, dtype="u2"), noise(6, 7), noise(8, 5, dtype="u2")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])])
    primary = fits.PrimaryHDU(header=fits.Header({"OBSERVER": "Leavitt"}))
    units = [kind(mask, name="DQ"), kind(first, fits.Header(SKY), "SCI"), table]
    fits.HDUList([primary, *units, kind(second, name="SCI")]).writeto(path := tmp_path / "a.fits")
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    picture = read_picture(path)
    assert any("HDU 2, 4" in note for note in picture.notes)
    assert output_suffix("a.fits.fz", picture) == ".fits"
    write_picture(tmp_path / "b.fits", picture.with_pixels(1 - p.pixels for p in picture.pages))
    with fits.open(tmp_path / "b.fits") as file:
        file.verify("exception")
        assert (file[0].header["OBSERVER"], file[2].header["CRVAL1"]) == ("Leavitt", 150)
        assert (file["DQ"].data == mask).all()
        assert file[3].data["flux"].tolist() == [1.5, 2.5]
        assert (file[2].data == 65535 - first).all()
        assert (file[4].data == 65535 - second).all()


def test_a_cube_keeps_its_axes_and_nan(tmp_path, noise, rewritten):
    cube = noise(2, 3, 1, 6, 7, dtype="f4")
    cube[1, 2, 0, 3, 4] = np.nan
    fits.writeto(path := tmp_path / "a.fits", cube)
    assert [each.pages.tolist() for each in read_picture(path).series] == [[0, 1, 2], [3, 4, 5]]
    np.testing.assert_array_equal(values(path), cube.reshape(6, 6, 7))
    np.testing.assert_array_equal(fits.getdata(rewritten(path)), cube, strict=False)


@pytest.mark.parametrize(
    ("card", "kept"),
    [
        (b"exptime = 30.5", b"30.5"),
        (b"OBJECT  = M51 unquoted", b"M51 unquoted"),
        (b"GAIN    = 1.5e0 / small exponent", b"1.5"),
        (b"ESO-LOG 03:04:08>-START EXPO", b"START EXPO"),
        (b"BAD KEY!= 77", b"77"),
        (b"OBSERVER= 'Andr\xe9'", b"Andr"),
        (b"NOTE    = 'with\ta tab'", b"a tab"),
        (b"HISTORY with\0a null", b"a null"),
        (b"FILTER  = 'never closed", b"never closed"),
    ],
)
def test_untidy_cards_are_carried_without_warnings(tmp_path, noise, rewritten, card, kept):
    data, path = noise(6, 7, dtype="f4"), tmp_path / "a.fits"
    fits.writeto(path, data, fits.Header({"SPARE": 1} | SKY))
    path.write_bytes(
        path.read_bytes().replace(fits.Card("SPARE", 1).image.encode(), card.ljust(80))
    )
    with warnings.catch_warnings(action="error"):
        copy = rewritten(path)
    assert kept in copy.read_bytes()[:2880]
    with warnings.catch_warnings(action="ignore"):
        assert (fits.getdata(copy) == data).all()
        assert fits.getval(copy, "CRVAL1") == 150


def test_cards_stay_true_at_another_depth(tmp_path, noise):
    counts = noise(6, 7, dtype="u2")
    fits.writeto(tmp_path / "a.fits", counts, fits.Header(SKY | {"DATAMAX": 9}))
    for depth in ("float", "8"):
        picture = with_depth(read_picture(tmp_path / "a.fits"), depth)
        write_picture(tmp_path / f"{depth}.fits", picture)
    data, header = fits.getdata(tmp_path / "float.fits", header=True)
    np.testing.assert_allclose(data, counts, rtol=1e-6)
    assert (header["BITPIX"], header["BUNIT"], header.get("DATAMAX")) == (-32, "adu", None)
    data, header = fits.getdata(tmp_path / "8.fits", header=True)
    assert (data == np.rint(counts / 257)).all()
    assert "BUNIT" not in header


def test_another_format_is_told_to_lack_the_header(tmp_path, noise):
    fits.writeto(tmp_path / "a.fits", noise(6, 7))
    (note,) = write_picture(tmp_path / "a.tif", read_picture(tmp_path / "a.fits"))
    assert "FITS header" in note


def test_a_tensor_is_written_as_a_cube(tmp_path):
    image = torch.arange(126.0).reshape(3, 6, 7)
    fej.write_image(tmp_path / "a.fits", image)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits"), image)


def test_files_without_a_usable_image_are_refused(tmp_path, noise):
    fits.writeto(path := tmp_path / "a.fits", noise(90, 90))
    with pytest.raises(ValueError, match="8,100 pixels"):
        read_picture(path, max_pixels=8000)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=r"a\.fits: is a truncated"):
        read_picture(path)
    fits.writeto(path, noise(90), overwrite=True)
    with pytest.raises(ValueError, match=r"a\.fits: holds no image"):
        read_picture(path)


def field(seed, shape=(24, 20)):
    """Counts of one star field, with noise of their own."""
    light = 200 + 5000 * (np.random.default_rng(0).random(shape) < 0.03)
    return np.random.default_rng(seed).poisson(light).astype("f4")


def hdu(data, name=None, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name)


A, B, C = field(1), field(2), field(3)
FLAGS = 4 * (np.random.default_rng(4).random(A.shape) < 0.05).astype("i2")
# The HDUs behind an empty primary one, unless the first is an array, and which are science.
MOSAICS = {
    "types": ([hdu(B, EXTTYPE="VARIANCE"), hdu(A, EXTTYPE="IMAGE"), hdu(C, EXTTYPE="MASK")], [2]),
    "ESO's classes": ([hdu(B, HDUCLAS2="ERROR"), hdu(A, HDUCLAS2="DATA")], [2]),
    "bare sets": ([hdu(A), hdu(FLAGS), hdu(C), hdu(B), hdu(FLAGS), hdu(C)], [1, 4]),
    "a bare mask of the image's type": ([hdu(FLAGS), hdu(A.astype("i2"))], [2]),
    "bare variances and weights": ([hdu(A), hdu(A / 2 + 9), hdu(B), hdu(1 / B)], [1, 3]),
    "a squared unit": ([hdu(A, BUNIT="adu"), hdu(B, BUNIT="adu**2")], [1]),
    "bare chips": ([hdu(A), hdu(B), hdu(C[:16])], [1, 2, 3]),
    "bare chips behind a primary one": ([A, hdu(B)], [0, 1]),
    "sides": ([hdu(A, "S1"), hdu(B, "N1"), hdu(C[:16], "FS1"), hdu(C, "N1_WHT")], [1, 2, 3]),
    "left and right": ([hdu(A, "LEFT"), hdu(B, "RIGHT"), hdu(C, "LEFT.ERR")], [1, 2]),
    "distortion first": ([hdu(A, "D2IMARR"), hdu(B, "WCSDVARR"), hdu(C)], [3]),
    "unknown maps beside SCI": ([hdu(A, "SCI"), hdu(B, "PATHLOSS"), hdu(C, "SCI")], [1, 3]),
    "a model of the primary": ([A, hdu(B, "MODEL")], [0]),
    "a map by itself": ([hdu(A, "WEIGHT")], [1]),
}  # fmt: skip


@pytest.mark.parametrize(("units", "science"), MOSAICS.values(), ids=MOSAICS)
def test_every_chip_is_restored_and_no_map(tmp_path, units, science):
    primary = units[0] if isinstance(units[0], np.ndarray) else None
    units = [fits.PrimaryHDU(primary), *units[primary is not None :]]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    picture = read_picture(tmp_path / "a.fits")
    write_picture(tmp_path / "b.fits", picture.with_pixels(p.pixels / 2 for p in picture.pages))
    with fits.open(tmp_path / "b.fits") as file:
        pairs = list(enumerate(zip(units, file, strict=True)))
        assert [n for n, (a, b) in pairs if not np.array_equal(a.data, b.data)] == science
        assert [n for n, (_, b) in pairs if "torchfej" in str(b.header.get("HISTORY"))] == science
    if sum(unit.data is not None for unit in units) > 1:
        assert f"HDU {', '.join(map(str, science))} read" in " ".join(picture.notes)


def test_distortion_tables_are_no_image(tmp_path):
    fits.HDUList([fits.PrimaryHDU(), hdu(A, "D2IMARR")]).writeto(tmp_path / "a.fits")
    with pytest.raises(ValueError, match="holds no image"):
        read_picture(tmp_path / "a.fits")


@pytest.mark.parametrize(
    ("primary", "own", "is_noted"),
    [
        ({}, {"BMAJ": 0.001}, True),
        ({}, {"BUNIT": "mJy/beam"}, True),
        ({"BMAJ": 0.001}, {}, True),
        ({}, {"HISTORY": "AIPS   CLEAN BMAJ=  1.3E-03"}, True),
        ({}, {"BUNIT": "adu", "OBJECT": "beam splitter"}, False),
    ],
)
def test_a_beam_that_is_no_longer_true_gets_a_note(tmp_path, primary, own, is_noted):
    units = [fits.PrimaryHDU(header=fits.Header(primary)), hdu(A, **own)]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    notes = write_picture(tmp_path / "b.fits", read_picture(tmp_path / "a.fits"))
    history = str(fits.getheader(tmp_path / "b.fits", 1)["HISTORY"])
    assert ("beam" in " ".join(notes), "beam" in history) == (is_noted, is_noted)


@pytest.fixture
def two_chips(tmp_path):
    """Blocks: the primary header, then a header and its data for a chip, a table and a chip."""
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])])
    primary = fits.PrimaryHDU(header=fits.Header({"NEXTEND": 3}))
    fits.HDUList([primary, hdu(A, "SCI"), table, hdu(B, "SCI")]).writeto(tmp_path / "a.fits")
    return tmp_path / "a.fits"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_no_cut_loses_an_extension_in_silence(two_chips, pack):
    whole = two_chips.read_bytes()
    for length in (3 * 2880 + 3, 4 * 2880 + 4, 5 * 2880 + 100, 5 * 2880 + 2000, 6 * 2880 + 100):
        two_chips.write_bytes(pack(whole[:length]))
        with pytest.raises(ValueError, match=r"truncated.*HDU \d is cut off"):
            read_picture(two_chips)
    two_chips.write_bytes(pack(whole[: 5 * 2880]))
    assert "may be cut off" in " ".join(read_picture(two_chips).notes)
    for harmless in (whole[: 6 * 2880 + B.nbytes], whole + bytes(5000), whole + b"a footer"):
        two_chips.write_bytes(pack(harmless))
        np.testing.assert_array_equal(values(two_chips), [A, B])


@pytest.mark.parametrize(
    ("keyword", "old", "new", "reason"),
    [
        ("NAXIS1", 20, -20, "NAXIS1 of HDU 1 is -20"),
        ("NAXIS1", 20, 2.5, "NAXIS1 of HDU 1 is 2.5"),
        ("NAXIS1", 20, 10**15, "over the limit"),
        ("NAXIS1", 20, 10**4, "HDU 1 is cut off"),
        ("NAXIS1", 20, 40, "no extension starts where HDU 1 ends"),
        ("NAXIS", 2, 10**9, "NAXIS of HDU 1 is 1000000000"),
        ("PCOUNT", 0, -4800, "PCOUNT of HDU 1 is -4800"),
        ("GCOUNT", 1, -1, "GCOUNT of HDU 1 is -1"),
        ("TFIELDS", 1, 10**9, "TFIELDS of HDU 2 is 1000000000"),
        ("BITPIX", -32, 7, "BITPIX of HDU 1 is 7"),
    ],
)
def test_an_impossible_count_is_named(two_chips, keyword, old, new, reason):
    before, after = (f"{keyword:8}= {value:20}".encode() for value in (old, new))
    two_chips.write_bytes(two_chips.read_bytes().replace(before, after, 1))
    with pytest.raises(ValueError, match=reason):
        read_picture(two_chips)


def test_endless_headers_and_pages_are_refused(tmp_path):
    (path := tmp_path / "a.fits").write_bytes(gzip.compress(b"SIMPLE  =" + b" " * 21_000_000, 1))
    with pytest.raises(ValueError, match="250,000 cards"):
        read_picture(path)
    fits.writeto(path, np.zeros((250_001, 1, 1), "u1"), overwrite=True)
    with pytest.raises(ValueError, match="250,001 pages"):
        read_picture(path)
