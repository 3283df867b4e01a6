"""The file formats: how each is recognised, what reads and writes it, and what it can hold."""

import importlib
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import tifffile

from torchfej.io.errors import FileContentError, opened
from torchfej.io.picture import Picture
from torchfej.io.stores import is_store


class Format(NamedTuple):
    signature: bytes | None  # a pattern of the first bytes
    suffixes: str  # the usual one first
    reader: str  # only a name, for `io_function`, since some libraries are slow to load


# Canon's CR3 and CRW, Fujifilm, Olympus, Panasonic, Minolta and early Phase One.
_RAW = rb"....ftypcrx |II....HEAPCCDR|FUJIFILM|IIR[OS]|MMOR|IIU\x00|\x00MRM|IIII.waR|MMMMRaw"
# Canon's CR2 and Phase One's IIQ have their own mark behind TIFF's.
_RAW_IN_TIFF = rb".{8}CR\x02|.{8,28}(?:IIII.waR|MMMMRaw)"
_RAW_SUFFIXES = (
    ".3fr .arw .cr2 .cr3 .crw .dcr .dng .erf .iiq .kdc .mef "
    ".mos .mrw .nef .nrw .orf .pef .raf .rw2 .rwl .sr2 .srw"
)
FORMATS = {
    "PNG": Format(rb"\x89PNG", ".png .apng", "png.read_png"),
    "JPEG": Format(rb"\xff\xd8\xff", ".jpg .jpeg .jpe .jfif", "pillow_files.read_with_pillow"),
    "TIFF": Format(rb"II[*+]\x00|MM\x00[*+]", ".tif .tiff", "tiff.reading.read_tiff"),
    "WebP": Format(rb"RIFF....WEBP", ".webp", "pillow_files.read_with_pillow"),
    "BMP": Format(rb"BM.{13}\x00\x00\x00", ".bmp", "pillow_files.read_with_pillow"),
    "GIF": Format(rb"GIF8[79]a", ".gif", "pillow_files.read_with_pillow"),
    "NPY": Format(rb"\x93NUMPY", ".npy", "npy.read_npy"),
    "FITS": Format(rb"SIMPLE *=", ".fits .fit .fts", "fits.reading.read_fits"),
    "ND2": Format(rb"\xda\xce\xbe\x0a", ".nd2", "microscopy.nikon.read_nd2"),
    "CZI": Format(rb"ZISRAWFILE", ".czi", "microscopy.zeiss.read_czi"),
    "LIF": Format(rb"\x70\x00\x00\x00....\x2a", ".lif", "microscopy.leica.read_lif"),
    "OME-Zarr": Format(None, "", "microscopy.ome_zarr.read_zarr"),
    # The brand may be the container's own, with the codec's among the compatible ones.
    "AVIF": Format(rb"....ftyp(?:avi[fs]|m[is]f1(?:....){1,8}?avi[fs])", ".avif", "heif.read_avif"),
    "HEIC": Format(rb"....ftyp(?:he[iv][cxms]|m[is]f1)", ".heic .heif .hif", "heif.read_heic"),
    "raw": Format(_RAW, _RAW_SUFFIXES, "camera_raw.read_raw"),
}
WRITERS = {
    "PNG": "png.write_png",
    "TIFF": "tiff.writing.write_tiff",
    "NPY": "npy.write_npy",
    "FITS": "fits.writing.write_fits",
    **dict.fromkeys(("JPEG", "WebP", "BMP"), "pillow_files.write_with_pillow"),
}
SUFFIXES = {name: each.suffixes.split() for name, each in FORMATS.items() if name in WRITERS}
READABLE_SUFFIXES = {".mpo", ".fz"}.union(*(each.suffixes.split() for each in FORMATS.values()))
OF_MICROSCOPES = ("ND2", "CZI", "LIF", "OME-Zarr")
_LONGEST_SIDES = {"PNG": 1_000_000, "JPEG": 65_500, "WebP": 16_383, "BMP": 2**31 - 1}

GZIP_SIGNATURE = b"\x1f\x8b"
_START_BYTES = 1024


def format_of_content(path: Path) -> str | None:
    """Recognise a format by the file's first bytes."""
    if is_store(path):
        return "OME-Zarr"
    if path.is_fifo():  # opening one waits for a writer, and it cannot be read twice
        raise FileContentError(path, "is a pipe. Save its content as a file.")
    with opened(path) as file:
        start = file.read(_START_BYTES)
    if start.startswith(GZIP_SIGNATURE):
        with suppress(zlib.error):
            if _format_of_start(zlib.decompressobj(wbits=31).decompress(start, 80)) == "FITS":
                return "FITS"
    found = _format_of_start(start)
    if found == "TIFF" and (re.match(_RAW_IN_TIFF, start, re.DOTALL) or _is_raw_tiff(path)):
        return "raw"
    return found


def format_of_suffix(path: Path) -> str | None:
    """Name the writable format that a path's suffix stands for, in any letter case."""
    return next((name for name, known in SUFFIXES.items() if path.suffix.lower() in known), None)


def io_function(path: Path, name: str) -> Callable:
    """Import it, or say how to get what it needs for this file."""
    module, _, function = name.rpartition(".")
    try:
        return getattr(importlib.import_module(f"torchfej.io.{module}"), function)
    except ImportError as error:
        raise FileContentError(
            path, f'needs {error.name}. Install it with: pip install "torchfej[microscopy]"'
        ) from error


def what_is_lost(picture: Picture, target: str) -> str | None:
    """Name something in the picture that the format cannot hold, if there is anything."""
    if target == "TIFF" or (target == "FITS" and picture.fits):
        return None
    if not picture.is_uniform:
        return "pages of different sizes or types"
    pages, first = picture.pages, picture.pages[0]
    has_alpha = any(page.alpha is not None for page in pages)
    if target in ("NPY", "FITS"):
        return "an alpha channel" if has_alpha else None
    channels, *sides = first.pixels.shape
    is_animation = first.metadata.duration is not None and target in ("PNG", "WebP")
    types = ("bool", "uint8", "uint16") if target == "PNG" else ("bool", "uint8")
    lacks = {
        f"{len(pages)} pages": len(pages) > 1 and not is_animation,
        f"{first.sample_type.name} samples": first.sample_type.name not in types,
        f"{channels} colour channels": channels not in (1, 3),
        "an alpha channel": has_alpha and target not in ("PNG", "WebP"),
        "premultiplied alpha": any(page.tiff.premultiplied for page in pages),
        "a colour profile": target == "BMP" and first.metadata.icc,
        f"a side of over {_LONGEST_SIDES[target]:,} pixels": max(sides) > _LONGEST_SIDES[target],
    }
    return next((what for what, is_lost in lacks.items() if is_lost), None)


def _format_of_start(start: bytes) -> str | None:
    marks = ((name, each.signature) for name, each in FORMATS.items() if each.signature)
    return next((name for name, mark in marks if re.match(mark, start, re.DOTALL)), None)


def _is_raw_tiff(path: Path) -> bool:
    """Whether a sensor's own data hides in a TIFF, whose first page is then mostly a preview."""
    sensor = (tifffile.PHOTOMETRIC.CFA, tifffile.PHOTOMETRIC.LINEAR_RAW)
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # reading reports any damage
        first = tiff.pages.first
        # Makers bend the format, so the name counts too, unless this is a plain picture.
        is_plain = not (first.subifds or first.is_reduced or "Make" in first.tags)
        if path.suffix.lower() in _RAW_SUFFIXES.split() and not is_plain:
            return True
        return any(page.keyframe.photometric in sensor for page in (first, *(first.pages or ())))
    return False
