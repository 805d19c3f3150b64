"""Files written for rate equations: their units, net rates and placeholders."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

pytest.importorskip("libsbml")

from sbml_files import (
    birth_death,
    document,
    math,
    parameter,
    reaction,
    rule,
    species,
)

from lowrank_perron import reaction_network, read_sbml

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DISSOLVED = {"start": "initialConcentration", "counted": False}


def mean(text, name, **keywords):
    return read_sbml(text, **keywords).stationary_distribution().mean(name)


def with_unit(text, name, kind, scale=0, multiplier=1):
    unit = (
        f'<unit kind="{kind}" exponent="1" scale="{scale}" multiplier="{multiplier}"/>'
    )
    return text.replace(
        "<listOfCompartments>",
        f'<listOfUnitDefinitions><unitDefinition id="{name}"><listOfUnits>{unit}'
        "</listOfUnits></unitDefinition></listOfUnitDefinitions><listOfCompartments>",
    )


def femtolitre(concentration, level=2, **keywords):
    """X is held at its initial concentration by a feed."""
    return birth_death(
        f"cell * 100 * {concentration}",
        "cell * 100 * X",
        level,
        size=1e-15,
        Species=[species("X", concentration, **DISSOLVED)],
        **keywords,
    )


@pytest.mark.parametrize(
    "text",
    [
        femtolitre(5e-7),
        femtolitre(5e-7, 3, attributes='substanceUnits="mole"'),
        with_unit(femtolitre(0.5), "substance", "mole", -6),
        with_unit(
            femtolitre(50, 3, attributes='substanceUnits="u"'), "u", "mole", -9, 10
        ),
    ],
    ids=["default", "mole", "micromole", "multiplier"],
)
def test_half_a_micromolar_in_a_femtolitre_is_301_molecules(text):
    network = read_sbml(text, "auto")
    assert network.initial == {"X": 301}
    p = network.stationary_distribution().marginal("X")
    assert_allclose(p, stats.poisson.pmf(range(len(p)), 301.107038), atol=1e-9)
    for keywords in {}, {"initial": {"X": 301}}:
        with pytest.raises(ValueError, match="Pass size="):
            read_sbml(text, **keywords)


def test_level_2_is_in_moles_unless_it_says_otherwise():
    text = birth_death(level=2)
    with pytest.warns(UserWarning, match="'X' is declared in moles.* size="):
        assert mean(text, "X") == pytest.approx(8)
    assert mean(text, "X", size=1) == pytest.approx(8)
    for size in None, "auto":
        counted = with_unit(text, "substance", "item")
        assert mean(counted, "X", size=size) == pytest.approx(8)


def test_size_scales_counts_and_rates_but_not_concentrations():
    text = document(
        size=2,
        Species=[
            species("A", 0.26, **DISSOLVED),
            species("B", 0.3),
            species("food", 0.123, boundary=True, **DISSOLVED),
        ],
        Parameters=[parameter("K"), parameter("bound")],
        InitialAssignments=[
            f'<initialAssignment symbol="K">{math("A")}</initialAssignment>'
        ],
        Rules=[rule("bound", "A / (K + A)")],
        Reactions=[
            reaction("feed", {"food": 1}, {"A": 1}, "cell * food"),
            reaction("make", {"A": 1}, {"B": 1}, "3 * bound"),
            reaction("meet", {"A": 1, "B": 1}, {}, "cell * A * B"),
        ],
    )
    by_hand = [
        ("-> A", 10 * 2 * 0.123),
        ("A -> B", lambda A: 10 * 3 * A / (20 * 0.26 + A)),
        ("A + B ->", 10 * 2 / (20 * 10)),
    ]
    network = read_sbml(text, 10)
    assert network.initial == {"A": 5, "B": 3}
    assert_same_chain(network, by_hand)


def assert_same_chain(network, reactions):
    expected = reaction_network(reactions, network.initial)
    ours, theirs = (n.generator(9).to_sparse().toarray() for n in (network, expected))
    assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_a_species_that_is_rounded_away_is_named():
    text = birth_death(Species=[species("X", 0.04)])
    with pytest.warns(UserWarning, match="less than half a molecule of X"):
        assert read_sbml(text, 10).initial == {"X": 0}
    assert read_sbml(text, 10, initial={"X": 1}).initial == {"X": 1}


MIXED = birth_death(
    level=2,
    Species=[species("X"), species("Y").replace("/>", ' substanceUnits="item"/>')],
)


@pytest.mark.parametrize(
    ("text", "size", "error", "cause"),
    [
        (birth_death(), "auto", ValueError, "not declared in moles or items"),
        (with_unit(MIXED, "substance", "gram"), "auto", ValueError, "not declared"),
        (MIXED, "auto", ValueError, "'X' and 'Y' are declared in different units"),
        (
            birth_death(level=2, Species=[species("X", 1)]),
            "auto",
            ValueError,
            "smaller",
        ),
        (birth_death(Species=[species("X", -1)]), 3, ValueError, "Correct it"),
        (birth_death(), "100", ValueError, "size must be a number or 'auto'"),
        (birth_death(), 0, ValueError, "size must be above zero"),
        (birth_death(), np.nan, ValueError, "size must be finite"),
        (birth_death(), ["X"], TypeError, "size must be a real number"),
    ],
    ids=lambda value: "" if str(value).startswith("<?") else None,
)
def test_a_size_that_cannot_be_used(text, size, error, cause):
    with pytest.raises(error, match=cause):
        read_sbml(text, size)


def swap(law, reversible=True, left=1, start=8):
    return document(
        Species=[species("A", start), species("B"), species("E", 2)],
        Reactions=[reaction("swap", {"A": left}, {"B": 1}, law, reversible=reversible)],
    )


def test_a_net_rate_gives_a_binomial_and_not_a_standstill():
    network = pickle.loads(pickle.dumps(read_sbml(swap("A - 3 * B", start=20))))
    p = network.stationary_distribution().marginal("B")
    assert_allclose(p, stats.binom.pmf(range(21), 20, 0.25), atol=1e-12)
    with pytest.warns(
        UserWarning, match="'swap' can turn negative.* mark it reversible"
    ):
        one_way = read_sbml(swap("A - 3 * B", reversible=False, start=20))
    assert one_way.stationary_distribution().marginal("B")[5] == pytest.approx(1)


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("cell * (2 * A - 3 * B)", lambda A: 2 * A, lambda B: 3 * B),
        ("-(3 * B - 2 * A)", lambda A: 2 * A, lambda B: 3 * B),
        ("-3 * B + A + A", lambda A: 2 * A, lambda B: 3 * B),
        ("(3 * B - 2 * A) / -4", lambda A: A / 2, lambda B: 0.75 * B),
        ("E * (A - B) + (A - 2 * B) / E", lambda A: 2.5 * A, lambda B: 3 * B),
        ("A * (B - 8) / -1 - B", lambda A: A * A, lambda B: B),
        ("(A - B) * ln(1 / (1 + E)) / -ln(3)", lambda A: A, lambda B: B),
        ("A * (8 - B) - B", lambda A: A * A, lambda B: B),
        (
            "(5 * A - B) / (1 + A + B / 2)",
            lambda A, B: 5 * A / (1 + A + B / 2),
            lambda A, B: B / (1 + A + B / 2),
        ),
        (  # the reverse term must not vanish where A does
            "5 * (A / 2) * (1 - B / (A * 4)) / (1 + A)",
            lambda A: 2.5 * A / (1 + A),
            lambda A, B: 0.625 * B / (1 + A),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_plain_differences_are_split(law, forward, backward):
    text = swap(law)
    assert_same_chain(
        read_sbml(text), [("A <-> B", (forward, backward)), ("E -> E", 1)]
    )


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("(3 - E) * (A - B)", lambda A: A, lambda B: B),
        ("(1 - E) * (B - A)", lambda A: A, lambda B: B),
        ("A - (B - 1)", lambda A: A + 1, lambda B: B),
        ("A - 2 * (B - 1)", lambda A, B: A + 2 * (B == 0), lambda B: 2 * abs(B - 1)),
    ],
)
def test_a_term_that_turns_negative_changes_direction(law, forward, backward):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A law stays positive")
        network = read_sbml(swap(law))
    assert_same_chain(network, [("A <-> B", (forward, backward)), ("E -> E", 1)])


def test_a_falling_factorial_is_not_taken_for_the_net_rate():
    network = read_sbml(swap("0.3 * A * (A - 1) / 2 - 2 * B", left=2))
    assert_same_chain(network, [("2 A <-> B", (0.3, 2)), ("E -> E", 1)])


def test_a_switch_is_not_taken_for_a_net_rate():
    text = document(
        Species=[species("X"), species("off")],
        Reactions=[
            reaction("make", {}, {"X": 1}, "6 * (1 - off)", reversible=True),
            reaction("lose", {"X": 1}, {}, "X"),
            reaction("close", {}, {"off": 1}, "1 - off"),
            reaction("open", {"off": 1}, {}, "2 * off"),
        ],
    )
    by_hand = [("-> X", lambda off: 6 * (1 - off)), ("X ->", 1)]
    by_hand += [("-> off", lambda off: 1 - off), ("off ->", 2)]
    assert_same_chain(read_sbml(text), by_hand)


def test_a_net_rate_that_is_negative_at_moderate_counts_only():
    text = swap("(8 - B) / (9 - B) - B / (3 + B)")
    pair = lambda B: (8 - B) / (9 - B), lambda B: B / (3 + B)
    assert_same_chain(read_sbml(text), [("A <-> B", pair), ("E -> E", 1)])
    one_way = ("A -> B", lambda B: (8 - B) / (30 - B))
    assert_same_chain(read_sbml(swap("(8 - B) / (30 - B)")), [one_way, ("E -> E", 1)])


def test_free_sites_in_counts_are_not_split_by_the_default_of_level_2():
    text = document(
        2,
        Species=[species("X"), species("T", 6)],
        Reactions=[
            reaction("bind", {}, {"X": 1}, "T - X", level=2, reversible=None),
            reaction("part", {"X": 1}, {}, "X", level=2, reversible=None),
        ],
    )
    text = with_unit(text, "substance", "item")
    with pytest.warns(UserWarning, match="'bind' .* read as one way.* size=1"):
        p = read_sbml(text).stationary_distribution().marginal("X")
    assert_allclose(p, stats.binom.pmf(range(7), 6, 0.5))
    p = read_sbml(text, 1).stationary_distribution().marginal("X")
    assert_allclose(p, stats.poisson.pmf(range(len(p)), 3), atol=1e-9)


def test_a_net_rate_with_a_modifier_is_found():
    text = document(
        Species=[species("X"), species("M", 2)],
        Reactions=[reaction("relax", {}, {"X": 1}, "3 * M - X", reversible=True)],
    )
    p = read_sbml(text).stationary_distribution().marginal("X")
    assert_allclose(p, stats.poisson.pmf(range(len(p)), 6), atol=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        "ln((1 + A) / (1 + B))",
        "(A - B) * (A - 2 * B) * (A - 3 * B)",
        "(A - B)^3",
        "A^1.5 * (1 - B / A)",
    ],
)
def test_other_net_rates_are_refused(law):
    with pytest.raises(ValueError, match=r"'swap' is reversible.* no plain difference"):
        read_sbml(swap(law))


def test_a_capacity_between_two_counts_is_overstepped_and_regained():
    text = birth_death("3 * (1 - X / 2.25)", "X")
    with pytest.warns(UserWarning, match="'birth' can turn negative"):
        network = read_sbml(text, 2)
    net = lambda X: 6 * (1 - X / 4.5)  # noqa: E731
    by_hand = [("<-> X", (lambda X: max(net(X), 0), lambda X: X + max(-net(X), 0)))]
    assert_same_chain(network, by_hand)
    with pytest.raises(ValueError, match="is negative at X = 3"):
        read_sbml(text).generator(9)


@pytest.mark.parametrize(
    "law", ["(2 / X) / (1 + 2 / X)", "(2 / X)^3 / (1 + (2 / X)^3)"]
)
def test_infinity_over_infinity_is_not_zero(law):
    with pytest.raises(ValueError, match="undefined or infinite at X = 0"):
        read_sbml(birth_death(law, Species=[species("X", 1)])).generator(9)


def test_one_over_infinity_is_zero():
    network = read_sbml(birth_death("4", "1 / (1 + (2 / X)^2)"))
    assert_same_chain(network, [("-> X", 4), ("X ->", lambda X: X**2 / (4 + X**2))])


def drawn(source=0, x=0, attributes="", sink="ES"):
    """Birth and death, with an ordinary species where the empty set is meant."""
    return document(
        Species=[
            species("X", x),
            species("ES", source).replace("/>", f" {attributes}/>"),
        ],
        Reactions=[
            reaction("birth", {"ES": 1}, {"X": 1}, "4"),
            reaction("death", {"X": 1}, {sink: 1} if sink else {}, "0.1 * X"),
        ],
    )


@pytest.mark.parametrize(
    "text", [drawn(), drawn(x=5, sink=None)], ids=["both", "source"]
)
def test_a_placeholder_that_is_never_there_is_inferred(text):
    with pytest.warns(UserWarning, match="No law reads ES.* by 'birth'"):
        assert mean(text, "X") == pytest.approx(40)
    assert mean(text, "X", ignore=["ES"]) == pytest.approx(40)


def test_a_placeholder_that_the_file_marks_needs_no_warning():
    assert mean(drawn(1, 1, 'sboTerm="SBO:0000291"'), "X") == pytest.approx(40)


def test_a_reactant_that_runs_out_is_named_with_advice_that_works():
    """As written it is Erlang's loss system, with two servers."""
    text, advice = drawn(1, 1), r"'birth' without 'ES'.* ignore=\['ES'\]"
    with pytest.warns(UserWarning, match=advice):
        assert mean(text, "X") == pytest.approx((40 + 2 * 800) / (1 + 40 + 800))
    assert mean(text, "X", ignore="ES") == pytest.approx(40)


