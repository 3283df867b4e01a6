"""Reading blur kernels from images, arrays and text."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfej.io.errors import MAX_PIXELS, FileContentError, check_pixel_count
from torchfej.io.formats import format_of_content
from torchfej.io.npy import MOST_CHANNELS, map_array
from torchfej.io.picture import Page
from torchfej.io.reading import read_picture
from torchfej.io.samples import full_scale
from torchfej.io.tables import read_table
from torchfej.operators.blur import ZERO_SUM


class KernelFile(NamedTuple):
    """A kernel as its file holds it.

    Attributes:
        values: Float32 and not normalised: `(h, w)`, `(C, h, w)` with one kernel for each colour,
            or `(d, h, w)` if volumetric.
        volumetric: Whether the first of three axes is depth rather than colour.
    """

    values: Tensor
    volumetric: bool


def read_kernel(path: str | os.PathLike[str]) -> KernelFile:
    """Read a kernel from an image of any depth, a `.npy` array or a text table.

    Args:
        path: The file, recognised by its content.

    Returns:
        The values, and whether they describe a blur in three dimensions.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it cannot be understood, has NaN or infinite values, or sums to zero.
    """
    path = Path(path)
    source = format_of_content(path)
    if source == "NPY":
        kernel = _from_array(path)
    elif source:
        kernel = _from_image(path)
    else:
        kernel = KernelFile(torch.from_numpy(read_table(path)).float(), volumetric=False)
    _check_values(path, kernel)
    return kernel


def _from_array(path: Path) -> KernelFile:
    array = map_array(path)
    check_pixel_count(path, array.size, MAX_PIXELS)
    if array.ndim > 3:
        raise FileContentError(path, f"has shape {array.shape}. Save a kernel of 1 to 3 axes.")
    values = torch.from_numpy(np.array(array, np.float64, order="C", ndmin=2)).float()
    if values.ndim == 3:
        channels_last = values.shape[-1] <= MOST_CHANNELS < min(values.shape[:2])
        if channels_last and _is_grey(values.movedim(-1, 0)):
            values = values[..., 0].contiguous()
        elif len(values) == 1:
            values = values[0]
    return KernelFile(values, volumetric=values.ndim == 3)


def _from_image(path: Path) -> KernelFile:
    planes = [_weights(page) for page in read_picture(path).pages]
    if len(planes) == 1:
        return KernelFile(planes[0], volumetric=False)
    if any(plane.ndim == 3 or plane.shape != planes[0].shape for plane in planes):
        raise FileContentError(
            path, "has coloured pages, or pages of different sizes. Save equal grey slices."
        )
    return KernelFile(torch.stack(planes), volumetric=True)


def _weights(page: Page) -> Tensor:
    weights = page.pixels
    if page.alpha is not None and not page.tiff.premultiplied:
        # A shape drawn on a transparent layer is what shows against black.
        opacity = page.alpha / full_scale(page.sample_type, page.bits)
        weights = weights * torch.from_numpy(opacity).float()
    return weights[0] if _is_grey(weights) else weights


def _is_grey(channels: Tensor) -> bool:
    return bool((channels == channels[0]).all())


def _check_values(path: Path, kernel: KernelFile) -> None:
    values = kernel.values.double()
    for kind, found in (("NaN", values.isnan()), ("infinite", values.isinf())):
        if found.any():
            raise FileContentError(path, f"the kernel has {kind} values. Replace them with zero.")
    by_colour = values.ndim == 3 and not kernel.volumetric
    for index, part in enumerate(values if by_colour else [values]):
        if part.sum().abs() <= ZERO_SUM * part.abs().sum():
            subject = f"channel {index} of the kernel" if by_colour else "the kernel"
            raise FileContentError(
                path, f"{subject} sums to zero, so it is no blur. Give weights with a positive sum."
            )
