"""The images that explain an observation up to its noise."""

from typing import Any

from torch import Tensor

from torchfej.core.tensors import Map, dot, flat, in_full_precision, norm, per_image, root, spread
from torchfej.operators.base import LinearOperator
from torchfej.sets.ball_cutter import BallCutter, ExactBallCutter
from torchfej.sets.base import ConvexSet, project_onto_cut, relative, store_radius
from torchfej.sets.cutter import Cuts, Cutter
from torchfej.sets.likelihood import Measurement, predict, reached_samples
from torchfej.sets.measurement import MeasurementSet
from torchfej.sets.noise import NoiseModel
from torchfej.sets.norm_balls import EuclideanBall


class ResidualBall(MeasurementSet):
    """The images with ``|operator(x) - observation| <= radius``, in the Euclidean norm.

    Calling it applies the subgradient projector of ``|operator(x) - observation|^2 - radius^2``.
    The violation is the residual's excess over the radius, relative to the radius.

    Args:
        operator: A `LinearOperator` such as `Blur`; a matrix of torch, NumPy, SciPy or pylops,
            which maps a flattened image to ``(B, rows)``; a linear function; a ``(forward,
            adjoint)`` pair of functions; or an object with ``A`` and ``A_adjoint`` methods.
        observation: Shaped like the operator's output, with or without the batch.
        radius: One number, or one for each image. `noise_radius` gives it for a noise model.
        exact: Apply the exact projector instead, which needs a periodic `Blur`.

    Example:
        >>> import torch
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
        store_radius(self, radius)

    @in_full_precision
    def forward(self, x: Tensor) -> Tensor:
        if self.exact and x.shape[0] > 0:
            if (cutter := self._periodic_cutter(x)) is None:
                raise ValueError(
                    "exact=True needs a periodic Blur. Leave it out for other operators."
                )
            return cutter.project(x)[0]
        residual, adjoint = self._residual(x)
        length, radius = norm(residual), per_image(self.radius, x, "radius")
        return project_onto_cut(x, adjoint(residual), (length - radius) * (length + radius) / 2)

    def cut_at(self, x: Tensor) -> Cuts:
        # The subgradient cut of |residual| - radius is parallel to that of the squared form, which
        # `forward` uses, and deeper.
        residual, adjoint = self._residual(x)
        length, radius = norm(residual), per_image(self.radius, x, "radius")
        violation = relative(length - radius, radius, norm(self._observation_for(residual)))
        return Cuts(adjoint(residual), (length - radius) * length, violation)

    def as_measurement(self, x: Tensor) -> Measurement:
        is_reached = reached_samples(self.operator, x)
        observation = self._observation_for(is_reached.to(x.real.dtype))
        # Masked outputs do not count as samples, but their observed values use up some radius.
        hidden = observation.where(~is_reached, 0)
        energy = (per_image(self.radius, x, "radius").square() - dot(hidden, hidden)).relu()
        noise = root(energy / flat(is_reached).sum(1).clamp_min(1))
        observation = observation - hidden
        model = NoiseModel(spread(noise, observation))
        return Measurement(self.operator, observation, observation, model)

    def projector_for(self, x: Tensor) -> Map | None:
        cutter = self._periodic_cutter(x)
        return None if cutter is None else lambda z: cutter.project(z)[0]

    def as_preimage(self, x: Tensor) -> tuple[LinearOperator, ConvexSet]:
        observation = self._observation_for(predict(self.operator, x)[0])
        return self.operator, EuclideanBall(self.radius, observation)

    def make_cutter(self, x: Tensor) -> Cutter:
        return self._periodic_cutter(x) or super().make_cutter(x)

    def _periodic_cutter(self, x: Tensor) -> BallCutter | None:
        periodic = self.operator._transfer(x)
        if periodic is None:
            return None
        kind = ExactBallCutter if self.exact else BallCutter
        return kind(*periodic, x, self._observation_for(x), per_image(self.radius, x, "radius"))
