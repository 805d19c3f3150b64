"""Marginals far down, against closed forms and an elimination that never subtracts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import FACTORED
from scipy import sparse, stats

from lowrank_perron import (
    ConvergenceWarning,
    MarkovGenerator,
    MarkovGrid,
    gallery,
    stationary_distribution,
)


def marginals(chain):
    X = stationary_distribution(chain, tails=True, options=FACTORED).eigenmatrix
    return X.marginal(0), X.marginal(1)


def assert_deep(found, exact):
    deep = exact > 1e-25
    assert exact[deep].min() < 1e-14
    assert_allclose(found[deep], exact[deep], rtol=1e-3)


def by_elimination(chain):
    """Run Grassmann, Taksar and Heyman's method within the band."""
    Q, reach = chain.T.to_sparse().toarray(), 3 * chain.grid_shape[1]
    for k in range(len(Q) - 1, 0, -1):
        near = slice(max(k - reach, 0), k)
        Q[near, k] /= Q[k, near].sum()
        Q[near, near] += np.outer(Q[near, k], Q[k, near])
    p = np.ones(len(Q))
    for k in range(1, len(Q)):
        near = slice(max(k - reach, 0), k)
        p[k] = p[near] @ Q[near, k]
    return (p / p.sum()).reshape(chain.grid_shape)


def blocked_tandem(n, load):
    up, down = sparse.eye(n, k=1), sparse.eye(n, k=-1)
    return MarkovGenerator([(load * up, None), (down, up), (None, down)])


@pytest.mark.parametrize(
    "chain",
    [gallery.fork_join(50, 0.3), gallery.tandem_network(40), blocked_tandem(50, 0.4)],
    ids=["fork_join", "tandem", "blocked"],
)
def test_queues_against_elimination(chain):
    exact, found = by_elimination(chain), marginals(chain)
    assert_deep(found[0], exact.sum(axis=1))
    deep = exact.sum(axis=0) > 1e-25
    assert_allclose(found[1][deep], exact.sum(axis=0)[deep], rtol=1e-3)


def test_geometric_tails_on_a_large_grid():
    for found, load in zip(
        marginals(gallery.jackson_tandem(2000)), (0.6, 0.5), strict=True
    ):
        assert_deep(found, (1 - load) * load ** np.arange(2000))


def test_the_mrna_of_a_gene_is_poisson():
    found = marginals(gallery.gene_expression((60, 900)))[0]
    assert_deep(found, stats.poisson.pmf(np.arange(60), 2))


@pytest.mark.parametrize("keywords", [{}, {"tails": True, "options": FACTORED}])
def test_a_loss_probability(keywords):
    X = stationary_distribution(blocked_tandem(141, 0.8), **keywords).eigenmatrix
    assert X.marginal(0)[-1] == pytest.approx(5.415370e-15, rel=1e-3, abs=0)


def test_dense_factors_say_how_deep_they_hold():
    rng = np.random.default_rng(0)
    A = rng.uniform(0.5, 1, (4, 60, 60)) * np.logspace(0, -30, 60)
    A /= A.sum(axis=2, keepdims=True)
    with pytest.warns(ConvergenceWarning, match="tails=True.*only down to"):
        marginals(MarkovGrid(list(A[:2]), list(A[2:])))
