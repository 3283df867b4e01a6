"""Reading TIFF: every full-resolution page, in whatever way it is stored."""

import logging
import math
import mmap
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, TiffFile, TiffPage, TiffPageSeries
from torch import Tensor

from torchfej.io.errors import Caution, Reading, Refusal
from torchfej.io.exif import SIDEWAYS, upright, without_orientation
from torchfej.io.image import full_scale
from torchfej.io.npy import MOST_CHANNELS
from torchfej.io.picture import Light, Metadata, Page, Picture, TiffLayout
from torchfej.io.samples import bits_in_use, inverted, page_from_samples, rgb_from_cmyk
from torchfej.io.tiff.series import Numbers, check_complete, members_of, series_in
from torchfej.io.tiff.tags import layout_of, metadata_of, no_data_value, orientation_in
from torchfej.io.tiff.windows import has_windows, windows_of

_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_DESCRIPTION_LOST = "OME metadata left out, as it describes the pages as they were stored"

# Damage is reported by an exception here; without a handler tifffile would print it as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(reading: Reading) -> Picture:
    """All pages in the order they are stored, without thumbnails and pyramid levels."""
    path, notes = reading.path, reading.notes
    pages: list[Page] = []
    numbers: Numbers = {}
    for member in (members := members_of(path)):
        if not member.exists():
            raise Refusal(f"is part of a set that lacks {member.name}. Copy it too.")
        with TiffFile(member) as tiff:
            for index, own in _pages_by_directory(tiff, reading):
                numbers[member, index] = range(len(pages), len(pages) + len(own))
                pages += own
    with TiffFile(path) as tiff:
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
    return Picture(tuple(pages), series=series, light=light)


def _pages_by_directory(tiff: TiffFile, reading: Reading) -> Iterator[tuple[int, list[Page]]]:
    directories, notes = [page.aspage() for page in tiff.pages], reading.notes
    check_complete(tiff, directories)
    images = [page for page in directories if not (page.is_reduced or page.is_mask)]
    if not images and directories[0].subifds:
        raise Refusal("has only a preview as its page. Export it as plain TIFF.")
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
    reading.check_size(repeats * sum(map(_pixel_count, whole)) or 1, slices)
    stacks = {each.index: _decoded(each, hidden_stack) for each in whole}
    wide = max((bits_in_use(stack) or 0 for stack in stacks.values()), default=0)  # one for all
    for image in images:
        if image.index in stacks:
            pages = _pages(image, stacks.pop(image.index), wide, notes)
        else:
            pages = _lazy_pages(image, repeats * image.imagedepth, notes)
        if is_misdescribed:
            pages = [replace(page, tiff=replace(page.tiff, description=None)) for page in pages]
        yield image.index, pages


def _lazy_pages(page: TiffPage, count: int, notes: list[str]) -> list[Page]:
    corners = np.zeros((count, 1, 1, page.samplesperpixel), page.dtype)
    window, bits = windows_of(page, count), _packed_bits(page)

    def fetch(number: int, rows: slice, columns: slice) -> Tensor:
        samples = _as_grey_or_rgb(page, window(number, rows, columns), Metadata(), bits, [])
        return page_from_samples(samples[0], [], bits).pixels

    return [
        like.lazy((len(like.pixels), page.imagelength, page.imagewidth), partial(fetch, number))
        for number, like in enumerate(_pages(page, corners, 0, notes))
    ]


def _stack_behind_one_directory(tiff: TiffFile) -> TiffPageSeries | None:
    """Find a stack that has tags for its first slice only, as ImageJ writes beyond 4 GB."""
    may_be_one = len(tiff.pages) == 1 and (tiff.is_imagej or tiff.is_stk or tiff.is_shaped)
    return tiff.series[0] if may_be_one and tiff.series[0].size > tiff.pages.first.size else None


def _pixel_count(page: TiffPage) -> int:
    count = math.prod((page.imagedepth, page.imagelength, page.imagewidth))
    return count * page.samplesperpixel if page.samplesperpixel > MOST_CHANNELS + 1 else count


