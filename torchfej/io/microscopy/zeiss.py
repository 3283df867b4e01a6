"""Zeiss's CZI. Each scene is an image, put together from its tiles."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import czifile
import numpy as np

from torchfej.io.microscopy.volume import AXES, Channel, Objective, Pixels, Volume, positive


class _Scene:
    """An array with the axes `AXES`. A colour camera's samples follow each other as channels."""

    def __init__(self, blocks: list[Any]) -> None:
        self.blocks, self.dtype = blocks, np.result_type(*{np.dtype(b.dtype).base for b in blocks})
        self.starts, sizes = (
            np.array([_along_axes(block, getattr(block, name), absent) for block in blocks])
            for name, absent in (("start", 0), ("shape", 1))
        )
        self.starts -= self.starts.min(0)
        self.starts[:, 1] *= blocks[0].shape[-1]
        sizes[:, 1] *= blocks[0].shape[-1]
        self.stops = self.starts + sizes
        self.shape = tuple(self.stops.max(0).tolist())

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        start, stop, _ = np.array([p.indices(n) for p, n in zip(index, self.shape, strict=True)]).T
        values = np.zeros(stop - start, self.dtype)
        for number in np.flatnonzero(((self.starts < stop) & (self.stops > start)).all(1)):
            block, corner = self.blocks[number], self.starts[number]
            tile = block.data_segment().data().reshape(*_along_axes(block, block.shape, 1), -1)
            tile = np.moveaxis(tile, -1, 2).reshape(self.stops[number] - corner)
            low, high = np.maximum(start, corner), np.minimum(stop, self.stops[number])
            values[*map(slice, low - start, high - start)] = tile[
                *map(slice, low - corner, high - corner)
            ]
        return values


def volumes_in(path: Path, stack: ExitStack) -> Iterator[Volume]:
    file = stack.enter_context(czifile.CziFile(path))
    scenes = defaultdict(list)
    for block in file.filtered_subblock_directory:
        if block.stored_shape == block.shape:  # the others are a pyramid
            pairs = zip(block.axes, block.start, strict=True)
            scenes[tuple(int(at) for axis, at in pairs if axis not in AXES)].append(block)
    root = ElementTree.fromstring(file.metadata() or "<none/>")
    z, y, x = (
        positive(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), 1e9)
        for axis in "ZYX"
    )
    lens = ".//Information/Instrument/Objectives/Objective/"
    index = root.findtext(lens + "ImmersionRefractiveIndex")
    objective = Objective(
        positive(root.findtext(lens + "LensNA")),
        positive(index or root.findtext(".//ObjectiveSettings/RefractiveIndex")),
    )
    channels = tuple(map(_channel, root.iterfind(".//Image/Dimensions/Channels/Channel")))
    interval = positive(root.findtext(".//Image/Dimensions/T/Positions/Interval/Increment"))
    names = [each.get("Name") for each in root.iterfind(".//Image/Dimensions/S/Scenes/Scene")]
    for number, place in enumerate(sorted(scenes)):
        name = (names[number] if len(names) == len(scenes) else None) or path.stem
        pixels = Pixels(_Scene(scenes[place]), AXES)
        yield Volume(name, pixels, channels, objective, (z, y, x), interval)


def _along_axes(block: Any, values: tuple[int, ...], absent: int) -> list[int]:
    by_axis = dict(zip(block.axes, values, strict=True))
    return [int(by_axis.get(axis, absent)) for axis in AXES]


def _channel(element: ElementTree.Element) -> Channel:
    is_fluorescent = element.findtext("ContrastMethod", "Fluorescence") == "Fluorescence"
    return Channel(
        element.get("Name"),
        positive(element.findtext("EmissionWavelength")) if is_fluorescent else None,
        positive(element.findtext("ExcitationWavelength")),
        "Confocal" in element.findtext("AcquisitionMode", ""),
        positive(element.findtext("PinholeSizeAiry")),
    )
