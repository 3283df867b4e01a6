"""The files that a config names, as batches: `(1, N)` for a signal, else `(pages, C, H, W)`."""

from dataclasses import dataclass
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


def spatial_dims(x: Tensor) -> int:
    """1 for a batch of signals and 2 for one of images."""
    return 1 if x.ndim == 2 else 2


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

    @property
    def notes(self) -> list[str]:
        notes = list(self.picture.notes) if self.picture else []
        if missing := int((~self.values.isfinite()).sum()):
            kinds = "transparent, no-data, NaN" if self.hidden else "NaN"
            notes.append(f"{missing} {kinds} or infinite values are treated as unobserved")
        return notes


def read_source(path: Path, white: float, may_have_gaps: bool = False) -> Source:
    """Read an image or a signal. Integers span `[0, white]`; other values stay as they are.

    If it may have gaps, pixels that are transparent or marked as no data become NaN.
    """
    if (numbers := read_numbers(path)) is not None:
        values = torch.from_numpy(numbers)
        is_signal = values.squeeze().ndim <= 1
        source = Source.of_floats(values.reshape(1, -1) if is_signal else values[None, None])
    elif (picture := read_picture(path)).is_uniform:
        pages = picture.pages
        has_marks = any(page.alpha is not None or page.tiff.no_data is not None for page in pages)
        hidden = may_have_gaps and has_marks
        values = torch.stack([observed_pixels(page) if hidden else page.pixels for page in pages])
        scale = None if pages[0].sample_type.kind == "f" else white
        source = Source(values.double().mul_(scale or 1), picture, scale, hidden)
    else:
        raise FileContentError(path, "has pages of different shapes or types. Split the file.")
    if not (may_have_gaps or source.values.isfinite().all()):
        raise FileContentError(path, "holds NaN or infinite values. Replace them.")
    return source


def read_like(path: Path, like: Tensor, white: float) -> Tensor:
    """Read finite values for each entry of `like`."""
    return _fitting(like, read_source(path, white).values, path).to(like).expand_as(like)


def read_mask(path: Path, like: Tensor) -> Tensor:
    """True where a file is not black. It broadcasts against `like`."""
    source = read_source(path, 1, may_have_gaps=True)
    picture = source.picture or Picture((Page(source.values[None], np.dtype(float)),))
    mask = observed_in(path, picture)
    return _fitting(like, mask if source.picture else mask[0, 0], path)


def _fitting(like: Tensor, values: Tensor, path: Path) -> Tensor:
    """One page or channel may serve for all."""
    sides = spatial_dims(like)
    if (
        values.ndim != like.ndim
        or values.shape[-sides:] != like.shape[-sides:]
        or any(size not in (1, full) for size, full in zip(values.shape, like.shape, strict=True))
    ):
        raise FileContentError(
            path,
            f"has shape {tuple(values.shape)}, but the image that it is for has "
            f"{tuple(like.shape)}. Give a file of that size, grey or with the same channels.",
        )
    return values
