"""Whether a file says that its values are proportional to light, or are encoded for display."""

import re
import struct
from typing import Literal

import imagecodecs
import numpy as np
from PIL import ExifTags

from torchfej.io.picture import Light, Metadata, Page, Picture
from torchfej.io.tiff.exif import parsed_exif

_Curve = Light | Literal["other"]

# By the transfer characteristics of ITU-T H.273. Video's curves are close to sRGB; HDR's are not.
_TRANSFERS: dict[int, _Curve] = dict.fromkeys((1, 4, 6, 13, 14, 15), "srgb")
_TRANSFERS[8] = "linear"
_HDR = (16, 18)  # PQ and HLG
_DISPLAY_FORMATS = ("JPEG", "WebP", "HEIC", "AVIF")


def light_of(picture: Picture) -> Light | None:
    """Go by a stated response curve, else by what the reader found, else by the kind of file."""
    page = picture.pages[0]
    curve = stated_curve(page.metadata)
    if curve == "other":
        return picture.light
    is_for_display = picture.format in _DISPLAY_FORMATS or _is_from_a_camera(page)
    return curve or picture.light or ("srgb" if is_for_display else None)


def stated_curve(metadata: Metadata) -> _Curve | None:
    """In PNG's order of precedence: cICP, profile, sRGB, gAMA."""
    if metadata.cicp:
        return _TRANSFERS.get(metadata.cicp[1], "other")
    if metadata.icc and (curve := _curve_of_profile(metadata.icc)):
        return curve
    chunks = dict(metadata.colour_chunks)
    if b"sRGB" in chunks:
        return "srgb"
    if len(chunks.get(b"gAMA", b"")) == 4:
        (inverse,) = struct.unpack(">I", chunks[b"gAMA"])
        return _curve_of_gammas(np.array([100_000 / inverse])) if inverse else None
    return None


def _curve_of_gammas(gammas: np.ndarray) -> _Curve:
    if (abs(gammas - 1) < 0.05).all():
        return "linear"
    return "srgb" if ((gammas > 1.7) & (gammas < 2.7)).all() else "other"


def _curve_of_profile(profile: bytes) -> _Curve | None:
    """Measure the exponent at three greys, which works however the profile stores its curve."""
    # An HDR profile names its true curve in a tag, and holds one for ordinary displays beside it.
    if (tag := re.search(rb"cicp\0{4}.(.)\0[\0\1]", profile, re.DOTALL)) and tag[1][0] in _HDR:
        return "other"
    grey = profile[16:20] == b"GRAY"
    stored = np.array([[1, 2, 3]], np.uint16) * 2**14
    try:
        light = imagecodecs.cms_transform(
            stored if grey else np.stack([stored] * 3, -1),
            profile,
            imagecodecs.cms_profile("gray", gamma=1.0),
            colorspace="gray" if grey else "rgb",
            outcolorspace="gray",
        )
    except (imagecodecs.CmsError, ValueError):
        return None
    return _curve_of_gammas(np.log(light.ravel().clip(1) / 2**16) / np.log(stored[0] / 2**16))


def _is_from_a_camera(page: Page) -> bool:
    exif = parsed_exif(page.metadata.exif)
    named = ExifTags.Base.Make in exif or ExifTags.Base.Model in exif
    # Scientific detectors also give their make, but in grey files without photographic settings.
    return named and (len(page.pixels) == 3 or ExifTags.IFD.Exif in exif)
