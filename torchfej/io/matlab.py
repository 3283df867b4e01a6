"""The one array in a MATLAB file."""

import math
from pathlib import Path

import numpy as np

from torchfej.io.errors import MAX_PIXELS, FileContentError, check_pixel_count, decoding, opened

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")
_KERNEL_NAMES = ("psf", "kernel")


def is_matlab(path: Path) -> bool:
    """Recognise a MATLAB file by its header, or by its name for version 4, which has none."""
    with opened(path) as file:
        start = file.read(128)
    if start[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return True
    return path.suffix.lower() == ".mat" and b"\0\0" in start[:4]


def read_matlab(path: Path, notes: list[str]) -> np.ndarray:
    """Read the only matrix, or the one that is named as a kernel, with MATLAB's order of axes."""
    from scipy import io, sparse

    with opened(path) as file, decoding(path, "MATLAB"):
        if io.matlab.matfile_version(file)[0] == 2:
            raise FileContentError(
                path, "is a MATLAB v7.3 file, which is not read. Save it with save(..., '-v7')."
            )
        listed = io.whosmat(file)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_NUMERIC)}
        name = _choose(path, shapes)
        check_pixel_count(path, math.prod(shapes[name]), MAX_PIXELS)
        array = io.loadmat(file, variable_names=[name])[name]
    if len(listed) > 1:
        notes.append(f"its variable {name} is used")
    if array.dtype.kind == "c":
        raise FileContentError(path, f"{name} is complex. Save the intensity, as real numbers.")
    return array.toarray() if sparse.issparse(array) else array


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
