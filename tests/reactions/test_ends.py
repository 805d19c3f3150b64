"""Networks that leave their start for good, on a box and on the likely states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from test_solving import solved

from lowrank_perron import ConvergenceWarning, NonUniqueWarning, reaction_network
from lowrank_perron._reactions.bounds import Bounds

BYSTANDER = ("0 <-> Y", (2, 1))


@pytest.fixture(params=["box", "likely"])
def either(request, listed):
    return listed if request.param == "likely" else solved


def chance_of_first(up, down, first, second, start):
    """Solve for the chance that a birth-death chain is killed in the first way.

    States are eliminated from the top, with no subtraction (GTH).
    """
    first, second = np.array(first, float), np.array(second, float)
    for n in range(len(up) - 1, 0, -1):
        share = up[n - 1] / (down[n] + first[n] + second[n])
        first[n - 1] += share * first[n]
        second[n - 1] += share * second[n]
    chance = first[0] / (first[0] + second[0])
    for n in range(1, start + 1):
        chance = (first[n] + down[n] * chance) / (first[n] + second[n] + down[n])
    return chance


@pytest.mark.parametrize(("birth", "start"), [(1.5, 1), (0.8, 24)])
def test_the_start_decides_between_two_ends(listed, birth, start):
    def below(rate):
        return lambda X: rate * X * (X != 29)

    reactions = [("X -> 2 X", below(birth)), ("X ->", below(1)), BYSTANDER]
    with pytest.warns(NonUniqueWarning):
        result = listed(reactions, {"X": start}, maxiter=12)
    survival = (1 - birth**-start) / (1 - birth**-29)  # the gambler's ruin
    assert result.mean("X") == pytest.approx(29 * survival, rel=1e-5)


def test_a_start_that_the_well_leads_back_to_still_matters(either):
    """The counts 3 and 70 absorb. The well at 30 is left upwards and downwards."""
    reactions = [
        ("-> X", lambda X: 30.0 * (X != 3) * (X != 70)),
        ("X ->", lambda X: X * (X != 3) * (X != 70)),
    ]
    with pytest.warns(NonUniqueWarning):
        result = either([*reactions, BYSTANDER], {"X": 4})
    resistances = 1 / stats.poisson.pmf(range(3, 70), 30)
    assert result.marginal("X")[70] == pytest.approx(resistances[0] / resistances.sum())


@pytest.mark.parametrize(
    ("mean", "trigger", "rival"),
    [
        (30, lambda n: n < 2, lambda n: 0 * n),
        (10, lambda n: n >= 48, lambda n: 0 * n),
        (30, lambda n: n < 2, lambda n: 3e-12 + 0 * n),
        (10, lambda n: n >= 36, lambda n: 1e-10 + 0 * n),
        (30, lambda n: n < 8, lambda n: n > 59),
    ],
)
@pytest.mark.filterwarnings("ignore::lowrank_perron.NonUniqueWarning")
def test_a_rare_count_decides_a_fate(either, mean, trigger, rival):
    reactions = [("0 <-> M", (mean, 1)), BYSTANDER]
    reactions += [("U -> A", lambda U, M: U * trigger(M))]
    reactions += [("U -> B", lambda U, M: U * rival(M))]
    result, n = either(reactions, {"U": 1, "M": mean}), np.arange(150)
    exact = chance_of_first(mean + 0 * n, n, trigger(n), rival(n), mean)
    assert result.mean("A") == pytest.approx(exact, rel=1e-5)


def test_a_given_bound_that_hides_a_fate_warns():
    reactions = [("0 <-> M", (10, 1)), ("U -> A", lambda U, M: U * (M >= 48))]
    with pytest.warns(ConvergenceWarning, match="may cut off an end"):
        solved(reactions, {"U": 1}, bounds={"M": 45})


def test_the_way_to_a_certain_extinction_is_not_solved_for():
    """The infection lasts for ages, among far more states than could be listed."""
    reactions = [("0 <-> T", (400, 1)), ("T + V -> I", 0.002), ("I -> I + V", 20)]
    network = reaction_network([*reactions, ("I ->", 1), ("V ->", 3)], {"V": 50})
    result = network.stationary_distribution(maxiter=12)
    assert_allclose([result.mean(s) for s in "TIV"], [400, 0, 0], rtol=1e-5)
    assert "no V is left" in result.message
    assert result.bounds["V"] >= 50
    square = network.stationary_mean({"T": np.square}, rtol=1e-3)
    assert square.value == pytest.approx(400 * 401, rel=1e-3)


def ground(reactions, initial):
    scheme = reaction_network(reactions, initial)._scheme
    found = Bounds(scheme, {}, {}, 1e-6).ground
    return found if found is None else dict(zip(scheme.moving, found.T[0], strict=True))


def test_the_ground_state_keeps_the_totals():
    enzyme = [("-> S", 2), ("S + E <-> C", (0.1, 1)), ("C -> E", 1)]
    assert ground(enzyme, {"E": 7, "C": 3}) == {"S": 0, "E": 10, "C": 0}
    epidemic = [("S + I -> 2 I", 0.04), ("I -> S", lambda I: I)]  # noqa: E741
    assert ground(epidemic, {"S": 90, "I": 10}) == {"S": 100, "I": 0}


@pytest.mark.parametrize(
    ("reactions", "initial"),
    [
        ([("S + I -> 2 I", 0.1), ("I -> R", 1)], {"S": 20, "I": 1}),
        ([("X -> 2 X", 1), ("2 X -> X", 0.1)], {"X": 5}),
        ([("-> X", lambda X: X != 9), ("X ->", lambda X: X * (X != 9))], {}),
        ([("X -> 2 X", 2), ("X ->", 1)], {"X": 1}),
        # The rate equations see half a molecule of A, and so no pairs of it.
        ([("0 <-> A", (1, 2)), ("2 A + X -> 2 A + 2 X", 9), ("X ->", 0.2)], {"X": 9}),
    ],
)
def test_no_ground_state_hides_another_end_or_an_escape(reactions, initial):
    assert ground(reactions, initial) is None


@pytest.mark.parametrize("seed", range(40))
def test_every_state_leads_to_the_ground_state(seed):
    """Random conversions of up to two molecules keep the graph finite."""
    rng, names = np.random.default_rng(seed), ["A", "B", "C"]
    reactions = []
    for _ in range(6):
        left = rng.choice(names, rng.integers(1, 3))
        right = rng.choice(names, rng.integers(len(left) - (seed % 2), len(left) + 1))
        reactions.append((f"{' + '.join(left)} -> {' + '.join(right)}", 1.0))
    initial = {s: 2 for s in names if any(s in text for text, _ in reactions)}
    if (state := ground(reactions, initial)) is None:
        return
    result = solved(reactions, initial)  # class by class, and warns of several ends
    assert result.marginal(*state)[tuple(state.values())] > 0


def test_states_that_are_never_reached_do_not_stall_the_growth(listed):
    reactions = [("2 B -> A", 3), ("D + C -> 2 C", 7), ("B + D -> B", 0.04)]
    reactions += [("D + C -> A", 0.7), ("A -> C", 1)]
    initial = {"A": 5, "B": 5, "C": 1, "D": 2}
    with pytest.warns(NonUniqueWarning):
        whole, result = (
            solved(reactions, initial),
            listed(reactions, initial, maxiter=12),
        )
    assert_allclose(
        result.marginal("C"), whole.marginal("C")[: result.bounds["C"] + 1], atol=1e-7
    )


def test_an_escape_on_the_way_is_seen_on_a_large_box_too(listed, monkeypatch):
    """The one closed class of any box is extinction, which has a chance of 1 / 2."""
    monkeypatch.setattr("lowrank_perron._reactions.on_box.SMALL_BOX", 0)
    with pytest.raises(ValueError, match="no stationary distribution"):
        listed([("X -> 2 X", 2), ("X ->", 1), BYSTANDER], {"X": 1})


def test_a_pole_beyond_a_capacity_is_no_escape():
    def made(count):
        return (25 - count) / (25.25 - count)

    reactions = [("-> P", lambda Q: 0.1 * Q), ("P ->", lambda P: 2.5 * P / (5 + P))]
    reactions += [
        ("-> Q", lambda Q: 25 * made(Q)),
        ("-> R", lambda P, R: 6 * P * made(R)),
    ]
    reactions += [("Q ->", lambda Q, R: 1.5 * R * Q / (0.25 + Q))]
    reactions += [("R ->", lambda R: 62.5 * R / (0.25 + R))]
    result = solved(reactions, {"P": 11, "Q": 20, "R": 14}, rank=1)
    p = result.marginal("P")
    removed = p @ (2.5 * np.arange(len(p)) / (5 + np.arange(len(p))))
    assert removed == pytest.approx(0.1 * result.mean("Q"), rel=1e-5)