def _decoded(page: TiffPage, stack: TiffPageSeries | None) -> np.ndarray:
    """`(slices, H, W, S)` of a page, or of the stack behind it."""
    if stack or not _needs_libtiff(page):
        planes = np.moveaxis((stack or page).asarray().reshape(-1, *page.shaped), 1, -1)
        return planes.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel)
    import imagecodecs

    with mmap.mmap(page.parent.filehandle.fileno(), 0, access=mmap.ACCESS_READ) as data:
        rgb = imagecodecs.tiff_decode(data, index=page.index, asrgb=True)[..., :3]
    # libtiff applies the flips of an orientation, but not its exchange of sides. Undo them.
    orientation = orientation_in(page)
    return upright(rgb, orientation - 4 if orientation in SIDEWAYS else orientation)[None]


def _needs_libtiff(page: TiffPage) -> bool:
    """Whether this is YCbCr, whose subsampling and ReferenceBlackWhite tifffile does not apply."""
    is_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.samplesperpixel == 3
    return is_ycbcr and page.dtype == np.uint8 and not _is_plain_jpeg(page)


def _is_plain_jpeg(page: TiffPage) -> bool:
    return page.compression in _JPEG and page.planarconfig == PLANARCONFIG.CONTIG


def _without_no_data(samples: np.ndarray, layout: TiffLayout) -> tuple[np.ndarray, TiffLayout]:
    """Remember where a map has no data, and mark it as unobserved if the type has NaN."""
    if (value := no_data_value(layout.tags)) is None:
        return samples, layout
    with np.errstate(over="ignore"):
        missing = np.isnan(samples) if math.isnan(value) else samples == value
    if not missing.any():
        return samples, layout
    if samples.dtype.kind == "f":
        samples = np.where(missing, np.nan, samples)
    return samples, replace(layout, no_data=missing)


def _pages(page: TiffPage, stack: np.ndarray, wide: int, notes: list[str]) -> list[Page]:
    """`wide` is how many bits count in 64-bit integers."""
    if stack.dtype.kind not in "buif":
        raise Refusal(f"holds {stack.dtype.name} values. Save real numbers.")
    orientation, pages = orientation_in(page), list[Page]()
    shared = without_orientation(metadata_of(page, notes), orientation, notes)
    for stored in stack:
        bits = wide if bits_in_use(stored) else _packed_bits(page)
        samples, metadata, colours = _as_grey_or_rgb(page, stored, shared, bits, notes)
        samples, layout = upright(samples, orientation), layout_of(page, colours, notes)
        is_converted = samples.shape[-1] != page.samplesperpixel
        if pages:
            layout = replace(layout, description=None, tags=())
        elif (is_converted or orientation in SIDEWAYS) and (page.is_ome or page.is_shaped):
            layout = replace(layout, description=None)
            notes += [_DESCRIPTION_LOST] * page.is_ome
        if not is_converted:
            samples, layout = _without_no_data(samples, layout)
        elif page.photometric == PHOTOMETRIC.PALETTE:
            bits = None
        bare = page_from_samples(samples, notes, bits, layout.alpha_index)
        pages.append(replace(bare, metadata=metadata, tiff=layout))
    return pages


def _packed_bits(page: TiffPage) -> int | None:
    bits, dtype = page.bitspersample, np.dtype(page.dtype)
    is_packed = dtype.kind == "u" and isinstance(bits, int) and bits < 8 * dtype.itemsize
    return bits if is_packed else None


def _as_grey_or_rgb(
    page: TiffPage, samples: np.ndarray, metadata: Metadata, bits: int | None, notes: list[str]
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
            return _rgb_from_palette(samples, page.colormap), metadata, 3
        case PHOTOMETRIC.SEPARATED if count - len(page.extrasamples) == 4:
            return *rgb_from_cmyk(samples, metadata, notes), 3
        case PHOTOMETRIC.YCBCR if count == 3 and (_is_plain_jpeg(page) or _needs_libtiff(page)):
            return samples, metadata, 3  # converted by the decoder
    model = getattr(page.photometric, "name", page.photometric)
    raise Refusal(f"uses the {model} colour model. Export it as RGB or grey.")


def _rgb_from_palette(samples: np.ndarray, palette: np.ndarray) -> np.ndarray:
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
