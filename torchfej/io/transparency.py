"""What a page marks as no part of the scene: transparent pixels, and those without data."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.io.image import ALL
from torchfej.io.picture import Page

# Below this share of the greatest opacity, dividing by alpha gives mostly rounding error.
_FAINTEST_PREMULTIPLIED = 1 / 8


def opacity_of(page: Page) -> Tensor | None:
    """`(H, W)`. A page that is wholly transparent counts as one without alpha."""
    if page.alpha is None or not (page.alpha > 0).any():
        return None
    return torch.from_numpy(page.alpha.astype(np.float32)).div_(page.white).nan_to_num_().relu_()


def observed_pixels(page: Page, rows: slice = ALL, columns: slice = ALL) -> Tensor:
    """The page's own colours, not multiplied by alpha, with NaN wherever they are unobserved."""
    pixels = page.read(rows, columns)
    if (no_data := _no_data(page)) is not None:
        pixels = pixels.masked_fill(no_data[:, rows, columns], math.nan)
    if (opacity := opacity_of(page)) is not None:
        pixels = pixels / opacity[rows, columns] if page.tiff.premultiplied else pixels
        if (hidden := _hidden(page, opacity)[rows, columns]).any():
            pixels = pixels.masked_fill(hidden, math.nan)
    return pixels


def stored_pixels(page: Page, restored: Tensor) -> Tensor:
    """Restored colours as the page stores them, with the hidden ones as they were."""
    if (no_data := _no_data(page)) is not None:
        restored = page.read().where(no_data, restored)
    if (opacity := opacity_of(page)) is None:
        return restored
    restored = restored * opacity if page.tiff.premultiplied else restored
    return page.read().where(_hidden(page, opacity), restored)


def notes_on_unobserved(pages: tuple[Page, ...]) -> list[str]:
    alphas = [page.alpha > 0 for page in pages if page.alpha is not None]
    counts = {
        "transparent pixel": sum(int((~each).sum()) for each in alphas if each.any()),
        "no-data value": sum(int(each.sum()) for each in map(_no_data, pages) if each is not None),
    }
    notes = [
        f"{n:,} {what}{'s' * (n > 1)} treated as unobserved" for what, n in counts.items() if n
    ]
    if not all(each.any() for each in alphas):
        notes.append("alpha ignored where a whole page is transparent")
    return notes


def _no_data(page: Page) -> Tensor | None:
    """`(C, H, W)`, True where an integer has GDAL's no-data value. Floats hold NaN there."""
    if page.tiff.no_data is None or page.sample_type.kind == "f":
        return None
    marks = torch.from_numpy(page.tiff.no_data.copy()).movedim(-1, 0)
    return marks[[n for n in range(len(marks)) if n != page.tiff.alpha_index]]


def _hidden(page: Page, opacity: Tensor) -> Tensor:
    hidden, most = opacity == 0, opacity.max()
    if hidden.any():
        # Antialiasing often mixes the hidden colour into the rim, which would ring like an edge.
        is_beside = F.max_pool2d(hidden[None].float(), 3, stride=1, padding=1)[0] > 0
        hidden = is_beside & (opacity < most)
    if page.tiff.premultiplied:
        hidden |= opacity < _FAINTEST_PREMULTIPLIED * most
    return hidden
