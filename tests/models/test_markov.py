"""Chains: what is accepted, what is refused, and how exact the operator is."""

from array import array
from collections import deque

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lowrank_perron import (
    HadamardOperator,
    MarkovGenerator,
    MarkovGrid,
    as_grid_operator,
    gallery,
    reaction_network,
)
from lowrank_perron._models.chain import as_chain

EPS = np.finfo(float).eps
P2 = np.array([[0.7, 0.3], [0.2, 0.8]])
Q2 = np.array([[-2, 2], [5, -5]])


def rows(op):
    """Return the matrix in the textbook convention."""
    return op.to_sparse().toarray().T


def stochastic(n, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(n), n)


def test_ways_to_give_the_factors():
    A, B = stochastic(3), P2
    for op in (
        MarkovGrid(A, B),
        MarkovGrid(A.tolist(), [B], 1),
        MarkovGrid(list(A), (B.tolist(),)),
        MarkovGrid(np.stack([A, A]), (B for _ in range(2))),
        MarkovGrid([A, None], [B, np.ones(2)], [1, 0]),
    ):
        assert_allclose(rows(op), np.kron(A, B))
    assert_array_equal(rows(MarkovGrid([[1]], [[1]])), [[1]])


def test_model_reads_back_as_given():
    op = MarkovGrid([P2, None], [sparse.coo_matrix(P2), aslinearoperator(P2)])
    assert_array_equal(op.A[0], P2)
    assert op.A[1] is None
    assert_array_equal(op.B[0].toarray(), P2)
    assert_array_equal(op.B[1] @ np.eye(2), P2)
    assert_array_equal(op.weights, [0.5, 0.5])


@pytest.mark.parametrize(
    "wrap", [np.asarray, np.asfortranarray, sparse.csr_array, list]
)
def test_single_precision_is_renormalised(wrap):
    A = np.random.default_rng(0).random((300, 300), dtype=np.float32)
    A /= A.sum(axis=1, keepdims=True)
    op = MarkovGrid([wrap(A)] * 3, [P2] * 3, np.float32([1, 1, 1]) / 3)
    assert_allclose(op.T.apply(np.ones((300, 2))), 1, rtol=8 * EPS)


@pytest.mark.parametrize("order", ["C", "F"])
def test_large_dense_factor_is_checked_but_not_copied(order):
    A = np.asarray(stochastic(600), order=order)
    assert np.shares_memory(MarkovGrid(A, P2)._terms[0].left.matrix, A)
    A[590, 3] = -0.5
    with pytest.raises(ValueError, match="row 590, column 3"):
        MarkovGrid(A, P2)
    A[590, 3] = np.nan
    with pytest.raises(ValueError, match="A contains NaN"):
        MarkovGrid(A, P2)


def test_large_matrix_free_factor():
    A = stochastic(600)
    off = A * (1 + 1e-10)
    free = LinearOperator(A.shape, off.__matmul__, off.T.__matmul__)
    X = np.random.default_rng(0).random((600, 2))
    step = A.T @ X @ P2
    assert_allclose(MarkovGrid(free, P2).apply(X), step, rtol=1e-13)
    assert_allclose(MarkovGenerator([(free, P2)]).apply(X), step - X, atol=1e-9)


def test_round_off_below_zero_is_clipped():
    assert rows(MarkovGrid([[1, 0], [1, 1 - 0.9 - 0.1]], [[1]])).min() == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([P2, P2], [np.eye(3), [[0.332] * 3] * 3]), r"B\[1\].*row 0.*0\.996.*Divide"),
        ((np.full((3, 3), 0.33, np.float32), P2), "row 0 sums to 0.99"),
        ((P2.T, P2), "A must be row-stochastic.*transpose"),
        ((P2, sparse.csr_array(P2.T)), "B must be row-stochastic.*transpose"),
        (([[1, 0], [0, 0]], P2), "row 1 sums to 0.*diagonal"),
        (([[1.5, -0.5], [0, 1]], P2), "negative entry -0.5 in row 0, column 1"),
        (([[np.inf, -np.inf], [0, 1]], P2), "A contains NaN or inf"),
        ((P2 + 1j, P2), "A is complex"),
        (([], []), "A is empty"),
        ((0.5, P2), "A must be square"),
        ((None, P2), "size of that axis is unknown"),
        (([P2, P2], [P2]), "A has 2 factors and B has 1"),
        (([P2, np.eye(3)], [P2, P2]), r"A\[1\] has order 3"),
        (([P2, P2], [P2, P2], [1]), "weights has shape"),
        (([P2, P2], [P2, P2], [1, 2]), "weights must sum to 1"),
        (([P2, P2], [P2, P2], [2, -1]), "weights has the negative"),
    ],
)
def test_bad_grid(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MarkovGrid(*arguments)


@pytest.mark.parametrize("seed", range(20))
def test_generator_is_exact_in_every_entry(seed):
    rng = np.random.default_rng(seed)

    def rates(n):
        moves = rng.random((n, n)) * (rng.random((n, n)) < 0.5) * (1 - np.eye(n))
        stays = np.diag(1e12 * rng.random(n))
        return [moves, stays, moves + stays, np.eye(n)][rng.integers(4)]

    events = [(rates(4), rates(8)) for _ in range(rng.integers(1, 4))]
    Q = sum(np.kron(A, B) for A, B in events) * (1 - np.eye(32))
    Q -= np.diag(Q.sum(axis=1))
    assert_allclose(rows(MarkovGenerator(iter(events))), Q, rtol=16 * EPS)


def test_generator_of_one_axis_as_a_factor():
    op = MarkovGenerator([(Q2, None), ([1, 3], sparse.csr_array(Q2))])
    assert_array_equal(rows(op), np.kron(Q2, np.eye(2)) + np.kron(np.diag([1, 3]), Q2))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ((Q2, P2), r"events\[0\]\[0\] has the negative.*beside None"),
        ((None, Q2.T), r"events\[0\]\[1\].*transpose"),
        ((Q2 - np.eye(2), None), "row 0 sums to -1.*eigs_nonneg_lowrank"),
        ((P2, [1, -1]), r"events\[0\]\[1\] has the negative"),
        ((-Q2, None), "negative entry -5"),
    ],
)
def test_bad_event(event, message):
    with pytest.raises(ValueError, match=message):
        MarkovGenerator([event], (2, 2))


