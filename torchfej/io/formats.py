"""The file formats: how each is recognised, and what it can hold."""

import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import tifffile

from torchfej.io.errors import FileContentError, opened
from torchfej.io.picture import Page, Picture
from torchfej.io.stores import is_store

_SIGNATURES: dict[str, bytes] = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "WebP": rb"RIFF....WEBP",
    "BMP": rb"BM.{13}\x00\x00\x00",
    "GIF": rb"GIF8[79]a",
    "NPY": rb"\x93NUMPY",
    "FITS": rb"SIMPLE *=",
    "ND2": rb"\xda\xce\xbe\x0a",
    "CZI": rb"ZISRAWFILE",
    "LIF": rb"\x70\x00\x00\x00....\x2a",
    # The brand may be the container's own, with the codec's among the compatible ones.
    "AVIF": rb"....ftyp(?:avi[fs]|m[is]f1(?:....){1,8}?avi[fs])",
    "HEIC": rb"....ftyp(?:he[iv][cxms]|m[is]f1)",
    # Canon's CR3 and CRW, Fujifilm, Olympus, Panasonic, Minolta and early Phase One.
    "raw": rb"....ftypcrx |II....HEAPCCDR|FUJIFILM|IIR[OS]|MMOR|IIU\x00|\x00MRM|IIII.waR|MMMMRaw",
}
# Canon's CR2 and Phase One's IIQ have their own mark behind TIFF's.
_RAW_IN_TIFF = rb".{8}CR\x02|.{8,28}(?:IIII.waR|MMMMRaw)"
GZIP_SIGNATURE = b"\x1f\x8b"
_START_BYTES = 1024

# The formats that can be written, each with its usual suffix first.
SUFFIXES: dict[str, tuple[str, ...]] = {
    "PNG": (".png", ".apng"),
    "JPEG": (".jpg", ".jpeg", ".jpe", ".jfif"),
    "TIFF": (".tif", ".tiff"),
    "WebP": (".webp",),
    "BMP": (".bmp",),
    "NPY": (".npy",),
    "FITS": (".fits", ".fit", ".fts"),
}
_RAW_SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef"),
    *(".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srw"),
)
READABLE_SUFFIXES = frozenset(
    {".gif", ".mpo", ".fz", ".avif", ".heic", ".heif", ".hif", ".nd2", ".czi", ".lif"}.union(
        _RAW_SUFFIXES, *SUFFIXES.values()
    )
)
READABLE_NAMES = (
    "PNG, JPEG, TIFF, WebP, BMP, GIF, HEIC, AVIF, camera raw, FITS, ND2, CZI, LIF or .npy"
)
OF_MICROSCOPES = ("ND2", "CZI", "LIF", "OME-Zarr")

METRES_PER_INCH = 0.0254


@dataclass(frozen=True)
class _Capacity:
    sample_types: tuple[str, ...] = ("bool", "uint8")
    longest_side: int = 2**31 - 1
    alpha: bool = False
    animation: bool = False
    icc: bool = True
    dpi_range: tuple[float, float] = (METRES_PER_INCH, (2**31 - 1) * METRES_PER_INCH)


_CAPACITIES: dict[str, _Capacity] = {
    "PNG": _Capacity(("bool", "uint8", "uint16"), 1_000_000, alpha=True, animation=True),
    "JPEG": _Capacity(longest_side=65_500, dpi_range=(1, 65_535)),
    "WebP": _Capacity(longest_side=16_383, alpha=True, animation=True),
    "BMP": _Capacity(icc=False),
}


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
            if re.match(_SIGNATURES["FITS"], zlib.decompressobj(wbits=31).decompress(start, 80)):
                return "FITS"
    matches = (name for name, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    found = next(matches, None)
    if found == "TIFF" and (re.match(_RAW_IN_TIFF, start, re.DOTALL) or _is_raw_tiff(path)):
        return "raw"
    return found


def format_of_suffix(path: Path) -> str | None:
    """Name the writable format that a path's suffix stands for, in any letter case."""
    return next((name for name, known in SUFFIXES.items() if path.suffix.lower() in known), None)


def what_is_lost(picture: Picture, target: str) -> str | None:
    """Name something in the picture that the format cannot hold, if there is anything."""
    if target == "TIFF" or (target == "FITS" and picture.fits):
        return None
    pages = picture.pages
    if not picture.is_uniform:
        return "pages of different sizes or types"
    if target in ("NPY", "FITS"):
        return "an alpha channel" if any(page.alpha is not None for page in pages) else None
    capacity = _CAPACITIES[target]
    if len(pages) > 1 and not (capacity.animation and pages[0].metadata.duration is not None):
        return f"{len(pages)} pages"
    return next(filter(None, (_lost_from_page(page, capacity) for page in pages)), None)


def has_room_for_dpi(dpi: tuple[float, float], target: str) -> bool:
    """Whether a format can store this resolution. Most count whole dots to the metre or inch."""
    if target not in ("PNG", "JPEG", "BMP"):
        return target == "TIFF"
    low, high = _CAPACITIES[target].dpi_range
    return all(low <= value <= high for value in dpi)


def _is_raw_tiff(path: Path) -> bool:
    """Whether a sensor's own data hides in a TIFF, whose first page is then mostly a preview."""
    sensor = (tifffile.PHOTOMETRIC.CFA, tifffile.PHOTOMETRIC.LINEAR_RAW)
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # reading reports any damage
        first = tiff.pages.first
        # Makers bend the format, so the name counts too, unless this is a plain picture.
        is_plain = not (first.subifds or first.is_reduced or "Make" in first.tags)
        if path.suffix.lower() in _RAW_SUFFIXES and not is_plain:
            return True
        return any(page.keyframe.photometric in sensor for page in (first, *(first.pages or ())))
    return False


def _lost_from_page(page: Page, capacity: _Capacity) -> str | None:
    channels, height, width = page.pixels.shape
    if page.sample_type.name not in capacity.sample_types:
        return f"{page.sample_type.name} samples"
    if channels not in (1, 3):
        return f"{channels} colour channels"
    if page.alpha is not None and not capacity.alpha:
        return "an alpha channel"
    if page.tiff.premultiplied:
        return "premultiplied alpha"
    if page.metadata.icc and not capacity.icc:
        return "a colour profile"
    if max(height, width) > capacity.longest_side:
        return f"a side of over {capacity.longest_side:,} pixels"
    return None
