"""Left eigenmatrices and sensitivities, against dense solves and differences."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lowrank_perron import (
    ConvergenceWarning,
    KroneckerOperator,
    NonUniqueWarning,
    SparseOperator,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)
from lowrank_perron._results import cores
from lowrank_perron._results.signed import SignedTrain
from lowrank_perron._solvers.pairing import pairing

ROUTES = pytest.mark.parametrize("options", [None, {"full_size_limit": 0}])


def model(shape, seed=0):
    """Return nonnegative births, and the losses of a walk with drift."""
    rng = np.random.default_rng(seed)
    fields = [tuple(np.sort(rng.random(n)) for n in shape) for _ in range(2)]
    walks = [
        {k: sparse.diags([-1.3, 2.2, -0.8], [-1, 0, 1], (n, n))}
        for k, n in enumerate(shape)
    ]
    return KroneckerOperator(fields), KroneckerOperator(walks, shape)


def root(A, M=None):
    A = A.to_sparse().toarray()
    A = A if M is None else np.linalg.solve(M.to_sparse().toarray(), A)
    return np.linalg.eigvals(A).real.max()


def difference(f, h=1e-5):
    return (f(h) - f(-h)) / (2 * h)


@ROUTES
@pytest.mark.parametrize("shape", [(12, 15), (5, 6, 7)])
def test_the_left_eigenmatrix_and_a_derivative(shape, options):
    F, M = model(shape)
    A, dA = F - M, model(shape, 1)[0] + 0.1 * M.T
    result = eigs_nonneg_lowrank(A, left=True, options=options)
    values, vectors = np.linalg.eig(A.to_sparse().toarray().T)
    exact = np.abs(vectors[:, values.real.argmax()])
    assert type(result.left) is type(result.eigenmatrix)
    assert result.left.toarray().min() >= 0
    assert np.linalg.norm(result.left.ravel() - exact) < (2e-4, 2e-2)[len(shape) > 2]
    assert result.sensitivity(dA) == pytest.approx(
        difference(lambda h: root(A + h * dA)), rel=(1e-6, 1e-4)[len(shape) > 2]
    )


@ROUTES
@pytest.mark.parametrize("shape", [(12, 15), (5, 6, 7)])
def test_derivatives_of_k(shape, options):
    (F, M), dA = model(shape), model(shape, 1)[0]
    result = eigs_nonneg_lowrank(F, 1, M=M, left=True, options=options)
    rel = (1e-6, 1e-4)[len(shape) > 2]
    assert result.sensitivity(dA) == pytest.approx(
        difference(lambda h: root(F + h * dA, M)), rel=rel
    )
    assert result.sensitivity(dM=dA) == pytest.approx(
        difference(lambda h: root(F, M + h * dA)), rel=rel
    )
    assert result.sensitivity(F, M) == pytest.approx(0, abs=rel)


@ROUTES
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_change_of_any_kind(order, options):
    F, M = model((12, 15))
    dA = model((12, 15), 1)[0] + M
    result = eigs_nonneg_lowrank(F - M, left=True, order=order, options=options)
    result = pickle.loads(pickle.dumps(result))
    matrix = dA.to_sparse(order)
    kinds = [
        matrix,
        matrix.toarray().tolist(),
        LinearOperator(matrix.shape, matrix.dot, dtype=float),
        SparseOperator(matrix, (12, 15), order),
    ]
    assert_allclose([result.sensitivity(d) for d in kinds], result.sensitivity(dA))


def test_a_grid_too_large_to_form():
    shape = (6,) * 20
    M = model(shape)[1]
    result = eigs_nonneg_lowrank(-M, left=True)
    # Along an axis, the root is 2 sqrt(a b) cos(pi / 7) - 2.2.
    exact = np.sqrt(0.8 / 1.3) * np.cos(np.pi / 7)
    change = KroneckerOperator([{3: np.eye(6, k=-1)}], shape)
    assert result.sensitivity(change) == pytest.approx(exact, rel=1e-6)


def test_eigenmatrices_that_hardly_overlap_warn():
    shape = (30,) * 12
    M = model(shape)[1]
    result = eigs_nonneg_lowrank(-M, left=True)
    with pytest.warns(ConvergenceWarning, match="overlap"):
        result.sensitivity(M)


def test_trains_in_different_orders_are_paired():
    rng, order = np.random.default_rng(0), (2, 0, 3, 1)
    x, y = rng.random((2, 3, 4, 5, 2))
    A = model(x.shape)[1]
    left = SignedTrain(cores.from_dense(y.transpose(order)), order)
    right = SignedTrain(cores.from_dense(x), (0, 1, 2, 3))
    assert pairing(left, A, right) == pytest.approx(np.vdot(y, A.apply(x)))
    assert pairing(right, A, left) == pytest.approx(np.vdot(x, A.apply(y)))
    assert_allclose(left.toarray(), y)


def test_the_left_eigenmatrix_of_a_chain_is_flat():
    result = eigs_nonneg_lowrank(gallery.gene_expression((15, 60)), left=True)
    assert_allclose(result.left.toarray(), 1 / 30, rtol=1e-6)


def test_an_eigenvalue_that_is_not_simple():
    with pytest.warns(NonUniqueWarning):
        result = eigs_nonneg_lowrank(np.eye(2), left=True)
    with pytest.warns(ConvergenceWarning, match="not simple"):
        result.sensitivity([[1, 0], [0, 0]])
    with pytest.raises(ValueError, match="no derivative"):
        eigs_nonneg_lowrank([[1, 1], [0, 1]], left=True).sensitivity(np.eye(2))


def test_misuse():
    A = [[0, 4], [1, 0]]
    assert eigs_nonneg_lowrank(A).left is None
    with pytest.raises(ValueError, match="left=True"):
        eigs_nonneg_lowrank(A).sensitivity(A)
    with pytest.raises(TypeError, match="left must be True or False"):
        eigs_nonneg_lowrank(A, left="yes")
    with pytest.raises(TypeError, match="unexpected keyword argument 'M'"):
        stationary_distribution([[1.0]], M=[[1.0]])
    result = eigs_nonneg_lowrank(A, left=True)
    with pytest.raises(ValueError, match="dA has order 3"):
        result.sensitivity(np.eye(3))
    with pytest.raises(ValueError, match="had no M"):
        result.sensitivity(dM=A)
