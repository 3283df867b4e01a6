"""What the sets around a measurement ``operator(x) ~ observation`` have in common."""

from typing import Any

import torch
from torch import Tensor

from torchfej.core.tensors import Map, as_real, fit, require, require_batch, store
from torchfej.operators.base import as_operator
from torchfej.sets.base import ConvexSet
from torchfej.sets.cutter import Cuts, Cutter
from torchfej.sets.likelihood import predict
from torchfej.sets.space import Point, Space


class MeasurementSet(ConvexSet):
    observation: Tensor
    is_measured = True

    def __init__(self, operator: Any, observation: Tensor) -> None:
        super().__init__()
        self.operator = as_operator(operator)
        # Complex data is kept as pairs, since `to(torch.float64)` would drop the imaginary part.
        values = observation if isinstance(observation, Tensor) else torch.as_tensor(observation)
        store(self, "observation", as_real(values))

    def mixed_dims(self) -> int:
        return self.operator.mixed_dims()

    def _residual(self, x: Tensor) -> tuple[Tensor, Map]:
        """``operator(x) - observation``, and the operator's adjoint."""
        predicted, adjoint = predict(self.operator, x)
        return predicted - self._observation_for(predicted), adjoint

    def _observation_for(self, predicted: Tensor) -> Tensor:
        observation = fit(self.observation, predicted, "observation")
        require(
            self.observation.ndim == 0 or observation.shape[1:] == predicted.shape[1:],
            f"The observation has shape {tuple(self.observation.shape)}, but the operator gives "
            f"{tuple(predicted.shape)}. They must agree in all but the batch.",
        )
        return observation.expand(-1, *predicted.shape[1:])


class PeriodicCutter(Cutter):
    """Measurements through periodic blurs. Those over the same dimensions can be stacked.

    Spectra are held as (real, imaginary) pairs.
    """

    def __init__(self, transfer: Tensor, dims: int, x: Tensor) -> None:
        require_batch(x, dims)
        self.space = Space(x, dims)
        pairs = as_real(transfer)
        shape = (1,) * (x.ndim - transfer.ndim) + pairs.shape
        self.transfer = pairs.view(shape[0], 1, *shape[1:])
        real, imaginary = self.transfer.unbind(-1)
        self.conjugate = torch.stack([real, -imaginary], -1)

    def cuts(self, point: Point, seed: int) -> Cuts:
        violation, findings = self.examine(point, seed)
        normals, excess = self.cuts_from(findings, None, False)
        return Cuts(normals, excess, violation)

    def joins(self, other: Cutter) -> bool:
        return type(other) is type(self) and other.space.dims == self.space.dims
