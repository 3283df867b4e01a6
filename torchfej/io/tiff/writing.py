"""Writing TIFF: each page in the type and arrangement that it was read with."""

from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, RESUNIT

from torchfej.io.picture import Page, Picture
from torchfej.io.samples import inverted, samples_from_page
from torchfej.io.tiff.exif import attach_directories, exif_tags
from torchfej.io.tiff.tags import XMP, no_data_value

CLASSIC_TIFF_BYTES = 2**32 - 2**26  # 32-bit offsets, less room for the tags


def write_tiff(file: BinaryIO, picture: Picture) -> None:
    """Write all pages, as BigTIFF if they would not fit otherwise."""
    size = sum(
        (page.pixels.numel() + (0 if page.alpha is None else page.alpha.size))
        * page.sample_type.itemsize
        for page in picture.pages
    )
    big = size > CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(file, byteorder="<", bigtiff=big, ome=False) as writer:
        for page in picture.pages:
            _write_page(writer, page)
    blocks = [page.metadata.exif for page in picture.pages]
    if any(blocks):
        attach_directories(file, blocks)


def _write_page(writer: tifffile.TiffWriter, page: Page) -> None:
    layout, metadata = page.tiff, page.metadata
    samples = samples_from_page(page, layout.alpha_index)
    count = samples.shape[-1]
    if (marker := no_data_value(layout.tags)) is not None:
        _mark_no_data(samples, marker, page)
    photometric: str = layout.photometric or ("rgb" if len(page.pixels) == 3 else "minisblack")
    if photometric == "miniswhite":
        samples = inverted(samples, page.bits)
    if layout.lookup_table is not None and page.sample_type == np.uint8:
        photometric = "palette"
    packed_bits = page.bits if page.sample_type.itemsize < 8 else None

    planar_config = None
    if count == 1:
        samples = samples[..., 0]
    elif layout.planar:
        samples, planar_config = np.moveaxis(samples, -1, 0), "separate"
    else:
        planar_config = "contig"

    # ImageJ reads these numbers in the unit of its description, so they must not be converted.
    resolution, unit = layout.relative_resolution, layout.resolution_unit
    if resolution is None or unit not in list(RESUNIT):
        resolution, unit = metadata.dpi, RESUNIT.INCH if metadata.dpi else RESUNIT.NONE

    xmp = [(XMP, "B", len(metadata.xmp), metadata.xmp, True)] if metadata.xmp else []

    writer.write(
        samples,
        photometric=photometric,
        planarconfig=planar_config,
        extrasamples=_extra_samples(page, count, colours=3 if photometric == "rgb" else 1),
        bitspersample=packed_bits,
        compression="zlib" if layout.compressed and not packed_bits else None,
        contiguous=layout.contiguous,
        colormap=layout.lookup_table,
        iccprofile=metadata.icc,
        resolution=resolution,
        resolutionunit=unit,
        description=layout.description.encode() if layout.description else None,
        extratags=[*layout.tags, *exif_tags(metadata.exif), *xmp],
        software=False,
        metadata=None,
    )


def _mark_no_data(samples: np.ndarray, marker: float, page: Page) -> None:
    """Put the marker where there were no data, and move a result that rounds to it by one."""
    if samples.dtype.kind in "iu" and (is_marked := samples == marker).any():
        samples[is_marked] = marker - 1 if marker > 0 else marker + 1
    if page.tiff.no_data is not None:
        samples[page.tiff.no_data] = marker


def _extra_samples(page: Page, count: int, colours: int) -> list[EXTRASAMPLE] | None:
    kinds = [EXTRASAMPLE.UNSPECIFIED] * count
    if page.alpha is not None:
        kind = EXTRASAMPLE.ASSOCALPHA if page.tiff.premultiplied else EXTRASAMPLE.UNASSALPHA
        kinds[page.tiff.alpha_index or -1] = kind
    return kinds[colours:] or None
