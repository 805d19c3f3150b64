"""Metastable chains and slow decay, through the public entry points."""

import metastable
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from lowrank_perron import (
    ConvergenceWarning,
    KroneckerOperator,
    MarkovGenerator,
    eigs_nonneg_lowrank,
    stationary_distribution,
)


def generator(rates):
    return sparse.csr_array(rates - sparse.diags(rates.sum(axis=1)))


def line(V):
    return generator(metastable.walk(V, 1) + metastable.walk(V, -1))


def assert_every_entry(result, exact, rtol=1e-7):
    assert_allclose(result.eigenmatrix.ravel(), exact.ravel(), rtol=rtol, atol=1e-240)


@pytest.mark.parametrize("seed", range(3 * len(metastable.KINDS)))
def test_the_family(seed):
    _, chain, exact = metastable.case(seed, 40 + seed)
    result = stationary_distribution(chain)
    assert result.proven
    error = np.abs(result.eigenmatrix.toarray() - exact).sum()
    assert error <= result.error_bound < 1e-2


@pytest.mark.parametrize("seed", range(2 * len(metastable.KINDS)))
def test_every_entry_is_accurate(seed):
    """On one axis the answer is not compressed, so its smallest entries show."""
    _, chain, exact = metastable.case(seed, 64)
    result = stationary_distribution(chain.to_sparse().T)
    assert_every_entry(result, exact)
    assert (
        np.abs(result.eigenmatrix.ravel() - exact.ravel()).sum() <= result.error_bound
    )
    assert result.error_bound < 1e-4


def test_wells_in_a_row_with_valleys_of_any_depth():
    x = np.linspace(0, 5, 2001)
    V = (
        np.sin(np.pi * x) ** 2 * np.array([3000, 40, 900, 5000, 200, 0])[x.astype(int)]
        + x
    )
    result = stationary_distribution(line(V))
    assert_every_entry(result, metastable.gibbs(V))
    assert result.error_bound < 1e-8


def test_too_many_wells_to_prove_are_still_solved():
    V = 12 * np.random.default_rng(0).normal(size=3000)
    result = stationary_distribution(line(V))
    assert_every_entry(result, metastable.gibbs(V))
    assert not result.proven
    assert "too many wells" in result.message


def test_wells_on_three_axes():
    x = np.linspace(-1.3, 1.3, 12)
    V = [50 * (x * x - 1) ** 2 + x, 5 * x * x, 30 * (x * x - 1) ** 2 - x]
    walks = [metastable.walk(U, 1) + metastable.walk(U, -1) for U in V]
    events = [{k: walks[k], (k + 1) % 3: 1 + x * x} for k in range(3)]
    result = stationary_distribution(MarkovGenerator(events, grid_shape=(12,) * 3))
    exact = metastable.gibbs(V[0][:, None, None] + V[1][:, None] + V[2])
    assert (
        np.abs(result.eigenmatrix.toarray() - exact).sum() <= result.error_bound < 0.02
    )


def test_wells_behind_transient_states():
    V = 80 * (np.linspace(-1.5, 1.5, 200) ** 2 - 1) ** 2 + np.linspace(0, 2, 200)
    rates = sparse.lil_array(sparse.block_diag([line(V)] * 2))
    rates.setdiag(0)
    rates[0, 399] = 1e-30
    result = stationary_distribution(generator(sparse.csr_array(rates)))
    assert_every_entry(result, np.append(0 * V, metastable.gibbs(V)))
    assert result.error_bound < 1e-8


def epidemic(size, R0):
    """Return the moves among 1 to `size` cases, the distribution, and its decay rate.

    The flux down across each cut is the flux up, plus what dies from above it.
    """
    cases = np.arange(1.0, size + 1)
    infect, p = R0 * cases * (1 - cases / size), np.full(size, 1 / size)
    for _ in range(300):
        above = p[::-1].cumsum()[::-1] * p[0]
        for k in range(size):
            p[k] = (above[k] + (infect[k - 1] * p[k - 1] if k else 0)) / cases[k]
        p /= p.sum()
    return metastable.move(infect, 1) + metastable.move(cases, -1), p, p[0]


def assert_decay(result, rate):
    low, high = result.eigenvalue_bounds
    assert result.eigenvalue == pytest.approx(-rate, rel=1e-8, abs=0)
    assert low <= -rate * (1 - 1e-13)
    assert -rate * (1 + 1e-13) <= high < 0
    assert high - low < 1e-6 * rate


