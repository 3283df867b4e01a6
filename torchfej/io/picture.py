"""A file's pages, together with everything needed to write them back as they came."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfej.io.image import ALL, Acquisition, full_scale

Light = Literal["srgb", "linear"]
Chunk = tuple[bytes, bytes]


@dataclass(frozen=True)
class Metadata:
    """What accompanies a page's pixels.

    Attributes:
        icc: The colour profile.
        dpi: Horizontal and vertical dots per inch.
        exif: The EXIF block, whose orientation has been applied and reset.
        duration: Milliseconds on screen, for a frame of an animation.
        xmp: The XMP packet, whose orientation has been reset.
        cicp: The colour space as ITU-T H.273 numbers it: primaries, transfer, matrix and range.
        colour_chunks: The names and bodies of PNG's other colour chunks, such as gAMA and sRGB.
        text_chunks: Those of PNG's text, and of whatever else is safe to copy.
        was_turned: Whether reading rotated or mirrored the stored pixels.
    """

    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    duration: float | None = None
    xmp: bytes | None = None
    cicp: bytes | None = None
    colour_chunks: tuple[Chunk, ...] = ()
    text_chunks: tuple[Chunk, ...] = ()
    was_turned: bool = False


@dataclass(frozen=True)
class TiffLayout:
    """How a TIFF stored a page. Other formats ignore it.

    Attributes:
        photometric: The colour model. `None` means RGB for three channels and grey otherwise.
        planar: Whether channels are stored one after the other.
        compressed: Whether to compress, which is always done without loss.
        contiguous: Whether the pages' data follow each other without gaps, as ImageJ expects.
        alpha_index: The position of alpha among the channels. `None` means last.
        premultiplied: Whether the colours have been multiplied by alpha.
        description: Free text, in which ImageJ and OME keep axes and calibration.
        relative_resolution: Pixels per unit as stored. ImageJ names the unit in `description`.
        resolution_unit: The TIFF's own code for that unit; 1 means none.
        lookup_table: ImageJ's display colours for a grey page.
        tags: Further tags as tifffile's `extratags`.
        no_data: Which `(H, W, S)` samples held GDAL's no-data value, if any did.
    """

    photometric: Literal["minisblack", "miniswhite", "rgb"] | None = None
    planar: bool = False
    compressed: bool = False
    contiguous: bool = False
    alpha_index: int | None = None
    premultiplied: bool = False
    description: str | None = None
    relative_resolution: tuple[float, float] | None = None
    resolution_unit: int = 1
    lookup_table: np.ndarray | None = None
    tags: tuple[tuple, ...] = ()
    no_data: np.ndarray | None = None


@dataclass(frozen=True)
class FitsImage:
    """An HDU whose planes have become pages.

    Attributes:
        header: Its cards.
        shape: The lengths of its axes, with the width last.
        white: The physical value that a pixel of 1 stood for when it was read.
    """

    header: str
    shape: tuple[int, ...]
    white: float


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
    """A photo, a slice of a stack or a frame of an animation.

    Attributes:
        pixels: The colour channels, `(C, H, W)` float32, in which `white` is 1.
        sample_type: The type that the file stores.
        alpha: The alpha channel as stored, `(H, W)` of `sample_type`.
        bits: How many bits of an integer type count, if not all: 12 in a packed 12-bit TIFF.
        fetch: If given, `pixels` has only a shape, and this gives some of their rows and columns.
    """

    pixels: Tensor
    sample_type: np.dtype
    alpha: np.ndarray | None = None
    bits: int | None = None
    metadata: Metadata = Metadata()
    tiff: TiffLayout = TiffLayout()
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
    """The content of an image file.

    Attributes:
        pages: They may differ in size and type.
        format: The format found in the file, whatever its name. `None` if made from a tensor.
        notes: What reading changed or left out, in words for the user.
        array_axes: The axes of a `.npy` array, out of P (pages), C, H and W.
        plays: How often an animation is played; 0 is for ever.
        series: How the pages make up images, if the file says.
        light: Whether the file says that its values are proportional to light, or encoded for
            display. `None` if it says neither.
        fits: The HDUs of a FITS file in order: the images that were read, and the others as bytes.
        mosaic: The colour filters that a FITS header names, row by row from the first pixel.
    """

    pages: tuple[Page, ...]
    format: str | None = None
    notes: tuple[str, ...] = ()
    array_axes: str | None = None
    plays: int = 0
    series: tuple[Series, ...] = ()
    light: Light | None = None
    fits: tuple[FitsImage | bytes, ...] = ()
    sky: SkySampling = SkySampling()  # noqa: RUF009 (a tuple)
    mosaic: str | None = None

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
