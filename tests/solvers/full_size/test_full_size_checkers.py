"""The checkers at full size accept what is true, and reject what is planted."""

import itertools
from fractions import Fraction

import metastable
import numpy as np
import pytest
from jobs import job
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from lowrank_perron import KroneckerOperator, MarkovGenerator, gallery
from lowrank_perron._classify import Classification
from lowrank_perron._proof import pinned
from lowrank_perron._proof.collatz import root_above, root_below
from lowrank_perron._proof.decay import mean_killing
from lowrank_perron._proof.hitting import hitting_times, stationary_distance
from lowrank_perron._proof.links import matrix_links, term_links
from lowrank_perron._proof.wide import Wide
from lowrank_perron._solvers.full_size import route
from lowrank_perron._solvers.full_size.elimination import Elimination
from lowrank_perron._solvers.full_size.excursions import Excursions
from lowrank_perron._solvers.monitor import Monitor


def wells(barrier, size=30):
    """Return a chain with two wells along the rows, and its distribution."""
    x = np.linspace(-1.4, 1.4, size)
    events, energy = metastable.landscape(
        barrier * (x * x - 1) ** 2 + x, 3 * x * x, 2.0
    )
    return MarkovGenerator(events), metastable.gibbs(energy)


def planted(exact):
    """Return a distribution without one well, one that is perturbed, and a flat one."""
    missing = exact * (np.arange(len(exact)) < len(exact) // 2)[:, None]
    noise = np.random.default_rng(0).uniform(0.99, 1.01, exact.shape)
    return [X.ravel() / X.sum() for X in (missing, exact * noise, 1 + 0 * exact)]


def pinned_chain(chain):
    links = matrix_links(chain.to_sparse())
    jumps = pinned.JumpChain(links)
    return jumps, Excursions(jumps, Elimination(links), Monitor(1), 10)


@pytest.mark.parametrize("barrier", [1, 60, 900])
def test_the_bounds_hold_every_entry_and_expose_wrong_answers(barrier):
    chain, exact = wells(barrier)
    jumps, oracle = pinned_chain(chain)
    censored = pinned.CensoredChain(jumps, oracle.pins, oracle)
    lower, upper = pinned.stationary_bounds(censored, jumps.outflow)
    p = exact.ravel()
    # The closed form has the round-off of its exponents.
    assert (lower <= p * (1 + 1e-12)).all()
    assert (p * (1 - 1e-12) <= upper).all()
    assert pinned.distance_within(lower, upper, p) < 1e-8
    for wrong in planted(exact):
        error = np.abs(wrong - p).sum()
        assert (
            1e-3 < error <= pinned.distance_within(lower, upper, wrong) < error + 1e-8
        )


@pytest.mark.parametrize("barrier", [60, 900])
@pytest.mark.parametrize(
    "forge",
    [
        lambda e: e._replace(upper=e.lower),
        lambda e: e._replace(lower=e.upper),
        lambda e: e._replace(lower=1.001 * e.lower, upper=1.001 * e.upper),
        lambda e: e._replace(upper=e.upper * np.nan),
        lambda e: e._replace(upper=e.upper + np.inf),
        lambda e: e._replace(units=np.arange(len(e.lower))),
    ],
)
def test_a_forged_envelope_is_rejected(barrier, forge):
    jumps, oracle = pinned_chain(wells(barrier)[0])
    with pytest.raises(pinned.Unproven):
        pinned.CensoredChain(jumps, oracle.pins, lambda *asked: forge(oracle(*asked)))


@pytest.mark.parametrize("floor", [0, 1e-200, 1e-20])
def test_a_well_without_a_pin_cannot_be_hidden(floor):
    chain, exact = wells(60)
    jumps = pinned.JumpChain(matrix_links(chain.to_sparse()))
    visits = planted(exact)[0] * jumps.outflow
    pin = np.argmax(visits)
    visits /= visits[pin]
    claim = pinned.Envelope(0.999 * visits, 1.001 * visits + floor)
    with pytest.raises(pinned.Unproven):
        pinned.CensoredChain(jumps, np.array([pin]), lambda *_: claim).visits()


def test_a_loose_rate_between_wells_loosens_their_weights():
    chain, exact = wells(60)
    jumps, oracle = pinned_chain(chain)

    def lopsided(weights, source, deep):
        envelope = oracle(weights, source, deep)
        return envelope._replace(upper=envelope.upper * (1 + deep * weights[0]))

    censored = pinned.CensoredChain(jumps, oracle.pins, lopsided)
    lower, upper = pinned.stationary_bounds(censored, jumps.outflow)
    assert (lower <= exact.ravel()).all()
    assert (exact.ravel() <= upper).all()


def test_forests_are_the_determinant_and_the_adjugate():
    rng = np.random.default_rng(0)
    rates, sources = rng.random((6, 5)), rng.random((6, 2))
    rates[1:][np.diag_indices(5)] = 0
    M = np.diag(rates.sum(axis=0)) - rates[1:]
    determinant, adjugate = pinned.forests(Wide(sources), Wide(rates, -3000))
    assert determinant.floats(-15_000) == pytest.approx(linalg.det(M))
    assert_allclose((adjugate / determinant).floats(3000), linalg.solve(M, sources[1:]))


def exact_hitting_times(chain, pin):
    Q = chain.to_sparse().toarray().T
    Q[pin] = -np.eye(len(Q))[pin]
    return np.linalg.solve(-Q, np.arange(len(Q)) != pin)


@pytest.mark.parametrize("assembled", [True, False])
def test_a_hitting_time_bounds_the_error(assembled):
    chain, exact = wells(3)
    links = matrix_links(chain.to_sparse()) if assembled else term_links(chain._terms)
    true_times = exact_hitting_times(chain, exact.argmax())
    times = hitting_times(links, 5 + true_times / 7)
    assert_allclose(times, true_times, rtol=1e-6, atol=1e-6)
    assert stationary_distance(links, exact.ravel(), times) < 1e-8
    for wrong in planted(exact):
        error = np.abs(wrong - exact.ravel()).sum()
        assert stationary_distance(links, wrong, times) >= error


def test_no_hitting_time_hides_a_well_or_a_class():
    chain, exact = wells(3)
    guess = exact_hitting_times(chain, exact.argmax())
    assert hitting_times(matrix_links(wells(60)[0].to_sparse()), guess) is None
    twice = sparse.csr_array(sparse.block_diag([chain.to_sparse()] * 2))
    assert hitting_times(matrix_links(twice), np.tile(guess, 2)) is None


@pytest.mark.parametrize("seed", range(20))
def test_no_vector_gives_a_false_bracket(seed):
    """Half of the matrices are reducible. Higher modes are among the vectors."""
    rng = np.random.default_rng(seed)
    A = rng.random((8, 8)) * (rng.random((8, 8)) < 0.25 + seed % 2)
    A += np.diag(rng.normal(size=8))
    links = matrix_links(sparse.csr_array(A))
    values, vectors = linalg.eig(A)
    root = values.real.max()
    for v in [*vectors.real.T, *-vectors.real.T, *abs(vectors.T), *rng.random((5, 8))]:
        assert root_below(links, v) <= root + 1e-14
        assert root_above(links, v) >= root - 1e-14
    if seed % 2:
        perron = abs(vectors[:, values.real.argmax()])
        assert root_above(links, perron) - root_below(links, perron) < 1e-11


def test_a_bracket_allows_for_its_own_round_off():
    """In floats, ten tenths sum to less than the one that these ten exceed."""
    A = np.full((11, 11), 0.1) - 0.1 * np.eye(11)
    links, root = matrix_links(sparse.csr_array(A)), 10 * Fraction(0.1)
    assert root_below(links, np.ones(11)) < root < root_above(links, np.ones(11))


@pytest.mark.parametrize("shape", [(24, 5), (24, 3, 4)])
def test_products_by_terms_are_those_of_the_matrix(shape):
    rng = np.random.default_rng(0)
    thin = [rng.random((24, 24)) * (np.arange(24) % 12 == k)[:, None] for k in range(3)]
    firsts = [*map(sparse.csr_array, thin), sparse.eye(24, k=22), rng.random((24, 24))]
    terms = [(first, *(rng.random((n, n)) for n in shape[1:])) for first in firsts]
    terms.append({0: rng.random(24), 1: rng.random((shape[1],) * 2) - np.eye(shape[1])})
    operator = KroneckerOperator(terms, grid_shape=shape)
    A, links = operator.to_sparse(), term_links(operator._terms)
    x = rng.random(A.shape[0])
    assert_allclose(links.push(x) + links.diagonal * x, A @ x)
    assert_allclose(links.pull(x) + links.diagonal * x, A.T @ x)
    assert_allclose(links.transposed().push(x), links.pull(x))


def test_terms_of_both_signs_are_not_taken_for_metzler():
    swap, tilt = np.array([[0, 1.0], [1, 0]]), np.array([[-1.0, 1], [1, 0]])
    for terms in [(tilt, swap)], [(-swap, None)], [(swap, [1, -1])]:
        operator = KroneckerOperator(terms, grid_shape=(2, 2))
        assert term_links(operator._terms) is None
        assert matrix_links(operator.to_sparse()) is None


def test_a_small_killing_rate_is_summed_exactly():
    A = np.random.default_rng(0).random((30, 30))
    A -= np.diag(A.sum(axis=0) + 1e-12 * (np.arange(30) % 3))
    leak = Classification.of_matrix(sparse.csr_array(A)).leak
    exact = [-float(sum(map(Fraction, column))) for column in A.T]
    assert leak.level == 0
    assert leak.error < 1e-9
    assert_allclose(leak.killing, np.where(np.arange(30) % 3, exact, 0), rtol=1e-9)


def test_an_answer_from_elsewhere_gets_its_true_distance():
    chain, exact = wells(60)
    assert route.prove(chain, exact, 0.0, job(chain)).distance < 1e-8
    for wrong in planted(exact):
        proof = route.prove(chain, wrong.reshape(exact.shape), 0.0, job(chain))
        assert proof.distance >= np.abs(wrong - exact.ravel()).sum()


def test_a_higher_mode_from_elsewhere_is_not_proved():
    habitat = gallery.separable_habitat(12)
    values, vectors = linalg.eig(habitat.to_sparse().toarray())
    first, second = np.argsort(-values.real)[:2]
    for mode, value in itertools.product((first, second), repeat=2):
        X = vectors[:, mode].real.reshape(12, 12)
        proof = route.prove(habitat, X, values[value].real, job(habitat))
        assert proof.holds == (mode == value == first)
        assert proof.low <= values[first].real <= proof.high


def test_a_decay_rate_is_bracketed_only_from_a_vector_with_right_tails():
    size, rng = 25, np.random.default_rng(0)
    rates = np.diag(rng.uniform(0.1, 0.3, size - 1), -1) + np.eye(size, k=1)
    killing = np.eye(size)[-1]
    G, rate = np.diag(rates.sum(axis=0) + killing) - rates, 0.0
    for _ in range(3):  # with the first state fixed, nothing cancels
        x = np.append(
            1, linalg.solve(G[1:, 1:] - rate * np.eye(size - 1), rates[1:, 0])
        )
        rate = killing @ x / x.sum()
    links, room = (
        matrix_links(sparse.csr_array(rates)),
        np.append(0, linalg.solve(G[1:, 1:], x[1:])),
    )
    least, most = mean_killing(links, killing, x, room, 0)
    assert least <= rate <= most < least * (1 + 1e-9) < 1e-15
    for error in 1e-6, 1e-4:
        rough = x * (1 + error * rng.standard_normal(size))
        least, most = mean_killing(links, killing, rough, room, 0)
        assert least <= rate <= most
    assert (
        mean_killing(links, killing, x + 1e-17, room, 0) is None
    )  # right in norm only
    assert mean_killing(links, killing, x, room[::-1], 0) is None
