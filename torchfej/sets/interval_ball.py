"""The images that explain an observation whose samples are known only as intervals."""

from typing import Any

import torch
from torch import Tensor

from torchfej.core.curves import Curve
from torchfej.core.tensors import Map, fit, flat, norm, per_image, ratio, require, spread, store
from torchfej.operators.base import LinearOperator, as_operator
from torchfej.sets.base import ConvexSet, CutSet, relative, store_radius
from torchfej.sets.cutter import Cuts
from torchfej.sets.likelihood import Measurement, predict, reached_samples
from torchfej.sets.multiplier import newton_step
from torchfej.sets.noise import NoiseModel

_ROUNDS_ON_A_CURVE = 10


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
        store_radius(self, radius)
        require(~(self.lower > self.upper), "An interval is empty: lower must not exceed upper.")

    def mixed_dims(self) -> int:
        return self.operator.mixed_dims()

    def _ends(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        return fit(self.lower, predicted, "lower end"), fit(self.upper, predicted, "upper end")

    def _radius(self, predicted: Tensor) -> Tensor:
        return per_image(self.radius, predicted, "radius")

    def _curve(self, predicted: Tensor) -> Curve:
        """The scale on which distances are measured."""
        return Curve()

    def cut_at(self, x: Tensor) -> Cuts:
        predicted, adjoint = predict(self.operator, x)
        lower, upper = self._ends(predicted)
        miss = predicted - predicted.maximum(lower).minimum(upper)
        return _ball_cut(predicted, miss, adjoint, self._curve(predicted), self._radius(predicted))

    def as_preimage(self, x: Tensor) -> tuple[LinearOperator, ConvexSet]:
        samples = predict(self.operator, x)[0]
        facts = *self._ends(samples), self._curve(samples), self._radius(samples)
        return self.operator, _SamplesBall(*facts)

    def as_measurement(self, x: Tensor) -> Measurement:
        is_reached = reached_samples(self.operator, x)
        ends = self._ends(is_reached.to(x.real.dtype))
        lower, upper = (end.expand_as(is_reached) for end in ends)
        level = self._radius(lower) / observed_count(lower, upper, is_reached).sqrt()
        noise = NoiseModel(spread(level, lower), self._curve(lower))
        return Measurement(self.operator, lower, upper, noise)


class NoiseBall(CutSet):
    """The images that explain a `Measurement`, to within a ``(B,)`` radius on its noise's curve.

    The radius is by default the noise's expected norm. The set serves one run, so it neither copies
    its data nor keeps it in buffers.
    """

    is_measured = True

    def __init__(self, data: Measurement, radius: Tensor | None = None) -> None:
        super().__init__()
        self.data, self.radius = data, radius

    def predicted(self, x: Tensor) -> tuple[Tensor, Map]:
        """The samples that ``x`` would give, and the adjoint of their derivative."""
        return predict(self.data.operator, x)

    def cut_at(self, x: Tensor) -> Cuts:
        predicted, adjoint = self.predicted(x)
        miss = predicted - self.data.nearest(predicted)
        noise, radius = self.data.noise, self.radius
        if radius is None:
            radius = noise.level.flatten() * self.count().sqrt()
        return _ball_cut(predicted, miss, adjoint, noise.curve, radius)

    def count(self) -> Tensor:
        return observed_count(self.data.lower, self.data.upper)

    def mixed_dims(self) -> int:
        return self.data.operator.mixed_dims()

    def as_measurement(self, x: Tensor) -> Measurement:
        return self.data


class _SamplesBall(ConvexSet):
    """The samples that are within a radius of their intervals, on a curve."""

    is_projector = True

    def __init__(self, lower: Tensor, upper: Tensor, curve: Curve, radius: Tensor) -> None:
        super().__init__()
        self.lower, self.upper, self.curve, self.radius = lower, upper, curve, radius

    def forward(self, samples: Tensor) -> Tensor:
        """Each miss shrinks by ``1 + m gain``. The gains and ``m`` are found in turn."""
        curve, nearest = self.curve, samples.maximum(self.lower).minimum(self.upper)
        miss, radius = samples - nearest, self.radius.view(-1, 1, 1)
        left, multiplier = torch.zeros_like(miss), torch.zeros_like(radius)
        for _ in range(1 if curve.is_linear else _ROUNDS_ON_A_CURVE):
            slope = curve.slope(nearest + left)
            is_apart = left.abs() > 1e-3 * nearest.abs()
            secant = ratio(curve.rise(nearest + left, left), left).where(is_apart, slope)
            gain, energy = secant * slope, (secant * miss).square()
            rows = flat(energy)[:, None], flat(gain)[:, None]
            multiplier = newton_step(multiplier, *rows, radius)
            left = miss / (1 + spread(multiplier, miss) * gain)
        return nearest + left.where(spread(self.radius > 0, left), 0)


def _ball_cut(predicted: Tensor, miss: Tensor, adjoint: Map, curve: Curve, radius: Tensor) -> Cuts:
    """``miss`` is each sample's signed distance from its interval."""
    residual = curve.rise(predicted, miss)
    length = norm(residual)
    violation = relative(length - radius, radius, norm(predicted - residual))
    if curve.is_linear:
        return Cuts(adjoint(residual), (length - radius) * length, violation)
    # On a curve only the squared length is convex, so the cut linearises that.
    normal = adjoint(residual * curve.slope(predicted))
    return Cuts(normal, (length - radius) * (length + radius) / 2, violation)


def observed_count(lower: Tensor, upper: Tensor, among: Tensor | None = None) -> Tensor:
    """``(B,)``: how many samples have a finite end, and at least one."""
    # inf * 0 is NaN, so this is `isfinite` as floats, and several times as fast as comparing.
    ends = lower.detach().abs().minimum(upper.detach().abs())
    is_observed = (ends * 0).add_(1).nan_to_num_(0)
    return flat(is_observed if among is None else is_observed * among).sum(1).clamp_min(1)
