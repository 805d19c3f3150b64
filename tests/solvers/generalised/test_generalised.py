"""The largest k with F x = k M x, against dense solves and closed forms."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

from lowrank_perron import (
    ConvergenceWarning,
    HadamardOperator,
    KroneckerOperator,
    NonUniqueWarning,
    eigs_nonneg_lowrank,
)
from lowrank_perron._proof.links import matrix_links
from lowrank_perron._proof.pencil import Births, side_of_root, term_signs
from lowrank_perron._solvers.generalised import blocks

IN_FACTORS = {"options": {"full_size_limit": 0}}


def dense(A):
    A = A.to_sparse() if hasattr(A, "to_sparse") else A
    return A.toarray() if sparse.issparse(A) else np.asarray(A, float)


def reference(F, M):
    values, vectors = np.linalg.eig(np.linalg.solve(dense(M), dense(F)))
    best = values.real.argmax()
    return values[best].real, np.abs(vectors[:, best])


def check(result, k, x, proven=True, slack=1e-12):
    low, high = result.eigenvalue_bounds
    assert result.eigenvalue == pytest.approx(k, rel=1e-8 if proven else 1e-5)
    assert result.proven or not proven
    assert low - slack * k <= k <= high + slack * k
    assert not proven or high - low < 1e-3 * k
    error = np.linalg.norm(result.eigenmatrix.ravel() - x)
    assert error <= 10 * result.error_estimate + 1e-11


def leakage(n, drift=0.0):
    """Return the losses by diffusion from a unit interval with absorbing ends."""
    bands = [-1 - drift, 2, -1 + drift]
    return 0.01 * (n + 1) ** 2 * sparse.diags(bands, [-1, 0, 1], (n, n), format="csr")


def epidemic(shape, drift=0.0):
    """Return infection in two patches, and recovery with movement."""
    points = [np.arange(1, n + 1) / (n + 1) for n in shape]
    patches = [
        tuple(np.exp(-(((x - centre) / 0.3) ** 2)) for x in points)
        for centre in (0.3, 0.8)
    ]
    moves = [{k: leakage(n, drift)} for k, n in enumerate(shape)]
    losses = KroneckerOperator([*moves, {0: 0.2 + points[0]}], shape)
    return KroneckerOperator(patches), losses


def black_box(A):
    return LinearOperator(A.shape, lambda x: A @ x, dtype=float)


@pytest.mark.parametrize("seed", range(60))
def test_random_pencils(seed):
    """They may be reducible or periodic, and their rows have very different scales."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 5, 30, 300]))
    F, moves = (
        sparse.random(
            n, n, min(1, rng.choice([1.5, 4]) / n), random_state=rng
        ).toarray()
        for _ in range(2)
    )
    F[0, 0] += 0.3 * (seed % 3 > 0)
    moves = np.tril(moves, -1) if seed % 2 else moves
    M = np.diag(moves.sum(axis=0) + 10.0 ** rng.uniform(-3, 0, n)) - moves
    k, x = reference(F, M)
    scales = 10.0 ** rng.uniform(-3, 3, (n, 1)) if seed % 4 == 0 else 1.0
    if k < 1e-3:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NonUniqueWarning)
            assert eigs_nonneg_lowrank(F, M=M).eigenvalue == 0
    else:
        check(eigs_nonneg_lowrank(scales * F, M=scales * M), k, x)


@pytest.mark.parametrize("keywords", [{}, IN_FACTORS], ids=["default", "factors"])
@pytest.mark.parametrize("drift", [0.0, 0.2])
@pytest.mark.parametrize("shape", [(18, 24), (7, 8, 9)])
def test_grid_operators(shape, drift, keywords):
    F, M = epidemic(shape, drift)
    result = eigs_nonneg_lowrank(F, M=M, **keywords)
    check(result, *reference(F, M), proven=len(shape) == 2 or not keywords)
    assert ("full size" in result.message) != bool(keywords)
    X = result.eigenmatrix.ravel()
    assert result.residual == pytest.approx(
        np.linalg.norm(F @ X - result.eigenvalue * (M @ X)), rel=1e-3, abs=1e-12
    )


@pytest.mark.parametrize("wrap_M", [dense, sparse.coo_matrix, black_box, None])
@pytest.mark.parametrize("wrap_F", [dense, black_box, None])
def test_every_kind_of_input(wrap_F, wrap_M):
    F, M = epidemic((9, 12), 0.3)
    given = [w(A.to_sparse()) if w else A for w, A in [(wrap_F, F), (wrap_M, M)]]
    shape = (9, 12) if wrap_F and wrap_M else None
    result = eigs_nonneg_lowrank(given[0], M=given[1], grid_shape=shape)
    assert result.eigenmatrix.shape == (9, 12)
    check(result, *reference(F, M))


def test_matrices_by_columns_are_factored_and_left_alone():
    F, M = epidemic((18, 24), 0.2)
    given = F.to_sparse("F"), M.to_sparse("F")
    for keywords in {}, IN_FACTORS:
        result = eigs_nonneg_lowrank(
            given[0], M=given[1], grid_shape=(18, 24), order="F", **keywords
        )
        check(result, *reference(F, M))
    assert "full size" not in result.message
    assert (given[1] != M.to_sparse("F")).nnz == 0


