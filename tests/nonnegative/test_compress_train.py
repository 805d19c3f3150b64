"""Nonnegative cores: their error against dense sums and closed forms."""

import dataclasses
import functools
import itertools
import math

import numpy as np
import pytest
from jobs import as_signed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lowrank_perron._nonnegative.compress import FitSpec, compress
from lowrank_perron._nonnegative.marginals import as_chances
from lowrank_perron._nonnegative.train import TrainTarget, dense, search
from lowrank_perron._nonnegative.train import target as target_module
from lowrank_perron._nonnegative.train.cones import from_cones
from lowrank_perron._nonnegative.train.futures import futures_of, thinned
from lowrank_perron._nonnegative.train.metrics import metrics_of, whitened
from lowrank_perron._nonnegative.train.rays import extreme_rays
from lowrank_perron._nonnegative.train.sweeps import sweeps
from lowrank_perron._results import cores as tt


def spec(rank=None, *, rank_tol=1e-2, max_rank=None, chain=True, start=None, **more):
    rng = np.random.default_rng(0)
    return FitSpec(
        rank, rank_tol, max_rank, 1e-9, 1e-9, 1e-10, chain, False, start, rng, **more
    )


def cascade(shape):
    """Each count is Poisson, about a mean that the one before it sets."""
    i = np.indices(shape, sparse=True)
    X = stats.poisson.pmf(i[0], 4)
    for before, count in itertools.pairwise(i):
        X = X * stats.poisson.pmf(count, 1 + 0.6 * before)
    return X / X.sum()


