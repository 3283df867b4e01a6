"""Conversion to RGB of the colour models that cannot be restored as they are."""

from contextlib import suppress
from dataclasses import replace

import imagecodecs
import numpy as np

from torchfej.io.image import full_scale
from torchfej.io.picture import Metadata


def rgb_from_cmyk(
    samples: np.ndarray, metadata: Metadata, notes: list[str]
) -> tuple[np.ndarray, Metadata]:
    """Convert four inks to RGB of the same type, leaving any further samples as they are."""
    notes.append("CMYK converted to RGB")
    inks, others = samples[..., :4], samples[..., 4:]
    rgb, profile = None, None
    if metadata.icc and inks.dtype.kind == "u":
        with suppress(imagecodecs.CmsError, ValueError):  # an unusable profile counts as none
            srgb = imagecodecs.cms_profile("srgb")
            rgb = imagecodecs.cms_transform(
                np.ascontiguousarray(inks),
                metadata.icc,
                srgb,
                colorspace="cmyk",
                outcolorspace="rgb",
            )
            profile = srgb
    if rgb is None:
        rgb = _uncalibrated_rgb(inks)
    return np.concatenate([rgb, others], axis=-1), replace(metadata, icc=profile)


def rgb_from_palette(samples: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """Look up indices in a TIFF's `(3, N)` palette, giving 8 bits where that loses nothing."""
    if palette.max() < 256:  # old writers fill the 16-bit entries with 8-bit colours
        palette = palette.astype(np.uint8)
    elif not (palette % 257).any() or not (palette % 256).any():
        palette = (palette >> 8).astype(np.uint8)
    indices, others = samples[..., 0], samples[..., 1:]
    if others.size:
        others = np.rint(others * (full_scale(palette.dtype) / full_scale(samples.dtype)))
    rgb = palette.T[indices.view(np.uint8) if indices.dtype == bool else indices]
    return np.concatenate([rgb, others.astype(palette.dtype)], axis=-1)


def _uncalibrated_rgb(inks: np.ndarray) -> np.ndarray:
    scale = full_scale(inks.dtype)
    brightness = 1 - inks[..., 3:].astype(np.float32) / scale
    rgb = (scale - inks[..., :3]) * brightness
    return (rgb if inks.dtype.kind == "f" else np.rint(rgb, out=rgb)).astype(inks.dtype)
