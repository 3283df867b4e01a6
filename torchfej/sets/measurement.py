"""What the sets around a measurement ``operator(x) ~ observation`` have in common."""

from typing import Any

import torch
from torch import Tensor

from torchfej.operators.base import Map, as_operator
from torchfej.operators.tensors import fit, require, require_batch, store
from torchfej.sets.base import ConvexSet
from torchfej.sets.cutter import Cutter
from torchfej.sets.space import Space


class MeasurementSet(ConvexSet):
    observation: Tensor

    def __init__(self, operator: Any, observation: Tensor) -> None:
        super().__init__()
        self.operator = as_operator(operator)
        # Complex data is kept as pairs, since `to(torch.float64)` would drop the imaginary part.
        store(self, "observation", _as_real(torch.as_tensor(observation)))

    def _residual(self, x: Tensor) -> tuple[Tensor, Map]:
        """``operator(x) - observation``, and the operator's adjoint."""
        require_batch(x, self.operator._mixed_dims())
        predicted, adjoint = self.operator._with_adjoint(x)
        residual = _as_real(predicted) - self._observation_for(_as_real(predicted))
        if predicted.is_complex():
            return residual, lambda pairs: adjoint(torch.view_as_complex(pairs.contiguous())).real
        return residual, adjoint

    def _observation_for(self, predicted: Tensor) -> Tensor:
        observation = fit(self.observation, predicted, "observation")
        require(
            self.observation.ndim == 0 or observation.shape[1:] == predicted.shape[1:],
            f"The observation has shape {tuple(self.observation.shape)}, but the operator gives "
            f"{tuple(predicted.shape)}. They must agree in all but the batch.",
        )
        return observation.expand(-1, *predicted.shape[1:])


class PeriodicCutter(Cutter):
    """Measurements through periodic blurs. Those over the same dimensions run as one."""

    def __init__(self, transfer: Tensor, dims: int, x: Tensor) -> None:
        require_batch(x, dims)
        self.space = Space(x, dims)
        shape = (1,) * (x.ndim - transfer.ndim) + transfer.shape
        self.transfer = transfer.view(shape[0], 1, *shape[1:])
        self.conjugate = self.transfer.conj_physical()

    def joins(self, other: Cutter) -> bool:
        return type(other) is type(self) and other.space.dims == self.space.dims


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
