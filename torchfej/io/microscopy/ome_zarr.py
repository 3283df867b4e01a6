"""OME-Zarr up to 0.5: reading any image in a store, and writing one with its pyramid."""

import itertools
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np
import zarr

from torchfej.io.destination import atomic_folder
from torchfej.io.errors import Reading
from torchfej.io.image import AXES, Acquisition, Channel, Image, images_in
from torchfej.io.microscopy.ome import acquisition_in
from torchfej.io.stores import SEAL, is_store, seal_of
from torchfej.io.units import nanometres, seconds

_DEEPEST_GROUP = 3  # as in a plate: row, well, field
_SMALLEST_LEVEL = 256
_CHUNKS = 1, 1, 16, 512, 512


def read_zarr(reading: Reading) -> Iterator[Image]:
    path, described = reading.path, {}
    store = zarr.open_group(path.resolve(), mode="r")
    if (xml := path / "OME" / "METADATA.ome.xml").is_file():
        root = ElementTree.parse(xml).getroot()
        listed = _stated(store["OME"]).get("series") if "OME" in store else None
        paths = listed or map(str, itertools.count())
        for name, element in zip(paths, root.findall("{*}Image"), strict=False):
            described[name] = acquisition_in(root, element)
    for group in _images(path, store, _DEEPEST_GROUP):
        multiscale, labels = _stated(group)["multiscales"][0], path / group.path / "labels"
        array: Any = group[multiscale["datasets"][0]["path"]]
        axes, about = _calibration(multiscale, described.get(group.path or "0", Acquisition()))
        shown = _stated(group).get("omero", {}).get("channels", ())
        channels = tuple(Channel(each.get("label"), tint=each.get("color")) for each in shown)
        name = about.name or group.path or multiscale.get("name") or path.stem
        about = about._replace(name=str(name), channels=about.channels or channels)
        for image in images_in(array.__getitem__, array.shape, array.dtype, axes, about):
            yield replace(image, labels=labels if labels.is_dir() else None)


