import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from torchfej.io.kernels import read_kernel

WEIGHTS = np.array([[1, 2, 3, 4], [5, 6, 7, 80]], np.uint8)


@pytest.fixture
def from_text(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "k.txt").write_bytes(text.encode(encoding))
        return read_kernel(tmp_path / "k.txt").values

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
        ("a,b\n1,2", "line 1 has 'a'"),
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
    ],
)
def test_every_container_gives_the_same_unnormalised_kernel(tmp_path, save):
    save(tmp_path / "k.npy")
    values, volumetric = read_kernel(tmp_path / "k.npy")
    assert_allclose(values, WEIGHTS / 255, atol=1e-7)
    assert (values.shape, values.dtype, volumetric) == ((2, 4), torch.float32, False)


def test_colour_is_told_from_depth(tmp_path, noise):
    planes = noise(3, 5, 7)
    Image.fromarray(np.moveaxis(planes, 0, -1)).save(tmp_path / "colour.png")
    tifffile.imwrite(tmp_path / "stack.tif", planes, photometric="minisblack")
    np.save(tmp_path / "stack.npy", planes / 255)
    for name, volumetric in [("colour.png", False), ("stack.tif", True), ("stack.npy", True)]:
        kernel = read_kernel(tmp_path / name)
        assert_allclose(kernel.values, planes / 255, atol=1e-7)
        assert kernel.volumetric is volumetric


def test_a_grey_array_stored_as_rgb_is_flat(tmp_path, noise):
    grey = noise(5, 7)
    np.save(tmp_path / "k.npy", np.dstack([grey] * 3))
    assert_array_equal(read_kernel(tmp_path / "k.npy").values, grey)


def test_an_empty_colour_channel_is_named(tmp_path):
    Image.new("RGB", (3, 3), (9, 0, 9)).save(tmp_path / "k.png")
    with pytest.raises(ValueError, match="channel 1 of the kernel sums to zero"):
        read_kernel(tmp_path / "k.png")
