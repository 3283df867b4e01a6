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
    name: str | None = None
    emission: float | None = None  # wavelengths are in nanometres
    excitation: float | None = None
    mode: str = ""  # the kind of microscope, in the file's own words
    pinhole: float | None = None  # a confocal one's diameter, in Airy units
    tint: str | None = None  # the colour on a screen


class Acquisition(NamedTuple):
    """What a file states of an image."""

    name: str = ""
    channels: tuple[Channel, ...] = ()
    aperture: float | None = None
    immersion_index: float | None = None
    voxel_size: VoxelSize = (None, None, None)  # (z, y, x) in nanometres
    interval: float | None = None  # seconds between times
    steps: tuple[float, ...] = (1.0,) * 5  # along AXES, for those whose unit is not stated
    origin: tuple[float, ...] = (0.0,) * 5  # the first voxel's place along AXES, counted in voxels


@dataclass(frozen=True, eq=False)
class Image:
    """A scene, a stage position, a chip, or all of a file that has only one."""

    shape: tuple[int, ...]  # along AXES
    sample_type: np.dtype
    white: float  # the file's own value that 1 stands for: 255, 4095, 65535, or 1 for floats
    read: Reader  # gives NaN for what the file marks as transparent or as no data
    about: Acquisition
    samples: int = 1  # how many channels in a row were stored together, as a colour camera's are
    pages: np.ndarray | None = None  # if a picture's pages, their numbers as (T, C / samples, Z)
    names_depth: bool = True  # False if the file does not say what lies along Z
    labels: Any = None  # the folder of an OME-Zarr image's segmentations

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
    sliced: Callable, shape: Sequence[int], sample_type: np.dtype, axes: str, about: Acquisition
) -> Iterator[Image]:
    """The images of an array, one for each place along the axes that are called P.

    S is a colour camera's samples, and E a sweep of wavelengths: both count as channels. Any other
    letter that is not one of `AXES` counts as time.
    """
    shape, sample_type = tuple(map(int, shape)), np.dtype(sample_type).newbyteorder("=")
    sizes, white = dict(zip(axes, shape, strict=True)), full_scale(sample_type)
    others = sorted(set(axes) - set("PTCESZYX"))
    if any(shape[axes.index(letter)] > 1 for letter in others):  # its frames are no longer even
        about = about._replace(interval=None)
    groups = [
        [n for letter in letters for n, axis in enumerate(axes) if axis == letter]
        for letters in ("P", ["T", *others], "CES")
    ]
    places, *sides = (math.prod(shape[n] for n in group) for group in groups)
    sides += [sizes.get(axis, 1) for axis in "ZYX"]
    spatial = "".join(axis for axis in axes if axis in "ZYX")

    def read(place: int, time: int, channels: range, *parts: slice) -> Tensor:
        stacks = []
        for channel in channels:
            index: list[Any] = [parts["ZYX".index(a)] if a in spatial else 0 for a in axes]
            for group, number in zip(groups, (place, time, channel), strict=True):
                for n in reversed(group):
                    number, index[n] = divmod(number, shape[n])
            stacks.append(arranged(np.asarray(sliced(tuple(index))), spatial, "ZYX"))
        values = np.ascontiguousarray(np.stack(stacks, dtype=np.float32))
        return torch.from_numpy(values).div_(white)

    for place in range(places):
        own = about._replace(name=f"{about.name} {place + 1}") if places > 1 else about
        yield Image(tuple(sides), sample_type, white, partial(read, place), own, sizes.get("S", 1))


def arranged(array: np.ndarray, axes: str, wanted: str) -> np.ndarray:
    """A view with the axes, each named by a letter, in another order. New ones have length 1."""
    new = "".join(axis for axis in wanted if axis not in axes)
    return array[(None,) * len(new)].transpose([(new + axes).index(axis) for axis in wanted])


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
