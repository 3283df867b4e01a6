import struct

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse
from scipy.io import savemat

from torchfej.io.kernels import read_kernel

WEIGHTS = np.array([[1, 2, 3, 4], [5, 6, 7, 80]], np.uint8)


@pytest.fixture
def from_text(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "k.txt").write_bytes(text.encode(encoding))
        return read_kernel(tmp_path / "k.txt").values[0]

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1,-0.25\n2,3.5,4",
        "0.5, 1, -0.25,\r\n2, 3.5, 4,\r\n\r\n",
        "0,5;1;-0,25\n;;\n2;3,5;4\n",
        "sep=;\n;0,5;1;-0,25\n;2;3,5;4\n",
        "0,5\t1\t-0,25\n2\t3,5\t4\n",
        "  0,5  1 -0,25\n2 3,5 4\n",
        '"0,5",1,"-0,25"\n2,"3,5",4\n',
        "# a, b; c\n% more\n5e-1 1 \N{MINUS SIGN}.25 # note\n2. 3.5 +4\n",
        "0.5 1 -0.25;\n2 3.5 4;\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_dialects_agree(from_text, text, encoding):
    assert from_text(text, encoding).tolist() == [[0.5, 1, -0.25], [2, 3.5, 4]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3", [[3]]),
        ("1,2,1", [[1, 2, 1]]),
        ("1\n2\n1", [[1], [2], [1]]),
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("0,25\n0,5\n0,25", [[0.25], [0.5], [0.25]]),
    ],
)
def test_rows_and_columns(from_text, text, expected):
    assert from_text(text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1 0.2 -0.3", "sums to zero"),
        ("0 0", "sums to zero"),
        ("1 nan", "NaN"),
        ("1 inf", "infinite"),
        ("1 2 3\n\n4 5", "line 3 has 2 values and line 1 has 3"),
        ("1,,3\n4,5,6", "line 1 has an empty cell"),
        ("1\t\t3\n4\t\t6", "line 1 has an empty cell"),
        ("#DIV/0!,2\n3,4", "line 1 has '#DIV/0!'"),
        ("1,2\na,b", "line 2 has 'a'"),
        ("O.5 1 2\n3 4 5", "line 1 has 'O.5'"),
        ("Title\n1 2x 3\n4 5 6", "line 2 has '2x'"),
        ("1,000;0.5", "'1,000'"),
        ("0,1\n0,3", "one number or two"),
        ("# nothing\n", "no numbers"),
    ],
)
def test_errors_say_which(from_text, text, message):
    with pytest.raises(ValueError, match=rf"k\.txt: .*{message}"):
        from_text(text)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: Image.fromarray(WEIGHTS).save(path, "PNG"),
        lambda path: Image.fromarray(WEIGHTS).convert("RGB").save(path, "BMP"),
        lambda path: Image.fromarray(WEIGHTS).convert("RGBA").save(path, "PNG"),
        lambda path: Image.fromarray(np.dstack([WEIGHTS * 0 + 255, WEIGHTS])).save(path, "PNG"),
        lambda path: Image.fromarray(WEIGHTS.astype(np.uint16) * 257).save(path, "PNG"),
        lambda path: tifffile.imwrite(path, WEIGHTS / 255),
        lambda path: np.save(path, WEIGHTS / 255),
        lambda path: np.savetxt(path, WEIGHTS / 255),
        lambda path: fits.writeto(path, WEIGHTS / 255),
        lambda path: savemat(path, {"k": WEIGHTS / 255, "sigma": 2, "about": "a bead"}),
        lambda path: savemat(path, {"PSF": WEIGHTS / 255, "im": np.eye(9)}, do_compression=True),
        lambda path: savemat(path, {"k": sparse.csc_array(WEIGHTS / 255)}),
    ],
)
def test_every_container_gives_the_same_unnormalised_kernel(tmp_path, save):
    save(tmp_path / "k.npy")
    values = read_kernel(tmp_path / "k.npy").values
    assert_allclose(values[0], WEIGHTS / 255, atol=1e-7)
    assert (values.shape, values.dtype) == ((1, 2, 4), torch.float32)


def test_colour_is_told_from_depth(tmp_path, noise):
    planes = noise(3, 5, 7)
    Image.fromarray(np.moveaxis(planes, 0, -1)).save(tmp_path / "colour.png")
    tifffile.imwrite(tmp_path / "stack.tif", planes, photometric="minisblack")
    np.save(tmp_path / "stack.npy", planes / 255)
    for name, volumetric in [("colour.png", False), ("stack.tif", True), ("stack.npy", True)]:
        kernel = read_kernel(tmp_path / name)
        assert_allclose(kernel.values.squeeze(0), planes / 255, atol=1e-7)
        assert kernel.dims == 2 + volumetric


def test_a_grey_array_stored_as_rgb_is_flat(tmp_path, noise):
    grey = noise(5, 7)
    np.save(tmp_path / "k.npy", np.dstack([grey] * 3))
    assert_array_equal(read_kernel(tmp_path / "k.npy").values, grey[None])


