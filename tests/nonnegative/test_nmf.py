"""Nonnegative factors of a thin SVD, against dense algebra, scipy and scikit-learn."""

import itertools
import tracemalloc
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import eigs
from sklearn.decomposition import NMF
from threadpoolctl import threadpool_limits

from lowrank_perron import gallery
from lowrank_perron._factored import SVD, dense_svd, factored_svd, rank_for
from lowrank_perron._nonnegative import nonnegative_factors, smallest_factors
from lowrank_perron._nonnegative.barrier import _gauss_newton
from lowrank_perron._nonnegative.nnls import best_partner

FLOOR = 1e-14


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    with threadpool_limits(1):
        yield


def unit(X):
    return X / np.linalg.norm(X)


def perron_matrix(operator, shift):
    _, vector = eigs(
        sparse.csc_array(operator.to_sparse()),
        k=1,
        sigma=shift,
        v0=np.ones(operator.shape[0]),
    )
    return unit(np.abs(vector).reshape(operator.grid_shape))


@cache
def model(name):
    x, y = np.linspace(0, 1, 90)[:, None], np.linspace(0, 1, 120)
    rng = np.random.default_rng(0)
    builders = {
        "habitat": lambda: perron_matrix(gallery.patchy_habitat(100), 7.7462),
        "separable": lambda: perron_matrix(gallery.separable_habitat(100), 0.31),
        "gene": lambda: perron_matrix(gallery.gene_expression(), 1e-6),
        "tandem": lambda: perron_matrix(gallery.tandem_network(15), 1e-6),
        "queue": lambda: perron_matrix(gallery.shortest_queue(60), 1e-6),
        "ridge": lambda: np.exp(-20 * (x - y) ** 2 - 2 * (x + y - 1) ** 2),
        "banana": lambda: np.exp(-100 * (y - 3 * (x - 0.5) ** 2 - 0.1) ** 2 - 5 * x),
        "random": lambda: rng.random((40, 50)) ** 4,
    }
    return unit(builders[name]())


def target_of(X, floor=FLOOR):
    svd = dense_svd(X)
    return svd.leading(rank_for(svd.s, floor / 10))


def svd_error(X, rank):
    return np.linalg.norm(np.linalg.svd(X, compute_uv=False)[rank:])


def checked(fit, X, rank):
    """Assert what every fit promises, and return it."""
    W, H, error = fit
    assert 1 <= W.shape[1] == H.shape[1] <= rank
    for factor in (W, H):
        assert factor.min() >= 0
        assert factor.any(axis=0).all()
    assert error == pytest.approx(np.linalg.norm(X - W @ H.T), rel=1e-9, abs=1e-14)
    return fit


def factorise(X, rank, *, seed=0, floor=FLOOR, start=None):
    rng = np.random.default_rng(seed)
    fit = nonnegative_factors(target_of(X), rank, floor=floor, rng=rng, start=start)
    return checked(fit, X, rank)


def smallest(X, tol, max_rank):
    rng = np.random.default_rng(0)
    fit = smallest_factors(target_of(X), tol, max_rank=max_rank, floor=FLOOR, rng=rng)
    return checked(fit, X, max_rank)


@pytest.mark.parametrize("seed", range(5))
def test_patchy_habitat(seed):
    assert factorise(model("habitat"), 3, seed=seed).error < 8.1e-3
    assert factorise(model("habitat"), 4, seed=seed).error < 1.02 * 4.8e-4


@pytest.mark.parametrize(
    ("name", "rank"), [("separable", 2), ("habitat", 8), ("tandem", 5)]
)
def test_reaches_the_error_of_the_svd(name, rank):
    X = model(name)
    assert factorise(X, rank).error < 1.02 * svd_error(X, rank)


def test_gene_expression_far_beyond_alternating_methods():
    assert factorise(model("gene"), 8).error < 1e-6


