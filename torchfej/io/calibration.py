"""The size of a voxel, as ImageJ and OME record it."""

import math
import re
from contextlib import suppress
from xml.etree import ElementTree

import tifffile
from tifffile import RESUNIT

from torchfej.io.picture import VoxelSize

_INCH = 25.4e6
_PREFIXES = {"": 9, "k": 12, "d": 8, "c": 7, "m": 6, "u": 3, "n": 0, "p": -3, "f": -6}
_SPELLED = {"": 9, "kilo": 12, "deci": 8, "centi": 7, "milli": 6, "micro": 3, "nano": 0, "pico": -3}
_NANOMETRES = {
    **{f"{prefix}m": 10.0**power for prefix, power in _PREFIXES.items()},
    **{f"{p}{m}": 10.0**power for p, power in _SPELLED.items() for m in ("meter", "metre")},
    **dict.fromkeys(("å", "a", "angstrom", "ångström"), 0.1),
    **dict.fromkeys(("in", "inch", "inche"), _INCH),
    "micron": 1e3,
    "thou": _INCH / 1000,
    "pt": _INCH / 72,
    "li": _INCH / 12,
    "ft": _INCH * 12,
    "yd": _INCH * 36,
}
_TAG_UNITS: dict[int, str] = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm"}
# ImageJ takes over the resolution of any picture that it opens, as if it were a calibration.
_PRINTING_DPI = (1, 72, 75, 96, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 1200)


def voxel_size_of(page: tifffile.TiffPage) -> VoxelSize:
    """Give (z, y, x) in nanometres for the file's first image, as it is stored."""
    with suppress(ElementTree.ParseError):
        if page.is_ome and any(size := _ome_size(page.description)):
            return size
    return _imagej_size(page) if page.parent.is_imagej else (None, None, None)


def overrides_resolution_unit(page: tifffile.TiffPage) -> bool:
    """Whether ImageJ's description names another unit than the tag, which then does not count."""
    unit = (page.parent.imagej_metadata or {}).get("unit")
    return bool(unit) and _length(1, unit) != _length(1, _TAG_UNITS.get(page.resolutionunit))


def _ome_size(description: str) -> VoxelSize:
    pixels = ElementTree.fromstring(description).find(".//{*}Pixels")
    given = {} if pixels is None else pixels.attrib
    z, y, x = (
        _length(given.get(f"PhysicalSize{axis}"), given.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "ZYX"
    )
    return z, y, x


def _imagej_size(page: tifffile.TiffPage) -> VoxelSize:
    given = page.parent.imagej_metadata or {}
    unit = given.get("unit") or _TAG_UNITS.get(page.resolutionunit)
    depth = _length(given.get("spacing"), given.get("zunit", unit))
    if "XResolution" not in page.tags or min(page.resolution) <= 0:
        return depth, None, None
    width = _length(1 / page.resolution[0], unit)
    height = _length(1 / page.resolution[1], given.get("yunit", unit))
    on_paper = _length(1, unit) in (_INCH, _NANOMETRES["cm"])
    if on_paper and width and any(abs(_INCH / width - dpi) < 0.05 for dpi in _PRINTING_DPI):
        return None, None, None
    return depth, height, width


def _length(value: str | float | None, unit: object) -> float | None:
    # ImageJ escapes what is not ASCII, and both the micro sign and the Greek letter are in use.
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    name = name.strip().casefold().replace("\N{GREEK SMALL LETTER MU}", "u").removesuffix("s")
    try:
        length = abs(float(value or 0)) * _NANOMETRES.get(name, 0)
    except ValueError:
        return None
    return length if 0 < length < math.inf else None
