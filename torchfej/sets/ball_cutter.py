"""Residual balls around a periodic blur, evaluated on the real FFT with no further transform."""

from collections.abc import Container, Sequence
from typing import Self

import torch
from torch import Tensor

from torchfej.core.fourier import power
from torchfej.core.tensors import ratio, to_device
from torchfej.sets.cutter import Cuts, Members
from torchfej.sets.measurement import PeriodicCutter
from torchfej.sets.multiplier import damping_towards, projection_step
from torchfej.sets.space import Point


class BallCutter(PeriodicCutter):
    per_image = ("transfer", "conjugate", "minus_target", "radius", "scale")
    parts: Sequence["BallCutter"] = ()

    def __init__(
        self, transfer: Tensor, dims: int, x: Tensor, observation: Tensor, radius: Tensor
    ) -> None:
        super().__init__(transfer, dims, x)
        self.blur = transfer  # only so that `stack` can tell whether the balls share one blur
        self.minus_target = -self.space.as_complex(self.space.encode(observation[:, None]))
        self.radius = radius[:, None]
        self.scale = self.radius.where(self.radius > 0, _length(self.minus_target)).detach()
        self.scale = self.scale.masked_fill(self.scale == 0, 1)
        self.images = torch.arange(len(x), device=x.device)[:, None]

    def residual(self, x: Tensor) -> Tensor:
        return self.minus_target.addcmul(self.transfer, self.space.as_complex(x))

    def project(self, x: Tensor, plausible: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A batch's exact projection, and whether each ball was reached: see `projection_step`."""
        residual = self.residual(self.space.encode(x[:, None]))
        step, reached = projection_step(residual, self.transfer, self.radius, plausible)
        return x - self.space.decode(self.space.as_real(step))[:, 0], reached[:, 0]

    @property
    def cut_count(self) -> int:
        return 1

    def cuts(self, point: Point, seed: int) -> Cuts:
        residual, conjugate, excess, worst, violation = self._most_violated(point)
        return Cuts(self.space.as_real(residual * conjugate), excess.gather(1, worst), violation)

    def costly_cuts(self, point: Point, seed: int, free: Tensor | None) -> Cuts:
        # By Cauchy-Schwarz, any v gives a valid cut <v, residual> <= radius |v|. With v = `aim`,
        # the residual at the exact projection, the cut passes through that projection.
        residual, conjugate, _, worst, violation = self._most_violated(point)
        radius = self.radius.gather(1, worst)
        gain = power(conjugate)
        if free is not None:
            gain = gain * self.space.as_complex(free).real
        aim = residual * damping_towards(residual, gain, radius)
        overlap = torch.linalg.vecdot(self.space.as_real(aim), self.space.as_real(residual))
        normal = self.space.as_real(aim * conjugate)
        return Cuts(normal, overlap - radius * _length(aim), violation)

    def moves(self, point: Point, members: Members) -> Tensor:
        x = point.seen_in(self.space)
        if len(members) == 1:
            moves = [(self.parts or [self])[member]._move(x) for member in members[0]]
            return moves[0] if len(moves) == 1 else torch.cat(moves, 1)
        chosen = to_device(members, x.device, torch.long)
        return self._move(x).take_along_dim(chosen[..., None], 1)

    def stack(self, group: list[Self], shared: Container[str] = ()) -> Self:
        is_one_blur = all(cutter.blur is self.blur for cutter in group)
        stacked = super().stack(group, ("transfer", "conjugate") if is_one_blur else shared)
        stacked.parts = group
        return stacked

    def take(self, keep: Tensor) -> Self:
        narrowed = super().take(keep)
        narrowed.images = self.images[: len(keep)]
        narrowed.parts = [part.take(keep) for part in self.parts]
        return narrowed

    def _most_violated(self, point: Point) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Balls around one image have nearly parallel normals, so one cut serves for them all."""
        residual = self.residual(point.seen_in(self.space))
        lengths = _length(residual)
        beyond = lengths - self.radius
        violation, worst = (beyond / self.scale).max(1, keepdim=True)
        residual, conjugate = (self._pick(each, worst) for each in (residual, self.conjugate))
        return residual, conjugate, beyond * lengths, worst, violation

    def _pick(self, values: Tensor, ball: Tensor) -> Tensor:
        """Each image's row of ``values`` for its ``ball``. Either dimension may be broadcast."""
        if values.shape[1] == 1:
            return values
        return values[self.images if len(values) == len(ball) else 0, ball]

    def _move(self, x: Tensor) -> Tensor:
        residual = self.residual(x)
        length, normals = _length(residual), self.space.as_real(residual * self.conjugate)
        excess = ((length - self.radius) * (length + self.radius)).relu()
        slope = torch.linalg.vector_norm(normals, dim=2)
        return normals * ratio(excess, slope.square().mul(-2)).unsqueeze(2)


class ExactBallCutter(BallCutter):
    def _move(self, x: Tensor) -> Tensor:
        return -self.space.as_real(projection_step(self.residual(x), self.transfer, self.radius)[0])


def _length(spectra: Tensor) -> Tensor:
    """The norm, taken row by row: one long float32 sum would err by as much as the tolerance."""
    rows = torch.linalg.vector_norm(torch.view_as_real(spectra), dim=(-2, -1))
    return torch.linalg.vector_norm(rows, dim=tuple(range(2, rows.ndim))) if rows.ndim > 2 else rows
