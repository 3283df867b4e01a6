"""One file before and after: side by side, and as the pictures that the report page shows."""

from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from torchfej.io.destination import atomic_file
from torchfej.io.picture import Picture
from torchfej.operators.colour import light_to_srgb

_PREVIEW_SIDE = 1200
# Of a larger image, the 1:1 view shows the centre.
_LARGEST_SIDE = 4096

# A large image shrunk to a panel looks as sharp before as after, so only its centre is shown.
_LARGEST_SIDE_SHOWN = 512


class Views(NamedTuple):
    """The first two are reduced if the image is large. Only then are the next two written."""

    before: Path
    after: Path
    full_before: Path
    full_after: Path
    kernel: Path

    @classmethod
    def named(cls, prefix: Path) -> "Views":
        names = "before.jpg", "after.jpg", "full-before.jpg", "full-after.jpg", "kernel.png"
        return cls(*(prefix.with_name(f"{prefix.name}-{name}") for name in names))


def write_views(views: Views, blurred: Picture, restored: Picture, kernel: Tensor | None) -> None:
    """Of the middle page. ``kernel`` is ``(C, h, w)`` or ``(C, d, h, w)``."""
    for path in views:
        path.unlink(missing_ok=True)
    middle = len(blurred.pages) // 2
    page, after = blurred.pages[middle], restored.pages[middle].pixels
    black, white = 0.0, 1.0
    if page.sample_type != "uint8":  # a detector's counts seldom fill their type
        finite = after.nan_to_num(0, 0, 0)
        black, white = min(float(finite.min()), 0), float(finite.max())
    profile = page.metadata.icc if len(after) == 3 and blurred.light != "linear" else None
    pairs = (page.pixels, views.before, views.full_before), (after, views.after, views.full_after)
    for pixels, preview, full in pairs:
        image = _displayed(pixels, black, white, blurred.light == "linear" and len(pixels) == 3)
        if max(image.size) > _PREVIEW_SIDE:
            left, top = (max(0, side - _LARGEST_SIDE) // 2 for side in image.size)
            _save(image.crop((left, top, image.width - left, image.height - top)), full, profile)
            image.thumbnail((_PREVIEW_SIDE, _PREVIEW_SIDE))
        _save(image, preview, profile)
    if kernel is not None:
        flat = kernel.reshape(-1, *kernel.shape[-2:]).amax(0, keepdim=True)
        with atomic_file(views.kernel) as file:
            _displayed(flat, 0, float(flat.max()), is_light=True).save(file, "PNG")


def _displayed(pixels: Tensor, black: float, white: float, is_light: bool) -> Image.Image:
    planes = []
    for plane in pixels if len(pixels) == 3 else [pixels.mean(0)]:
        plane = (plane.nan_to_num(0) - black).div_(white - black or 1).clamp_(0, 1)
        plane = light_to_srgb(plane) if is_light else plane
        planes.append(plane.mul_(255).round_().byte())
    return Image.fromarray((torch.stack(planes, -1) if len(planes) == 3 else planes[0]).numpy())


def _save(image: Image.Image, path: Path, profile: bytes | None) -> None:
    with atomic_file(path) as file:
        image.save(file, "JPEG", quality=95, subsampling=0, icc_profile=profile)


def write_comparison(path: Path, blurred: Picture, restored: Picture) -> None:
    """Show the middle page of both pictures, with one scale of brightness."""
    from torchfej.app.plots import save_comparison  # matplotlib is slow to import

    middle = len(blurred.pages) // 2
    whole = blurred.pages[middle].pixels
    before, after = _centre(whole), _centre(restored.pages[middle].pixels)
    part = "" if before.shape == whole.shape else " (centre)"
    finite = after.nan_to_num(0, 0, 0)
    black_and_white = min(float(finite.min()), 0), float(finite.max())
    save_comparison(path, {f"blurred{part}": before, f"restored{part}": after}, black_and_white)


def _centre(image: Tensor) -> Tensor:
    top, left = (max(side - _LARGEST_SIDE_SHOWN, 0) // 2 for side in image.shape[-2:])
    return image[:, top : top + _LARGEST_SIDE_SHOWN, left : left + _LARGEST_SIDE_SHOWN]
