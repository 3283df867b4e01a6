"""TIFF stacks of any size, read through a map into memory, and OME-TIFF, written slab by slab."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchfej.io.destination import atomic_path
from torchfej.io.errors import FileContentError
from torchfej.io.microscopy.ome import as_described, with_objective
from torchfej.io.microscopy.volume import AXES, Channel, Mapped, Pixels, Volume, lettered
from torchfej.io.tiff.layout import voxel_size_of
from torchfej.io.tiff.series import check_complete, members_of
from torchfej.io.tiff.writing import CLASSIC_TIFF_BYTES

SLAB = 8  # slices that are read at once, and so the depth of a result's chunks


def volumes_in(path: Path, stack: ExitStack) -> Iterator[Volume]:
    file = stack.enter_context(tifffile.TiffFile(path))
    for member in members_of(path):
        if not member.exists():
            raise FileContentError(path, f"is part of a set that lacks {member.name}. Copy it too.")
        with tifffile.TiffFile(member) as tiff:
            check_complete(tiff, [page.aspage() for page in tiff.pages])
    for number, series in enumerate(file.series):
        if any(page is None for page in series.pages):
            raise EOFError("planes that its OME metadata lists are missing")
        names = series.axes
        if "Z" not in names:  # pages that are not named are slices
            names = names.replace("Q", "Z", 1) if "Q" in names else names.replace("I", "Z", 1)
        volume = Volume(path.stem, Pixels(Mapped(series), lettered(names, series.shape)))
        if file.ome_metadata:
            yield as_described(volume, file.ome_metadata, number)
        else:
            yield Volume(path.stem, volume.pixels, voxel_size=voxel_size_of(series.keyframe))


def write_ome_tiff(path: Path, volume: Volume) -> None:
    pixels, shape = volume.pixels, volume.pixels.shape

    def planes() -> Iterator[np.ndarray]:
        for t, c, z in itertools.product(*map(range, shape[:2]), range(0, shape[2], SLAB)):
            parts = slice(t, t + 1), slice(c, c + 1), slice(z, z + SLAB), slice(None), slice(None)
            yield from pixels.read(*parts)[0, 0]

    xml = tifffile.OmeXml()
    stored = (int(np.prod(shape[:3])), 1, 1, shape[3], shape[4], 1)
    xml.addimage(pixels.dtype, shape, stored, axes=AXES, **_attributes(volume))
    description = with_objective(xml.tostring(declaration=True), volume.objective).encode()
    is_big = np.prod(shape, dtype=object) * pixels.dtype.itemsize > CLASSIC_TIFF_BYTES
    with (
        atomic_path(path) as temporary,
        tifffile.TiffWriter(temporary, bigtiff=is_big, ome=False) as file,
    ):
        file.write(
            planes(),
            shape=stored[:1] + shape[3:],
            dtype=pixels.dtype,
            photometric="minisblack",
            description=description,
            metadata=None,
            software=False,
        )


def _attributes(volume: Volume) -> dict[str, Any]:
    sizes = zip("ZYX", volume.voxel_size, strict=True)
    attributes: dict[str, Any] = {f"PhysicalSize{axis}": nm / 1e3 for axis, nm in sizes if nm}
    if volume.interval:
        attributes["TimeIncrement"] = volume.interval
    channels = [_of_channel(volume.channel(n)) for n in range(volume.pixels.shape[1])]
    return attributes | {"Name": volume.name, "Channel": channels}


def _of_channel(channel: Channel) -> dict[str, Any]:
    values = {
        "Name": channel.name,
        "EmissionWavelength": channel.emission,
        "ExcitationWavelength": channel.excitation,
        "AcquisitionMode": "LaserScanningConfocalMicroscopy" if channel.is_confocal else None,
    }
    return {name: value for name, value in values.items() if value}
