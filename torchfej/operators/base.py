"""The interface of a linear map, composition, and maps given as plain functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfej.operators.autograd import recording, uses_transforms
from torchfej.operators.storage import Portable

Map = Callable[[Tensor], Tensor]


class Periodic(NamedTuple):
    """A periodic convolution, of whose result every ``stride``-th sample is kept."""

    transfer: Tensor
    stride: int = 1
    is_exact: bool = False


class LinearOperator(Portable):
    """A linear map on a batch. Subclasses define ``forward`` and ``adjoint``.

    ``second @ first`` is the composition that applies ``first``, then ``second``.
    """

    def adjoint(self, y: Tensor) -> Tensor:
        """The map with ``<A x, y> = <x, adjoint(y)>`` for all ``x`` and ``y``."""
        raise NotImplementedError

    def _with_adjoint(self, x: Tensor) -> tuple[Tensor, Map]:
        """``A x``, and the adjoint onto tensors shaped like ``x``."""
        return self(x), self.adjoint

    def mixed_dims(self) -> int:
        """How many trailing dimensions it acts across, or 0 if unknown. The batch precedes them."""
        return 0

    def _transfer(self, x: Tensor) -> tuple[Tensor, int] | None:
        """``(transfer function, dims)`` if it is a periodic convolution over the last ``dims``."""
        return None

    def _nearest_periodic(self, x: Tensor, dims: int) -> Periodic | None:
        """A periodic approximation of this map over the last ``dims`` axes of ``x``, if known."""
        return None

    def __matmul__(self, first: "LinearOperator") -> "LinearOperator":
        return Composition(self, as_operator(first))


class Composition(LinearOperator):
    """``second(first(x))``."""

    def __init__(self, second: LinearOperator, first: LinearOperator) -> None:
        super().__init__()
        self.second, self.first = second, first

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(self.second.adjoint(y))

    def mixed_dims(self) -> int:
        return max(self.first.mixed_dims(), self.second.mixed_dims())

    def _nearest_periodic(self, x: Tensor, dims: int) -> Periodic | None:
        first, second = (step._nearest_periodic(x, dims) for step in (self.first, self.second))
        if first is None or second is None:
            return None
        if first.stride > 1:  # the second works on a coarser grid
            return first._replace(is_exact=False)
        is_exact = first.is_exact and second.is_exact
        return Periodic(first.transfer * second.transfer, second.stride, is_exact)

    def _with_adjoint(self, x: Tensor) -> tuple[Tensor, Map]:
        middle, first_adjoint = self.first._with_adjoint(x)
        output, second_adjoint = self.second._with_adjoint(middle)
        return output, lambda y: first_adjoint(second_adjoint(y))


class FunctionOperator(LinearOperator):
    """A linear map given as a function of a batch.

    Args:
        forward: The map. It must be linear and treat each image on its own. Its values may
            be complex.
        adjoint: Its adjoint. Without one, the sets obtain it by autograd.

    Example:
        >>> from torchfej import ResidualBall
        >>> sums = FunctionOperator(lambda x: x.cumsum(-1))
        >>> ResidualBall(sums, torch.ones(1, 2), 1.0).violation(torch.tensor([[1.0, 0.0]]))
        tensor([0.])
    """

    def __init__(self, forward: Map, adjoint: Map | None = None) -> None:
        super().__init__()
        self.function, self.adjoint_function = forward, adjoint
        owner = getattr(forward, "__self__", None)
        if isinstance(owner, nn.Module):
            self.owner = owner  # so that `to` reaches the data behind a bound method

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_function is None:
            raise ValueError(
                "This operator was given no adjoint. Sets find one by autograd; to call "
                "adjoint() yourself, pass it: FunctionOperator(forward, adjoint)."
            )
        return self.adjoint_function(y)

    def _with_adjoint(self, x: Tensor) -> tuple[Tensor, Map]:
        output = self(x)

        def by_autograd(y: Tensor) -> Tensor:
            if uses_transforms():
                return torch.func.vjp(self.function, torch.zeros_like(x))[1](y)[0]
            keep_graph = torch.is_grad_enabled() and (y.requires_grad or output.requires_grad)
            with recording():
                origin = torch.zeros_like(x, requires_grad=True)
                outputs = self.function(origin)
                return torch.autograd.grad(outputs, origin, y.clone(), create_graph=keep_graph)[0]

        return output, self.adjoint_function or by_autograd


def as_operator(operator: Any) -> LinearOperator:
    """Accept an operator, a function, a (forward, adjoint) pair, or deepinv's ``A`` methods."""
    if isinstance(operator, LinearOperator):
        return operator
    if isinstance(operator, tuple):
        return FunctionOperator(*operator)
    if callable(getattr(operator, "A", None)):  # calling such an object would add noise
        return FunctionOperator(operator.A, getattr(operator, "A_adjoint", None))
    if callable(operator):
        return FunctionOperator(operator, getattr(operator, "adjoint", None))
    raise TypeError(
        f"Expected a linear operator or a function, got {type(operator).__name__}. "
        "For a kernel, pass Blur(kernel)."
    )
