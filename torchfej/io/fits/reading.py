"""Reading FITS: the science images in physical units, and all else to be written back."""

import gzip
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from torchfej.io.errors import Reading, Refusal
from torchfej.io.fits.science import science_by_header, science_by_values
from torchfej.io.fits.units import Stream, Unit, find_units
from torchfej.io.formats import GZIP_SIGNATURE
from torchfej.io.picture import FitsImage, Page, Picture, Series, SkySampling
from torchfej.io.samples import bits_in_use, page_from_samples

# The keywords for a pixel's side in arcseconds that stand beside or in place of coordinates.
_PIXEL_SCALES = ("PIXELSCL", "PIXSCALE", "SECPIX")
_MOSAIC_KEYWORDS = ("BAYERPAT", "COLORTYP", "BAYER", "CFAPAT", "CFA_PAT", "CFA-PAT")
_WARNINGS_LOCK = threading.Lock()


@contextmanager
def lenient() -> Iterator[None]:
    """Keep astropy from warning of untidy cards, which most real headers have."""
    # The filters belong to the process, and reading and writing run in two threads.
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore", category=AstropyWarning):
        yield


def read_fits(reading: Reading) -> Picture:
    """Read each plane of the science images as a page, with its rows in stored order."""
    notes, pages, stacks = reading.notes, list[Page](), list[Series]()
    parts: list[FitsImage | bytes] = []
    with lenient(), reading.path.open("rb") as raw:
        file: Stream = gzip.GzipFile(fileobj=raw) if raw.peek().startswith(GZIP_SIGNATURE) else raw
        units = find_units(file, reading)
        images = _science_images(file, units, reading)
        read = ", ".join(str(unit.number) for unit in images)
        if any(unit not in images and unit.data_size for unit in units):
            notes.append(f"HDU {read} read as the image, and no other")
        elif len(images) > 1:
            notes.append(f"HDU {read} read as chips")
        for unit in units:
            if unit not in images:
                parts.append(unit.stored(file))
                continue
            header, samples = images.pop(unit)
            cards = _tidied(header, notes)
            planes = _planes(header, samples, notes)
            depth = next((side for side in unit.shape[-3::-1] if side > 1), 1)
            numbers = np.arange(len(planes)).reshape(-1, depth) + len(pages)
            stacks += [Series("Q", each) for each in numbers]
            pages += planes
            parts.append(FitsImage(cards, unit.shape, planes[0].white))
            if unit.is_compressed:
                notes.append("FITS tile compression undone")
        first = next(part for part in parts if isinstance(part, FitsImage))
        header, height = fits.Header.fromstring(first.header), first.shape[-2]
        sky, mosaic = _sampling_in(header), _mosaic_in(header, height)
        with suppress(fits.VerifyError):  # the primary's cards have not been repaired
            mosaic = mosaic or _mosaic_in(units[0].header, height)
    series = tuple(stacks) if 1 < len(stacks) < len(pages) else ()
    picture = Picture(tuple(pages), series=series, light="linear")
    return replace(picture, fits=tuple(parts), sky=sky, mosaic=mosaic)


def _science_images(
    file: Stream, units: list[Unit], reading: Reading
) -> dict[Unit, tuple[fits.Header, np.ndarray]]:
    chosen = science_by_header(units)
    if not chosen:
        raise Refusal("holds no image, only tables or spectra. Name another file.")
    pixels = sum(math.prod(unit.shape) for unit in chosen)
    reading.check_size(pixels, sum(math.prod(unit.shape[:-2]) for unit in chosen))
    images = {unit: unit.image(file) for unit in chosen}
    chosen = science_by_values({unit: samples for unit, (_, samples) in images.items()})
    return {unit: images[unit] for unit in chosen}


def _planes(header: fits.Header, stored: np.ndarray, notes: list[str]) -> list[Page]:
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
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
    return [page_from_samples(plane, notes, bits) for plane in planes]


def _tidied(header: fits.Header, notes: list[str]) -> str:
    """Give the cards as text, repaired if possible and else turned into comments."""
    tidy = fits.Header()
    for card in header.copy().cards:
        try:
            card.verify("silentfix+exception")
            tidy.append(fits.Card.fromstring(card.image), end=True)
        except (fits.VerifyError, ValueError):
            # The public `image` would try the repair again.
            tidy.append(("COMMENT", re.sub(r"[^ -~]", " ", card._image or "").rstrip()), end=True)
            notes.append("FITS cards beyond repair kept as comments")
    return tidy.tostring()


def _mosaic_in(header: fits.Header, height: int) -> str | None:
    """The colour filters that a header names, row by row from the first stored pixel."""
    values = (str(header.get(keyword, "")).upper() for keyword in _MOSAIC_KEYWORDS)
    found = re.search(r"(?<![A-Z])[RGB]{4,}(?![A-Z])", " ".join(values))
    if found is None or len(found[0]) > 4:
        return found[0] if found else None
    column, row = (int(_first_number(header, f"{a}BAYROFF", f"BAYOFF{a}") or 0) for a in "XY")
    if header.get("ROWORDER") == "BOTTOM-UP":  # the pattern is that of the top, stored last
        row += height - 1
    return "".join(found[0][(y + row) % 2 * 2 + (x + column) % 2] for y in (0, 1) for x in (0, 1))


def _sampling_in(header: fits.Header) -> SkySampling:
    # In POPPY's files OVERSAMP may be that of the transform, and DET_SAMP is the image's.
    factor = _first_number(header, "DET_SAMP", "OVERSAMP", "OVSAMP")
    if factor is None and (step := _first_number(header, "PSF_SAMP")):
        factor = 1 / step
    with suppress(TypeError):  # coordinates that are not numbers
        return SkySampling(_arcseconds(header), factor)
    return SkySampling(None, factor)


def _arcseconds(header: fits.Header) -> float | None:
    if not str(header.get("CTYPE1", "")).startswith(("RA--", "GLON", "ELON")):
        return _first_number(header, *_PIXEL_SCALES)
    if "CD1_1" in header:
        return 3600 * math.hypot(header["CD1_1"], header.get("CD2_1", 0)) or None
    rotated = math.hypot(header.get("PC1_1", 1), header.get("PC2_1", 0))
    degrees = abs(header.get("CDELT1", 1)) * rotated
    return 3600 * degrees if 0 < degrees != 1 else _first_number(header, *_PIXEL_SCALES)


def _first_number(header: fits.Header, *keywords: str) -> float | None:
    for keyword in keywords:
        with suppress(KeyError, TypeError, ValueError):
            if 0 < (value := float(header[keyword])) < math.inf:
                return value
    return None
