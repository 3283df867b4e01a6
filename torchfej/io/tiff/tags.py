"""What a TIFF page's tags say: its metadata, its arrangement and the size of a voxel."""

import re
from contextlib import suppress

import numpy as np
import tifffile
from PIL import Image
from PIL.ExifTags import Base
from tifffile import COMPRESSION, DATATYPE, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from torchfej.io.exif import DIRECTORIES, SIDEWAYS, directory_of
from torchfej.io.image import VoxelSize
from torchfej.io.picture import Metadata, TiffLayout
from torchfej.io.units import INCH, nanometres

XMP, NO_DATA, _IPTC = 700, 42113, 33723
IMAGEJ_COUNTS, IMAGEJ_DATA = 50838, 50839  # display ranges, channel colours, slice labels
EXIF_TEXTS = (Base.Make, Base.Model, Base.DateTime, Base.Artist, Base.Copyright)
# Pixel scale, tie points, transformation, keys with their numbers and text, and rational functions.
_GEOGRAPHIC = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
# Names, position and page number; white point and primaries; IPTC; GDAL's metadata.
_DESCRIPTIVE = (269, 285, 286, 287, 297, 316, 318, 319, _IPTC, 42112, NO_DATA)
# Read elsewhere, or about storage alone: depth of tiles, copyright, EXIF, ICC, GPS, ImageJ.
_ACCOUNTED_FOR = (32995, 32996, 32997, 32998, 33432, 34665, 34675, 34853, 50838, 50839)
_TRANSFER_FUNCTION, _FIRST_PRIVATE = 301, 32768

_ALPHA_KINDS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_OME_FILE_REFERENCE = re.compile(r"<((?:\w+:)?UUID)\b[^>]*>([^<]*)</\1>")
_TAG_UNITS: dict[int, str] = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm"}
# ImageJ takes over the resolution of any picture that it opens, as if it were a calibration.
_PRINTING_DPI = (1, 72, 75, 96, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 1200)


def orientation_in(page: tifffile.TiffPage) -> int:
    return int(page.tags.valueof("Orientation", 1))


def metadata_of(page: tifffile.TiffPage, notes: list[str]) -> Metadata:
    # If ImageJ's description names another unit than the tag, that does not count.
    unit, own = (page.parent.imagej_metadata or {}).get("unit"), _TAG_UNITS.get(page.resolutionunit)
    is_overridden = unit and nanometres(1, unit) != nanometres(1, own)
    has_dpi = page.resolutionunit != RESUNIT.NONE and _resolution(page) and not is_overridden
    dpi = page.get_resolution(RESUNIT.INCH) if has_dpi else None
    xmp = _stored_bytes(page.tags[XMP]).rstrip(b"\0") if XMP in page.tags else None
    return Metadata(page.iccprofile, dpi, exif_of(page, notes), xmp or None)


def exif_of(page: tifffile.TiffPage, notes: list[str]) -> bytes | None:
    """Gather a page's camera, author and location tags into one EXIF block."""
    if not any(code in page.tags for code in (*EXIF_TEXTS, *DIRECTORIES)):
        return None
    with suppress(Exception):  # bad EXIF is no reason to refuse the pixels
        stored, kept = Image.Exif(), Image.Exif()
        stored.bigtiff, stored.endian = page.parent.is_bigtiff, page.parent.byteorder
        stored.load_from_fp(page.parent.filehandle, page.offset)  # type: ignore[arg-type]
        kept.update({code: stored[code] for code in EXIF_TEXTS if code in stored})
        kept.update({code: directory_of(stored, code) for code in DIRECTORIES if code in stored})
        return kept.tobytes()
    notes.append("damaged EXIF data left out")
    return None


