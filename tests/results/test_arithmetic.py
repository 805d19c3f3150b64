"""Sums and entrywise products in factors."""

import operator

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_perron import LowRankMatrix, TensorTrain

OPERATIONS = [operator.add, operator.sub, operator.mul]


def random_train(rng, shape, order, rank=3):
    bonds = [1, *rng.integers(1, rank + 1, len(shape) - 1), 1]
    sizes = zip(bonds, np.take(shape, order), bonds[1:], strict=False)
    return TensorTrain([rng.random(size) for size in sizes], order)


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("seed", range(12))
def test_trains_in_any_two_orders(seed, operation):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 5, 1 + seed % 6)
    X, Y = (random_train(rng, shape, rng.permutation(len(shape))) for _ in "XY")
    Y = Y * [1.0, -1e-150, 0.0][seed % 5 % 3]
    result, exact = operation(X, Y), operation(X.toarray(), Y.toarray())
    assert result.order == X.order
    assert_allclose(result.toarray(), exact, atol=1e-13 * np.abs(exact).max())


@pytest.mark.parametrize("operation", OPERATIONS)
def test_matrices_and_trains_of_two_axes(operation):
    rng = np.random.default_rng(0)
    X, Y = (LowRankMatrix(rng.random((5, r)), rng.random((4, r))) for r in (2, 3))
    train = random_train(rng, (5, 4), (1, 0))
    for a, b in ((X, Y), (X, train), (train, Y)):
        result = operation(a, b)
        assert type(result) is type(a)
        assert_allclose(result.toarray(), operation(a.toarray(), b.toarray()))
    assert_allclose(operation(X, Y.toarray()), operation(X.toarray(), Y.toarray()))


def test_nonnegative_cores_stay_so_and_can_be_sampled():
    rng = np.random.default_rng(0)
    X = random_train(rng, (2,) * 60, range(60))
    Y = random_train(rng, (2,) * 60, range(59, -1, -1))
    states = tuple(sum([X * Y, X]).sample(5).T)
    assert_allclose((X * Y + X)[states], X[states] * Y[states] + X[states])


def test_a_well_of_tiny_entries_survives_a_change_of_order():
    flat, sharp = (TensorTrain([[[[p], [1 - p]]]] * 60) for p in (0.5, 0.9))
    order = [1, 0, *range(2, 60)]
    total = TensorTrain(flat.cores, order) + (flat + sharp)
    assert_allclose(total.marginal(0), [1.9, 1.1], rtol=1e-9)


def test_what_cannot_be_done_is_refused():
    rng = np.random.default_rng(0)
    X = random_train(rng, (6,) * 30, range(30), 8)
    with pytest.raises(ValueError, match="same grid"):
        X + LowRankMatrix([1.0], [1.0])
    with pytest.raises(MemoryError, match="same order"):
        X + random_train(rng, (6,) * 30, rng.permutation(30), 8)
    wide = LowRankMatrix(np.ones((100, 40_000)), np.ones((2, 40_000)))
    with pytest.raises(MemoryError, match="entrywise"):
        wide * wide
    with pytest.raises(TypeError):
        X + "text"
