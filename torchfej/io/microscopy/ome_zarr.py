"""OME-Zarr 0.4 and 0.5: reading any image in a store, and finishing one with its pyramid."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import ngff_zarr
import numpy as np
import zarr

from torchfej.io.microscopy.ome import as_described
from torchfej.io.microscopy.volume import AXES, Channel, Pixels, Volume, lettered, positive
from torchfej.io.stores import SEAL, seal_of
from torchfej.io.tiff.layout import nanometres

_SECONDS = {"millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}
_DEEPEST_GROUP = 3  # as in a plate: row, well, field
_SMALLEST_LEVEL = 256


def volumes_in(path: Path, stack: ExitStack) -> Iterator[Volume]:
    description = path / "OME" / "METADATA.ome.xml"
    for number, group in enumerate(
        _images(zarr.open_group(path.resolve(), mode="r"), _DEEPEST_GROUP)
    ):
        found = ngff_zarr.from_ngff_zarr(path / group.path)
        image, metadata = found.images[0], found.metadata
        array, units = group[metadata.datasets[0].path], image.axes_units or {}
        assert isinstance(array, zarr.Array)
        z, y, x = (nanometres(image.scale.get(axis), units.get(axis)) for axis in "zyx")
        stated = group.attrs.get("ome", group.attrs)
        labels = stated.get("omero", {}).get("channels", ())
        volume = Volume(
            group.path or metadata.name or path.stem,
            Pixels(array, lettered([name.upper() for name in image.dims], array.shape)),
            tuple(Channel(each.get("label")) for each in labels),
            voxel_size=(z, y, x),
            interval=positive(image.scale.get("t"), _SECONDS.get(units.get("t") or "", 0)),
            zarr_version="0.4" if group.metadata.zarr_format == 2 else "0.5",
        )
        if description.is_file():
            volume = as_described(volume, description.read_text("utf-8"), number)
        yield volume


def _images(group: zarr.Group, depth: int) -> Iterator[zarr.Group]:
    if "multiscales" in group.attrs.get("ome", group.attrs):
        yield group
    elif depth:
        for _, member in sorted(group.groups(), key=lambda pair: (len(pair[0]), pair[0])):
            yield from _images(member, depth - 1)


def open_level(
    store: Path,
    level: int,
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: np.dtype,
    version: str,
) -> zarr.Array:
    """An array with the axes `AXES`, new or as it was left. The store is no image yet."""
    form: Literal[2, 3] = 2 if version == "0.4" else 3
    group = zarr.open_group(store, mode="a", zarr_format=form)
    if isinstance(known := group.get(str(level)), zarr.Array):
        return known
    return group.create_array(
        str(level),
        shape=tuple(shape),
        chunks=tuple(map(min, chunks, shape)),
        dtype=dtype,
        chunk_key_encoding={"name": "v2" if form == 2 else "default", "separator": "/"},
        dimension_names=None if form == 2 else tuple(AXES.lower()),
    )


def finish(store: Path, volume: Volume, version: str, corner: Sequence[int]) -> None:
    """Add the pyramid to level 0, and last of all the metadata. ``corner`` is its first voxel."""
    finer, steps = volume.pixels.array, [volume.interval or 1, 1]
    steps += [(size or 1e3) / 1e3 for size in volume.voxel_size]
    datasets = [_dataset(0, steps, corner)]
    while max(finer.shape[3:]) > _SMALLEST_LEVEL:
        shape = (*finer.shape[:3], *(-(-side // 2) for side in finer.shape[3:]))
        coarser = open_level(store, len(datasets), shape, finer.chunks, finer.dtype, version)
        starts = (range(0, *each) for each in zip(shape, coarser.chunks, strict=True))
        for start in itertools.product(*starts):
            own = [slice(at, at + side) for at, side in zip(start, coarser.chunks, strict=True)]
            twice = (slice(2 * part.start, 2 * part.stop) for part in own[3:])
            coarser[*own] = _halved(finer[*own[:3], *twice])
        finer = coarser
        datasets.append(_dataset(len(datasets), steps, corner))
    multiscale = {"name": volume.name, "axes": _axes(volume), "datasets": datasets}
    stated: dict[str, Any] = {"multiscales": [multiscale], "omero": _omero(volume, finer)}
    if version == "0.4":
        multiscale["version"] = version
    else:
        stated = {"ome": {"version": version, **stated}}
    zarr.open_group(store, mode="a").attrs.update(stated | {SEAL: seal_of(store)})


def _halved(values: np.ndarray) -> np.ndarray:
    even = np.pad(values, [(0, 0)] * 3 + [(0, side % 2) for side in values.shape[3:]], "edge")
    means = even.reshape(*even.shape[:3], -1, 2, even.shape[4] // 2, 2).mean((4, 6))
    return (means if values.dtype.kind == "f" else means.round()).astype(values.dtype)


def _dataset(level: int, steps: Sequence[float], corner: Sequence[int]) -> dict[str, Any]:
    factors = [1, 1, 1, 2**level, 2**level]
    scale = [step * factor for step, factor in zip(steps, factors, strict=True)]
    places = zip(steps, factors, corner, strict=True)
    shift = [step * (first + (factor - 1) / 2) for step, factor, first in places]
    moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
    return {"path": str(level), "coordinateTransformations": moves}


def _axes(volume: Volume) -> list[dict[str, str]]:
    time = {"name": "t", "type": "time"} | ({"unit": "second"} if volume.interval else {})
    space = (
        {"name": name, "type": "space"} | ({"unit": "micrometer"} if size else {})
        for name, size in zip("zyx", volume.voxel_size, strict=True)
    )
    return [time, {"name": "c", "type": "channel"}, *space]


def _omero(volume: Volume, coarsest: zarr.Array) -> dict[str, Any]:
    channels = []
    for number in range(coarsest.shape[1]):
        middle = np.nan_to_num(np.asarray(coarsest[0, number, coarsest.shape[2] // 2]))
        low, high = float(middle.min()), float(middle.max())
        window = {"min": min(low, 0), "max": high, "start": low, "end": high}
        label = volume.channel(number).name or str(number)
        channels.append({"label": label, "color": "FFFFFF", "window": window, "active": True})
    return {"channels": channels}
