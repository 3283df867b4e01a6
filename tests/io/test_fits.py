import gzip
import warnings

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.wcs import WCS

import torchfej as fej
from torchfej.io.depth import white_of, with_depth
from torchfej.io.reading import read_picture
from torchfej.io.writing import output_suffix, write_picture

SKY = {
    **{"CTYPE1": "RA---TAN", "CRVAL1": 150.0, "CRPIX1": 3.0, "CDELT1": -0.001},
    **{"CTYPE2": "DEC--TAN", "CRVAL2": 2.0, "CRPIX2": 4.0, "CDELT2": 0.001},
    "BUNIT": "adu",
}


def values(path):
    pages = read_picture(path).pages
    return np.concatenate([page.pixels.numpy() * white_of(page) for page in pages])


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
    assert read_picture(path).stacks == ((0, 1, 2), (3, 4, 5))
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
