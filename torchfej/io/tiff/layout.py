"""What a TIFF page's tags say about its arrangement, and about the size of a voxel."""

import re

import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from torchfej.io.image import VoxelSize
from torchfej.io.picture import TiffLayout
from torchfej.io.tiff.tags import copied_tags
from torchfej.io.units import INCH, nanometres

_ALPHA_KINDS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_IMAGEJ_TAGS = (50838, 50839)  # display ranges, channel colours, slice labels
_OME_FILE_REFERENCE = re.compile(r"<((?:\w+:)?UUID)\b[^>]*>([^<]*)</\1>")

_TAG_UNITS: dict[int, str] = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm"}
# ImageJ takes over the resolution of any picture that it opens, as if it were a calibration.
_PRINTING_DPI = (1, 72, 75, 96, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 1200)


def layout_of(page: tifffile.TiffPage, colours: int, notes: list[str]) -> TiffLayout:
    """Describe a page whose samples, as they are kept, start with 1 or 3 `colours`."""
    imagej = page.parent.is_imagej
    extras = list(page.extrasamples)
    if not extras and page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4:
        extras = [EXTRASAMPLE.UNASSALPHA]  # writers often leave the fourth sample undeclared
    alpha = next((index for index, kind in enumerate(extras) if kind in _ALPHA_KINDS), None)
    inverted = page.photometric == PHOTOMETRIC.MINISWHITE
    return TiffLayout(
        photometric="rgb" if colours == 3 else "miniswhite" if inverted else "minisblack",
        planar=page.planarconfig == PLANARCONFIG.SEPARATE,
        compressed=page.compression != COMPRESSION.NONE,
        contiguous=imagej and page.compression == COMPRESSION.NONE,
        alpha_index=None if alpha is None else colours + alpha,
        premultiplied=alpha is not None and extras[alpha] == EXTRASAMPLE.ASSOCALPHA,
        description=_description(page, notes),
        relative_resolution=_resolution(page),
        resolution_unit=page.resolutionunit,
        lookup_table=page.colormap if imagej and colours == 1 else None,
        tags=(*_imagej_tags(page), *copied_tags(page, notes)),
    )


def dpi_of(page: tifffile.TiffPage) -> tuple[float, float] | None:
    """Return the resolution in dots per inch, if it has a physical unit."""
    if page.resolutionunit == RESUNIT.NONE or _resolution(page) is None:
        return None
    return None if overrides_resolution_unit(page) else page.get_resolution(RESUNIT.INCH)


def _resolution(page: tifffile.TiffPage) -> tuple[float, float] | None:
    return page.resolution if "XResolution" in page.tags and min(page.resolution) > 0 else None


def _description(page: tifffile.TiffPage, notes: list[str]) -> str | None:
    text = page.description
    if page.is_ome:
        # References by file name would lead a reader of the result back to the input.
        files = {uuid for _, uuid in _OME_FILE_REFERENCE.findall(text)}
        if len(files) > 1:
            notes.append("OME metadata that spans several files left out")
            return None
        return _OME_FILE_REFERENCE.sub("", text)
    if page.is_shaped and '"truncated": true' in text:
        return text.replace('"truncated": true', '"truncated": false')
    return text or None


def _imagej_tags(page: tifffile.TiffPage) -> tuple[tuple, ...]:
    """Encode ImageJ's binary metadata anew, because its byte order follows the file's."""
    if not all(code in page.tags for code in _IMAGEJ_TAGS):
        return ()
    metadata = page.tags.valueof(_IMAGEJ_TAGS[1])
    return tuple(tifffile.imagej_metadata_tag(metadata, "<")) if isinstance(metadata, dict) else ()


def overrides_resolution_unit(page: tifffile.TiffPage) -> bool:
    """Whether ImageJ's description names another unit than the tag, which then does not count."""
    unit = (page.parent.imagej_metadata or {}).get("unit")
    return bool(unit) and nanometres(1, unit) != nanometres(1, _TAG_UNITS.get(page.resolutionunit))


def imagej_voxel_size(page: tifffile.TiffPage) -> VoxelSize:
    """(z, y, x) in nanometres, as the page is stored."""
    given = page.parent.imagej_metadata or {}
    unit = given.get("unit") or _TAG_UNITS.get(page.resolutionunit)
    on_paper = nanometres(1, unit) in (INCH, nanometres(1, "cm"))
    # ImageJ leaves out a spacing of 1.
    has_depth = given.get("slices", 1) != 1 and not on_paper
    depth = nanometres(given.get("spacing", 1 if has_depth else None), given.get("zunit", unit))
    if "XResolution" not in page.tags or min(page.resolution) <= 0:
        return depth, None, None
    width = nanometres(1 / page.resolution[0], unit)
    height = nanometres(1 / page.resolution[1], given.get("yunit", unit))
    if on_paper and width and any(abs(INCH / width - dpi) < 0.05 for dpi in _PRINTING_DPI):
        return None, None, None
    return depth, height, width
