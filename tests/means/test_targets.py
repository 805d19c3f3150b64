"""Sets of states as automata, and the checkers of means against planted errors."""

import itertools

import mean_cases
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lowrank_perron import gallery
from lowrank_perron._operators.functions import Target
from lowrank_perron._proof import means
from lowrank_perron._proof.decay import stationary_envelope
from lowrank_perron._proof.factored import Checker
from lowrank_perron._proof.links import matrix_links
from lowrank_perron._results import cores as tt


@pytest.mark.parametrize("seed", range(30))
def test_the_indicator_of_a_union_is_exact(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 5, rng.integers(2, 6)).tolist())
    products = [
        {k: rng.random(n) < 0.5 for k, n in enumerate(shape) if rng.random() < 0.6}
        | {0: np.arange(shape[0]) > 0}
        for _ in range(rng.integers(1, 6))
    ]
    inside = mean_cases.dense(products, shape).reshape(shape) > 0
    order = rng.permutation(len(shape))
    for target in Target(shape, products), Target(shape, array=inside):
        for side in {bool(inside.any()), False}:
            found = tt.to_dense(target.indicator(order, side))
            assert_array_equal(found, inside.transpose(order) == side)
        assert_array_equal(target.listed(), inside.ravel())


def test_three_of_twenty_needs_a_counter_only():
    on = np.array([False, True])
    products = [dict.fromkeys(c, on) for c in itertools.combinations(range(20), 3)]
    outside = Target((2,) * 20, products).indicator(range(20), inside=False)
    assert tt.rank(outside) == 3
    assert tt.total(outside) == 1 + 20 + 190


def test_one_wrong_entry_shows_in_the_residual():
    chain = gallery.tandem_network(8)
    Q, (m, n) = chain.to_sparse().T.toarray(), chain.grid_shape
    kept = np.arange(m * n) % n < 4
    h = np.zeros(m * n)
    h[kept] = np.linalg.solve(-Q[kept][:, kept], np.ones(kept.sum()))
    h, mask = h.reshape(m, n), (np.ones((m, 1)), 1.0 * (np.arange(n) < 4)[:, None])

    def bound(h):
        checker = Checker(chain._structure())
        return means.residual_in_factors(checker, 0.0, (h, np.eye(n)), mask, mask)

    assert bound(h) < 1e-9
    for error in 1e-6, -1e-6:
        wrong = h.copy()
        wrong[11, 2] += error
        assert bound(wrong) >= np.abs(Q @ wrong.ravel() + 1)[kept].max() > 1e-5


def test_an_envelope_is_as_wide_as_the_error():
    A = gallery.tandem_network(5).to_sparse()
    links, Q = matrix_links(A), A.toarray()
    exact = np.array(mean_cases.stationary(links.rates.T.toarray()), float)
    pin = int(exact.argmax())
    others, room = np.arange(len(Q)) != pin, np.zeros(len(Q))
    room[others] = np.linalg.solve(-Q[others][:, others], exact[others])
    for error in 0, 1e-6:
        x = exact * (1 + error * (np.arange(len(Q)) == 3))
        lower, upper = stationary_envelope(links, x, room, pin)
        assert ((lower <= exact) & (exact <= upper)).all()
        assert (upper / lower < 1 + 1e-10 + 1e4 * error).all()
    assert stationary_envelope(links, exact, exact, pin) is None
