"""Reading image files of any supported format."""

import os
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchfej.io.errors import MAX_PIXELS, FileContentError, decoding
from torchfej.io.formats import READABLE_NAMES, format_of_content
from torchfej.io.heif.reading import read_avif, read_heic
from torchfej.io.light import light_of, states_another_curve
from torchfej.io.microscopy.opening import read_whole
from torchfej.io.npy import read_npy
from torchfej.io.picture import Page, Picture
from torchfej.io.pillow_files import read_with_pillow
from torchfej.io.png import read_png
from torchfej.io.profiles import fits_channels
from torchfej.io.tiff.reading import read_tiff


def read_picture(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read an image file with everything needed to write it back. Safe to call from any thread.

    Args:
        path: A PNG, JPEG, TIFF, WebP, BMP, GIF, HEIC, AVIF, camera raw, FITS, ND2, CZI, LIF,
            OME-Zarr or `.npy` file, recognised by its content.
        max_pixels: The most pixels to accept over all pages, checked before decoding.

    Returns:
        The upright pages with their alpha and metadata.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is empty, damaged, not an image or over the limit.
    """
    path = Path(path)
    source = format_of_content(path)
    if source is None:
        if path.stat().st_size == 0:
            raise FileContentError(path, "is empty. Copy or export it again.")
        raise FileContentError(path, f"is not a {READABLE_NAMES} image. Convert it to one.")
    with decoding(path, source):
        match source:
            case "PNG":
                picture = read_png(path, max_pixels)
            case "TIFF":
                picture = read_tiff(path, max_pixels)
            case "NPY":
                picture = read_npy(path, max_pixels)
            case "HEIC":
                picture = read_heic(path, max_pixels)
            case "AVIF":
                picture = read_avif(path, max_pixels)
            case "FITS":
                from torchfej.io.fits.reading import read_fits  # astropy is slow to load

                picture = read_fits(path, max_pixels)
            case "raw":
                from torchfej.io.camera_raw import read_raw

                picture = read_raw(path, max_pixels)
            case "ND2" | "CZI" | "LIF" | "OME-Zarr":
                picture = read_whole(path, max_pixels)
            case _:
                picture = read_with_pillow(path, source, max_pixels)
    notes = list(picture.notes)
    pages = tuple(_with_true_profile(page, notes) for page in picture.pages)
    light = light_of(picture)
    if light is None and states_another_curve(picture.pages[0].metadata):
        notes.append("its response curve, such as PQ or HLG, is not sRGB and is not decoded")
    return replace(picture, pages=pages, notes=tuple(dict.fromkeys(notes)), light=light)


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
    if not picture.is_uniform:
        raise FileContentError(Path(path), f"has {count} pages of different shapes. {choice}")
    return torch.stack([each.pixels for each in picture.pages])


def _with_true_profile(page: Page, notes: list[str]) -> Page:
    if not page.metadata.icc or fits_channels(page.metadata.icc, len(page.pixels)):
        return page
    notes.append("colour profile left out, as it is for another colour model than the pixels")
    return replace(page, metadata=replace(page.metadata, icc=None))
