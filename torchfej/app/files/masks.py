"""Pixels that say nothing of the scene: black in the job's mask, transparent, or without data."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.io.depth import white_of
from torchfej.io.picture import Page, Picture
from torchfej.io.reading import read_picture

_LOSSY_FORMATS = ("JPEG", "WebP", "HEIC", "AVIF")
# Below this share of the greatest opacity, dividing by alpha gives mostly rounding error.
_FAINTEST_PREMULTIPLIED = 1 / 8


@dataclass(frozen=True, eq=False)
class Mask:
    """A mask file, as ``(H, W)`` planes that are True where a pixel is observed."""

    path: Path
    planes: tuple[Tensor, ...]

    @classmethod
    def read(cls, path: Path, max_pixels: int) -> "Mask":
        """Raise an `OSError` or a `ValueError` if the file is of no use for any image."""
        picture = read_picture(path, max_pixels=max_pixels)
        planes = [plane for page in picture.pages for plane in _observed_in(page, picture)]
        if not any(plane.any() for plane in planes):
            raise ValueError(
                f"{path}: the mask is all black, so nothing is observed. "
                "Make it white wherever the image shows the scene."
            )
        are_alike = all(plane.equal(planes[0]) for plane in planes)
        return cls(path, tuple(planes[:1] if are_alike else planes))

    @property
    def fingerprint(self) -> list[object]:
        """What the mask holds, as values that JSON can hold."""
        return [
            (hashlib.sha256(plane.numpy().tobytes()).hexdigest(), plane.shape)
            for plane in self.planes
        ]

    def for_pages(self, picture: Picture) -> list[Tensor]:
        """``(1 or C, H, W)`` for each page, or a `ValueError` if the mask does not fit."""
        pages, count = picture.pages, len(self.planes)
        if count in (1, len(pages)):
            masks = [self.planes[number % count][None] for number in range(len(pages))]
        elif len(pages) == 1 and [p.shape for p in self.planes] == [
            channel.shape for channel in pages[0].pixels
        ]:  # an array does not say whether its planes are pages or channels
            masks = [torch.stack(self.planes)]
        else:
            raise ValueError(
                f"has {len(pages)} page{'s' * (len(pages) > 1)}, but the mask {self.path.name} "
                f"has {count}. Give a mask of one page, or of one for each."
            )
        for page, mask in zip(pages, masks, strict=True):
            if mask.shape[1:] != page.pixels.shape[1:]:
                raise ValueError(
                    f"is {_size(page.pixels)} pixels, but the mask {self.path.name} is "
                    f"{_size(mask)}. Give a mask of the image's size."
                )
        return masks


def hidden_by_alpha(pages: list[Page], notes: list[str]) -> list[Tensor | None]:
    """For the pages of one image or stack: ``(H, W)``, True where the colour is not the scene's."""
    if not any(page.alpha is not None and (page.alpha > 0).any() for page in pages):
        if any(page.alpha is not None for page in pages):
            notes.append("alpha ignored where a whole page is transparent")
        return [None] * len(pages)
    return [None if page.alpha is None else _hidden(page) for page in pages]


def count_transparent(page: Page) -> int:
    return 0 if page.alpha is None else page.alpha.size - int(np.count_nonzero(page.alpha > 0))


def marked_as_no_data(page: Page) -> Tensor | None:
    """``(C, H, W)``, True where an integer has GDAL's no-data value. Floats hold NaN there."""
    if page.tiff.no_data is None or page.sample_type.kind == "f":
        return None
    marks = torch.from_numpy(page.tiff.no_data.copy()).movedim(-1, 0)
    return marks[[n for n in range(len(marks)) if n != page.tiff.alpha_index]]


def observed_pixels(page: Page, hidden: Tensor | None, is_observed: Tensor | None) -> Tensor:
    """The page's own colours, not multiplied by alpha, with NaN wherever they are unobserved."""
    pixels, no_data = page.pixels, marked_as_no_data(page)
    if no_data is not None:
        pixels = pixels.masked_fill(no_data, math.nan)
    if hidden is not None:
        pixels = pixels / _opacity(page) if page.tiff.premultiplied else pixels
        pixels = pixels.masked_fill(hidden, math.nan) if hidden.any() else pixels
    return pixels if is_observed is None else pixels.where(is_observed, math.nan)


def stored_pixels(page: Page, hidden: Tensor | None, restored: Tensor) -> Tensor:
    """Restored colours as the page stores them, with the hidden ones as they were."""
    if hidden is None:
        return restored
    restored = restored * _opacity(page) if page.tiff.premultiplied else restored
    return page.pixels.where(hidden, restored) if hidden.any() else restored


def _hidden(page: Page) -> Tensor:
    opacity = _opacity(page)
    transparent, most = opacity == 0, opacity.max()
    doubtful = torch.zeros_like(transparent)
    if page.tiff.premultiplied:
        doubtful |= opacity < _FAINTEST_PREMULTIPLIED * most
    if transparent.any():
        # Antialiasing often mixes the hidden colour into the rim, which would ring like an edge.
        is_beside = F.max_pool2d(transparent[None].float(), 3, stride=1, padding=1)[0] > 0
        doubtful |= is_beside & (opacity < most)
    return transparent | doubtful


def _opacity(page: Page) -> Tensor:
    assert page.alpha is not None
    alpha = torch.from_numpy(page.alpha.astype(np.float32))
    return alpha.div_(white_of(page)).nan_to_num_().relu_()


def _observed_in(page: Page, picture: Picture) -> list[Tensor]:
    values = page.pixels.nan_to_num(0).abs_()
    if picture.format != "NPY":
        values = values.amax(0, keepdim=True)
    if page.alpha is not None and (opacity := _opacity(page)).any():
        values = values * opacity
        if not values.any():  # black strokes on a clear layer
            values = (opacity == 0)[None].float()
    # Compression leaves ripples in the black, far below the white beside them.
    return list(values > (values.max() / 2 if picture.format in _LOSSY_FORMATS else 0))


def _size(image: Tensor) -> str:
    return f"{image.shape[-1]} x {image.shape[-2]}"
