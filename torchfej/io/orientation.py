"""Turning an image upright once, and making its metadata agree."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
from PIL import ExifTags, Image

from torchfej.io.picture import Metadata

_TAG = ExifTags.Base
EXIF_PREFIX = b"Exif\0\0"
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")


def swaps_sides(orientation: int) -> bool:
    """Whether an EXIF or TIFF orientation exchanges width and height."""
    return orientation in (5, 6, 7, 8)


def upright(
    samples: np.ndarray, metadata: Metadata, orientation: int, notes: list[str]
) -> tuple[np.ndarray, Metadata]:
    """Apply an orientation to `(H, W, S)` samples, as a view, and remove it from the metadata."""
    if swaps_sides(orientation):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    return samples, without_orientation(metadata, orientation, notes)


def without_orientation(metadata: Metadata, orientation: int, notes: list[str]) -> Metadata:
    """Make the metadata true of pixels to which the orientation has been applied."""
    metadata = replace(metadata, was_turned=orientation in range(2, 9))
    if metadata.xmp:
        metadata = replace(metadata, xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", metadata.xmp))
    if swaps_sides(orientation):
        metadata = replace(metadata, dpi=metadata.dpi and metadata.dpi[::-1])
    if metadata.exif and metadata.was_turned:
        metadata = replace(metadata, exif=_reset(metadata.exif, orientation, notes))
    return metadata


def orientation_and_metadata(image: Image.Image) -> tuple[int, Metadata]:
    """Collect what Pillow has found in a file so far, without decoding pixels."""
    block, orientation = image.info.get("exif"), 1
    with suppress(Exception):  # broken EXIF is common, and no reason to refuse the pixels
        exif = Image.Image.getexif(image)  # the PNG class's own method would decode the image
        orientation = int(exif.get(_TAG.Orientation, 1))
        block = block or (exif.tobytes() if exif else None)
    if block and not block.startswith(EXIF_PREFIX):
        block = EXIF_PREFIX + block
    horizontal, vertical = map(float, image.info.get("dpi", (0, 0)))
    dpi = (horizontal, vertical) if horizontal > 0 and vertical > 0 else None
    icc, xmp = image.info.get("icc_profile") or None, image.info.get("xmp") or None
    comment = image.info.get("comment", b"").replace(b"\0", b"")
    text = ((b"tEXt", b"Comment\0" + comment),) if comment else ()
    return orientation, Metadata(icc, dpi, block, xmp=xmp, text_chunks=text)


def _reset(block: bytes, orientation: int, notes: list[str]) -> bytes | None:
    try:
        exif = Image.Exif()
        exif.load(block)
        exif[_TAG.Orientation] = 1
        if swaps_sides(orientation):
            _swap(exif, _TAG.XResolution, _TAG.YResolution)
            _swap(exif, _TAG.ImageWidth, _TAG.ImageLength)
            if ExifTags.IFD.Exif in exif:
                _swap(exif.get_ifd(ExifTags.IFD.Exif), _TAG.ExifImageWidth, _TAG.ExifImageHeight)
        return exif.tobytes()
    except Exception:  # Pillow reads tags of the wrong type but fails to write them
        notes.append("damaged EXIF data left out")
        return None


def _swap(tags: Image.Exif | dict, first: int, second: int) -> None:
    if first in tags and second in tags:
        tags[first], tags[second] = tags[second], tags[first]
