"""MATLAB files up to version 7, read by SciPy in a process of its own.

It trusts the types and sizes that a file states: a wrong type is a segmentation fault, and a
negative size an endless loop.
"""

import io
import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from torchfej.io.errors import MAX_PIXELS, FileContentError, Refusal, check_pixel_count, decoding

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")
_KERNEL_NAMES = ("psf", "kernel")
# A sparse matrix is made dense, and a few bytes can describe one of any size.
_MOST_SPARSE_VALUES = 4096**2
_HEADER_BYTES = 128
_PATIENCE, _REFUSED = 30, 3


def is_matlab(path: Path) -> bool:
    """Recognise a MATLAB file by its header, or by its name for version 4, which has none."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    if start[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return True
    return path.suffix.lower() == ".mat" and b"\0\0" in start[:4]


def read_matlab(path: Path, notes: list[str]) -> np.ndarray:
    """Read the only matrix, or the one that is named as a kernel, with MATLAB's order of axes."""
    command = [sys.executable, "-m", __name__, str(path.absolute())]
    with decoding(path, "MATLAB"):
        package = Path(__file__).parents[2]
        done = subprocess.run(command, capture_output=True, timeout=_PATIENCE, cwd=package)
        if done.returncode == _REFUSED:
            raise Refusal(done.stdout.decode())
        if done.returncode:
            raise ValueError("SciPy crashed on it")
        with np.load(io.BytesIO(done.stdout)) as parts:
            notes += parts["notes"].tolist()
            return parts["array"]


def _loaded(path: Path) -> dict[str, Any]:
    from scipy import sparse
    from scipy.io import matlab

    if matlab.matfile_version(path, appendmat=False)[0] == 2:
        raise Refusal("is a MATLAB v7.3 file, which is not read. Save it with save(..., '-v7').")
    listed = matlab.whosmat(path, appendmat=False)
    shapes = {name: shape for name, shape, kind in listed if kind.startswith(_NUMERIC)}
    name = _choose(shapes)
    if min(shapes[name], default=0) < 0:
        raise ValueError(f"{name} has shape {shapes[name]}")
    count = math.prod(map(int, shapes[name]))
    check_pixel_count(path, count, MAX_PIXELS)
    array = matlab.loadmat(path, appendmat=False, variable_names=[name])[name]
    if array.dtype.kind == "c":
        raise Refusal(f"{name} is complex. Save the intensity, as real numbers.")
    if sparse.issparse(array):
        if count > _MOST_SPARSE_VALUES:
            raise Refusal(
                f"{name} is a sparse matrix of {count:,} values, over the limit of "
                f"{_MOST_SPARSE_VALUES:,}. Save the kernel itself, not the blur's matrix."
            )
        array = array.tocsc()
        array.check_format()
        array = array.toarray()
    return {"array": array, "notes": [f"its variable {name} is used"] * (len(listed) > 1)}


def _choose(shapes: dict[str, tuple[int, ...]]) -> str:
    named = [name for name in shapes if name.lower() in _KERNEL_NAMES]
    matrices = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) > 1]
    vectors = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    names = named or matrices or vectors or list(shapes)
    if len(names) == 1:
        return names[0]
    found = f"several arrays ({', '.join(names[:5])})" if names else "no numeric array"
    raise Refusal(
        f"holds {found}. Save the kernel by itself, outside any struct or cell, or as psf."
    )


if __name__ == "__main__":
    try:
        with decoding(file := Path(sys.argv[1]), "MATLAB"):
            np.savez(sys.stdout.buffer, **_loaded(file))
    except FileContentError as refusal:
        sys.stdout.buffer.write(refusal.args[1].encode())
        sys.exit(_REFUSED)
