"""Mask files, which are black where pixels say nothing of the scene."""

from pathlib import Path

import torch
from torch import Tensor

from torchfej.io.errors import FileContentError
from torchfej.io.image import Image
from torchfej.io.picture import Page, Picture
from torchfej.io.reading import read_picture
from torchfej.io.source import Source
from torchfej.io.transparency import opacity_of

_LOSSY_FORMATS = ("JPEG", "WebP", "HEIC", "AVIF")


def observed_in(path: Path, picture: Picture) -> Tensor:
    """``(pages, C, H, W)``, True where a mask is not black."""
    if not picture.is_uniform:
        raise FileContentError(path, "the mask has pages of different sizes. Save equal ones.")
    observed = torch.stack([_observed_in(page, picture) for page in picture.pages])
    if not observed.any():
        remedy = "Make it white wherever the image shows the scene."
        raise FileContentError(path, f"the mask is all black, so nothing is observed. {remedy}")
    return observed


class Mask:
    """``planes`` are ``(N, H, W)``: one for all, or one for each page, slice or channel."""

    def __init__(self, path: Path, max_pixels: int) -> None:
        planes = observed_in(path, read_picture(path, max_pixels=max_pixels)).flatten(0, 1)
        self.path, self.planes = path, planes[:1] if (planes == planes[0]).all() else planes

    def note_for(self, source: Source) -> str:
        """Raise a `ValueError` if the mask does not fit."""
        first, count = source.images[0], len(self.planes)
        pages = len(source.picture.pages) or first.shape[0] * first.shape[2]
        if count not in (1, pages) and (pages, count) != (1, first.shape[1]):
            raise ValueError(
                f"has {pages} page{'s' * (pages > 1)}, but the mask {self.path.name} "
                f"has {count}. Give a mask of one page, or of one for each."
            )
        for image in source.images:
            if image.shape[3:] != self.planes.shape[1:]:
                sizes = (f"{each[-1]} x {each[-2]}" for each in (image.shape, self.planes.shape))
                raise ValueError(
                    f"is {next(sizes)} pixels, but the mask {self.path.name} is {next(sizes)}. "
                    "Give a mask of the image's size."
                )
        planes = self.planes if count == pages else self.planes.all(0).expand(pages, -1, -1)
        masked = planes.numel() - int(planes.count_nonzero())
        return f"{masked:,} masked pixel{'s' * (masked != 1)} treated as unobserved"

    def part(self, image: Image, time: int, channels: range, z: slice, *lateral: slice) -> Tensor:
        """It broadcasts against what the image reads."""
        planes, (times, _, depth) = self.planes[:, *lateral], image.shape[:3]
        if len(planes) == 1:
            return planes
        if times * depth == 1 and (image.pages is None or image.samples == len(planes)):
            return planes[channels.start : channels.stop, None]
        if image.pages is None:
            return planes[time * depth : (time + 1) * depth][z]
        return planes[image.pages[time, [c // image.samples for c in channels]][:, z]]


def _observed_in(page: Page, picture: Picture) -> Tensor:
    values = page.pixels.nan_to_num(0).abs_()
    if picture.format != "NPY":  # an array does not say whether its planes are channels
        values = values.amax(0, keepdim=True)
    if (opacity := opacity_of(page)) is not None:
        values = values * opacity
        if not values.any():  # black strokes on a clear layer
            values = (opacity == 0)[None].float()
    # Compression leaves ripples in the black, far below the white beside them.
    return values > (values.max() / 2 if picture.format in _LOSSY_FORMATS else 0)
