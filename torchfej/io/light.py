"""Whether a file says that its values are proportional to light, or are encoded for display."""

import struct

import imagecodecs
import numpy as np
from PIL import ExifTags

from torchfej.io.picture import Light, Metadata, Page, Picture
from torchfej.io.tiff.exif import parsed_exif

# By the transfer characteristics of ITU-T H.273. Video's curves are close to sRGB; HDR's are not.
_TRANSFERS: dict[int, Light] = dict.fromkeys((1, 4, 6, 13, 14, 15), "srgb")
_TRANSFERS[8] = "linear"
_DISPLAY_FORMATS = ("JPEG", "WebP", "HEIC", "AVIF")


def light_of(picture: Picture) -> Light | None:
    """Go by a stated response curve, else by what the reader found, else by the kind of file."""
    page = picture.pages[0]
    if page.metadata.cicp:
        return stated_light(page.metadata)
    if light := stated_light(page.metadata) or picture.light:
        return light
    return "srgb" if picture.format in _DISPLAY_FORMATS or _is_from_a_camera(page) else None


def stated_light(metadata: Metadata) -> Light | None:
    """Classify the response curve, in PNG's order of precedence: cICP, profile, sRGB, gAMA."""
    if metadata.cicp:
        return _TRANSFERS.get(metadata.cicp[1])
    if metadata.icc and (gamma := _gamma_of_profile(metadata.icc)):
        return _light_of_gamma(gamma)
    chunks = dict(metadata.colour_chunks)
    if b"sRGB" in chunks:
        return "srgb"
    if len(chunks.get(b"gAMA", b"")) == 4:
        (inverse,) = struct.unpack(">I", chunks[b"gAMA"])
        return _light_of_gamma(100_000 / inverse) if inverse else None
    return None


def _light_of_gamma(gamma: float) -> Light | None:
    if abs(gamma - 1) < 0.05:
        return "linear"
    return "srgb" if 1.7 < gamma < 2.7 else None


def _gamma_of_profile(profile: bytes) -> float | None:
    """Measure the exponent at mid-grey, which works however the profile stores its curve."""
    grey = profile[16:20] == b"GRAY"
    try:
        light = imagecodecs.cms_transform(
            np.full((1, 1) if grey else (1, 1, 3), 2**15, np.uint16),
            profile,
            imagecodecs.cms_profile("gray", gamma=1.0),
            colorspace="gray" if grey else "rgb",
            outcolorspace="gray",
        ).item()
    except (imagecodecs.CmsError, ValueError):
        return None
    return float(-np.log2(light / 2**16)) if light else None


def _is_from_a_camera(page: Page) -> bool:
    exif = parsed_exif(page.metadata.exif)
    named = ExifTags.Base.Make in exif or ExifTags.Base.Model in exif
    # Scientific detectors also give their make, but in grey files without photographic settings.
    return named and (len(page.pixels) == 3 or ExifTags.IFD.Exif in exif)
