"""Every kind of operator and of factor against np.kron, and their shared algebra."""

import pickle

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigs, gmres

from lowrank_perron import (
    GridOperator,
    HadamardOperator,
    KroneckerOperator,
    LowRankMatrix,
    MarkovGenerator,
    MarkovGrid,
    SparseOperator,
    as_grid_operator,
    growth_diffusion,
)
from lowrank_perron._operators.matrix_free import MatrixFree
from lowrank_perron._recovery.probing import explicit_terms

M, N = 7, 9
KINDS = {
    "array": np.asarray,
    "fortran": np.asfortranarray,
    "lists": np.ndarray.tolist,
    "matrix": lambda a: a.view(np.matrix),
    "int": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "csr": sparse.csr_array,
    "csc": sparse.csc_matrix,
    "coo": sparse.coo_array,
    "dia": sparse.dia_array,
    "lil": sparse.lil_matrix,
    "dok": sparse.dok_array,
    "bsr": sparse.bsr_array,
    "wrapped": aslinearoperator,
    "free": lambda a: LinearOperator(a.shape, a.__matmul__, a.T.__matmul__),
    "pylops": pylops.MatrixMult,
}


def dense(op):
    return op.to_sparse().toarray()


def check_acts_as(op, matrix):
    rng = np.random.default_rng(0)
    m, n = op.grid_shape
    U, V = rng.normal(size=(m, 3)), rng.normal(size=(n, 3))
    X = U @ V.T
    image = (matrix @ X.ravel()).reshape(m, n)
    close = {"atol": 1e-12 * np.abs(matrix).max(), "rtol": 1e-12}
    P, Q = op.apply_factored(U, V)
    assert_allclose(P @ Q.T, image, **close)
    assert_allclose(op.apply(X), image, **close)
    assert_allclose(op @ (1j * X.ravel()), 1j * image.ravel(), **close)
    assert_allclose(op @ X.reshape(-1, 1), image.reshape(-1, 1), **close)
    assert_allclose(op.rmatvec(X.ravel()), X.ravel() @ matrix, **close)
    assert_allclose(dense(op), matrix, **close)
    assert_allclose(op.to_sparse("F") @ X.ravel("F"), image.ravel("F"), **close)


def build(name):
    """Return an operator, and its matrix computed without the library."""
    rng = np.random.default_rng(1)
    A, B = rng.dirichlet(np.ones(M), M), rng.dirichlet(np.ones(N), N)
    K, R = np.kron(A, B), rng.normal(size=(M, N))
    full = rng.normal(size=(M * N, M * N))
    links = full * (rng.random(full.shape) < 0.002)
    return {
        "kronecker": lambda: (KroneckerOperator([(A, B)]), K),
        "grid": lambda: (MarkovGrid(A, B), K.T),
        "generator": lambda: (MarkovGenerator([(A, B)]), K.T - np.eye(M * N)),
        "hadamard": lambda: (HadamardOperator(R), np.diag(R.ravel())),
        "growth": lambda: (
            growth_diffusion((M, N), 0, lambda x, y: x + y, extent=(M - 1, N - 1)),
            np.diag(np.indices((M, N)).sum(axis=0).ravel()),
        ),
        "links": lambda: (SparseOperator(sparse.csr_array(links), (M, N)), links),
        "unstructured": lambda: (as_grid_operator(full, (M, N)), full),
        "black box": lambda: (as_grid_operator(KINDS["free"](full), (M, N)), full),
    }[name]()


NAMES = ["kronecker", "grid", "generator", "hadamard", "growth", "links"]
NAMES += ["unstructured", "black box"]


