"""Bounds on the entries of a train, against dense maxima and exact fractions."""

from fractions import Fraction
from functools import partial, reduce

import numpy as np
import pytest

from lowrank_perron import MarkovGenerator, MarkovGrid, TrainOperator
from lowrank_perron._proof import ellipsoids
from lowrank_perron._proof.covers import Cover
from lowrank_perron._proof.ellipsoids import largest_enclosed, largest_entry
from lowrank_perron._proof.poisson import residual_bound
from lowrank_perron._results import cores as tt

UP, DOWN = np.eye(2, k=1), np.eye(2, k=-1)
exactly = np.vectorize(Fraction, otypes=[object])


def random_cores(rng, shape, rank):
    bonds = [1, *rng.integers(1, rank + 1, len(shape) - 1), 1]
    return [
        rng.normal(size=size) for size in zip(bonds, shape, bonds[1:], strict=False)
    ]


def exact_array(x):
    return reduce(partial(np.tensordot, axes=1), map(exactly, x))[0, ..., 0]


def spike(d, height):
    return tt.times(tt.product([[0, 1]] * d), height)


@pytest.mark.parametrize("seed", range(40))
def test_the_bound_is_above_every_entry_and_near_the_largest(seed):
    rng = np.random.default_rng(seed)
    x = random_cores(rng, rng.integers(1, 7, rng.integers(2, 7)), 6)
    x = [core * (rng.random(core.shape) < [1, 0.6][seed % 2]) for core in x]
    largest = np.abs(tt.to_dense(x)).max()
    for k in range(1, len(x)):  # neither the gauge nor the scale may matter
        gauge = 2.0 ** rng.integers(-60, 60, len(x[k]))
        x[k - 1], x[k] = x[k - 1] * gauge, x[k] / gauge[:, None, None]
    scale = 2.0 ** rng.integers(-500, 500)
    for enough in (np.inf, 0.0):
        bound = largest_entry(tt.times(x, scale), enough) / scale
        assert largest <= bound <= 4 * largest + 1e-50


@pytest.mark.parametrize("seed", range(10))
def test_what_round_off_leaves_of_a_difference_is_covered(seed):
    x = random_cores(np.random.default_rng(seed), (3, 2, 3, 2), 4)
    difference = tt.added(x, tt.times(tt.left_orthogonal(x), -1.0))
    largest = np.abs(exact_array(difference)).max()
    assert 0 < largest <= largest_entry(difference) < 1e-12 * tt.norm(x)


def test_a_poor_choice_of_ellipsoids_is_still_a_bound(monkeypatch):
    rng = np.random.default_rng(0)

    def arbitrary(images, reach):
        return Cover(1e-3 * rng.normal(size=(images.shape[2],) * 2), reach, [], [])

    monkeypatch.setattr(ellipsoids, "covering", arbitrary)
    for _ in range(10):
        x = random_cores(rng, (3, 4, 3), 3)
        assert np.abs(tt.to_dense(x)).max() <= largest_entry(x) < np.inf


def test_errors_in_the_cores_are_covered():
    x = random_cores(np.random.default_rng(0), (3, 3, 3), 3)
    x = tt.added(x, tt.times(x, -1.0))
    bound = largest_enclosed([lambda c=c: (c, 1e-6 * np.abs(c)) for c in x])
    worst = np.abs(tt.to_dense([x[0] + 1e-6 * np.abs(x[0]), *x[1:]])).max()
    assert 1e-7 < worst <= bound < 1e-2


def test_a_sum_over_many_axes_is_bounded_closely():
    core = np.array([[[1, 1], [1, -1]], [[0, 1], [0, 1]]], float)
    assert 200 <= largest_entry([core[:1], *[core] * 198, core[..., 1:]], 0.0) < 600


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_no_bound_is_claimed_for_what_is_not_a_float(value):
    assert largest_entry([np.full((1, 2, 1), value)] * 3) == np.inf


def random_chain(rng, shape, kind):
    """Return a chain, its eigenvalue, and the exact matrix of its stored entries."""
    if kind == "cores":
        x = [rng.random((5, n, n, 5)) / (2.5 * n) for n in shape]
        x = [x[0][:1], *x[1:-1], x[-1][..., :1]]
        chain, flat = TrainOperator(x), [c.reshape(len(c), -1, c.shape[3]) for c in x]
        pairs = exact_array(flat).reshape(np.repeat(shape, 2))
        axes = np.arange(2 * len(shape))
        return chain, 1.0, pairs.transpose(*axes[::2], *axes[1::2]).reshape(chain.shape)
    supports = [rng.permutation(len(shape))[: rng.integers(1, 4)] for _ in range(6)]
    moves = [
        {int(k): rng.dirichlet(np.ones(shape[k]), shape[k]) for k in axes}
        for axes in supports
    ]
    chain = (MarkovGrid if kind == "steps" else MarkovGenerator)(
        moves, grid_shape=shape
    )
    matrix = sum(
        Fraction(weight) * reduce(np.kron, [exactly(f.toarray()) for f in factors])
        for weight, *factors in chain._terms
    )
    return chain, chain._chain_eigenvalue, matrix


