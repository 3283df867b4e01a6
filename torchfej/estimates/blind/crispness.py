"""Where a photograph is sharp, whatever the kernel: its edges are steep in all directions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.fourier import filter_with, pad, roughness
from torchfej.core.windows import bands
from torchfej.estimates.blind.level import finest_noise

_CELL = 8
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# An edge is steep if its squared gradient falls by the first factor under Gaussian smoothing.
# The second number is that Gaussian's sigma, in pixels.
_STEEP, _SMOOTHING = 3.5, 1.5
_NEAR, _FAR = 10.0, 24.0  # sigmas of the local averages, in pixels
_MOST_COLOURED = 2.5
_FEW, _REDUCTIONS = 0.1, 2


class Crispness(NamedTuple):
    """``(1, 1, h, w)`` masks, with a value for each cell of a few pixels.

    Attributes:
        has_edges: Whether the gradients are far enough above the noise to judge sharpness.
        is_crisp: Whether those edges are steep.
        share: The fraction of the cells with edges that are crisp. A reduced sharp picture is
            crisper still, while grain and JPEG's blocks are gone, so it is the least of 3 sizes.
    """

    has_edges: Tensor
    is_crisp: Tensor
    share: float

    @classmethod
    def of(cls, planes: Tensor) -> "Crispness":
        """``planes`` are from `planes_of`."""
        noise = finest_noise(planes[:, :1])
        whole = cls._at_one_size(planes, noise)
        share = whole.share
        for _ in range(_REDUCTIONS):
            if share > _FEW:
                planes, noise = F.avg_pool2d(planes, 2), noise / 2
                share = min(share, cls._at_one_size(planes, noise).share)
        return whole._replace(share=share)

    @classmethod
    def _at_one_size(cls, planes: Tensor, noise: Tensor) -> "Crispness":
        fine, smooth = _edge_energies(planes)
        # Smoothing seems to add gradient energy only if every edge was masked as the rim of a
        # clipped highlight, as in a two-tone drawing. Then the saturation mask is ignored.
        if 2 * fine.sum() < smooth.sum():
            fine, smooth = _edge_energies(planes * planes.new_tensor([1, 0, 1]).view(3, 1, 1))
        # JPEG removes the highest frequencies, so the flattest cells show its noise better.
        calm = fine.amin(1).flatten().sort().values[fine[0, 0].numel() // 5]
        noise = calm.minimum(2 * (_MOST_COLOURED * noise) ** 2) * 1.5
        least = smooth.amin(1, keepdim=True)
        has_edges = least > 0.3 * noise + 0.25 * least.mean()
        is_crisp = has_edges & (fine - noise > _STEEP * smooth).all(1, keepdim=True)
        return cls(has_edges, is_crisp, float(is_crisp.sum() / has_edges.sum().clamp_min(1)))

    def regions(self) -> Tensor:
        """A soft mask: 1 where many nearby edges are crisp, including the flat areas between."""
        crisp, edges = _around(torch.cat([self.is_crisp, self.has_edges], 1).float(), _FAR).chunk(
            2, 1
        )
        return (5 * crisp / (edges + 0.01) - 1).clamp(0, 1)


def _around(cells: Tensor, pixels: float) -> Tensor:
    margin = math.ceil(3 * pixels / _CELL)
    cells = pad(cells, [(0, margin)] * 2)
    lowpass = (-0.5 * (pixels / _CELL) ** 2 * roughness(cells, 2)).exp()
    return filter_with(cells, lowpass, 2)[..., :-margin, :-margin].relu()


def _edge_energies(planes: Tensor) -> tuple[Tensor, ...]:
    cells = planes.new_empty(1, 2 * len(_DIRECTIONS), *(-(-n // _CELL) for n in planes.shape[2:]))
    for band in bands(planes.shape, _CELL, _CELL):
        band.reduced(_CELL).put(cells, _energies(band.cut(planes)))
    return _around(cells, _NEAR).chunk(2, 1)


def _energies(planes: Tensor) -> Tensor:
    """For each direction the mean squared difference in each cell, as it is and after smoothing."""
    grey = planes[:, :1]
    taps = (-0.5 * (torch.arange(-4, 5).to(grey) / _SMOOTHING) ** 2).softmax(0)
    smooth = F.pad(grey, (4, 4, 4, 4), "replicate")
    for axis in (2, 3):
        shifts = (tap * smooth.narrow(axis, at, grey.shape[axis]) for at, tap in enumerate(taps))
        smooth = sum(shifts, grey.new_zeros(()))
    both = torch.cat([grey, smooth], 1)
    # The rim of a clipped highlight is steep however blurred the picture is.
    counts = 1 - F.max_pool2d(planes[:, 1:].amax(1, keepdim=True), 3, 1, 1).gt(0.3).to(grey.dtype)
    padded, (height, width) = F.pad(both, (1, 1, 1, 1), "replicate"), grey.shape[2:]
    cells = []
    for down, right in _DIRECTIONS:
        moved = padded[..., 1 + down : 1 + down + height, 1 + right : 1 + right + width]
        cells.append(F.avg_pool2d((moved - both).square_().mul_(counts), _CELL, ceil_mode=True))
    return torch.stack(cells, 2).flatten(1, 2)
