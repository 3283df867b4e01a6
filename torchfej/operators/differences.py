"""Forward differences, the gradient of a discrete image."""

import torch
from torch import Tensor

from torchfej.core.fourier import last
from torchfej.core.tensors import on_each_part, require, require_batch
from torchfej.operators.base import LinearOperator


class Differences(LinearOperator):
    """Each pixel's next neighbour minus itself: ``(B, ...)`` to ``(B, dims, ...)``.

    Args:
        dims: How many trailing dimensions are differenced.
        periodic: Whether the last pixel's neighbour is the first. Otherwise its difference is 0.
    """

    def __init__(self, *, dims: int = 2, periodic: bool = False) -> None:
        super().__init__()
        require(dims >= 1, f"dims must be at least 1, got {dims}.")
        self.dims, self.periodic = dims, periodic

    @on_each_part
    def forward(self, x: Tensor) -> Tensor:
        require_batch(x, self.dims)
        slopes = [self._within(x.roll(-1, axis).sub_(x), axis) for axis in last(self.dims)]
        return torch.stack(slopes, 1)

    @on_each_part
    def adjoint(self, y: Tensor) -> Tensor:
        parts = []
        for axis, slope in zip(last(self.dims), y.unbind(1), strict=True):
            slope = self._within(slope, axis)
            parts.append(slope.roll(1, axis).sub_(slope))
        return sum(parts[1:], parts[0])

    def mixed_dims(self) -> int:
        return self.dims

    def _within(self, slope: Tensor, axis: int) -> Tensor:
        if self.periodic:
            return slope
        edge = torch.full((1,), slope.shape[axis] - 1, device=slope.device)
        return slope.index_fill(axis, edge, 0)