def test_tandem_mean_matches_the_published_value():
    W, H, _ = factorise(model("tandem"), 8)
    X = W @ H.T
    i, j = np.indices(X.shape)
    mean = np.sum(((i + 1) // 2 + j) * X) / X.sum()
    assert mean == pytest.approx(15.798592927169762, rel=1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("rank", [2, 3, 7])
@pytest.mark.parametrize("name", ["habitat", "queue", "ridge", "banana", "random"])
def test_no_worse_than_scikit_learn(name, rank):
    X = model(name)
    peer = NMF(rank, init="nndsvda", tol=1e-10, max_iter=1000, random_state=0)
    W = peer.fit_transform(X / X.max()) * X.max()
    assert factorise(X, rank).error < 1.003 * np.linalg.norm(X - W @ peer.components_)


@pytest.mark.parametrize("name", ["tandem", "queue", "ridge"])
def test_error_falls_with_rank(name):
    errors = [factorise(model(name), rank).error for rank in range(1, 9)]
    assert np.all(np.diff(errors) < 0)


def test_near_rank_one_needs_only_a_change_of_basis():
    rng = np.random.default_rng(0)
    X = unit(np.outer(1 + rng.random(80), 1 + rng.random(60)))
    X = unit(X + 1e-7 * rng.standard_normal(X.shape))
    assert factorise(X, 5).error == pytest.approx(svd_error(X, 5), rel=1e-8)


def test_flat_spectrum():
    X = unit(0.8 * np.eye(50) + 0.2 / 50)
    assert factorise(X, 10).error < 1.002 * svd_error(X, 10)


def test_rank_above_the_second_order_method():
    W, H = np.random.default_rng(0).random((2, 100, 28)) ** 8
    assert factorise(unit(W @ H.T), 28, floor=1e-6).error < 1e-6


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (30, 20), (700, 300)])
@pytest.mark.parametrize("zeros", [False, True])
def test_rank_one_is_exact_and_takes_one_term(shape, zeros):
    rng = np.random.default_rng(0)
    u, v = rng.random(shape[0]), rng.random(shape[1])
    if zeros:
        u[1::2] = v[1::3] = 0
    fit = factorise(unit(np.outer(u, v)), min(4, *shape))
    assert fit.W.shape[1] == 1
    assert fit.error < 1e-14


def test_rank_may_exceed_that_of_the_target():
    # The slack matrix of a square has rank 3 but nonnegative rank 4.
    square = np.eye(4) + np.roll(np.eye(4), 1, axis=1)
    X = unit(np.kron(square, np.ones((3, 2))))
    assert factorise(X, 3).error > 0.1
    assert factorise(X, 6, floor=1e-10).error < 1e-10
    assert smallest(X, 1e-6, 8).W.shape[1] == 4


def test_full_rank_is_exact():
    assert factorise(model("random"), 40).error < 1e-14


def test_stops_adding_terms_at_the_floor():
    fit = factorise(model("habitat"), 12, floor=1e-3)
    assert fit.W.shape[1] == 4
    assert fit.error < 1.1e-3


def test_mixed_signs_give_the_positive_part():
    u, v = np.array([3.0, 2, -1, -1, 0]), np.array([1.0, 2, -2, 1])
    X = unit(np.outer(u, v))
    W, H, _ = factorise(X, 2)
    assert_allclose(W @ H.T, np.maximum(X, 0), atol=1e-6)


def test_negative_target_still_has_a_term():
    assert factorise(-unit(np.ones((4, 5))), 2).error == pytest.approx(1)


def test_noise_in_the_tails_becomes_zero():
    rng = np.random.default_rng(0)
    i, j = np.arange(400)[:, None], np.arange(300)
    X = unit(0.3**i * 0.2**j + 0.1**i * 0.4**j)
    X += 1e-13 * unit(np.outer(rng.standard_normal(400), rng.standard_normal(300)))
    W, H, error = factorise(X, 4, floor=1e-12)
    assert error < 2e-12
    assert not W[50:].any()
    assert not H[50:].any()


@pytest.mark.parametrize("start_rank", [1, 4, 7])
def test_warm_start_of_any_rank(start_rank):
    X = model("habitat")
    start = factorise(unit(X**1.1), start_rank)[:2]
    copies = [factor.copy() for factor in start]
    assert factorise(X, 4, start=start).error < 1.02 * svd_error(X, 4)
    assert_array_equal(start, copies)


def test_same_seed_same_factors():
    first, second = (factorise(model("gene"), 5, seed=3) for _ in range(2))
    assert_array_equal(first.W, second.W)
    assert_array_equal(first.H, second.H)


@pytest.mark.parametrize(("name", "tol"), [("habitat", 1e-4), ("gene", 1e-3)])
def test_smallest_rank_is_that_of_the_svd(name, tol):
    X = model(name)
    fit = smallest(X, tol, 20)
    assert fit.error <= tol < svd_error(X, fit.W.shape[1] - 1)


def test_smallest_returns_its_best_when_the_matrix_is_not_low_rank():
    X = model("random")
    assert smallest(X, 1e-4, 6).error < 1.05 * svd_error(X, 6)
    assert smallest(X, 1e-4, 40).error < 1e-14


def test_large_target_is_never_formed():
    x, y = np.linspace(0, 1, 30_000)[:, None], np.linspace(0, 1, 20_000)[:, None]
    centres = np.linspace(0.2, 0.8, 9)
    U, s, V = factored_svd(*(np.exp(-8 * (z - centres) ** 2) for z in (x, y)))
    target = SVD(U, unit(s), V)
    tracemalloc.start()
    fit = nonnegative_factors(target, 4, floor=FLOOR, rng=np.random.default_rng(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * (U.nbytes + V.nbytes)
    assert min(fit.W.min(), fit.H.min()) >= 0
    assert fit.error < 1.02 * np.linalg.norm(target.s[4:])


@pytest.mark.parametrize("seed", range(40))
def test_awkward_small_targets(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 12, size=2)
    X = [
        rng.standard_normal(shape),
        rng.random(shape) ** 30,
        1.0 * (rng.random(shape) < 0.2),
        np.tril(np.ones(shape)),
    ][seed % 4]
    X[0, 0] = 1
    X = unit(X)
    rank = int(rng.integers(1, min(shape) + 1))
    # The largest positive entries, one a term, are a fit that anyone could find.
    largest = np.sort(np.maximum(X, 0), axis=None)[-rank:]
    assert factorise(X, rank).error ** 2 <= 1 - largest @ largest + 1e-3


@pytest.mark.parametrize("spread", [1, 1e-8])
def test_nonnegative_least_squares_matches_the_best_of_all_supports(spread):
    rng = np.random.default_rng(0)
    H = rng.random((30, 1)) + spread * rng.random((30, 6))
    X = rng.standard_normal((50, 6)) @ H.T + 1e-3 * spread * rng.random((50, 30))
    W = best_partner(X, np.eye(30), H)
    assert W.min() >= 0
    expected = np.linalg.norm(X, axis=1)
    for support in list(itertools.product([False, True], repeat=6))[1:]:
        columns = H[:, list(support)]
        weights = np.linalg.lstsq(columns, X.T, rcond=None)[0]
        errors = np.linalg.norm(X.T - columns @ weights, axis=0)
        expected = np.minimum(
            expected, np.where(weights.min(axis=0) >= 0, errors, np.inf)
        )
    assert_allclose(np.linalg.norm(X - W @ H.T, axis=1), expected, rtol=1e-3)


def test_gauss_newton_solver_matches_the_assembled_system():
    rng = np.random.default_rng(0)
    m, n, rank, damping = 6, 5, 3, 1e-3
    W, H = rng.random((m, rank)), rng.random((n, rank))
    stiffness, rhs = rng.random((2, m + n, rank))
    units = np.eye(rhs.size).reshape(-1, m + n, rank)
    jacobian = np.column_stack([(d[:m] @ H.T + W @ d[m:].T).ravel() for d in units])
    system = jacobian.T @ jacobian
    system += np.diag(stiffness.ravel() + damping * system.diagonal())
    step = _gauss_newton(W, H, stiffness, damping)(rhs)
    assert_allclose(step.ravel(), np.linalg.solve(system, rhs.ravel()), rtol=1e-9)
