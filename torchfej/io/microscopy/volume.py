"""One image of a microscope's file, and what the file says of how it was taken."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchfej.io.picture import VoxelSize

AXES = "TCZYX"


class Channel(NamedTuple):
    """Wavelengths are in nanometres, and a confocal pinhole's diameter is in Airy units."""

    name: str | None = None
    emission: float | None = None
    excitation: float | None = None
    is_confocal: bool = False
    pinhole: float | None = None


class Objective(NamedTuple):
    aperture: float | None = None
    immersion_index: float | None = None


class Pixels(NamedTuple):
    """Any array that can be sliced, seen as `AXES`.

    Attributes:
        axes: A letter for each of the array's axes.
        fixed: The position along each of them that is not one of `AXES`.
    """

    array: Any
    axes: str
    fixed: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = dict(zip(self.axes, self.array.shape, strict=True))
        return tuple(int(sizes.get(axis, 1)) for axis in AXES)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype).newbyteorder("=")

    def read(self, *parts: slice) -> np.ndarray:
        """Five-dimensional, given a slice for each of `AXES`."""
        wanted, fixed = dict(zip(AXES, parts, strict=True)), iter(self.fixed)
        index = tuple(wanted[axis] if axis in AXES else next(fixed) for axis in self.axes)
        have = [axis for axis in self.axes if axis in AXES]
        have += [axis for axis in AXES if axis not in have]
        values = np.asarray(self.array[index], self.dtype)
        values = values.reshape(values.shape + (1,) * (len(AXES) - values.ndim))
        return values.transpose([have.index(axis) for axis in AXES])


class Mapped:
    """An image that is mapped into memory when it is first read."""

    def __init__(self, image: Any) -> None:
        self.image, self.shape, self.dtype, self.values = image, image.shape, image.dtype, None

    def __getitem__(self, index: tuple[slice | int, ...]) -> Any:
        if self.values is None:
            self.values = self.image.asarray(out="memmap")
        return self.values[index]


@dataclass(frozen=True)
class Volume:
    """An image with its calibration.

    Attributes:
        voxel_size: (z, y, x) in nanometres, as far as it is stated.
        interval: Seconds between times.
        zarr_version: If it is an OME-Zarr image, which other processes can read too.
    """

    name: str
    pixels: Pixels
    channels: tuple[Channel, ...] = ()
    objective: Objective = Objective()  # noqa: RUF009 (a tuple)
    voxel_size: VoxelSize = (None, None, None)
    interval: float | None = None
    zarr_version: str | None = None

    def channel(self, number: int) -> Channel:
        is_described = len(self.channels) == self.pixels.shape[1]
        return self.channels[number] if is_described else Channel()

    def each_position(self) -> Iterator["Volume"]:
        """An image for each place along the other axes, such as stage positions or tiles."""
        array, axes, _ = self.pixels
        others = [size for axis, size in zip(axes, array.shape, strict=True) if axis not in AXES]
        for place in itertools.product(*map(range, others)):
            label = "".join(f" {n + 1}" for n, size in zip(place, others, strict=True) if size > 1)
            yield replace(self, name=self.name + label, pixels=Pixels(array, axes, place))


def lettered(names: Sequence[str], sizes: Sequence[int]) -> str:
    """A letter for each axis. A colour camera's samples are channels, unless there are others."""
    has_channels = any(name == "C" and size > 1 for name, size in zip(names, sizes, strict=True))
    if "S" in names and not has_channels:
        names = [{"S": "C", "C": "?"}.get(name, name) for name in names]
    return "".join(name if len(name) == 1 and name in AXES else "?" for name in names)


def positive(value: object, factor: float = 1.0) -> float | None:
    """Instruments write zero, or nothing, for what they do not know."""
    try:
        number = abs(float(value)) * factor  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return number if 0 < number < np.inf else None
