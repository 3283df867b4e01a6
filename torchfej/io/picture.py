"""A file's pages, together with everything needed to write them back as they came."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfej.io.image import ALL, Acquisition, full_scale

Light = Literal["srgb", "linear"]
Chunk = tuple[bytes, bytes]  # its name and its body


@dataclass(frozen=True)
class Metadata:
    """What accompanies a page's pixels. Any orientation has been applied to them, and reset."""

    icc: bytes | None = None  # the colour profile
    dpi: tuple[float, float] | None = None  # horizontal and vertical
    exif: bytes | None = None
    xmp: bytes | None = None
    duration: float | None = None  # milliseconds on screen, for a frame of an animation
    cicp: bytes | None = None  # primaries, transfer, matrix and range, as ITU-T H.273 numbers them
    colour_chunks: tuple[Chunk, ...] = ()  # PNG's other colour chunks, such as gAMA and sRGB
    text_chunks: tuple[Chunk, ...] = ()  # PNG's text, and whatever else is safe to copy
    was_turned: bool = False  # whether reading rotated or mirrored the stored pixels


@dataclass(frozen=True)
class TiffLayout:
    """How a TIFF stored a page. Other formats ignore it."""

    photometric: Literal["minisblack", "miniswhite", "rgb"] | None = None  # None: RGB if 3 colours
    planar: bool = False  # whether channels are stored one after the other
    compressed: bool = False  # which writing always does without loss
    contiguous: bool = False  # whether the pages' data follow without gaps, as ImageJ expects
    alpha_index: int | None = None  # the position of alpha among the channels; None means last
    premultiplied: bool = False  # whether the colours have been multiplied by alpha
    description: str | None = None  # free text, in which ImageJ and OME keep axes and calibration
    relative_resolution: tuple[float, float] | None = None  # pixels per unit, as stored
    resolution_unit: int = 1  # TIFF's code; 1 means none. ImageJ names its unit in the description
    lookup_table: np.ndarray | None = None  # ImageJ's display colours for a grey page
    tags: tuple[tuple, ...] = ()  # further ones, as tifffile's `extratags`
    no_data: np.ndarray | None = None  # which (H, W, S) samples held GDAL's no-data value, if any


@dataclass(frozen=True)
class FitsImage:
    """An HDU whose planes have become pages."""

    header: str
    shape: tuple[int, ...]  # with the width last
    white: float  # the physical value that a pixel of 1 stood for when it was read


class SkySampling(NamedTuple):
    """A FITS image's pixel, in arcseconds, and how many of them span one of the detector's."""

    arcseconds: float | None = None
    oversampling: float | None = None


class Series(NamedTuple):
    """The numbers of the pages that make up one image, with a letter for each of their axes."""

    axes: str
    pages: np.ndarray
    about: Acquisition = Acquisition()


@dataclass(frozen=True, eq=False)
class Page:
    """A photo, a slice of a stack or a frame of an animation."""

    pixels: Tensor  # the colour channels, (C, H, W) float32, in which `white` is 1
    sample_type: np.dtype  # the type that the file stores
    alpha: np.ndarray | None = None  # as stored, (H, W) of `sample_type`
    bits: int | None = None  # how many of an integer's count, if not all: 12 in a packed TIFF
    metadata: Metadata = Metadata()
    tiff: TiffLayout = TiffLayout()
    # If given, `pixels` has only a shape, and this gives some of their rows and columns.
    fetch: Callable[[slice, slice], Tensor] | None = None

    @property
    def white(self) -> float:
        return float(full_scale(self.sample_type, self.bits))

    def read(self, rows: slice = ALL, columns: slice = ALL) -> Tensor:
        return self.fetch(rows, columns) if self.fetch else self.pixels[:, rows, columns]

    def lazy(self, shape: Sequence[int], fetch: Callable[[slice, slice], Tensor]) -> "Page":
        """The page with other pixels, which are fetched when they are needed."""
        return replace(self, pixels=torch.empty(tuple(shape), device="meta"), fetch=fetch)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Page":
        """With each pixel changed by itself."""
        return self.lazy(self.pixels.shape, lambda rows, columns: change(self.read(rows, columns)))


@dataclass(frozen=True, eq=False)
class Picture:
    """The content of an image file."""

    pages: tuple[Page, ...]  # they may differ in size and type
    format: str | None = None  # as found in the file, whatever its name; None if made from a tensor
    notes: tuple[str, ...] = ()  # what reading changed or left out, in words for the user
    array_axes: str | None = None  # those of a .npy array, out of P (pages), C, H and W
    plays: int = 0  # how often an animation is played; 0 is for ever
    series: tuple[Series, ...] = ()  # how the pages make up images, if the file says
    light: Light | None = None  # proportional to light or encoded for display, if the file says
    fits: tuple[FitsImage | bytes, ...] = ()  # all HDUs in order, those not read as bytes
    sky: SkySampling = SkySampling()  # noqa: RUF009 (a tuple)
    mosaic: str | None = None  # the colour filters that FITS names, row by row from the first pixel

    def with_pixels(self, pixels: Iterable[Tensor]) -> "Picture":
        """The same picture with new pixels for each page."""
        pages = (
            replace(page, pixels=tensor.detach().cpu().float(), fetch=None)
            for page, tensor in zip(self.pages, pixels, strict=True)
        )
        return replace(self, pages=tuple(pages))

    @property
    def is_uniform(self) -> bool:
        """Whether all pages have the same shape and type, so that they can be stacked."""
        return len({(page.pixels.shape, page.sample_type) for page in self.pages}) == 1
