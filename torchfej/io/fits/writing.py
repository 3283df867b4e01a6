"""Writing FITS: new pixels under the old headers, between the HDUs that were not read."""

import io
import math
import re
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from torchfej import __version__
from torchfej.io.fits.reading import lenient
from torchfej.io.picture import FitsImage, Page, Picture
from torchfej.io.samples import WIDENED, samples_from_page

# These describe the old values or how they were stored.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
# AIPS states the beam in HISTORY cards, and CASA may give one for each plane in a table.
_BEAM = re.compile(r"\bBMAJ *=|CASAMBM *= +T|BUNIT *= *'[^']*BEAM", re.IGNORECASE)
_BEAM_IS_STALE = "BMAJ, BMIN and units per beam still refer to the beam before restoring"


def write_fits(file: BinaryIO, picture: Picture) -> tuple[str, ...]:
    """As the file that it came from, or else as one image or cube. Gives notes on stale cards."""
    notes = (_BEAM_IS_STALE,) if _states_a_beam(picture) else ()
    history = (f"Restored by torchfej {__version__}", *notes) if picture.fits else ()
    pages = list(picture.pages)
    parts = picture.fits or (_without_header(pages),)
    with lenient():
        for number, part in enumerate(parts):
            if isinstance(part, bytes):
                file.write(part)
                continue
            count = math.prod(part.shape) // pages[0].pixels.numel()
            is_alone = len(parts) == 1
            file.write(_encoded(part, pages[:count], history, primary=number == 0, alone=is_alone))
            del pages[:count]
    return notes


def _states_a_beam(picture: Picture) -> bool:
    headers = [part.header for part in picture.fits if isinstance(part, FitsImage)]
    headers += [part.decode("latin-1") for part in picture.fits[:1] if isinstance(part, bytes)]
    cards = (text[at : at + 80] for text in headers for at in range(0, len(text), 80))
    return any(map(_BEAM.search, cards))


def _without_header(pages: list[Page]) -> FitsImage:
    channels, height, width = pages[0].pixels.shape
    leading = (side for side in (len(pages), channels) if side > 1)
    return FitsImage("", (*leading, height, width), pages[0].white)


def _encoded(
    image: FitsImage, pages: list[Page], history: tuple[str, ...], *, primary: bool, alone: bool
) -> memoryview:
    sample_type = pages[0].sample_type
    data = np.stack([np.moveaxis(samples_from_page(page), -1, 0) for page in pages])
    data = data.reshape(image.shape).astype(WIDENED.get(sample_type.name, sample_type), copy=False)
    header = fits.Header.fromstring(image.header)
    checksum = "CHECKSUM" in header
    for keyword in _STALE:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    for line in history:
        header.add_history(line)
    gain = pages[0].white / image.white
    if sample_type.kind != "f" and gain != 1:
        unit = header.pop("BUNIT", "their unit")
        header.add_history(f"Values in {unit} multiplied by {gain:.9g} for {sample_type.name}")

    unit = (fits.PrimaryHDU if primary else fits.ImageHDU)(data, header)
    if primary and not alone:
        unit.header.set("EXTEND", True, after=f"NAXIS{data.ndim}")
    # astropy writes an extension only behind a primary HDU, which is cut off again.
    units = fits.HDUList([unit] if primary else [fits.PrimaryHDU(), unit])
    buffer = io.BytesIO()
    units.writeto(buffer, output_verify="silentfix+ignore", checksum=checksum)
    return buffer.getbuffer()[0 if primary else len(units[0].header.tostring()) :]
