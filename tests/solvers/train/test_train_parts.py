"""The pieces of the tensor-train route, each against dense linear algebra."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_perron import KroneckerOperator, MarkovGenerator, gallery
from lowrank_perron._results import cores as tt
from lowrank_perron._results.reorder import reordered
from lowrank_perron._solvers import train
from lowrank_perron._solvers.train import banded, order, precondition, wells
from lowrank_perron._solvers.train.joining import Joining
from lowrank_perron._solvers.train.local import History, LocalProblem
from lowrank_perron._solvers.train.one_norm import one_norm
from lowrank_perron._solvers.train.sites import sites_of
from lowrank_perron._solvers.train.weights import Norm


def up(n):
    return np.eye(n, k=1)


def down(n):
    return np.eye(n, k=-1)


def random_terms(rng, shape, count):
    def factor(n):
        return rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6)

    return [
        tuple(factor(n) if rng.random() < 0.6 else np.eye(n) for n in shape)
        for _ in range(count)
    ]


def random_cores(rng, shape, rank):
    bonds = [1, *[rank] * (len(shape) - 1), 1]
    return [rng.normal(size=(bonds[k], n, bonds[k + 1])) for k, n in enumerate(shape)]


@pytest.mark.parametrize("count", [1, 3, 200])
@pytest.mark.parametrize("kind", ["diagonal", "line", "ring", "hub", "dense"])
def test_a_pattern_solves_each_of_its_systems(kind, count):
    rng, n = np.random.default_rng(1), 80 if kind == "hub" else 7
    marks = np.eye(n) + (kind != "diagonal") * (up(n) + down(n)) + (kind == "dense")
    marks[0, -1] += kind == "ring"
    marks[0] += kind == "hub"
    pattern = banded.Pattern(*np.nonzero(marks), n)
    A = (marks > 0) * rng.random((count, n, n)) - n * np.eye(n)
    values, rhs = A[:, pattern.rows, pattern.columns], rng.normal(size=(count, n))
    x = pattern.factorise(values)(rhs)
    assert_allclose(np.einsum("cij,cj->ci", A, x), rhs, atol=1e-12)
    assert_allclose(pattern.products(values, x), rhs, atol=1e-12)
    assert_allclose(pattern.column_sums(values), A.sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("n", [3, 9])
def test_a_local_problem_and_its_inverse_are_the_projection(n):
    rng = np.random.default_rng(2)
    ring = np.roll(np.eye(n), 1, axis=1)
    terms = [(up(2), ring, down(2)), (down(2), ring.T, None), (None, None, up(2))]
    site = sites_of(KroneckerOperator(terms), range(3))[1]
    (a, b, _), weight = site.blocks.shape, rng.uniform(0.5, 2, n)
    left, right = rng.normal(size=(a, 3, 3)), rng.normal(size=(b, 2, 2))
    W = site.dense * weight / weight[:, None]
    A = np.einsum("abij,bst,apq->ispjtq", W, right, left).reshape(6 * n, -1)
    x, site = rng.normal(size=6 * n), site.weighted(weight)
    problem = LocalProblem(left, site, right, np.ones(6 * n), None, History())
    assert_allclose(problem.apply(x), A @ x, atol=1e-12)
    solve = precondition.exact_inverse(left, site, right, 0.5)
    assert_allclose(solve(A @ x - 0.5 * x), x, atol=1e-8)


@pytest.mark.parametrize("gap", [1e-1, 1e-9])
def test_a_quick_correction_meets_its_tolerance_however_slow_a_mode_is(gap):
    rng, n, r = np.random.default_rng(0), 8, 24
    walk = up(n) + up(n).T - np.diag((up(n) + up(n).T).sum(axis=0))
    terms = [(up(2), None, None), (None, walk, None), (None, None, up(2))]
    site = sites_of(KroneckerOperator(terms), range(3))[1]
    turn = np.linalg.qr(rng.normal(size=(r, r)))[0]
    block = turn * -np.append(gap, rng.uniform(1, 2, r - 1)) @ turn.T
    # Each bond has two states: all that has acted before it, and the identity.
    is_walk = np.abs(site.dense - site.dense * np.eye(n)).any(axis=(2, 3))
    left, right = (
        np.array([np.eye(r) if w else block for w in is_walk.any(axis=k)])
        for k in (1, 0)
    )
    ones, history = np.full(n * r * r, (n * r * r) ** -0.5), History()
    problem = LocalProblem(left, site, right, ones, None, history)
    residual, near = rng.normal(size=n * r * r), (problem.means(ones, ones), ones)
    c = problem.quick_correction(residual, 0.0, None, near, 1e-2)
    assert np.linalg.norm(problem.apply(c) + residual) <= 2e-2
    assert history.is_stiff == (gap < 1e-6)


def test_the_slow_modes_are_solved_exactly_among_themselves():
    rng = np.random.default_rng(3)
    terms = [(up(2), up(3), down(2)), (down(2), down(3), None), (None, None, up(2))]
    site = sites_of(KroneckerOperator(terms), range(3))[1]
    a, b, _ = site.blocks.shape
    left, right = rng.normal(size=(a, 5, 5)), rng.normal(size=(b, 4, 4))
    A = np.einsum("abij,bst,apq->ispjtq", site.dense, right, left).reshape(60, 60)
    core = np.einsum("i,s,p->isp", np.ones(3), [1, 9, 2, 5], [3, 1, 0, 8, 2])
    i, j = pairs = precondition.slow_pairs(core, 3)
    assert set(zip(i, j, strict=True)) == {(1, 3), (1, 0), (3, 3)}
    solve = precondition.with_slow_modes(left, site, right, 0.5, np.copy, pairs)
    is_slow = np.zeros(core.shape, bool)
    is_slow[:, i, j] = True
    is_slow, x = is_slow.ravel(), rng.normal(size=60)
    block = (A - 0.5 * np.eye(60))[np.ix_(is_slow, is_slow)]
    assert_allclose(block @ solve(x)[is_slow], x[is_slow], atol=1e-8)
    assert_allclose(solve(x)[~is_slow], x[~is_slow])


@pytest.mark.parametrize("seed", range(6))
def test_joined_axes_hold_the_same_operator_train_and_states(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.permutation([2, 2, 2, 2, 2, 2, 2, 3, 1]).tolist())
    joining, x = Joining(shape, 4 + 4 * (seed % 2)), random_cores(rng, shape, 3)
    dense, joined = tt.to_dense(x), joining.cores(x)
    assert len(joined) < len(x)
    assert_allclose(tt.to_dense(joined).ravel(), dense.ravel(), atol=1e-10)
    weights = [w / np.linalg.norm(w) for w in map(rng.random, joining.shape)]
    split = joining.split(joined, Norm(weights, weights, 0.5), 1e-13)
    assert_allclose(tt.to_dense(split) * dense.sum(), dense, atol=1e-8)
    assert tt.rank(split) == 3
    states = rng.integers(shape, size=(5, len(shape)))
    assert_allclose(tt.entries(joined, joining.states(states)), dense[tuple(states.T)])
    terms = [
        {k: rng.normal(size=(shape[k],) * 2) for k in rng.choice(9, 2, False).tolist()}
        for _ in range(6)
    ]
    A, image = KroneckerOperator(terms, shape), []
    for site, core in zip(joining.sites(sites_of(A, range(9))), joined, strict=True):
        both = np.einsum("abij,pjs->apibs", site.dense, core)
        image.append(both.reshape(len(both) * len(core), site.size, -1))
    assert_allclose(tt.to_dense(image).ravel(), A @ dense.ravel(), atol=1e-8)


@pytest.mark.parametrize("rank", [1, 2])
def test_the_damped_norm_is_that_of_the_redrawn_distribution(rank):
    rng, shape = np.random.default_rng(0), (2, 3, 4)
    weights = [w / np.linalg.norm(w) for w in map(rng.random, shape)]
    x, f = (random_cores(rng, shape, rank) for _ in range(2))
    redraws = [0.3 * np.eye(len(w)) + 0.7 * w[:, None] ** 2 for w in weights]
    M = reduce(np.kron, redraws) / reduce(np.kron, weights)[:, None]
    norm = Norm(weights, weights, 0.3)
    assert norm.of(x) == pytest.approx(np.linalg.norm(M @ tt.to_dense(x).ravel()))
    dual = np.linalg.solve(M.T, tt.to_dense(f).ravel())
    assert norm.dual(f) == pytest.approx(np.linalg.norm(dual))


@pytest.mark.parametrize("seed", range(5))
def test_the_sampled_one_norm_is_near_the_sum(seed):
    rng, shape = np.random.default_rng(seed), (3, 2, 4, 2, 5, 3, 2, 3)
    x, flat = random_cores(rng, shape, 4), [np.full(n, n**-0.5) for n in shape]
    exact = np.abs(tt.to_dense(x)).sum()
    assert one_norm(x, flat, rng) == pytest.approx(exact, rel=0.15)


def test_the_sampled_one_norm_is_sharp_where_the_frobenius_bound_is_not():
    ends = (tt.product([np.eye(2)[i]] * 60) for i in (0, 1))
    x, flat = tt.added(*ends), [np.full(2, 0.5**0.5)] * 60
    assert one_norm(x, flat, np.random.default_rng(0)) == pytest.approx(2)


def test_the_residual_is_that_of_the_expanded_train():
    rng, shape, axes = np.random.default_rng(3), (3, 4, 2, 5), (2, 0, 3, 1)
    operator = KroneckerOperator(random_terms(rng, shape, 5))
    cores = random_cores(rng, [shape[k] for k in axes], 3)
    x = tt.to_dense(cores).transpose(np.argsort(axes)).ravel()
    expected = np.linalg.norm(operator @ x - 0.7 * x) / np.linalg.norm(x)
    assert train.residual(operator, cores, axes, 0.7) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_a_shuffled_line_is_put_in_order(seed):
    line = np.random.default_rng(seed).permutation(25).tolist()
    events = [{line[k]: down(2), line[k + 1]: up(2)} for k in range(24)]
    found = order.best_order(MarkovGenerator(events, (2,) * 25)._terms)
    assert list(found) in (line, line[::-1])


def test_a_good_order_is_kept():
    for model in gallery.repressor_ring(8, 2), gallery.overflow_network(8, 2):
        assert order.best_order(model._terms) == tuple(range(8))


@pytest.mark.parametrize("seed", range(5))
def test_reordering_transposes_or_declines(seed):
    rng = np.random.default_rng(seed)
    source, target = (tuple(rng.permutation(5).tolist()) for _ in range(2))
    cores = random_cores(rng, rng.integers(2, 5, 5), 3)
    moved = reordered(cores, source, target, 1e-12, 100, exact=True)
    expected = tt.to_dense(cores).transpose([source.index(k) for k in target])
    assert_allclose(tt.to_dense(moved), expected, atol=1e-9)
    assert reordered(cores, source, target, 1e-12, 1, exact=True) is None


def products(operator, is_chain):
    shape = operator.grid_shape
    sites = sites_of(operator, range(len(shape)))
    flat, hints = [np.full(n, 1 / n) for n in shape], np.zeros((0, len(shape)), int)
    rng = np.random.default_rng(0)
    states = wells.corners([site.size for site in sites], rng)
    return wells.find_wells(sites, flat, states, hints, is_chain, None).products


def test_the_mean_field_is_exact_for_a_product_form():
    (only,) = products(gallery.jackson_network(5, 100), True)
    assert_allclose([p[0] for p in only], 1 - np.linspace(0.5, 0.8, 5), atol=1e-8)


def test_the_mean_field_of_a_split_matrix_has_the_same_fixed_point(monkeypatch):
    rng = np.random.default_rng(5)
    terms = [tuple(rng.random((12, 12)) ** 4 for _ in range(3)) for _ in range(2)]
    sites, flat = (
        sites_of(KroneckerOperator(terms), range(3)),
        [np.full(12, 1 / 12)] * 3,
    )
    whole = wells.polished(sites, flat)
    monkeypatch.setattr(banded, "_MOST_ENTRIES", 0)
    split = wells.polished(sites, flat)
    assert 0 < np.abs(np.array(whole) - split).max() < 1e-9


def test_a_state_that_is_seldom_left_is_a_well():
    # The mean field of an epidemic leaves the healthy state at once.
    pairs = [(k, j) for k in range(8) for j in range(8) if j != k]
    events = [{k: up(2) / 2, j: np.array([0, 1])} for k, j in pairs]
    events += [{k: down(2) + 1e-3 * up(2)} for k in range(8)]
    found = products(MarkovGenerator(events, (2,) * 8), True)
    assert sorted(round(well[0][1], 1) for well in found) == [0.0, 0.7]
