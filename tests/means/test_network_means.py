"""Means and passage times of reaction networks, against closed forms."""

import math

import numpy as np
import pytest
from mean_cases import assert_proved
from scipy.stats import poisson

import lowrank_perron as lrp

BIRTHS = [("-> X", 5), ("X ->", 1)]
GENE = [("-> M", 2), ("M ->", 1), ("M -> M + P", 5), ("P ->", 0.2)]


def count(n):
    return n


def is_gone(n):
    return n == 0


def assert_near(result, exact, rtol=1e-6):
    assert result.converged
    assert result.value == pytest.approx(exact, rel=rtol, abs=0)


def test_moments():
    gene = lrp.reaction_network(GENE)
    mean = gene.stationary_mean({"P": count})
    assert_near(mean, 50)
    assert not mean.proven
    assert "where it is proved to lie between" in mean.message
    assert_near(gene.stationary_mean({"P": np.arange(1000)}), 50)
    both = gene.stationary_mean([{"M": count, "P": count}, {"P": lambda n: -2 * n}])
    assert_near(both, 10 / 1.2)  # their covariance


def test_a_rare_event_beyond_the_usual_bounds():
    network = lrp.reaction_network(BIRTHS)
    for values in (lambda n: n >= 70), np.arange(75) >= 70:
        assert_near(network.stationary_mean({"X": values}), poisson.sf(69, 5))
    assert_near(network.stationary_mean({"X": lambda n: 4.0**n}), math.exp(15))
    k = np.arange(70)
    exact = (poisson.cdf(k, 5) / poisson.pmf(k, 5)).sum() / 5
    assert_proved(network.passage_time({"X": lambda n: n >= 70}), exact)


def test_a_vector_that_is_too_short_warns():
    with pytest.warns(lrp.ConvergenceWarning, match="cut off mass"):
        lrp.reaction_network(BIRTHS).stationary_mean({"X": np.arange(8)})


def test_limited_counts_are_proved():
    swap = lrp.reaction_network([("A <-> B", (1, 3))], {"A": 10})
    mean = swap.stationary_mean({"A": count, "B": count}, prove=True)
    assert_proved(mean, 90 * 3 / 16)
    with pytest.warns(lrp.ConvergenceWarning, match="Asked for a proof"):
        lrp.reaction_network(BIRTHS).stationary_mean({"X": count}, prove=True)


def test_extinction():
    dying = lrp.reaction_network([("X -> 2 X", 1), ("X ->", 2)], {"X": 1})
    assert_near(dying.passage_time({"X": is_gone}), math.log(2))
    assert dying.passage_time({"X": is_gone}, {"X": 0}).value == 0
    outbreak = dying.passage_time({"X": lambda n: n >= 20})
    assert outbreak.bounds == (math.inf, math.inf)
    growing = lrp.reaction_network([("X -> 2 X", 1.2), ("X ->", 1)], {"X": 1})
    with pytest.warns(lrp.ConvergenceWarning):
        growing.passage_time({"X": is_gone})


def test_a_start_may_wake_other_reactions():
    network = lrp.reaction_network(
        [("A -> B", 2), ("C -> C + B", 1), ("C ->", 1)], {"A": 0, "C": 1}
    )
    assert network.species == ("A", "B", "C")
    for start in {"A": 3}, (3, 0, 1):
        time = network.passage_time({"A": is_gone}, start)
        assert_near(time, (1 + 1 / 2 + 1 / 3) / 2)


def test_a_network_with_no_stationary_distribution():
    made = lrp.reaction_network([("-> X", 2)])
    assert_proved(made.passage_time({"X": lambda n: n >= 500}), 250)


def test_the_initial_counts_choose_the_end():
    race = lrp.reaction_network([("A -> B", 1), ("A -> C", 3)], {"A": 8})
    with pytest.warns(lrp.NonUniqueWarning):
        assert race.stationary_mean({"B": count}).value == pytest.approx(2)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        (({"Y": count},), ValueError, "'Y', which is no species"),
        (("X",), TypeError, "f must be a dict from species"),
        (({"X": 30}, None), TypeError, "must be a function of the count"),
        (({"X": count}, None), ValueError, "zeros and ones"),
        (({"X": is_gone}, {"Y": 1}), ValueError, "start has 'Y'"),
        (({"X": is_gone}, (1, 2)), TypeError, "start must be a dict"),
    ],
)
def test_bad_arguments(arguments, error, text):
    network = lrp.reaction_network(BIRTHS)
    call = network.stationary_mean if len(arguments) == 1 else network.passage_time
    with pytest.raises(error, match=text):
        call(*arguments)