@pytest.mark.parametrize("boxed", ["F", "M"])
def test_large_black_boxes_are_solved_but_not_proved(boxed):
    F, M = epidemic((60, 70))
    k = eigs_nonneg_lowrank(F, M=M).eigenvalue
    F, M = (black_box(F), M) if boxed == "F" else (F, black_box(M))
    result = eigs_nonneg_lowrank(F, M=M)
    assert result.eigenvalue == pytest.approx(k, rel=1e-8)
    assert not result.proven
    assert f"{boxed} is a black box" in result.message


@pytest.mark.parametrize("shape", [(4000, 6000), (50,) * 8])
def test_a_bare_reactor_too_large_to_form(shape):
    M = KroneckerOperator([{k: leakage(n) / 100} for k, n in enumerate(shape)], shape)
    identity = KroneckerOperator([{}], shape)
    buckling = sum(
        4e-4 * (n + 1) ** 2 * np.sin(np.pi / (2 * n + 2)) ** 2 for n in shape
    )
    result = eigs_nonneg_lowrank(0.3 * identity, M=M + 0.25 * identity)
    k, (low, high) = 0.3 / (0.25 + buckling), result.eigenvalue_bounds
    assert result.eigenvalue == pytest.approx(k, rel=1e-8)
    assert low <= k <= high


def test_two_groups_with_a_coarse_correction(monkeypatch):
    monkeypatch.setattr(blocks, "_LARGE_BLOCK", 1000)  # so that they are dissected
    m, n = 130, 150
    spread = sparse.kronsum(leakage(n), leakage(m)) / 30
    fuel = (
        np.random.default_rng(0).uniform(0.9, 1.1, (13, 15)).repeat(10, 0).repeat(10, 1)
    )
    one = sparse.identity(m * n)
    M = sparse.bmat([[spread + one, None], [-0.8 * one, spread / 4 + one]], "csc")
    F = sparse.bmat([[None, sparse.diags(fuel.ravel())], [0 * one, None]], "csr")
    lu = splu(M)
    k, x = eigs(LinearOperator(M.shape, lambda v: lu.solve(F @ v)), 1, tol=1e-12)
    result = eigs_nonneg_lowrank(F, 2, M=M, grid_shape=(2, m, n))
    assert result.eigenvalue == pytest.approx(k[0].real, rel=1e-9)
    assert result.eigenvalue_bounds[0] < k[0].real < result.eigenvalue_bounds[1]
    assert_allclose(result.uncompressed.ravel(), np.abs(x[:, 0]), atol=1e-8)
    assert result.n_applies < 30  # without the correction it takes over 70


def test_dispersal_kernels_too_dense_to_assemble():
    n, x = 120, np.linspace(0, 1, 120)
    kernel = np.exp(-((x[:, None] - x) ** 2) / 0.01) / n
    F, deaths = (
        KroneckerOperator([(kernel, kernel)]),
        np.random.default_rng(0).random((n, n)) + 1,
    )
    result = eigs_nonneg_lowrank(F, 1, M=HadamardOperator(deaths))
    k = eigs(LinearOperator(F.shape, lambda v: F @ v / deaths.ravel()), 1)[0][0].real
    assert result.proven
    assert result.eigenvalue_bounds[0] < k < result.eigenvalue_bounds[1]


def test_a_strong_drift():
    """Its similarity to a symmetric pencil has a condition number of 1e50."""
    n, growth = 300, np.diag(np.linspace(1, 2, 300))
    M = leakage(n, 0.4).toarray()
    symmetric = 2 * np.diag(M.diagonal()) - np.sqrt(M * M.T)
    result = eigs_nonneg_lowrank(growth, M=M)
    assert result.proven
    assert result.eigenvalue == pytest.approx(reference(growth, symmetric)[0], rel=1e-9)


def test_a_long_life_cycle():
    """Births at the last age alone put every eigenvalue of F - M on one circle."""
    n = 3000
    M = sparse.identity(n) - 0.999 * sparse.eye(n, k=-1)
    result = eigs_nonneg_lowrank(25 * sparse.eye(n, k=n - 1), M=M)
    x = 0.999 ** np.arange(n)
    check(result, 25 * 0.999 ** (n - 1), x / np.linalg.norm(x))


def test_a_ring_of_hosts():
    """Here it is inv(M) F whose eigenvalues lie on one circle."""
    rates = np.random.default_rng(0).uniform(0.8, 1.25, 400)
    F = np.roll(np.diag(rates), 1, axis=0)
    k = np.exp(np.log(rates).mean()) / 2
    x = np.cumprod(np.r_[1, rates[:-1] / (2 * k)])
    check(eigs_nonneg_lowrank(F, M=2 * np.eye(400)), k, x / np.linalg.norm(x))


def twin_cores(coupling, difference):
    M = sparse.block_diag([leakage(40) + sparse.identity(40)] * 2).toarray()
    M[39, 40] = M[40, 39] = -coupling
    return np.diag(np.repeat([1, 1 + difference], 40)), M


