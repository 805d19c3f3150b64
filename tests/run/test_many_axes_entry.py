"""The entry points on three or more axes: starts, measures and pickles."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import FACTORED, dense_pair

from lowrank_perron import (
    TensorTrain,
    eigs_nonneg_lowrank,
    gallery,
    growth_diffusion,
    stationary_distribution,
)

ROUTES = pytest.mark.parametrize("options", [None, FACTORED], ids=["any", "train"])
CHAIN = gallery.overflow_network(4, 6)


@ROUTES
@pytest.mark.parametrize("rank", [1, 3, None])
def test_the_result_describes_its_cores(rank, options):
    result = stationary_distribution(CHAIN, rank, options=options)
    X, exact = result.eigenmatrix.toarray(), dense_pair(CHAIN)[1]
    error = abs(X - exact / exact.sum()).sum()
    assert error <= min(result.error_bound, 10 * result.error_estimate) + 1e-12
    residual = np.linalg.norm(CHAIN.apply(X)) / np.linalg.norm(X)
    assert result.residual == pytest.approx(residual, rel=1e-6, abs=1e-12)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    with pytest.raises(AttributeError, match="cores"):
        _ = result.U


@ROUTES
def test_every_form_of_start(options):
    cold = eigs_nonneg_lowrank(CHAIN, options=options)
    dense = cold.uncompressed.toarray()
    starts = cold, cold.eigenmatrix, dense, dense.ravel(), (np.arange(1, 7),) * 4
    for v0 in starts:
        warm = eigs_nonneg_lowrank(CHAIN, v0=v0, options=options)
        assert_allclose(warm.uncompressed.toarray(), dense, atol=1e-5)


@pytest.mark.parametrize(
    "v0", [np.ones(7), np.zeros((6,) * 4), TensorTrain([np.ones((1, 5, 1))] * 4)]
)
def test_a_bad_start_is_named(v0):
    with pytest.raises(ValueError, match="v0"):
        stationary_distribution(CHAIN, v0=v0)


@pytest.mark.parametrize("seed", range(5))
def test_a_stiff_habitat_is_proved_as_a_train_from_any_seed(seed):
    op = growth_diffusion((50, 50, 50), 0.1, lambda x, y, z: x * y * z)
    assert eigs_nonneg_lowrank(op, options=FACTORED, rng=seed).proven
