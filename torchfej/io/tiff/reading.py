"""Reading TIFF: every full-resolution page, in whatever way it is stored."""

import logging
import math
import mmap
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG
from torch import Tensor

from torchfej.io.colour import rgb_from_cmyk, rgb_from_palette
from torchfej.io.errors import Caution, FileContentError, check_pixel_count
from torchfej.io.npy import MOST_CHANNELS
from torchfej.io.orientation import swaps_sides, upright
from torchfej.io.picture import Light, Metadata, Page, Picture, TiffLayout
from torchfej.io.samples import bits_in_use, inverted, page_from_samples
from torchfej.io.tiff.exif import read_exif
from torchfej.io.tiff.layout import dpi_of, layout_of
from torchfej.io.tiff.series import Numbers, check_complete, members_of, series_in
from torchfej.io.tiff.tags import no_data_value, xmp_of
from torchfej.io.tiff.windows import has_windows, windows_of

_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_DESCRIPTION_LOST = "OME metadata left out, as it describes the pages as they were stored"

# Damage is reported by an exception here; without a handler tifffile would print it as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(path: Path, max_pixels: int) -> Picture:
    """All pages in the order they are stored, without thumbnails and pyramid levels."""
    notes: list[str] = []
    pages: list[Page] = []
    numbers: Numbers = {}
    for member in (members := members_of(path)):
        if not member.exists():
            raise FileContentError(path, f"is part of a set that lacks {member.name}. Copy it too.")
        with tifffile.TiffFile(member) as tiff:
            for index, own in _pages_by_directory(member, tiff, max_pixels, notes):
                numbers[member, index] = range(len(pages), len(pages) + len(own))
                pages += own
    with tifffile.TiffFile(path) as tiff:
        light: Light | None = "linear" if tiff.is_imagej or tiff.is_ome else None
        try:
            series = series_in(path, tiff, numbers)
            if not all(Picture(tuple(pages[n] for n in e.pages.flat)).is_uniform for e in series):
                raise ValueError("the planes of one image differ")
        except Exception as error:  # the pixels are sound, whatever is wrong with their description
            if len(members) > 1:
                raise EOFError("the files of its set do not make up its image") from error
            series = ()
            notes += [Caution("its axes are ignored: they do not fit its pages")] * bool(light)
    return Picture(tuple(pages), "TIFF", tuple(notes), series=series, light=light)


def _pages_by_directory(
    path: Path, tiff: tifffile.TiffFile, max_pixels: int, notes: list[str]
) -> Iterator[tuple[int, list[Page]]]:
    directories = [page.aspage() for page in tiff.pages]
    check_complete(tiff, directories)
    images = [page for page in directories if not (page.is_reduced or page.is_mask)]
    if not images and directories[0].subifds:
        raise FileContentError(path, "has only a preview as its page. Export it as plain TIFF.")
    images = images or directories[:1]
    if len(images) < len(directories) or images[0].subifds:
        notes.append("thumbnails, masks and pyramid levels left out")
    if any(image.dtype is None for image in images):
        raise ValueError("samples of an unknown type")
    # OME-XML counts directories, so it no longer fits if one before the last page is gone.
    is_misdescribed = tiff.is_ome and images != directories[: len(images)]
    notes += [_DESCRIPTION_LOST] * is_misdescribed

    hidden_stack = _stack_behind_one_directory(tiff)
    repeats = hidden_stack.size // images[0].size if hidden_stack else 1
    whole = [image for image in images if not has_windows(image)]
    slices = repeats * sum(image.imagedepth for image in images)
    check_pixel_count(path, repeats * sum(map(_pixel_count, whole)) or 1, max_pixels, slices)
    stacks = {each.index: _slices(each, _decoded(path, hidden_stack or each)) for each in whole}
    wide = max((bits_in_use(stack) or 0 for stack in stacks.values()), default=0)  # one for all
    for image in images:
        if image.index in stacks:
            pages = _pages(path, image, stacks.pop(image.index), wide, notes)
        else:
            pages = _lazy_pages(path, image, repeats * image.imagedepth, notes)
        if is_misdescribed:
            pages = [replace(page, tiff=replace(page.tiff, description=None)) for page in pages]
        yield image.index, pages


def _lazy_pages(path: Path, page: tifffile.TiffPage, count: int, notes: list[str]) -> list[Page]:
    corners = np.zeros((count, 1, 1, page.samplesperpixel), page.dtype)
    window, bits = windows_of(path, page, count), _packed_bits(page)

    def fetch(number: int, rows: slice, columns: slice) -> Tensor:
        samples = _as_grey_or_rgb(path, page, window(number, rows, columns), Metadata(), bits, [])
        return page_from_samples(samples[0], Metadata(), [], bits=bits).pixels

    return [
        like.lazy((len(like.pixels), page.imagelength, page.imagewidth), partial(fetch, number))
        for number, like in enumerate(_pages(path, page, corners, 0, notes))
    ]


def _stack_behind_one_directory(tiff: tifffile.TiffFile) -> tifffile.TiffPageSeries | None:
    """Find a stack that has tags for its first slice only, as ImageJ writes beyond 4 GB."""
    if len(tiff.pages) == 1 and (tiff.is_imagej or tiff.is_stk or tiff.is_shaped):
        series = tiff.series[0]
        if series.size > tiff.pages.first.size:
            return series
    return None


def _pixel_count(page: tifffile.TiffPage) -> int:
    count = math.prod((page.imagedepth, page.imagelength, page.imagewidth))
    return count * page.samplesperpixel if page.samplesperpixel > MOST_CHANNELS + 1 else count


