"""Sets given by a function: level sets, minimisers and zeros."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfej.core.autograd import value_and_slope
from torchfej.core.tensors import (
    cast,
    flat,
    in_full_precision,
    norm,
    ratio,
    require,
    require_positive,
    spread,
    store,
)
from torchfej.sets.base import ConvexSet, CutSet
from torchfej.sets.cutter import Cuts

Prox = Callable[[Tensor, float], Tensor]
"""``prox(x, step)``: the proximity operator of ``step * f``, or the resolvent of ``step * A``."""


class LevelSet(CutSet):
    """The images with ``function(x) <= 0``, by the subgradient projector and autograd.

    The violation is the length of the move, relative to the larger of itself and ``|x|``.

    Args:
        function: A convex torch function from a batch to one value for each image.

    Example:
        >>> LevelSet(lambda x: x.amax(1) - 1)(torch.tensor([[3.0, 0.0]]))
        tensor([[1., 0.]])
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def cut_at(self, x: Tensor) -> Cuts:
        excess, slope = value_and_slope(self.function, x)
        # Inside the set no slope is needed, and at a kink such as sqrt(0) autograd gives NaN.
        slope = slope.where(spread((excess > 0) | flat(slope).isfinite().all(1), x), 0)
        # A positive value with a zero subgradient means an empty set: the violation is then 1.
        violation = ratio(excess.relu(), (norm(slope) * norm(x)).maximum(excess))
        return Cuts(slope, excess, violation)


class ProximityOperator(ConvexSet):
    """The minimisers of a convex function, given by its proximity operator.

    Args:
        prox: ``prox(x, step)`` minimises ``step * f(z) + |z - x|^2 / 2`` over ``z``.
        step: A positive number. It changes the moves but not the set.
    """

    def __init__(self, prox: Prox, step: float = 1.0) -> None:
        super().__init__()
        require_positive("step", step)
        self.prox, self.step = prox, step

    @in_full_precision
    def forward(self, x: Tensor) -> Tensor:
        return self.prox(x, self.step)


class Resolvent(ConvexSet):
    """The zeros of a maximally monotone operator ``A``, by its resolvent ``(I + step A)^-1``.

    Args:
        operator: A function ``resolvent(x, step)``, or a square matrix with a positive
            semidefinite symmetric part, which acts on each flattened image.
        step: A positive number. It changes the moves but not the set.

    Example:
        >>> Resolvent(torch.tensor([[1.0, 0.0], [0.0, 0.0]]))(torch.tensor([[4.0, 4.0]]))
        tensor([[2., 4.]])
    """

    inverse: Tensor

    def __init__(self, operator: Prox | Tensor, step: float = 1.0) -> None:
        super().__init__()
        require_positive("step", step)
        self.step, self.resolvent = step, None if isinstance(operator, Tensor) else operator
        if isinstance(operator, Tensor):
            require(
                operator.ndim == 2
                and len(operator) == len(operator.T)
                and operator.is_floating_point(),
                f"The matrix must be square and floating-point, got {tuple(operator.shape)} "
                f"and {operator.dtype}.",
            )
            require(
                torch.linalg.eigvalsh(operator + operator.mT) >= -1e-6 * operator.norm(),
                "The matrix is not monotone: its symmetric part has a negative eigenvalue.",
            )
            identity = torch.eye(len(operator), dtype=operator.dtype, device=operator.device)
            store(self, "inverse", torch.linalg.inv(identity + step * operator))

    @in_full_precision
    def forward(self, x: Tensor) -> Tensor:
        if self.resolvent is not None:
            return self.resolvent(x, self.step)
        require(
            x.shape[1:].numel() == len(self.inverse),
            f"The matrix has side {len(self.inverse)}, but an image has {x.shape[1:].numel()}.",
        )
        return (flat(x) @ cast(self.inverse, x).mT).view(x.shape)
