"""The bounds hold what matters, and a result says no more than is known."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from test_solving import GENE, TOGGLE, by_detailed_balance, solved

from lowrank_perron import ConvergenceWarning, NonUniqueWarning, reaction_network
from lowrank_perron._reactions.drift import proved_distance
from lowrank_perron._solvers import monitor

PREDATORS = [("X -> 2 X", 1), ("X + Y -> 2 Y", 0.02), ("Y ->", 0.6)]
PREDATORS += [("-> X", 2), ("-> Y", 2)]


def from_the_start(reactions, initial, **keywords):
    with pytest.warns(NonUniqueWarning):
        return solved(reactions, initial, **keywords)


@pytest.mark.parametrize(
    ("rate", "tol", "rel"), [(0.95, 1e-3, 5e-3), (0.7, None, 1e-7)]
)
def test_an_outbreak_has_the_mean_progeny_of_its_branching(rate, tol, rel):
    result = from_the_start([("I -> 2 I", rate), ("I -> R", 1)], {"I": 1}, tol=tol)
    assert result.mean("R") == pytest.approx(1 / (1 - rate), rel=rel)


def test_a_bound_that_is_met_only_on_the_way_warns():
    with pytest.warns(ConvergenceWarning, match="cut off mass.* at I = 6"):
        from_the_start([("I -> 2 I", 0.7), ("I -> R", 1)], {"I": 1}, bounds={"I": 6})


def test_an_end_that_is_reached_only_beyond_the_first_bounds():
    """The switch flips if I reaches 40, which the gambler's ruin gives a chance."""
    reactions = [("I -> 2 I", 0.9), ("I ->", 1)]
    reactions += [("off -> on", lambda off, I: 1e9 * off * (I >= 40))]  # noqa: E741
    result = from_the_start(reactions, {"I": 1, "off": 1})
    assert result.mean("on") == pytest.approx((1 / 0.9 - 1) / (0.9**-40 - 1), rel=1e-5)


@pytest.mark.parametrize("steps", [["off -> on"], ["off -> half", "half -> on"]])
def test_a_well_that_opens_after_a_slow_switch(steps):
    def feedback(on, X):
        return on * 1000 * X**4 / (150.0**4 + X**4)

    reactions = [("-> X", 5), ("on -> on + X", feedback), ("X ->", 1)]
    result = solved(reactions + [(step, 0.01) for step in steps], {"off": 1})
    exact = by_detailed_balance(lambda x: 5 + feedback(1, x), lambda x: x, 2000)
    assert result.mean("X") == pytest.approx(exact @ np.arange(2001))


def test_a_well_that_needs_two_switches_which_it_then_holds():
    def feedback(a, b, X):
        return a * b * 600 * X**4 / (80.0**4 + X**4)

    reactions = [("-> X", 5), ("-> X", feedback), ("X ->", 1)]
    reactions += [("A -> a", 1e-3), ("a -> A", lambda a, X: a * 0.1 * (X < 200))]
    reactions += [("B -> b", 1e-3), ("b -> B", lambda b, X: b * 0.1 * (X < 200))]
    assert solved(reactions, {"A": 1, "B": 1}, rank=1).mean("X") > 600


def test_a_finite_total_is_not_called_unlimited():
    result = from_the_start([("M ->", 1), ("M -> M + P", 5)], {"M": 100})
    exact = stats.nbinom.pmf(np.arange(800), 100, 1 / 6)
    assert_allclose(result.marginal("P")[:800], exact, atol=1e-12)


def test_a_distant_limit_that_the_rate_equations_miss_is_not_denied():
    """They see half a molecule of A, and so no pairs to remove P."""
    reactions = [("0 <-> A", (50, 100)), ("-> P", 5), ("2 A + P -> 2 A", 0.008)]
    assert solved(reactions, rank=1).mean("P") == pytest.approx(5000, rel=1e-3)


def test_only_a_proved_escape_is_stated_as_a_fact():
    with pytest.raises(ValueError, match=r"^The network has no .* ignore=\['P'\]"):
        solved([("-> S", 10), ("S -> P", 1)])
    with pytest.raises(ValueError, match=r"^Found no stationary .* with X below"):
        solved([("X -> 2 X", 2), ("X ->", 1)], {"X": 1})


def test_a_bound_on_a_product_leaves_the_other_species_right():
    result = solved([("-> S", 10), ("S -> P", 1)], bounds={"P": 100})
    assert_allclose(result.marginal("S")[:30], stats.poisson.pmf(range(30), 10), 1e-8)
    assert result.converged
    assert "P unlimited" in repr(result)
    with pytest.warns(ConvergenceWarning, match="P only accumulates"):
        assert result.mean("P") == pytest.approx(100)


