"""Writing image files, whole or not at all, and never with less than the picture holds."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchfej.io.depth import SAMPLE_TYPES, with_depth
from torchfej.io.destination import atomic_file
from torchfej.io.errors import FileContentError
from torchfej.io.formats import SUFFIXES, format_of_suffix, has_room_for_dpi, what_is_lost
from torchfej.io.image import full_scale
from torchfej.io.light import stated_curve
from torchfej.io.npy import MOST_CHANNELS, write_npy
from torchfej.io.picture import Metadata, Page, Picture
from torchfej.io.pillow_files import write_with_pillow
from torchfej.io.png import write_png
from torchfej.io.profiles import equivalent_profile, fits_channels, is_plain_srgb, linear_profile
from torchfej.io.tiff.exif import shortened_exif
from torchfej.io.tiff.writing import write_tiff

ANY_TYPE = ("TIFF", "NPY", "FITS")
_TENSOR_AXES = {2: "HW", 3: "CHW", 4: "PCHW"}

_WITH_TAGS = ("PNG", "TIFF", "JPEG", "WebP")  # these hold a profile, EXIF and XMP
_JPEG_XMP_BYTES, _JPEG_EXIF_BYTES = 65_504, 65_533


def write_picture(path: str | os.PathLike[str], picture: Picture) -> tuple[str, ...]:
    """Write a picture with the depth, alpha and metadata that it was read with.

    The suffix chooses the format. Integers are rounded and clipped; floats are neither scaled nor
    clipped. Gives notes on metadata that the format has no room for, or that is no longer true.
    """
    path = Path(path)
    target = check_writable(path, picture)
    # The maximum passes NaN on, and needs no full-size mask.
    if any(page.sample_type.kind != "f" and page.read().max().isnan() for page in picture.pages):
        raise FileContentError(
            path, "integers cannot hold NaN pixels. Replace them, or write a float .tif or .npy."
        )
    picture, notes = carried_into(picture, target)
    if target not in ANY_TYPE:  # which store neither single bits nor packed samples
        picture = with_depth(picture, "16" if picture.pages[0].sample_type == np.uint16 else "8")
    with atomic_file(path) as file:
        match target:
            case "PNG":
                write_png(file, picture)
            case "TIFF":
                write_tiff(file, picture)
            case "NPY":
                write_npy(file, picture)
            case "FITS":
                from torchfej.io.fits.writing import write_fits  # astropy is slow to load

                notes += write_fits(file, picture)
            case _:
                write_with_pillow(file, picture, target)
    return notes


def check_writable(path: str | os.PathLike[str], picture: Picture) -> str:
    """Give the format of `path`, or raise a `ValueError` if that cannot hold the picture."""
    path = Path(path)
    target = writable_format(path)
    if lost := what_is_lost(picture, target):
        better = SUFFIXES[_best_format(picture)][0]
        raise FileContentError(path, f"{target} cannot hold {lost}. Write a {better} file instead.")
    return target


def writable_format(path: Path) -> str:
    """Name the format that a path's suffix stands for, or raise a `ValueError` if there is none."""
    target = format_of_suffix(path)
    if target is None:
        usual = ", ".join(suffixes[0] for suffixes in SUFFIXES.values())
        raise FileContentError(path, f"names no format that can be written. End it in {usual}.")
    return target


def output_suffix(path: str | os.PathLike[str], picture: Picture) -> str:
    """The file's own suffix if that is true and can hold the picture, or else the best."""
    path = Path(path)
    best = _best_format(picture)
    return path.suffix if format_of_suffix(path) == best else SUFFIXES[best][0]


def write_image(
    path: str | os.PathLike[str], image: Tensor, *, depth: Literal[8, 16, "float"] | None = None
) -> None:
    """Write a tensor as an image file.

    Args:
        path: The file to create or replace. Its suffix chooses the format.
        image: `(H, W)`, `(C, H, W)` or `(pages, C, H, W)`, on any device. In floats 1 is white;
            uint8 and uint16 use their whole range. Every channel is a colour, none is alpha.
        depth: 8 or 16 bits, rounded and clipped, or `"float"` for float32 values as they are.
            The default is `"float"` for `.tif`, `.fits` and `.npy`, and 8 otherwise.

    Raises:
        OSError: If the file cannot be written.
        TypeError: If the image is not a tensor.
        ValueError: If the shape, type or depth is invalid, the format cannot hold the image, or
            a float image is plainly not on the scale of [0, 1] and would come out white.
    """
    path = Path(path)
    if not isinstance(image, Tensor):
        raise TypeError(f"The image must be a torch tensor, got {type(image).__name__}.")
    if depth is None:
        depth = "float" if format_of_suffix(path) in ANY_TYPE else 8
    if str(depth) not in SAMPLE_TYPES:
        raise FileContentError(path, f"depth is {depth!r}. Pass 8, 16 or 'float'.")
    pixels = _as_pages(path, image)
    if depth != "float" and (pixels > 2).count_nonzero() > pixels.numel() / 2:
        raise FileContentError(
            path,
            "most values are far above 1 and would be clipped to white. "
            "Scale the image to [0, 1], or write a float .tif or .npy.",
        )
    pages = tuple(Page(page, np.dtype(SAMPLE_TYPES[str(depth)])) for page in pixels)
    write_picture(path, Picture(pages, array_axes=_TENSOR_AXES[image.ndim]))


