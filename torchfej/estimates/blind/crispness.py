"""How sharp a photograph's edges are, whatever the kernel."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.morphology import dilate
from torchfej.core.windows import bands
from torchfej.estimates.blind.level import gradient, local_power
from torchfej.estimates.blind.picture import Picture

_CELL, _SMOOTHING = 8, 1.5  # pixels; the second is a Gaussian's sigma
_LAMP = 2.5  # times the median brightness


def steepness(picture: Picture) -> list[float]:
    """At full, half and quarter size: the factor by which smoothing cuts the squared gradient.

    It is that of the sharper parts in their softest direction: about 5 for a step, under 2 for a
    blur, and 0 without edges. Reducing makes a sharp picture crisper still, and removes grain and
    JPEG's blocks. Lamps are left out, since a blown streak is crisp however the camera shook.
    """
    grey, saturated, gaps = picture.planes.split(1, 1)
    bright = (_LAMP * grey[..., ::4, ::4].median()).clamp_max(1)
    is_lamp = (grey > bright) & ((grey > 0.4) | (saturated > 0))
    planes, sizes = torch.cat([grey, dilate(is_lamp | (gaps > 0), 5).to(grey.dtype)], 1), []
    for number in range(3):
        planes = F.avg_pool2d(planes, 2) if number else planes
        sizes.append(_at_one_size(planes, picture.noise / 2**number))
    return sizes


def is_two_toned(picture: Picture) -> bool:
    """Whether its edges go from darkest to brightest in one pixel, which no blur leaves."""
    steps = gradient(picture.planes[:, :1, :1024, :1024])[..., :-1, :-1].abs_()
    return bool(steps.square().sum() > 0.7 * steps.sum())


def _at_one_size(planes: Tensor, noise: float) -> float:
    cells = planes.new_empty(1, 8, *(-(-side // _CELL) for side in planes.shape[2:]))
    for band in bands(planes, _CELL, _CELL):
        band.reduced(_CELL).put(cells, _energies(band.cut(planes)))
    fine, smooth = local_power(cells, 1.25, 1).chunk(2, 1)
    # JPEG removes the highest frequencies, so the flattest cells show its noise better.
    calm = fine.amin(1).flatten().quantile(0.2).clamp(2 * noise**2, 50 * noise**2)
    least = smooth.amin(1)
    ratios = ((fine - calm) / smooth).amin(1)[least > 0.15 * calm + 0.25 * least.mean() + 1e-12]
    return float(ratios.quantile(0.75)) if len(ratios) > 3 else 0.0


def _energies(planes: Tensor) -> Tensor:
    """In four directions the mean squared difference in each cell, as it is and after smoothing."""
    grey, unseen = planes.split(1, 1)
    taps = (-0.5 * (torch.arange(-4, 5).to(grey) / _SMOOTHING) ** 2).softmax(0)
    smooth = F.pad(grey, (4, 4, 4, 4), "replicate")
    for axis in (2, 3):
        shifts = (tap * smooth.narrow(axis, at, grey.shape[axis]) for at, tap in enumerate(taps))
        smooth = sum(shifts, grey.new_zeros(()))
    both, counts = torch.cat([grey, smooth], 1), ~dilate(unseen > 0.3, 3)
    padded, (height, width) = F.pad(both, (1, 1, 1, 1), "replicate"), grey.shape[2:]
    cells = []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
        moved = padded[..., 1 + down : 1 + down + height, 1 + right : 1 + right + width]
        cells.append(F.avg_pool2d((moved - both).square_().mul_(counts), _CELL, ceil_mode=True))
    return torch.stack(cells, 2).flatten(1, 2)
