"""Residual balls around a periodic blur, evaluated on the real FFT with no further transform."""

from collections.abc import Container, Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.fourier import complex_product, squared_modulus
from torchfej.core.tensors import Map, root
from torchfej.sets.cutter import Cutter, Findings, Members, Moves, as_index
from torchfej.sets.measurement import PeriodicCutter
from torchfej.sets.multiplier import damping_towards, projection_step
from torchfej.sets.rows import pick
from torchfej.sets.space import Point


class BallCutter(PeriodicCutter):
    per_image = ("transfer", "conjugate", "minus_target", "radius", "squared_radius", "scale")
    cut_count = 1
    parts: Sequence["BallCutter"] = ()  # of a stack. One of them moves faster than a slice does.

    def __init__(
        self, transfer: Tensor, dims: int, x: Tensor, observation: Tensor, radius: Tensor
    ) -> None:
        super().__init__(transfer, dims, x)
        self.blur = transfer  # only so that `stack` can tell whether the balls share one blur
        self.minus_target = self.space.paired(self.space.encode(-observation[:, None]))
        self.radius = radius[:, None]
        self.squared_radius = self.radius.square()
        self.tiny = torch.full((), torch.finfo(x.dtype).tiny, dtype=x.dtype, device=x.device)
        size = torch.linalg.vector_norm(observation.detach().flatten(1), dim=1, keepdim=True)
        self.scale = self.radius.detach().where(self.radius > 0, F.threshold(size, 0, 1))

    def residual(self, x: Tensor) -> Tensor:
        return complex_product(self.transfer, self.space.paired(x), plus=self.minus_target)

    def project(self, x: Tensor, plausible: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A batch's exact projection, and whether each ball was reached: see `projection_step`."""
        residual = self.residual(self.space.encode(x[:, None]))
        step, reached = projection_step(residual, self.conjugate, self.radius, plausible)
        return x - self.space.decode(step.flatten(2))[:, 0], reached[:, 0]

    def projector_within(self, affine: Cutter) -> Map | None:
        if affine.space.dims != self.space.dims:
            return None
        conjugate = self.conjugate * self.space.paired(affine.free)

        def project(x: Tensor) -> Tensor:
            inside = affine.target.addcmul(self.space.encode(x[:, None]), affine.free)
            step = projection_step(self.residual(inside), conjugate, self.radius)[0]
            return self.space.decode(inside - step.flatten(2))[:, 0]

        return project

    def examine(self, point: Point, seed: int) -> tuple[Tensor, Findings]:
        """Balls around one image have nearly parallel normals, so the worst serves for them all."""
        residual = self.residual(point.seen_in(self.space))
        lengths = _length(residual)
        violation, worst = ((lengths - self.radius) / self.scale).max(1, keepdim=True)
        return violation, (_chosen(residual, worst), lengths.gather(1, worst), worst)

    def cuts_from(self, findings: Findings, free: Tensor | None, is_early: bool) -> Findings:
        residual, length, worst = findings
        radius, conjugate = self.radius.gather(1, worst), _chosen(self.conjugate, worst)
        if not is_early:
            return complex_product(residual, conjugate).flatten(2), (length - radius) * length
        # By Cauchy-Schwarz, any v gives a valid cut <v, residual> <= radius |v|. With v the
        # residual at the exact projection, the cut passes through that projection.
        gain, energy = squared_modulus(conjugate), squared_modulus(residual)
        if free is not None:
            gain = gain * self.space.paired(free)[..., 0]
        damping = damping_towards(energy, gain, radius)
        aim = residual * torch.stack([damping, damping], -1)
        overlap = (energy * damping).flatten(2).sum(2)
        return complex_product(aim, conjugate).flatten(2), overlap - radius * _length(aim)

    def moves(self, point: Point, members: Members) -> Moves:
        x = point.seen_in(self.space)
        if self.count == 1:
            return self._moves(self.residual(x), self.conjugate, self.squared_radius)
        if isinstance(members, list) and len(members) == len(members[0]) == 1:
            return self.parts[members[0][0]].moves(point, members)
        index = as_index(members, x)
        data = self.transfer, self.conjugate, self.minus_target, self.squared_radius
        transfer, conjugate, minus_target, square = (_chosen(each, index) for each in data)
        residual = complex_product(transfer, self.space.paired(x), plus=minus_target)
        return self._moves(residual, conjugate, square)

    def stack(self, group: list[Self], shared: Container[str] = ()) -> Self:
        is_one_blur = all(cutter.blur is self.blur for cutter in group)
        stacked = super().stack(group, ("transfer", "conjugate") if is_one_blur else shared)
        stacked.parts = group
        return stacked

    def take(self, keep: Tensor) -> Self:
        narrowed = super().take(keep)
        narrowed.parts = [part.take(keep) for part in self.parts]
        return narrowed

    def _moves(self, residual: Tensor, conjugate: Tensor, square: Tensor) -> Moves:
        """By the subgradient projector of ``|residual|^2 - square``."""
        rows = torch.linalg.vector_norm(residual.flatten(-2), dim=-1)
        rows = rows.view(-1, 1, rows.shape[2:].numel())
        square = square.expand(*residual.shape[:2]).reshape(-1, 1, 1)
        excess = square.baddbmm(rows, rows.mT, beta=0.5, alpha=-0.5).clamp_max(0)
        excess = excess.view(*residual.shape[:2], 1)
        normals = complex_product(residual, conjugate).flatten(2)
        slope = torch.linalg.vector_norm(normals, dim=2, keepdim=True)
        return Moves(normals, excess / self.tiny.addcmul(slope, slope), excess)


class ExactBallCutter(BallCutter):
    def _moves(self, residual: Tensor, conjugate: Tensor, square: Tensor) -> Moves:
        return Moves.of(-projection_step(residual, conjugate, root(square))[0].flatten(2))


def _chosen(values: Tensor, balls: Tensor) -> Tensor:
    """Each image's rows of ``values`` for its ``balls``. A row that all balls share stays."""
    return values if values.shape[1] == 1 else pick(values, balls)


def _length(spectra: Tensor) -> Tensor:
    """The norm, taken row by row: one long float32 sum would err by as much as the tolerance."""
    rows = torch.linalg.vector_norm(spectra.flatten(-2), dim=-1)
    return torch.linalg.vector_norm(rows.flatten(2), dim=2) if rows.ndim > 2 else rows
