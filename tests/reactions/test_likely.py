"""Networks whose box is mostly empty, solved on their likely states."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from test_solving import solved

from lowrank_perron import ConvergenceWarning, NonUniqueWarning, TensorTrain
from lowrank_perron._reactions import on_likely, scattered
from lowrank_perron._reactions.aggregation import stationary_vector
from lowrank_perron._reactions.states import Listing
from lowrank_perron._solvers.monitor import Monitor

EPIDEMIC = [("-> S", 2), ("S + I -> 2 I", 0.05), ("I -> R", 0.5)]
EPIDEMIC += [(f"{name} ->", 0.1) for name in "SIR"]
BINDING = [("0 <-> A", (2, 1)), ("0 <-> B", (3, 1)), ("A + B <-> C", (1e6, 2e6))]


def test_the_likely_states_give_the_answer_of_the_whole_box(listed):
    reactions = [*EPIDEMIC, ("S -> I", 0.001)]
    whole, result = solved(reactions, rank=1), listed(reactions)
    assert "likely states" in result.message
    assert "likely states" not in whole.message
    for name in "SIR":
        assert_allclose(
            result.marginal(name)[:15], whole.marginal(name)[:15], atol=3e-6
        )


def test_autoregulation_with_dimers():
    """A simulation of 3e8 steps gives 27.3 +- 0.3. Protein is made as it decays."""
    reactions = [("G + P2 <-> GP", (1, 10)), ("G -> G + R", 0.01), ("R -> R + P", 10)]
    reactions += [("2 P <-> P2", (1, 1)), ("R ->", 0.1), ("P ->", 0.01)]
    result = solved(reactions, {"G": 10}, rank=1)
    assert result.mean("P") == pytest.approx(27.3, abs=0.3)
    assert result.mean("P") == pytest.approx(1000 * result.mean("R"), rel=3e-3)


def test_decaying_dimerisation():
    """The value is from a sparse solve for the expected number of conversions."""
    reactions = [("S1 ->", 1), ("2 S1 <-> S2", (0.002, 0.5)), ("S2 -> S3", 0.04)]
    with pytest.warns(NonUniqueWarning):
        result = solved(reactions, {"S1": 400}, tol=1e-3)
    assert result.mean("S3") == pytest.approx(4.461147, rel=1e-4)


def test_a_stiff_binding_has_poisson_counts_even_on_a_vast_grid(listed, monkeypatch):
    monkeypatch.setattr(scattered, "_DENSE_CELLS", 0)
    result = pickle.loads(pickle.dumps(listed(BINDING)))
    exact = np.outer(*stats.poisson.pmf(range(8), [[2], [3]]))
    assert_allclose(result.marginal("A", "C")[:8, :8], exact, atol=2e-6)
    assert_allclose(result.uncompressed.marginal(0, 2)[:8, :8], exact, atol=1e-3)


@pytest.mark.parametrize(
    ("reactions", "initial", "name", "mean"),
    [
        ([("2 A <-> D", (1e4, 1e5)), ("2 D <-> T", (1e4, 2e4))], {}, "T", 6.25 / 4),
        ([("A + B <-> C", (1e5, 2e6))], {"B": 400}, "C", 400 / (1 + 8**0.5)),
    ],
)
def test_a_fast_binding_loses_nothing_at_the_edge(
    listed, reactions, initial, name, mean
):
    """With detailed balance, the means are those of the rate equations."""
    result = listed([("0 <-> A", (50**0.5, 1)), *reactions], initial)
    assert result.mean(name) == pytest.approx(mean, rel=1e-5)


def test_a_complex_that_holds_no_mass_still_divides_the_flux(listed):
    reactions = [
        ("-> C", 8),
        ("C -> A", 1e12),
        ("C -> B", 3e12),
        ("A ->", 1),
        ("B ->", 1),
    ]
    result = listed(reactions)
    assert_allclose([result.mean("A"), result.mean("B")], [2, 6], rtol=1e-4)


def test_a_species_that_can_die_out_does_however_unlikely_that_is(listed):
    reactions = [("X -> 2 X", 6), ("X ->", 1), ("2 X -> X", 0.1), ("X -> X + Y", 0.1)]
    result = listed([*reactions, ("0 <-> Y", (3, 1))], {"X": 100})
    assert "likely states" in result.message
    assert_allclose([result.mean("X"), result.mean("Y")], [0, 3], atol=1e-6)


def test_wells_that_the_likely_states_do_not_join_are_left_to_the_box(listed):
    def births(X):
        return 5 + 400 * X**8 / (100.0**8 + X**8)

    result = listed([("-> X", births), ("X ->", 1), ("0 <-> Y", (1, 1))])
    assert "likely states" not in result.message
    assert result.mean("X") == pytest.approx(405, abs=0.1)


def test_an_escape_beyond_the_likely_states_warns(listed):
    with pytest.warns(ConvergenceWarning, match="may have no stationary distribution"):
        listed([("0 <-> X", (1, 1)), ("2 X -> 3 X", 1e-5), ("0 <-> Y", (1, 1))])


def test_given_bounds_hold_on_the_likely_states(listed):
    with pytest.warns(ConvergenceWarning, match="cut off mass.* at C = 4"):
        result = listed(BINDING, bounds={"C": 4})
    exact = stats.poisson.pmf(range(5), 3)
    assert_allclose(result.marginal("C"), exact / exact.sum(), atol=1e-5)


def test_too_few_states_or_steps_warn(listed, monkeypatch):
    with pytest.warns(ConvergenceWarning, match="maxiter=2 ran out"):
        listed(BINDING, maxiter=2)
    monkeypatch.setattr(on_likely, "_MOST_WORK", 5 * on_likely._ROUND_STATES)
    with pytest.warns(ConvergenceWarning, match="states left out"):
        listed(BINDING, tol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_aggregation_solves_stiff_chains_to_a_relative_error(seed):
    """Any symmetric fluxes over p make a chain with the distribution p."""
    rng, n = np.random.default_rng(seed), 24
    line, same = sparse.eye(n, k=1), sparse.eye(n)
    speeds = 10 ** rng.uniform(-4, 4, 3)
    steps = [(line, same, same), (same, line, same), (same, same, line)]
    links = sum(
        speed * sparse.kron(sparse.kron(a, b), c)
        for speed, (a, b, c) in zip(speeds, steps, strict=True)
    )
    p = stats.poisson.pmf(np.indices((n,) * 3).reshape(3, -1), 8).prod(axis=0)
    rates = sparse.diags(p**0.5) @ (links + links.T) @ sparse.diags(p**-0.5)
    x, error = stationary_vector(
        sparse.csr_array(rates), 1 + 0 * p, 1e-11, Monitor(1), rng
    )
    assert np.abs(x - p / p.sum()).sum() <= 1e-11
    assert error <= 1e-11
    assert_allclose(x, p / p.sum(), rtol=1e-3)


@pytest.mark.parametrize("tol", [1e-6, 0.5])
def test_the_train_of_scattered_states_is_within_its_bound(tol):
    X = np.random.default_rng(0).random((6, 7, 5, 8)) ** 8
    X = np.where(X > 0.01, X, 0) / X[X > 0.01].sum()
    cores, bound = scattered.scattered_train(
        np.array(X.nonzero()), X[X > 0], X.shape, tol
    )
    assert np.abs(TensorTrain(cores).toarray() - X).sum() <= bound + 1e-12 <= tol


@pytest.mark.parametrize("n_species", [3, 40])
def test_a_listing_finds_its_states_and_no_others(n_species):
    states = np.random.default_rng(0).integers(2, 9, (n_species, 200))
    listing = Listing(states)
    assert listing.states.T.tolist() == sorted(map(list, {*map(tuple, states.T)}))
    assert (listing.states[:, listing.find(states)] == states).all()
    assert (
        listing.find(states + 7 * np.eye(n_species, 1, 1 - n_species, int)) == -1
    ).all()
