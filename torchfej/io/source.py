"""A file of any format as images with named axes. Pixels are read when they are asked for."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfej.io.image import ALL, Image, within
from torchfej.io.picture import Page, Picture, Series
from torchfej.io.transparency import observed_pixels, stored_pixels

# tifffile calls the first axis of any ImageJ stack channels unless told otherwise, and ImageJ
# itself shows no more than these together.
_MOST_CHANNELS = 7


@dataclass(frozen=True, eq=False)
class Source:
    """`picture` has the format, the notes and the metadata. A microscope's file has no pages."""

    path: Path
    picture: Picture
    images: tuple[Image, ...]

    @classmethod
    def of_pages(cls, path: Path, picture: Picture, dims: int = 2, channels: int = 1) -> "Source":
        """Where the file is vague, the blur tells: it has `dims` axes, and is for `channels`."""
        numbers, series = np.arange(len(picture.pages)), picture.series
        if not series:
            groups = [numbers] if picture.is_uniform else numbers[:, None]
            axis = "Q" if picture.pages[0].metadata.duration is None else "T"
            series = tuple(Series(axis, each) for each in groups)
        images = (_image_of(picture, _settled(each, picture, dims, channels)) for each in series)
        return cls(path, picture, tuple(images))

    @property
    def pixel_count(self) -> int:
        """A picture's colours count as one."""
        return sum(math.prod(e.shape) // (e.samples if e.samples <= 5 else 1) for e in self.images)

    def cropped(self, *parts: slice) -> "Source":
        """The same rows and columns of each image, with no metadata that speaks of the whole."""
        pages = tuple(_cropped(page, *parts) for page in self.picture.pages)
        images = tuple(replace(image.cropped(*parts), labels=None) for image in self.images)
        return Source(self.path, replace(self.picture, pages=pages, fits=()), images)

    def as_picture(self) -> Picture:
        """The images' pixels in the file's pages, or else in a page for each time and slice."""
        pages, series = list(self.picture.pages), list(self.picture.series)
        for image in self.images:
            if image.pages is None:
                times, _, depth = image.shape[:3]
                numbers = len(pages) + np.arange(times * depth).reshape(times, 1, depth)
                pages += [Page(torch.empty(0), image.sample_type)] * numbers.size
                series.append(Series("TCZ", numbers, image.about))
                image = replace(image, pages=numbers, samples=image.shape[1])
            for place, number in np.ndenumerate(np.asarray(image.pages)):
                fetch = partial(_plane, image, pages[number], *place)
                pages[number] = pages[number].lazy((image.samples, *image.shape[3:]), fetch)
        return replace(self.picture, pages=tuple(pages), series=tuple(series))


def _cropped(page: Page, rows: slice, columns: slice) -> Page:
    alpha, no_data = (
        None if each is None else each[rows, columns] for each in (page.alpha, page.tiff.no_data)
    )
    # Of the descriptions, only ImageJ's does not state the size.
    text = page.tiff.description if (page.tiff.description or "").startswith("ImageJ=") else None
    layout = replace(page.tiff, description=text, tags=(), no_data=no_data)
    part = replace(page, alpha=alpha, tiff=layout)
    shape = page.pixels[:, rows, columns].shape
    return part.lazy(shape, lambda y, x: page.read(within(rows, y), within(columns, x)))


def _plane(image: Image, page: Page, time: int, group: int, z: int, y: slice, x: slice) -> Tensor:
    channels = range(group * image.samples, (group + 1) * image.samples)
    plane = image.read(time, channels, slice(z, z + 1), ALL, ALL)[:, 0]
    return stored_pixels(page, plane)[:, y, x]


def _settled(series: Series, picture: Picture, dims: int, channels: int) -> Series:
    """Give a lone axis the meaning that the blur needs, if the file's word for it may be wrong."""
    long = [axis for axis, size in zip(series.axes, series.pages.shape, strict=True) if size > 1]
    count, meant = series.pages.size, None
    are_named = any(each.name or each.emission for each in series.about.channels)
    are_channels = long == ["C"] and (are_named or count <= _MOST_CHANNELS)
    if len(long) == 1 and dims == 3 and not are_channels:
        meant = "Z" if long == ["Z"] else "Q"
    elif len(long) == 1 and dims == 2 and long[0] not in "TZ" and count == channels:
        meant = "C" if len(picture.pages[0].pixels) == 1 else None
    return Series(meant, series.pages.ravel(), series.about) if meant else series


def _image_of(picture: Picture, series: Series) -> Image:
    """Without an axis Z, the last that has no name is the depth. Any others count as time."""
    axes = series.axes + "CQ"
    numbers = series.pages[..., None, None]
    unnamed = [n for n, axis in enumerate(series.axes) if axis not in "TC" and numbers.shape[n] > 1]
    depth = axes.index("Z") if "Z" in axes else (unnamed or [-1])[-1]
    numbers = np.moveaxis(numbers, (axes.index("C"), depth), (-2, -1))
    numbers = numbers.reshape(-1, *numbers.shape[-2:])
    first = picture.pages[numbers.flat[0]]
    samples, (times, groups, slices) = len(first.pixels), numbers.shape

    def read(time: int, channels: range, z: slice, y: slice, x: slice) -> Tensor:
        start, stop = channels.start // samples, -(-channels.stop // samples)
        own = numbers[time, start:stop, z]
        planes = [observed_pixels(picture.pages[number], y, x) for number in own.flat]
        stack = planes[0][None] if len(planes) == 1 else torch.stack(planes)  # a view, if it can
        stack = stack.unflatten(0, own.shape).transpose(1, 2).flatten(0, 1)
        return stack.narrow(0, channels.start - start * samples, len(channels))

    shape = times, groups * samples, slices, *first.pixels.shape[1:]
    about, is_named = series.about, "Z" in axes
    return Image(shape, first.sample_type, first.white, read, about, samples, numbers, is_named)