def test_a_corner_makes_no_trap_for_predators():
    """The means are those of a simulation of 1e7 steps. X's tail falls as a power."""
    found = solved(PREDATORS, {"X": 50, "Y": 50}, rank=1, tol=1e-3)
    with pytest.warns(ConvergenceWarning, match=r"holds \S+e-06 at X = 400"):
        given = solved(PREDATORS, {"X": 50, "Y": 50}, rank=1, bounds=400)
    advised = solved(PREDATORS, {"X": 50, "Y": 50}, rank=1, bounds=600)
    for result in found, given, advised:
        assert_allclose([result.mean("X"), result.mean("Y")], [28.23, 53.72], atol=0.06)


def test_a_fast_binding_drains_nothing_at_a_bound():
    reactions = [("0 <-> A", (6, 1)), ("2 A <-> D", (1e9, 2e9))]
    assert solved(reactions).mean("D") == pytest.approx(9, rel=1e-6)


@pytest.mark.parametrize(
    ("reactions", "initial"),
    [
        (GENE, {}),
        ([("off <-> on", (0.3, 0.5)), ("on -> on + M", 20), ("M ->", 1)], {"off": 1}),
        ([("-> 2 X", 10), ("2 X ->", 0.1)], {"X": 1}),
        ([("X -> 2 X", 3), ("2 X -> X", 0.2)], {"X": 1}),
        ([("0 <-> A", (3, 1)), ("0 <-> B", (2, 1)), ("A + B ->", 0.5)], {}),
    ],
)
def test_a_drift_condition_proves_the_whole_network(reactions, initial):
    result = solved(reactions, initial)
    assert result.proven
    assert "drift condition" in result.message
    assert result.error_bound < 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_the_drift_bound_holds_for_any_distribution(seed):
    """A chain of conversions has independent Poisson counts."""
    rng = np.random.default_rng(seed)
    feed, first, second = rng.uniform(0.5, 4, 3)
    reactions = [("-> A", feed), ("A -> B", first), ("B ->", second)]
    top = rng.integers(4, 25)
    states = np.array([*itertools.product(range(top), repeat=2)]).T
    exact = stats.poisson.pmf(states, feed / np.array([[first], [second]])).prod(axis=0)
    p = exact * (1 + 10 ** rng.uniform(-9, -2) * rng.standard_normal(len(exact)))
    p /= p.sum()
    error = np.abs(p - exact).sum() + 1 - exact.sum()
    bound = proved_distance(reaction_network(reactions)._scheme, states, p)
    assert error <= bound < 1e4 * error


def test_no_drift_bound_hides_a_second_well():
    reactions = [("2 X <-> 3 X", (0.03, 1e-4)), ("0 <-> X", (200, 3.5))]
    exact = by_detailed_balance(
        lambda x: 200 + 0.03 * special.binom(x, 2),
        lambda x: 3.5 * x + 1e-4 * special.binom(x, 3),
        2000,
    )
    scheme, low = reaction_network(reactions)._scheme, exact[:250]
    bound = proved_distance(scheme, np.arange(250)[None], low / low.sum())
    assert bound >= 2 * exact[250:].sum()


def test_a_proof_for_the_box_alone_is_called_so():
    result = solved(TOGGLE)
    assert (result.proven, result.error_bound, result.converged) == (
        False,
        np.inf,
        True,
    )
    assert "proved for the box alone" in result.message
    assert "False: the proof is for the box alone" in repr(result)
    assert solved(
        [("A <-> B", (lambda A: A * A, 1))], {"A": 9}
    ).proven  # no box cuts it


def test_the_boxes_of_a_network_share_one_forecast(monkeypatch):
    seconds = []
    monkeypatch.setattr(monitor, "thread_time", lambda: sum(seconds))

    def pass_time(step):
        seconds.append(40 * (step.n_iter == 1))

    with pytest.warns(UserWarning, match="has taken 80 s"):
        solved([("-> X", 0.9), ("X ->", lambda: 1)], callback=pass_time)


def test_three_hundred_species():
    reactions = [(f"0 <-> X{k}", (1 + k % 2, 1)) for k in range(300)]
    result = solved(reactions)
    assert_allclose([result.mean("X298"), result.mean("X299")], [1, 2], rtol=1e-5)