def _stated(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _images(root: Path, group: zarr.Group, depth: int) -> Iterator[zarr.Group]:
    if "multiscales" in _stated(group):
        yield group
    elif depth:
        # Zarr's own listing warns of every file that is no part of it, such as the XML.
        names = (each.name for each in (root / group.path).iterdir() if is_store(each))
        for name in sorted(names, key=lambda name: (len(name), name)):
            if isinstance(member := group.get(name), zarr.Group):
                yield from _images(root, member, depth - 1)


def _calibration(multiscale: dict[str, Any], about: Acquisition) -> tuple[str, Acquisition]:
    """A letter for each axis, and the first level's place after that of the whole pyramid."""
    axes = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    names = [axis["name"].upper() for axis in axes]
    space = [name for name, axis in zip(names, axes, strict=True) if axis.get("type") == "space"]
    known = {"time": "T", "channel": "C"}
    spatial = {} if set(space) <= set("ZYX") else dict(zip(space[::-1], "XYZ", strict=False))
    letters = "".join(
        known.get(axis.get("type", "")) or spatial.get(name, name if name in {*AXES} else "E")
        for name, axis in zip(names, axes, strict=True)
    )
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for part in (multiscale["datasets"][0], multiscale):
        for move in part.get("coordinateTransformations") or ():
            scale = scale * move.get("scale", 1)
            shift = shift * move.get("scale", 1) + move.get("translation", 0)
    scale[scale == 0] = 1

    def along_axes(values: list[Any], absent: object) -> tuple:
        return tuple(values[letters.index(axis)] if axis in letters else absent for axis in AXES)

    steps, units = along_axes(scale.tolist(), 1.0), along_axes([a.get("unit") for a in axes], None)
    z, y, x = map(nanometres, steps[2:], units[2:])
    return letters, about._replace(
        voxel_size=(z, y, x) if z or y or x else about.voxel_size,
        interval=seconds(steps[0], units[0]) or about.interval,
        steps=steps,
        origin=along_axes((shift / scale).tolist(), 0.0),
    )


def write_zarr(
    path: Path, image: Image, stored: Callable[..., np.ndarray], form: Literal[2, 3]
) -> None:
    """`stored` reads the image in the result's type. `form` is Zarr's: 2 for OME-Zarr 0.4."""
    with atomic_folder(path) as folder:
        group = zarr.open_group(folder, mode="w", zarr_format=form)
        sample_type = stored(0, 0, *[slice(0, 1)] * 3).dtype
        levels = [_write_level(group, 0, image.shape, sample_type, stored)]
        while max((finer := levels[-1]).shape[3:]) > _SMALLEST_LEVEL:
            shape = (*finer.shape[:3], *(-(-side // 2) for side in finer.shape[3:]))
            halved = partial(_halved, finer)
            levels.append(_write_level(group, len(levels), shape, sample_type, halved))
        if image.labels:
            shutil.copytree(image.labels, folder / "labels", copy_function=shutil.copyfile)
        multiscale = _multiscale(image.about, len(levels))
        stated: dict[str, Any] = {"multiscales": [multiscale], "omero": _omero(image, levels[-1])}
        if form == 2:
            multiscale["version"] = "0.4"
        else:
            stated = {"ome": {"version": "0.5", **stated}}
        group.attrs.update(stated | {SEAL: seal_of(folder)})


def _write_level(
    group: zarr.Group, level: int, shape: Sequence[int], sample_type: np.dtype, read: Callable
) -> zarr.Array:
    is_old = group.metadata.zarr_format == 2
    array = group.create_array(
        str(level),
        shape=tuple(shape),
        chunks=tuple(map(min, _CHUNKS, shape)),
        dtype=sample_type,
        chunk_key_encoding={"name": "v2" if is_old else "default", "separator": "/"},
        dimension_names=None if is_old else tuple(AXES.lower()),
    )
    for time, channel, *corner in itertools.product(*map(range, [0] * 5, shape, _CHUNKS)):
        parts = [slice(at, at + side) for at, side in zip(corner, _CHUNKS[2:], strict=True)]
        array[time, channel, *parts] = read(time, channel, *parts)
    return array


def _halved(finer: Any, time: int, channel: int, z: slice, *parts: slice) -> np.ndarray:
    values = finer[time, channel, z, *(slice(2 * part.start, 2 * part.stop) for part in parts)]
    even = np.pad(values, [(0, 0)] + [(0, side % 2) for side in values.shape[1:]], "edge")
    means = np.mean([even[:, y::2, x::2] for y in (0, 1) for x in (0, 1)], 0)
    return (means if values.dtype.kind == "f" else np.rint(means)).astype(values.dtype)


def _multiscale(about: Acquisition, levels: int) -> dict[str, Any]:
    sizes = [about.interval, None, *(size and size / 1e3 for size in about.voxel_size)]
    kinds, units = ("time", "channel", *["space"] * 3), ("second", "", *["micrometer"] * 3)
    axes = [
        {"name": name, "type": kind} | ({"unit": unit} if size else {})
        for name, kind, unit, size in zip(AXES.lower(), kinds, units, sizes, strict=True)
    ]
    steps = np.array([size or step for size, step in zip(sizes, about.steps, strict=True)])
    datasets = []
    for level in range(levels):
        factors = np.array([1, 1, 1, 2**level, 2**level])
        scale, shift = steps * factors, steps * (about.origin + (factors - 1) / 2)
        moves = [{"type": "scale", "scale": scale.tolist()}]
        moves.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    return {"name": about.name, "axes": axes, "datasets": datasets}


def _omero(image: Image, coarsest: zarr.Array) -> dict[str, Any]:
    channels = []
    for number, channel in enumerate(image.channels):
        middle = np.nan_to_num(np.asarray(coarsest[0, number, coarsest.shape[2] // 2]))
        low, high = float(middle.min()), float(middle.max())
        window = {"min": min(low, 0), "max": high, "start": low, "end": high}
        label, tint = channel.name or str(number), channel.tint or "FFFFFF"
        channels.append({"label": label, "color": tint, "window": window, "active": True})
    return {"channels": channels}
