"""Reading FITS: the science images in physical units, and all else to be written back."""

import gzip
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from torchfej.io.errors import FileContentError, check_pixel_count, opened
from torchfej.io.formats import GZIP_SIGNATURE
from torchfej.io.picture import FitsImage, Metadata, Page, Picture
from torchfej.io.samples import bits_in_use, full_scale, page_from_samples

_BLOCK_BYTES = 2880
_WARNINGS_LOCK = threading.Lock()


@contextmanager
def lenient() -> Iterator[None]:
    """Keep astropy from warning of untidy cards, which most real headers have."""
    # The filters belong to the process, and reading and writing run in two threads.
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore", category=AstropyWarning):
        yield


def read_fits(path: Path, max_pixels: int) -> Picture:
    """Read each plane of the science images as a page, with its rows in stored order."""
    notes: list[str] = []
    pages: list[Page] = []
    stacks: list[tuple[int, ...]] = []
    parts: list[FitsImage | bytes] = []
    with lenient(), ExitStack() as stack:
        units = stack.enter_context(_units(stack.enter_context(_unzipped(path))))
        chosen = _science_images(path, units)
        check_pixel_count(path, sum(math.prod(units[n].shape) for n in chosen), max_pixels)
        file = stack.enter_context(_unzipped(path))
        # As the tables that they are, compressed images know their place in the file.
        stored = fits.open(file, memmap=False, disable_image_compression=True)
        places = [unit.fileinfo() for unit in stack.enter_context(stored)]
        for number, unit in enumerate(units):
            if number not in chosen:
                parts += _verbatim(file, places[number], number, notes)
                continue
            header = _tidied(unit.header, notes)
            planes = _planes(unit, notes)
            depth = next((side for side in unit.shape[-3::-1] if side > 1), 1)
            numbers = np.arange(len(planes)).reshape(-1, depth) + len(pages)
            stacks += map(tuple, numbers.tolist())
            pages += planes
            white = full_scale(planes[0].sample_type, planes[0].bits)
            parts.append(FitsImage(header, unit.shape, white))
            if isinstance(unit, fits.CompImageHDU):
                notes.append("FITS tile compression undone")
        if any(n not in chosen and unit.size for n, unit in enumerate(units)):
            read = ", ".join(map(str, chosen))
            notes.append(f"HDU {read} read as the image; the other HDUs are not changed")
    volumes = tuple(stacks) if 1 < len(stacks) < len(pages) else ()
    return Picture(
        tuple(pages), "FITS", tuple(notes), stacks=volumes, light="linear", fits=tuple(parts)
    )


@contextmanager
def _unzipped(path: Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    with opened(path) as file:
        zipped = file.read(len(GZIP_SIGNATURE)) == GZIP_SIGNATURE
        file.seek(0)
        yield gzip.GzipFile(fileobj=file) if zipped else file


def _units(file: IO[bytes] | gzip.GzipFile) -> fits.HDUList:
    # Unscaled, since astropy passes over BLANK in unsigned images.
    return fits.open(file, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False)


def _science_images(path: Path, units: fits.HDUList) -> list[int]:
    """Number the first image and its namesakes, as a mosaic has, but not its errors or masks."""
    names = {
        number: unit.name.upper()
        for number, unit in enumerate(units)
        if unit.is_image and len(unit.shape) >= 2 and all(unit.shape)
    }
    if not names:
        raise FileContentError(path, "holds no image, only tables or spectra. Name another file.")
    wanted = "SCI" if "SCI" in names.values() else next(iter(names.values()))
    # Detectors are often numbered in the name: CCD1, CCD2.
    return [n for n, name in names.items() if _unnumbered(name) == _unnumbered(wanted)]


def _unnumbered(name: str) -> str:
    return re.sub(r"\d+", "", name)


def _verbatim(
    file: IO[bytes] | gzip.GzipFile, place: dict[str, Any], number: int, notes: list[str]
) -> list[bytes]:
    size = place["datLoc"] + place["datSpan"] - place["hdrLoc"]
    file.seek(place["hdrLoc"])
    data = file.read(size)
    if len(data) <= size - _BLOCK_BYTES:  # some writers omit only the padding
        notes.append(f"HDU {number} is cut off and left out")
        return []
    return [data.ljust(size, b"\0")]


def _planes(unit: fits.ImageHDU, notes: list[str]) -> list[Page]:
    scale, zero = unit.header.get("BSCALE", 1), unit.header.get("BZERO", 0)
    blank = unit.header.get("BLANK")
    stored = unit.data
    values = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    integers, width = values.dtype.kind != "f", values.dtype.itemsize
    missing = values == blank if integers and isinstance(blank, int) else np.False_
    # FITS has only unsigned bytes and signed words. This offset stands for the other kind.
    other_kind, offset = ("i", -128) if width == 1 else ("u", 2 ** (8 * width - 1))
    if integers and (scale, zero) == (1, offset) and not missing.any():
        values = (values.view(f"u{width}") ^ abs(offset)).view(f"{other_kind}{width}")
    elif (scale, zero) != (1, 0) or missing.any():
        values = np.where(missing, np.nan, values * np.float64(scale) + zero).astype(np.float32)
        if integers:
            notes.append("integers with BSCALE, BZERO or BLANK read as floats in physical units")
    bits = bits_in_use(values)
    planes = values.reshape(-1, *values.shape[-2:], 1)
    return [page_from_samples(plane, Metadata(), notes, bits=bits) for plane in planes]


def _tidied(header: fits.Header, notes: list[str]) -> str:
    """Give the cards as text, repaired if possible and else turned into comments."""
    tidy = fits.Header()
    for card in header.copy().cards:
        try:
            card.verify("silentfix+exception")
            tidy.append(fits.Card.fromstring(card.image), end=True)
        except (fits.VerifyError, ValueError):
            # The public `image` would try the repair again.
            tidy.add_comment(re.sub(r"[^ -~]", " ", card._image or "").rstrip())
            notes.append("FITS cards beyond repair kept as comments")
    return tidy.tostring()