def _decoded(path: Path, image: tifffile.TiffPage | tifffile.TiffPageSeries) -> np.ndarray:
    if not (isinstance(image, tifffile.TiffPage) and _needs_libtiff(image)):
        return image.asarray()
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        rgb = imagecodecs.tiff_decode(data, index=image.index, asrgb=True)[..., :3]
    # libtiff applies the flips of an orientation, but not its exchange of sides. Undo them.
    orientation = image.tags.valueof("Orientation", 1)
    rgb = rgb[:: -1 if orientation in (3, 4, 7, 8) else 1]
    rgb = rgb[:, :: -1 if orientation in (2, 3, 6, 7) else 1]
    return np.moveaxis(rgb, -1, 0) if image.planarconfig == PLANARCONFIG.SEPARATE else rgb


def _needs_libtiff(page: tifffile.TiffPage) -> bool:
    """Whether this is YCbCr, whose subsampling and ReferenceBlackWhite tifffile does not apply."""
    is_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.samplesperpixel == 3
    return is_ycbcr and page.dtype == np.uint8 and not _is_plain_jpeg(page)


def _is_plain_jpeg(page: tifffile.TiffPage) -> bool:
    return page.compression in _JPEG and page.planarconfig == PLANARCONFIG.CONTIG


def _without_no_data(samples: np.ndarray, layout: TiffLayout) -> tuple[np.ndarray, TiffLayout]:
    """Remember where a map has no data, and mark it as unobserved if the type has NaN."""
    value = no_data_value(layout.tags)
    if value is None:
        return samples, layout
    with np.errstate(over="ignore"):
        missing = np.isnan(samples) if math.isnan(value) else samples == value
    if not missing.any():
        return samples, layout
    if samples.dtype.kind == "f":
        samples = np.where(missing, np.nan, samples)
    return samples, replace(layout, no_data=missing)


def _slices(page: tifffile.TiffPage, array: np.ndarray) -> np.ndarray:
    """View decoded data as `(slices, H, W, S)`."""
    planes, _, height, width, interleaved = page.shaped
    stack = np.moveaxis(array.reshape(-1, *page.shaped), 1, -1)
    return stack.reshape(-1, height, width, planes * interleaved)


def _pages(
    path: Path, page: tifffile.TiffPage, stack: np.ndarray, wide_bits: int, notes: list[str]
) -> list[Page]:
    if stack.dtype.kind not in "buif":
        raise FileContentError(path, f"holds {stack.dtype.name} values. Save real numbers.")
    orientation = int(page.tags.valueof("Orientation", 1))
    stored = Metadata(page.iccprofile, dpi_of(page), read_exif(path, page, notes), xmp=xmp_of(page))
    pages: list[Page] = []
    for samples in stack:
        bits = wide_bits if bits_in_use(samples) else _packed_bits(page)
        samples, metadata, colours = _as_grey_or_rgb(path, page, samples, stored, bits, notes)
        samples, metadata = upright(samples, metadata, orientation, notes)
        layout = layout_of(page, colours, notes)
        if page.photometric == PHOTOMETRIC.PALETTE and colours == 3:
            bits = None
        reshaped = swaps_sides(orientation) or samples.shape[-1] != page.samplesperpixel
        if pages:
            layout = replace(layout, description=None, tags=())
        elif reshaped and (page.is_ome or page.is_shaped):
            layout = replace(layout, description=None)
            notes += [_DESCRIPTION_LOST] if page.is_ome else []
        if samples.shape[-1] == page.samplesperpixel:
            samples, layout = _without_no_data(samples, layout)
        if swaps_sides(orientation) and layout.relative_resolution:
            layout = replace(layout, relative_resolution=layout.relative_resolution[::-1])
        pages.append(
            page_from_samples(
                samples, metadata, notes, alpha_index=layout.alpha_index, bits=bits, tiff=layout
            )
        )
    return pages


def _packed_bits(page: tifffile.TiffPage) -> int | None:
    bits, dtype = page.bitspersample, page.dtype
    if dtype is not None and dtype.kind == "u" and isinstance(bits, int):
        return bits if bits < 8 * dtype.itemsize else None
    return None


def _as_grey_or_rgb(
    path: Path,
    page: tifffile.TiffPage,
    samples: np.ndarray,
    metadata: Metadata,
    bits: int | None,
    notes: list[str],
) -> tuple[np.ndarray, Metadata, int]:
    """Convert to a model in which larger is brighter, and count its colours."""
    count = samples.shape[-1]
    match page.photometric:
        case PHOTOMETRIC.MINISBLACK:
            return samples, metadata, 1
        case PHOTOMETRIC.MINISWHITE:
            notes.append("stored with zero as white")
            return inverted(samples, bits), metadata, 1
        case PHOTOMETRIC.RGB:
            return samples, metadata, 3 if count >= 3 else 1
        case PHOTOMETRIC.PALETTE if page.parent.is_imagej or page.colormap is None:
            return samples, metadata, 1  # ImageJ's indices are the measurements
        case PHOTOMETRIC.PALETTE if page.colormap is not None:
            return rgb_from_palette(samples, page.colormap), metadata, 3
        case PHOTOMETRIC.SEPARATED if count - len(page.extrasamples) == 4:
            return *rgb_from_cmyk(samples, metadata, notes), 3
        case PHOTOMETRIC.YCBCR if count == 3 and (_is_plain_jpeg(page) or _needs_libtiff(page)):
            return samples, metadata, 3  # converted by the decoder
    model = getattr(page.photometric, "name", page.photometric)
    raise FileContentError(path, f"uses the {model} colour model. Export it as RGB or grey.")
