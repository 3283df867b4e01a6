"""Opening a microscope's file, with the library for its format."""

import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np

from torchfej.io.errors import FileContentError, check_pixel_count, decoding
from torchfej.io.formats import format_of_content
from torchfej.io.microscopy.volume import Volume
from torchfej.io.picture import Metadata, Page, Picture
from torchfej.io.samples import page_from_samples

_READERS = {"ND2": "nikon", "CZI": "zeiss", "LIF": "leica", "OME-Zarr": "ome_zarr", "TIFF": "tiff"}
# Far above any plate or light-sheet recording. A damaged header could ask for endless work.
_MOST_IMAGES, _MOST_VOXELS = 100_000, 10**14


def microscopy_module(path: Path, name: str) -> ModuleType:
    """Import what needs the `microscopy` extra, or say how to get that."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise FileContentError(
            path, f'needs {error.name}. Install it with: pip install "torchfej[microscopy]"'
        ) from error


@contextmanager
def open_volumes(path: Path) -> Iterator[list[Volume]]:
    """The images of an ND2, CZI, LIF, OME-Zarr or TIFF file. No pixels are held in memory."""
    kind = format_of_content(path)
    if kind is None or kind not in _READERS:
        raise FileContentError(
            path,
            "is not an ND2, CZI, LIF, OME-Zarr or TIFF image, which --optics, --zarr and "
            "--scheduler need. Export it again, or leave those out.",
        )
    reader = microscopy_module(path, f"torchfej.io.microscopy.{_READERS[kind]}")
    with ExitStack() as stack:
        volumes: list[Volume] = []
        with decoding(path, kind):
            for whole in reader.volumes_in(path, stack):
                check_pixel_count(
                    path, np.prod(whole.pixels.array.shape, dtype=object), _MOST_VOXELS
                )
                if whole.pixels.dtype.kind not in "uif":
                    raise FileContentError(
                        path, f"holds {whole.pixels.dtype}. Export real numbers."
                    )
                for volume in whole.each_position():
                    volumes.append(volume)
                    if len(volumes) > _MOST_IMAGES:
                        raise FileContentError(path, f"has over {_MOST_IMAGES:,} images. Split it.")
        if not volumes:
            raise FileContentError(path, "holds no image. Export it again.")
        yield volumes


def read_whole(path: Path, max_pixels: int) -> Picture:
    """A page for each time and slice of every image, with all its channels."""
    notes: list[str] = []
    pages: list[Page] = []
    stacks = []
    with open_volumes(path) as volumes, decoding(path, "microscopy"):
        sizes = (np.prod(np.delete(each.pixels.shape, 1), dtype=object) for each in volumes)
        check_pixel_count(path, sum(sizes), max_pixels)
        for volume in volumes:
            for stack in np.moveaxis(volume.pixels.read(*[slice(None)] * 5), 1, -1):
                stacks.append(tuple(range(len(pages), len(pages) + len(stack))))
                pages += [page_from_samples(plane, Metadata(), notes) for plane in stack]
    return Picture(
        tuple(pages),
        format_of_content(path),
        tuple(notes),
        stacks=tuple(stacks) if len(stacks) > 1 else (),
        voxel_size=volumes[0].voxel_size,
    )
