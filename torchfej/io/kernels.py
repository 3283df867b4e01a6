"""Kernel files: images, arrays and text, and grids of kernels in `.npz` or side by side in PNG."""

import os
import re
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfej.io.errors import MAX_PIXELS, Refusal, check_pixel_count, decoding
from torchfej.io.formats import format_of_content
from torchfej.io.image import VoxelSize, arranged
from torchfej.io.matlab import is_matlab, read_matlab
from torchfej.io.npy import MOST_CHANNELS, map_array
from torchfej.io.picture import Metadata, Page, Picture, SkySampling
from torchfej.io.reading import read_picture
from torchfej.io.source import Source
from torchfej.io.tables import read_table
from torchfej.io.writing import write_picture
from torchfej.operators.blur import ZERO_SUM
from torchfej.operators.varying import VaryingBlur

_KEYWORD = b"torchfej nodes\0"  # of the text that tells a sheet of kernels from one large kernel
_NOT_READ = (
    "holds no numbers in a format that is read. Save the kernel as TIFF, FITS, PNG, JPEG, WebP, "
    "BMP, GIF, .npy, MATLAB .mat, or text with one row of values a line."
)


@dataclass(frozen=True, eq=False)
class KernelFile:
    """A kernel as its file holds it."""

    values: Tensor  # float32 and not normalised: (C, h, w) or (C, d, h, w). One channel serves all
    may_be_channels: bool = False  # whether nothing says that d is depth, and not channels
    white: float = 1.0  # the file's own value that 1 stands for
    voxel_size: VoxelSize = (None, None, None)
    sky: SkySampling = SkySampling()  # noqa: RUF009 (a tuple)
    notes: tuple[str, ...] = ()  # what reading decided or left out
    grid: Tensor | None = None  # of a blur that varies, by channel. `values` are then one node's

    @property
    def dims(self) -> int:
        """2 for a flat kernel and 3 for a volumetric one."""
        return self.values.ndim - 1


def read_kernel(path: str | os.PathLike[str]) -> KernelFile:
    """From an image of any depth, a `.npy` or MATLAB array, or a text table, by its content."""
    path, notes = Path(path), list[str]()
    kind = format_of_content(path)
    with decoding(path, "kernel"):
        if kind == "NPY":
            array = map_array(path)
            kernel = _from_array(path, array, _numpy_axes(array.shape), notes)
        elif kind:
            kernel = _from_image(path)
        elif zipfile.is_zipfile(path):
            kernel = _varying(_read_grid(path))
        elif is_matlab(path):
            array = read_matlab(path, notes)
            kernel = _from_array(path, array, _matlab_axes(array.shape), notes)
        else:
            kernel = _from_array(path, read_table(path, notes, _NOT_READ), "hw", notes)
        if kernel.dims == 3 and kernel.grid is None and kernel.values.shape[1] == 1:
            kernel = replace(kernel, values=kernel.values[:, 0], may_be_channels=False)
        _check_values(kernel.values, "channel")
    return kernel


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


def _grid_in(page: Page) -> Tensor | None:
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


def _read_grid(path: Path) -> Tensor:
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


def _varying(grid: Tensor) -> KernelFile:
    _check_values(grid.flatten(0, grid.ndim // 2), "node")
    return KernelFile(VaryingBlur(grid).kernel[0], grid=grid)


def _numpy_axes(shape: tuple[int, ...]) -> str:
    """Tell the axes by their lengths: channels are few, and are first unless the shape says no."""
    if len(shape) < 3:
        return "hw"
    is_last = shape[-1] <= MOST_CHANNELS < min(shape[-3:-1])
    if len(shape) == 3:
        return "hwc" if is_last else "dhw"
    if is_last:
        return "dhwc"
    return "dchw" if shape[1] <= MOST_CHANNELS < shape[0] else "cdhw"


def _matlab_axes(shape: tuple[int, ...]) -> str:
    if len(shape) < 4:
        return "hwd"[: len(shape)]
    return "hwcd" if shape[2] <= MOST_CHANNELS < shape[3] else "hwdc"


def _from_array(path: Path, array: np.ndarray, axes: str, notes: list[str]) -> KernelFile:
    check_pixel_count(path, array.size, MAX_PIXELS)
    if array.ndim > 4:
        raise Refusal(f"has shape {array.shape}. Save a kernel of 1 to 4 axes.")
    if axes not in ("hw", "dhw"):
        notes.append(f"array of shape {array.shape} read as ({', '.join(axes)})")
    array = np.array(array, np.float64, ndmin=2)
    values = torch.from_numpy(arranged(array, axes, "cdhw")).float().contiguous()
    if axes == "hwd" and array.shape[2] == 3:
        values = _grey_as_one(values[0])[None]
    return KernelFile(_grey_as_one(values), "c" not in axes, notes=tuple(notes))


def _from_image(path: Path) -> KernelFile:
    picture = read_picture(path)
    if (grid := _grid_in(picture.pages[0])) is not None:
        return _varying(_grey_as_one(grid))
    if not picture.is_uniform:
        raise Refusal("has pages of different sizes. Save equal slices.")
    image, *others = Source.of_pages(path, picture, dims=3).images
    if others or image.shape[0] > 1:
        raise Refusal("holds several times or positions. Save one kernel, or one for each channel.")
    assert image.pages is not None
    stacks = [[_weights(picture.pages[number]) for number in stack] for stack in image.pages[0]]
    values = torch.cat([torch.stack(stack, 1) for stack in stacks])
    values = values if len(stacks) > 1 else _grey_as_one(values)
    may_be_channels = len(values) == 1 and not image.names_depth
    return KernelFile(values, may_be_channels, image.white, image.about.voxel_size, picture.sky)


def _weights(page: Page) -> Tensor:
    if page.alpha is None or page.tiff.premultiplied:
        return page.pixels
    # A shape drawn on a transparent layer is what shows against black.
    return page.pixels * torch.from_numpy(page.alpha / page.white).float()


def _grey_as_one(channels: Tensor) -> Tensor:
    return channels[:1] if (channels == channels[0]).all() else channels


def _check_values(values: Tensor, part_name: str) -> None:
    for kind, found in (("NaN", values.isnan()), ("infinite", values.isinf())):
        if found.any():
            raise Refusal(f"the kernel has {kind} values. Replace them with zero.")
    for index, part in enumerate(values.double()):
        if part.sum().abs() <= ZERO_SUM * part.abs().sum():
            subject = f"{part_name} {index} of the kernel" if len(values) > 1 else "the kernel"
            raise Refusal(
                f"{subject} sums to zero, so it is no blur. Give weights with a positive sum."
            )