@pytest.mark.parametrize("kind", ["rates", "steps", "cores"])
@pytest.mark.parametrize("seed", range(8))
def test_the_residual_is_bounded_in_exact_arithmetic(seed, kind):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.permutation([2, 2, 2, 3]).tolist())
    chain, eigenvalue, matrix = random_chain(rng, shape, kind)
    order = rng.permutation(4) if kind != "cores" else np.arange(4)[:: (-1) ** seed]
    Q = matrix.T - np.diag(matrix.sum(axis=0))
    f = [{0: rng.random(shape[0]), 2: rng.random(shape[2])}, {3: rng.random(shape[3])}]
    values = np.zeros(shape, object)
    for product in f:
        vectors = [exactly(product.get(k, np.ones(n))) for k, n in enumerate(shape)]
        values = values + reduce(np.multiply.outer, vectors)

    # An accurate h, so that the residual is all round-off, or else a rough one.
    system = np.column_stack([-Q.astype(float), np.ones(len(Q))])
    *h, constant = np.linalg.lstsq(system, values.ravel().astype(float), None)[0]
    noise = [0.0, 1e-3][seed % 2]
    h = np.reshape(h, shape) + noise * rng.normal(size=shape)
    h = tt.from_dense(h.transpose(order))
    exact_h = exact_array(h).transpose(np.argsort(order)).ravel()
    residual = (values.ravel() + Q @ exact_h - Fraction(constant)).reshape(shape)

    bound = residual_bound(chain, eigenvalue, h, f, constant, order)
    assert np.abs(residual).max() <= bound
    if kind != "cores":  # those are not stochastic, and the diagonal is far out
        assert bound <= 3 * np.abs(residual).max() + 1e-10 * (1 + tt.norm(h))


def parts(d):
    """Return parts that fail and are mended, and h for the share that is down."""
    chain = MarkovGenerator([{k: 2 * UP + DOWN} for k in range(d)], (2,) * d)
    core = np.array([[[1, 0], [1, 1 / (3 * d)]], [[0, 1], [0, 1]]])
    f = [{k: np.array([0, 1 / d])} for k in range(d)]
    return chain, [core[:1], *[core] * (d - 2), core[..., 1:]], f


def test_one_wrong_entry_in_two_to_the_fifty_is_seen():
    chain, h, f = parts(50)
    bound = partial(residual_bound, chain, 0.0, f=f, order=range(50))
    assert bound(h, constant=2 / 3) < 1e-10
    assert 1e-7 <= bound(h, constant=2 / 3 + 1e-7) < 2e-7
    # At the wrong state the residual is the error times the rate of leaving, 50.
    wrong = tt.added(h, spike(50, 1e-8))
    for x in (wrong, tt.right_orthogonal(wrong)):
        assert bound(x, constant=2 / 3) >= 0.99 * 5e-7
    assert bound(wrong, constant=2 / 3) < 5e-6


def test_a_large_h_costs_little():
    chain, h, f = parts(30)
    lifted = tt.added(h, tt.times(tt.product([[1, 1]] * 30), 1e8))
    assert 1 <= residual_bound(chain, 0.0, lifted, f, -1 / 3, range(30)) < 1.1


def test_a_mask_hides_the_target_and_nothing_else():
    chain, h, f = parts(30)
    ones = tt.product([[1, 1]] * 30)
    source = [*f, {k: np.array([0.0, 1.0]) for k in range(30)}]
    bound = partial(residual_bound, chain, 0.0, h, source, 2 / 3, range(30))
    assert bound() >= 1
    assert bound(tt.added(ones, spike(30, -1.0))) < 1e-9
    assert bound(tt.added(ones, tt.times(tt.product([[1, 0]] * 30), -1.0))) >= 1


def test_f_may_be_a_train():
    chain, h, _ = parts(20)
    assert residual_bound(chain, 0.0, h, tt.times(h, 3.0), 2 / 3, range(20)) < 1e-10
    assert residual_bound(chain, 0.0, h, tt.times(h, 4.0), 2 / 3, range(20)) > 1 / 3