@pytest.mark.parametrize("kind", KINDS)
def test_factor_kinds(kind):
    rng = np.random.default_rng(2)
    L = rng.integers(-3, 4, (M, M)).astype(float)
    R = np.triu(np.tril(rng.integers(1, 4, (N, N)), 1)).astype(float)
    d, wrap = rng.normal(size=N), KINDS[kind]
    op = KroneckerOperator([(wrap(L), wrap(R)), (wrap(L.T), None), (None, d)])
    expected = np.kron(L, R) + np.kron(L.T, np.eye(N)) + np.kron(np.eye(M), np.diag(d))
    check_acts_as(op, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_factor_kinds_in_chains(kind):
    rng = np.random.default_rng(3)
    A, B = np.eye(M)[rng.integers(M, size=M)], np.eye(N)[rng.integers(N, size=N)]
    wrap = KINDS[kind]
    P = 0.25 * np.kron(A, B) + 0.75 * np.kron(np.eye(M), B)
    check_acts_as(MarkovGrid([wrap(A), None], [wrap(B)] * 2, [0.25, 0.75]), P.T)
    check_acts_as(MarkovGrid(wrap(A), wrap(B)), np.kron(A, B).T)
    generator = MarkovGenerator([(wrap(A), wrap(B)), (None, wrap(3 * B))])
    check_acts_as(generator, 4 * (P.T - np.eye(M * N)))


@pytest.mark.parametrize("name", NAMES)
def test_algebra(name):
    op, matrix = build(name)
    L = np.random.default_rng(4).normal(size=(M, M))
    other, second = KroneckerOperator([(L, None)], (M, N)), np.kron(L, np.eye(N))
    for result, expected in [
        (op, matrix),
        (op + other, matrix + second),
        (other - 2 * op, second - 2 * matrix),
        (sum([op, other, op]), 2 * matrix + second),
        (np.float32(2) * op, 2 * matrix),
        (np.array(3) * op / np.int64(4), 0.75 * matrix),
        (-op.T, -matrix.T),
        ((op + other).H, (matrix + second).T),
        (op + aslinearoperator(second), matrix + second),
        (op - pylops.MatrixMult(second), matrix - second),
    ]:
        assert isinstance(result, GridOperator)
        assert (result._terms is None) == (op._terms is None)
        check_acts_as(result, expected)


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops.MatrixMult])
def test_mixing_with_other_operators(wrap):
    op, matrix = build("grid")
    second = build("unstructured")[1]
    x = np.arange(M * N, dtype=float)
    assert_allclose((wrap(second) + op) @ x, (second + matrix) @ x)
    assert_allclose((wrap(second) - op) @ x, (second - matrix) @ x)
    assert_allclose((wrap(second) @ op) @ x, second @ matrix @ x)
    assert_allclose((op @ wrap(second)) @ x, matrix @ second @ x)
    assert_allclose(
        (op + aslinearoperator(1j * second)) @ x, (matrix + 1j * second) @ x
    )


@pytest.mark.parametrize("name", NAMES)
def test_pylops_and_pickle(name):
    op, matrix = build(name)
    wrapped = op.to_pylops()
    assert wrapped.dims == wrapped.dimsd == (M, N)
    assert pylops.utils.dottest(wrapped, rtol=1e-9)
    assert (wrapped @ np.ones((M, N))).shape == (M, N)
    check_acts_as(pickle.loads(pickle.dumps(op)), matrix)


def test_scipy_solvers():
    op, matrix = build("grid")
    ones = np.ones(M * N)
    assert eigs(op, k=1, v0=ones)[0][0] == pytest.approx(1)
    shifted = op + HadamardOperator(np.full((M, N), 2))
    solution = gmres(shifted, ones, rtol=1e-12)[0]
    assert_allclose(matrix @ solution + 2 * solution, ones)


def test_pickle_holds_no_cache_and_no_second_copy():
    A = np.random.default_rng(0).dirichlet(np.ones(100), 100)
    op = MarkovGrid(A, A[::-1])
    op.rmatvec(np.ones(10_000))
    assert len(pickle.dumps(op)) < 2.05 * A.nbytes


def test_inputs_are_neither_modified_nor_followed():
    unsorted = sparse.csr_array(([0.5, 0.0, 0.5, 1.0], [1, 0, 1, 0], [0, 3, 4]))
    A = np.array([[0.3, 0.7], [0.1, 0.9]], dtype=np.float32)
    R = np.array([[1.0, 2.0], [3.0, 4.0]])
    ops = [
        KroneckerOperator([(unsorted, R), (R[0], None)]),
        MarkovGrid(unsorted, A),
        MarkovGenerator([(R, unsorted)]),
        HadamardOperator((R, R)),
        SparseOperator(unsorted, (2, 1)),
        as_grid_operator(R),
    ]
    assert_array_equal(unsorted.indices, [1, 0, 1, 0])
    assert_array_equal(A, np.float32([[0.3, 0.7], [0.1, 0.9]]))
    assert_array_equal(R, [[1, 2], [3, 4]])
    before = [dense(op) for op in ops]
    unsorted.data[:] = A[:] = R[:] = 9
    for op, matrix in zip(ops, before, strict=True):
        assert_array_equal(dense(op), matrix)


