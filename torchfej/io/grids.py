"""The files of a blur that varies: an array in `.npz`, or a PNG of its kernels side by side."""

import re
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfej.io.errors import MAX_PIXELS, Refusal, check_pixel_count, decoding
from torchfej.io.picture import Metadata, Page, Picture
from torchfej.io.writing import write_picture

# The text chunk that tells a sheet of kernels from one large kernel.
_KEYWORD = b"torchfej nodes\0"


def as_sheet(grid: Tensor) -> Tensor:
    """``(1, H, W)``: the rows and columns of a `VaryingBlur`'s kernels, each with a peak of 1."""
    if grid.ndim > 5:  # seen from above, at the middle depth
        grid = grid.select(-6, grid.shape[-6] // 2).amax(-3)
    flat = grid.reshape(-1, *grid.shape[-4:]).amax(0)
    return (flat / flat.amax((2, 3), keepdim=True)).transpose(1, 2).flatten(2).flatten(0, 1)[None]


def write_grid(path: Path, grid: Tensor) -> None:
    """Write ``(rows, columns, h, w)`` kernels as a 16-bit PNG."""
    text = (b"tEXt", _KEYWORD + b"%d x %d" % tuple(grid.shape[:2]))
    page = Page(as_sheet(grid), np.dtype(np.uint16), metadata=Metadata(text_chunks=(text,)))
    write_picture(path, Picture((page,)))


def grid_in(page: Page) -> Tensor | None:
    """The ``(C, rows, columns, h, w)`` kernels of a sheet, each summing to one, if it is one."""
    stated = [body for _, body in page.metadata.text_chunks if body.startswith(_KEYWORD)]
    if not stated:
        return None
    found = re.fullmatch(rb"([1-9]\d{0,3}) x ([1-9]\d{0,3})", stated[0].removeprefix(_KEYWORD))
    rows, columns = map(int, found.groups()) if found else (0, 0)
    if not found or page.pixels.shape[1] % rows or page.pixels.shape[2] % columns:
        raise Refusal("was cropped or resized, so its kernels cannot be told apart.")
    grid = page.pixels.unflatten(2, (columns, -1)).unflatten(1, (rows, -1)).transpose(2, 3)
    return grid / grid.sum((3, 4), keepdim=True).clamp_min(1e-30)


def read_grid(path: Path) -> Tensor:
    """The array ``kernels`` of a `.npz` file, with an axis of channels."""
    with decoding(path, ".npz"), zipfile.ZipFile(path) as archive:
        sizes = {each.filename: each.file_size for each in archive.infolist()}
        if "kernels.npy" not in sizes:
            raise Refusal(
                "has no array named kernels. Save one kernel as .npy, or a grid by that name."
            )
        check_pixel_count(path, sizes["kernels.npy"] // 8, MAX_PIXELS)
        with archive.open("kernels.npy") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        if not 4 <= array.ndim <= 7 or array.dtype.kind not in "fiu" or array.size == 0:
            raise Refusal(
                f"has kernels of shape {array.shape} and type {array.dtype}. Save real "
                "(rows, columns, h, w), or for a stack (depths, rows, columns, d, h, w)."
            )
    grid = torch.from_numpy(np.ascontiguousarray(array, np.float32))
    return grid if grid.ndim % 2 else grid[None]