def exclusion(sites):
    """The open TASEP by the matrices of Derrida, Evans, Hakim and Pasquier."""
    D = np.eye(sites // 2 + 1) + np.eye(sites // 2 + 1, k=1)
    x = [np.stack([D.T, D], axis=1) / 4] * sites
    x = [x[0][:1], *x[1:-1], x[-1][..., :1]]
    return tt.rounded(tt.times(x, 1 / tt.total(x)), 1e-12)


def closed_network(stations, jobs):
    """A product form on the states with a given total, in signed cores."""
    x = [
        np.stack([load**i * np.eye(jobs + 1, k=i) for i in range(jobs + 1)], axis=1)
        for load in np.linspace(0.5, 1, stations)
    ]
    return tt.rounded([x[0][:1], *x[1:-1], x[-1][..., -1:]], 1e-14)


def mixture(weights, means, axes):
    i = np.arange(30)
    parts = [
        tt.times(tt.product([stats.poisson.pmf(i, mean)] * axes), weight)
        for weight, mean in zip(weights, means, strict=True)
    ]
    return functools.reduce(tt.added, parts)


def counted(weights, of_total):
    """Return the law ``prod(weights[k][x[k]]) * of_total[sum(x)]`` of some bits."""
    x = [
        np.stack([w[i] * np.eye(k + 1, k + 2, i) for i in (0, 1)], axis=1)
        for k, w in enumerate(weights)
    ]
    return [*x[:-1], x[-1] @ of_total[:, None]]


def curie_weiss(spins, coupling, rng):
    fields = rng.normal(0, 0.05, (spins, 1))
    energy = coupling / (2 * spins) * (2 * np.arange(spins + 1) - spins) ** 2
    return counted(np.exp(fields * [-1, 1]), np.exp(energy))


def potts(spins, coupling):
    """Three-state spins that all attract each other, and so have three modes."""
    states = np.indices((3,) * spins, np.int8)
    counts = [(states == value).sum(axis=0) for value in range(3)]
    law = np.exp(coupling / (2 * spins) * sum(count**2 for count in counts))
    return law / law.sum()


def ising_line(spins, coupling, rng):
    bond = np.exp(coupling * np.array([[1, -1], [-1, 1]])) / np.cosh(coupling) / 2
    fields = np.exp(rng.normal(0, 0.3, (spins, 1)) * [-1, 1])
    x = [np.einsum("ai,i,ib->aib", bond, field, np.eye(2)) for field in fields]
    return [x[0][:1], *x[1:-1], x[-1].sum(axis=2, keepdims=True)]


def as_solved(x, rng):
    """Hide the signs of the cores in a random gauge, and add noise."""
    x = [core * (1 + 1e-7 * rng.normal(size=core.shape)) for core in x]
    x = tt.left_orthogonal(tt.times(x, 1 / tt.total(x)))
    for k in range(1, len(x)):
        Q = np.linalg.qr(rng.normal(size=(len(x[k]),) * 2))[0]
        x[k - 1], x[k] = x[k - 1] @ Q, tt.absorbed(Q.T, x[k])
    return x


def checked(signed, wishes):
    """Assert what every answer promises, and return it with its error."""
    X, uncompressed, error, _ = compress(as_signed(signed), wishes)
    assert min(core.min() for core in X.cores) >= 0
    assert X.rank <= (wishes.rank or wishes.max_rank or X.rank)
    for Y in (X, uncompressed):
        assert (Y.sum() if wishes.as_distribution else Y.norm()) == pytest.approx(1)
    for axis in range(X.ndim):
        ours, theirs = (Y.marginal(axis) / Y.sum() for Y in (X, uncompressed))
        assert_allclose(ours, theirs, atol=1e-12)
    if math.prod(X.shape) < 1e6:
        exact = signed if isinstance(signed, np.ndarray) else tt.to_dense(signed)
        exact = exact / (
            exact.sum() if wishes.as_distribution else np.linalg.norm(exact)
        )
        distance = np.abs(X.toarray() - exact).sum() / np.abs(exact).sum()
        assert error == pytest.approx(distance, abs=1e-12)
    return X, error


@pytest.mark.parametrize("chain", [True, False])
@pytest.mark.parametrize("as_cores", [True, False])
def test_the_tolerance_is_met_with_small_bonds(as_cores, chain):
    exact = cascade((14, 15, 13, 16))
    X, error = checked(tt.from_dense(exact) if as_cores else exact, spec(chain=chain))
    assert error <= 1e-2
    assert X.rank <= 9


def test_the_rank_bounds_every_bond_and_more_is_better():
    exact = cascade((10, 12, 11, 9))
    errors = [checked(exact, spec(rank))[1] for rank in (1, 2, 3, 5, 500)]
    assert np.all(np.diff(errors) < 0)
    assert errors[3] < 1e-2
    assert errors[4] < 1e-14


def test_a_full_size_answer_keeps_its_entries_and_its_tails():
    exact = cascade((60, 5, 70, 4))
    X, uncompressed, _, _ = compress(as_signed(exact), spec(2))
    assert_allclose(uncompressed.toarray(), exact, rtol=1e-13)
    assert exact.sum(axis=(0, 1, 3)).min() < 1e-50
    assert_allclose(X.marginal(0), exact.sum(axis=(1, 2, 3)), rtol=1e-12)
    assert_allclose(X.marginal(2), exact.sum(axis=(0, 1, 3)), rtol=1e-12)


def test_graded_cores_keep_their_tails():
    x = mixture([0.5, 0.5], [0.3, 0.6], 12)
    X, _ = checked(x, spec(1))
    exact = stats.poisson.pmf(np.arange(30)[:, None], [0.3, 0.6]).mean(axis=1)
    assert_allclose(X.marginal(5), exact, rtol=1e-12)


def test_what_is_not_of_low_rank_gets_exact_cores_unless_there_is_a_limit():
    exact = np.random.default_rng(0).random((5, 4, 6, 5)) ** 3
    assert checked(exact, spec(rank_tol=1e-8))[1] < 1e-14
    assert 1e-2 < checked(exact, spec(max_rank=4))[1] < 1


def test_a_conserved_total_is_found_exactly():
    X, error = checked(closed_network(10, 12), spec())
    assert error < 1e-8
    assert X.rank <= 13
    assert_array_equal(X.sample(200).sum(axis=1), 12)


@pytest.mark.parametrize("rare", [0.5, 0.02])
def test_distant_wells_are_both_kept(rare):
    x = mixture([1 - rare, rare], [0.5, 9], 25)
    X, error = checked([-x[0], -x[1], *x[2:]], spec())  # signed, and so to be fitted
    assert X.rank == 2
    assert error < 1e-3
    assert X.expect(*[np.arange(30) > 1] * 25) == pytest.approx(rare, rel=0.05)


def test_a_product_of_many_long_axes_needs_one_term():
    x = tt.product([0.999 ** np.arange(5000)] * 100)
    X, error = checked(tt.scaled(x, [np.full(5000, 1e-3)] * 100), spec())
    assert X.rank == 1
    assert error < 1e-10


@pytest.mark.parametrize("chain", [True, False])
@pytest.mark.parametrize("rank", [1, 3, None])
def test_the_estimated_error_is_just_above_the_summed_one(rank, chain, monkeypatch):
    monkeypatch.setattr(target_module, "_SUMMED_STATES", 0)
    X, signed, error, _ = compress(as_signed(exclusion(16)), spec(rank, chain=chain))
    summed = np.abs(X.toarray() - signed.toarray()).sum() / signed.sum()
    assert summed <= error <= 1.3 * summed
    assert rank or error <= 1e-2


def test_the_estimate_sees_a_well_that_was_missed():
    x, q = mixture([0.97, 0.03], [0.5, 9], 25), mixture([1], [0.5], 25)
    error = TrainTarget(x, spec()).measured(q, 0.0).error
    assert error == pytest.approx(0.06, rel=0.05)


def test_a_start_is_used_and_left_alone():
    exact = cascade((10, 12, 11, 9))
    first, error = checked(exact, spec(4))
    start = [core.copy() for core in first.cores]
    assert checked(exact, spec(4, start=start))[1] < 1.05 * error
    for core, original in zip(start, first.cores, strict=True):
        assert_array_equal(core, original)


def test_cores_out_of_order_answer_for_the_axes():
    exact = cascade((6, 7, 8))
    x = tt.from_dense(exact.transpose(1, 2, 0))
    X, uncompressed, error, _ = compress(as_signed(x), spec(order=(1, 2, 0)))
    assert_allclose(uncompressed.toarray(), exact, atol=1e-15)
    assert np.abs(X.toarray() - exact).sum() == pytest.approx(error, abs=1e-12)


@pytest.mark.parametrize("shape", [(30, 40), (12, 10, 11)])
def test_outside_a_mask_is_exactly_zero(shape):
    radius = sum(
        (i / n - 0.5) ** 2 for i, n in zip(np.indices(shape), shape, strict=True)
    )
    inside = radius < 0.2
    exact = np.where(inside, 0.2 - radius, 1e-13)
    X = compress(
        as_signed(exact), spec(chain=False, support=inside)
    ).eigenmatrix.toarray()
    assert not X[~inside].any()
    assert_allclose(X, exact / np.linalg.norm(exact), atol=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_awkward_small_arrays(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 5, rng.integers(3, 7)))
    exact = rng.random(shape) ** [1, 40, 3][seed % 3] * (
        rng.random(shape) < rng.random()
    )
    exact.flat[rng.integers(exact.size)] = 1
    assert_array_equal(tt.to_dense(dense.exact_cores(exact)), exact)
    signed = tt.from_dense(exact) if seed % 2 else exact
    assert checked(signed, spec())[1] <= 1e-2
    checked(signed, spec(2))


def test_a_tight_tolerance_builds_on_lower_ranks(monkeypatch):
    monkeypatch.setattr(target_module, "_SUMMED_STATES", 0)
    x = tt.from_dense(cascade((12, 12, 12, 12, 12)), 1e-12)
    X, signed, error, _ = compress(as_signed(x), spec(rank_tol=5e-4))
    assert np.abs(X.toarray() - signed.toarray()).sum() <= error <= 5e-4
    assert X.rank <= 20


def test_a_doubtful_solve_still_gets_the_rank_asked_for():
    wishes = dataclasses.replace(spec(4), error=np.inf)
    exact = cascade((10, 12, 11, 9))
    X, error = checked(exact, wishes)
    assert X.rank == 4
    assert error == pytest.approx(checked(exact, spec(4))[1], rel=1e-3)


@pytest.mark.parametrize("coupling", [1.2, 2.0])
@pytest.mark.parametrize("rank_tol", [1e-2, 1e-3])
def test_two_modes_are_fitted_and_the_error_is_honest(coupling, rank_tol, monkeypatch):
    monkeypatch.setattr(target_module, "_SUMMED_STATES", 0)
    rng = np.random.default_rng(0)
    exact = curie_weiss(20, coupling, rng)
    X, _, error, _ = compress(as_signed(as_solved(exact, rng)), spec(rank_tol=rank_tol))
    summed = np.abs(X.toarray() - tt.to_dense(exact) / tt.total(exact)).sum()
    assert summed <= error + 1e-6
    assert error <= min(rank_tol, 1.5 * summed + 0.4 * rank_tol)


def test_a_cold_chain_of_many_spins_needs_two_states():
    rng = np.random.default_rng(0)
    exact = ising_line(100, 1.5, rng)
    X, error = checked(as_solved(exact, rng), spec())
    assert X.rank == 2
    assert error <= 2e-3
    states = X.sample(20)
    assert_allclose(
        X[tuple(states.T)], tt.entries(exact, states) / tt.total(exact), 1e-3
    )


def test_cores_too_good_to_measure_are_measured_once(monkeypatch):
    monkeypatch.setattr(target_module, "_MOST_DRAWS", 2**13)
    monkeypatch.setattr(search, "LEAST_ESTIMATE", 12 / 2**13)
    measured, calls = TrainTarget.measured, []
    monkeypatch.setattr(
        TrainTarget, "measured", lambda *args: calls.append(0) or measured(*args)
    )
    rng = np.random.default_rng(0)
    X = compress(as_signed(as_solved(ising_line(100, 1.5, rng), rng)), spec(5))[0]
    assert (X.rank, len(calls)) == (2, 1)


def test_nonnegative_cores_are_kept_unless_they_are_too_wide():
    exact = curie_weiss(24, 1.2, np.random.default_rng(0))
    X, error = checked(exact, spec())
    assert (X.rank, error) == (24, 0)
    assert X[(0,) * 24] == pytest.approx(
        tt.entries(exact, np.zeros((1, 24), int))[0] / tt.total(exact)
    )
    assert 0 < checked(exact, spec(max_rank=12))[1] < 0.1


def test_a_lane_is_fitted_to_a_thousandth():
    x = exclusion(40)
    X, error = checked(x, spec(rank_tol=1e-3))
    assert error <= 1e-3
    assert X.rank <= 20
    # The current, which is no marginal, is (sites + 2) / (4 * sites + 2).
    assert X.expect({19: [0, 1], 20: [1, 0]}) == pytest.approx(42 / 162, abs=2e-4)


def test_a_mode_too_rare_to_be_drawn_is_kept():
    rng = np.random.default_rng(0)
    x = as_solved(mixture([1 - 1e-5, 1e-5], [0.5, 9], 12), rng)
    X, _ = checked(x, spec(2))
    assert X.expect(*[np.arange(30) > 1] * 12) == pytest.approx(1e-5, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_thinning_is_unbiased(seed):
    rng = np.random.default_rng(seed)
    shares = rng.random(40) ** 4 * (rng.random(40) < 0.8) + np.eye(40)[0] * 5
    totals = np.zeros(40)
    for _ in range(2000):
        chosen, weights = thinned(shares, 16, rng)
        totals[chosen] += weights / 2000
    assert np.abs(totals - 1) @ shares < 0.03 * shares.sum()
    assert not totals[shares == 0].any()


def test_the_rays_of_a_cone_are_found_among_their_mixtures():
    rng = np.random.default_rng(0)
    rays = np.eye(6) + 0.1
    rows = np.vstack([rng.dirichlet(np.ones(6), 100) @ rays, rays])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    chosen, shares = extreme_rays(rows, np.full(106, 1 / 106), 6, 10, 1e-9, rng)
    assert sorted(chosen) == list(range(100, 106))
    assert shares.min() >= 0
    assert_allclose(shares @ rows[chosen], rows, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_failed_solve_gets_nonnegative_cores_of_a_small_rank(seed):
    rng = np.random.default_rng(seed)
    bonds = [1, *[30] * 59, 1]
    junk = [rng.normal(size=(r, 2, s)) / r**0.5 for r, s in itertools.pairwise(bonds)]
    X, _, error, _ = compress(
        as_signed(junk), dataclasses.replace(spec(), error=np.inf)
    )
    assert min(core.min() for core in X.cores) >= 0
    assert X.sum() == pytest.approx(1)
    assert X.rank < 30
    assert error > 0.5


def test_sweeps_gain_on_a_law_with_three_modes():
    exact, rng = potts(12, 3.2), np.random.default_rng(0)
    futures = futures_of(tt.from_dense(exact, 1e-12), 1e-6, rng)
    start = from_cones(futures, 10, 1e-9, rng)
    polished = [*itertools.islice(sweeps(futures.cores, start, rng), 30)][-1].cores
    before, after = (
        np.abs(tt.to_dense(q) / tt.total(q) - exact).sum() for q in (start, polished)
    )
    assert min(core.min() for core in polished) >= 0
    assert after < before / 3


def test_the_metrics_are_the_factors_of_the_chi_square_norm():
    rng = np.random.default_rng(0)
    shapes = [(1, 3, 2), (2, 3, 3), (3, 2, 3), (3, 3, 1)]
    q = as_chances([rng.uniform(0.3, 1, shape) ** 2 for shape in shapes])
    pasts = gram = np.ones((1, 1))
    for core, metrics in zip(q, metrics_of(q, rng), strict=True):
        root = whitened(gram, gram)[1]
        slices = root @ core.transpose(1, 0, 2)
        gram = (slices.transpose(0, 2, 1) @ metrics @ slices).sum(axis=0)
        pasts = tt.unfolded(tt.absorbed(pasts, core))
        assert_allclose(gram, pasts.T @ (pasts / pasts.sum(axis=1)[:, None]), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_narrowing_changes_no_entry(seed):
    rng = np.random.default_rng(seed)
    shape, bonds = rng.integers(1, 4, 6), [1, *[40] * 5, 1]
    q = [rng.random(size) for size in zip(bonds, shape, bonds[1:], strict=False)]
    narrow = dense.narrowed(q)
    assert [len(core) for core in narrow[1:]] == dense.full_bonds(shape)
    assert min(core.min() for core in narrow) >= 0
    assert_allclose(tt.to_dense(narrow), tt.to_dense(q), rtol=1e-13)


@pytest.mark.parametrize(("stations", "jobs"), [(3, 7), (4, 4), (4, 8), (5, 6)])
def test_an_exact_fit_at_unit_norm_is_measured_as_exact(stations, jobs, monkeypatch):
    monkeypatch.setattr(target_module, "_SUMMED_STATES", 0)
    x = as_solved(closed_network(stations, jobs), np.random.default_rng(0))
    assert 0 <= compress(as_signed(x), spec(chain=False)).error < 1e-5


def test_a_solvers_spare_directions_get_no_states():
    rng = np.random.default_rng(0)
    exact = ising_line(50, 1.5, rng)
    weights = tt.best_weights(exact := tt.times(exact, 1 / tt.total(exact)))
    bonds = [1, *[3] * 49, 1]
    noise = [rng.normal(size=(r, 2, s)) / 2 for r, s in itertools.pairwise(bonds)]
    noise = tt.scaled(tt.times(noise, 1e-7 / tt.norm(noise)), weights)
    X, error = checked(as_solved(tt.added(exact, noise), rng), spec())
    assert X.rank == 2
    assert error <= 2e-3