@pytest.mark.parametrize("wrap", [np.asarray, np.ndarray.tolist, sparse.coo_matrix])
@pytest.mark.parametrize("shape", [None, (1, 2)])
@pytest.mark.parametrize(
    ("matrix", "eigenvalue"),
    [
        (P2, 1),
        (Q2, 0),
        (1e-20 * Q2, 0),
        (1e20 * Q2, 0),
        (np.eye(2, dtype=bool), 1),
        (np.zeros((2, 2)), 0),
        (np.array([[1 - 1e-14, 1e-14], [3e-14, 1 - 3e-14]]), 1),
    ],
)
def test_small_assembled_chains(matrix, eigenvalue, shape, wrap):
    op, value = as_chain(wrap(matrix), shape, "C")
    assert (op.grid_shape, value) == (shape or (2, 1), eigenvalue)
    assert_array_equal(rows(op), matrix)


@pytest.mark.parametrize("order", ["C", "F"])
def test_assembled_chains_keep_their_slow_rates(order):
    slow = np.kron(np.eye(2), 1e-14 * (np.eye(3, k=1) - np.diag([1, 1, 0])))
    Q = np.kron(Q2, np.eye(3)) / 10 + slow
    index = np.arange(6).reshape(2, 3).ravel(order)
    for eigenvalue in (0, 1):
        matrix = Q + eigenvalue * np.eye(6)
        op, value = as_chain(matrix[np.ix_(index, index)], (2, 3), order)
        assert (value, len(op._terms)) == (eigenvalue, 2)
        assert_allclose(rows(op), matrix, rtol=4 * EPS)


def test_single_precision_generator():
    Q = gallery.gene_expression((5, 30)).T.to_sparse().astype(np.float32)
    op, value = as_chain(Q, (5, 30), "C")
    assert value == 0
    assert_allclose(rows(op).sum(axis=1), 0, atol=1e-13)


def test_operators_as_chains():
    grid, queue = MarkovGrid(P2, stochastic(3)), gallery.tandem_network(3)
    P = rows(grid)
    large = MarkovGrid(stochastic(30), stochastic(20))
    black_box = LinearOperator(large.shape, large.rmatvec, large.matvec)
    for chain, same, eigenvalue in [
        (grid, grid, 1),
        (queue + 1e9 * queue, (1e9 + 1) * queue, 0),
        (gallery.subway(), gallery.subway(), 1),
        (aslinearoperator(P), grid, 1),
        (LinearOperator(P.shape, P.__matmul__), grid, 1),
        (pylops.Kronecker(*map(pylops.MatrixMult, (P2, stochastic(3)))), grid, 1),
        (black_box, large, 1),
        (as_grid_operator(black_box.T, (30, 20)), large, 1),
    ]:
        op, value = as_chain(chain, same.grid_shape, "C")
        X = np.random.default_rng(0).random(same.grid_shape)
        assert value == eigenvalue
        assert_allclose(op.apply(X), same.apply(X), rtol=1e-12)


def test_a_small_leak_on_a_huge_grid_is_seen():
    queue = gallery.jackson_tandem(50_000)
    corner = np.arange(50_000) == 0
    assert as_chain(2 * queue, None, "C")[1] == 0
    with pytest.raises(ValueError, match=r"conserve mass.*eigs_nonneg_lowrank"):
        as_chain(queue - 1e-5 * HadamardOperator((corner, corner)), None, "C")


@pytest.mark.parametrize(
    ("chain", "shape", "message"),
    [
        ([[0.33] * 3] * 3, None, "chain must be row-stochastic.*0.99"),
        (P2.T, None, "transpose"),
        (Q2.T, None, "transpose"),
        (Q2 - 0.1 * np.eye(2), None, "eigs_nonneg_lowrank"),
        ([0.5, 0.5], None, "chain must be a square"),
        ([[np.nan]], None, "chain contains NaN"),
        (P2, (2, 2), "grid_shape"),
        (gallery.example_2(), (9, 1), "grid_shape"),
        (gallery.example_2().T, None, "chain.T"),
    ],
)
def test_bad_chain(chain, shape, message):
    with pytest.raises(ValueError, match=message):
        as_chain(chain, shape, "C")


def test_a_network_is_sent_to_its_own_methods():
    with pytest.raises(TypeError, match=r"chain is a ReactionNetwork.*own methods"):
        as_chain(reaction_network([("0 <-> X", (1, 1))]), None, "C")


@pytest.mark.parametrize(
    "weights",
    [range(2), deque([0, 1]), array("d", [0, 1]), [np.array(0.0), np.array(1.0)]],
    ids=lambda weights: type(weights).__name__,
)
def test_any_sequence_of_numbers_in_third_place_is_the_weights(weights):
    stay, swap = np.eye(2), np.eye(2)[::-1]
    chain = MarkovGrid([stay, swap], [swap, stay], weights)
    assert np.array_equal(chain.to_sparse().toarray(), np.kron(swap, stay))
