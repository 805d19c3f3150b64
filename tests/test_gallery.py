"""The gallery against published values, by full-size solves."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import eigs, spsolve

from lowrank_perron import MarkovGrid, gallery


def stationary(op, eigenvalue=0.0):
    matrix = op.to_sparse() - eigenvalue * sparse.identity(op.shape[0])
    matrix = sparse.csc_array(matrix)
    rest = spsolve(matrix[1:, 1:], -matrix[1:, [0]].toarray().ravel())
    return (np.r_[1, rest] / (1 + rest.sum())).reshape(op.grid_shape)


def rightmost(op, shift):
    start = np.ones(op.shape[0])
    w, v = eigs(op.to_sparse().tocsc(), k=1, sigma=shift, v0=start)
    return w[0].real, np.abs(v).reshape(op.grid_shape)


def test_patchy_habitat():
    value, X = rightmost(gallery.patchy_habitat(100), 7.7462)
    assert value == pytest.approx(7.7461547, abs=1e-7)
    U, s, Vt = np.linalg.svd(X)
    negative = [((U[:, :r] * s[:r]) @ Vt[:r] < 0).sum() for r in (3, 4)]
    assert negative == [1222, 378]


def test_separable_habitat():
    s = np.linalg.svd(rightmost(gallery.separable_habitat(100), 0.31)[1])[1]
    assert_allclose(s[:3], [1, 4.77e-5, 1.7e-10], rtol=0.03)


def test_convection_diffusion():
    value, _ = rightmost(gallery.convection_diffusion(10, 10), 0)
    assert value == pytest.approx(-44.9790990368624, rel=1e-12)


def test_example_1_has_rank_one():
    side = np.array([1, 2, 1]) / 4
    assert_allclose(stationary(gallery.example_1(), 1), np.outer(side, side))


def test_example_2():
    X = stationary(gallery.example_2(), 1)
    printed = [
        [0.5936, 0.0277, 0.0253],
        [0.0277, 0.5585, 0.0310],
        [0.0253, 0.0310, 0.5753],
    ]
    assert_allclose(X / np.linalg.norm(X), printed, atol=5e-5)


def test_subway_changes_two_rows():
    expected = gallery.example_1().T.to_sparse().toarray()
    expected[0] = np.array([0, 1, 0, 1, 0, 0, 0, 0, 2]) / 4
    expected[8] = np.array([2, 0, 0, 0, 0, 1, 0, 1, 0]) / 4
    assert_allclose(gallery.subway().T.to_sparse().toarray(), expected)


def test_block_grid_has_the_error_of_table_1():
    op, X = gallery.block_markov_grid(), np.full((50, 50), 1 / 2500)
    for _ in range(20):
        X = op.apply(X)
    s = np.linalg.svd(X)[1]
    assert np.linalg.norm(s[10:]) / np.linalg.norm(s) == pytest.approx(0.889, abs=1e-3)


def test_rank_one_grid():
    s = np.linalg.svd(stationary(gallery.rank_one_markov_grid(12, rng=3), 1))[1]
    assert s[1] < 1e-13 * s[0]


@pytest.mark.parametrize("density", [0.0, 0.05, 0.9])
def test_random_grid(density):
    op = gallery.random_markov_grid(60, 2, density, rng=5)
    assert isinstance(op, MarkovGrid)
    assert np.mean(op.A[0] > 0) == pytest.approx(density, abs=0.02)
    assert_allclose(op.T.apply(np.ones((60, 60))), 1)
    assert_allclose(op.B[1], gallery.random_markov_grid(60, 2, density, rng=5).B[1])


@pytest.mark.parametrize(
    ("c", "mean"),
    [(5, 5.679249959967679), (15, 15.798592927169762), (31, 31.81500388515128)],
)
def test_tandem_network(c, mean):
    op = gallery.tandem_network(c)
    matrix = op.to_sparse().toarray()
    matrix[0] = 1
    X = np.linalg.solve(matrix, np.eye(len(matrix))[0]).reshape(op.grid_shape)
    i, j = np.indices(X.shape)
    assert np.sum(X * ((i + 1) // 2 + j)) == pytest.approx(mean, rel=1e-10)


def test_jackson_tandem():
    X = stationary(gallery.jackson_tandem())
    assert_allclose([np.sum(X * k) for k in np.indices(X.shape)], [1.5, 1], rtol=1e-9)


def test_fork_join():
    X = stationary(gallery.fork_join())
    assert np.sum(X * np.indices(X.shape).max(axis=0)) / 0.5 == pytest.approx(2.875)


def test_gene_expression():
    protein = stationary(gallery.gene_expression()).sum(axis=0)
    counts = np.arange(300)
    assert protein @ counts == pytest.approx(50)
    assert protein @ (counts - 50) ** 2 == pytest.approx(775 / 3)


def test_toggle_switch_rates():
    start = np.zeros((80, 80))
    start[2, 5] = 1
    flow = gallery.toggle_switch().apply(start)
    expected = [30 / (1 + 5**10), 30 / (1 + 2**10), 2, 5]
    assert_allclose(flow[[3, 2, 1, 2], [5, 6, 5, 4]], expected, rtol=1e-14)
    assert flow[2, 5] == pytest.approx(-sum(expected))


def test_shortest_queue_rates():
    Q = gallery.shortest_queue(5, 0.9).T.to_sparse().toarray().reshape(5, 5, 5, 5)
    for i, j in np.ndindex(4, 4):
        first = 0.9 if i == j else 1.8 * (i < j)
        assert_allclose([Q[i, j, i + 1, j], Q[i, j, i, j + 1]], [first, 1.8 - first])
    assert Q[4, 2, 4, 3] == pytest.approx(1.8)
    assert Q[4, 4, 4, 4] == pytest.approx(-2)


def test_large_models_hold_nothing_of_full_size():
    for op in (gallery.patchy_habitat(20_000), gallery.tandem_network(10_000)):
        assert len(pickle.dumps(op)) < 150 * sum(op.grid_shape)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: gallery.patchy_habitat(1), "n"),
        (lambda: gallery.tandem_network(2.5), "c"),
        (lambda: gallery.fork_join(rho=-1), "rho"),
        (lambda: gallery.block_markov_grid(delta=2), "delta"),
        (lambda: gallery.convection_diffusion(10, 100), "rho"),
    ],
)
def test_bad_parameters(build, name):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        build()
