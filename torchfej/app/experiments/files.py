"""The files that a config names, as batches: `(1, N)` for a signal, else `(pages, C, H, W)`."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfej.app.files.masks import observed_in
from torchfej.io.errors import FileContentError
from torchfej.io.picture import Page, Picture
from torchfej.io.reading import read_picture
from torchfej.io.tables import read_numbers
from torchfej.io.transparency import observed_pixels


@dataclass(frozen=True)
class Source:
    """A file's values, and what is needed to write a result of the same kind.

    Attributes:
        values: The batch, in float64.
        picture: The file's content, unless it is a signal.
        white: What an integer file's largest value stands for. `None` for other files.
        hidden: Whether it is an observed file that may mark pixels as transparent or as no data.
    """

    values: Tensor
    picture: Picture | None = None
    white: float | None = None
    hidden: bool = False

    @classmethod
    def of_floats(cls, values: Tensor) -> "Source":
        """A signal or images with no metadata."""
        if values.ndim == 2:
            return cls(values)
        return cls(values, Picture(tuple(Page(p.float(), np.dtype(np.float32)) for p in values)))


def read_source(path: Path, white: float) -> Source:
    """Read an image or a signal. Integers span `[0, white]`; other values stay as they are."""
    numbers = read_numbers(path)
    if numbers is not None:
        values = torch.from_numpy(numbers)
        is_signal = values.squeeze().ndim <= 1
        return Source.of_floats(values.reshape(1, -1) if is_signal else values[None, None])
    picture = read_picture(path)
    if not picture.is_uniform:
        raise FileContentError(path, "has pages of different shapes or types. Split the file.")
    values = torch.stack([page.pixels for page in picture.pages]).double()
    is_float = picture.pages[0].sample_type.kind == "f"
    return Source(values, picture) if is_float else Source(values * white, picture, white)


def read_observed(path: Path, white: float) -> Source:
    """As `read_source`, with NaN for pixels that are transparent or marked as no data."""
    source = read_source(path, white)
    picture = source.picture
    if picture is None or all(p.alpha is None and p.tiff.no_data is None for p in picture.pages):
        return source
    values = torch.stack([observed_pixels(page) for page in picture.pages]).double()
    return replace(source, values=values * (source.white or 1), hidden=True)


def read_like(path: Path, like: Tensor, white: float) -> Tensor:
    """Read finite values for each entry of `like`. One page or channel may serve for all."""
    values = read_source(path, white).values
    if not values.isfinite().all():
        raise FileContentError(path, "holds NaN or infinite values. Replace them.")
    return _spread_over(like, values, path)


def read_mask(path: Path) -> Tensor:
    """True where a file is not black."""
    source = read_source(path, 1)
    picture = source.picture or Picture((Page(source.values[None], np.dtype(float)),))
    return observed_in(path, picture) if source.picture else observed_in(path, picture)[0, 0]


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
