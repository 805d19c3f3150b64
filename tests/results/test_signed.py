"""A signed answer says the same in each storage, and so do its inner products."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_perron._factored import dense_svd, orthogonalised
from lowrank_perron._results import cores as tt
from lowrank_perron._results.signed import SignedArray, SignedFactors, SignedTrain

RNG = np.random.default_rng(0)
MATRIX, CUBE = RNG.uniform(-0.2, 1, (5, 4)), RNG.uniform(-0.2, 1, (3, 4, 5))


@pytest.mark.parametrize(
    ("signed", "array"),
    [
        (SignedArray(MATRIX), MATRIX),
        (SignedFactors.from_svd(dense_svd(MATRIX)), MATRIX),
        (SignedFactors(MATRIX, np.eye(4)), MATRIX),
        (SignedArray(CUBE), CUBE),
        (SignedTrain(tt.from_dense(CUBE.transpose(2, 0, 1)), (2, 0, 1)), CUBE),
    ],
)
def test_each_storage_gives_the_same_answers(signed, array):
    assert signed.shape == array.shape
    assert_allclose(signed.times(2).toarray(), 2 * array)
    assert_allclose(tt.to_dense(signed.cores), array.transpose(signed.order))
    assert_allclose(
        [signed.total(), signed.norm()], [array.sum(), np.linalg.norm(array)]
    )
    for k, marginal in enumerate(signed.marginals()):
        assert_allclose(
            marginal, np.moveaxis(array, k, 0).reshape(len(marginal), -1).sum(1)
        )
    if array.ndim == 2:
        share = np.linalg.norm(array.clip(max=0)) / np.linalg.norm(array)
        assert signed.negative_share() == pytest.approx(share)


@pytest.mark.parametrize("new", [1.0, 1e-5, 1e-13])
def test_a_vector_is_orthogonalised_however_little_of_it_is_new(new):
    Q = np.linalg.qr(np.random.default_rng(1).standard_normal((50, 9)))[0].T
    vector = np.arange(8) @ Q[:8] + new * Q[8]
    coefficients, rest, length = orthogonalised(vector, Q[:8])
    assert_allclose(coefficients, np.arange(8), atol=1e-14)
    assert length == pytest.approx(new, rel=0.05)
    assert np.abs(Q[:8] @ rest).max() < 1e-15 * length
