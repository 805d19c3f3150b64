"""A TensorTrain answers as the dense array does."""

import functools
import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lowrank_perron import LowRankMatrix
from lowrank_perron._results.train import TensorTrain

RNG = np.random.default_rng(0)
CORES = [RNG.random(s) ** 3 for s in [(1, 2, 2), (2, 3, 3), (3, 5, 2), (2, 4, 1)]]
CORES[1][:, 2] = 0
X = TensorTrain(CORES, order=(2, 0, 3, 1))
DENSE = functools.reduce(lambda a, b: np.tensordot(a, b, 1), CORES)[0, ..., 0]
DENSE = np.moveaxis(DENSE, range(4), X.order)


def test_queries_agree_with_the_dense_array():
    assert (X.shape, X.ndim, len(X)) == (DENSE.shape, 4, 3)
    assert (X.rank, X.ranks) == (3, (2, 3, 2))
    assert_allclose(np.asarray(X), DENSE)
    assert_allclose(X.ravel("F"), DENSE.ravel("F"))
    assert_allclose(X.norm(), np.linalg.norm(DENSE))
    assert_allclose((np.float64(3) * -X / 2).toarray(), -1.5 * DENSE)
    assert_allclose(pickle.loads(pickle.dumps(X)).toarray(), DENSE)
    for axis in (None, 0, -1, (1, 3), (0, 1, 2, 3), ()):
        assert_allclose(np.sum(X, axis=axis), DENSE.sum(axis=axis))
    for axes in itertools.chain(
        *(itertools.permutations(range(4), k) for k in range(4))
    ):
        assert_allclose(X.marginal(*axes), np.einsum(DENSE, range(4), axes))
    mean = np.einsum("ijkl,j,l->", DENSE, np.arange(4.0) ** 2, np.arange(5.0))
    assert_allclose(X.expect(None, np.square, None, range(5)), mean)
    assert_allclose(X.expect({-1: range(5), 1: np.square}), mean)


def test_a_matrix_has_marginals_and_a_numpy_sum():
    Y = LowRankMatrix(CORES[0][0], CORES[3][..., 0].T)
    for axes in [(), (0,), (1,), (0, 1), (1, 0)]:
        assert_allclose(Y.marginal(*axes), np.einsum(Y.toarray(), [0, 1], axes))
    assert_allclose(np.sum(Y), Y.toarray().sum())
    assert_allclose(np.sum(Y, axis=0), Y.toarray().sum(axis=0))


def test_random_indices_follow_numpy():
    rng = np.random.default_rng(1)
    parts = [0, -1, 1, 4, np.int8(1), None, ..., slice(None), slice(None, None, -2)]
    parts += [slice(1, 1), [0, 1], [[1], [0], [-1]], [], [1, 0, 1], 0.5, np.array(1)]
    parts += [[True, False, True], DENSE[:, :, 0, 0] > 0, [False, True]]
    answered = 0
    for _ in range(3000):
        key = tuple(parts[k] for k in rng.integers(len(parts), size=rng.integers(6)))
        try:
            expected = DENSE[key]
        except IndexError:
            with pytest.raises(IndexError):
                X[key]
            continue
        if np.size(expected):  # numpy forgives a bad index if nothing is selected
            answered += 1
            assert np.shape(X[key]) == np.shape(expected), key
            assert_allclose(X[key], expected)
    assert answered > 1000
    assert X[1:1].shape == (0, 4, 2, 5)
    assert X[[], 1].shape == (0, 2, 5)


def test_draws_have_the_distribution():
    states = X.sample(100_000, rng=3)
    counts = np.zeros(X.shape)
    np.add.at(counts, tuple(states.T), 1)
    assert not counts[DENSE == 0].any()
    expected = len(states) * DENSE / DENSE.sum()
    common = expected > 5
    statistic = ((counts - expected)[common] ** 2 / expected[common]).sum()
    assert statistic < stats.chi2.ppf(0.999, common.sum())
    assert_array_equal(X.sample(10), X.sample(10))
    assert X.sample(0).shape == (0, 4)


def test_many_long_axes_answer_or_refuse():
    n, d = 10_000, 100
    big = TensorTrain([np.full((1, n, 1), 1 / n)] * d)
    assert_allclose(big.sum(), 1)
    assert_allclose(big.norm(), 1e-200)
    assert_allclose(big.marginal(70), 1 / n)
    assert big.sample(3).shape == (3, d)
    assert big[(0,) * (d - 1)].shape == (n,)
    assert repr(big) == "<TensorTrain 100 axes of 10000, rank 1>"
    for ask in (big.toarray, big.ravel, lambda: big[0], lambda: big.marginal(0, 1, 2)):
        with pytest.raises(MemoryError, match="marginal"):
            ask()


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: TensorTrain([]), ValueError, "cores"),
        (lambda: TensorTrain(3), TypeError, "cores"),
        (lambda: TensorTrain(CORES[:2]), ValueError, "last s"),
        (lambda: TensorTrain([np.ones((2, 2))]), ValueError, r"cores\[0\]"),
        (lambda: TensorTrain(CORES, [1, 0]), ValueError, "order"),
        (lambda: X.marginal(4), ValueError, "axes"),
        (lambda: X.marginal(0, -4), ValueError, "twice"),
        (lambda: X.marginal("a"), TypeError, "axes"),
        (lambda: X.expect([1, 2]), ValueError, "3 points"),
        (lambda: X.expect(*[None] * 5), ValueError, "4 axes"),
        (lambda: np.sum(X, out=np.zeros(())), ValueError, "out"),
        (lambda: (-X).sample(1), ValueError, "negative"),
        (lambda: (0 * X).sample(1), ValueError, "nonzero"),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()
