"""System matrices, as `scipy.sparse.save_npz`, `numpy.savez` and `numpy.save` write them."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchfej.io.errors import MAX_PIXELS, Refusal, decoding, opened
from torchfej.io.npy import map_array

_MOST_BYTES = 8 * 2**30


def read_matrix(path: Path) -> Any:
    """A SciPy matrix in compressed rows, or a NumPy array, of finite real numbers."""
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
        if (size := sum(entry.file_size for entry in archive.zip.infolist())) > _MOST_BYTES:
            raise Refusal(
                f"unpacks to {size:,} bytes, over the limit of {_MOST_BYTES:,}. Use Python."
            )
        if {"format", "shape", "data"} <= {*archive.files}:
            return sparse.load_npz(path)
        if (count := len(archive.files)) != 1:
            raise Refusal(f"holds {count} arrays. Save the matrix alone, dense or sparse.")
        return archive[archive.files[0]]
