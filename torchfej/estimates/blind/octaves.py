"""A photograph's busiest part at each of several scales, an octave apart."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional as F

from torchfej.estimates.blind.level import Level, busiest, gradient, squared
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.operators.kernel_support import magnified

# In an octave's own pixels: its side, the least one, and the radius of the widest kernel on it.
_SIDE, _LEAST_SIDE, REACH = 384, 100, 24


class Octave(Level):
    def __init__(self, picture: Picture, scale: float) -> None:
        super().__init__(picture, scale, (2 * REACH, 2 * REACH))
        self.spectrum = PowerSpectrum(self)

    def reduced(self, kernel: Tensor) -> Tensor:
        return kernel if self.scale == 1 else magnified(kernel, self.scale)


def first_to_hold(octaves: Sequence[Octave], length: float, most: float = REACH) -> Octave:
    """The finest on which ``length`` has shrunk to ``most`` pixels, or else the coarsest."""
    return next((each for each in octaves if each.scale * length <= most), octaves[-1])


def octaves_of(picture: Picture) -> list[Octave]:
    """Up to five, from full size down."""
    planes, sides = picture.planes, picture.planes.shape[2:]
    count = max(1, min(5, 1 + math.floor(math.log2(min(sides) / _LEAST_SIDE))))
    stride = max(1, min(sides) // 256)
    small = F.avg_pool2d(planes, stride)
    edges = squared(gradient(small[:, :1])).sqrt() * (1 - small[:, 1:].amax(1, True))
    octaves = []
    for number in range(count):
        window = busiest(edges, [min(n, (_SIDE << number) // stride) for n in edges.shape[2:]])
        region = [slice(stride * part.start, stride * part.stop) for part in window]
        octaves.append(Octave(picture._replace(planes=planes[:, :, *region]), 0.5**number))
    return octaves
