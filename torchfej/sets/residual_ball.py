"""The images that explain an observation up to its noise."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchfej.operators.fourier import power
from torchfej.operators.tensors import (
    in_full_precision,
    norm,
    per_image,
    ratio,
    require,
    store,
    to_device,
)
from torchfej.sets.base import project_onto_cut, relative
from torchfej.sets.cutter import Cuts, Cutter, Members
from torchfej.sets.measurement import MeasurementSet, PeriodicCutter
from torchfej.sets.multiplier import damping_towards, projection_step
from torchfej.sets.space import Point


class ResidualBall(MeasurementSet):
    """The images with ``|operator(x) - observation| <= radius``, in the Euclidean norm.

    Calling it applies the subgradient projector of ``|operator(x) - observation|^2 - radius^2``.
    The violation is the residual's excess over the radius, relative to the radius.

    Args:
        operator: A `LinearOperator` such as `Blur`; a linear function; a ``(forward, adjoint)``
            pair of functions; or an object with ``A`` and ``A_adjoint`` methods.
        observation: Shaped like the operator's output, with or without the batch.
        radius: One number, or one for each image. `noise_radius` gives it for a noise model.
        exact: Apply the exact projector instead, which needs a periodic `Blur`.

    Example:
        >>> from torchfej import Blur
        >>> ball = ResidualBall(Blur(torch.ones(1)), torch.zeros(2), 1.0, exact=True)
        >>> ball(torch.tensor([[3.0, 4.0]]))
        tensor([[0.6000, 0.8000]])
    """

    radius: Tensor

    def __init__(
        self, operator: Any, observation: Tensor, radius: Tensor | float, *, exact: bool = False
    ) -> None:
        super().__init__(operator, observation)
        self.exact = exact
        store(self, "radius", radius)
        require((self.radius >= 0) & self.radius.isfinite(), "radius must be finite and >= 0.")

    @in_full_precision
    def forward(self, x: Tensor) -> Tensor:
        if self.exact and len(x) > 0:
            return self._project(x)[0]
        residual, adjoint = self._residual(x)
        length, radius = norm(residual), per_image(self.radius, x, "radius")
        return project_onto_cut(x, adjoint(residual), (length - radius) * (length + radius) / 2)

    def _project(self, x: Tensor, plausible: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The exact projection, and whether each ball was reached: see `projection_step`."""
        cutter = self._periodic_cutter(x)
        if cutter is None:
            raise ValueError("exact=True needs a periodic Blur. Leave it out for other operators.")
        residual = cutter.residual(cutter.space.encode(x[:, None]))
        step, reached = cutter.exact_step(residual, plausible)
        return x - cutter.space.decode(step)[:, 0], reached[:, 0]

    def _cut(self, x: Tensor) -> Cuts:
        # The cut of |residual| - radius: parallel to that of the squares, and deeper.
        residual, adjoint = self._residual(x)
        length, radius = norm(residual), per_image(self.radius, x, "radius")
        violation = relative(length - radius, radius, lambda: norm(self._observation_for(residual)))
        return Cuts(adjoint(residual), (length - radius) * length, violation)

    def _bind(self, x: Tensor) -> Cutter:
        return self._periodic_cutter(x) or super()._bind(x)

    def _periodic_cutter(self, x: Tensor) -> "_BallCutter | None":
        periodic = self.operator._transfer(x)
        if periodic is None:
            return None
        kind = _ExactBallCutter if self.exact else _BallCutter
        cutter = kind(*periodic, x, self._observation_for(x), per_image(self.radius, x, "radius"))
        cutter.operator = self.operator
        return cutter


class _BallCutter(PeriodicCutter):
    per_image = ("transfer", "conjugate", "target", "radius", "scale")
    parts: Sequence["_BallCutter"] = ()
    operator: object = None

    def __init__(
        self, transfer: Tensor, dims: int, x: Tensor, observation: Tensor, radius: Tensor
    ) -> None:
        super().__init__(transfer, dims, x)
        self.target = self.space.as_complex(self.space.encode(observation[:, None]))
        self.radius = radius[:, None]
        self.scale = radius.where(radius > 0, norm(observation))[:, None].detach()
        self.scale = self.scale.masked_fill(self.scale == 0, 1)

    def residual(self, x: Tensor) -> Tensor:
        return self.transfer * self.space.as_complex(x) - self.target

    def exact_step(
        self, residual: Tensor, plausible: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        step, reached = projection_step(residual, self.transfer, self.radius, plausible)
        return self.space.as_real(step), reached

    @property
    def cut_count(self) -> int:
        return 1

    def cuts(self, point: Point, seed: int) -> Cuts:
        residual, conjugate, length, radius, violation = self._most_violated(point)
        return Cuts(self.space.as_real(residual * conjugate), (length - radius) * length, violation)

    def costly_cuts(self, point: Point, seed: int, free: Tensor | None) -> Cuts:
        # Any v gives the cut <v, residual> <= radius |v|. This v aims at the exact projection.
        residual, conjugate, _, radius, violation = self._most_violated(point)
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

    def stack(self, group: list[Self]) -> Self:
        stacked = super().stack(group)
        if all(cutter.operator is self.operator for cutter in group):
            stacked.transfer, stacked.conjugate = self.transfer, self.conjugate
        stacked.parts = group
        return stacked

    def take(self, keep: Tensor) -> Self:
        narrowed = super().take(keep)
        narrowed.parts = [part.take(keep) for part in self.parts]
        return narrowed

    def _most_violated(self, point: Point) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Balls around one image have nearly parallel normals, so one cut serves for them all."""
        residual = self.residual(point.seen_in(self.space))
        length = _length(residual)
        violation, worst = ((length - self.radius) / self.scale).max(1, keepdim=True)
        return (
            _pick(residual, worst),
            _pick(self.conjugate, worst),
            _pick(length, worst),
            _pick(self.radius, worst),
            violation.relu(),
        )

    def _move(self, x: Tensor) -> Tensor:
        residual = self.residual(x)
        length, normals = _length(residual), self.space.as_real(residual * self.conjugate)
        excess = ((length - self.radius) * (length + self.radius)).relu()
        slope = torch.linalg.vector_norm(normals, dim=2)
        return normals * ratio(excess, -2 * slope * slope)[..., None]


class _ExactBallCutter(_BallCutter):
    def _move(self, x: Tensor) -> Tensor:
        return -self.exact_step(self.residual(x))[0]


def _pick(values: Tensor, index: Tensor) -> Tensor:
    """``values[b, index[b]]`` for each image, where the batch or the sets may share values."""
    if values.shape[1] == 1:
        return values
    if len(values) > 1:
        index = index + values.shape[1] * torch.arange(len(values), device=index.device)[:, None]
    return values.flatten(0, 1).index_select(0, index.view(-1)).unsqueeze(1)


def _length(spectra: Tensor) -> Tensor:
    """Row by row first: one long sum in float32 would be off by as much as the tolerance."""
    rows = torch.linalg.vector_norm(torch.view_as_real(spectra).flatten(-2), dim=-1)
    return torch.linalg.vector_norm(rows.flatten(2), dim=2) if rows.ndim > 2 else rows
