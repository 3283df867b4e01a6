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
from torchfej.io.exif import shortened_exif
from torchfej.io.formats import SUFFIXES, WRITERS, format_of_suffix, io_function, what_is_lost
from torchfej.io.image import full_scale
from torchfej.io.light import is_plain_srgb, profile_for
from torchfej.io.npy import MOST_CHANNELS
from torchfej.io.picture import Metadata, Page, Picture

ANY_TYPE = ("TIFF", "NPY", "FITS")
_TENSOR_AXES = {2: "HW", 3: "CHW", 4: "PCHW"}

_WITH_TAGS = ("PNG", "TIFF", "JPEG", "WebP")  # these hold a profile, EXIF and XMP
_JPEG_XMP_BYTES, _JPEG_EXIF_BYTES = 65_504, 65_533
_BY_METRE = 0.0254, 0.0254 * (2**31 - 1)  # the DPI that whole dots to the metre can express
_DPI_RANGES = {"PNG": _BY_METRE, "BMP": _BY_METRE, "JPEG": (1, 65_535), "TIFF": (0, np.inf)}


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
    lost: list[str] = []
    pages = tuple(replace(page, metadata=_carried(page, target, lost)) for page in picture.pages)
    if target != "FITS" and picture.fits:
        lost.append("the FITS header and coordinates")
    if target != "TIFF" and any(map(_has_tiff_extras, pages)):
        lost.append("the TIFF's description, calibration or tags")
    notes = [f"left out of the {target} file: {', '.join(dict.fromkeys(lost))}"] if lost else []
    picture = replace(picture, pages=pages, format=target)
    if target not in ANY_TYPE:  # which store neither single bits nor packed samples
        picture = with_depth(picture, "16" if pages[0].sample_type == np.uint16 else "8")
    with atomic_file(path) as file:
        notes += io_function(path, WRITERS[target])(file, picture) or ()
    return tuple(notes)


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


def _carried(page: Page, target: str, lost: list[str]) -> Metadata:
    """The metadata that a format can hold. The names of the rest are added to `lost`."""
    metadata = page.metadata
    icc, dpi, exif, xmp = metadata.icc, metadata.dpi, metadata.exif, metadata.xmp
    text, has_tags, is_jpeg = metadata.text_chunks, target in _WITH_TAGS, target == "JPEG"
    if target != "PNG" and (icc or not is_plain_srgb(metadata)):  # only a profile can state it
        channels = 3 if target == "WebP" else len(page.pixels)
        icc = profile_for(metadata, channels) if has_tags else None
        if icc is None:
            lost.append("the colour profile" if metadata.icc else "the colour space (cICP or gAMA)")
    if text and target != "PNG" and not (is_jpeg and _is_one_comment(metadata)):
        lost.append("text")
        text = ()
    if exif and not has_tags:
        lost.append("EXIF")
    if exif and is_jpeg and len(exif) > _JPEG_EXIF_BYTES:
        exif = shortened_exif(exif, _JPEG_EXIF_BYTES)
        lost.append("the EXIF thumbnail and longest tags" if exif else "EXIF")
    if xmp and (not has_tags or (is_jpeg and len(xmp) > _JPEG_XMP_BYTES)):
        lost.append("XMP")
        xmp = None
    lowest, highest = _DPI_RANGES.get(target, (0, 0))
    if dpi and not lowest <= min(dpi) <= max(dpi) <= highest:
        lost.append("the resolution")
        dpi = None
    return replace(metadata, icc=icc, dpi=dpi, exif=exif, xmp=xmp, text_chunks=text)


def _is_one_comment(metadata: Metadata) -> bool:
    (name, body), *others = metadata.text_chunks
    return not others and name == b"tEXt" and body.startswith(b"Comment\0") and len(body) < 65_000


def _has_tiff_extras(page: Page) -> bool:
    text = page.tiff.description  # that of tifffile, with only the shape, is of no use elsewhere
    return bool(page.tiff.tags or (text and not text.startswith('{"shape":')))
