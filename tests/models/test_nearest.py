"""nearest_markov_grid on planted grids, and against a general optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize

from lowrank_perron import MarkovGrid, gallery, nearest_markov_grid


def factor(kind, n, rng):
    if kind == "mixed":
        kind = rng.choice(["dense", "sparse", "banded", "identity"])
    mask = {
        "dense": 1,
        "sparse": (rng.random((n, n)) < 0.2) + np.eye(n)[rng.integers(n, size=n)],
        "banded": np.tri(n, k=1) - np.tri(n, k=-2),
        "identity": np.eye(n),
    }[kind]
    matrix = rng.random((n, n)) * mask
    return matrix / matrix.sum(axis=1, keepdims=True)


def distance(grid, P, order="C"):
    return np.linalg.norm(grid.T.to_sparse(order).toarray() - P) / np.linalg.norm(P)


@pytest.mark.parametrize("kind", ["dense", "sparse", "banded", "mixed"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_planted_grids(kind, count):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        m, n = rng.integers(2, 10, 2)
        weights = rng.dirichlet(np.ones(count))
        P = sum(
            w * np.kron(factor(kind, m, rng), factor(kind, n, rng)) for w in weights
        )
        shape, order = ((m, n), "C") if seed % 2 else ((n, m), "F")
        given = sparse.csr_array(P) if seed % 3 else P
        grid, error = nearest_markov_grid(given, shape, count, order=order)
        assert max(error, distance(grid, P, order)) < 1e-9


def test_spare_terms_get_no_weight():
    P = gallery.example_1().T.to_sparse().toarray()
    grid, _ = nearest_markov_grid(P, (3, 3), 4)
    assert_allclose(grid.weights, [0.5, 0.5, 0, 0], atol=1e-7)
    assert distance(grid, P) < 1e-9


def test_error_is_reported_and_falls_with_more_terms():
    P = np.random.default_rng(0).dirichlet(np.ones(12), 12)
    results = [nearest_markov_grid(P, (4, 3), t, n_starts=2) for t in (1, 2, 4)]
    assert_allclose([r.error for r in results], [distance(r.grid, P) for r in results])
    assert results[0].error > results[1].error > results[2].error > 0.1


def test_as_near_as_a_general_optimiser_gets():
    rng = np.random.default_rng(1)
    P = rng.dirichlet(np.ones(4), 4)

    def misfit(z):
        A, B, C, D = np.stack([z[:8], 1 - z[:8]], axis=1).reshape(4, 2, 2)
        return np.sum((z[8] * np.kron(A, B) + (1 - z[8]) * np.kron(C, D) - P) ** 2)

    runs = [minimize(misfit, z, bounds=[(0, 1)] * 9) for z in rng.random((5, 9))]
    best = np.sqrt(min(run.fun for run in runs)) / np.linalg.norm(P)
    assert nearest_markov_grid(P, (2, 2), 2).error <= best * (1 + 1e-4)


def test_a_grid_is_shortened_without_assembly():
    assert nearest_markov_grid(gallery.rank_one_markov_grid(200), None, 2).error < 1e-9
    grid = gallery.random_markov_grid(5, 4)
    result = nearest_markov_grid(grid, (5, 5), 2, n_starts=2)
    P = grid.T.to_sparse().toarray()
    assert result.error == pytest.approx(distance(result.grid, P))


def test_chain_whose_rearrangement_is_sparse():
    rng = np.random.default_rng(0)
    A, B = factor("dense", 50, rng), factor("dense", 45, rng)
    P = MarkovGrid([A, None], [None, B], [0.3, 0.7]).T.to_sparse()
    grid, error = nearest_markov_grid(P, (50, 45), 2, n_starts=2)
    assert error < 1e-7
    assert abs(grid.T.to_sparse() - P).max() < 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((4, 4)), (2, 2), 1), "P must be row-stochastic"),
        ((np.eye(4), (2, 3), 1), "grid_shape"),
        ((np.eye(4), None, 1), "grid_shape"),
        ((np.eye(4), (2, 2), 0), "n_terms"),
        ((gallery.subway(), (3, 3), 2), "to_sparse"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nearest_markov_grid(*arguments)
