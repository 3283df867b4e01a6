"""Writing TIFF: each page in the type and arrangement that it was read with."""

import os
import struct
from typing import BinaryIO

import numpy as np
import tifffile
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import DATATYPE, EXTRASAMPLE, RESUNIT

from torchfej.io.exif import DIRECTORIES, directory_of, parsed_exif
from torchfej.io.picture import Metadata, Page, Picture
from torchfej.io.samples import inverted, samples_from_page
from torchfej.io.tiff.tags import EXIF_TEXTS, XMP, no_data_value

CLASSIC_TIFF_BYTES = 2**32 - 2**26  # 32-bit offsets, less room for the tags
# tifffile writes no pointers to directories. Each is written under the code just below its own,
# which keeps the tags sorted, and is renamed once the directory has a place in the file.
_STAND_INS = {code: code - 1 for code in DIRECTORIES}


def write_tiff(file: BinaryIO, picture: Picture) -> None:
    """Write all pages, as BigTIFF if they would not fit otherwise."""
    size = sum(page.pixels.numel() * page.sample_type.itemsize for page in picture.pages)
    size += sum(page.alpha.nbytes for page in picture.pages if page.alpha is not None)
    big = size > CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(file, byteorder="<", bigtiff=big, ome=False) as writer:
        for page in picture.pages:
            _write_page(writer, page)
    if any(page.metadata.exif for page in picture.pages):
        _attach_directories(file, picture, big)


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

    planar_config = "separate" if layout.planar else "contig"
    samples = np.moveaxis(samples, -1, 0) if layout.planar and count > 1 else samples

    # ImageJ reads these numbers in the unit of its description, so they must not be converted.
    resolution, unit = layout.relative_resolution, layout.resolution_unit
    if resolution is None or unit not in list(RESUNIT):
        resolution, unit = metadata.dpi, RESUNIT.INCH if metadata.dpi else RESUNIT.NONE

    writer.write(
        samples if count > 1 else samples[..., 0],
        photometric=photometric,
        planarconfig=planar_config if count > 1 else None,
        extrasamples=_extra_samples(page, count, colours=3 if photometric == "rgb" else 1),
        bitspersample=packed_bits,
        compression="zlib" if layout.compressed and not packed_bits else None,
        contiguous=layout.contiguous,
        colormap=layout.lookup_table,
        iccprofile=metadata.icc,
        resolution=resolution,
        resolutionunit=unit,
        description=layout.description.encode() if layout.description else None,
        extratags=[*layout.tags, *_metadata_tags(metadata)],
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


def _metadata_tags(metadata: Metadata) -> list[tuple]:
    """The `extratags` for EXIF and XMP."""
    exif, xmp = parsed_exif(metadata.exif), metadata.xmp
    texts = {code: exif[code] for code in EXIF_TEXTS if isinstance(exif.get(code), str)}
    return [
        *((code, "s", 0, text.encode("latin-1", "replace"), False) for code, text in texts.items()),
        *((_STAND_INS[code], "I", 1, 0, False) for code in DIRECTORIES if code in exif),
        *([(XMP, "B", len(xmp), xmp, True)] if xmp else []),
    ]


def _attach_directories(file: BinaryIO, picture: Picture, big: bool) -> None:
    """Append each page's EXIF and GPS directories to a little-endian TIFF, and point to them."""
    file.seek(0)
    header = file.read(16 if big else 8)
    entry, kind = ("<HHQQ", DATATYPE.LONG8) if big else ("<HHII", DATATYPE.LONG)
    with tifffile.TiffFile(file, offset=0) as tiff:
        pointers = [
            (tag.offset, code, parsed_exif(page.metadata.exif))
            for written, page in zip(tiff.pages, picture.pages, strict=True)
            for code, stand_in in _STAND_INS.items()
            if (tag := written.aspage().tags.get(stand_in)) is not None
        ]
    for position, code, exif in pointers:
        directory = ImageFileDirectory_v2(header, group=code)
        directory.update(directory_of(exif, code))
        end = file.seek(0, os.SEEK_END)
        start = file.seek(end + end % 2)
        file.write(directory.tobytes(start))
        file.seek(position)
        file.write(struct.pack(entry, code, kind, 1, start))
