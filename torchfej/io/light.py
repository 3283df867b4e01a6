"""A file's colour space: how its values relate to light, and the ICC profile that says so."""

import io
import re
import struct
from contextlib import suppress
from typing import Literal

import numpy as np
from PIL import ExifTags, Image, ImageCms

from torchfej.io.exif import parsed_exif
from torchfej.io.picture import Light, Metadata, Page, Picture

_Curve = Light | Literal["other"]

# Transfer characteristics, as ITU-T H.273 numbers them. Video's curves are close to sRGB.
_LINEAR, _SRGB, _PQ, _HLG = 8, 13, 16, 18
_TRANSFERS: dict[int, _Curve] = {_LINEAR: "linear", **dict.fromkeys((1, 4, 6, 13, 14, 15), "srgb")}
# White, red, green and blue as (x, y), by their number there: sRGB, BT.2020, Display P3.
_CHROMATICITIES: dict[int, tuple[float, ...]] = {
    1: (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06),
    9: (0.3127, 0.329, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    12: (0.3127, 0.329, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
}
_CHANNELS = {b"GRAY": 1, b"RGB ": 3, b"CMYK": 4, b"Lab ": 0, b"YCbr": 0}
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
    return _curve_of_gammas(np.array([gamma])) if (gamma := _gamma(chunks)) else None


def fits_channels(profile: bytes, channels: int) -> bool:
    """Whether a profile can describe grey or RGB pixels. Other channel counts are not judged."""
    return channels not in (1, 3) or _CHANNELS.get(profile[16:20], channels) == channels


def is_plain_srgb(metadata: Metadata) -> bool:
    """Whether cICP and the colour chunks say only what every viewer assumes anyway."""
    if metadata.cicp:
        return tuple(metadata.cicp) == (1, _SRGB, 0, 1)
    return not metadata.colour_chunks or b"sRGB" in dict(metadata.colour_chunks)


def profile_for(metadata: Metadata, channels: int) -> bytes | None:
    """A profile that means the same as cICP, else the stated one, else as gAMA and cHRM."""
    if metadata.cicp and channels in (1, 3):
        primaries, transfer, _, full_range = metadata.cicp
        if primaries in _CHROMATICITIES and transfer in (_LINEAR, _SRGB) and full_range:
            gamma = 1.0 if transfer == _LINEAR else None
            return made_profile(channels, gamma, _CHROMATICITIES[primaries])
    if metadata.icc and fits_channels(metadata.icc, channels):
        return metadata.icc
    if metadata.icc:
        return made_profile(channels, 1.0) if stated_curve(metadata) == "linear" else None
    chunks = dict(metadata.colour_chunks)
    if metadata.cicp or channels not in (1, 3) or (b"gAMA" in chunks and not _gamma(chunks)):
        return None
    with suppress(struct.error, RuntimeError):  # the latter is what imagecodecs raises
        stated = struct.unpack(">8I", chunks[b"cHRM"]) if b"cHRM" in chunks else ()
        return made_profile(channels, _gamma(chunks), tuple(n / 100_000 for n in stated))
    return None


def made_profile(channels: int, gamma: float | None, points: tuple[float, ...] = ()) -> bytes:
    """Of a power law, or else of sRGB's curve. Without `points`, it has sRGB's primaries."""
    import imagecodecs

    points, srgb = points or _CHROMATICITIES[1], _decoded(np.linspace(0, 1, 1024, dtype=np.float32))
    return imagecodecs.cms_profile(
        "gray" if channels == 1 else "rgb",
        whitepoint=points[:2],
        primaries=None if channels == 1 else points[2:],
        gamma=gamma,
        transferfunction=None if gamma else srgb,
    )


def _decoded(srgb: np.ndarray) -> np.ndarray:
    return np.where(srgb <= 0.04045, srgb / 12.92, ((srgb + 0.055) / 1.055) ** 2.4)


def _gamma(chunks: dict[bytes, bytes]) -> float | None:
    body = chunks.get(b"gAMA", b"")
    return 100_000 / int.from_bytes(body) if len(body) == 4 and any(body) else None


def _curve_of_gammas(gammas: np.ndarray) -> _Curve:
    if (abs(gammas - 1) < 0.05).all():
        return "linear"
    return "srgb" if ((gammas > 1.7) & (gammas < 2.7)).all() else "other"


def _curve_of_profile(profile: bytes) -> _Curve | None:
    """Measure the exponent at three greys, which works however the profile stores its curve."""
    # An HDR profile names its true curve in a tag, and holds one for ordinary displays beside it.
    if re.search(rb"cicp\0{4}.[%c%c]\0[\0\1]" % (_PQ, _HLG), profile, re.DOTALL):
        return "other"
    stored, screen = np.array([[64, 128, 192]], np.uint8), ImageCms.createProfile("sRGB")
    greys = Image.fromarray(stored).convert("L" if profile[16:20] == b"GRAY" else "RGB")
    with suppress(ImageCms.PyCMSError):
        shown = ImageCms.profileToProfile(greys, io.BytesIO(profile), screen, outputMode="RGB")
        light = _decoded(np.asarray(shown).mean(-1).clip(0.1) / 255)
        return _curve_of_gammas(np.log(light) / np.log(stored / 255))
    return None


def _is_from_a_camera(page: Page) -> bool:
    exif = parsed_exif(page.metadata.exif)
    named = ExifTags.Base.Make in exif or ExifTags.Base.Model in exif
    # Scientific detectors also give their make, but in grey files without photographic settings.
    return named and (len(page.pixels) == 3 or ExifTags.IFD.Exif in exif)