def test_matvec_gets_vectors_and_may_overwrite_them():
    def matvec(x):
        image = np.convolve(x, [1, 2, 3], "same")
        x[:] = np.nan
        return image

    op = KroneckerOperator(
        [(LinearOperator((5, 5), matvec, dtype=float), None)], (5, 2)
    )
    matrix = 2 * np.eye(5) + np.eye(5, k=1) + 3 * np.eye(5, k=-1)
    assert_allclose(op.apply(np.eye(5, 2)), matrix[:, :2])
    transposed = op.T
    with pytest.raises(NotImplementedError, match=r"terms\[0\]\[0\].*rmatvec"):
        transposed.apply(np.eye(5, 2))


@pytest.mark.parametrize("size", [40, 601, 1000])
@pytest.mark.parametrize("shifts", [[0], [-1, 0, 1], [-16, 3]])
def test_probing_recovers_cyclic_bands(size, shifts):
    rng, calls = np.random.default_rng(0), []
    matrix = sum(np.roll(np.diag(rng.normal(size=size)), k, axis=1) for k in shifts)
    matrix[7, 12] = 1e-3  # wider than the columns first looked at
    product = sparse.csr_array(matrix).__matmul__
    free = LinearOperator(matrix.shape, lambda x: calls.append(1) or product(x))
    (term,) = explicit_terms(KroneckerOperator([(free, [1, 2])]).T._terms)
    assert_array_equal(term.left.toarray(), matrix.T)
    assert len(calls) < 60


def test_probing_leaves_other_factors_alone():
    def far_link(x):
        return x + 1e-9 * x[300] * (np.arange(600) == 100)

    for matvec in (np.cumsum, far_link):
        op = KroneckerOperator([(LinearOperator((600, 600), matvec), [1, 2])])
        assert isinstance(explicit_terms(op._terms)[0].left, MatrixFree)


@pytest.mark.parametrize("rank", [1, 3, 20])
def test_hadamard_finds_the_rank(rank):
    rng = np.random.default_rng(rank)
    F, G = rng.normal(size=(300, rank)), rng.normal(size=(200, rank))
    R = F @ G.T
    twice = np.c_[F, F], np.c_[G, G] / 2
    for given in (R, (F, G), [F, G], LowRankMatrix(F, G), twice):
        op = HadamardOperator(given)
        assert len(op._terms) == rank
        assert_allclose(op.apply(np.ones(R.shape)), R, atol=1e-12)


def test_hadamard_in_single_precision():
    x = np.linspace(0, 1, 50)
    R = (0.1 + np.outer(np.sin(6 * x), np.cos(5 * x))).astype(np.float32)
    assert len(HadamardOperator(R)._terms) == 2
    R[:5] = -1e7
    assert_allclose(HadamardOperator(R).apply(np.ones(R.shape)), R, atol=1e-6)


def test_hadamard_of_zero_and_of_vectors():
    assert_array_equal(dense(HadamardOperator(np.zeros((2, 3)))), 0)
    assert_array_equal(
        dense(HadamardOperator(([1, 2], [3, 4]))).diagonal(), [3, 4, 6, 8]
    )
    assert_array_equal(
        dense(HadamardOperator([[1, 2], [3, 4]])).diagonal(), [1, 2, 3, 4]
    )


def test_too_large_to_assemble():
    op = HadamardOperator((np.arange(10**6), np.arange(10**6)))
    with pytest.raises(MemoryError, match="apply_factored"):
        op.to_sparse()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KroneckerOperator([]), "terms is empty"),
        (
            lambda: KroneckerOperator((np.eye(2), np.eye(2))),
            r"terms\[0\] must be a pair",
        ),
        (lambda: KroneckerOperator([(np.eye(2), None)]), "grid_shape"),
        (lambda: KroneckerOperator([(np.ones((2, 3)), [1])]), "must be square"),
        (lambda: KroneckerOperator([([1], [np.nan])]), r"terms\[0\]\[1\] contains NaN"),
        (lambda: KroneckerOperator([([1j], [1])]), "complex"),
        (lambda: KroneckerOperator([([1], [1]), ([1, 2], [1])]), "has order 2"),
        (lambda: HadamardOperator([1, 2, 3]), "R must be 2-D"),
        (lambda: HadamardOperator([[np.inf]]), "R contains"),
        (lambda: HadamardOperator((np.ones((3, 2)), np.ones((2, 4)))), "columns"),
        (lambda: build("grid")[0].apply(np.ones((N, M))), "X has shape"),
        (lambda: build("grid")[0] + HadamardOperator(np.ones((N, M))), "same grid"),
        (lambda: build("grid")[0] * np.nan, "multiplier"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
