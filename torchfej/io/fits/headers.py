"""What a FITS header says of how its pixels were taken, as far as restoring depends on it."""

import math
import re
from contextlib import suppress

from astropy.io import fits

from torchfej.io.picture import SkySampling

# The keywords for a pixel's side in arcseconds that stand beside or in place of coordinates.
_PIXEL_SCALES = ("PIXELSCL", "PIXSCALE", "SECPIX")
_MOSAIC_KEYWORDS = ("BAYERPAT", "COLORTYP", "BAYER", "CFAPAT", "CFA_PAT", "CFA-PAT")


def mosaic_in(header: fits.Header, height: int) -> str | None:
    """The colour filters that it names, row by row from the first stored pixel."""
    values = (str(header.get(keyword, "")).upper() for keyword in _MOSAIC_KEYWORDS)
    found = re.search(r"(?<![A-Z])[RGB]{4,}(?![A-Z])", " ".join(values))
    if found is None or len(found[0]) > 4:
        return found[0] if found else None
    column, row = (int(_first_number(header, f"{a}BAYROFF", f"BAYOFF{a}") or 0) for a in "XY")
    if header.get("ROWORDER") == "BOTTOM-UP":  # the pattern is that of the top, stored last
        row += height - 1
    return "".join(found[0][(y + row) % 2 * 2 + (x + column) % 2] for y in (0, 1) for x in (0, 1))


def sampling_in(header: fits.Header) -> SkySampling:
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
