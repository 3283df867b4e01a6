"""A complex image as a prior sees it: its real and imaginary parts, as two channels."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfej.operators.base import LinearOperator
from torchfej.sets.base import ConvexSet
from torchfej.sets.likelihood import Measurement


class Parts(LinearOperator):
    """From ``(B, 2, ...)`` to complex ``(B, ...)``. Its adjoint is its inverse."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.complex(*x.unbind(1))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([y.real, y.imag if y.is_complex() else torch.zeros_like(y)], 1)


class OnParts(ConvexSet):
    """The parts of the complex images that lie in a set."""

    def __init__(self, constraint: ConvexSet) -> None:
        super().__init__()
        self.constraint, self.parts = constraint, Parts()

    def forward(self, x: Tensor) -> Tensor:
        return self.parts.adjoint(self.constraint.apply_to(self.parts(x)))

    def as_measurement(self, x: Tensor) -> Measurement | None:
        own = self.constraint.as_measurement(self.parts(x))
        return own and replace(own, operator=own.operator @ self.parts)
