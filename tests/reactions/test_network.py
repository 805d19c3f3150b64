"""A list of reactions becomes exactly the chain that it describes."""

import itertools
import math
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_perron import gallery, reaction_network, read_sbml
from lowrank_perron._reactions.box import Box
from lowrank_perron._reactions.products import nonnegative_products


def by_enumeration(reactions, initial, bound):
    """Return the rate between each pair of reachable states, one state at a time."""
    rates, pending, seen = {}, [initial], {initial}
    while pending:
        state = pending.pop()
        for used, made, constant in reactions:
            rate = constant * math.prod(map(math.comb, state, used))
            target = tuple(np.add(state, made) - used)
            if rate and target != state and max(target) <= bound:
                rates[state, target] = rates.get((state, target), 0) + rate
                pending += {target} - seen
                seen.add(target)
    return seen, rates


def side(counts):
    return " + ".join(f"{n} {s}" for n, s in zip(counts, "ABCD", strict=True))


@pytest.mark.parametrize("seed", range(60))
def test_random_networks_match_an_enumeration(seed):
    rng = np.random.default_rng(seed)
    draw = lambda: tuple(rng.choice(3, 4, p=[0.7, 0.22, 0.08]).tolist())  # noqa: E731
    reactions = [(draw(), draw(), rng.random()) for _ in range(rng.integers(1, 7))]
    initial = tuple(rng.integers(0, 4, 4).tolist())
    network = reaction_network(
        [(f"{side(a)} -> {side(b)}", c) for a, b, c in reactions],
        dict(zip("ABCD", initial, strict=True)),
    )
    box = Box(network._scheme, dict.fromkeys("ABCD", 5))
    names = [s for axis in network.axes for s in axis]
    states = [
        tuple((network.initial | dict(zip(names, sum(rows, []), strict=True))).values())  # noqa: RUF017
        for rows in itertools.product(*(rows.tolist() for rows in box.states))
    ]
    reached, expected = by_enumeration(reactions, initial, 5)
    Q = network.generator(dict.fromkeys("ABCD", 5)).T.to_sparse().tocoo()
    found = {
        (states[i], states[j]): rate
        for i, j, rate in zip(Q.row, Q.col, Q.data, strict=True)
        if i != j and states[i] in reached
    }
    assert reached <= set(states)
    assert found == pytest.approx(expected, rel=1e-13)
    # No state of the grid breaks a conservation law.
    changes = np.array([np.subtract(b, a) for a, b, _ in reactions])
    moved = np.vstack([changes, np.subtract(states, initial)])
    assert np.linalg.matrix_rank(moved) == np.linalg.matrix_rank(changes)


def test_gene_expression_is_the_gallery_model():
    network = reaction_network(
        [("-> M", 2), ("M ->", 1), ("M -> M + P", 5), ("P ->", 0.2)]
    )
    ours = network.generator({"M": 24, "P": 299}).to_sparse()
    assert abs(ours - gallery.gene_expression().to_sparse()).max() < 1e-12
    assert repr(network) == "<ReactionNetwork of 2 species and 4 reactions>"


@pytest.mark.parametrize(
    ("reactions", "initial", "axes", "shape"),
    [
        (
            [("G + P <-> GP", (1, 1)), ("G -> G + P", 1), ("P ->", 1)],
            {"G": 1},
            (("G", "GP"), ("P",)),
            (2, 10),
        ),
        (
            [(f"G{k} -> G{(k + 1) % 70}", 1) for k in range(70)],
            {"G0": 1},
            (tuple(f"G{k}" for k in range(70)),),
            (70, 1),
        ),
        ([("-> 2 X", 1), ("2 X ->", 1)], {"X": 3}, (("X",),), (5, 1)),
        ([("X -> 2 X", 1), ("2 X -> X", 1)], {"X": 3}, (("X",),), (9, 1)),
        ([("-> A + B", 1), ("A + B ->", 1)], {"A": 2}, (("A", "B"),), (8, 1)),
        ([("-> A + B", 1), ("2 A ->", 1), ("2 B ->", 1)], {}, (("A", "B"),), (50, 1)),
        ([("E -> E + X", 1), ("X ->", 1)], {"E": 4}, (("X",),), (10, 1)),
        ([("-> X", lambda X: 4 - X), ("X ->", 1)], {}, (("X",),), (5, 1)),
    ],
)
def test_only_reachable_counts_are_kept(reactions, initial, axes, shape):
    network = reaction_network(reactions, initial)
    assert (network.axes, network.generator(9).grid_shape) == (axes, shape)


