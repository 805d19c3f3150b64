"""Operators and chains on three or more axes, against dense Kronecker products."""

import pickle
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lowrank_perron import KroneckerOperator, MarkovGenerator, MarkovGrid
from lowrank_perron._models.chain import as_chain
from lowrank_perron._operators.grid import from_terms
from lowrank_perron._recovery.adapters import adapt
from lowrank_perron._recovery.probing import explicit_operator

UP, DOWN = np.eye(2, k=1), np.eye(2, k=-1)


def random_terms(rng, shape, count):
    """Return terms with factors of every kind, and their dense sum."""

    def draw(n):
        M = rng.random((n, n))
        kind = rng.integers(6)
        if kind < 2:
            return None, np.eye(n)
        if kind == 2:
            return M[0], np.diag(M[0])
        if kind == 3:
            return LinearOperator((n, n), M.__matmul__, M.T.__matmul__), M
        M *= rng.random((n, n)) < 0.5
        if kind == 4:
            M[1:] = 0
        return sparse.csr_array(M), M

    drawn = [[draw(n) for n in shape] for _ in range(count)]
    dense = [reduce(np.kron, [M for _, M in term]) for term in drawn]
    return [tuple(value for value, _ in term) for term in drawn], sum(dense)


@pytest.mark.parametrize("seed", range(25))
def test_terms_and_events_match_dense_products(seed):
    rng = np.random.default_rng(seed)
    shape = (*rng.choice([2, 9], 1), *rng.integers(1, 4, rng.integers(1, 5)))
    terms, dense = random_terms(rng, shape, 6)
    dicts = [{k: f for k, f in enumerate(t) if f is not None} for t in terms]
    X = rng.standard_normal(shape)
    Q = dense - np.diag(dense.sum(axis=1))
    for given in (terms, dicts):
        op, chain = KroneckerOperator(given, shape), MarkovGenerator(given, shape)
        for ours, exact in (
            (op, dense),
            (chain, Q.T),
            (2 * op.T - chain, 2 * dense.T - Q.T),
        ):
            assert_allclose(ours.to_sparse().toarray(), exact, atol=1e-12)
            assert_allclose(ours.apply(X).ravel(), exact @ X.ravel(), atol=1e-12)
            assert_allclose(
                ours.to_sparse("F") @ X.ravel("F"), ours.apply(X).ravel("F"), atol=1e-12
            )


def test_every_spelling_of_a_markov_grid():
    rng = np.random.default_rng(0)
    A, B, C = (rng.dirichlet(np.ones(n), n) for n in (2, 3, 4))
    w = [0.25, 0.75]
    exact = w[0] * np.kron(np.kron(A, B), np.eye(4)) + w[1] * np.kron(np.eye(6), C)
    for chain in (
        MarkovGrid([A, None], [B, None], [None, C], weights=w),
        MarkovGrid([A, None], [B, None], [None, C], w),
        MarkovGrid([(A, B, None), (None, None, C)], weights=w),
        MarkovGrid([(A, B, None), (None, None, C)], w),
        MarkovGrid([{0: A, 1: B}, {-1: C}], weights=w, grid_shape=(2, 3, 4)),
    ):
        copy = pickle.loads(pickle.dumps(chain))
        assert_allclose(copy.T.to_sparse().toarray(), exact, atol=1e-15)


def test_a_grid_too_large_to_index():
    d = 1100  # more states than the largest float
    events = [{0: UP}, {d - 1: DOWN}] + [{k: DOWN, k + 1: UP} for k in range(20)]
    chain = MarkovGenerator(events, (2,) * d)
    assert chain.shape == (2**d, 2**d)
    assert "1100 axes and 1.4e+331 states" in repr(chain.T)
    assert as_chain(2 * chain + chain, None, "C")[1] == 0
    with pytest.raises(MemoryError, match="1100 axes"):
        chain.to_sparse()
    for action in (chain.to_pylops, lambda: chain @ np.ones(2)):
        with pytest.raises(ValueError, match="too large to index"):
            action()


def test_sums_are_recognised_as_chains():
    shape = (2,) * 40
    Q = MarkovGenerator([{k: DOWN, k + 1: UP} for k in range(39)], shape)
    assert as_chain(from_terms(Q._terms), None, "C")[1] == 0
    assert as_chain(KroneckerOperator([{}], shape) + Q / 50, None, "C")[1] == 1
    with pytest.raises(ValueError, match="does not conserve mass"):
        as_chain(Q - KroneckerOperator([{3: [0, 1e-30]}], shape), None, "C")


def test_a_slow_killing_rate_survives_beside_generators():
    Q = MarkovGenerator([(UP + DOWN, None), (None, UP + DOWN)])
    box = LinearOperator((2, 2), lambda x: np.array([0, 1e-30]) * x.ravel())
    killed = explicit_operator(3 * (Q - KroneckerOperator([(box, None)], (2, 2))) + Q)
    rest = from_terms(killed._without_generators()).to_sparse().toarray()
    assert_allclose(rest, np.diag([0, 0, -3e-30, -3e-30]), rtol=1e-15)
    assert (Q + 2 * Q)._without_generators() == ()
    assert len(Q.T._without_generators()) == 2


@pytest.mark.parametrize("order", "CF")
def test_the_search_for_terms_can_wait(order):
    Q = MarkovGenerator([(UP + DOWN, None), (None, np.eye(3, k=1))])
    matrix = Q.to_sparse(order)
    for op in (
        adapt(matrix, (2, 3), order, "A", defer=True),
        as_chain(matrix.T, (2, 3), order, defer=True)[0],
    ):
        assert op._terms is None
        assert len(op._recovered()._terms) == 2
        for same in (op, op._recovered(), op.T._recovered().T):
            assert_allclose(same.to_sparse().toarray(), Q.to_sparse().toarray())


@pytest.mark.parametrize(
    ("terms", "shape", "message"),
    [
        ([{0: UP}], None, "Pass grid_shape"),
        ([{3: UP}], (2, 2, 2), "the key 3"),
        ([{"x": UP}], (2, 2, 2), "the key 'x'"),
        ([{2: UP, -1: UP}], (2, 2, 2), "axis 2 twice"),
        ([{1: UP}], (2, 3, 2), r"terms\[0\]\[1\] has order 2"),
        ([(UP, UP, UP), (UP, UP)], None, r"terms\[1\] has 2 factors"),
        ([(UP, UP)], (2, 2, 2), "grid_shape gives the grid 3 axes"),
    ],
)
def test_malformed_terms(terms, shape, message):
    with pytest.raises(ValueError, match=message):
        KroneckerOperator(terms, shape)
