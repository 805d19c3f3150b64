"""Recovering structure from matrices and from scipy and pylops expressions."""

import pickle

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lowrank_perron import (
    KroneckerOperator,
    SparseOperator,
    as_grid_operator,
    gallery,
    growth_diffusion,
)

EPS = np.finfo(float).eps


def dense(op, order="C"):
    return op.to_sparse(order).toarray()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    ("model", "count"),
    [
        (gallery.patchy_habitat(150), 3),
        (gallery.separable_habitat(150), 3),
        (gallery.convection_diffusion(30, 20), 2),
        (gallery.tandem_network(20), 4),
        (gallery.gene_expression(), 3),
        (gallery.toggle_switch(), 4),
        (gallery.fork_join(), 4),
        (gallery.example_1(), 2),
        (gallery.random_markov_grid(9, 1, 0.5), 1),
    ],
)
def test_models_come_back_entry_by_entry(model, count, order):
    matrix = model.to_sparse(order)
    op = as_grid_operator(matrix, model.grid_shape, order)
    assert len(op._terms) == count
    excess = abs(op.to_sparse(order) - matrix) - 16 * EPS * abs(matrix)
    assert excess.max() <= 0


@pytest.mark.parametrize("seed", range(60))
def test_random_sums(seed):
    rng = np.random.default_rng(seed)
    shape, count = rng.integers(1, 9, 2), rng.integers(1, 5)

    def factor(n):
        full = rng.normal(size=(n, n))
        masks = [1, np.eye(n), np.eye(n, k=1), rng.random((n, n)) < 0.2]
        return np.eye(n) if rng.random() < 0.2 else full * masks[rng.integers(4)]

    scale = 10.0 ** rng.integers(-100, 100)
    matrix = scale * sum(np.kron(*map(factor, shape)) for _ in range(count))
    op = as_grid_operator(sparse.csc_matrix(matrix) if seed % 2 else matrix, shape)
    assert len(op._terms) <= max(8, 2 * count + 1)
    assert_allclose(dense(op), matrix, rtol=0, atol=1e-13 * np.abs(matrix).max())


def test_dense_terms_are_not_cut_up():
    for model in (gallery.example_2(), gallery.random_markov_grid(12, 3, 1.0)):
        op = as_grid_operator(dense(model), model.grid_shape)
        assert len(op._terms) == 3
        assert_allclose(dense(op), dense(model), atol=1e-15)


