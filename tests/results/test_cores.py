"""Arithmetic on cores, against the dense arrays that they stand for."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_perron._results import cores as tt


def random_cores(seed, shape=(3, 5, 2, 4), rank=3):
    rng = np.random.default_rng(seed)
    bonds = [1, *rng.integers(1, rank + 1, len(shape) - 1), 1]
    return [rng.normal(size=(bonds[k], n, bonds[k + 1])) for k, n in enumerate(shape)]


def dense(x):
    return functools.reduce(lambda a, b: np.tensordot(a, b, 1), x)[0, ..., 0]


@pytest.mark.parametrize("seed", range(5))
def test_arithmetic_agrees_with_dense_arrays(seed):
    x, y = random_cores(seed), random_cores(seed + 100)
    X, Y = dense(x), dense(y)
    for same in (x, tt.left_orthogonal(x), tt.right_orthogonal(x), tt.from_dense(X)):
        assert_allclose(tt.to_dense(same), X, atol=1e-12)
    assert_allclose(dense(tt.added(x, y)), X + Y, atol=1e-12)
    assert_allclose(dense(tt.flipped(x)), X.T, atol=1e-12)
    assert_allclose(tt.norm(x), np.linalg.norm(X))
    assert_allclose(tt.inner(x, y), np.vdot(X, Y))
    assert_allclose(tt.distance(x, y), np.linalg.norm(X - Y))
    assert_allclose(tt.total(x), X.sum())
    assert_allclose(tt.entries(x, np.argwhere(X)), X.ravel())
    for k, marginal in enumerate(tt.marginals(x)):
        assert_allclose(marginal, np.moveaxis(X, k, 0).sum(axis=(1, 2, 3)))
    assert_allclose(np.linalg.norm(tt.right_orthogonal(x)[0]), np.linalg.norm(X))


def test_distance_keeps_its_digits():
    x = random_cores(0)
    assert_allclose(tt.distance(x, tt.times(x, 1 + 1e-12)), 1e-12 * tt.norm(x), 1e-2)


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_rounding_meets_its_tolerance_with_small_bonds(tol):
    X = 1 / (1 + np.indices((9, 8, 9, 7)).sum(axis=0))
    exact = tt.from_dense(X)
    for x in (
        tt.from_dense(X, tol),
        tt.rounded(tt.added(exact, tt.times(exact, 0)), tol),
    ):
        assert np.linalg.norm(dense(x) - X) <= tol * np.linalg.norm(X)
        assert tt.rank(x) <= 9
    assert tt.rank(tt.rounded(exact, 0.0, max_rank=2)) == 2


def test_partial_products_do_not_overflow():
    x = tt.product([np.full(4, 1e150)] * 25 + [np.full(4, 1e-150)] * 25)
    assert_allclose(tt.total(x), 4.0**50)
    assert_allclose(tt.norm(x), 2.0**50)
    assert_allclose(tt.marginals(x)[30], 4.0**49)
    assert_allclose(tt.entries(x, np.zeros((1, 50), dtype=int)), 1)
    assert_allclose(tt.norm(tt.rounded(x, 1e-8)), 2.0**50)


def test_the_best_weights_of_a_product_are_its_square_roots():
    vectors = [0.5 ** np.arange(10), np.arange(1.0, 6), 0.9 ** np.arange(30)] * 10
    x = tt.product(vectors)
    weights = tt.best_weights(x, floor=0)
    assert_allclose(weights[1] ** 2, vectors[1] / vectors[1].sum())
    assert_allclose(tt.kappa(x, weights), 1)


def test_the_best_weights_beat_the_roots_of_the_marginals():
    x = [np.abs(core) ** 4 for core in random_cores(1, (4,) * 12)]
    roots = [np.sqrt(marginal) for marginal in tt.marginals(x)]
    assert 1 <= tt.kappa(x, tt.best_weights(x)) < tt.kappa(x, roots)
