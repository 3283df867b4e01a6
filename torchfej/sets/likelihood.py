"""What a set around noisy data tells a prior: the operator, the data, and the noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.operators.base import LinearOperator, Map
from torchfej.operators.tensors import divide_finite, probe_like, require_batch, spread


@dataclass(frozen=True)
class Measurement:
    """``operator(x)`` lies between ``lower`` and ``upper``, up to Gaussian noise.

    Attributes:
        operator: The forward model.
        lower: Shaped like the operator's output. Complex values are (real, imaginary) pairs.
        upper: The same tensor as ``lower`` if every sample is one value.
        noise: The standard deviation: one for each image, or one for each sample.
        origin: If given, the noise grows with the signal, and ``noise`` is the standard deviation
            of ``sqrt(value - origin)``.
        chroma: If given, how many times as noisy the differences between channels are.
    """

    operator: LinearOperator
    lower: Tensor
    upper: Tensor
    noise: Tensor
    origin: Tensor | None = None
    chroma: Tensor | None = None

    def nearest(self, predicted: Tensor) -> Tensor:
        """The values that agree with the data and are closest to ``predicted``."""
        if self.lower is self.upper:
            return self.lower
        return predicted.maximum(self.lower).minimum(self.upper)

    def evened_at(self, predicted: Tensor) -> "Measurement":
        """A copy with each sample's signal-dependent noise level frozen at ``predicted``."""
        if self.origin is None:
            return self
        noise = 2 * self.noise * (predicted - self.origin).maximum(self.noise.square()).sqrt()
        return Measurement(self.operator, self.lower, self.upper, noise)

    def in_units_of(self, unit: Tensor) -> "Measurement":
        """The same for images divided by ``unit``, which is ``(B,)``."""
        unit = spread(unit, self.lower)
        lower = divide_finite(self.lower, unit)
        upper = lower if self.lower is self.upper else divide_finite(self.upper, unit)
        return Measurement(self.operator, lower, upper, self.noise / unit)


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
