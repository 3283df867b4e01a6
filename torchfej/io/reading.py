"""Opening image files of any supported format."""

import importlib
import math
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchfej.io.errors import MAX_PIXELS, FileContentError, check_pixel_count, decoding
from torchfej.io.formats import OF_MICROSCOPES, READABLE_NAMES, format_of_content
from torchfej.io.image import Image
from torchfej.io.light import light_of, stated_curve
from torchfej.io.picture import Page, Picture
from torchfej.io.profiles import fits_channels
from torchfej.io.source import Source

# Each module is imported only when its format is met, since some libraries are slow to load.
_READERS = {
    "PNG": "png.read_png",
    "TIFF": "tiff.reading.read_tiff",
    "NPY": "npy.read_npy",
    "HEIC": "heif.read_heic",
    "AVIF": "heif.read_avif",
    "FITS": "fits.reading.read_fits",
    "raw": "camera_raw.read_raw",
    "ND2": "microscopy.nikon.read_nd2",
    "CZI": "microscopy.zeiss.read_czi",
    "LIF": "microscopy.leica.read_lif",
    "OME-Zarr": "microscopy.ome_zarr.read_zarr",
    **dict.fromkeys(("JPEG", "WebP", "BMP", "GIF"), "pillow_files.read_with_pillow"),
}
# Far above any plate or light-sheet recording. A damaged header could ask for endless work.
_MOST_IMAGES, _MOST_VOXELS = 100_000, 10**14


def open_source(
    path: Path, max_pixels: int = MAX_PIXELS, dims: int = 2, channels: int = 1
) -> Source:
    """Open a file by its content, or raise an `OSError` or a `ValueError` that names the cause.

    `max_pixels` limits what has to be decoded at once. The others are as for `Source.of_pages`.
    """
    kind = format_of_content(path)
    if kind is None:
        if path.stat().st_size == 0:
            raise FileContentError(path, "is empty. Copy or export it again.")
        raise FileContentError(path, f"is not a {READABLE_NAMES} image. Convert it to one.")
    reader, handles = io_function(path, _READERS[kind]), _Handles()
    with decoding(path, kind):
        if kind in OF_MICROSCOPES:
            source = _of_a_microscope(path, kind, reader, handles)
        else:
            source = Source.of_pages(path, _checked(reader(path, max_pixels)), dims, channels)

    def guarded(image: Image) -> Image:
        check_pixel_count(path, math.prod(image.shape), _MOST_VOXELS)

        def read(time: int, channels: range, *parts: slice, handles: object = handles) -> Tensor:
            with decoding(path, kind):
                return image.read(time, channels, *parts)

        return replace(image, read=read)

    return replace(source, images=tuple(map(guarded, source.images)))


def read_picture(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> Picture:
    """All pages of a file at once, upright, with their alpha and metadata."""
    source = open_source(Path(path), max_pixels)
    check_pixel_count(source.path, source.pixel_count, max_pixels)
    picture = source.picture if source.picture.pages else source.as_picture()
    with decoding(source.path, str(picture.format)):
        return picture.with_pixels(page.read() for page in picture.pages)


def read_image(
    path: str | os.PathLike[str], *, page: int | None = None, max_pixels: int = MAX_PIXELS
) -> Tensor:
    """Read the colour channels of an image file, upright and without alpha.

    Integers are divided by the largest value of their type, so unsigned ones lie in [0, 1].
    Floats are returned as stored, including NaN and infinities.

    Args:
        path: A PNG, JPEG, TIFF, WebP, BMP, GIF, HEIC, AVIF, camera raw, FITS, ND2, CZI, LIF,
            OME-Zarr or `.npy` file, recognised by its content.
        page: Return only this page, slice or frame, counted from 0.
        max_pixels: The most pixels to accept over all pages, checked before decoding.

    Returns:
        A float32 tensor `(C, H, W)`, or `(pages, C, H, W)` if the file has several pages and
        `page` is not given.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is empty, damaged, not an image or over the limit, if it has no such
            page, or if its pages differ in shape and `page` is not given.
    """
    picture = read_picture(path, max_pixels=max_pixels)
    count = len(picture.pages)
    choice = f"Pass page= with a number from 0 to {count - 1}."
    if page is not None and not -count <= page < count:
        raise FileContentError(Path(path), f"has no page {page}. {choice}")
    if page is not None or count == 1:
        return picture.pages[page or 0].pixels
    if len({each.pixels.shape for each in picture.pages}) > 1:
        raise FileContentError(Path(path), f"has {count} pages of different shapes. {choice}")
    return torch.stack([each.pixels for each in picture.pages])


def io_function(path: Path, name: str) -> Callable:
    """Import it, or say how to get what it needs for this file."""
    module, _, function = name.rpartition(".")
    try:
        return getattr(importlib.import_module(f"torchfej.io.{module}"), function)
    except ImportError as error:
        raise FileContentError(
            path, f'needs {error.name}. Install it with: pip install "torchfej[microscopy]"'
        ) from error


class _Handles(ExitStack):
    """Files that stay open for as long as any image refers to them."""

    def __del__(self) -> None:
        self.close()


def _of_a_microscope(path: Path, kind: str, reader: Callable, handles: ExitStack) -> Source:
    images: list[Image] = []
    notes: list[str] = []
    for image in reader(path, handles, notes):
        images.append(image)
        if image.sample_type.kind not in "uif":
            raise FileContentError(path, f"holds {image.sample_type}. Export real numbers.")
        if len(images) > _MOST_IMAGES:
            raise FileContentError(path, f"has over {_MOST_IMAGES:,} images. Split it.")
    if not images:
        raise FileContentError(path, "; ".join(["holds no image", *notes]) + ". Export it again.")
    return Source(path, Picture((), kind, tuple(notes), light="linear"), tuple(images))


def _checked(picture: Picture) -> Picture:
    """With its response curve, and without a profile that does not fit the pixels."""
    notes = list(picture.notes)

    def with_true_profile(page: Page) -> Page:
        if not page.metadata.icc or fits_channels(page.metadata.icc, len(page.pixels)):
            return page
        notes.append("colour profile left out, as it is for another colour model than the pixels")
        return replace(page, metadata=replace(page.metadata, icc=None))

    pages, light = tuple(map(with_true_profile, picture.pages)), light_of(picture)
    if light is None and stated_curve(picture.pages[0].metadata) == "other":
        notes.append("its response curve, such as PQ or HLG, is not sRGB and is not decoded")
    return replace(picture, pages=pages, notes=tuple(dict.fromkeys(notes)), light=light)
