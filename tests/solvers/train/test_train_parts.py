"""The pieces of the tensor-train route, each against dense linear algebra."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_perron import KroneckerOperator, MarkovGenerator, gallery
from lowrank_perron._results import cores as tt
from lowrank_perron._solvers import train
from lowrank_perron._solvers.train import banded, mean_field, order
from lowrank_perron._solvers.train.local import LocalProblem
from lowrank_perron._solvers.train.precondition import exact_inverse
from lowrank_perron._solvers.train.sites import as_sites, skeleton


def up(n):
    return np.eye(n, k=1)


def down(n):
    return np.eye(n, k=-1)


def matrices(site):
    W = np.zeros((*site.blocks.shape[:2], site.size, site.size))
    W[:, :, site.pattern.rows, site.pattern.columns] = site.blocks
    return W


def dense(sites):
    A = np.ones((1, 1, 1))
    for site in sites:
        A = np.einsum("aij,abkl->bikjl", A, matrices(site))
        A = A.reshape(len(A), A.shape[1] * site.size, -1)
    return A[0]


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


@pytest.mark.parametrize("seed", range(20))
def test_the_sites_are_the_operator_in_any_order(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 5, rng.integers(3, 6))
    terms, axes = (
        random_terms(rng, shape, rng.integers(1, 12)),
        rng.permutation(len(shape)),
    )
    expected = sum(reduce(np.kron, [term[k] for k in axes]) for term in terms)
    sites = as_sites(KroneckerOperator(terms)._terms, axes)
    assert_allclose(dense(sites), expected, atol=1e-12)


def test_the_bonds_do_not_grow_with_the_terms():
    overflow = as_sites(gallery.overflow_network(10, 3)._terms, range(10))
    assert max(len(site.blocks) for site in overflow) == 3
    all_pairs = [{i: down(2), j: up(2)} for i in range(12) for j in range(i + 1, 12)]
    sites = as_sites(MarkovGenerator(all_pairs, (2,) * 12)._terms, range(12))
    assert max(len(site.blocks) for site in sites) == 4


def test_a_tiny_rate_survives_beside_large_ones():
    terms = [{0: up(3), 1: 1e8 * down(3)}, {0: 1e-30 * down(3), 2: up(3)}, {1: up(3)}]
    operator = KroneckerOperator(terms, grid_shape=(3, 3, 3))
    found = dense(as_sites(operator._terms, range(3)))
    assert_allclose(found, operator.to_sparse().toarray(), rtol=1e-14)


def test_skeleton_finds_the_rank_whatever_the_scales():
    rng = np.random.default_rng(0)
    matrix = rng.integers(-3, 4, (9, 3)) @ rng.integers(-3, 4, (3, 7))
    matrix = matrix * 10.0 ** rng.integers(-20, 20, 7)
    columns, mixture = skeleton(matrix)
    assert columns.shape == (9, 3)
    assert (
        np.abs((columns @ mixture - matrix) / np.abs(matrix).max(axis=0)).max() < 1e-13
    )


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


def test_a_local_problem_and_its_inverse_are_the_projection():
    rng = np.random.default_rng(2)
    ring = np.roll(np.eye(9), 1, axis=1)
    terms = [(up(2), ring, down(2)), (down(2), ring.T, None), (None, None, up(2))]
    site = as_sites(KroneckerOperator(terms)._terms, range(3))[1]
    (a, b, _), weight = site.blocks.shape, rng.uniform(0.5, 2, 9)
    left, right = rng.normal(size=(a, 3, 3)), rng.normal(size=(b, 2, 2))
    W = matrices(site) * weight / weight[:, None]
    A = np.einsum("abij,bst,apq->ispjtq", W, right, left).reshape(54, 54)
    x = rng.normal(size=54)
    problem = LocalProblem(left, site, weight, right, (np.ones(3), np.ones(2)), 1)
    assert_allclose(problem.apply(x), A @ x, atol=1e-12)
    entries = site.blocks * site.ratios(weight)
    solve = exact_inverse(left, site.pattern, entries, right, 0.5)[0]
    assert_allclose(solve(A @ x - 0.5 * x), x, atol=1e-8)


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
    moved = order.reordered(cores, source, target, 1e-12, 100, exact=True)
    expected = tt.to_dense(cores).transpose([source.index(k) for k in target])
    assert_allclose(tt.to_dense(moved), expected, atol=1e-9)
    assert order.reordered(cores, source, target, 1e-12, 1, exact=True) is None


def test_the_mean_field_is_exact_for_a_product_form():
    sites = as_sites(gallery.jackson_network(5, 60)._terms, range(5))
    wells = mean_field.find_wells(sites, None, np.random.default_rng(0))
    assert len(wells.starts) == 1
    empty = [marginal[0] for marginal in wells.starts[0]]
    assert_allclose(empty, 1 - np.linspace(0.5, 0.8, 5), atol=2e-3)


def test_the_mean_field_of_a_split_matrix_has_the_same_fixed_point(monkeypatch):
    rng = np.random.default_rng(5)
    terms = [tuple(rng.random((12, 12)) ** 4 for _ in range(3)) for _ in range(2)]
    sites = as_sites(KroneckerOperator(terms)._terms, range(3))
    whole = mean_field.find_wells(sites, None, rng).starts[0]
    monkeypatch.setattr(banded, "_MOST_ENTRIES", 0)
    split = mean_field.find_wells(sites, None, rng).starts[0]
    assert 0 < mean_field.separation(whole, split) < 2e-3
