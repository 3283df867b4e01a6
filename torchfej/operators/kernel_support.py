"""Where the taps of ``(n, 1, h, w)`` kernels lie: their radius, centre and connected parts."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.fourier import pad, transfer_function

IMAGE = (-2, -1)

# In pixels: the empty margin that lets a kernel grow in its window, and the least window radius.
_ROOM, _LEAST_REACH = 3, 5
# A connected component with less than this fraction of the kernel's sum is dropped as a speck.
_SPECK = 0.015


def offsets(taps: int, like: Tensor | None = None) -> Tensor:
    """Each tap's place from the centre. In float64, unless they are to be ``like`` a tensor."""
    dtype, device = (torch.float64, None) if like is None else (like.dtype, like.device)
    return torch.arange(taps, dtype=dtype, device=device) - taps // 2


def unit_sum(kernels: Tensor) -> Tensor:
    return kernels / kernels.sum(IMAGE, keepdim=True).clamp_min(1e-12)


def reaches(kernels: Tensor) -> Tensor:
    """``(n, 2)``: the radius along each axis, from the centre to the farthest positive tap."""
    is_lit = kernels[:, 0] > 0
    distances = (is_lit.any(3 - a) * offsets(is_lit.shape[a], kernels).abs() for a in (1, 2))
    return torch.stack([each.amax(1) for each in distances], 1)


def reach_of(kernel: Tensor) -> int:
    return int(reaches(kernel).max())


def centres(kernels: Tensor) -> Tensor:
    """``(n, 2)`` centres of mass."""
    sums = (kernels[:, 0].sum(3 - axis) for axis in (1, 2))
    return torch.stack([each @ offsets(each.shape[1], kernels) for each in sums], 1)


def shifted(values: Tensor, shifts: Tensor, wraps: bool) -> Tensor:
    """Each of the ``(n, 1, H, W)`` images, moved by its row of the integer ``(n, 2)`` shifts."""
    for axis, shift in zip((2, 3), shifts.unbind(1), strict=True):
        size, shape = values.shape[axis], [len(values), 1, 1, 1]
        shape[axis] = size
        places = (torch.arange(size, device=values.device) - shift[:, None]).view(shape)
        values = values.gather(axis, (places % size).expand_as(values))
        values = values if wraps else values * (places == places % size)
    return values


def in_window(kernel: Tensor, window: Sequence[int]) -> Tensor:
    """Padded or cropped about its centre."""
    pairs = zip(window, kernel.shape[-len(window) :], strict=True)
    margins = [(new // 2 - old // 2, (new + 1) // 2 - (old + 1) // 2) for new, old in pairs]
    return pad(kernel, margins)


def tight(kernel: Tensor) -> Tensor:
    return in_window(kernel, [2 * int(reach) + 1 for reach in reaches(kernel)[0].tolist()])


def placed_like(kernel: Tensor, other: Tensor) -> Tensor:
    """``kernel`` moved so that its centre of mass matches ``other``'s, in the smallest window."""
    shift = (centres(other) - centres(kernel)).round().long()
    pairs = zip(kernel.shape[2:], shift[0].tolist(), strict=True)
    roomy = in_window(kernel, [taps + 2 * abs(distance) for taps, distance in pairs])
    return tight(shifted(roomy, shift, wraps=False))


def magnified(kernel: Tensor, zoom: float, farthest: float = math.inf) -> Tensor:
    """Resized by ``zoom`` about its centre, in a window with room to grow in any direction."""
    extents = [math.ceil(min(zoom * reach, farthest)) for reach in reaches(kernel)[0].tolist()]
    extents = [max(extent, max(extents) // 2) for extent in extents]
    window = [2 * max(_LEAST_REACH, extent + extent // 8 + _ROOM) + 1 for extent in extents]
    shares = []
    for taps, side in zip(kernel.shape[2:], window, strict=True):
        distance = (offsets(side, kernel)[:, None] - zoom * offsets(taps, kernel)).abs()
        shares.append(cubic(distance / zoom) if zoom > 1 else (1 - distance).relu())
    return unit_sum((shares[0] @ kernel @ shares[1].T).relu())


def at_full_size(kernel: Tensor, scale: float) -> Tensor:
    """From a copy of the image that was reduced by ``scale``."""
    return tight(kernel if scale == 1 else magnified(kernel, 1 / scale))


def half_width(kernel: Tensor) -> float:
    """The full width at half maximum: the diameter of a disk with the area above that level."""
    fine = F.interpolate(in_window(kernel, [n + 2 for n in kernel.shape[2:]]), None, 9, "bicubic")
    return 2 * math.sqrt(int((fine > fine.max() / 2).sum()) / math.pi) / 9


def cubic(distance: Tensor) -> Tensor:
    """Keys' cubic interpolation, which keeps a thin motion path thin."""
    near = (1.25 * distance - 2.25) * distance.square() + 1
    far = -0.75 * (distance - 1) * (distance - 2).square()
    return near.where(distance < 1, far.where(distance < 2, 0))


def without_specks(kernels: Tensor, least: Tensor, keeps_fringe: bool = False) -> Tensor:
    """Without taps up to ``least`` and faint components. A fringe is one pixel around the rest."""
    is_lit = (kernels > least).to(kernels.dtype)
    labels = torch.arange(1, kernels.numel() + 1, device=kernels.device).view_as(kernels) * is_lit
    while True:  # each part takes its highest label
        before = labels
        for _ in range(6):
            labels = F.max_pool2d(labels, 3, 1, 1).mul_(is_lit)
        if torch.equal(labels, before):
            break
    places, light = labels.long(), unit_sum(kernels * is_lit)
    totals = light.new_zeros(kernels.numel() + 1).index_add_(0, places.flatten(), light.flatten())
    shares = totals[places]
    keep = is_lit * (shares >= shares.amax(IMAGE, keepdim=True).clamp_max(_SPECK))
    return unit_sum(kernels * (F.max_pool2d(keep, 3, 1, 1) if keeps_fringe else keep))


def is_round(kernel: Tensor) -> bool:
    """Whether it is much like itself turned a quarter."""
    return likeness(kernel, kernel.rot90(1, IMAGE)) > 0.88


def likeness(first: Tensor, second: Tensor) -> float:
    """Bhattacharyya's coefficient of two kernels at their best shift: 1 if they are equal."""
    sides = [2 * max(pair) for pair in zip(first.shape[2:], second.shape[2:], strict=True)]
    one, other = (transfer_function(kernel.sqrt(), sides) for kernel in (first, second))
    return float(torch.fft.irfft2(one * other.conj(), sides).max())
