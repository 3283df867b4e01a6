"""Opening image files of any supported format."""

import itertools
import math
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchfej.io.errors import MAX_PIXELS, FileContentError, Reading, check_pixel_count, decoding
from torchfej.io.formats import FORMATS, OF_MICROSCOPES, format_of_content, io_function
from torchfej.io.image import Image
from torchfej.io.light import fits_channels, light_of, stated_curve
from torchfej.io.picture import Page, Picture
from torchfej.io.source import Source

_READABLE = "PNG, JPEG, TIFF, WebP, BMP, GIF, HEIC, AVIF, camera raw, FITS, ND2, CZI, LIF or .npy"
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
        raise FileContentError(path, f"is not a {_READABLE} image. Convert it to one.")
    reading, reader = Reading(path, kind, max_pixels), io_function(path, FORMATS[kind].reader)
    with decoding(path, kind):
        if kind in OF_MICROSCOPES:
            source = _of_a_microscope(reading, reader(reading))
        else:
            source = Source.of_pages(path, _completed(reading, reader(reading)), dims, channels)

    def guarded(image: Image) -> Image:
        check_pixel_count(path, math.prod(image.shape), _MOST_VOXELS)

        def read(time: int, channels: range, *parts: slice) -> Tensor:
            with decoding(reading.path, kind):  # referring to `reading` keeps its files open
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


def _of_a_microscope(reading: Reading, found: Iterable[Image]) -> Source:
    path, notes = reading.path, reading.notes
    images = tuple(itertools.islice(found, _MOST_IMAGES + 1))
    if not images:
        raise FileContentError(path, "; ".join(["holds no image", *notes]) + ". Export it again.")
    if len(images) > _MOST_IMAGES:
        raise FileContentError(path, f"has over {_MOST_IMAGES:,} images. Split it.")
    if unreal := [each.sample_type for each in images if each.sample_type.kind not in "uif"]:
        raise FileContentError(path, f"holds {unreal[0]}. Export real numbers.")
    return Source(path, Picture((), reading.kind, tuple(notes), light="linear"), images)


def _completed(reading: Reading, picture: Picture) -> Picture:
    """With its format, notes and response curve, and no profile that does not fit the pixels."""
    picture, notes = replace(picture, format=reading.kind), reading.notes

    def with_true_profile(page: Page) -> Page:
        if not page.metadata.icc or fits_channels(page.metadata.icc, len(page.pixels)):
            return page
        notes.append("colour profile left out, as it is for another colour model than the pixels")
        return replace(page, metadata=replace(page.metadata, icc=None))

    pages, light = tuple(map(with_true_profile, picture.pages)), light_of(picture)
    if light is None and stated_curve(picture.pages[0].metadata) == "other":
        notes.append("its response curve, such as PQ or HLG, is not sRGB and is not decoded")
    return replace(picture, pages=pages, notes=tuple(dict.fromkeys(notes)), light=light)