@pytest.mark.parametrize("difference", [1e-3, 1e-6, 1e-8])
def test_a_near_tie_is_resolved(difference):
    F, M = twin_cores(1e-5, difference)
    result = eigs_nonneg_lowrank(F, M=M, tol=1e-4)
    low, high = result.eigenvalue_bounds
    k, x = reference(F, M)
    assert low <= k <= high
    assert np.linalg.norm(result.eigenmatrix.ravel() - x) <= 10 * result.error_estimate


def test_a_tie_is_reported():
    F, M = twin_cores(0, 0)
    with pytest.warns((NonUniqueWarning, ConvergenceWarning)):
        result = eigs_nonneg_lowrank(F, M=M)
    assert result.eigenvalue == pytest.approx(reference(F, M)[0], rel=1e-9)


@pytest.mark.parametrize("keywords", [{}, IN_FACTORS], ids=["default", "factors"])
def test_without_births_k_is_zero(keywords):
    F, M = epidemic((9, 12))
    with pytest.warns(NonUniqueWarning):
        result = eigs_nonneg_lowrank(0 * F, M=M, **keywords)
    assert (result.eigenvalue, result.eigenvalue_bounds) == (0, (0, 0))


def test_offspring_that_never_breed():
    result = eigs_nonneg_lowrank([[0, 0], [3, 0]], M=[[1, 0], [-0.5, 1]])
    assert (result.eigenvalue, result.eigenmatrix.ravel().tolist()) == (0, [0, 1])


@pytest.mark.parametrize("keywords", [{}, IN_FACTORS], ids=["default", "factors"])
@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)])
def test_wrong_signs_and_singular_losses(shape, keywords):
    F, M = epidemic(shape)
    identity = KroneckerOperator([{}], shape)
    walk = np.eye(shape[0], k=1) + np.eye(shape[0], k=-1)
    closed = KroneckerOperator([{0: np.diag(walk.sum(axis=0)) - walk}], shape)
    for births, losses, text in [
        (F - 0.05 * identity, M, "must be nonnegative"),
        (F, -M, "M-matrix"),
        (
            F,
            M + KroneckerOperator([{0: walk, 1: np.eye(shape[1], k=1)}], shape),
            "off its",
        ),
        (F, M - 1.2 * identity, "nonsingular M-matrix"),
        (F, closed, "nonsingular M-matrix"),
    ]:
        with pytest.raises(ValueError, match=text):
            eigs_nonneg_lowrank(births, M=losses, **keywords)


def test_bad_arguments():
    with pytest.raises(ValueError, match="M has shape"):
        eigs_nonneg_lowrank(np.eye(3), M=np.eye(4))
    with pytest.raises(ValueError, match="M has shape"):
        eigs_nonneg_lowrank(epidemic((4, 6))[0], M=epidemic((6, 4))[1])
    with pytest.raises(ValueError, match="M contains NaN"):
        eigs_nonneg_lowrank([[1]], M=[[np.nan]])
    with pytest.raises(ValueError, match='M needs method="auto"'):
        eigs_nonneg_lowrank(np.eye(3), M=np.eye(3), method="rneg")
    with pytest.raises(ValueError, match="-2 in row 1, column 0"):
        eigs_nonneg_lowrank([[1, 0], [-2, 1]], M=np.eye(2))


@pytest.mark.parametrize("keywords", [{}, IN_FACTORS], ids=["default", "factors"])
def test_running_out_of_steps_warns(keywords):
    F, M = epidemic((18, 24))
    with pytest.warns(ConvergenceWarning, match="maxiter=2"):
        result = eigs_nonneg_lowrank(F, M=M, maxiter=2, **keywords)
    assert result.n_iter == 2


def test_signs_of_a_compressed_field():
    x = np.linspace(0, 1, 400)
    field = 1 / (1 + 9 * np.add.outer(x, x) ** 2) - 1 / 37
    assert term_signs(HadamardOperator(field + 1e-9)._terms, True).proved
    found = term_signs(HadamardOperator(field - 1e-6)._terms, True)
    assert (found.proved, found.row, found.column) == (False, (399, 399), (399, 399))
    assert term_signs(HadamardOperator(field - 1)._terms, False).proved


def test_the_checker_is_never_fooled():
    """Whatever it accepts, however near the root, holds in exact arithmetic."""
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(2000):
        F, M = rng.random((2, 2)), -rng.random((2, 2))
        M[[0, 1], [0, 1]] = -M[[1, 0], [0, 1]] + 10.0 ** rng.uniform(-6, 0)
        shift = reference(F, M)[0] * (1 + rng.normal() * 10.0 ** rng.uniform(-15, -8))
        Y = np.linalg.lstsq(shift * M - F, np.ones(2), 0)[0]
        links = matrix_links(sparse.csr_array(-M))
        if side := side_of_root(Births(F.dot, links.slack), links, shift, Y):
            exact = np.vectorize(Fraction, otypes=[object])
            (a, b), (c, d) = Fraction(shift) * exact(M) - exact(F)
            assert (a > 0 and a * d > b * c) == (side < 0)
            accepted += 1
    assert 200 < accepted < 1900
