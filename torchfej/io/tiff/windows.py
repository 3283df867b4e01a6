"""Reading a part of a TIFF page, for which only the strips or tiles that it touches are decoded."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from torchfej.io.image import paste
from torchfej.io.tiff.tags import NO_DATA, orientation_in


def has_windows(page: tifffile.TiffPage) -> bool:
    """Whether each pixel's value follows from its own samples, in a layout that is usual."""
    models = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
    is_rgb = page.photometric == PHOTOMETRIC.RGB or (
        page.photometric == PHOTOMETRIC.YCBCR
        and (page.compression, page.planarconfig) == (COMPRESSION.JPEG, 1)
    )
    return bool(
        (page.samplesperpixel == 3 if is_rgb else page.photometric in models)
        and not (any(page.extrasamples) or NO_DATA in page.tags or page.jpegheader)
        and orientation_in(page) == 1
        and (page.dtype and (page.dtype.kind == "f" or page.dtype.itemsize < 8))
        and (page.is_final or (page.imagedepth == 1 and page.compression != COMPRESSION.OJPEG))
    )


def windows_of(page: tifffile.TiffPage, slices: int) -> Callable[[int, slice, slice], np.ndarray]:
    """From a slice's number, rows and columns to `(H, W, S)`. It needs no file to stay open."""
    planes, depth, height, width, interleaved = page.shaped
    assert page.dtype is not None
    path, stored_type = Path(page.parent.filehandle.path), page.parent.byteorder + page.dtype.char

    def mapped(number: int, rows: slice, columns: slice) -> np.ndarray:
        shape = slices // depth, *page.shaped
        stored = np.memmap(path, stored_type, "r", page.dataoffsets[0], shape)
        part = np.moveaxis(stored[number // depth, :, number % depth, rows, columns], 0, 2)
        return np.array(part, page.dtype).reshape(*part.shape[:2], -1)

    if page.is_final:
        return mapped
    sides = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, width)
    grid, decode = (planes, -(-height // sides[0]), -(-width // sides[1])), page.decode

    def segment(*place: int) -> np.ndarray:
        index = int(np.ravel_multi_index(place, grid))
        with path.open("rb") as file:
            file.seek(page.dataoffsets[index])
            data = file.read(page.databytecounts[index])
        if not data:  # a sparse file leaves out what is empty
            return np.zeros((*sides, interleaved), page.dtype)
        return np.asarray(decode(data, index, jpegtables=page.jpegtables)[0])[0]

    def decoded(number: int, rows: slice, columns: slice) -> np.ndarray:
        spans = range(height)[rows], range(width)[columns]
        window = np.empty((*map(len, spans), planes, interleaved), page.dtype)
        touched = (range(s.start // n, -(-s.stop // n)) for s, n in zip(spans, sides, strict=True))
        for plane, row, column in itertools.product(range(planes), *touched):
            own = [range(at * n, (at + 1) * n) for at, n in zip((row, column), sides, strict=True)]
            paste(window[:, :, plane], spans, partial(segment, plane, row, column), own)
        return window.reshape(*window.shape[:2], -1)

    return decoded
