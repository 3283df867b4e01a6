"""The restored image or signal, written like the file that it came from."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfej.app.experiments.files import Source
from torchfej.app.experiments.guess import enlarged
from torchfej.io.formats import what_is_lost
from torchfej.io.picture import Page, Picture
from torchfej.io.tables import write_column
from torchfej.io.transparency import opacity_of, stored_pixels
from torchfej.io.writing import write_picture
from torchfej.operators.base import LinearOperator
from torchfej.operators.sampling import Downsample

# A result that meets a box only within the tolerance loses nothing worth a note.
_CLIPPING_MARGIN = 1 / 255


def result_suffix(source: Source) -> str:
    """That of a format which holds all that the source did."""
    if source.picture is None:
        return ".csv"
    if source.picture.format == "FITS":
        return ".fits"
    first, *others = source.picture.pages
    if not others and first.tiff.no_data is None and not what_is_lost(source.picture, "PNG"):
        return ".png"
    return ".npy" if source.picture.format == "NPY" else ".tif"


def write_result(path: Path, x: Tensor, source: Source, steps: list[LinearOperator]) -> list[str]:
    """Write `x` with the depth, alpha and metadata of `source`, and say what that loses.

    `steps` are those that led to the source, if it is smaller than `x`.
    """
    if source.picture is None:
        write_column(path, x[0].numpy(force=True))
        return []
    pixels = (x.cpu() / (source.white or 1)).float()
    picture, notes = _refitted(source.picture, pixels, steps)
    if source.hidden:
        picture = picture.with_pixels(map(_as_stored, picture.pages, source.picture.pages))
    if clipped := sum(map(_count_clipped, picture.pages)):
        notes.append(
            f"{clipped:,} values were clipped to the range of its integers. "
            "Add a box, or give a float file"
        )
    notes += write_picture(path, picture)
    return [f"{path.name}: {note}" for note in notes]


def _as_stored(page: Page, observed: Page) -> Tensor:
    """Multiplied by alpha if the file was, and with hidden colours as they were if they fit."""
    if page.pixels.shape == observed.pixels.shape:
        return stored_pixels(observed, page.pixels)
    opacity = opacity_of(page) if page.tiff.premultiplied else None
    return page.pixels if opacity is None else page.pixels * opacity


def _refitted(
    picture: Picture, pixels: Tensor, steps: list[LinearOperator]
) -> tuple[Picture, list[str]]:
    """The picture with pixels of perhaps another shape, and with metadata that is true of them."""
    same_count = len(pixels) == len(picture.pages)  # not so if those were directions of differences
    if same_count and pixels.shape[1:] == picture.pages[0].pixels.shape:
        return picture.with_pixels(pixels), []
    pages = [_enlarged(*pair, steps) for pair in zip(picture.pages, pixels, strict=False)]
    # ImageJ's description counts the pages and their colours.
    first, notes = picture.pages[0], []
    same_colours = pixels.shape[1] == len(first.pixels)
    if same_count and same_colours and (first.tiff.description or "").startswith("ImageJ="):
        return replace(picture, pages=tuple(pages)), []
    if first.tiff.description or first.tiff.tags or picture.fits:
        notes.append("the observed file's description and coordinates are left out")
    if not same_colours:  # demosaiced, so what described grey values no longer holds
        pages, picture = list(map(_without_grey_metadata, pages)), replace(picture, array_axes=None)
        notes += ["the observed file's grey colour profile is left out"] * bool(first.metadata.icc)
    bare = (replace(page, tiff=replace(page.tiff, description=None, tags=())) for page in pages)
    return replace(picture, pages=tuple(bare), fits=()), notes


def _without_grey_metadata(page: Page) -> Page:
    tiff = replace(page.tiff, photometric=None, lookup_table=None, alpha_index=None)
    return replace(page, metadata=replace(page.metadata, icc=None), tiff=tiff)


def _enlarged(page: Page, pixels: Tensor, steps: list[LinearOperator]) -> Page:
    zoom = math.prod(step.factor for step in steps if isinstance(step, Downsample))

    def finer(resolution: tuple[float, float] | None) -> tuple[float, float] | None:
        return resolution and (zoom * resolution[0], zoom * resolution[1])

    alpha = page.alpha
    if alpha is not None:
        opacity = torch.from_numpy(alpha.astype(np.float64))
        larger = enlarged(steps, opacity[None, None])[0, 0].clamp(opacity.min(), opacity.max())
        alpha = (larger if alpha.dtype.kind == "f" else larger.round()).numpy().astype(alpha.dtype)
    return replace(
        page,
        pixels=pixels,
        alpha=alpha,
        metadata=replace(page.metadata, dpi=finer(page.metadata.dpi)),
        tiff=replace(page.tiff, relative_resolution=finer(page.tiff.relative_resolution)),
    )


def _count_clipped(page: Page) -> int:
    if page.sample_type.kind == "f":
        return 0
    low = -1 if page.sample_type.kind == "i" else 0
    return int(((page.pixels - page.pixels.clamp(low, 1)).abs() > _CLIPPING_MARGIN).sum())
