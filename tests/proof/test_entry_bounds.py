"""Bounds on all entries of a product of factors, against the product itself."""

import numpy as np
import pytest

from lowrank_perron._proof.entries import absolute_maximum, absolute_sum, least_entry


def factors(seed):
    """Return factors that are smooth, rough or spiked, with terms that may cancel."""
    rng = np.random.default_rng(seed)
    rank, pair = rng.integers(1, 7), []
    for size in rng.choice([1, 2, 3, 17, 150, 401, 1030], 2):
        F = np.cos(np.outer(np.linspace(0, 1, size), rng.uniform(0, 9, rank)) + 1)
        F += (seed % 3 == 1) * rng.standard_normal(F.shape)
        F[rng.integers(size), rng.integers(rank)] += (seed % 3 == 2) * 5
        pair.append(F * 10.0 ** rng.uniform(-3, 3, rank))
    P, Q = pair
    return (np.c_[P, -P], np.c_[Q, Q * (1 + 1e-6)]) if seed % 2 else (P, Q)


def product(P, Q):
    return P.astype(np.longdouble) @ Q.T.astype(np.longdouble)


@pytest.mark.parametrize("seed", range(36))
def test_bounds_hold_and_are_useful(seed):
    P, Q = factors(seed)
    X = product(P, Q)
    least, size = float(X.min()), float(abs(X).max())
    assert least_entry(P, Q, -np.inf, -np.inf).value <= least
    passed = least_entry(P, Q, least - 1e-6 * size)
    assert passed.state is None
    assert least - 1e-6 * size < passed.value <= least
    failed = least_entry(P, Q, least + 1e-6 * size)
    assert X[failed.state] <= least + 2e-6 * size
    assert size <= absolute_maximum(P, Q) <= 10 * size
    assert abs(X).sum() <= absolute_sum(P, Q) <= 10 * abs(X).sum()


def test_one_negative_entry_in_ten_billion_is_found():
    n, i, j = 10**5, 31_415, 27_182
    wave = 2 + np.cos(np.linspace(0, 9, n))
    P, Q = np.c_[wave, np.zeros(n)], np.c_[wave, np.zeros(n)]
    assert least_entry(P, Q).value > 0.99
    P[i, 1], Q[j, 1] = -1.000001 * wave[i], wave[j]
    assert least_entry(P, Q).state == (i, j)


def test_nan_is_no_bound():
    P = np.ones((400, 1))
    P[123] = np.nan
    assert least_entry(P, np.ones((300, 1))).state is not None