def test_coupled_species_become_neighbours():
    steps = [(f"X{k} -> X{k} + X{k + 1}", 1) for k in (4, 1, 5, 0, 3, 2)]
    axes = reaction_network([*steps, ("-> X0", 1)]).axes
    assert (np.abs(np.diff([int(s[1]) for (s,) in axes])) == 1).all()


TABLE = [0.5, 2.0, 3.0, 0.25, 1.0, 7.0]


@pytest.mark.parametrize(
    "propensity",
    [
        lambda A, B: 1 / (1 + A + 2 * B),
        lambda B, A, k=3: k + A * B,
        lambda A, B: math.exp(-A * B),
        lambda A, B: 2 if A > B else 1,
        lambda A, B: TABLE[A] + math.comb(B, 2),
        lambda A, /, *, B: 1 + A / np.max([A, B, 1 + 0 * A]),
        lambda A, B: np.sum([A, B]) + 1,
        lambda A, B, C: (1 + C) * (1 + A * A) / (2 + A + B),
        lambda A, B, C: 1 / (1 + A + B + C),
    ],
)
def test_any_propensity(propensity):
    reactions = [("-> A", propensity), ("-> B", 1), ("-> C", 1)]
    Q = reaction_network(reactions).generator({"A": 5, "B": 6, "C": 3}).to_sparse()
    found = Q.diagonal(-28).reshape(5, 7, 4)
    reads_c = "C" in propensity.__code__.co_varnames
    for (a, b, c), rate in np.ndenumerate(found):
        named = {"B": b, "C": c} if reads_c else {"B": b}
        is_positional = propensity.__code__.co_posonlyargcount
        exact = propensity(a, **named) if is_positional else propensity(A=a, **named)
        assert rate == pytest.approx(exact, rel=1e-10, abs=0)


x, y = np.ogrid[:300.0, :400.0]


@pytest.mark.parametrize(
    ("table", "most"),
    [
        (x**3 * np.exp(-y), 1),
        (2 * x + 3 * y, 3),
        (np.where(x > 100, y, 1 + y * y), 2),
        (x / (20 + x + y), 40),
        (1 / (1 + (x / 30) ** 4 + (y / 20) ** 3), 120),
        (np.exp(-((x - y) ** 2) / 50), 300),
        (np.maximum(x - y, 0), 299),
    ],
)
def test_tables_keep_their_signs_zeros_and_digits(table, most):
    products = nonnegative_products(table, most)
    left, right = map(np.array, zip(*products, strict=True))
    assert min(left.min(), right.min()) >= 0
    assert_allclose(left.T @ right, table, rtol=1e-10, atol=1e-307)
    assert not (left.T @ right)[table == 0].any()


def test_a_propensity_is_tabulated_over_its_own_species_only():
    reactions = [(f"-> X{k}", 1) for k in range(30)]
    network = reaction_network([*reactions, ("X3 ->", lambda X3, X4: X3 / (X3 + X4))])
    assert network.generator(20).grid_shape == (21,) * 30


def test_a_propensity_need_not_be_a_rate_where_it_is_never_reached():
    room = lambda A, B: 6 - A - B  # noqa: E731
    reactions = [("-> A", room), ("-> B", room), ("A ->", 1), ("B ->", 2)]
    assert reaction_network(reactions).stationary_distribution().mean(
        "A"
    ) == pytest.approx(6 / 2.5)


@pytest.mark.parametrize(
    ("reactions", "keywords", "error", "text"),
    [
        ("A -> B", {}, TypeError, "list of pairs"),
        ([], {}, ValueError, "empty"),
        (("-> A", 1), {}, TypeError, r"reactions\[0\] must be an equation"),
        ([("A = B", 1)], {}, ValueError, "0 arrows"),
        ([("A -> B -> C", 1)], {}, ValueError, "2 arrows"),
        ([("0.5 A ->", 1)], {}, ValueError, "'0.5 A'"),
        ([("A + -> B", 1)], {}, ValueError, "no species"),
        ([("A <-> B", 1)], {}, TypeError, "pair"),
        ([("-> A", -1)], {}, ValueError, "must not be negative"),
        ([("-> A", np.nan)], {}, ValueError, "finite"),
        ([("-> A", "k * A")], {}, TypeError, "lambda"),
        ([("-> A", lambda a: 1)], {}, ValueError, "argument 'a'"),
        ([("-> A", lambda A: None)], {}, TypeError, "real number"),
        ([("-> A", lambda A: 2.5 - A)], {}, ValueError, "negative at A = 3"),
        ([("-> A", lambda A: 1 / A)], {}, ValueError, "infinite at A = 0"),
        (
            [("-> A", lambda A, B: 2.5 - A - B), ("-> B", 1)],
            {},
            ValueError,
            "negative at A = 0, B = 3",
        ),
        ([("off <-> on", (1, 1))], {}, ValueError, "initial={'off': 1}"),
        ([("-> A", 1)], {"initial": {"B": 1}}, ValueError, "initial has 'B'"),
        ([("-> A", 1)], {"initial": {"A": 0.5}}, TypeError, "integer"),
        ([("-> A", 1)], {"initial": {"A": 20}}, ValueError, "below the initial count"),
        ([("-> A", 1)], {"bounds": {"a": 5}}, ValueError, "bounds has 'a'"),
        ([("-> A", 1), ("-> B", 1)], {"bounds": {"A": 5}}, ValueError, "lacks B"),
        ([("-> A", 1)], {"bounds": 10**13}, MemoryError, "Lower its bound"),
    ],
)
def test_errors_name_the_cause(reactions, keywords, error, text):
    with pytest.raises(error, match=text):
        reaction_network(reactions, keywords.get("initial")).generator(
            keywords.get("bounds", 9)
        )


