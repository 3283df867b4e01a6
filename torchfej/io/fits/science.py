"""Telling a FITS file's science images from their masks, variances and other maps."""

import re
from collections.abc import Mapping

import numpy as np

from torchfej.io.fits.units import Unit

# Where archives say what an HDU holds. Rubin uses EXTTYPE, ESO HDUCLAS2 and NOIRLab PRODTYPE.
_LABELS = ("EXTNAME", "EXTTYPE", "HDUCLAS2", "PRODTYPE")
_SCIENCE = re.compile(r"\b(SCI|SCIENCE)\b")
_PLAIN_SCIENCE = re.compile(r"\b(IMAGE|DATA|FLUX)\b")
_CHIP = re.compile(r"\b(CCD|CHIP|AMP)")
_MAP = re.compile(
    r"MASK|WEIGHT|VARIANCE|UNCERT|\b(ERR(ORS?)?|I?VAR|INVVAR|STAT|STD(DEV)?|SIG(MA)?|RMS|NOISE|UNC"
    r"|W[GH]?T|WTMAP|MSK|DQ|BPM|FLAGS?|QUAL(ITY)?|CON|CTX|COV(ERAGE)?|EXP(MAP|TIME)|SAMP|TIME|AREA"
    r"|BKG|BACKGROUND|SEGMAP|THUMB(NAIL)?|PREVIEW)\b"
)
_DISTORTION_TABLES = ("D2IMARR", "WCSDVARR")
_MOST_FLAG_VALUES = 64
_LOOKED_AT = 256
# Two exposures of one field differ in their noise, so far fewer of their steps go the same way.
_SAME_STEPS = 0.98


def science_by_header(units: list[Unit]) -> list[Unit]:
    """The first science image and the other chips of its mosaic, as far as headers tell."""
    images = [
        unit
        for unit in units
        if len(unit.shape) >= 2
        and all(unit.shape)
        and unit.text("EXTNAME") not in _DISTORTION_TABLES
    ]
    candidates = [unit for unit in images if not _MAP.search(_label(unit))]
    if not candidates:  # a map by itself is the file's image
        return [unit for unit in images if _label(unit) == _label(images[0])]
    for mark in (_SCIENCE, _PLAIN_SCIENCE):
        if any(mark.search(_label(unit)) for unit in candidates):
            return [u for u in candidates if mark.search(_label(u)) or _CHIP.search(_label(u))]
    return [unit for unit in candidates if _is_chip_beside(candidates[0], unit)]


def science_by_values(images: Mapping[Unit, np.ndarray]) -> list[Unit]:
    """Leave out the masks and variances among images whose headers do not say what they are."""
    patches = {unit: _patch(samples) for unit, samples in images.items() if not _label(unit)}
    masks = [unit for unit, patch in patches.items() if _holds_flags(patch)]
    if len(patches) < 2 or len(masks) == len(patches):
        return list(images)
    # If masks come at even steps, each belongs to a set of an image and perhaps its variance.
    order, size = list(patches), len(patches) // max(len(masks), 1)
    others = [unit for unit in order if unit not in masks]
    if masks and size in (2, 3) and order[order.index(masks[0]) :: size] == masks:
        chips = others[:: size - 1]
    else:
        chips = others[:1]
        for unit in others[1:]:
            if _kind(unit) == _kind(chips[-1]) and not _follows(patches[unit], patches[chips[-1]]):
                chips.append(unit)
    return [unit for unit in images if unit in chips or unit not in patches]


def _label(unit: Unit) -> str:
    """The words for what an HDU holds, without the numbers of detectors."""
    words = re.findall("[A-Z]+", " ".join(map(unit.text, _LABELS)).replace("COMPRESSED_IMAGE", ""))
    return " ".join(word for word in words if word != "PRIMARY")


def _kind(unit: Unit) -> tuple[bool, str]:
    """What all chips of a mosaic share: whether they hold floats, and their physical unit."""
    return unit.text("ZBITPIX" if unit.is_compressed else "BITPIX")[:1] == "-", unit.text("BUNIT")


def _is_chip_beside(first: Unit, other: Unit) -> bool:
    label, is_alike = _label(other), sorted(other.shape) == sorted(first.shape)
    if _CHIP.search(label) or (label and label == _label(first)):
        return True
    if first.number == 0:  # what follows a primary image under a name of its own describes it
        return other is first or (is_alike and not label)
    is_numbered = all(re.search(r"\d", unit.text("EXTNAME")) for unit in (first, other))
    is_peer = (is_alike or is_numbered) and _kind(other) == _kind(first) and "PSF" not in label
    return is_peer or label == _label(first)


def _patch(samples: np.ndarray) -> np.ndarray:
    """The middle of the first plane."""
    plane = samples[(0,) * (samples.ndim - 2)]
    top, left = (max(side - _LOOKED_AT, 0) // 2 for side in plane.shape)
    return np.nan_to_num(plane[top : top + _LOOKED_AT, left : left + _LOOKED_AT].astype(float))


def _holds_flags(patch: np.ndarray) -> bool:
    _, counts = np.unique(patch, return_counts=True)
    return len(counts) == 2 or (len(counts) <= _MOST_FLAG_VALUES and counts.max() > patch.size / 2)


def _follows(patch: np.ndarray, image: np.ndarray) -> bool:
    """Whether it is a function of the image, noise and all, as a variance or a weight is."""
    if patch.shape != image.shape or np.array_equal(patch, image):
        return False
    agreement = np.sign(np.diff(patch)) * np.sign(np.diff(image))
    return abs(agreement.sum()) > _SAME_STEPS * np.count_nonzero(agreement)