def _as_pages(path: Path, image: Tensor) -> Tensor:
    """Return an image as float32 `(pages, C, H, W)` on the CPU."""
    shape = tuple(image.shape)
    if image.ndim not in _TENSOR_AXES or image.numel() == 0:
        raise FileContentError(
            path, f"the image has shape {shape}. Pass (H, W), (C, H, W) or (pages, C, H, W)."
        )
    if image.ndim > 2 and shape[-1] <= MOST_CHANNELS < shape[-3]:
        raise FileContentError(
            path, f"shape {shape} seems to have its channels last. Pass image.movedim(-1, -3)."
        )
    pixels = image.detach().cpu()[(None,) * (4 - image.ndim)]
    if image.is_floating_point() or image.dtype == torch.bool:
        return pixels.float()
    if image.dtype in (torch.uint8, torch.uint16):
        return pixels.float() / full_scale(pixels.numpy().dtype)
    raise FileContentError(path, f"the image is {image.dtype}. Pass floats, uint8 or uint16.")


def _best_format(picture: Picture) -> str:
    if picture.format == "raw":  # photo editors honour a TIFF's linear profile
        return "TIFF"
    for candidate in (picture.format, "PNG"):
        if candidate and candidate in SUFFIXES and not what_is_lost(picture, candidate):
            return candidate
    return "TIFF"


def carried_into(picture: Picture, target: str) -> tuple[Picture, tuple[str, ...]]:
    """Give the picture with the metadata that a format can hold, and a note on the rest."""
    lost: list[str] = []
    pages = tuple(replace(page, metadata=_carried(page, target, lost)) for page in picture.pages)
    if target != "FITS" and picture.fits:
        lost.append("the FITS header and coordinates")
    if target != "TIFF":
        lost += filter(None, (_tiff_extras(page) for page in pages))
    names = ", ".join(dict.fromkeys(lost))
    notes = (f"left out of the {target} file: {names}",) if lost else ()
    return replace(picture, pages=pages), notes


def _carried(page: Page, target: str, lost: list[str]) -> Metadata:
    metadata = page.metadata
    if target != "PNG":
        metadata = replace(metadata, icc=_profile(page, target, lost))
        if metadata.text_chunks and not (target == "JPEG" and _is_one_comment(metadata)):
            lost.append("text")
            metadata = replace(metadata, text_chunks=())
    if metadata.exif and target not in _WITH_TAGS:
        lost.append("EXIF")
    if target == "JPEG" and metadata.exif and len(metadata.exif) > _JPEG_EXIF_BYTES:
        metadata = replace(metadata, exif=shortened_exif(metadata.exif, _JPEG_EXIF_BYTES))
        lost.append("the EXIF thumbnail and longest tags" if metadata.exif else "EXIF")
    too_long = target == "JPEG" and len(metadata.xmp or b"") > _JPEG_XMP_BYTES
    if metadata.xmp and (too_long or target not in _WITH_TAGS):
        lost.append("XMP")
        metadata = replace(metadata, xmp=None)
    if metadata.dpi and not has_room_for_dpi(metadata.dpi, target):
        lost.append("the resolution")
        metadata = replace(metadata, dpi=None)
    return metadata


def _profile(page: Page, target: str, lost: list[str]) -> bytes | None:
    """Choose the profile for a format in which nothing else can state the colour space."""
    metadata = page.metadata
    if not metadata.icc and is_plain_srgb(metadata):
        return None
    channels = 3 if target == "WebP" else len(page.pixels)
    profile = None
    if target in _WITH_TAGS:
        if metadata.cicp or not metadata.icc:
            profile = equivalent_profile(metadata, channels)
        if not profile and metadata.icc and fits_channels(metadata.icc, channels):
            profile = metadata.icc
        if not profile and metadata.icc and stated_curve(metadata) == "linear":
            profile = linear_profile(channels)
    if profile is None:
        lost.append("the colour profile" if metadata.icc else "the colour space (cICP or gAMA)")
    return profile


def _is_one_comment(metadata: Metadata) -> bool:
    (name, body), *others = metadata.text_chunks
    return not others and name == b"tEXt" and body.startswith(b"Comment\0") and len(body) < 65_000


def _tiff_extras(page: Page) -> str | None:
    text = page.tiff.description or ""
    described = text and not text.startswith('{"shape":')  # tifffile's, of no use elsewhere
    return "the TIFF's description, calibration or tags" if described or page.tiff.tags else None
