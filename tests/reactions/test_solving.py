"""Networks solved with no bounds given, against closed forms and direct solves."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.sparse.linalg import spsolve

from lowrank_perron import ConvergenceWarning, NonUniqueWarning, reaction_network

GENE = [("-> M", 2), ("M ->", 1), ("M -> M + P", 5), ("P ->", 0.2)]
TOGGLE = [
    ("-> U", lambda V: 50 / (1 + V**2.5)),
    ("-> V", lambda U: 16 / (1 + U)),
    ("U ->", 1),
    ("V ->", 1),
]
ENZYME = [("-> S", 4), ("S + E <-> C", (0.1, 1)), ("C -> E + P", 1)]


def solved(reactions, initial=None, **keywords):
    return reaction_network(reactions, initial).stationary_distribution(**keywords)


def variance(result, species):
    p = result.marginal(species)
    return p @ (np.arange(len(p)) - result.mean(species)) ** 2


def directly(reactions, bounds):
    chain = reaction_network(reactions).generator(bounds)
    Q = chain.to_sparse().tolil()
    Q[0] = 1
    return spsolve(Q.tocsr(), np.eye(1, Q.shape[0])[0]).reshape(chain.grid_shape)


def by_detailed_balance(births, deaths, top):
    x = np.arange(top, dtype=float)
    return special.softmax(np.r_[0, np.log(births(x) / deaths(x + 1)).cumsum()])


def test_gene_expression_whatever_the_rank():
    result = solved(GENE, rank=1)
    assert_allclose([result.mean("P"), variance(result, "P")], [50, 775 / 3], rtol=1e-7)
    joint = result.marginal("P", "M")
    covariance = (np.arange(len(joint)) - 50) @ joint @ np.arange(joint.shape[1])
    assert covariance == pytest.approx(10 / 1.2, rel=1e-6)
    assert joint.shape == (result.bounds["P"] + 1, result.bounds["M"] + 1)
    assert result.edge_mass < 1e-9
    assert "M 2, P 50" in repr(result)


def test_the_toggle_switch():
    result, exact = solved(TOGGLE), directly(TOGGLE, {"U": 150, "V": 70})
    assert result.mean("U") == pytest.approx(exact.sum(1) @ np.arange(151), rel=1e-6)
    assert_allclose(result.marginal("V")[:40], exact.sum(0)[:40], atol=1e-7)
    assert len(pickle.loads(pickle.dumps(result)).marginal("U")) > 80


def test_given_bounds_that_cut_off_mass_warn():
    with pytest.warns(ConvergenceWarning, match="cut off mass.* at U = 30"):
        result = solved(TOGGLE, bounds={"U": 30, "V": 60})
    assert result.edge_mass == pytest.approx(directly(TOGGLE, result.bounds)[-1].sum())
    assert (result.bounds, result.converged) == ({"U": 30, "V": 60}, False)
    assert solved(GENE, bounds={"P": 300}).bounds["P"] == 300


def test_the_antithetic_controller():
    result = solved(
        [
            ("-> Z1", 10),
            ("Z1 -> Z1 + M", 5),
            ("M -> M + P", 2),
            ("P -> P + Z2", 1),
            ("Z1 + Z2 ->", 100),
            ("M ->", 2),
            ("P ->", 1),
        ],
        rank=1,
    )
    assert_allclose([result.mean("P"), result.mean("M")], [10, 5], atol=1e-4)


def test_a_repressilator():
    ring = [("-> B", lambda A: 0.5 + 15 / (1 + (A / 5) ** 2)), ("A ->", 1)]
    ring += [("-> C", lambda B: 0.5 + 15 / (1 + (B / 5) ** 2)), ("B ->", 1)]
    ring += [("-> A", lambda C: 0.5 + 15 / (1 + (C / 5) ** 2)), ("C ->", 1)]
    result = solved(ring, rank=1)
    assert_allclose([result.mean(name) for name in "ABC"], 6.782519, atol=1e-4)


def test_a_cascade_of_twelve_species():
    def activated_by(name):
        return eval(f"lambda {name}: {name} / (5 + {name})")

    reactions = [("-> X0", 0.7), *((f"X{k} ->", 0.07) for k in range(12))]
    reactions += [(f"-> X{k + 1}", activated_by(f"X{k}")) for k in range(11)]
    result = solved(reactions, rank=2)
    assert result.mean("X0") == pytest.approx(10, abs=1e-4)
    for k in range(11):  # each species is made as fast as it decays
        p = result.marginal(f"X{k}")
        made = p @ (np.arange(len(p)) / (5 + np.arange(len(p))))
        assert result.mean(f"X{k + 1}") == pytest.approx(made / 0.07, abs=2e-4)


def test_batch_production():
    result = solved([("-> 5 X", 1), ("X ->", 0.2)])
    assert_allclose([result.mean("X"), variance(result, "X")], [25, 75], rtol=1e-8)


def test_a_telegraph_gene_is_poisson_beta():
    gene = [("off <-> on", (0.3, 0.5)), ("on -> on + M", 40), ("M ->", 1)]
    result, k = solved(gene, {"off": 1}), np.arange(70)
    exact = stats.poisson.pmf(k, 40) * special.hyp1f1(0.5, 0.8 + k, 40)
    exact *= special.poch(0.3, k) / special.poch(0.8, k)
    assert_allclose(result.marginal("M")[:70], exact, atol=1e-9)
    assert_allclose(result.marginal("on", "off"), [[0, 5 / 8], [3 / 8, 0]])
    assert result.eigenmatrix.shape[0] == 2


def test_a_gene_that_is_seldom_on():
    gene = [("off <-> on", (1e-6, 0.1)), ("on -> on + M", 1000), ("M ->", 1)]
    assert solved(gene, {"off": 1}).mean("M") == pytest.approx(1e-3 / 0.100001)


def test_michaelis_menten_with_inflow():
    result = solved([*ENZYME, ("P ->", 0.5)], {"E": 10}, rank=2)
    means = [result.mean(s) for s in "CEP"]
    assert_allclose(means, [4, 6, 8], rtol=1e-5)
    assert result.axes == (("S",), ("E", "C"), ("P",))


def test_schloegl():
    result = solved([("2 X <-> 3 X", (0.03, 1e-4)), ("0 <-> X", (200, 3.5))])
    exact = by_detailed_balance(
        lambda x: 200 + 0.03 * special.binom(x, 2),
        lambda x: 3.5 * x + 1e-4 * special.binom(x, 3),
        2000,
    )
    assert_allclose(result.marginal("X")[:700], exact[:700], rtol=1e-6)


def test_a_well_beyond_a_negligible_edge():
    def births(X):
        return 5 + 3000 * X**8 / (300.0**8 + X**8)

    reactions = [("-> X", births), ("X ->", 1)]
    exact = by_detailed_balance(births, lambda x: x, 5000)
    assert solved(reactions).mean("X") == pytest.approx(exact @ np.arange(5001))
    with pytest.warns(ConvergenceWarning, match="steady state near X = 3,005"):
        assert solved(reactions, bounds=60).edge_mass < 1e-30


def test_a_well_that_is_held_up_through_another_species():
    def transcription(P):
        return 0.2 + 100 * P**8 / (45**8 + P**8)

    reactions = [("-> M", transcription), ("M ->", 5), ("M -> M + P", 10), ("P ->", 1)]
    assert solved(reactions, rank=2).mean("P") > 199


def test_a_bound_that_is_found_makes_no_trap():
    """With A at its bound, B's only source would stop, and so would A's removal."""
    reactions = [("-> A", 7), ("-> A + B", 3), ("A + B -> 2 B", 0.05), ("B ->", 1)]
    assert solved(reactions).mean("B") == pytest.approx(13, rel=1e-7)
    reactions = [("-> B", 2), ("B -> A", 1), ("2 A -> B", 0.25)]
    assert solved(reactions).mean("B") == pytest.approx(4, rel=1e-7)


def test_a_slowly_falling_tail():
    result = solved([("-> X", 0.999), ("X ->", lambda: 1)])
    assert result.mean("X") == pytest.approx(999, rel=1e-6)


@pytest.mark.parametrize(
    ("reactions", "initial", "name"),
    [
        ([("-> X", 1)], {}, "X"),
        ([("-> X", 1), ("X -> 2 X", 2), ("X ->", 1)], {}, "X"),
        ([("-> X", 1), ("X ->", lambda: 1)], {}, "X"),
        ([("-> X", 1), ("X ->", 1), ("2 X -> 3 X", 0.02)], {}, "X"),
        ([("-> A", 1), ("-> B", 1), ("A + B ->", 1)], {}, "A, B"),
        (
            [("X -> 2 X", 1), ("X + Y -> 2 Y", 0.02), ("Y ->", 1)],
            {"X": 50, "Y": 50},
            "X",
        ),
        ([("-> A", 2), ("-> B", 2), ("A -> B", 0.4), ("A + B ->", 0.02)], {}, "B"),
        (ENZYME, {"E": 10}, "P"),
        ([*ENZYME, ("P ->", 1)], {"E": 3}, "S"),
        ([("-> X0", 1), *((f"X{k} -> X{k + 1}", 1) for k in range(20))], {}, "X20"),
    ],
)
def test_no_stationary_distribution(reactions, initial, name):
    with pytest.raises(ValueError, match=f"no stationary distribution.*limits {name} "):
        solved(reactions, initial)


def test_an_escape_that_the_rate_equations_miss():
    """They see a mean of half a molecule of A, and so no pairs of it."""
    reactions = [("0 <-> A", (0.5, 1)), ("2 A -> 2 A + P", 16), ("P ->", lambda: 1)]
    with pytest.raises(ValueError, match="limits P "):
        solved(reactions)
    limited = solved([*reactions[:2], ("P ->", 0.002)], rank=1)
    assert limited.mean("P") == pytest.approx(1000, rel=1e-6)


def test_an_escape_that_is_too_far_to_see_warns():
    with pytest.warns(ConvergenceWarning, match="may have no stationary distribution"):
        result = solved([("-> X", 1), ("X ->", 1), ("2 X -> 3 X", 1e-5)])
    assert result.mean("X") == pytest.approx(1, rel=1e-4)


def test_a_closed_class_that_cannot_be_reached_is_left_out():
    reactions = [("A <-> B", (1, 1)), ("A <-> 2 A", (2, 2))]
    result = solved(reactions, {"A": 1})  # Poisson counts, given that not both are zero
    assert result.mean("B") == pytest.approx(2 / (1 - np.exp(-4)))
    assert result.marginal("A", "B")[0, 0] == 0


def test_several_ends_are_weighed_from_the_initial_counts():
    with pytest.warns(NonUniqueWarning, match="limit from the initial counts"):
        result = solved([("A -> B", 1), ("A -> C", 3)], {"A": 6})
    assert_allclose(result.marginal("B"), stats.binom.pmf(range(7), 6, 0.25))
    assert "no A is left" in result.message


def test_a_product_of_a_dwindling_stock_needs_no_bound():
    with pytest.warns(NonUniqueWarning):
        result = solved([("A -> 2 B", 1), ("A ->", 1)], {"A": 40})
    assert (result.bounds["B"], result.mean("B")) == (80, pytest.approx(40))


def test_a_result_starts_a_similar_network():
    first = solved(GENE)
    second = solved([*GENE[:3], ("P ->", 0.25)], v0=first)
    assert second.mean("P") == pytest.approx(40)
    assert second.bounds == first.bounds


def test_a_network_at_rest():
    result = solved([("A + B -> C", 1)], {"A": 3, "B": 0})
    assert result.marginal("A", "C").tolist() == [[0], [0], [0], [1]]


def test_misuse():
    network = reaction_network(GENE)
    with pytest.raises(TypeError, match="bounds="):
        network.stationary_distribution({"P": 300})
    with pytest.raises(TypeError, match="'grid_shape'"):
        network.stationary_distribution(grid_shape=(3, 3))
    with pytest.raises(TypeError, match="initial="):
        network.stationary_distribution(v0={"P": 3})
    with pytest.raises(ValueError, match="'p' is no species"):
        network.stationary_distribution().mean("p")


def test_a_solver_short_of_memory_gets_advice_that_a_network_can_follow(monkeypatch):
    def refuse(*_):
        raise MemoryError("A train needs about 9.7 GB of memory. Use fewer terms.")

    with monkeypatch.context() as patch:
        patch.setattr("lowrank_perron._reactions.on_box.solve_finely", refuse)
        with pytest.raises(MemoryError, match=r"9.7 GB.* ignore=\['P'\]") as caught:
            solved(GENE)
    assert "terms" not in str(caught.value)
    rest = reaction_network(GENE, ignore=["P"]).stationary_distribution()
    assert rest.mean("M") == pytest.approx(2)
