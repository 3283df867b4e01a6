"""Sets given by one linear function of the image."""

import torch
from torch import Tensor

from torchfej.core.tensors import (
    Map,
    dot,
    fit,
    flat,
    norm,
    per_image,
    ratio,
    require,
    spread,
    store,
)
from torchfej.sets.base import CutSet, PlainCutter, relative
from torchfej.sets.cutter import Cuts, Cutter
from torchfej.sets.space import Point


class HalfSpace(CutSet):
    """The images with ``<normal, x> <= offset``.

    The violation is the excess over the largest of ``|offset|``, the sum of ``|normal * x|``, and
    ``|normal|`` times the root mean square of ``x``. Of a complex product, the real part counts.

    Args:
        normal: It broadcasts against the batch, and must not be zero.
        offset: One number, or one for each image.
    """

    normal: Tensor
    offset: Tensor
    shapes_detail = False
    _is_two_sided = False

    def __init__(self, normal: Tensor, offset: Tensor | float) -> None:
        super().__init__()
        store(self, "normal", normal)
        store(self, "offset", offset)
        require((self.normal != 0).any(), "The normal is zero, so it defines no plane.")

    def _plane(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return fit(self.normal, x, "normal").expand_as(x), per_image(self.offset, x, "offset")

    def projector_for(self, x: Tensor) -> Map:
        normal, offset = self._plane(x)
        square = dot(normal, normal)

        def project(z: Tensor) -> Tensor:
            excess = dot(normal, z) - offset
            excess = excess if self._is_two_sided else excess.relu()
            return z - spread(ratio(excess, square), z) * normal

        return project

    def cut_at(self, x: Tensor) -> Cuts:
        normal, offset = self._plane(x)
        excess, length = dot(normal, x) - offset, norm(x)
        # A floor for the scale: if the set forces a few pixels to zero, `sum |normal * x|` shrinks
        # with the excess, and their ratio would never fall.
        typical = norm(normal) * length / x.shape[1:].numel() ** 0.5
        scale = flat(normal * x).abs().sum(1).maximum(offset.abs()).maximum(typical)
        if self._is_two_sided:
            side = torch.ones_like(excess).where(excess >= 0, -1)
            normal, excess = normal * spread(side, x), excess * side
        return Cuts(normal, excess, relative(excess, scale, length))


class Hyperplane(HalfSpace):
    """The images with ``<normal, x> = offset``. The arguments are those of `HalfSpace`."""

    _is_two_sided = True

    def make_cutter(self, x: Tensor) -> Cutter:
        return _BothSides(self, x)


class _BothSides(PlainCutter):
    """A cut for each side of a plane. For an image on it, rounding would choose between them."""

    cut_count = 2

    def cuts(self, point: Point, seed: int) -> Cuts:
        normal, excess, violation = super().cuts(point, seed)
        pairs = (normal, -normal), (excess, -excess), (violation, -violation)
        return Cuts(*(torch.cat(pair, 1) for pair in pairs))


class TotalFlux(Hyperplane):
    """The images whose pixels, over all channels, sum to ``total``.

    Args:
        total: One number, or one for each image.

    Example:
        >>> TotalFlux(4.0)(torch.tensor([[0.0, 2.0]]))
        tensor([[1., 3.]])
    """

    def __init__(self, total: Tensor | float) -> None:
        super().__init__(torch.ones(()), total)
