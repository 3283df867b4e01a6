"""The files that a config names, as batches: `(1, N)` for a signal, else `(pages, C, H, W)`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfej.io.destination import atomic_path
from torchfej.io.errors import FileContentError, decoding
from torchfej.io.formats import format_of_content, what_is_lost
from torchfej.io.npy import map_array
from torchfej.io.picture import Page, Picture
from torchfej.io.reading import read_picture
from torchfej.io.tables import read_table
from torchfej.io.writing import write_picture

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


@dataclass(frozen=True)
class Source:
    """A file's values, and what is needed to write a result of the same kind.

    Attributes:
        values: The batch, in float64.
        picture: The file's content, unless it is a signal.
        white: What an integer file's largest value stands for. `None` for other files.
    """

    values: Tensor
    picture: Picture | None = None
    white: float | None = None

    @property
    def suffix(self) -> str:
        """That of a format which holds all that the file did."""
        if self.picture is None:
            return ".csv"
        if len(self.picture.pages) == 1 and not what_is_lost(self.picture, "PNG"):
            return ".png"
        return ".npy" if self.picture.format == "NPY" else ".tif"

    def write_alike(self, path: Path, x: Tensor, enlarge: Callable[[Tensor], Tensor]) -> None:
        """Write `x` at this file's depth. `enlarge` brings its alpha channel to that size."""
        x = x.cpu()
        if self.picture is None:
            with atomic_path(path) as temporary:
                temporary.write_text("".join(f"{value!s}\n" for value in x[0].numpy()))
            return
        # The pages of observed differences are directions, and so outnumber the result's.
        pairs = zip(self.picture.pages, (x / (self.white or 1)).float(), strict=False)
        pages = tuple(_with_pixels(page, pixels, enlarge) for page, pixels in pairs)
        write_picture(path, replace(self.picture, pages=pages))


def read_source(path: Path, white: float) -> Source:
    """Read an image or a signal. Integers span `[0, white]`; other values stay as they are."""
    numbers = _plain_numbers(path)
    if numbers is not None:
        values = torch.from_numpy(numbers)
        if values.squeeze().ndim <= 1:
            return Source(values.reshape(1, -1))
        page = Page(values[None].float(), np.dtype(np.float32))
        return Source(values[None, None], Picture((page,)))
    picture = read_picture(path)
    kinds = {page.sample_type.kind == "f" for page in picture.pages}
    if not picture.is_uniform or len(kinds) > 1:
        raise FileContentError(path, "has pages of different shapes or types. Split the file.")
    values = torch.stack([page.pixels for page in picture.pages]).double()
    return Source(values, picture) if kinds.pop() else Source(values * white, picture, white)


def read_like(path: Path, like: Tensor, white: float) -> Tensor:
    """Read finite values for each entry of `like`. One page or channel may serve for all."""
    values = read_source(path, white).values
    if not values.isfinite().all():
        raise FileContentError(path, "holds NaN or infinite values. Replace them.")
    return _spread_over(like, values, path)


def read_mask(path: Path) -> Tensor:
    """True where a file is brighter than half of its brightest value."""
    values = read_source(path, 1).values.nan_to_num(0)
    if values.max() <= 0:
        raise FileContentError(path, "the mask is all black. Make the known pixels white.")
    mask = values > values.max() / 2
    is_grey = mask.ndim == 4 and bool((mask == mask[:, :1]).all())
    return mask[:, :1] if is_grey else mask


def read_mask_like(path: Path, like: Tensor) -> Tensor:
    """Read a mask for each entry of `like`."""
    return _spread_over(like, read_mask(path).double(), path) > 0


def _spread_over(like: Tensor, values: Tensor, path: Path) -> Tensor:
    sides = 1 if like.ndim == 2 else 2
    if (
        values.ndim != like.ndim
        or values.shape[-sides:] != like.shape[-sides:]
        or any(size not in (1, full) for size, full in zip(values.shape, like.shape, strict=True))
    ):
        raise FileContentError(
            path,
            f"has shape {tuple(values.shape)}, but the restored image has {tuple(like.shape)}. "
            "Give a file of that size, grey or with the same channels.",
        )
    return values.to(like).expand_as(like)


def _plain_numbers(path: Path) -> np.ndarray | None:
    """The content of a text table or of a 1-D array, which are not pictures."""
    found = format_of_content(path)
    if found is None and path.suffix.lower() in _TEXT_SUFFIXES:
        return read_table(path)
    if found == "NPY":
        with decoding(path, "NPY"):
            array = map_array(path)
        if array.ndim == 1 and array.size > 0:
            return np.array(array, np.float64)
    return None


def _with_pixels(page: Page, pixels: Tensor, enlarge: Callable[[Tensor], Tensor]) -> Page:
    alpha = page.alpha
    if alpha is not None and alpha.shape != pixels.shape[1:]:
        opacity = torch.from_numpy(alpha.astype(np.float64))
        larger = enlarge(opacity[None, None])[0, 0].clamp(opacity.min(), opacity.max())
        alpha = (larger if alpha.dtype.kind == "f" else larger.round()).numpy().astype(alpha.dtype)
    return replace(page, pixels=pixels, alpha=alpha)
