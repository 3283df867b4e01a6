"""numpy's array files, whose axes have to be told from their lengths."""

from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from torch import Tensor

from torchfej.io.errors import FileContentError, check_pixel_count, decoding
from torchfej.io.picture import Metadata, Picture
from torchfej.io.samples import bits_in_use, page_from_samples, samples_from_page

MOST_CHANNELS = 4
_ALL_AXES = "PHWC"


def map_array(path: Path) -> np.ndarray:
    """Map an array of real numbers into memory without reading it, and never unpickle."""
    with decoding(path, "NPY"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "buif":
        raise FileContentError(path, f"holds {array.dtype.name} values. Save real numbers.")
    return array


def read_npy(path: Path, max_pixels: int) -> Picture:
    """Read an image or a stack. Every channel counts as colour: arrays do not mark alpha."""
    array = map_array(path)
    if array.ndim not in (2, 3, 4):
        raise FileContentError(
            path, f"has shape {array.shape}. Save an image of 2 or 3 axes, or a stack of 3 or 4."
        )
    axes = _axes_of(array.shape)
    missing = "".join(axis for axis in _ALL_AXES if axis not in axes)
    padded = array.reshape((1,) * len(missing) + array.shape)
    stack = padded.transpose([(missing + axes).index(axis) for axis in _ALL_AXES])
    channels = stack.shape[-1]
    pixels = stack.size // channels if 0 < channels <= MOST_CHANNELS else stack.size
    check_pixel_count(path, pixels, max_pixels, len(stack))

    notes = [f"array of shape {array.shape} read as ({', '.join(axes)})"] if array.ndim > 2 else []
    bits = bits_in_use(stack)  # one scale for all slices
    like = page_from_samples(stack[0, :1, :1], Metadata(), notes, bits=bits)

    def fetch(number: int, rows: slice, columns: slice) -> Tensor:
        return page_from_samples(stack[number, rows, columns], Metadata(), [], bits=bits).pixels

    shape = channels, *stack.shape[1:3]
    pages = tuple(like.lazy(shape, partial(fetch, number)) for number in range(len(stack)))
    return Picture(pages, "NPY", tuple(notes), array_axes=axes)


def write_npy(file: BinaryIO, picture: Picture) -> None:
    """Write equal pages as one array, with the axes they were read with if they came from one."""
    stack = np.stack([samples_from_page(page) for page in picture.pages])
    axes = picture.array_axes or _usual_axes(stack.shape)
    missing = "".join(axis for axis in _ALL_AXES if axis not in axes)
    padded = stack.transpose([_ALL_AXES.index(axis) for axis in missing + axes])
    np.save(file, np.ascontiguousarray(padded[(0,) * len(missing)]), allow_pickle=False)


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


def _usual_axes(shape: tuple[int, ...]) -> str:
    pages, _, _, channels = shape
    if pages > 1 or channels > MOST_CHANNELS:
        return "PCHW"
    return "HW" if channels == 1 else "HWC"
