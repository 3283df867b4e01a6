"""MATLAB files up to version 7. SciPy reads them, but only what has been checked here.

It trusts the types and sizes that a file states: a wrong type is a segmentation fault, and a
negative size an endless loop.
"""

import io
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from torchfej.io.errors import MAX_PIXELS, FileContentError, check_pixel_count, decoding, opened

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")
_KERNEL_NAMES = ("psf", "kernel")
# A sparse matrix is made dense, and a few bytes can describe one of any size.
_MOST_SPARSE_VALUES = 4096**2
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES = range(5, 16)
_NUMERIC_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)  # a name may be of the last, UTF-8
_VERSION_4_WIDTHS = (8, 4, 4, 2, 2, 1)


def is_matlab(path: Path) -> bool:
    """Recognise a MATLAB file by its header, or by its name for version 4, which has none."""
    with opened(path) as file:
        start = file.read(_HEADER_BYTES)
    if start[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return True
    return path.suffix.lower() == ".mat" and b"\0\0" in start[:4]


def read_matlab(path: Path, notes: list[str]) -> np.ndarray:
    """Read the only matrix, or the one that is named as a kernel, with MATLAB's order of axes."""
    from scipy import sparse
    from scipy.io import matlab

    with opened(path) as file, decoding(path, "MATLAB"):
        version = matlab.matfile_version(file)[0]
        if version == 2:
            raise FileContentError(
                path, "is a MATLAB v7.3 file, which is not read. Save it with save(..., '-v7')."
            )
        if version == 0:
            file.seek(0)
            _check_version_4(file.read())
        listed = matlab.whosmat(file)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_NUMERIC)}
        name = _choose(path, shapes)
        if min(shapes[name], default=0) < 0:
            raise ValueError(f"{name} has shape {shapes[name]}")
        count = math.prod(map(int, shapes[name]))
        check_pixel_count(path, count, MAX_PIXELS)
        source = (
            _checked(dict(matlab.varmats_from_mat(file))[name].read(), count) if version else file
        )
        array = matlab.loadmat(source, variable_names=[name])[name]
        if array.dtype.kind == "c":
            raise FileContentError(path, f"{name} is complex. Save the intensity, as real numbers.")
        if sparse.issparse(array):
            if count > _MOST_SPARSE_VALUES:
                raise FileContentError(
                    path,
                    f"{name} is a sparse matrix of {count:,} values, over the limit of "
                    f"{_MOST_SPARSE_VALUES:,}. Save the kernel itself, not the blur's matrix.",
                )
            array = array.tocsc()
            array.check_format()
            if (np.diff(array.indptr) < 0).any():  # not checked there if the last is zero
                raise ValueError("its columns are out of order")
            array = array.toarray()
    if len(listed) > 1:
        notes.append(f"its variable {name} is used")
    return array


def _choose(path: Path, shapes: dict[str, tuple[int, ...]]) -> str:
    named = [name for name in shapes if name.lower() in _KERNEL_NAMES]
    matrices = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) > 1]
    vectors = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    names = named or matrices or vectors or list(shapes)
    if len(names) == 1:
        return names[0]
    found = f"several arrays ({', '.join(names[:5])})" if names else "no numeric array"
    raise FileContentError(
        path, f"holds {found}. Save the kernel by itself, outside any struct or cell, or as psf."
    )


def _check_version_4(data: bytes) -> None:
    """Each variable must lie within the file."""
    order = "<" if 0 <= int.from_bytes(data[:4], "little") <= 5000 else ">"
    position = 0
    while position < len(data):
        code, rows, columns, is_complex, name = struct.unpack_from(f"{order}5I", data, position)
        parts = 2 if is_complex == 1 and code % 10 != 2 else 1  # a sparse one has a column for it
        position += 20 + name + parts * rows * columns * _VERSION_4_WIDTHS[code // 10 % 10]
        if position > len(data):
            raise EOFError(f"a variable of {rows:,} x {columns:,} values is cut off")


def _checked(alone: bytes, count: int) -> io.BytesIO:
    """Unpack a file of one variable of `count` values, whose every part must hold numbers."""
    header, data = alone[:_HEADER_BYTES], alone[_HEADER_BYTES:]
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    if tag.unpack_from(data)[0] == _COMPRESSED:
        data = zlib.decompressobj().decompress(data[tag.size :], 32 * count + 2**20)
    kind, size = tag.unpack_from(data)
    data = data[: tag.size + size]
    # The flags come first, with the class in their lowest byte.
    if kind != _MATRIX or tag.unpack_from(data, 16)[0] & 0xFF not in _NUMERIC_CLASSES:
        raise ValueError("the variable is no numeric array")
    position = 24
    while position < len(data):
        kind, size = tag.unpack_from(data, position)
        if kind >> 16:  # up to four bytes are stored within their tag
            kind, size = kind & 0xFFFF, 0
        if kind not in _NUMERIC_TYPES:
            raise ValueError(f"values of the unknown type {kind}")
        if position + tag.size + size > len(data):
            raise EOFError("values are missing")
        position += tag.size + size + -size % 8
    return io.BytesIO(header + data)
