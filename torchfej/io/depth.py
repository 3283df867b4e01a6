"""Changing the sample type of a picture that is about to be written."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np
import tifffile
import torch

from torchfej.io.image import full_scale
from torchfej.io.picture import Page, Picture, TiffLayout
from torchfej.io.tiff.tags import IMAGEJ_COUNTS, IMAGEJ_DATA, NO_DATA, no_data_value

Depth = Literal["same", "8", "16", "float"]

SAMPLE_TYPES = {"8": "uint8", "16": "uint16", "float": "float32"}
_IMAGEJ_RANGE = re.compile(r"^(min|max)=(-?[\d.]+(?:[eE][-+]?\d+)?)$", re.MULTILINE)
_IMAGEJ_FUNCTION = re.compile(r"^(cf|c\d|vunit|zeroclip)=.*\n?", re.MULTILINE)


def with_depth(picture: Picture, depth: Depth) -> Picture:
    """The picture in another sample type, with metadata that is still true.

    `"float"` is float32 in the file's own units, so that counts stay counts. `"8"` and `"16"` are
    unsigned and keep white as white; writing clips what lies outside.
    """
    if depth == "same":
        return picture
    notes = list(picture.notes)
    pages = tuple(_converted(page, np.dtype(SAMPLE_TYPES[depth]), notes) for page in picture.pages)
    return replace(picture, pages=pages, notes=tuple(dict.fromkeys(notes)))


def _converted(page: Page, sample_type: np.dtype, notes: list[str]) -> Page:
    if page.sample_type == sample_type and page.bits is None:
        return page
    white, new_white = page.white, full_scale(sample_type)
    was_inverted, will_be_inverted = page.sample_type.kind in "bu", sample_type.kind == "u"
    if page.tiff.photometric == "miniswhite" and was_inverted != will_be_inverted:
        page = page.mapped(lambda pixels: torch.cat([1 - pixels[:1], pixels[1:]]))
    if (alpha := page.alpha) is not None:
        opacity = np.nan_to_num(alpha / white).clip(0, 1)
        alpha = opacity if sample_type.kind == "f" else np.rint(opacity * new_white)
        alpha = alpha.astype(sample_type)
    if sample_type.kind == "f":
        page = page.mapped(lambda pixels: pixels * white)
    gain = 1.0 if sample_type.kind == "f" else new_white / white
    layout = _described_as(page.tiff, sample_type, gain, notes)
    return replace(page, sample_type=sample_type, alpha=alpha, bits=None, tiff=layout)


def _described_as(
    layout: TiffLayout, sample_type: np.dtype, gain: float, notes: list[str]
) -> TiffLayout:
    """Follow a change of type that multiplies the stored values by `gain`."""
    text = layout.description or ""
    if text.startswith("ImageJ="):
        text = _IMAGEJ_RANGE.sub(lambda found: f"{found[1]}={float(found[2]) * gain}", text)
        text, dropped = _IMAGEJ_FUNCTION.subn("", text)
        if dropped:
            notes.append("ImageJ's calibration of values left out, as it is for another depth")
    elif text.rstrip().endswith("OME>"):
        text = re.sub(r"<(\w+:)?Pixels\b[^>]*>", lambda tag: _retyped(tag[0], sample_type), text)
    if layout.lookup_table is not None:
        notes.append("ImageJ's lookup table left out, as it is for another depth")
    tags = _with_scaled_ranges(layout.tags, gain)
    if (marker := no_data_value(tags)) is not None and sample_type.kind != "f":
        marker = round(np.nan_to_num(marker * gain).clip(0, full_scale(sample_type)))
        others = (tag for tag in tags if tag[0] != NO_DATA)
        tags = (*others, (NO_DATA, "s", 0, b"%d" % marker, True))
    return replace(layout, description=text or None, tags=tags, lookup_table=None)


def _retyped(ome_pixels: str, sample_type: np.dtype) -> str:
    name = "float" if sample_type.kind == "f" else sample_type.name
    ome_pixels = re.sub(r"""\sSignificantBits\s*=\s*["']\d*["']""", "", ome_pixels)
    return re.sub(r"""(\s(?:Pixel)?Type\s*=\s*["'])[\w-]*""", rf"\g<1>{name}", ome_pixels)


def _with_scaled_ranges(tags: tuple[tuple, ...], gain: float) -> tuple[tuple, ...]:
    """Scale the display range that ImageJ keeps for each channel."""
    values = {tag[0]: tag[3] for tag in tags}
    if gain == 1 or IMAGEJ_DATA not in values:
        return tags
    counts = np.frombuffer(values[IMAGEJ_COUNTS], "<u4").tolist()
    metadata = tifffile.tifffile.imagej_metadata(values[IMAGEJ_DATA], counts, "<")
    if "Ranges" in metadata:
        metadata["Ranges"] = tuple(gain * limit for limit in metadata["Ranges"])
    others = (tag for tag in tags if tag[0] not in (IMAGEJ_COUNTS, IMAGEJ_DATA))
    return (*others, *tifffile.imagej_metadata_tag(metadata, "<"))
