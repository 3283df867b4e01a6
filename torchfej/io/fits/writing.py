"""Writing FITS: new pixels under the old headers, between the HDUs that were not read."""

import io
import math
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from torchfej.io.fits.reading import lenient
from torchfej.io.picture import FitsImage, Page, Picture
from torchfej.io.samples import full_scale, samples_from_page

# These describe the old values or how they were stored.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_WIDENED = {"bool": "uint8", "float16": "float32"}


def write_fits(file: BinaryIO, picture: Picture) -> None:
    """Write a picture as the FITS file that it came from, or else as one image or cube."""
    pages = list(picture.pages)
    parts = picture.fits or (_without_header(pages),)
    with lenient():
        for number, part in enumerate(parts):
            if isinstance(part, bytes):
                file.write(part)
                continue
            count = math.prod(part.shape) // pages[0].pixels.numel()
            file.write(_encoded(part, pages[:count], primary=number == 0, alone=len(parts) == 1))
            del pages[:count]


def _without_header(pages: list[Page]) -> FitsImage:
    channels, height, width = pages[0].pixels.shape
    leading = (side for side in (len(pages), channels) if side > 1)
    return FitsImage("", (*leading, height, width), full_scale(pages[0].sample_type, pages[0].bits))


def _encoded(image: FitsImage, pages: list[Page], *, primary: bool, alone: bool) -> memoryview:
    sample_type = pages[0].sample_type
    data = np.stack([np.moveaxis(samples_from_page(page), -1, 0) for page in pages])
    data = data.reshape(image.shape).astype(_WIDENED.get(sample_type.name, sample_type), copy=False)
    header = fits.Header.fromstring(image.header)
    checksum = "CHECKSUM" in header
    for keyword in _STALE:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    gain = full_scale(sample_type, pages[0].bits) / image.white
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
