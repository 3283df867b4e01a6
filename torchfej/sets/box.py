"""Bounds on each pixel."""

import math

from torch import Tensor

from torchfej.core.tensors import Map, constant, fit, flat, is_known, on_each_part, require, store
from torchfej.sets.base import ConvexSet, relative
from torchfej.sets.cutter import Cuts, Cutter, Members, Moves, squared_lengths
from torchfej.sets.space import Point, Space


class Box(ConvexSet):
    """The images with ``low <= x <= high``.

    The violation is the worst pixel's excess over the widest ``high - low``, or over the largest
    pixel if that width is infinite. Of a complex image, each of the two parts is bounded.

    Args:
        low: A number, or a tensor that broadcasts against the batch. It may be ``-inf``.
        high: Likewise; it may be ``inf``.

    Raises:
        ValueError: If the box is empty.

    Example:
        >>> import torch
        >>> Box(0, 1)(torch.tensor([[-1.0, 0.5, 3.0]]))
        tensor([[0.0000, 0.5000, 1.0000]])
    """

    low: Tensor
    high: Tensor

    def __init__(self, low: Tensor | float = -math.inf, high: Tensor | float = math.inf) -> None:
        super().__init__()
        require(low is not None and high is not None, "Leave out a bound, or give inf, not None.")
        store(self, "low", low)
        store(self, "high", high)
        require(
            lambda: (self.low <= self.high) & (self.low < math.inf) & (self.high > -math.inf),
            "The box is empty: low must not exceed high, and neither may be NaN.",
        )

    @on_each_part
    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(*self._bounds(x))

    def cut_at(self, x: Tensor) -> Cuts:
        return self.make_cutter(x).cut_at(x)

    def projector_for(self, x: Tensor) -> Map:
        low, high = self._bounds(x)
        return self if x.is_complex() else lambda z: z.maximum(low).minimum(high)

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return fit(self.low, x, "box's low"), fit(self.high, x, "box's high")

    def farthest_from(self, x: Tensor) -> Tensor:
        low, high = self._bounds(x)
        if x.is_complex():
            return self.farthest_from(x.real) + self.farthest_from(x.imag)
        return squared_lengths(flat((x - low).maximum(high - x))[:, None]).view(-1)

    def for_window(self, x: Tensor, carry: Map) -> "Box":
        low, high = map(carry, self._bounds(x))
        return Box(
            low.masked_fill(low.isnan(), -math.inf), high.masked_fill(high.isnan(), math.inf)
        )

    def make_cutter(self, x: Tensor) -> Cutter:
        return _BoxCutter(*self._bounds(x), x)


class _BoxCutter(Cutter):
    per_image = ("low", "high", "width")

    def __init__(self, low: Tensor, high: Tensor, x: Tensor) -> None:
        self.space = Space(x)
        self.low, self.high = (
            flat(bound)[:, None] if bound.shape[1:].numel() == 1 else self.space.for_each(bound)
            for bound in (low, high)
        )
        self.width = (self.high - self.low).detach().amax(2).nan_to_num(posinf=0.0)
        self.has_width = is_known(self.width > 0)

    def cuts(self, point: Point, seed: int) -> Cuts:
        x = point.seen_in(self.space)
        normal = x - self._clamp(x)
        worst = constant(normal).abs().amax(2)
        excess = squared_lengths(normal)[..., 0]
        if self.has_width:
            return Cuts(normal, excess, worst / self.width)
        return Cuts(normal, excess, relative(worst, self.width, x.detach().abs().amax(2)))

    def moves(self, point: Point, members: Members) -> Moves:
        x = point.seen_in(self.space)
        return Moves.of(self._clamp(x) - x)

    def _clamp(self, x: Tensor) -> Tensor:
        return x.maximum(self.low).minimum(self.high)  # `clamp` is slow with tensor bounds