def test_an_empty_colour_channel_is_named(tmp_path):
    Image.new("RGB", (3, 3), (9, 0, 9)).save(tmp_path / "k.png")
    with pytest.raises(ValueError, match="channel 1 of the kernel sums to zero"):
        read_kernel(tmp_path / "k.png")


@given(
    title=st.sampled_from(
        ["Mesuré lundi", "PSF, 2 x 4; bead 7", "a;b;c;d", "21.12.2026 10:15", "sigma = 1.5\n\nµm"]
    ),
    separator=st.sampled_from(",;\t "),
    encoding=st.sampled_from(["utf-8", "cp1252", "mac-roman", "cp850", "utf-16"]),
)
def test_a_title_in_any_code_page_is_skipped(tmp_path_factory, title, separator, encoding):
    path = tmp_path_factory.mktemp("titled") / "k.csv"
    rows = (separator.join(map(str, row)) for row in WEIGHTS)
    path.write_bytes("\n".join([title, "# größe", *rows]).encode(encoding))
    kernel = read_kernel(path)
    assert_array_equal(kernel.values[0], WEIGHTS)
    assert "line 1 skipped as a title" in kernel.notes


def test_matlab_has_depth_and_channels_last(tmp_path, noise):
    stacks = noise(2, 5, 6, 7)
    savemat(tmp_path / "one.mat", {"k": stacks[0].transpose(1, 2, 0)})
    savemat(tmp_path / "two.mat", {"k": stacks.transpose(2, 3, 1, 0)})
    savemat(tmp_path / "old.mat", {"k": stacks[0, 0]}, format="4")
    assert_array_equal(read_kernel(tmp_path / "one.mat").values, stacks[:1])
    assert_array_equal(read_kernel(tmp_path / "two.mat").values, stacks)
    assert_array_equal(read_kernel(tmp_path / "old.mat").values, stacks[:1, 0])


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path: savemat(path, {"a": WEIGHTS, "b": WEIGHTS}), r"several arrays \(a, b\)"),
        (lambda path: savemat(path, {"s": {"k": WEIGHTS}}), "no numeric array"),
        (lambda path: savemat(path, {"k": WEIGHTS * 1j}), "complex"),
        (lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"), "v7.3.*'-v7'"),
        (lambda path: path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM12345"), "damaged"),
        (lambda path: path.write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99)), "TIFF, FITS, PNG"),
        (lambda path: path.write_bytes(b"<svg></svg>"), "TIFF, FITS, PNG"),
    ],
)
def test_a_file_that_is_not_read_says_what_to_save(tmp_path, save, message):
    save(tmp_path / "k.mat")
    with pytest.raises(ValueError, match=rf"k\.mat: .*{message}"):
        read_kernel(tmp_path / "k.mat")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "old", "new", "reason"),
    [
        (np.array, (9, 504), (99, 504), "damaged"),
        (np.array, (7, 9), (-7, 9), r"shape \(-7, 9\)"),
        (np.array, (7, 9), (2**30, 2**30), "over the limit"),
        (sparse.csc_array, (7, 9), (10**7, 9), "sparse matrix of 90,000,000 values"),
        (sparse.csc_array, (5, 6), (5, 10**8), "damaged"),
    ],
)
def test_a_wrong_number_in_a_matlab_file_is_named(tmp_path, kind, old, new, reason):
    savemat(path := tmp_path / "k.mat", {"k": kind(np.ones((7, 9)))})
    header, variable = path.read_bytes()[:128], path.read_bytes()[128:]
    variable = variable.replace(struct.pack("<ii", *old), struct.pack("<ii", *new), 1)
    path.write_bytes(header + variable)
    with pytest.raises(ValueError, match=rf"k\.mat: .*{reason}"):
        read_kernel(path)


@pytest.mark.slow
def test_an_old_matlab_file_that_leads_back_to_its_start_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr("torchfej.io.matlab._PATIENCE", 1)
    (tmp_path / "k.mat").write_bytes(struct.pack("<5i", 0, -3, 1, 0, 4) + b"psf\0" + bytes(24))
    with pytest.raises(ValueError, match="damaged"):
        read_kernel(tmp_path / "k.mat")


LONG_RUNS = {
    "digits": "1 2\n" + "1" * 300_000 + "x 2",
    "spaces": "1" + " " * 300_000 + "x\n1 2",
    "returns": "1 2" + "\r" * 300_000 + "3",
    "one cell": "1,2\n3," + "x" * 300_000,
}


@pytest.mark.parametrize("text", LONG_RUNS.values(), ids=LONG_RUNS)
def test_a_long_run_of_one_character_ends_in_an_error(tmp_path, text):
    (tmp_path / "k.txt").write_bytes(text.encode())
    with pytest.raises(ValueError, match=r"k\.txt: "):
        read_kernel(tmp_path / "k.txt")
