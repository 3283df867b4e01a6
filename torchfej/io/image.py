"""An image of any file: five named axes, read a window at a time, and how it was taken."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

AXES = "TCZYX"
ALL = slice(None)

VoxelSize = tuple[float | None, float | None, float | None]
Reader = Callable[[int, range, slice, slice, slice], Tensor]
"""From a time, some channels, and slices, rows and columns to `(C, Z, Y, X)` float32."""


class Channel(NamedTuple):
    """Wavelengths are in nanometres, and a confocal pinhole's diameter is in Airy units.

    `mode` is the kind of microscope in the file's own words, and `tint` the colour on a screen.
    """

    name: str | None = None
    emission: float | None = None
    excitation: float | None = None
    mode: str = ""
    pinhole: float | None = None
    tint: str | None = None


class Acquisition(NamedTuple):
    """What a file states of an image.

    Attributes:
        voxel_size: (z, y, x) in nanometres.
        interval: Seconds between times.
        steps: Along `AXES`, for those whose unit is not stated.
        origin: The place of the first voxel along `AXES`, counted in voxels.
    """

    name: str = ""
    channels: tuple[Channel, ...] = ()
    aperture: float | None = None
    immersion_index: float | None = None
    voxel_size: VoxelSize = (None, None, None)
    interval: float | None = None
    steps: tuple[float, ...] = (1.0,) * 5
    origin: tuple[float, ...] = (0.0,) * 5


@dataclass(frozen=True, eq=False)
class Image:
    """A scene, a stage position, a chip, or all of a file that has only one.

    Attributes:
        shape: Along `AXES`.
        white: The file's own value that 1 stands for: 255, 4095, 65535, or 1 for floats.
        read: Gives NaN for what the file marks as transparent or as no data.
        samples: How many channels in a row were stored together, as a colour camera's are.
        pages: If it consists of a picture's pages, their numbers as `(T, C / samples, Z)`.
        names_depth: False if the file does not say what lies along Z.
        labels: The folder of an OME-Zarr image's segmentations.
    """

    shape: tuple[int, ...]
    sample_type: np.dtype
    white: float
    read: Reader
    about: Acquisition
    samples: int = 1
    pages: np.ndarray | None = None
    names_depth: bool = True
    labels: Any = None

    @property
    def channels(self) -> tuple[Channel, ...]:
        """One for each, also if they are a sweep through each stated one."""
        stated, count = self.about.channels, self.shape[1]
        if not stated or count % len(stated):
            return (Channel(),) * count
        return tuple(each for each in stated for _ in range(count // len(stated)))

    def cropped(self, rows: slice, columns: slice) -> "Image":
        def read(time: int, channels: range, z: slice, y: slice, x: slice) -> Tensor:
            return self.read(time, channels, z, within(rows, y), within(columns, x))

        corner = 0, 0, 0, rows.start, columns.start
        origin = tuple(map(sum, zip(self.about.origin, corner, strict=True)))
        shape = (*self.shape[:3], rows.stop - rows.start, columns.stop - columns.start)
        return replace(self, shape=shape, read=read, about=self.about._replace(origin=origin))


def images_in(
    sliced: Callable[[tuple], Any],
    shape: Sequence[int],
    sample_type: np.dtype,
    axes: str,
    about: Acquisition,
) -> Iterator[Image]:
    """The images of an array, one for each place along the axes that are called P.

    S is a colour camera's samples, and E a sweep of wavelengths: both count as channels. Any other
    letter that is not one of `AXES` counts as time.
    """
    sample_type = np.dtype(sample_type).newbyteorder("=")
    white = full_scale(sample_type)
    others = sorted(set(axes) - set("PTCESZYX"))
    places, times, channels = (
        [n for letter in letters for n, axis in enumerate(axes) if axis == letter]
        for letters in ("P", ["T", *others], "CES")
    )
    if any(shape[axes.index(letter)] > 1 for letter in others):  # its frames are no longer even
        about = about._replace(interval=None)
    spatial = [axis for axis in axes if axis in "ZYX"]
    order = [(spatial + [a for a in "ZYX" if a not in spatial]).index(axis) for axis in "ZYX"]

    def counted(numbers: list[int], flat: int) -> dict[int, int]:
        at = np.unravel_index(flat, [shape[n] for n in numbers])
        return dict(zip(numbers, map(int, at), strict=True))

    def read(place: int, time: int, wanted: range, *parts: slice) -> Tensor:
        def one(channel: int) -> np.ndarray:
            fixed = counted(places, place) | counted(times, time) | counted(channels, channel)
            index = (fixed[n] if n in fixed else parts["ZYX".index(a)] for n, a in enumerate(axes))
            values = np.asarray(sliced(tuple(index)))
            return values.reshape(values.shape + (1,) * (3 - values.ndim)).transpose(order)

        values = np.ascontiguousarray(np.stack([one(c) for c in wanted], dtype=np.float32))
        return torch.from_numpy(values).div_(white)

    sizes = dict(zip(axes, map(int, shape), strict=True))
    count, *leading = (math.prod(int(shape[n]) for n in each) for each in (places, times, channels))
    sides = (*leading, *(sizes.get(axis, 1) for axis in "ZYX"))
    for place in range(count):
        own = about._replace(name=f"{about.name} {place + 1}") if count > 1 else about
        yield Image(sides, sample_type, white, partial(read, place), own, sizes.get("S", 1))


def full_scale(sample_type: np.dtype, bits: int | None = None) -> int:
    """The stored value that stands for 1. Zero always stands for 0, also if signed."""
    if sample_type.kind not in "iu":
        return 1
    return 2**bits - 1 if bits else int(np.iinfo(sample_type).max)


def within(outer: slice, inner: slice) -> slice:
    """A part of a part, as a part of the whole."""
    part = range(outer.start, outer.stop)[inner]
    return slice(part.start, part.stop)


def middle_of(part: slice, most: int) -> slice:
    start = part.start + max(0, part.stop - part.start - most) // 2
    return slice(start, min(start + most, part.stop))


def paste(window: Any, spans: Sequence[range], tile: Callable, own: Sequence[range]) -> None:
    """Copy what a window has in common with a tile, which is read only then. Each has its spans."""
    common = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(spans, own, strict=True)]

    def inside(whole: Sequence[range]) -> tuple[slice, ...]:
        pairs = zip(common, whole, strict=True)
        return tuple(slice(low - span.start, high - span.start) for (low, high), span in pairs)

    if all(low < high for low, high in common):
        window[inside(spans)] = tile()[inside(own)]


def typical_step(times: Sequence[float], factor: float = 1.0) -> float | None:
    """The interval of frames, each of which states its own time."""
    return positive(np.median(np.diff(sorted(times))), factor) if len(times) > 1 else None


def positive(value: object, factor: float = 1.0) -> float | None:
    """Instruments write zero, or nothing, for what they do not know."""
    try:
        number = abs(float(value)) * factor  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None
