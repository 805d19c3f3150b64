"""The checkers accept certificates from dense solves, and reject planted answers."""

import numpy as np
import pytest
from families import dense_chain, drift, habitat, queues
from metastable import landscape
from reference import dense_pair
from scipy import linalg, sparse

from lowrank_perron import KroneckerOperator, MarkovGenerator, gallery
from lowrank_perron._proof.absorbing import absorbs_everything
from lowrank_perron._proof.factored import Candidate, Checker
from lowrank_perron._proof.overlap import meeting_rate


def candidate(Y, side=0):
    K, s, Vt = np.linalg.svd(Y.T if side else Y, full_matrices=False)
    return Candidate(K * s, Vt.T, side)


def response(op, shift, transposed=False):
    A = op.to_sparse().toarray()
    M = shift * np.eye(len(A)) - (A.T if transposed else A)
    return np.linalg.solve(M, np.ones(len(A))).reshape(op.grid_shape)


def hitting_times(chain, pin, states=None):
    """Solve among `states` only, as a solver would that knew of no others."""
    Q = chain.T.to_sparse().toarray()
    keep = np.ones(chain.grid_shape, bool) if states is None else states.copy()
    Q = Q * keep.ravel()
    Q -= np.diag(Q.sum(axis=1))
    keep[pin] = False
    h = np.zeros(chain.grid_shape)
    h[keep] = np.linalg.solve(
        -Q[np.ix_(keep.ravel(), keep.ravel())], np.ones(keep.sum())
    )
    return h


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("family", [habitat, drift])
def test_a_response_puts_the_root_on_its_true_side(family, side, transposed):
    op = family(np.random.default_rng(1), (14, 11))
    root, checker = dense_pair(op)[0], Checker(op._terms)
    for offset in (1.0, 1e-7, -1e-7, -0.01):
        Y = candidate(response(op, root + offset, transposed), side)
        assert checker.side_of_root(root + offset, Y, transposed).value == -np.sign(
            offset
        )
        # It cannot be passed off for a shift on the other side.
        assert checker.side_of_root(root - offset, Y, transposed).value == 0


def test_a_similarity_changes_no_verdict():
    op = drift(np.random.default_rng(2), (14, 11))
    root, logs = dense_pair(op)[0], (np.linspace(0, 9, 14), np.linspace(3, -3, 11))
    Y = response(op, root + 1e-3) * np.exp(-np.add.outer(*logs))
    assert Checker(op._terms, logs).side_of_root(root + 1e-3, candidate(Y)).value == -1
    assert Checker(op._terms).side_of_root(root + 1e-3, candidate(Y)).value == 0


def test_a_higher_mode_is_rejected():
    op = gallery.patchy_habitat(20)
    values, vectors = linalg.eig(op.to_sparse().toarray())
    second = np.argsort(-values.real)[1]
    shift, checker = values[second].real + 1e-9, Checker(op._terms)
    mode = vectors[:, second].real.reshape(20, 20)
    for Y in (mode, -mode, abs(mode), abs(mode) + 1e-3):
        assert checker.side_of_root(shift, candidate(Y)).value != -1
    assert checker.side_of_root(shift, candidate(response(op, shift))).value == 1


def test_a_certificate_below_round_off_is_rejected():
    op = gallery.patchy_habitat(12)
    shift = dense_pair(op)[0] + 1e-9
    Y = candidate(response(op, shift))
    assert Checker(op._terms).side_of_root(shift, Y).value == -1
    assert Checker(op._terms, misfit=1e-8).side_of_root(shift, Y).value == 0
    far = op - KroneckerOperator([(np.full(12, 1e8), np.ones(12))])
    assert Checker(far._terms).side_of_root(shift - 1e8, Y).value == 0


@pytest.mark.parametrize("seed", range(4))
def test_a_perturbed_vector_gets_a_bound_above_its_error(seed):
    rng = np.random.default_rng(seed)
    chain = queues(rng, (12, 15))
    exact = dense_pair(chain)[1]
    exact /= exact.sum()
    pin = np.unravel_index(exact.argmax(), exact.shape)
    h, checker = hitting_times(chain, pin), Checker(chain._terms)
    time = checker.hitting_time(0.0, candidate(h, seed % 2), pin).value
    assert h.max() <= time <= 2.1 * h.max()
    for size in (0, 1e-9, 1e-3):
        p = exact * (1 + size * np.linspace(-1, 1, 15))
        p /= p.sum()
        bound = time * checker.residual(0.0, p, np.eye(15))
        assert abs(p - exact).sum() <= bound <= 1e-9 + 1e3 * size


def test_a_missing_well_is_rejected():
    x = np.linspace(-1.5, 1.5, 30)
    events, _ = landscape(40 * (x * x - 1) ** 2 + 3 * x, np.zeros(5), 0.0)
    chain = MarkovGenerator(events)
    right_well = np.outer(x > 0, np.ones(5, bool))
    h, checker = hitting_times(chain, (24, 2), right_well), Checker(chain._terms)
    for filling in (0, h.max(), 1e6, 1e18):
        planted = candidate(np.where(right_well, h, filling))
        time, state = checker.hitting_time(0.0, planted, (24, 2))
        assert time == np.inf
        assert state is not None


@pytest.mark.parametrize("seed", range(6))
def test_the_meeting_rate_is_at_most_the_least_overlap(seed):
    chain = dense_chain(np.random.default_rng(seed), (30, 26))
    P = chain.to_sparse().toarray()
    overlap = min(np.minimum(P, P[:, [k]]).sum(axis=0).min() for k in range(0, 780, 13))
    assert 0 <= meeting_rate(Checker(chain._terms)) <= overlap


def test_dense_random_factors_have_a_meeting_rate():
    assert meeting_rate(Checker(gallery.random_markov_grid(200)._terms)) > 0.02


@pytest.mark.parametrize("scale", [0.5, 1.5])
def test_signs_are_those_of_the_sum(scale):
    walk = sparse.eye(40, k=1) + sparse.eye(40, k=-1)
    dip = np.ones(50), np.exp(-((np.arange(50) - 33.0) ** 2))
    op = KroneckerOperator(
        [(walk, dip[0]), (-scale * walk @ sparse.diags(np.linspace(0, 1, 40)), dip[1])]
    )
    assert (Checker(op._terms).negative < 1e-12) == (scale < 1)


@pytest.mark.parametrize("fault", [None, "a second trap", "a way out"])
def test_an_absorbing_state(fault):
    n = 30
    count = np.arange(n, dtype=float)
    dies = sparse.diags(count[1:], -1)
    born = sparse.diags(count[:-1] + (fault == "a way out") * 1e-300, 1)
    spared = (count != 7) if fault == "a second trap" else np.ones(n)
    chain = MarkovGenerator(
        [(dies, spared), (born, spared), (None, sparse.diags(1.0 * spared) @ dies)]
    )
    assert absorbs_everything(chain._terms, (0, 0), (count, count)) == (fault is None)
