"""What a set around noisy data tells a prior: the operator, the data, and the noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.operators.base import LinearOperator, Map
from torchfej.operators.tensors import divide_finite, probe_like, require_batch, spread
from torchfej.sets.noise import NoiseModel


@dataclass(frozen=True)
class Measurement:
    """``operator(x)`` lies between ``lower`` and ``upper``, up to noise.

    Attributes:
        operator: The forward model.
        lower: Shaped like the operator's output. Complex values are (real, imaginary) pairs. It is
            ``-inf`` where a sample is unobserved or clipped to black.
        upper: Likewise ``inf``. The same tensor as ``lower`` if every sample is one value.
        noise: Its model. A bare standard deviation stands for white noise.
    """

    operator: LinearOperator
    lower: Tensor
    upper: Tensor
    noise: NoiseModel

    def __post_init__(self) -> None:
        if isinstance(self.noise, Tensor):
            object.__setattr__(self, "noise", NoiseModel(self.noise))

    def nearest(self, predicted: Tensor) -> Tensor:
        """The values that agree with the data and are closest to ``predicted``."""
        if self.lower is self.upper:
            return self.lower
        return predicted.maximum(self.lower).minimum(self.upper)

    def at_level(self, level: Tensor) -> "Measurement":
        return replace(self, noise=replace(self.noise, level=level))

    def linearised_at(self, predicted: Tensor) -> "Measurement":
        """A copy with white noise, whose level for each sample is that at ``predicted``."""
        return replace(self, noise=NoiseModel(self.noise.level / self.noise.curve.slope(predicted)))

    def in_units_of(self, unit: Tensor) -> "Measurement":
        """The same for images divided by ``unit``, which is ``(B,)``. The noise must be white."""
        unit = spread(unit, self.lower)
        lower = divide_finite(self.lower, unit)
        upper = lower if self.lower is self.upper else divide_finite(self.upper, unit)
        return Measurement(self.operator, lower, upper, NoiseModel(self.noise.level / unit))


def predict(operator: LinearOperator, x: Tensor) -> tuple[Tensor, Map]:
    """``operator(x)`` with complex values as (real, imaginary) pairs, and the matching adjoint."""
    require_batch(x, operator.mixed_dims())
    predicted, adjoint = operator._with_adjoint(x)
    if not predicted.is_complex():
        return predicted, adjoint
    return as_real(predicted), lambda pairs: adjoint(torch.view_as_complex(pairs.contiguous())).real


@torch.no_grad()
def reached_samples(operator: LinearOperator, x: Tensor) -> Tensor:
    """True at the outputs that depend on the image, unlike those behind a mask."""
    if operator._transfer(x) is not None:
        return x.new_ones((), dtype=torch.bool).expand(x.shape)
    return predict(operator, probe_like(x))[0] != 0


def as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