@pytest.mark.parametrize(("size", "R0"), [(40, 1.5), (150, 1.7), (200, 2.5), (200, 30)])
def test_extinction_rates_in_either_orientation(size, R0):
    moves, p, rate = epidemic(size, R0)
    Q = generator(moves) - sparse.diags(np.eye(size)[0])
    forward, backward = eigs_nonneg_lowrank(Q.T), eigs_nonneg_lowrank(Q)
    assert_decay(forward, rate)
    assert_decay(backward, rate)
    x, h = forward.eigenmatrix.ravel(), backward.eigenmatrix.ravel()
    assert_allclose(x / x.sum(), p, atol=1e-10)
    # The chain is reversible, so the two vectors differ by its own weights.
    weights = np.append(1, np.cumprod(moves.diagonal(1) / moves.diagonal(-1)))
    assert_allclose(h / h[-1], p / weights / (p / weights)[-1], rtol=1e-6)


def test_an_extinction_rate_beside_a_second_axis():
    moves, _, rate = epidemic(60, 12)
    made, lost = metastable.move(np.ones(20), 1), metastable.move(np.arange(20), -1)
    chain = MarkovGenerator([(moves, None), (np.arange(60) / 9, made), (None, lost)])
    dies = KroneckerOperator([(np.eye(60)[0], None)], grid_shape=(60, 20))
    assert rate < 1e-35
    assert_decay(eigs_nonneg_lowrank(chain - dies), rate)


def test_killing_far_below_the_round_off_of_the_diagonal():
    _, chain, exact = metastable.case(0, 40)
    f = np.linspace(0, 1, 40)
    result = eigs_nonneg_lowrank(chain - 1e-120 * KroneckerOperator([(f, f)]))
    assert_decay(result, 1e-120 * (f @ exact @ f))


def test_a_decay_rate_below_the_range_of_floats_is_not_positive():
    moves = metastable.move(np.full(400, 10), 1) + metastable.move(np.ones(400), -1)
    result = eigs_nonneg_lowrank((generator(moves) - sparse.diags(np.eye(400)[0])).T)
    low, high = result.eigenvalue_bounds
    assert -1e-300 < low < 0
    assert low <= result.eigenvalue <= high <= 0


@pytest.mark.parametrize("transposed", [False, True])
def test_a_substochastic_matrix_weighs_its_wells(transposed):
    """Two wells leak alike at about 1e-30, and so the one that leaks less wins."""
    x = np.linspace(-1.5, 1.5, 121)
    V = 200 * (x * x - 1) ** 2
    Q = line(V) / 2.0**24
    killing = np.zeros(121)
    killing[[0, -1]] = 2.0**-6, 2.0**-7
    killing = np.roll(killing * (x < 0), 8) + np.roll(killing * (x > 0), -8)
    P = sparse.csr_array(sparse.identity(121) + Q - sparse.diags(killing))
    result = eigs_nonneg_lowrank(P.T if transposed else P)
    assert result.eigenvalue <= result.eigenvalue_bounds[1] <= 1
    vector = result.eigenmatrix.ravel()
    assert vector[20] < 1e-10 * vector[100]


def test_a_metastable_class_that_feeds_a_faster_one():
    """Of two epidemics, the second gets what the first loses, and dies sooner."""
    (first, p, slow), (second, q, fast) = epidemic(100, 5), epidemic(100, 4.9)
    rates = sparse.lil_array(sparse.block_diag([first, second]))
    rates[0, 180] = 1
    Q = generator(sparse.csr_array(rates)) - sparse.diags(np.eye(200)[100])
    result = eigs_nonneg_lowrank(Q.T)
    assert_decay(result, slow)
    x, exact = result.eigenmatrix.ravel(), np.append(p, q * slow / (fast - slow))
    assert_allclose(x / x.sum(), exact / exact.sum(), atol=1e-8)


def test_a_gap_below_round_off_is_not_called_non_unique():
    x = np.linspace(-2, 2, 201)
    A = line(0 * x) + sparse.diags(1 - 3 * (x * x - 1) ** 2)
    with pytest.warns(ConvergenceWarning, match="gap"):
        result = eigs_nonneg_lowrank(A)
    low, high = result.eigenvalue_bounds
    dense_error = 1e-13
    root = np.linalg.eigvalsh(A.toarray())[-1]
    assert low - dense_error <= root <= high + dense_error < low + 1e-11
