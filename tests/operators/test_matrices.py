"""Matrices of every kind as operators, against the dense product."""

import warnings

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from torch.testing import assert_close

import torchfej as fej
from benchmarks.watching import Operations
from tests.support.tensors import randn
from torchfej.operators.base import as_operator

DENSE = randn(9, 12).relu() * (torch.arange(9) != 4)[:, None]  # with an empty row
COMPLEX = torch.complex(DENSE, randn(9, 12, seed=1).relu())
X = randn(3, 1, 3, 4, seed=2)


def with_repeats(matrix):
    own = sparse.coo_array(matrix.numpy() / 2)
    places = tuple(np.tile(each, 2) for each in own.coords)
    return sparse.coo_array((np.tile(own.data, 2), places), own.shape)


def by_pylops(matrix):
    return pytest.importorskip("pylops").MatrixMult(matrix.numpy(), dtype=matrix.numpy().dtype)


KINDS = {
    "tensor": lambda m: m,
    "torch coo": lambda m: m.to_sparse(),
    "torch csr": lambda m: m.to_sparse_csr(),
    "torch csc": lambda m: m.to_sparse_csc(),
    "array": lambda m: m.numpy()[::-1].copy()[::-1],
    "hybrid": lambda m: m.to_sparse(1),
    "big-endian": lambda m: m.numpy().astype(m.numpy().dtype.newbyteorder(">")),
    "scipy csr": lambda m: sparse.csr_array(m.numpy()),
    "scipy csc matrix": lambda m: sparse.csc_matrix(m.numpy()),
    "scipy lil": lambda m: sparse.lil_array(m.numpy()),
    "repeated entries": with_repeats,
    "scipy operator": lambda m: aslinearoperator(m.numpy()),
    "pylops": by_pylops,
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS")


@every_kind
@pytest.mark.parametrize("matrix", [DENSE, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("x", [X, X[:1].float(), torch.complex(X, X.flip(0))])
def test_a_ball_through_a_matrix_equals_one_through_its_product(kind, matrix, x):
    def product(z):
        return z.flatten(1).to(kind_of_output) @ matrix.T.to(kind_of_output)

    kind_of_output = (x[0, 0, 0, :1] * (1j if matrix.is_complex() else 1)).dtype
    seen = product(torch.ones_like(x))
    ours, plain = (fej.ResidualBall(each, seen, 0.5) for each in (kind(matrix), product))
    assert_close(ours(x), plain(x))
    assert_close(ours.violation(x), plain.violation(x))


@every_kind
def test_gradients_pass_through_a_matrix(kind):
    ball = fej.ResidualBall(kind(DENSE), torch.zeros(9), 0.5)
    assert torch.autograd.gradcheck(ball, X.clone().requires_grad_(), check_forward_ad=True)


@pytest.mark.parametrize("kind", [KINDS["tensor"], KINDS["torch coo"]])
def test_the_entries_of_a_matrix_can_be_learned(kind):
    matrix = DENSE.clone().requires_grad_()
    (ours,) = torch.autograd.grad(as_operator(kind(matrix))(X).square().sum(), matrix)
    expected = 2 * DENSE @ X.flatten(1).T @ X.flatten(1)
    assert_close(ours.to_dense() * (DENSE != 0), expected * (DENSE != 0))


def test_a_sparse_parameter_is_trained():
    operator = as_operator(torch.nn.Parameter(DENSE.to_sparse()))
    optimizer, dense = torch.optim.SGD(operator.parameters(), 0.01), DENSE.clone()
    for _ in range(2):
        optimizer.zero_grad()
        operator(X).square().sum().backward()
        optimizer.step()
        dense -= 0.02 * dense @ X.flatten(1).T @ X.flatten(1) * (DENSE != 0)
    assert_close(operator.adjoint(operator(X)), X.flatten(1) @ dense.T @ dense)


def test_a_matrix_joins_other_operators_on_either_side():
    blur, matrix = fej.Blur(randn(3, 3)), sparse.csr_array(DENSE.numpy())
    assert_close((DENSE @ blur)(X), blur(X).flatten(1) @ DENSE.T)
    total = sum([np.float64(2) * as_operator(matrix), 1j * as_operator(DENSE)]) - matrix
    assert_close(total(X), (1 + 1j) * (X.flatten(1) @ DENSE.T))


def test_a_sum_of_periodic_blurs_has_an_exact_projector():
    first, second = randn(2, 3, 3)
    balls = (
        fej.ResidualBall(each, 0 * X, 0.1, exact=True)
        for each in (2 * fej.Blur(first) - fej.Blur(second), fej.Blur(2 * first - second))
    )
    assert_close(*(ball(X) for ball in balls))


@pytest.mark.parametrize(
    ("operator", "cause"),
    [(torch.ones(5, 5), "5 columns"), (torch.ones(3), "rows and columns"), (DENSE.T, "9 columns")],
)
def test_a_matrix_that_does_not_fit_is_refused(operator, cause):
    with pytest.raises((TypeError, ValueError), match=f"{cause}.*Blur"):
        fej.solve([fej.ResidualBall(operator, torch.zeros(5), 1.0)], X)


@pytest.mark.parametrize("name", ["tensor", "scipy csr"])
@pytest.mark.parametrize(
    "settings",
    [
        {"block_size": 1},
        {"block_size": 80, "weights": range(1, 81)},
        {"block_size": 80, "relaxation": 1.5},
        {"block_size": 4, "weights": [1, 2, 3, 4], "seed": [1, 2, 3]},
        {"block_size": 4, "weights": [1, 2, 3, 4], "probabilities": [2, 1]},
        {"block_size": 3, "method": "error_tolerant", "errors": lambda n, x: x / (n + 9) ** 2},
    ],
)
def test_the_papers_method_takes_the_same_steps_by_rows_as_by_products(name, settings):
    seen, widths = X.flip(0).flatten(1) @ DENSE.T, 0.1 + randn(9).abs()
    settings = {"method": "extrapolated", "max_iter": 40, "check_every": 5, "tol": 0.3} | settings
    by_rows, by_products = (
        fej.solve([fej.Slabs(each, seen, widths), fej.Box(-3, 3)], X, **settings)
        for each in (KINDS[name](DENSE), lambda z: z.flatten(1) @ DENSE.T)
    )
    assert_close(by_rows.x, by_products.x)
    assert not torch.equal(by_rows.x, X)


def test_the_papers_method_multiplies_by_the_whole_matrix_only_to_check():
    def products(steps):
        slabs = fej.Slabs(KINDS["scipy csr"](DENSE), torch.ones(9), 1e-3)
        with Operations() as operations:
            fej.solve([slabs], X, method="extrapolated", max_iter=steps, check_every=1000)
        return sum("sparse" in name for name in operations.names)

    assert 0 < products(2) == products(30)


class Halved(fej.LinearOperator):
    def forward(self, x):
        return x

    def adjoint(self, y):
        return y / 2


SMEAR = fej.Blur(torch.tensor([[0.7, 0.2, 0.1]]))


@pytest.mark.parametrize(
    "wrong",
    [(SMEAR, lambda y: 0.1 * SMEAR.adjoint(y)), (SMEAR, SMEAR), Halved(), SMEAR @ Halved()],
)
@pytest.mark.parametrize("run", [fej.solve, fej.project, lambda *a: fej.restore(*a, prior="tv")])
def test_a_wrong_adjoint_is_told_once_and_proves_nothing(wrong, run):
    sets = [fej.ResidualBall(wrong, torch.full((1, 8, 8), 3.0), 0.1), fej.Box(0, 1)]
    with pytest.warns(RuntimeWarning, match="adjoint") as caught:
        result = run(sets, torch.zeros(1, 1, 8, 8))
    assert len(caught) == 1 and result.status == (fej.Status.STALLED,)


def test_a_true_adjoint_passes_in_silence_and_proves():
    pair = SMEAR.forward, SMEAR.adjoint
    sets = [fej.ResidualBall(pair, torch.full((1, 8, 8), 3.0), 0.1), fej.Box(0, 1)]
    with warnings.catch_warnings(action="error"):
        assert fej.solve(sets, torch.zeros(1, 1, 8, 8)).status == (fej.Status.INFEASIBLE,)


def test_a_scipy_operator_needs_no_dtype():
    class Doubling(sparse.linalg.LinearOperator):
        def __init__(self):
            super().__init__(None, (4, 4))

        def _matvec(self, vector):
            return 2 * vector

        _rmatvec = _matvec

    result = fej.solve([fej.ResidualBall(Doubling(), torch.ones(1, 4), 0.0)], torch.zeros(1, 4))
    assert_close(result.x, torch.full((1, 4), 0.5))
