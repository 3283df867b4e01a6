"""Reading TIFF: every full-resolution page, in whatever way it is stored."""

import logging
import math
import mmap
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG

from torchfej.io.colour import rgb_from_cmyk, rgb_from_palette
from torchfej.io.errors import FileContentError, check_pixel_count
from torchfej.io.npy import MOST_CHANNELS
from torchfej.io.orientation import swaps_sides, upright
from torchfej.io.picture import Metadata, Page, Picture, TiffLayout
from torchfej.io.samples import bits_in_use, inverted, page_from_samples
from torchfej.io.tiff.exif import read_exif
from torchfej.io.tiff.layout import dpi_of, layout_of, voxel_size_of
from torchfej.io.tiff.series import check_complete
from torchfej.io.tiff.tags import no_data_value, xmp_of

_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_DESCRIPTION_LOST = "OME metadata left out, as it describes the pages as they were stored"

# Damage is reported by an exception here; without a handler tifffile would print it as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(path: Path, max_pixels: int) -> Picture:
    """Read all pages in the order they are stored, without thumbnails and pyramid levels."""
    notes: list[str] = []
    with tifffile.TiffFile(path) as tiff:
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

        hidden_stack = _stack_behind_one_directory(tiff)
        repeats = hidden_stack.size // images[0].size if hidden_stack else 1
        slices = repeats * sum(image.imagedepth for image in images)
        check_pixel_count(path, repeats * sum(map(_pixel_count, images)), max_pixels, slices)
        stacks = [_slices(image, _decoded(path, hidden_stack or image)) for image in images]
        wide = max(bits_in_use(stack) or 0 for stack in stacks)  # one scale for all pages
        pages = []
        for image in images:
            pages += _pages(path, image, stacks.pop(0), wide, notes)

        # OME-XML counts directories, so it no longer fits if one before the last page is gone.
        if tiff.is_ome and images != directories[: len(images)]:
            notes.append(_DESCRIPTION_LOST)
            pages = [replace(page, tiff=replace(page.tiff, description=None)) for page in pages]
        volumes = stacks_of(tiff, len(pages))
        depth, height, width = voxel_size_of(directories[0])
        if swaps_sides(int(images[0].tags.valueof("Orientation", 1))):
            height, width = width, height
        return Picture(
            tuple(pages),
            "TIFF",
            tuple(notes),
            stacks=volumes,
            light="linear" if tiff.is_imagej or tiff.is_ome else None,
            voxel_size=(depth, height, width),
        )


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


def stacks_of(tiff: tifffile.TiffFile, page_count: int) -> tuple[tuple[int, ...], ...]:
    """Give the page numbers of each volume, or nothing unless the file describes several."""
    if page_count == 1 or not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        return ()
    try:
        all_series = tiff.series
    except Exception:  # the pixels are sound, whatever is wrong with their description
        return ()
    stacks: list[tuple[int, ...]] = []
    for series in all_series:
        numbers = _page_numbers(series) + sum(map(len, stacks))
        stacks += map(tuple, numbers.tolist())
    # Pages that were saved one at a time come as one series each, and are still one stack.
    several = 1 < len(stacks) < page_count
    return tuple(stacks) if several and sum(map(len, stacks)) == page_count else ()


def _page_numbers(series: tifffile.TiffPageSeries) -> np.ndarray:
    """Number the pages of a series, as `(volumes, depth)`."""
    axes = _page_axes(series)
    lengths = series.shape[: len(axes)] or (1,)
    numbers = np.arange(math.prod(lengths)).reshape(lengths)
    depth = axes.find("Z")  # -1, the last axis, if none is named so
    return np.moveaxis(numbers, depth, -1).reshape(-1, lengths[depth])


def _page_axes(series: tifffile.TiffPageSeries) -> str:
    """Name the leading axes, which run over pages and not within one."""
    pages = series.size // series.keyframe.size
    counts = range(series.ndim)
    return series.axes[: next((n for n in counts if math.prod(series.shape[:n]) == pages), 0)]
