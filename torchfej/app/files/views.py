"""One file before and after: side by side, and as the pictures that the report page shows."""

import math
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from torchfej.app.files.kernel import Kernel
from torchfej.app.files.places import Place
from torchfej.core.colour import light_to_srgb
from torchfej.io.destination import atomic_file
from torchfej.io.image import middle_of
from torchfej.io.kernels import as_sheet
from torchfej.io.source import Source

_PREVIEW_SIDE = 1200
# Of a larger image, the 1:1 view shows the centre.
_LARGEST_SIDE = 4096
# A large image shrunk to a panel looks as sharp before as after, so only its centre is shown.
_LARGEST_SIDE_SHOWN = 656  # room for a stack's side view too
_DEEPEST_STRETCH = 3000
_MOST_OF_A_STACK, _MOST_OF_A_PAGE = (128, 512, 512), (1, 10_000, 10_000)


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


class Shown(NamedTuple):
    """``(C, H, W)`` values for a screen, from 0 to 1, on one scale of brightness."""

    before: Tensor
    after: Tensor
    profile: bytes | None = None


def shown_of(blurred: Source, restored: Source, place: Place, region: tuple[slice, ...]) -> Shown:
    """A stack is seen from above, and under that from the side. Of a huge one, the middle."""
    image, picture, slices = place.image, blurred.picture, place.whole[0]
    is_stack = slices.stop - slices.start > 1
    most = _MOST_OF_A_STACK if is_stack else _MOST_OF_A_PAGE
    part = tuple(map(middle_of, (slices, *region), most))
    pair = image, restored.images[blurred.images.index(image)]
    before, after = (_projected(each.read(place.time, place.channels, *part)) for each in pair)
    is_colour, is_shallow = len(place.channels) == 3, image.sample_type == "uint8"
    if is_stack or not picture.pages or not (is_shallow or (is_colour and not picture.fits)):
        return _stretched(before, after)
    if not is_shallow:  # deep files seldom fill their type
        white = float(after.nan_to_num(0, 0, 0).max()) or 1
        before, after = before / white, after / white
    if picture.light == "linear" and is_colour:
        return Shown(light_to_srgb(before), light_to_srgb(after))
    return Shown(before, after, picture.pages[0].metadata.icc if is_colour else None)


def _stretched(before: Tensor, after: Tensor) -> Shown:
    sample = before.flatten()[:: 1 + before.numel() // 100_000]
    sample = sample[sample.isfinite()] if sample.isfinite().any() else sample.new_zeros(1)
    black, bright = sample.quantile(sample.new_tensor([0.005, 0.95])).tolist()
    span = max(float(after.nan_to_num(black, black, black).max()) - black, 1e-30)
    # Linear up to what most pixels reach, and logarithmic above, where the few stars are.
    knee = max(bright - black, span / _DEEPEST_STRETCH)
    before, after = (
        ((x - black) / knee).asinh() / math.asinh(span / knee) for x in (before, after)
    )
    return Shown(before, after)


def _projected(stack: Tensor) -> Tensor:
    if 1 in stack.shape[1:3]:
        return stack.flatten(1, 2)
    stack = stack.nan_to_num(-math.inf)
    return torch.cat([stack.amax(1), torch.full_like(stack[:, 0, :2], math.inf), stack.amax(2)], 1)


def write_views(views: Views, shown: Shown, kernel: Kernel | None) -> None:
    for path in views:
        path.unlink(missing_ok=True)
    before, after, profile = shown
    pairs = (before, views.before, views.full_before), (after, views.after, views.full_after)
    for pixels, preview, full in pairs:
        image = _displayed(pixels)
        if max(image.size) > _PREVIEW_SIDE:
            left, top = (max(0, side - _LARGEST_SIDE) // 2 for side in image.size)
            _save(image.crop((left, top, image.width - left, image.height - top)), full, profile)
            image.thumbnail((_PREVIEW_SIDE, _PREVIEW_SIDE))
        _save(image, preview, profile)
    if kernel is not None:
        weights = kernel.weights if kernel.grid is None else as_sheet(kernel.grid)
        flat = weights.reshape(-1, *weights.shape[-2:]).amax(0, keepdim=True)
        with atomic_file(views.kernel) as file:
            _displayed(light_to_srgb(flat / flat.max())).save(file, "PNG")


def _displayed(pixels: Tensor) -> Image.Image:
    planes = [
        plane.nan_to_num(0).clamp_(0, 1).mul_(255).round_().byte()
        for plane in (pixels if len(pixels) == 3 else [pixels.mean(0)])
    ]
    return Image.fromarray((torch.stack(planes, -1) if len(planes) == 3 else planes[0]).numpy())


def _save(image: Image.Image, path: Path, profile: bytes | None) -> None:
    with atomic_file(path) as file:
        image.save(file, "JPEG", quality=95, subsampling=0, icc_profile=profile)


def write_comparison(path: Path, shown: Shown) -> None:
    from torchfej.app.plots import save_comparison  # matplotlib is slow to import

    centre = [middle_of(slice(0, side), _LARGEST_SIDE_SHOWN) for side in shown.before.shape[1:]]
    before, after = (each[:, *centre].nan_to_num(0, 1, 0) for each in shown[:2])
    part = "" if before.shape == shown.before.shape else " (centre)"
    save_comparison(path, {f"blurred{part}": before, f"restored{part}": after}, (0, 1))
