"""The before-and-after picture of one file."""

from pathlib import Path

from torch import Tensor

from torchfej.io.picture import Picture

# A large image shrunk to a panel looks as sharp before as after, so only its centre is shown.
_LARGEST_SIDE_SHOWN = 512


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
