"""Conversion between the numbers that files store and the float32 pixels that torch works on."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from torchfej.io.exif import orientation_of, upright, without_orientation
from torchfej.io.image import full_scale
from torchfej.io.picture import Metadata, Page

Frames = Iterable[tuple[np.ndarray, float | None]]  # grey or RGB, perhaps alpha; and a duration
WIDENED = {"bool": "uint8", "float16": "float32"}  # in FITS and OME, which lack these
_ROWS_AT_A_TIME = 64  # bounds the float64 temporaries of a large photo


def pages_of(frames: Frames, metadata: Metadata, notes: list[str]) -> tuple[Page, ...]:
    """Turned upright as the metadata says."""
    orientation, pages = orientation_of(metadata), []
    metadata = without_orientation(metadata, orientation, notes)
    for frame, duration in frames:
        samples = upright(np.atleast_3d(frame), orientation)
        alpha_index = -1 if samples.shape[-1] in (2, 4) else None
        page = page_from_samples(samples, notes, alpha_index=alpha_index)
        pages.append(replace(page, metadata=replace(metadata, duration=duration)))
    return tuple(pages)


def page_from_samples(
    samples: np.ndarray, notes: list[str], bits: int | None = None, alpha_index: int | None = None
) -> Page:
    """Make a page of upright `(H, W, S)` samples, adding to `notes` if precision is lost."""
    sample_type = samples.dtype.newbyteorder("=")
    if bits and sample_type.itemsize == 8:
        notes.append(f"64-bit integers scaled as {bits}-bit data")
    if sample_type.itemsize > (4 if sample_type.kind == "f" else 2):
        notes.append(f"{sample_type.name} samples are processed as float32, with 7 digits")

    planes = list(np.moveaxis(samples, -1, 0))
    alpha = None if alpha_index is None else planes.pop(alpha_index).astype(sample_type)
    pixels = np.empty((len(planes), *samples.shape[:2]), np.float32)
    with np.errstate(over="raise", invalid="ignore"):
        for plane, channel in zip(planes, pixels, strict=True):
            channel[...] = plane
        pixels /= np.float32(full_scale(sample_type, bits))
    return Page(torch.from_numpy(pixels), sample_type, alpha, bits)


def samples_from_page(page: Page, alpha_index: int | None = None) -> np.ndarray:
    """Return `(H, W, S)` samples of the page's stored type, with alpha last by default."""
    pixels = page.read().numpy(force=True)
    channels, height, width = pixels.shape
    slots = list(range(channels + (page.alpha is not None)))
    samples = np.empty((height, width, len(slots)), page.sample_type)
    if page.alpha is not None:
        samples[..., slots.pop(-1 if alpha_index is None else alpha_index)] = page.alpha
    for top in range(0, height, _ROWS_AT_A_TIME):
        rows = slice(top, top + _ROWS_AT_A_TIME)
        for slot, channel in zip(slots, pixels, strict=True):
            samples[rows, :, slot] = representable(channel[rows], page.sample_type, page.bits)
    return samples


def inverted(samples: np.ndarray, bits: int | None) -> np.ndarray:
    """Exchange black and white in the first sample, in place. Only unsigned types have a white."""
    if samples.dtype.kind in "bu":
        samples[..., 0] ^= samples.dtype.type(full_scale(samples.dtype, bits))
    return samples


def rgb_from_cmyk(
    samples: np.ndarray, metadata: Metadata, notes: list[str]
) -> tuple[np.ndarray, Metadata]:
    """Convert four inks to RGB of the same type, leaving any further samples as they are."""
    notes.append("CMYK converted to RGB")
    inks, others, white = samples[..., :4], samples[..., 4:], full_scale(samples.dtype)
    if metadata.icc and inks.dtype.kind == "u":
        import imagecodecs

        with suppress(imagecodecs.CmsError, ValueError):  # an unusable profile counts as none
            inks, srgb = np.ascontiguousarray(inks), imagecodecs.cms_profile("srgb")
            rgb = imagecodecs.cms_transform(
                inks, metadata.icc, srgb, colorspace="cmyk", outcolorspace="rgb"
            )
            return np.dstack([rgb, others]), replace(metadata, icc=srgb)
    rgb = (white - inks[..., :3]) * (1 - inks[..., 3:].astype(np.float32) / white)
    rgb = (rgb if inks.dtype.kind == "f" else np.rint(rgb, out=rgb)).astype(inks.dtype)
    return np.dstack([rgb, others]), replace(metadata, icc=None)


def bits_in_use(samples: np.ndarray) -> int | None:
    """Find the usual depth that holds 64-bit integers; `None` for any other type.

    numpy's default integer says nothing about range, and dividing by 2**63 would leave only black.
    """
    if samples.dtype.kind not in "iu" or samples.dtype.itemsize < 8:
        return None
    largest = max(int(samples.max()), -int(samples.min()) - 1)
    widest = 63 if samples.dtype.kind == "i" else 64
    return next(bits for bits in (8, 16, 32, widest) if largest < 2**bits)


def representable(values: np.ndarray, sample_type: np.dtype, bits: int | None) -> np.ndarray:
    if sample_type == np.float16:
        largest = float(np.finfo(np.float16).max)
        return np.where(np.isfinite(values), values.clip(-largest, largest), values)
    if sample_type.kind == "f":
        return values
    scale = full_scale(sample_type, bits)
    lowest = -scale - 1 if sample_type.kind == "i" else 0
    # As a float, the largest 64-bit integer rounds up and would wrap around.
    highest = float(scale) if float(scale) == scale else np.nextafter(float(scale), 0)
    return np.rint(values.astype(np.float64) * float(scale)).clip(float(lowest), highest)
