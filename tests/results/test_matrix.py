import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from lowrank_perron import LowRankMatrix

RNG = np.random.default_rng(0)
U, V = RNG.random((6, 3)), RNG.random((5, 3))
X, DENSE = LowRankMatrix(U, V), U @ V.T
HUGE = LowRankMatrix(np.ones(10**6), np.full(10**6, 2.0))


@pytest.mark.parametrize(
    "key",
    [
        np.s_[2],
        np.s_[-1, 3],
        np.s_[1:4],
        np.s_[:, 2],
        np.s_[::-2, 1:],
        np.s_[3:3, :],
        np.s_[[0, 2], [1, 4]],
        np.s_[[0, 2], :],
        np.s_[:, (1, 4)],
        np.s_[[0, 2], 1],
        np.s_[..., 1],
        np.s_[None, 1],
        np.s_[np.array([[0, 1], [2, 3]]), 1:3],
        np.ix_([0, 5], [1, 2, 3]),
        DENSE > 0.7,
        DENSE[:, 0] > 0.5,
    ],
)
def test_indexing_follows_numpy(key):
    assert np.shape(X[key]) == np.shape(DENSE[key])
    assert_allclose(X[key], DENSE[key])


@pytest.mark.parametrize("key", [6, (0, 5), (0, 0, 0), 1.5, (slice(None), 7)])
def test_bad_index(key):
    with pytest.raises(IndexError):
        X[key]


def test_reductions():
    for axis in (None, 0, 1, -1, -2):
        assert_allclose(X.sum(axis), DENSE.sum(axis))
    f, g = np.arange(6), np.arange(5) ** 2
    assert_allclose(X.norm(), np.linalg.norm(DENSE))
    assert_allclose(X.expect(f, g), f @ DENSE @ g)
    assert_allclose(X.expect(g=np.square), DENSE.sum(0) @ g)


def test_norm_survives_cancellation():
    difference = LowRankMatrix(np.hstack([U, -U]), np.hstack([V, (1 + 1e-11) * V]))
    assert_allclose(difference.norm(), 1e-11 * np.linalg.norm(DENSE), rtol=1e-3)


def test_products_and_scaling():
    for right in (V[:, 0], V, sparse.csr_array(V)):
        assert_allclose(X @ right, DENSE @ right)
    for left in (U[:, 0], U.T, U.T.tolist()):
        assert_allclose(left @ X, left @ DENSE)
    assert_allclose((X @ X.T).toarray(), DENSE @ DENSE.T)
    for doubled in (2 * X, X * 2, np.float64(2) * X, X / 0.5, -(X * -2)):
        assert isinstance(doubled, LowRankMatrix)
        assert_allclose(doubled.toarray(), 2 * DENSE)


def test_dense_forms_and_pickle():
    assert_allclose(np.asarray(X), DENSE)
    assert_allclose(X.ravel("F"), DENSE.ravel("F"))
    assert_allclose(pickle.loads(pickle.dumps(X)).ravel(), DENSE.ravel())


def test_samples_follow_the_matrix():
    states = X.sample(60_000, rng=1)
    counts = np.zeros(X.shape)
    np.add.at(counts, tuple(states.T), 1)
    expected = 60_000 * DENSE / DENSE.sum()
    assert stats.chisquare(counts.ravel(), expected.ravel()).pvalue > 1e-3
    assert (X.sample(5) == X.sample(5)).all()
    assert X.sample(0, rng=np.random.RandomState(0)).shape == (0, 2)


def test_a_huge_matrix_answers_from_its_factors():
    assert HUGE[5, 7] == 2
    assert HUGE[:3, -2:].shape == (3, 2)
    assert HUGE[[1, 2], [3, 4]].tolist() == [2, 2]
    assert (np.ones(10**6) @ HUGE)[0] == 2e6
    assert HUGE.sum() == 2e12


@pytest.mark.parametrize(
    "request_",
    [
        HUGE.toarray,
        HUGE.ravel,
        lambda: np.asarray(HUGE),
        lambda: HUGE[:],
        lambda: HUGE[...],
        lambda: HUGE[np.ix_(range(10**6), range(10**6))],
    ],
)
def test_a_huge_matrix_is_not_formed(request_):
    with pytest.raises(MemoryError, match="GB"):
        request_()


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: LowRankMatrix(U, V.T), "U and V"),
        (lambda: LowRankMatrix(U * np.nan, V), "U contains NaN"),
        (lambda: LowRankMatrix(U, V * 1j), "V is complex"),
        (lambda: X.sum(2), "axis"),
        (lambda: X.expect(np.ones(5)), "f has shape"),
        (lambda: X @ np.ones(6), "length 5"),
        (lambda: X.sample(2.5), "size"),
        (lambda: X.sample(1, rng="a"), "rng"),
        (lambda: (-X).sample(1), "negative"),
        (lambda: X.ravel("K"), "order"),
    ],
)
def test_bad_input(call, text):
    with pytest.raises((TypeError, ValueError), match=text):
        call()
