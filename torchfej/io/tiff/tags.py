"""The TIFF tags that are copied as they are, such as GeoTIFF's, and those that cannot be."""

from contextlib import suppress

import numpy as np
import tifffile
from tifffile import DATATYPE

XMP, NO_DATA = 700, 42113
_IPTC = 33723
# Pixel scale, tie points, transformation, keys with their numbers and text, and rational functions.
_GEOGRAPHIC = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
# Names, position and page number; white point and primaries; IPTC; GDAL's metadata.
_DESCRIPTIVE = (269, 285, 286, 287, 297, 316, 318, 319, _IPTC, 42112, NO_DATA)
# Read elsewhere, or about storage alone: depth of tiles, copyright, EXIF, ICC, GPS, ImageJ.
_ACCOUNTED_FOR = (32995, 32996, 32997, 32998, 33432, 34665, 34675, 34853, 50838, 50839)
_TRANSFER_FUNCTION, _FIRST_PRIVATE = 301, 32768


def copied_tags(page: tifffile.TiffPage, notes: list[str]) -> tuple[tuple, ...]:
    """Give the `extratags` that stay true of the upright page, and note any others."""
    turned = page.tags.valueof("Orientation", 1) in range(2, 9)
    kept, lost = [], []
    for tag in page.tags:
        if tag.code in _DESCRIPTIVE or (tag.code in _GEOGRAPHIC and not turned):
            kept.append(_little_endian(tag))
        elif tag.code == _TRANSFER_FUNCTION or (
            tag.code >= _FIRST_PRIVATE and tag.code not in _ACCOUNTED_FOR
        ):
            lost.append(tag.name)
    if lost:
        notes.append(f"TIFF tags left out: {', '.join(lost)}")
    return tuple(kept)


def xmp_of(page: tifffile.TiffPage) -> bytes | None:
    """Return the page's XMP packet, whichever type it was stored as."""
    tag = page.tags.get(XMP)
    return None if tag is None else _stored_bytes(tag).rstrip(b"\0") or None


def no_data_value(tags: tuple[tuple, ...]) -> float | None:
    """Return the value with which GDAL marks the pixels that were not observed."""
    with suppress(ValueError):
        for code, _, _, text, _ in tags:
            if code == NO_DATA:
                return float(text.rstrip(b"\0"))
    return None


def _little_endian(tag: tifffile.TiffTag) -> tuple:
    data = _stored_bytes(tag)
    if tag.code == _IPTC:  # bytes, although often declared as longs
        return tag.code, DATATYPE.UNDEFINED, len(data), data, True
    if tag.dtype in (DATATYPE.ASCII, DATATYPE.BYTE, DATATYPE.UNDEFINED):
        return tag.code, tag.dtype, len(data), data, True
    numbers = np.frombuffer(data, tag.parent.tiff.byteorder + tag.dataformat[-1].replace("l", "i"))
    return tag.code, tag.dtype, tag.count, tuple(numbers.tolist()), True


def _stored_bytes(tag: tifffile.TiffTag) -> bytes:
    file = tag.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)
