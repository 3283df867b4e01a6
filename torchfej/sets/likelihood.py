"""What a set around noisy data tells a prior: the operator, the data, and the noise."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.core.host import is_unchecked, read
from torchfej.core.tensors import (
    Map,
    as_real,
    divide_finite,
    dot,
    is_traced,
    norm,
    probe_like,
    ratio,
    require_batch,
    spread,
)
from torchfej.operators.base import LinearOperator
from torchfej.sets.noise import NoiseModel

_ADJOINT_ERROR = 2e-3  # relative. A function that works in half precision errs by less.


@dataclass(frozen=True)
class Measurement:
    """``operator(x)`` lies between ``lower`` and ``upper``, up to noise.

    Attributes:
        operator: The forward model.
        lower: Shaped like the operator's output. Complex values are (real, imaginary) pairs. It is
            ``-inf`` where a sample is unobserved or clipped to black.
        upper: Likewise ``inf``. The same tensor as ``lower`` if every sample is one value.
        noise: Its model.
    """

    operator: LinearOperator
    lower: Tensor
    upper: Tensor
    noise: NoiseModel

    def nearest(self, predicted: Tensor) -> Tensor:
        """The values that agree with the data and are closest to ``predicted``."""
        if self.lower is self.upper:
            return self.lower
        if is_traced(self.lower, self.upper):  # `clamp` gives equal ends no gradient
            return predicted.maximum(self.lower).minimum(self.upper)
        return predicted.clamp(self.lower, self.upper)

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

    def paired_adjoint(pairs: Tensor) -> Tensor:
        image = adjoint(torch.view_as_complex(pairs.contiguous()))
        return image if x.is_complex() else image.real

    return as_real(predicted), paired_adjoint


def reached_samples(operator: LinearOperator, x: Tensor) -> Tensor:
    """True at the outputs that depend on the image, unlike those behind a mask."""
    if operator._transfer(x) is not None:
        return x.new_ones((), dtype=torch.bool).expand(x.shape)
    return predict(operator, probe_like(x.detach()))[0] != 0


def has_true_adjoint(operator: LinearOperator, x: Tensor) -> bool:
    """The dot test, ``<A x, y> = <x, A' y>``, of any adjoint that a user wrote. A failure warns."""
    parts = (each for each in operator.modules() if isinstance(each, LinearOperator))
    if is_unchecked() or x.is_meta or not any(each.is_adjoint_given for each in parts):
        return True
    return _passes_the_dot_test(operator, x)


@torch.no_grad()
def _passes_the_dot_test(operator: LinearOperator, x: Tensor) -> bool:
    probe = probe_like(x).contiguous()
    output, adjoint = predict(operator, probe)
    # With noise alone for y, both products would be too near zero to compare.
    noise = probe_like(output).roll(1, -1)
    y = output + noise * spread(ratio(norm(output), 2 * norm(noise)), noise)
    wanted, given = dot(output, y), dot(probe, adjoint(y))
    error = ratio((given - wanted).abs(), norm(output) * norm(y)).nan_to_num(0)
    ((worst, factor),) = read(torch.stack([error, ratio(given, wanted)], 1)[error.argmax()[None]])
    if worst > _ADJOINT_ERROR:
        warnings.warn(
            f"The adjoint that was given is not the operator's: <x, adjoint(y)> is {factor:.4g} "
            "times <operator(x), y>. The result may be wrong, and nothing can be proved. Correct "
            "it, or give the forward function alone to have it found by autograd.",
            RuntimeWarning,
            stacklevel=2,
        )
    return worst <= _ADJOINT_ERROR
