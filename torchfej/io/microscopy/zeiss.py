"""Zeiss's CZI. Each scene is an image, which libCZI puts together from its tiles."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import imagecodecs
import numpy as np
from pylibCZIrw import czi

from torchfej.io.errors import Reading
from torchfej.io.image import Acquisition, Channel, Image, images_in, paste, positive, typical_step

_SAMPLE_TYPES = {"Gray8": "u1", "Gray16": "u2", "Bgr24": "u1", "Bgr48": "u2"}
_JPEG, _LZW = 1, 2
_CACHED_BYTES = 2**29  # of unpacked subblocks, each of which many blocks of a stack read


class _Tile(NamedTuple):
    """A subblock. `corner` is on the stage, and `zoom` its pixels for each of the stage's."""

    number: int
    place: dict[str, int]
    corner: tuple[int, int]
    sides: tuple[int, int]
    zoom: float
    kind: str
    compression: int


class _Scene:
    """An array whose axes are those of the planes, and then Y, X and the colours."""

    def __init__(self, path: Path, file: Any, tiles: list[_Tile]) -> None:
        self.path, self.file = path, file
        self.zoom = max(tile.zoom for tile in tiles)
        tiles = [tile for tile in tiles if tile.zoom > 0.9 * self.zoom]  # others are a pyramid
        self.axes = sorted(set(tiles[0].place) - {"S"})
        self.planes = defaultdict(list)
        for tile in tiles:
            self.planes[tuple(tile.place[axis] for axis in self.axes)].append(tile)
        self.places = [sorted(set(each)) for each in zip(*self.planes, strict=True)]
        self.corner = np.min([tile.corner for tile in tiles], 0)
        sides = np.max([self._start(tile) + tile.sides for tile in tiles], 0)
        kinds = {tile.kind for tile in tiles}
        self.sample_type = np.result_type(*(_SAMPLE_TYPES.get(kind, "f4") for kind in kinds))
        colours = 3 if any(kind.startswith("Bgr") for kind in kinds) else 1
        self.shape = (*map(len, self.places), *sides.tolist(), colours)

    def __getitem__(self, index: tuple) -> np.ndarray:
        *at, rows, columns, colour = index
        spans = range(self.shape[-3])[rows], range(self.shape[-2])[columns]
        wanted = [np.array(places)[part] for places, part in zip(self.places, at, strict=True)]
        shape = [len(each) for each in wanted if each.ndim]
        values = np.zeros((*shape, *map(len, spans)), self.sample_type)
        for z in np.ndindex(*shape):
            tiles = self.planes.get(tuple(int(e[z] if e.ndim else e) for e in wanted), [])
            if self.zoom == 1 and not any(tile.compression in (_JPEG, _LZW) for tile in tiles):
                area = np.add(self.corner, [span.start for span in spans]), values.shape[-2:]
                values[z] = self._composed(tiles[0], *area, colour) if tiles else 0
                continue
            for tile in tiles:
                own = list(map(range, start := self._start(tile), start + tile.sides))
                paste(values[z], spans, partial(self._alone, tile, colour), own)
        return values

    def _start(self, tile: _Tile) -> np.ndarray:
        return np.rint((tile.corner - self.corner) * self.zoom).astype(int)

    def _composed(self, like: _Tile, corner: Any, sides: Any, colour: int) -> np.ndarray:
        area = (*map(int, corner[::-1]), *(round(side / like.zoom) for side in sides[::-1]))
        pixels = self.file.read(area, like.place, like.place.get("S"), like.zoom, like.kind)
        return pixels[..., ::-1][..., colour % pixels.shape[-1]]

    def _alone(self, tile: _Tile, colour: int) -> np.ndarray:
        """libCZI has no decoder for the JPEG and LZW of older files, nor gives their bytes."""
        if tile.compression not in (_JPEG, _LZW):
            return self._composed(tile, tile.corner, tile.sides, colour)
        with self.path.open("rb") as file:
            file.seek(self._positions[tile.number] + 32)
            xml_bytes, _, size, axes = struct.unpack("<iiq28xi", file.read(48))
            file.seek(max(256, 48 + 20 * axes) - 48 + xml_bytes, 1)
            data = file.read(size)
        if tile.compression == _JPEG:
            pixels = np.atleast_3d(imagecodecs.jpeg_decode(data))
        else:
            stored = np.frombuffer(imagecodecs.lzw_decode(data), _SAMPLE_TYPES.get(tile.kind, "f4"))
            pixels = stored.reshape(*tile.sides, -1)[..., ::-1]
        return pixels[..., colour % pixels.shape[-1]]

    @cached_property
    def _positions(self) -> list[int]:
        """Of the subblocks in the file, from its directory."""
        with self.path.open("rb") as file:
            file.seek(struct.unpack("<84xq", file.read(92))[0])
            positions = []
            for _ in range(struct.unpack("<32xi124x", file.read(160))[0]):
                position, axes = struct.unpack("<6xq14xi", file.read(32))
                positions.append(position)
                file.seek(20 * axes, 1)
        return positions


def read_czi(reading: Reading) -> Iterator[Image]:
    path, cache = reading.path, czi.CacheOptions(max_memory_usage=_CACHED_BYTES)
    file = reading.enter_context(czi.open_czi(str(path), cache_options=cache))
    scenes = defaultdict(list)

    def listed(number: int, block: Any) -> bool:
        area, stored, place = block.logicalRect, block.physicalSize, block.coordinate.to_dict()
        geometry = (area.y, area.x), (stored.h, stored.w), stored.w / area.w
        tile = _Tile(number, place, *geometry, block.pixelType.name, block.compressionModeRaw)
        scenes[place.get("S", 0)].append(tile)
        return True

    file.enumerate_subblocks(listed)
    root = ElementTree.fromstring(file.raw_metadata or "<none/>")
    names = [each.get("Name") for each in root.iterfind(".//Image/Dimensions/S/Scenes/Scene")]
    for number, (_, tiles) in enumerate(sorted(scenes.items())):
        scene = _Scene(path, file, tiles)
        name = (names[number] if len(names) == len(scenes) else None) or path.stem
        about, axes = _acquisition(root, name, scene.zoom), "".join(scene.axes) + "YXS"
        yield from images_in(scene.__getitem__, scene.shape, scene.sample_type, axes, about)


def _acquisition(root: ElementTree.Element, name: str, zoom: float) -> Acquisition:
    z, y, x = (
        positive(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), 1e9 / factor)
        for axis, factor in zip("ZYX", (1, zoom, zoom), strict=True)
    )
    lens, times = ".//Instrument/Objectives/Objective/", ".//Image/Dimensions/T/Positions/"
    index = root.findtext(lens + "ImmersionRefractiveIndex")
    offsets = list(map(float, root.findtext(times + "List/Offsets", "").split()))
    return Acquisition(
        name,
        tuple(map(_channel, root.iterfind(".//Image/Dimensions/Channels/Channel"))),
        positive(root.findtext(lens + "LensNA")),
        positive(index or root.findtext(".//ObjectiveSettings/RefractiveIndex")),
        (z, y, x),
        positive(root.findtext(times + "Interval/Increment")) or typical_step(offsets),
    )


def _channel(element: ElementTree.Element) -> Channel:
    is_fluorescent = element.findtext("ContrastMethod", "Fluorescence") == "Fluorescence"
    return Channel(
        element.get("Name"),
        positive(element.findtext("EmissionWavelength")) if is_fluorescent else None,
        positive(element.findtext("ExcitationWavelength")),
        element.findtext("AcquisitionMode", ""),
        positive(element.findtext("PinholeSizeAiry")),
    )
