"""ICC profiles: which pixels one fits, and making one of what PNG and HEIF say in numbers."""

import struct

import imagecodecs
import numpy as np

from torchfej.io.picture import Metadata

# White, red, green and blue as (x, y), by their number in ITU-T H.273: sRGB, BT.2020, Display P3.
_CHROMATICITIES: dict[int, tuple[float, ...]] = {
    1: (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06),
    9: (0.3127, 0.329, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    12: (0.3127, 0.329, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
}
_LINEAR, _SRGB = 8, 13
_CHANNELS = {b"GRAY": 1, b"RGB ": 3, b"CMYK": 4, b"Lab ": 0, b"YCbr": 0}


def fits_channels(profile: bytes, channels: int) -> bool:
    """Whether a profile can describe grey or RGB pixels. Other channel counts are not judged."""
    return channels not in (1, 3) or _CHANNELS.get(profile[16:20], channels) == channels


def linear_profile(channels: int) -> bytes:
    """Make the profile of linear light, in grey or with sRGB's primaries."""
    return _profile(channels, _CHROMATICITIES[1], 1.0)


def is_plain_srgb(metadata: Metadata) -> bool:
    """Whether cICP and the colour chunks say only what every viewer assumes anyway."""
    if metadata.cicp:
        return tuple(metadata.cicp) == (1, _SRGB, 0, 1)
    return not metadata.colour_chunks or b"sRGB" in dict(metadata.colour_chunks)


def equivalent_profile(metadata: Metadata, channels: int) -> bytes | None:
    """Make a profile that means the same as cICP, or gAMA and cHRM, if there is one."""
    if channels not in (1, 3):
        return None
    if metadata.cicp:
        primaries, transfer, _, full_range = metadata.cicp
        if primaries not in _CHROMATICITIES or transfer not in (_LINEAR, _SRGB) or not full_range:
            return None
        return _profile(channels, _CHROMATICITIES[primaries], 1.0 if transfer == _LINEAR else None)
    chunks = dict(metadata.colour_chunks)
    try:
        gamma = 100_000 / struct.unpack(">I", chunks[b"gAMA"])[0] if b"gAMA" in chunks else None
        points = _CHROMATICITIES[1]
        if b"cHRM" in chunks:
            points = tuple(n / 100_000 for n in struct.unpack(">8I", chunks[b"cHRM"]))
        return _profile(channels, points, gamma)
    except (struct.error, ZeroDivisionError, imagecodecs.CmsError):
        return None


def _profile(channels: int, points: tuple[float, ...], gamma: float | None) -> bytes:
    """Make a profile with a power law or, without `gamma`, with sRGB's curve."""
    curve = None
    if gamma is None:
        stored = np.linspace(0, 1, 1024, dtype=np.float32)
        curve = np.where(stored <= 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)
    return imagecodecs.cms_profile(
        "gray" if channels == 1 else "rgb",
        whitepoint=points[:2],
        primaries=None if channels == 1 else points[2:],
        gamma=gamma,
        transferfunction=curve,
    )