def test_a_queue_is_no_placeholder():
    with pytest.warns(UserWarning, match="'death' without 'X'"):
        assert mean(birth_death("1", "3"), "X") == pytest.approx(0.5)


def test_a_law_that_vanishes_through_a_total_draws_no_warning():
    text = document(
        Species=[species("A", 4), species("B")],
        Reactions=[
            reaction("on", {"A": 1}, {"B": 1}, "4 - B"),
            reaction("off", {"B": 1}, {"A": 1}, "B"),
        ],
    )
    assert mean(text, "B") == pytest.approx(2)


def test_ignore_leaves_out_a_product():
    text = birth_death(
        Species=[species("X"), species("P", 0.37)],
        Reactions=[reaction("use", {"X": 1}, {"P": 1}, "1.5 * X")],
    )
    assert read_sbml(text, ignore=["P"]).species == ("X",)
    assert mean(text, "X", ignore=["P"]) == pytest.approx(2)
    with pytest.raises(ValueError, match="ignore has 'X', but the rate of 'use'"):
        read_sbml(text, 100, ["X"])
    with pytest.raises(ValueError, match="ignore has 'Q', which is no species"):
        read_sbml(text, 100, ["Q"])


def test_a_missing_gene_is_named():
    def gene(x):
        return birth_death(
            "4 * G",
            Species=[species("X", x), species("G")],
            Reactions=[reaction("idle", {"G": 1}, {"G": 1}, "G")],
        )

    with pytest.raises(ValueError, match=r"No reaction can fire.* initial={'G': 1}"):
        read_sbml(gene(0))
    with pytest.warns(UserWarning, match="No reaction can ever make G"):
        assert mean(gene(3), "X") == 0
    assert mean(gene(0), "X", initial={"G": 1}) == pytest.approx(8)
    assert mean(gene(0), "X", initial={"G": 0}) == 0


def test_a_sum_whose_terms_all_need_a_species_cannot_make_it():
    """Otherwise X would get an axis, as far as its well at a million molecules."""
    text = birth_death(
        "2 * X + X * Y",
        "X * X / 1e6",
        Species=[species("X"), species("Y")],
        Reactions=[
            reaction("feed", {}, {"Y": 1}, "3"),
            reaction("loss", {"Y": 1}, {}, "Y"),
        ],
    )
    with pytest.warns(UserWarning, match="can ever make X"):
        assert read_sbml(text).axes == (("Y",),)
