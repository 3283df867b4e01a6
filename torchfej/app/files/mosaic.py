"""Bayer frames. Their colours were never blurred into each other, so they are restored apart.

The four places of a 2 x 2 cell become four channels of half the size, under a kernel of half the
size. That holds as far as the blur leaves no detail finer than a cell.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.io.image import middle_of
from torchfej.io.picture import FitsImage, Page, Picture

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
UNKNOWN_PATTERN = "????"
# A pattern is evident if it exceeds this many standard errors. It matters if it also exceeds the
# scatter between cells or this share of the brightness, which a grey sensor's own pattern does not.
_SIGNIFICANT, _LEAST_SHARE = 8.0, 0.02
_LEAST_SIDE, _SIDE_EXAMINED = 16, 1024
_LOBES, _FITTING_STEPS = 4, 100
# The share of a kernel's power that cells may miss. A Gaussian of 1.15 pixels has this much.
_MOST_ALIASED = 0.02


def find_mosaic(picture: Picture, notes: list[str]) -> str | None:
    """The colours of the first 2 x 2 pixels, row by row, if it is a detector's mosaic."""
    if not picture.pages:
        return None
    is_grey = all(len(page.pixels) == 1 and page.alpha is None for page in picture.pages)
    middle = picture.pages[len(picture.pages) // 2]
    is_from_a_detector = picture.format == "FITS" or middle.sample_type.itemsize > 1
    if not (is_grey and is_from_a_detector) or picture.light == "srgb":
        return None
    pattern = picture.mosaic
    # Demosaicing programs write a cube of three colours, and often keep the card.
    may_be_rgb = any(
        isinstance(part, FitsImage) and part.shape[-3:-2] == (3,) for part in picture.fits
    )
    if not pattern and _shows_a_mosaic(middle):
        notes.append(
            "taken for a Bayer mosaic, since its pixels alternate in brightness, "
            "and restored with its colours apart"
        )
        return UNKNOWN_PATTERN
    if pattern in BAYER_PATTERNS and (not may_be_rgb or _shows_a_mosaic(middle)):
        notes.append(f"a Bayer mosaic ({pattern}), restored with its colours apart")
        return pattern
    if pattern and not may_be_rgb:
        raise ValueError(
            f"is a colour mosaic whose pattern, {pattern}, is not Bayer's. Demosaic it first."
        )
    return None


def split(frame: Tensor) -> Tensor:
    """``(1, H, W)`` as ``(4, H / 2, W / 2)``. An odd side is completed with unobserved pixels."""
    height, width = frame.shape[1:]
    return F.pixel_unshuffle(F.pad(frame, (0, width % 2, 0, height % 2), value=math.nan), 2)


def interleaved(planes: Tensor, height: int, width: int) -> Tensor:
    """The inverse of `split`."""
    return F.pixel_shuffle(planes, 2)[:, :height, :width]


def on_cells(kernel: Tensor) -> Tensor:
    """A kernel on pixels twice as wide, with the same centre and about the same width."""
    rows, columns = (_decimation(side).to(kernel) for side in kernel.shape[-2:])
    signed = rows @ kernel @ columns.T
    # The filter's negative lobes would predict negative light around a star, and cutting them off
    # would move and widen the kernel. So match the low frequencies with weights that are positive.
    rows, columns = (_smoothing(side).to(kernel) for side in signed.shape[-2:])
    coarse = signed.relu()
    for _ in range(_FITTING_STEPS):
        coarse = (coarse + rows @ (signed - coarse) @ columns).relu()
    return coarse


def is_aliased(kernel: Tensor) -> bool:
    """Whether the kernel leaves detail that one pixel in each cell cannot record."""
    sides = [max(64, 2 * side) for side in kernel.shape[-2:]]
    power = torch.fft.fft2(kernel, sides).abs().square()
    rows, columns = (torch.fft.fftfreq(side).abs() <= 0.25 for side in sides)
    return bool(power[..., rows, :][..., columns].sum() < (1 - _MOST_ALIASED) * power.sum())


def on_pixels(kernel: Tensor) -> Tensor:
    """A smooth, non-negative kernel of which `on_cells` gives this one, as nearly as one can."""
    sides = [4 * (side // 2) + 3 for side in kernel.shape[-2:]]
    rows, columns = (_decimation(side).to(kernel) for side in sides)
    margins: list[int] = []
    for old, new in zip(kernel.shape[-2:], (len(rows), len(columns)), strict=True):
        margins = [new // 2 - old // 2, new // 2 - (old - 1) // 2, *margins]
    target, fine = F.pad(kernel, margins), kernel.new_zeros(*kernel.shape[:-2], *sides)
    for _ in range(_FITTING_STEPS):  # projected Landweber; the operator's squared norm is 4
        fine = (fine + rows.T @ (target - rows @ fine @ columns.T) @ columns / 4).relu()
    return fine


def _decimation(side: int) -> Tensor:
    """Deals each sample out by a windowed sinc (Lanczos). Area averaging would widen the blur."""
    reach = (side // 2 + 2 * _LOBES - 1) // 2
    gaps = (torch.arange(side) - side // 2) / 2 - torch.arange(-reach, reach + 1)[:, None]
    shares = gaps.sinc() * (gaps / _LOBES).sinc() * (gaps.abs() < _LOBES)
    return shares / shares.sum(0)


def _smoothing(side: int) -> Tensor:
    """The filter [1, 2, 1] / 4."""
    return (2 - (torch.arange(side) - torch.arange(side)[:, None]).abs()).relu() / 4


def _shows_a_mosaic(page: Page) -> bool:
    """Whether brightness alternates along both axes. Readout and interlacing do so along one."""
    if min(page.pixels.shape[1:]) < _LEAST_SIDE:
        return False
    middle = (middle_of(slice(0, side), _SIDE_EXAMINED) for side in page.pixels.shape[1:])
    window = page.read(*middle)[0].double()
    # Second differences, so that a slope does not count.
    even, alternating = torch.tensor([[1.0, 2, 1], [-1, 2, -1]], dtype=torch.float64) / 4
    pairs = (even, alternating), (alternating, even), (alternating, alternating)
    filters = torch.stack([torch.outer(*pair) for pair in pairs])[:, None]
    waves = F.conv2d(window[None], filters, stride=2).flatten(1)
    waves = waves[:, waves.isfinite().all(0)]
    if waves.shape[1] < _LEAST_SIDE:
        return False
    amplitude, scatter = waves.mean(1).abs(), waves.std(1)
    brightness = window[window.isfinite()].abs().median()
    matters = amplitude > (2 * scatter).clamp(1e-4 * brightness, _LEAST_SHARE * brightness)
    is_evident = amplitude > _SIGNIFICANT * scatter / math.sqrt(waves.shape[1])
    across, down, diagonally = (matters & is_evident).tolist()
    return diagonally or (across and down)