def test_spellings_of_one_reaction():
    spellings = ["2A+B->0", " A + B + A --> ∅", "2*A + 1 B → ", "2 A + B =>"]
    chains = [
        reaction_network({text: 3}, {"A": 4, "B": 2}).generator().to_sparse().toarray()
        for text in spellings
    ]
    assert_allclose(chains, [[[0, 3, 0], [0, -3, 36], [0, 0, -36]]] * 4)


def test_random_text_is_read_or_refused():
    rng, read = np.random.default_rng(0), 0
    tokens = ["A", "B2", "é", "2", "0", "²", "+", " ", "*", "->", "->", "<->", "-", "∅"]
    for length in rng.integers(1, 7, 2000):
        text = "".join(rng.choice(tokens, length))
        try:
            network = reaction_network([(text, 1)])
        except (ValueError, TypeError) as error:
            assert str(error).startswith(("reactions[0]", "No reaction")), text  # noqa: PT017
            continue
        assert all(name in text for name in network.species)
        read += 1
    assert read > 20


def test_without_libsbml_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert reaction_network([("-> A", 1)]).species == ("A",)
    with pytest.raises(ImportError, match="pip install python-libsbml"):
        read_sbml("model.xml")


@pytest.mark.parametrize("ignore", [["P", "Waste"], iter({"Waste", "P"})])
def test_ignored_species_leave_the_others_as_they_were(ignore):
    reactions = [("-> S", 10), ("S -> P", 1), ("2 P -> Waste", 1)]
    network = reaction_network(reactions, {"P": 3}, ignore)
    assert network.species == ("S",)
    plain = reaction_network([("-> S", 10), ("S ->", 1)])
    assert (network.generator(9).to_sparse() != plain.generator(9).to_sparse()).nnz == 0


@pytest.mark.parametrize(
    ("ignore", "error", "text"),
    [
        ("Sub", ValueError, "'Sub -> P' depends on it, and that changes P"),
        (["p"], ValueError, "ignore has 'p', which is no species"),
        (["Sub", "P"], ValueError, "every species"),
        ([1], TypeError, "list of names"),
    ],
)
def test_what_cannot_be_ignored(ignore, error, text):
    with pytest.raises(error, match=text):
        reaction_network([("-> Sub", 10), ("Sub -> P", 1)], ignore=ignore)


def test_a_capped_species_needs_no_bound():
    network = reaction_network([("X ->", 1), ("X <-> B", (1, 1))], {"X": 2, "B": 1})
    assert network.generator().grid_shape == (4, 4)


@pytest.mark.parametrize(
    ("reactions", "initial"),
    [
        ([("G -> G + M", lambda M: 10 / (1 + M))], {"G": 0}),
        ([("off <-> G", (1, 1)), ("G -> G + M", lambda M: 10 / (1 + M))], {"off": 1}),
        ([("0 <-> G", (1, 1)), ("G + M -> G", lambda M: M * M)], {"M": 3}),
        ([("2 G -> G + M", lambda G: G)], {"G": 5}),
    ],
)
def test_a_function_that_fires_without_its_listed_reactant_warns(reactions, initial):
    with pytest.warns(UserWarning, match="lists G as a reactant, but can fire without"):
        reaction_network([*reactions, ("M ->", 1)], initial)


@pytest.mark.filterwarnings("error")
def test_a_catalyst_that_is_there_or_is_read_draws_no_warning():
    reaction_network([("G -> G + M", lambda M: 10 / (1 + M))], {"G": 1})
    gene = [("off <-> G", (1, 1)), ("G -> G + M", lambda G, M: G / (1 + M))]
    reaction_network(gene, {"off": 1})
    reaction_network([("G -> 2 G", lambda: 1), ("2 G -> G", 1)], {"G": 1})
