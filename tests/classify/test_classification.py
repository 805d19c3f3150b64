"""The classification, against the assembled matrix and against closed forms."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from lowrank_perron import KroneckerOperator, MarkovGenerator, TrainOperator, gallery
from lowrank_perron._classify import Classification, Kind, classification
from lowrank_perron._classify.nonnegative import nonnegative_train
from lowrank_perron._classify.products import Products
from lowrank_perron._results import cores as tt

FILL, EMPTY = np.eye(2, k=-1), np.eye(2, k=1)  # on columns
VOID, FULL = np.eye(2)


def up(n):
    return np.eye(n, k=1)


def down(n):
    return np.eye(n, k=-1)


def by_hand(moves, tilts=None):
    """Return the terms of a generator on columns, each move beside its outflow."""
    terms = []
    for move, tilt in zip(moves, tilts or [1.0] * len(moves), strict=True):
        leaving = {k: f if f.ndim == 1 else f.sum(axis=0) for k, f in move.items()}
        first = next(iter(move))
        terms.append(move | {first: tilt * move[first]})
        terms.append(leaving | {first: -leaving[first]})
    return terms


def lane(d, back=0.0):
    hops = [{k: (0.3 + k / 7) * EMPTY, k + 1: FILL} for k in range(d - 1)]
    hops += [{k: back * FILL, k + 1: EMPTY} for k in range(d - 1) if back]
    return [{0: 0.7 * FILL}, *hops, {d - 1: 0.1 * EMPTY}]


def facts_of(terms, shape):
    return Classification(KroneckerOperator(terms, shape))


@pytest.fixture(params=["listed", "in products"])
def either_way(request, monkeypatch):
    if request.param == "in products":
        monkeypatch.setattr(classification, "_FEW_STATES", 0)
        monkeypatch.setattr(classification, "_MOST_STATES", 0)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("d", [2, 3, 6])
def test_each_kind_in_each_time_and_orientation(d):
    shape = (2,) * d
    Q = KroneckerOperator(by_hand(lane(d)), shape)
    one = KroneckerOperator([{0: np.ones(2)}], shape)
    end = KroneckerOperator([{0: FULL, d - 1: FULL}], shape)
    for A, kind, level in [
        (Q, Kind.CHAIN, 0),
        (one + Q / 16, Kind.CHAIN, 1),
        (Q + 2.5 * one, Kind.CHAIN, 2.5),
        (Q - 1e-3 * end, Kind.KILLED, 0),
        (one + Q / 16 - 1e-3 * end, Kind.KILLED, 1),
    ]:
        for by_rows in (False, True):
            facts = Classification(A.T if by_rows else A)
            if by_rows and facts.kind is Kind.KILLED and level == 1:
                assert facts.level == 1  # its columns may be below one as well
                continue
            assert (facts.kind, facts.by_rows) == (kind, by_rows)
            assert facts.level == pytest.approx(level, abs=1e-14)
            assert facts.slack < 1e-11
            assert facts.is_metzler
    assert Classification(Q + 1e-3 * end).kind is Kind.GENERAL


@pytest.mark.parametrize("seed", range(40))
def test_a_sum_of_products_gets_nonnegative_cores_exactly_if_it_is_nonnegative(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 4, 5).tolist())
    parts, dense = [], np.zeros(shape)
    for _ in range(5):
        axes = rng.choice(5, rng.integers(1, 4), replace=False).tolist()
        vectors = {k: 1.0 * rng.integers(-(seed % 2), 3, shape[k]) for k in axes}
        parts.append((float(rng.integers(-2, 4)), vectors))
        lines = [vectors.get(k, np.ones(n)) for k, n in enumerate(shape)]
        dense += parts[-1][0] * tt.to_dense(tt.product(lines))
    order = rng.permutation(5).tolist()
    touching = Products(shape, [(w / 3, v) for w, v in [*parts, (-dense.min(), {})]])
    cores = nonnegative_train(touching, order)
    assert min(core.min() for core in cores) >= 0
    # With no absolute tolerance, every zero must be exact.
    assert_allclose(
        tt.to_dense(cores), (dense - dense.min()).transpose(order) / 3, 1e-12
    )
    below = Products(shape, [*parts, (-dense.min() - 1e-9, {})])
    assert nonnegative_train(below, order) is None


def test_a_rare_killing_on_many_axes_is_kept_however_it_is_written():
    d, shape = 200, (2,) * 200
    rare = dict.fromkeys(range(d), FULL)
    coin = tt.product([np.array([0.6, 0.4])] * d)
    for terms, share in [
        ([rare | {0: -FULL}], 1.0),
        ([rare | {0: -np.ones(2), 1: np.ones(2)}, rare | {0: VOID, 1: VOID}], 4.0),
    ]:
        facts = facts_of([*by_hand(lane(d)), *terms], shape)
        assert (facts.kind, facts.level) == (Kind.KILLED, 0)
        killing = facts.killing(range(d))
        assert tt.rank(killing) <= 6
        assert tt.inner(killing, coin) == pytest.approx(
            share * 0.4**d, rel=1e-11, abs=0
        )


def test_large_terms_that_cancel_do_not_hide_a_tiny_one():
    rng, rates = np.random.default_rng(4), np.array([0.1, 0.7, 0.3])
    terms = by_hand([{0: rng.random((3, 3)), 1: rates}])
    assert facts_of(terms, (3, 3, 3)).chain_eigenvalue == 0
    leaky = facts_of([*terms, {2: -1e-30 * rates}], (3, 3, 3))
    expected = np.broadcast_to(1e-30 * rates, (3, 3, 3))
    assert_allclose(tt.to_dense(leaky.killing(range(3))), expected, rtol=1e-12)
    assert_allclose(leaky.leak.killing, expected.ravel(), rtol=1e-12)
    growing = facts_of([*terms, {2: 1e-30 * rates}], (3, 3, 3))
    assert growing.kind is Kind.GENERAL


@pytest.mark.parametrize("seed", range(10))
def test_the_slack_of_a_chain_covers_its_exact_sums(seed):
    rng = np.random.default_rng(seed)
    A = rng.random((9, 9)) * 10.0 ** rng.integers(-6, 6, 9)
    A -= np.diag(A.sum(axis=0))
    facts = Classification.of_matrix(sparse.csr_array(A))
    exact = max(abs(sum(map(Fraction, column))) for column in A.T)
    assert facts.chain_eigenvalue == 0
    assert exact <= facts.slack < 1.01 * exact


def test_an_operator_given_by_its_cores():
    d, shape = 40, (2,) * 40
    Q = KroneckerOperator(by_hand(lane(d)), shape)
    end = KroneckerOperator([{d - 2: FULL, d - 1: FULL}], shape)

    def as_cores(A):
        cores = []
        for core in A._train():
            cores.append(np.zeros((core.bonds[0], 2, 2, core.bonds[1])))
            cores[-1][:, core.rows, core.columns] = core.blocks.transpose(0, 2, 1)
        return TrainOperator(cores)

    assert as_cores(Q)._terms is None
    assert Classification(as_cores(Q)).chain_eigenvalue == 0
    killing = Classification(as_cores(Q - end)).killing(range(d))
    assert tt.total(killing) == pytest.approx(2.0 ** (d - 2))
    assert Classification(as_cores(Q + 9 * end)).kind in (Kind.GENERAL, Kind.UNKNOWN)


@pytest.mark.parametrize("coupling", [0.5, 1.0, 1.01])
def test_terms_of_both_signs_are_metzler_if_their_sum_is(coupling):
    flip, spin = FILL + EMPTY, FULL - VOID
    terms = [{k: flip} for k in range(30)]
    terms += [{k: coupling * spin, k + 1: flip, k + 2: spin} for k in range(28)]
    assert facts_of(terms, (2,) * 30).is_metzler is (coupling <= 1)


def east(d, tilt):
    flip = np.array([[-0.2, 0.8 * tilt], [0.2 * tilt, -0.8]])
    return [{0: flip}] + [{k - 1: FULL, k: flip} for k in range(1, d)]


def test_a_tilted_reversible_generator_is_symmetrised_by_its_equilibrium():
    logs = facts_of(east(300, 0.9), (2,) * 300).symmetrising_logs
    assert_allclose(np.exp(2 * np.array(logs)), [[1, 0.25]] * 300, rtol=1e-12)


def test_scalings_make_the_matrix_symmetric_or_are_refused():
    def scaled(A):
        if (logs := Classification(A).symmetrising_logs) is None:
            return None
        w = tt.to_dense(tt.product(np.exp(g) for g in logs)).ravel()
        return A.to_sparse().toarray() * w / w[:, None]

    closed = KroneckerOperator(by_hand(lane(5, back=0.4)[1:-1]), (2,) * 5)
    for A in closed, gallery.cubic_habitat(5), gallery.convection_diffusion(9, 3.0):
        S = scaled(A)
        assert_allclose(S, S.T, rtol=1e-10, atol=1e-12)
    ring = [{k: 2 * EMPTY, (k + 1) % 4: FILL} for k in range(4)]
    ring += [{k: FILL, (k + 1) % 4: EMPTY} for k in range(4)]
    assert scaled(KroneckerOperator(by_hand(ring), (2,) * 4)) is None
    assert scaled(gallery.exclusion_process(5)) is None


def test_conserved_totals_and_remainders_are_found():
    def laws(events):
        return Classification(MarkovGenerator(events, (6, 6, 6))).conserved

    dimer = [{0: np.eye(6, k=-2), 1: up(6)}, {1: down(6), 2: up(6)}]
    assert np.abs(laws(dimer).totals).tolist() == [[1, 2, 2]]
    leaky = laws([*dimer, {2: down(6)}])
    assert (len(leaky.totals), leaky.remainders[2].tolist()) == (0, [[1, 0, 0]])
    assert not laws([*dimer, {2: down(6)}, {0: up(6)}]).exist
    hops = [{k: down(6), k + 1: up(6)} for k in (0, 1)]
    (c,) = laws([*hops, {0: np.eye(6, k=3)}]).remainders[3]
    assert c[0] == c[1] == c[2] != 0


@pytest.mark.parametrize("seed", range(20))
def test_something_is_conserved_exactly_if_the_steps_miss_a_point(seed):
    steps = np.random.default_rng(seed).integers(-2, 3, (4, 3))
    events = [[np.eye(5, k=s) for s in step] for step in steps if step.any()]
    minors = [round(np.linalg.det(m)) for m in itertools.combinations(steps, 3)]
    found = Classification(MarkovGenerator(list(map(tuple, events)))).conserved
    assert found.exist == (np.gcd.reduce(minors) != 1)
    assert not (steps @ found.totals.T).any()
    assert not any((steps @ c.T % p).any() for p, c in found.remainders.items())


def test_an_axis_with_two_closed_classes_splits_the_grid():
    ruin = (up(5) + down(5)) * np.array([0, 1, 1, 1, 0])[:, None]
    facts = Classification(MarkovGenerator([{0: ruin}, {1: up(3)}], (5, 3)))
    assert [axis.is_closed.sum() for axis in facts.axis_classes] == [2, 1]
    assert facts.is_split
