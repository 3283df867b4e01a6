"""Matrices as operators: each maps a flattened image to ``(B, rows)``."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfej.core.host import is_unchecked
from torchfej.core.tensors import Map, cast, flat, on_each_part, require, store
from torchfej.operators.base import CONVERSIONS, LinearOperator, RowValues

Product = Callable[[Tensor, bool], Tensor]
"""``product(vectors, is_adjoint)``, with a vector in each row."""

_LEAST_FOR_A_PRODUCT = 64  # rows. With fewer, the calls cost more than the arithmetic.


class Matrix(LinearOperator):
    """A subclass multiplies a batch of vectors.

    Attributes:
        image_shape: What `adjoint` gives to each image. A set restores the shape by itself.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        if len(shape) != 2 or 0 in shape:
            raise TypeError(
                f"A matrix needs rows and columns, but this has shape {tuple(shape)}. "
                "For a kernel, pass Blur(kernel)."
            )
        self.rows, self.columns = map(int, shape)
        self.image_shape: tuple[int, ...] = (self.columns,)

    def extra_repr(self) -> str:
        return f"rows={self.rows}, columns={self.columns}"

    def product(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        require(
            x.ndim > 1 and x.shape[1:].numel() == self.columns,
            f"The matrix has {self.columns} columns, but the batch has shape {tuple(x.shape)}. It "
            "needs one for each value of an image. For a kernel, pass Blur(kernel).",
        )
        return self.product(flat(x), False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.product(y, True).reshape(y.shape[0], *self.image_shape)

    def _with_adjoint(self, x: Tensor) -> tuple[Tensor, Map]:
        return self(x), lambda y: self.adjoint(y).reshape(x.shape)

    def _by_entries(
        self, vectors: Tensor, places: Sequence[Tensor], values: Tensor, is_adjoint: bool
    ) -> Tensor:
        """From entries at (rows, columns). It is slow, but can be traced and has gradients."""
        sources, targets = places if is_adjoint else places[::-1]
        terms = vectors.index_select(1, sources) * cast(values, vectors)
        zeros = terms.new_zeros(vectors.shape[0], self.columns if is_adjoint else self.rows)
        return zeros.index_add(1, targets, terms)


class DenseMatrix(Matrix):
    values: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__(values.shape)
        store(self, "values", values)

    @on_each_part
    def product(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        vectors, values = _alike(vectors, self.values)
        return vectors @ (values if is_adjoint else values.T)

    def _rows(self, index: Tensor, like: Tensor) -> RowValues:
        return RowValues(cast(self.values[index], like))


class LearnedSparseMatrix(Matrix):
    """A sparse parameter, which an optimizer changes, so nothing can be prepared from it."""

    def __init__(self, values: nn.Parameter) -> None:
        super().__init__(values.shape)
        self.values = values

    @on_each_part
    def product(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        matrix = self.values.to_sparse_coo().coalesce()
        return self._by_entries(vectors, matrix.indices().unbind(), matrix.values(), is_adjoint)


class SparseMatrix(Matrix):
    """Compressed rows, and those of the transpose, in ordinary tensors that any tool can copy."""

    starts: Tensor
    places: Tensor
    values: Tensor

    def __init__(self, shape: tuple[int, ...], own: list[Tensor], transposed: list[Tensor]) -> None:
        super().__init__(shape)
        self.longest = max(1, int(own[0].diff().max()))
        index_type = torch.int32 if len(own[2]) + self.longest < 2**31 else torch.int64
        for prefix, (starts, places, values) in ("", own), ("transposed_", transposed):
            values = values if values.is_floating_point() else values.float()
            # Padded, so that a window as long as the longest row can be read from any row's start.
            store(self, f"{prefix}starts", starts.to(index_type))
            store(self, f"{prefix}places", F.pad(places.to(index_type), (0, self.longest)))
            store(self, f"{prefix}values", F.pad(values, (0, self.longest)))
        self.count = len(own[2])

    @on_each_part
    def product(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        if not (self.values.requires_grad or vectors.is_meta or is_unchecked()):
            return _Linear.apply(vectors, self._compressed, is_adjoint)
        entries = torch.arange(self.count, dtype=self.starts.dtype, device=self.starts.device)
        rows = torch.searchsorted(self.starts, entries, right=True) - 1
        columns, values = self.places[: self.count].long(), self.values[: self.count]
        return self._by_entries(vectors, (rows, columns), values, is_adjoint)

    def _compressed(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        prefix = "transposed_" * is_adjoint
        starts, places, values = (getattr(self, prefix + n) for n in ("starts", "places", "values"))
        return _times(starts, places[: self.count], values[: self.count], vectors)

    def _rows(self, index: Tensor, like: Tensor) -> RowValues:
        lengths, places, values = self._windows(index.flatten())
        ranks = torch.arange(self.longest, dtype=like.dtype, device=like.device)
        values = cast(values, like) * (lengths[:, None].to(like.dtype) - ranks).clamp_(0, 1)
        return RowValues(values.view(*index.shape, -1), places.long().view(*index.shape, -1))

    @torch.no_grad()
    def _row_products(self, index: Tensor, vectors: Tensor) -> Tensor | None:
        if not vectors.is_cpu or len(index) < _LEAST_FOR_A_PRODUCT:
            return None
        lengths, places, values = self._windows(index)
        # The windows are a matrix in which every other row is one that was asked for.
        starts = torch.arange(2 * len(index) + 1, dtype=places.dtype) // 2 * self.longest
        starts[1::2] += lengths
        return _times(starts, places.view(-1), values.view(-1), vectors.detach())[:, ::2]

    def _windows(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's length; and from its start, as many entries as the longest row has."""
        starts = self.starts.index_select(0, index)
        places, values = (
            each.unfold(0, self.longest, 1).index_select(0, starts)
            for each in (self.places, self.values)
        )
        return self.starts[1:].index_select(0, index) - starts, places, values


class ForeignMatrix(Matrix):
    """An operator of SciPy or pylops. It runs on the host, one image at a time."""

    is_adjoint_given = True

    def __init__(self, operator: Any) -> None:
        super().__init__(operator.shape)
        self.operator = operator

    def product(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        require(
            not is_unchecked(),
            "An operator of SciPy or pylops cannot be traced. Give a matrix, or use check=True.",
        )
        if _is_complex(self.operator):
            vectors = vectors + 0j
        elif vectors.is_complex():
            parts = (self.product(part, is_adjoint) for part in (vectors.real, vectors.imag))
            return torch.complex(*parts)
        return _Linear.apply(vectors, self._on_host, is_adjoint)

    def _on_host(self, vectors: Tensor, is_adjoint: bool) -> Tensor:
        multiply = self.operator.rmatvec if is_adjoint else self.operator.matvec
        products = vectors.new_empty(len(vectors), self.columns if is_adjoint else self.rows)
        for place, vector in zip(products, vectors.numpy(force=True), strict=True):
            place.copy_(torch.tensor(multiply(vector.copy()).ravel()))
        return products


def is_matrix(candidate: Any) -> bool:
    kinds = "tocsr", "rmatvec", "__array_interface__"
    return isinstance(candidate, Tensor) or any(hasattr(candidate, name) for name in kinds)


def as_matrix(matrix: Any) -> LinearOperator:
    """From torch, dense or sparse; a NumPy array; a SciPy matrix; a SciPy or pylops operator."""
    if hasattr(matrix, "rmatvec"):
        return ForeignMatrix(matrix)
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        if isinstance(matrix, nn.Parameter):
            return LearnedSparseMatrix(matrix)
        with warnings.catch_warnings(action="ignore"):
            matrix = matrix.to_sparse_coo().coalesce()
        matrix = matrix.to_dense() if matrix.dense_dim() else matrix
    if _is_complex(matrix):
        return as_matrix(_part(matrix, "real")) + 1j * as_matrix(_part(matrix, "imag"))
    if not (hasattr(matrix, "tocsr") or getattr(matrix, "is_sparse", False)):
        if not isinstance(matrix, Tensor):
            matrix = torch.from_numpy(matrix.astype(matrix.dtype.newbyteorder("="), order="C"))
        return DenseMatrix(matrix)
    shape = Matrix(tuple(matrix.shape)).rows, matrix.shape[1]
    with warnings.catch_warnings(action="ignore"):  # torch says once that such tensors are in beta
        torch.ones(1, 1, device="cpu").to_sparse_csr()
        return SparseMatrix(shape, _compressed_rows(matrix), _compressed_rows(matrix.T))


CONVERSIONS[is_matrix] = as_matrix


def _is_complex(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.is_complex()
    return matrix.dtype is not None and matrix.dtype.kind == "c"


def _part(matrix: Any, name: str) -> Any:
    if not getattr(matrix, "is_sparse", False):
        return getattr(matrix, name)
    values = getattr(matrix.values(), name)
    return torch.sparse_coo_tensor(matrix.indices(), values, matrix.shape, check_invariants=False)


def _compressed_rows(matrix: Any) -> list[Tensor]:
    """Each row's start, and each entry's column and value. Repeated entries are summed."""
    if isinstance(matrix, Tensor):
        matrix = matrix.coalesce()
        rows, places = matrix.indices()
        starts = torch.searchsorted(rows, torch.arange(len(matrix) + 1, device=rows.device))
        return [starts, places, matrix.values()]
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    return [torch.tensor(each) for each in (matrix.indptr, matrix.indices, matrix.data)]


def _times(starts: Tensor, places: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    (wide, values), shape = _alike(vectors, values), (len(starts) - 1, vectors.shape[1])
    matrix = torch.sparse_csr_tensor(starts, places, values, shape, check_invariants=False)
    if len(wide) == 1:  # twice as fast as a product with one column
        return (matrix @ wide[0].contiguous())[None].to(vectors.dtype)
    return (matrix @ wide.T.contiguous()).T.contiguous().to(vectors.dtype)


def _alike(vectors: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """In the wider of the two types, since converting a matrix costs as much as applying it."""
    vectors = vectors.to(torch.promote_types(vectors.dtype, values.dtype))
    return vectors, cast(values, vectors)


class _Linear(torch.autograd.Function):
    """A product that autograd cannot see into. Its derivative is the adjoint product."""

    @staticmethod
    def forward(context: Any, vectors: Tensor, product: Product, is_adjoint: bool) -> Tensor:
        context.product, context.is_adjoint = product, is_adjoint
        return product(vectors, is_adjoint)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradients[0], context.product, not context.is_adjoint), None, None

    @staticmethod
    def jvp(context: Any, *tangents: Tensor) -> Tensor:
        return _Linear.apply(tangents[0], context.product, context.is_adjoint)
