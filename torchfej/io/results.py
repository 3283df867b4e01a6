"""Writing a restored source: as it came, or as OME-TIFF or OME-Zarr, a part at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from torchfej.io.depth import SAMPLE_TYPES, Depth, with_depth
from torchfej.io.destination import atomic_file
from torchfej.io.formats import io_function
from torchfej.io.image import ALL, Image
from torchfej.io.microscopy.ome import ome_xml
from torchfej.io.samples import WIDENED, representable
from torchfej.io.source import Source
from torchfej.io.tiff.writing import CLASSIC_TIFF_BYTES
from torchfej.io.writing import write_picture

_BAND_PIXELS = 2**24  # a slide's plane may be larger than memory
_KEPT = "of the metadata, the axes, calibration and channels' names are kept"


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def write_source(paths: Sequence[Path], source: Source, depth: Depth, as_ome: bool) -> list[str]:
    """OME takes a path for each image, and other formats one. Gives notes on what was lost."""
    if not as_ome:
        picture = with_depth(replace(source.as_picture(), notes=()), depth)
        return [*picture.notes, *write_picture(paths[0], picture)]
    notes = [_KEPT if is_zarr(paths[0]) else f"{_KEPT}, and the optics"]
    if any(page.alpha is not None for page in source.picture.pages):
        notes.append("alpha left out")
    for path, image in zip(paths, source.images, strict=True):
        own = image.sample_type.name
        is_too_wide = image.sample_type.itemsize == 8 and not is_zarr(path)  # for OME-TIFF
        sample_type = np.dtype(
            SAMPLE_TYPES.get(depth, "f8" if is_too_wide else WIDENED.get(own, own))
        )
        # Packed or 64-bit samples keep their own white, unless a depth was asked for.
        bits = int(image.white).bit_length() if depth == "same" and image.white > 1 else None
        stored = partial(_stored, image, sample_type, bits)
        if is_zarr(path):
            form = 3 if (source.path / "zarr.json").exists() else 2
            io_function(path, "microscopy.ome_zarr.write_zarr")(path, image, stored, form)
        else:
            _write_ome_tiff(path, image, stored, sample_type)
            notes += ["labels left out: --zarr keeps them"] if image.labels else []
    return notes


def _stored(
    image: Image, sample_type: np.dtype, bits: int | None, time: int, channel: int, *parts: slice
) -> np.ndarray:
    values = image.read(time, range(channel, channel + 1), *parts)[0].numpy()
    is_float = sample_type.kind == "f"  # in which counts stay counts
    values = values * np.float32(image.white) if is_float else np.nan_to_num(values)
    return representable(values, sample_type, bits).astype(sample_type)


def _write_ome_tiff(path: Path, image: Image, stored: Callable, sample_type: np.dtype) -> None:
    rows = max(1, _BAND_PIXELS // image.shape[4])
    bands = (
        stored(time, channel, slice(z, z + 1), slice(top, top + rows), ALL).tobytes()
        for time, channel, z in np.ndindex(image.shape[:3])
        for top in range(0, image.shape[3], rows)
    )
    is_big = math.prod(image.shape) * sample_type.itemsize > CLASSIC_TIFF_BYTES
    with atomic_file(path) as file, tifffile.TiffWriter(file, bigtiff=is_big, ome=False) as writer:
        writer.write(
            bands,
            shape=(math.prod(image.shape[:3]), *image.shape[3:]),
            dtype=sample_type,
            photometric="minisblack",
            description=ome_xml(image, sample_type).encode(),
            metadata=None,
            software=False,
        )
