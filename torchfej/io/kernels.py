"""Reading blur kernels from images, arrays and text."""

import os
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfej.io.errors import MAX_PIXELS, FileContentError, check_pixel_count
from torchfej.io.formats import format_of_content
from torchfej.io.grids import grid_in, read_grid
from torchfej.io.image import VoxelSize
from torchfej.io.matlab import is_matlab, read_matlab
from torchfej.io.npy import MOST_CHANNELS, map_array
from torchfej.io.picture import Page, SkySampling
from torchfej.io.reading import read_picture
from torchfej.io.source import Source
from torchfej.io.tables import NotATableError, read_table
from torchfej.operators.blur import ZERO_SUM
from torchfej.operators.varying import VaryingBlur


@dataclass(frozen=True, eq=False)
class KernelFile:
    """A kernel as its file holds it.

    Attributes:
        values: Float32 and not normalised: `(C, h, w)` or `(C, d, h, w)`. One channel serves all.
        may_be_channels: Whether nothing says that `d` is depth, and not one kernel a channel.
        white: The file's own value that 1 stands for.
        voxel_size: (z, y, x) in nanometres, as far as the file says.
        sky: What a FITS header says of the pixels.
        notes: What reading decided or left out.
        grid: If the blur varies, its kernels for each channel. `values` are then one node's.
    """

    values: Tensor
    may_be_channels: bool = False
    white: float = 1.0
    voxel_size: VoxelSize = (None, None, None)
    sky: SkySampling = SkySampling()  # noqa: RUF009 (a tuple)
    notes: tuple[str, ...] = ()
    grid: Tensor | None = None

    @property
    def dims(self) -> int:
        """2 for a flat kernel and 3 for a volumetric one."""
        return self.values.ndim - 1


def read_kernel(path: str | os.PathLike[str]) -> KernelFile:
    """From an image of any depth, a `.npy` or MATLAB array, or a text table, by its content."""
    path = Path(path)
    source = format_of_content(path)
    notes: list[str] = []
    if source == "NPY":
        array = map_array(path)
        kernel = _from_array(path, array, _numpy_axes(array.shape), notes)
    elif source:
        kernel = _from_image(path)
    elif zipfile.is_zipfile(path):
        kernel = _varying(path, read_grid(path))
    elif is_matlab(path):
        array = read_matlab(path, notes)
        kernel = _from_array(path, array, _matlab_axes(array.shape), notes)
    else:
        kernel = _from_array(path, _table(path, notes), "hw", notes)
    if kernel.dims == 3 and kernel.grid is None and kernel.values.shape[1] == 1:
        kernel = replace(kernel, values=kernel.values[:, 0], may_be_channels=False)
    _check_values(path, kernel.values.double())
    return kernel


def _varying(path: Path, grid: Tensor) -> KernelFile:
    nodes = grid.flatten(0, grid.ndim // 2)
    _check_values(path, nodes.double(), "node")
    return KernelFile(VaryingBlur(grid).kernel[0], grid=grid)


def _table(path: Path, notes: list[str]) -> np.ndarray:
    try:
        return read_table(path, notes)
    except NotATableError as error:
        raise FileContentError(
            path,
            "holds no numbers in a format that is read. Save the kernel as TIFF, FITS, PNG, JPEG, "
            "WebP, BMP, GIF, .npy, MATLAB .mat, or text with one row of values a line.",
        ) from error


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
        raise FileContentError(path, f"has shape {array.shape}. Save a kernel of 1 to 4 axes.")
    if axes not in ("hw", "dhw"):
        notes.append(f"array of shape {array.shape} read as ({', '.join(axes)})")
    missing = "".join(axis for axis in "cd" if axis not in axes)
    values = torch.from_numpy(np.array(array, np.float64, order="C", ndmin=4)).float()
    values = values.permute([(missing + axes).index(axis) for axis in "cdhw"]).contiguous()
    if axes == "hwd" and array.shape[2] == 3 and _is_grey(values[0]):
        values = values[:, :1]
    return KernelFile(_grey_as_one(values), "c" not in axes, notes=tuple(notes))


def _from_image(path: Path) -> KernelFile:
    picture = read_picture(path)
    if (grid := grid_in(path, picture.pages[0])) is not None:
        return _varying(path, _grey_as_one(grid))
    if not picture.is_uniform:
        raise FileContentError(path, "has pages of different sizes. Save equal slices.")
    image, *others = Source.of_pages(path, picture, dims=3).images
    if others or image.shape[0] > 1:
        raise FileContentError(
            path, "holds several times or positions. Save one kernel, or one for each channel."
        )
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
    return channels[:1] if _is_grey(channels) else channels


def _is_grey(channels: Tensor) -> bool:
    return bool((channels == channels[0]).all())


def _check_values(path: Path, values: Tensor, part_name: str = "channel") -> None:
    for kind, found in (("NaN", values.isnan()), ("infinite", values.isinf())):
        if found.any():
            raise FileContentError(path, f"the kernel has {kind} values. Replace them with zero.")
    for index, part in enumerate(values):
        if part.sum().abs() <= ZERO_SUM * part.abs().sum():
            subject = f"{part_name} {index} of the kernel" if len(values) > 1 else "the kernel"
            raise FileContentError(
                path, f"{subject} sums to zero, so it is no blur. Give weights with a positive sum."
            )
