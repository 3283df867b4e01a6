"""numpy's files: images, whose axes have to be told from their lengths, and system matrices."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from torch import Tensor

from torchfej.io.errors import MAX_PIXELS, Reading, Refusal, decoding, opened
from torchfej.io.image import arranged
from torchfej.io.picture import Picture
from torchfej.io.samples import bits_in_use, page_from_samples, samples_from_page

MOST_CHANNELS = 4
_MOST_MATRIX_BYTES = 8 * 2**30


def map_array(path: Path) -> np.ndarray:
    """Map an array of real numbers into memory without reading it, and never unpickle."""
    with decoding(path, "NPY"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        if array.dtype.kind not in "buif":
            raise Refusal(f"holds {array.dtype.name} values. Save real numbers.")
    return array


def read_npy(reading: Reading) -> Picture:
    """Read an image or a stack. Every channel counts as colour: arrays do not mark alpha."""
    array = map_array(reading.path)
    if array.ndim not in (2, 3, 4):
        raise Refusal(
            f"has shape {array.shape}. Save an image of 2 or 3 axes, or a stack of 3 or 4."
        )
    axes = _axes_of(array.shape)
    stack = arranged(array, axes, "PHWC")
    pages, height, width, channels = stack.shape
    reading.check_size(stack.size // (channels if 0 < channels <= MOST_CHANNELS else 1), pages)
    if array.ndim > 2:
        reading.notes.append(f"array of shape {array.shape} read as ({', '.join(axes)})")
    bits = bits_in_use(stack)  # one scale for all slices
    like = page_from_samples(stack[0, :1, :1], reading.notes, bits)

    def fetch(number: int, rows: slice, columns: slice) -> Tensor:
        return page_from_samples(stack[number, rows, columns], [], bits).pixels

    lazy = (like.lazy((channels, height, width), partial(fetch, n)) for n in range(pages))
    return Picture(tuple(lazy), array_axes=axes)


def write_npy(file: BinaryIO, picture: Picture) -> None:
    """Write equal pages as one array, with the axes they were read with if they came from one."""
    stack = np.stack([samples_from_page(page) for page in picture.pages])
    pages, _, _, channels = stack.shape
    usual = "PCHW" if pages > 1 or channels > MOST_CHANNELS else "HWC" if channels > 1 else "HW"
    axes = picture.array_axes or usual
    absent = "".join(axis for axis in "PC" if axis not in axes)
    array = arranged(stack, "PHWC", absent + axes)[(0,) * len(absent)]
    np.save(file, np.ascontiguousarray(array), allow_pickle=False)


def read_matrix(path: Path) -> Any:
    """Finite real numbers in SciPy's compressed rows or an array, from `.npz` or `.npy`."""
    with opened(path) as file, decoding(path, "matrix"):
        matrix: Any = _from_archive(path) if zipfile.is_zipfile(file) else map_array(path)
        if len(matrix.shape) != 2 or not all(0 < side <= MAX_PIXELS for side in matrix.shape):
            remedy = f"Save a matrix of up to {MAX_PIXELS:,} rows and columns."
            raise Refusal(f"has shape {matrix.shape}. {remedy}")
        if hasattr(matrix, "check_format"):  # SciPy trusts the indices, and reads past an array
            matrix.check_format(full_check=True)
        if matrix.dtype.kind not in "buif":
            raise Refusal(f"holds {matrix.dtype.name} values. Save real numbers.")
        is_dense = isinstance(matrix, np.ndarray)
        matrix = matrix if is_dense else matrix.tocsr()
        matrix = matrix.astype(np.float64 if matrix.dtype.itemsize > 4 else np.float32)
        if not np.isfinite(matrix if is_dense else matrix.data).all():
            raise Refusal("holds NaN or infinite values. Replace them.")
    return matrix


def _from_archive(path: Path) -> Any:
    from scipy import sparse

    with decoding(path, "NPZ"), np.load(path, allow_pickle=False) as archive:
        if (size := sum(entry.file_size for entry in archive.zip.infolist())) > _MOST_MATRIX_BYTES:
            raise Refusal(
                f"unpacks to {size:,} bytes, over the limit of {_MOST_MATRIX_BYTES:,}. Use Python."
            )
        if {"format", "shape", "data"} <= {*archive.files}:
            return sparse.load_npz(path)
        if (count := len(archive.files)) != 1:
            raise Refusal(f"holds {count} arrays. Save the matrix alone, dense or sparse.")
        return archive[archive.files[0]]


def _axes_of(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return "HW"
    first, _, last = shape[-3:]
    looks_like_rgb = last == 3 and first != 3
    channels_last = last <= MOST_CHANNELS and (first > MOST_CHANNELS or looks_like_rgb)
    if len(shape) == 4:
        return "PHWC" if channels_last else "PCHW"
    if channels_last:
        return "HWC"
    return "CHW" if first <= MOST_CHANNELS else "PHW"
