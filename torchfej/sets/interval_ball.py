"""The images that explain an observation whose samples are known only as intervals."""

from typing import Any

from torch import Tensor

from torchfej.operators.base import as_operator
from torchfej.operators.tensors import fit, flat, norm, per_image, require, spread, store
from torchfej.sets.base import CutSet, relative
from torchfej.sets.cutter import Cuts
from torchfej.sets.likelihood import Measurement, predict, reached_samples


class IntervalBall(CutSet):
    """The images whose ``operator(x)`` is within ``radius`` of the box ``[lower, upper]``.

    It is a `ResidualBall` for a sensor that clips. A saturated sample says only "at least this
    bright", so its ``upper`` is ``inf``. An unobserved one has both ends infinite. The violation
    is the distance's excess over the radius, relative to the radius.

    Args:
        operator: As for `ResidualBall`, with real values.
        lower: It broadcasts against the operator's output, and may be ``-inf``.
        upper: Likewise; it may be ``inf``.
        radius: One number, or one for each image. Count only observed samples for `noise_radius`.

    Raises:
        ValueError: If an interval is empty.

    Example:
        >>> import torch
        >>> ball = IntervalBall(lambda x: x, torch.ones(2), torch.tensor([1.0, torch.inf]), 1.0)
        >>> ball(torch.tensor([[5.0, 5.0]]))
        tensor([[2., 5.]])
    """

    lower: Tensor
    upper: Tensor
    radius: Tensor
    is_measured = True

    def __init__(
        self, operator: Any, lower: Tensor | float, upper: Tensor | float, radius: Tensor | float
    ) -> None:
        super().__init__()
        self.operator = as_operator(operator)
        store(self, "lower", lower)
        store(self, "upper", upper)
        store(self, "radius", radius)
        require((self.radius >= 0) & self.radius.isfinite(), "radius must be finite and >= 0.")
        require(~(self.lower > self.upper), "An interval is empty: lower must not exceed upper.")

    def mixed_dims(self) -> int:
        return self.operator.mixed_dims()

    def _ends(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return fit(self.lower, predicted, "lower end"), fit(self.upper, predicted, "upper end")

    def _radius(self, predicted: Tensor) -> Tensor:
        return per_image(self.radius, predicted, "radius")

    def _residual(self, predicted: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each sample's signed distance from its interval, and its derivative (None if it is 1)."""
        lower, upper = self._ends(predicted)
        return predicted - predicted.maximum(lower).minimum(upper), None

    def cut_at(self, x: Tensor) -> Cuts:
        predicted, adjoint = predict(self.operator, x)
        residual, slope = self._residual(predicted)
        length, radius = norm(residual), self._radius(predicted)
        violation = relative(length - radius, radius, lambda: norm(predicted - residual))
        if slope is None:
            return Cuts(adjoint(residual), (length - radius) * length, violation)
        # With a nonlinear residual only the squared length is convex, so the cut linearises that.
        return Cuts(adjoint(residual * slope), (length - radius) * (length + radius) / 2, violation)

    def as_measurement(self, x: Tensor) -> Measurement:
        is_reached = reached_samples(self.operator, x)
        lower, upper = (end.expand_as(is_reached) for end in self._ends(is_reached.to(x.dtype)))
        count = observed_count(lower, upper, is_reached)
        noise = self._radius(lower) / count.sqrt()
        return Measurement(self.operator, lower, upper, spread(noise, lower))


def observed_count(lower: Tensor, upper: Tensor, among: Tensor | None = None) -> Tensor:
    """``(B,)``: how many samples have a finite end, and at least one."""
    # inf * 0 is NaN, so this is `isfinite` as floats, and several times as fast as comparing.
    ends = lower.detach().abs().minimum(upper.detach().abs())
    is_observed = (ends * 0).add_(1).nan_to_num_(0)
    return flat(is_observed if among is None else is_observed * among).sum(1).clamp_min(1)
