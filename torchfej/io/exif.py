"""EXIF blocks, and the orientation that they state, which is applied once and then reset."""

import re
from collections.abc import Sized
from contextlib import suppress
from dataclasses import replace

import numpy as np
from PIL import ExifTags, Image

from torchfej.io.picture import Metadata

EXIF_PREFIX = b"Exif\0\0"
DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
SIDEWAYS = (5, 6, 7, 8)  # the orientations that exchange width and height
_TAG = ExifTags.Base
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")


def orientation_of(metadata: Metadata) -> int:
    """That of EXIF, or else of XMP."""
    holder = Image.Image()
    holder.info = {"exif": metadata.exif, "xmp": metadata.xmp}
    with suppress(Exception):  # broken EXIF is common, and no reason to refuse the pixels
        return int(holder.getexif().get(_TAG.Orientation, 1))
    return 1


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an orientation to `(H, W, S)` samples, as a view."""
    samples = samples.swapaxes(0, 1) if orientation in SIDEWAYS else samples
    samples = samples[:, ::-1] if orientation in (2, 3, 6, 7) else samples
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def without_orientation(metadata: Metadata, orientation: int, notes: list[str]) -> Metadata:
    """Make the metadata true of pixels to which the orientation has been applied."""
    if metadata.xmp:
        metadata = replace(metadata, xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", metadata.xmp))
    if orientation not in range(2, 9):
        return metadata
    dpi = metadata.dpi[::-1] if metadata.dpi and orientation in SIDEWAYS else metadata.dpi
    exif = _reset(metadata.exif, orientation, notes) if metadata.exif else None
    return replace(metadata, dpi=dpi, exif=exif, was_turned=True)


def parsed_exif(block: bytes | None) -> Image.Exif:
    """Parse an EXIF block, giving no tags if it is missing or damaged."""
    exif = Image.Exif()
    with suppress(Exception):  # a block that cannot be parsed has no tags to carry over
        exif.load(block or b"")
        exif.tobytes()
        return exif
    return Image.Exif()


def shortened_exif(block: bytes, most_bytes: int) -> bytes | None:
    """Drop the thumbnail, and then the longest tags, such as maker notes, until a block fits."""
    exif = parsed_exif(block)
    with suppress(Exception):  # Pillow reads tags of the wrong type but fails to write them
        directories = [exif, *(exif.get_ifd(code) for code in DIRECTORIES if code in exif)]
        tags = [(len(v), d, t) for d in directories for t, v in d.items() if isinstance(v, Sized)]
        excess = len(exif.tobytes()) - most_bytes
        for length, directory, tag in sorted(tags, key=lambda each: -each[0]):
            if excess > 0:
                del directory[tag]
                excess -= length
        if exif and len(shorter := exif.tobytes()) <= most_bytes:
            return shorter
    return None


def directory_of(exif: Image.Exif, code: int) -> dict:
    """Without the interoperability tag, which is a position in the old file."""
    return {tag: v for tag, v in exif.get_ifd(code).items() if tag != ExifTags.IFD.Interop}


def _reset(block: bytes, orientation: int, notes: list[str]) -> bytes | None:
    with suppress(Exception):  # Pillow reads tags of the wrong type but fails to write them
        exif = Image.Exif()
        exif.load(block)
        exif[_TAG.Orientation] = 1
        if orientation in SIDEWAYS:
            _swap(exif, _TAG.XResolution, _TAG.YResolution)
            _swap(exif, _TAG.ImageWidth, _TAG.ImageLength)
            if ExifTags.IFD.Exif in exif:
                _swap(exif.get_ifd(ExifTags.IFD.Exif), _TAG.ExifImageWidth, _TAG.ExifImageHeight)
        return exif.tobytes()
    notes.append("damaged EXIF data left out")
    return None


def _swap(tags: Image.Exif | dict, first: int, second: int) -> None:
    if first in tags and second in tags:
        tags[first], tags[second] = tags[second], tags[first]
