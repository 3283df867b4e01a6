"""The interface of a linear map; compositions, sums and multiples; maps given as functions."""

from collections.abc import Callable
from numbers import Number
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfej.core.autograd import recording, uses_transforms
from torchfej.core.storage import Portable
from torchfej.core.tensors import Map, cast, require, store
from torchfej.operators.patches import Patches


class Periodic(NamedTuple):
    """A periodic convolution, of whose result every ``stride``-th sample is kept."""

    transfer: Tensor
    stride: int = 1
    is_exact: bool = False


class RowValues(NamedTuple):
    """Some rows of a matrix: whole, or only their entries at ``places``."""

    values: Tensor
    places: Tensor | None = None


class LinearOperator(Portable):
    """A linear map on a batch. Subclasses define ``forward`` and ``adjoint``.

    ``second @ first`` is the composition that applies ``first``, then ``second``. Operators can
    also be added, subtracted, and multiplied or divided by a number.

    Example:
        >>> from torchfej import Blur
        >>> unsharp = 2 * Blur(torch.ones(1)) - Blur(torch.ones(3) / 3)
        >>> unsharp(torch.tensor([[0.0, 3.0, 0.0]])).round()
        tensor([[-1.,  5., -1.]])
    """

    __array_ufunc__ = None  # NumPy then leaves `number * operator` to the operator

    @property
    def is_adjoint_given(self) -> bool:
        """Whether a user wrote its adjoint, which may then be wrong."""
        return not type(self).adjoint.__module__.startswith("torchfej.")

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

    def _patches(self, x: Tensor) -> Patches | None:
        """If it is a periodic blur that varies: the patches of ``x``, each with one kernel."""
        return None

    def _rows(self, index: Tensor, like: Tensor) -> RowValues | None:
        """The rows at ``index``, along a new last axis, if they can be read without a product."""
        return None

    def _row_products(self, index: Tensor, vectors: Tensor) -> Tensor | None:
        """The outputs at ``index``, with no gradient, if the host has a faster way than `_rows`."""
        return None

    def __matmul__(self, first: Any) -> "LinearOperator":
        return Composition(self, as_operator(first))

    def __rmatmul__(self, second: Any) -> "LinearOperator":
        return Composition(as_operator(second), self)

    def __add__(self, other: Any) -> "LinearOperator":
        return Sum(self, as_operator(other))

    def __radd__(self, other: Any) -> "LinearOperator":
        return self if isinstance(other, int) and other == 0 else self + other  # as `sum` begins

    def __sub__(self, other: Any) -> "LinearOperator":
        return self + -as_operator(other)

    def __rsub__(self, other: Any) -> "LinearOperator":
        return -self + other

    def __mul__(self, factor: Tensor | complex) -> "LinearOperator":
        return Multiple(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Tensor | complex) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1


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


class Sum(LinearOperator):
    """``first(x) + second(x)``."""

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, x: Tensor) -> Tensor:
        return self._with_adjoint(x)[0]

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def mixed_dims(self) -> int:
        return max(self.first.mixed_dims(), self.second.mixed_dims())

    def _with_adjoint(self, x: Tensor) -> tuple[Tensor, Map]:
        (first, back), (second, other) = self.first._with_adjoint(x), self.second._with_adjoint(x)
        require(
            first.shape == second.shape,
            f"Operators that give {tuple(first.shape)} and {tuple(second.shape)} cannot be added.",
        )
        return first + second, lambda y: back(y) + other(y)

    def _transfer(self, x: Tensor) -> tuple[Tensor, int] | None:
        first, second = self.first._transfer(x), self.second._transfer(x)
        if first is None or second is None or first[1] != second[1]:
            return None
        return first[0] + second[0], first[1]

    def _nearest_periodic(self, x: Tensor, dims: int) -> Periodic | None:
        first, second = (term._nearest_periodic(x, dims) for term in (self.first, self.second))
        if first is None or second is None or not (first.is_exact and second.is_exact):
            return None
        if first.stride != second.stride:
            return None
        return first._replace(transfer=first.transfer + second.transfer)


class Multiple(LinearOperator):
    """``factor * operator(x)``."""

    factor: Tensor

    def __init__(self, factor: Tensor | complex, operator: LinearOperator) -> None:
        super().__init__()
        if not isinstance(factor, (Tensor, Number)):
            raise TypeError(
                f"An operator can be multiplied by a number, not by a {type(factor).__name__}. "
                "To compose two, write second @ first."
            )
        self.operator = operator
        store(self, "factor", factor if isinstance(factor, (Tensor, complex)) else float(factor))
        require(self.factor.numel() == 1, "Give one factor. For weights, use Mask(weights) @ A.")

    def forward(self, x: Tensor) -> Tensor:
        return self._with_adjoint(x)[0]

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y * self._factor_for(y).conj())

    def mixed_dims(self) -> int:
        return self.operator.mixed_dims()

    def _with_adjoint(self, x: Tensor) -> tuple[Tensor, Map]:
        output, adjoint = self.operator._with_adjoint(x)
        factor = self._factor_for(output)
        return output * factor, lambda y: adjoint(y * factor.conj())

    def _transfer(self, x: Tensor) -> tuple[Tensor, int] | None:
        own = None if self.factor.is_complex() else self.operator._transfer(x)
        return own and (own[0] * self._factor_for(x), own[1])

    def _nearest_periodic(self, x: Tensor, dims: int) -> Periodic | None:
        own = None if self.factor.is_complex() else self.operator._nearest_periodic(x, dims)
        return own and own._replace(transfer=own.transfer * self._factor_for(x))

    def _rows(self, index: Tensor, like: Tensor) -> RowValues | None:
        own = None if self.factor.is_complex() else self.operator._rows(index, like)
        return own and own._replace(values=own.values * self._factor_for(like))

    def _factor_for(self, x: Tensor) -> Tensor:
        like = x.new_zeros(())
        return cast(self.factor.reshape(()), like + 0j if self.factor.is_complex() else like)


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

    @property
    def is_adjoint_given(self) -> bool:
        return self.adjoint_function is not None or super().is_adjoint_given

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
            y = y if output.is_complex() else y.real
            if uses_transforms():
                return torch.func.vjp(self.function, torch.zeros_like(x))[1](y)[0]
            keep_graph = torch.is_grad_enabled() and (y.requires_grad or output.requires_grad)
            with recording():
                origin = torch.zeros_like(x, requires_grad=True)
                outputs = self.function(origin)
                return torch.autograd.grad(outputs, origin, y.clone(), create_graph=keep_graph)[0]

        return output, self.adjoint_function or by_autograd


CONVERSIONS: dict[Callable[[Any], bool], Callable[[Any], LinearOperator]] = {}
"""How `as_operator` knows and wraps other kinds. The module of each wrapper enters its own."""


def as_operator(operator: Any) -> LinearOperator:
    """Accept an operator, a matrix, a function, a (forward, adjoint) pair, or deepinv's physics."""
    if isinstance(operator, LinearOperator):
        return operator
    for is_of_kind, convert in CONVERSIONS.items():
        if is_of_kind(operator):
            return convert(operator)
    if isinstance(operator, tuple):
        return FunctionOperator(*operator)
    if callable(getattr(operator, "A", None)):  # calling such an object would add noise
        return FunctionOperator(operator.A, getattr(operator, "A_adjoint", None))
    if callable(operator):
        return FunctionOperator(operator, getattr(operator, "adjoint", None))
    raise TypeError(
        f"Expected a linear operator, a matrix or a function, got {type(operator).__name__}."
    )
