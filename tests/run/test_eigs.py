"""The entry point: its routes, its arguments and its result."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import (
    FACTORED,
    assert_trustworthy,
    dense_pair,
    relative_error,
    shift_invert_pair,
)
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from threadpoolctl import threadpool_info, threadpool_limits

from lowrank_perron import (
    ConvergenceWarning,
    GridOperator,
    KroneckerOperator,
    MarkovGenerator,
    SparseOperator,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)

HABITAT = gallery.patchy_habitat(60)


@pytest.fixture(scope="module")
def habitat_200():
    op = gallery.patchy_habitat(200)
    return op, *shift_invert_pair(op, 7.745)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("rank", "bound"), [(3, 9e-3), (4, 6e-4)])
def test_patchy_habitat(habitat_200, rank, bound, seed):
    op, eigenvalue, exact = habitat_200
    result = eigs_nonneg_lowrank(op, rank, rng=seed)
    assert abs(result.eigenvalue - eigenvalue) < 1e-8
    assert abs(result.eigenvalue - 7.74460242) < 1e-8
    assert relative_error(result.eigenmatrix, exact) < bound
    assert_trustworthy(result, exact)


def test_separable_habitat():
    op = gallery.separable_habitat(100)
    X = eigs_nonneg_lowrank(op, 2).eigenmatrix
    assert relative_error(X, shift_invert_pair(op, 0.31)[1]) < 1e-7


@pytest.mark.parametrize("method", ["auto", "rneg"])
@pytest.mark.parametrize("n", [8, 150])
def test_theorem_1(method, n):
    chain = gallery.rank_one_markov_grid(n)
    first = next(A for A in chain.A if A is not None and A[0, 0] != 1)
    second = next(B for B in chain.B if B is not None and B[0, 0] != 1)
    u, v = (
        np.linalg.matrix_power(sparse.csr_array(P).toarray(), 200)[0]
        for P in (first, second)
    )
    X = stationary_distribution(chain, 1, method=method).eigenmatrix
    assert np.linalg.norm(X.toarray() - np.outer(u, v)) < 1e-8 * X.norm()


def test_a_large_grid_allocates_nothing_of_its_size():
    tracemalloc.start()
    result = eigs_nonneg_lowrank(gallery.patchy_habitat(5000), 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 8 * 5000**2
    assert result.eigenvalue == pytest.approx(7.7440932, abs=1e-7)
    assert result.error_estimate < 1e-3


@pytest.mark.parametrize("rank_tol", [1e-2, 1e-4, 1e-6])
def test_rank_none_meets_its_tolerance(habitat_200, rank_tol):
    op, _, exact = habitat_200
    result = eigs_nonneg_lowrank(op, rank_tol=rank_tol)
    assert relative_error(result.eigenmatrix, exact) <= rank_tol
    tails = np.sqrt(np.cumsum(np.linalg.svd(exact, compute_uv=False)[::-1] ** 2))
    assert result.rank <= np.count_nonzero(tails > rank_tol) + 2


@pytest.mark.parametrize("options", [None, FACTORED])
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 2), (3, 2), (2, 70), (40, 3)])
def test_tiny_and_thin_grids(shape, options):
    rng = np.random.default_rng(1)
    op = KroneckerOperator([[rng.random((k, k)) for k in shape] for _ in range(3)])
    eigenvalue, exact = dense_pair(op)
    result = eigs_nonneg_lowrank(op, 100, options=options)
    assert result.rank <= min(shape)
    assert result.eigenvalue == pytest.approx(eigenvalue)
    assert relative_error(result.eigenmatrix, exact) < 1e-9


def _fractional(size):
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(size, size)).toarray()
    values, vectors = np.linalg.eigh(second * size**2)
    return -(vectors * (-values) ** 0.8) @ vectors.T


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator, pylops.MatrixMult])
def test_stiff_dense_factors(wrap):
    m, n = 40, 30
    coupling = 20 * np.sin(np.linspace(0, 3, m)), np.cos(np.linspace(0, 5, n))
    terms = [(wrap(_fractional(m)), None), (None, wrap(_fractional(n))), coupling]
    op = KroneckerOperator(terms)
    values, vectors = np.linalg.eigh(op.to_sparse().toarray())
    result = eigs_nonneg_lowrank(op, 3, options=FACTORED)
    assert result.eigenvalue == pytest.approx(values[-1], abs=1e-8)
    assert_trustworthy(result, vectors[:, -1].reshape(m, n))


def test_large_matrix_free_banded_factors():
    n = 2000
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)) * n**2
    coupling = 20 * np.sin(np.linspace(0, 3, n)), np.cos(np.linspace(0, 5, n))
    free = LinearOperator((n, n), second.dot, dtype=float)
    found, expected = (
        eigs_nonneg_lowrank(KroneckerOperator([(L, None), (None, L), coupling]), 3)
        for L in (free, second)
    )
    assert found.eigenvalue == pytest.approx(expected.eigenvalue, abs=1e-7)


def test_a_grid_with_a_few_links_stays_factored():
    n, rng = 90, np.random.default_rng(0)
    walk = sparse.diags([1.0, 1.3], [1, -1], shape=(n, n))
    sources, targets = rng.integers(0, 20, (2, 12, 2)) @ [n, 1]
    targets[:6] = rng.integers(n * n, size=6)
    entries = (
        np.repeat([0.5, -0.5], 12),
        (np.r_[targets, sources], np.r_[sources, sources]),
    )
    links = SparseOperator(sparse.coo_array(entries, (n * n,) * 2), (n, n))
    chain = MarkovGenerator([(walk, None), (None, walk)]) + links
    result = stationary_distribution(chain, 6, options=FACTORED)
    assert "factored form" in result.message
    assert_trustworthy(result, shift_invert_pair(chain, 1e-9)[1])


@pytest.mark.parametrize("order", ["C", "F"])
def test_drop_in_for_eigs(order):
    op = gallery.gene_expression()
    A = op.to_sparse(order)
    result = eigs_nonneg_lowrank(
        A, 10, grid_shape=op.grid_shape, order=order, options=FACTORED
    )
    assert "factored form" in result.message
    w, v = result.as_eigs(order)
    assert (w.shape, v.shape) == ((1,), (A.shape[0], 1))
    assert np.linalg.norm(A @ v - w * v) == pytest.approx(result.residual, rel=1e-3)
    assert result.residual < 1e-3


@pytest.mark.parametrize("n", [8, 40])
def test_a_black_box(n):
    op = gallery.patchy_habitat(n)
    box = LinearOperator(op.shape, op.to_sparse().dot, dtype=float)
    result = eigs_nonneg_lowrank(box, 4, grid_shape=(n, n))
    assert "full size" in result.message
    assert_trustworthy(result, shift_invert_pair(op, 10.4)[1])


def test_a_matrix_without_structure():
    rng = np.random.default_rng(0)
    A = sparse.random(3000, 3000, 0.003, random_state=rng) + sparse.eye(3000, k=1)
    result = eigs_nonneg_lowrank(A, 50, grid_shape=(60, 50))
    assert "full size" in result.message
    assert result.residual < 1e-9


def test_what_cannot_fit_is_refused():
    box = LinearOperator((10**10, 10**10), lambda x: x, dtype=float)
    with pytest.raises(MemoryError, match="KroneckerOperator"):
        eigs_nonneg_lowrank(box, 1, grid_shape=(10**5, 10**5))


def test_the_result_describes_its_factors():
    result = eigs_nonneg_lowrank(HABITAT, 3)
    eigenvalue, X = result
    dense = X.toarray()
    assert isinstance(eigenvalue, float)
    assert np.linalg.norm(dense) == pytest.approx(1)
    residual = np.linalg.norm(HABITAT.apply(dense) - eigenvalue * dense)
    assert result.residual == pytest.approx(residual)
    assert result.n_applies >= result.n_iter == len(result.history) > 1
    assert result.history[-1].eigenvalue == eigenvalue
    assert "rank 3" in repr(result)
    assert "rank 3" in result._repr_html_()
    stored = pickle.dumps(result)
    assert len(stored) < 6000 + 2 * result.uncompressed.U.nbytes
    assert_array_equal(pickle.loads(stored).U, result.U)


def test_every_form_of_warm_start_saves_steps():
    op = gallery.patchy_habitat(120)
    cold = eigs_nonneg_lowrank(op, 8)
    X = cold.eigenmatrix
    dense = X.toarray()
    for v0 in (cold, X, (X.U, X.V), dense, -dense.ravel() + 0j, cold.as_eigs()[1]):
        warm = eigs_nonneg_lowrank(op, 8, v0=v0)
        assert warm.n_iter < cold.n_iter
        assert warm.eigenvalue == pytest.approx(cold.eigenvalue, abs=1e-10)


def test_a_start_on_the_wrong_patch_does_no_harm(habitat_200):
    op, _, exact = habitat_200
    start = exact * (np.arange(200) < 100)[:, None]
    assert relative_error(eigs_nonneg_lowrank(op, 4, v0=start)[1], exact) < 6e-4


@pytest.mark.parametrize("method", ["auto", "rneg"])
@pytest.mark.parametrize("n", [20, 100])
def test_a_run_cut_short(method, n):
    with pytest.warns(ConvergenceWarning, match="Asked.*reached.*maxiter") as caught:
        result = eigs_nonneg_lowrank(
            gallery.patchy_habitat(n), 3, method=method, maxiter=1
        )
    assert caught[0].filename == __file__
    assert (result.converged, result.n_iter) == (False, 1)
    assert result.U.min() >= 0
    assert result.eigenmatrix.norm() == pytest.approx(1)
    assert pickle.loads(pickle.dumps(caught[0].message)).args == caught[0].message.args


def _raise_at_two(step):
    if step.n_iter == 2:
        raise StopIteration


@pytest.mark.parametrize("method", ["auto", "rneg"])
@pytest.mark.parametrize("callback", [lambda step: step.n_iter == 2, _raise_at_two])
def test_a_callback_stops_the_run(method, callback):
    with pytest.warns(ConvergenceWarning, match="callback"):
        result = eigs_nonneg_lowrank(HABITAT, 3, method=method, callback=callback)
    assert result.n_iter == 2


def test_progress_is_shown_only_on_request(capsys):
    seen = []
    result = eigs_nonneg_lowrank(HABITAT, 3, callback=seen.append)
    assert tuple(seen) == result.history
    assert capsys.readouterr() == ("", "")
    eigs_nonneg_lowrank(HABITAT, 3, progress=True)
    assert "eigenvalue=7.7" in capsys.readouterr().err


def test_rneg_at_rest_far_from_the_answer_says_so():
    result = eigs_nonneg_lowrank(gallery.example_2(), 2, method="rneg")
    assert result.error_estimate == pytest.approx(0.556, abs=1e-3)
    unchecked = eigs_nonneg_lowrank(
        gallery.example_2(), 2, method="rneg", options={"verify": False}
    )
    assert unchecked.error_estimate == np.inf


@threadpool_limits.wrap(limits=2)
def test_calls_are_repeatable_and_safe_from_threads():
    threads = [library["num_threads"] for library in threadpool_info()]
    problems = [HABITAT, gallery.gene_expression(), gallery.random_markov_grid(150)] * 2
    expected = [eigs_nonneg_lowrank(op, 3) for op in problems]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda op: eigs_nonneg_lowrank(op, 3), problems))
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a.eigenmatrix.toarray(), b.eigenmatrix.toarray(), atol=1e-9)
    assert threads == [library["num_threads"] for library in threadpool_info()]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("rank", value) for value in (0, -1, 2.5, "2", True)),
        *(("rank_tol", value) for value in (0, 2, np.nan)),
        *(("tol", value) for value in (-1, "tight")),
        *(("maxiter", value) for value in (0, 1.5)),
        *(("v0", value) for value in (np.ones(7), np.zeros((60, 60)), "flat")),
        ("v0", np.full(3600, np.nan)),
        ("v0", (np.ones(60), np.ones(59))),
        ("method", "psi"),
        ("order", "K"),
        ("grid_shape", (30, 120)),
        ("rng", 0.5),
        ("callback", 1),
        ("progress", "yes"),
        *(("options", value) for value in ([], {"step": 1}, {"max_rank": 0})),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        eigs_nonneg_lowrank(HABITAT, **{name: value})


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match="ranks"):
        stationary_distribution([[1]], ranks=2)


def test_the_base_class_says_that_it_is_no_operator():
    with pytest.raises(NotImplementedError, match="KroneckerOperator"):
        eigs_nonneg_lowrank(GridOperator((2, 2)))


def test_a_black_box_without_a_grid_is_not_assembled():
    size, calls = 20_000, []
    rng = np.random.default_rng(0)
    u, v = rng.random((2, size))

    def multiply(x):
        calls.append(None)
        return u * (v @ x)

    result = eigs_nonneg_lowrank(LinearOperator((size, size), multiply, dtype=float))
    assert len(calls) < 200
    assert "black box" in result.message
    assert result.eigenvalue == pytest.approx(v @ u)
    assert relative_error(result.eigenmatrix.ravel(), u) < 1e-10