def layout_of(page: tifffile.TiffPage, colours: int, notes: list[str]) -> TiffLayout:
    """Describe a page whose samples, as they are kept, start with 1 or 3 `colours`."""
    imagej = page.parent.is_imagej
    extras = list(page.extrasamples)
    if not extras and page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4:
        extras = [EXTRASAMPLE.UNASSALPHA]  # writers often leave the fourth sample undeclared
    alpha = next((index for index, kind in enumerate(extras) if kind in _ALPHA_KINDS), None)
    inverted = page.photometric == PHOTOMETRIC.MINISWHITE
    resolution, is_sideways = _resolution(page), orientation_in(page) in SIDEWAYS
    return TiffLayout(
        photometric="rgb" if colours == 3 else "miniswhite" if inverted else "minisblack",
        planar=page.planarconfig == PLANARCONFIG.SEPARATE,
        compressed=page.compression != COMPRESSION.NONE,
        contiguous=imagej and page.compression == COMPRESSION.NONE,
        alpha_index=None if alpha is None else colours + alpha,
        premultiplied=alpha is not None and extras[alpha] == EXTRASAMPLE.ASSOCALPHA,
        description=_description(page, notes),
        relative_resolution=resolution[::-1] if resolution and is_sideways else resolution,
        resolution_unit=page.resolutionunit,
        lookup_table=page.colormap if imagej and colours == 1 else None,
        tags=(*_imagej_tags(page), *_copied_tags(page, notes)),
    )


def imagej_voxel_size(page: tifffile.TiffPage) -> VoxelSize:
    """(z, y, x) in nanometres, as the page is stored."""
    given = page.parent.imagej_metadata or {}
    unit = given.get("unit") or _TAG_UNITS.get(page.resolutionunit)
    on_paper = nanometres(1, unit) in (INCH, nanometres(1, "cm"))
    # ImageJ leaves out a spacing of 1.
    has_depth = given.get("slices", 1) != 1 and not on_paper
    depth = nanometres(given.get("spacing", 1 if has_depth else None), given.get("zunit", unit))
    if _resolution(page) is None:
        return depth, None, None
    width = nanometres(1 / page.resolution[0], unit)
    height = nanometres(1 / page.resolution[1], given.get("yunit", unit))
    if on_paper and width and any(abs(INCH / width - dpi) < 0.05 for dpi in _PRINTING_DPI):
        return None, None, None
    return depth, height, width


def no_data_value(tags: tuple[tuple, ...]) -> float | None:
    """Return the value with which GDAL marks the pixels that were not observed."""
    with suppress(ValueError):
        for code, _, _, text, _ in tags:
            if code == NO_DATA:
                return float(text.rstrip(b"\0"))
    return None


def _resolution(page: tifffile.TiffPage) -> tuple[float, float] | None:
    return page.resolution if "XResolution" in page.tags and min(page.resolution) > 0 else None


def _description(page: tifffile.TiffPage, notes: list[str]) -> str | None:
    text = page.description
    if page.is_ome:
        # References by file name would lead a reader of the result back to the input.
        files = {uuid for _, uuid in _OME_FILE_REFERENCE.findall(text)}
        if len(files) > 1:
            notes.append("OME metadata that spans several files left out")
            return None
        return _OME_FILE_REFERENCE.sub("", text)
    if page.is_shaped:
        text = text.replace('"truncated": true', '"truncated": false')
    return text or None


def _imagej_tags(page: tifffile.TiffPage) -> tuple[tuple, ...]:
    """Encode ImageJ's binary metadata anew, because its byte order follows the file's."""
    metadata = page.tags.valueof(IMAGEJ_DATA) if IMAGEJ_COUNTS in page.tags else None
    return tuple(tifffile.imagej_metadata_tag(metadata, "<")) if isinstance(metadata, dict) else ()


def _copied_tags(page: tifffile.TiffPage, notes: list[str]) -> tuple[tuple, ...]:
    """Give the `extratags` that stay true of the upright page, and note any others."""
    turned = orientation_in(page) in range(2, 9)
    kept, lost = [], []
    for tag in page.tags:
        is_private = tag.code >= _FIRST_PRIVATE and tag.code not in _ACCOUNTED_FOR
        if tag.code in _DESCRIPTIVE or (tag.code in _GEOGRAPHIC and not turned):
            kept.append(_little_endian(tag))
        elif tag.code == _TRANSFER_FUNCTION or is_private:
            lost.append(tag.name)
    if lost:
        notes.append(f"TIFF tags left out: {', '.join(lost)}")
    return tuple(kept)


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