@pytest.mark.parametrize("rate", [1e-11, 1e-14, 1e-30])
def test_a_slow_rate_is_not_lost_among_dense_terms(rate):
    matrix = dense(gallery.random_markov_grid(8, 2, 0.7))
    zeros = np.argwhere(matrix + np.eye(64) == 0)
    i, j = zeros[len(zeros) // 2]
    matrix[i, j] = rate
    assert_allclose(dense(as_grid_operator(matrix, (8, 8))), matrix, rtol=1e-7)


def test_varying_coefficients_stay_short():
    model = growth_diffusion((60, 40), lambda x, y: 1 + x * y, 1, velocity=(2, 0))
    op = as_grid_operator(model.to_sparse(), (60, 40))
    assert len(op._terms) <= 6
    assert abs(op.to_sparse() - model.to_sparse()).max() < 1e-10


@pytest.mark.parametrize("order", ["C", "F"])
def test_no_short_form(order):
    matrix = gallery.shortest_queue(60).to_sparse(order)
    op = as_grid_operator(matrix, (60, 60), order)
    assert op._terms is None
    assert op._explicit
    assert (op.to_sparse(order) != matrix).nnz == 0


def test_hint_at_the_other_order():
    matrix = gallery.gene_expression((12, 35)).to_sparse("F")
    with pytest.warns(UserWarning, match='pass order="F"') as caught:
        op = as_grid_operator(matrix, (12, 35))
    assert caught[0].filename == __file__
    assert_allclose(dense(op), matrix.toarray(), atol=1e-12)


def test_default_shapes():
    model = gallery.tandem_network(2)
    assert as_grid_operator(model, (5, 3)) is model
    assert as_grid_operator(model.to_pylops()).grid_shape == (5, 3)
    for given in (dense(model), LinearOperator(model.shape, model.matvec)):
        op = as_grid_operator(given)
        assert (op.grid_shape, len(op._terms)) == ((15, 1), 1)
        assert_allclose(dense(op), dense(model))


def expressions():
    rng = np.random.default_rng(0)
    A, B = (pylops.MatrixMult(rng.normal(size=(n, n))) for n in (4, 3))
    K = pylops.Kronecker(A, B)
    ours = KroneckerOperator([(A.A, None), (None, B.A)])
    second = pylops.Kronecker(pylops.SecondDerivative(4), pylops.Identity(3))
    scaled = pylops.Kronecker(2 * A.T + pylops.Identity(4), -pylops.Diagonal(B.A[0]))
    return [
        K,
        2 * K.H - second + 3 * pylops.Identity(12),
        (K + scaled).T,
        K @ second @ scaled,
        pylops.Diagonal(rng.normal(size=12)) + K,
        pylops.Diagonal(B.A[0], dims=(4, 3)) + pylops.MatrixMult(A.A, otherdims=(3,)),
        pylops.MatrixMult(sparse.csr_matrix(dense(ours))) + K,
        K + ours,
        ours @ ours,
        2.5 * (aslinearoperator(dense(ours)).H + ours),
    ]


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("expression", expressions())
def test_expressions_are_read(expression, order):
    op = as_grid_operator(expression, order=order)
    assert op.grid_shape == ((4, 3) if order == "C" else (3, 4))
    assert op._terms is not None
    columns = [expression.matvec(unit) for unit in np.eye(12)]
    assert_allclose(dense(op, order), np.transpose(columns), atol=1e-12)


def test_huge_expression_is_not_assembled():
    D, eye = pylops.SecondDerivative(10**5), pylops.Identity(10**5)
    op = as_grid_operator(pylops.Kronecker(D, eye) + pylops.Kronecker(eye, D))
    square = np.arange(10.0**5) ** 2
    P, Q = op.apply_factored(square, square)
    assert P[3] @ Q[5] == 2 * (9 + 25)


@pytest.mark.parametrize("order", ["C", "F"])
def test_black_box(order):
    op = as_grid_operator(LinearOperator((6, 6), np.cumsum, dtype=float), (2, 3), order)
    assert op._terms is None
    assert not op._explicit
    assert_array_equal(dense(op, order), np.tri(6))
    transposed = op.T
    with pytest.raises(NotImplementedError, match="transpose of A"):
        transposed @ np.ones(6)


def test_kronecker_product_on_another_grid_is_a_black_box():
    A, B = np.tri(2), np.tri(3)
    op = as_grid_operator(pylops.Kronecker(*map(pylops.MatrixMult, (A, B))), (3, 2))
    assert_array_equal(dense(op), np.kron(A, B))


@pytest.mark.parametrize("order", ["C", "F"])
def test_links_on_a_huge_grid(order):
    shape, rng = (100_000, 90_000), np.random.default_rng(0)
    (i, k), (j, q) = (rng.integers(size, size=(2, 3)) for size in shape)
    start, end = (
        np.ravel_multi_index(at, shape, order=order) for at in ((i, j), (k, q))
    )
    entries = [-1, -2, -3, 1, 2, 3], (np.r_[start, end], np.r_[start, start])
    op = SparseOperator(sparse.coo_array(entries, shape=(9 * 10**9,) * 2), shape, order)
    assert len(pickle.dumps(op)) < 10_000
    U, V = (rng.random((size, 5)) for size in shape)
    P, Q = op.apply_factored(U, V)
    flow = [1, 2, 3] * np.sum(U[i] * V[j], axis=1)
    assert P.shape[1] <= 6
    assert_allclose(np.sum(P[k] * Q[q], axis=1), flow)
    assert_allclose(np.sum(P[i] * Q[j], axis=1), -flow)
    with pytest.raises(MemoryError):
        SparseOperator(sparse.coo_array((10**12,) * 2), (10**6,) * 2).to_sparse()


@pytest.mark.parametrize("count", [0, 1, 10, 3000])
@pytest.mark.parametrize("shape", [(30, 25), (750, 1)])
def test_sparse_operator_with_repeated_entries(count, shape):
    rng = np.random.default_rng(count)
    index = np.tile(rng.integers(750, size=(2, count)), 2)
    S = sparse.coo_array((rng.normal(size=2 * count), tuple(index)), shape=(750, 750))
    op = SparseOperator(S, shape, "F")
    assert (op._terms is None) == (count == 3000 and shape[1] > 1)
    assert_allclose(dense((2 * op).T, "F"), 2 * S.toarray().T, atol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 3)),), "A must be a square"),
        ((np.ones(4), (2, 2)), "A must be a square"),
        ((pylops.Identity(2, 3),), "A must be a square"),
        (([],), "A is empty"),
        (("A",), "A must hold real numbers"),
        ((1j * sparse.identity(4), (2, 2)), "A is complex"),
        ((aslinearoperator(1j * np.eye(2)),), "A is complex"),
        ((np.full((4, 4), np.nan), (2, 2)), "A contains NaN"),
        ((np.eye(4), (2, 3)), "product is 4"),
        ((np.eye(4), (2, 2), "K"), "order must be"),
        ((gallery.example_1(), (1, 9)), "Leave grid_shape out"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_grid_operator(*arguments)
