"""numpy's array files, whose axes have to be told from their lengths."""

from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from torch import Tensor

from torchfej.io.errors import FileContentError, Reading, Refusal, decoding
from torchfej.io.image import arranged
from torchfej.io.picture import Picture
from torchfej.io.samples import bits_in_use, page_from_samples, samples_from_page

MOST_CHANNELS = 4


def map_array(path: Path) -> np.ndarray:
    """Map an array of real numbers into memory without reading it, and never unpickle."""
    with decoding(path, "NPY"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "buif":
        raise FileContentError(path, f"holds {array.dtype.name} values. Save real numbers.")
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
