"""What a file's header says of how its pixels were taken, as far as restoring depends on it."""

import itertools
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import tifffile

from torchfej.io.picture import FitsImage, Picture

# tifffile calls the first axis of any ImageJ stack channels unless told otherwise, and ImageJ
# itself shows no more than these together.
MOST_PAGE_CHANNELS = 7
# The keywords for a pixel's side in arcseconds that stand beside or in place of coordinates.
_PIXEL_SCALES = ("PIXELSCL", "PIXSCALE", "SECPIX")
BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
_MOSAIC_KEYWORDS = ("BAYERPAT", "COLORTYP", "BAYER", "CFAPAT", "CFA_PAT", "CFA-PAT")


class Place(NamedTuple):
    """Where a page belongs.

    Attributes:
        channel: Its channel, if the channels are pages; otherwise 0.
        volume: The same for all slices of one stack, in any channel.
    """

    channel: int
    volume: tuple[int, ...]


class PageAxes(NamedTuple):
    """How a file's pages are arranged.

    Attributes:
        places: One for each page. The slices of a stack come in order of depth.
        along: The axis that a stack runs along: Z, T, or another letter if it is not named.
    """

    places: tuple[Place, ...]
    along: str

    @property
    def channels(self) -> int:
        """How many channels the pages make up."""
        return 1 + max(place.channel for place in self.places)

    def stacks(self) -> dict[Place, tuple[int, ...]]:
        """The page numbers of each stack."""
        numbers: dict[Place, list[int]] = {}
        for number, place in enumerate(self.places):
            numbers.setdefault(place, []).append(number)
        return {place: tuple(each) for place, each in numbers.items()}


class SkySampling(NamedTuple):
    """A FITS image's pixel, in arcseconds, and how many of them span one of the detector's."""

    arcseconds: float | None = None
    oversampling: float | None = None


def page_axes(path: Path, picture: Picture, *, most_channels: float = math.inf) -> PageAxes:
    """Find the channel and the stack of each page.

    Args:
        path: The file.
        picture: Its content.
        most_channels: A file's only axis is depth if it is longer, even if it is called channels.
    """
    count = len(picture.pages)
    if picture.format == "TIFF" and count > 1:
        # The pixels are sound, whatever is wrong with their description.
        with suppress(Exception), tifffile.TiffFile(path) as tiff:
            found = [_axes_of(each, n, most_channels) for n, each in enumerate(tiff.series)]
            places = tuple(place for each in found for place in each.places)
            if len(places) == count > len(found) and (len(found) == 1 or picture.stacks):
                return PageAxes(places, found[0].along)
    volume = {page: n for n, stack in enumerate(picture.stacks) for page in stack}
    return PageAxes(tuple(Place(0, (volume.get(page, 0),)) for page in range(count)), "Q")


def sky_sampling(picture: Picture) -> SkySampling:
    """Read the sampling of a FITS file's first image."""
    images = [part for part in picture.fits or () if isinstance(part, FitsImage)]
    if not images:
        return SkySampling()
    from astropy.io import fits

    from torchfej.io.fits.reading import lenient

    with lenient():
        return _sampling_in(fits.Header.fromstring(images[0].header))


def stated_mosaic(picture: Picture) -> str | None:
    """The colour filters that a FITS header names, row by row from the first stored pixel."""
    images = [part for part in picture.fits if isinstance(part, FitsImage)]
    if not images:
        return None
    from astropy.io import fits

    from torchfej.io.fits.reading import lenient

    primary = [part for part in picture.fits[:1] if isinstance(part, bytes)]
    with lenient():
        for text in (images[0].header, *primary):
            with suppress(fits.VerifyError):  # the primary's cards have not been repaired
                if pattern := _mosaic_in(fits.Header.fromstring(text), images[0].shape[-2]):
                    return pattern
    return None


def _mosaic_in(header: Any, height: int) -> str | None:
    values = (str(header.get(keyword, "")).upper() for keyword in _MOSAIC_KEYWORDS)
    found = re.search(r"(?<![A-Z])[RGB]{4,}(?![A-Z])", " ".join(values))
    if found is None or found[0] not in BAYER_PATTERNS:
        return found[0] if found else None
    column, row = (int(_first_number(header, f"{a}BAYROFF", f"BAYOFF{a}") or 0) for a in "XY")
    if header.get("ROWORDER") == "BOTTOM-UP":  # the pattern is that of the top, stored last
        row += height - 1
    return "".join(found[0][(y + row) % 2 * 2 + (x + column) % 2] for y in (0, 1) for x in (0, 1))


def _sampling_in(header: Any) -> SkySampling:
    # In POPPY's files OVERSAMP may be that of the transform, and DET_SAMP is the image's.
    factor = _first_number(header, "DET_SAMP", "OVERSAMP", "OVSAMP")
    if factor is None and (step := _first_number(header, "PSF_SAMP")):
        factor = 1 / step
    with suppress(TypeError):  # coordinates that are not numbers
        return SkySampling(_arcseconds(header), factor)
    return SkySampling(None, factor)


def _axes_of(series: tifffile.TiffPageSeries, number: int, most_channels: float) -> PageAxes:
    pages = series.size // series.keyframe.size
    leading = next(n for n in range(series.ndim) if math.prod(series.shape[:n]) == pages)
    axes, lengths = series.axes[:leading], series.shape[:leading]
    if axes == "C" and pages > most_channels:
        axes = "Q"
    along = "Z" if "Z" in axes else axes.replace("C", "")[-1:]
    apart = [n for n, axis in enumerate(axes) if axis != "C" and n != axes.rfind(along)]
    places = (
        Place(at[axes.index("C")] if "C" in axes else 0, (number, *(at[n] for n in apart)))
        for at in itertools.product(*map(range, lengths))
    )
    return PageAxes(tuple(places), along)


def _arcseconds(header: Any) -> float | None:
    if not str(header.get("CTYPE1", "")).startswith(("RA--", "GLON", "ELON")):
        return _first_number(header, *_PIXEL_SCALES)
    if "CD1_1" in header:
        return 3600 * math.hypot(header["CD1_1"], header.get("CD2_1", 0)) or None
    rotated = math.hypot(header.get("PC1_1", 1), header.get("PC2_1", 0))
    degrees = abs(header.get("CDELT1", 1)) * rotated
    return 3600 * degrees if 0 < degrees != 1 else _first_number(header, *_PIXEL_SCALES)


def _first_number(header: Any, *keywords: str) -> float | None:
    for keyword in keywords:
        with suppress(KeyError, TypeError, ValueError):
            if 0 < (value := float(header[keyword])) < math.inf:
                return value
    return None
