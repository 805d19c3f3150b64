"""Means and passage times on grids that only a tensor train can hold."""

import itertools
import math

import mean_cases
import numpy as np
import pytest
from mean_cases import LOWER, OFF, ON, RAISE, assert_proved, no_full_size, parts

import lowrank_perron as lrp
from lowrank_perron import gallery, passage_time, stationary_mean
from lowrank_perron._proof.poisson import residual_bound
from lowrank_perron._results import cores as tt


def test_an_estimate_claims_no_proof():
    result = stationary_mean(gallery.exclusion_process(30), {29: ON}, rtol=1e-4)
    assert result.value == pytest.approx(32 / 122, rel=1e-4)
    assert result.converged
    assert not result.proven
    assert result.bounds == (-math.inf, math.inf)
    assert "prove=True" in result.message


def test_thirty_parts_are_all_down():
    chain, down = parts(30, 2, 1)
    exact = mean_cases.time_to_fail(30, 2, 1)
    time = passage_time(chain, down, (0,) * 30, rtol=1e-4, prove=True)
    assert_proved(time, exact, 1e-4)
    assert passage_time(chain, down, (0,) * 30).value == pytest.approx(exact, rel=1e-6)


def test_a_time_too_long_to_prove_is_estimated():
    chain, down = parts(30, 1, 1)
    exact = mean_cases.time_to_fail(30, 1, 1)
    with pytest.warns(lrp.ConvergenceWarning, match="only proved to lie between"):
        time = passage_time(chain, down, (0,) * 30, rtol=1e-5, prove=True)
    assert time.bounds[0] < exact < time.bounds[1]
    assert time.value == pytest.approx(exact, rel=1e-5)


def test_a_union_of_many_products():
    chain = parts(26, 0.01, 1)[0]
    any_two = [dict.fromkeys(pair, ON) for pair in itertools.combinations(range(26), 2)]
    time = passage_time(chain, any_two, (0,) * 26, prove=True)
    assert_proved(time, 1 / 0.26 + (1 + 1 / 0.26) / 0.25)


def test_a_mean_of_both_signs():
    lane, spin = gallery.exclusion_process(25), ON - OFF
    # The lane looks the same with its ends, and its particles and holes, exchanged.
    for prove in False, True:
        zero = stationary_mean(lane, [{0: spin}, {24: spin}], rtol=1e-3, prove=prove)
        assert abs(zero.value) <= zero.error_estimate <= 2e-3
    last = stationary_mean(lane, {24: ON - 0.26}, rtol=1e-3)
    assert last.value == pytest.approx(27 / 102 - 0.26, rel=1e-3)


def test_axes_without_influence_are_left_out():
    cascade, counts = gallery.signalling_cascade(20, 32), np.arange(32)
    second = stationary_mean(cascade, {1: counts})
    assert second.proven
    assert second.value == pytest.approx(9.297143223, abs=1e-9)
    rates = np.diag(np.full(31, 0.7), 1) + np.diag(0.07 * counts[1:], -1)
    exact = mean_cases.hitting_time(rates, counts >= 30, 4)
    assert_proved(passage_time(cascade, {0: counts >= 30}, (4,) * 20), exact)


@pytest.mark.parametrize("is_mean", [True, False])
def test_long_axes_are_proved_under_a_weight(is_mean, monkeypatch):
    from lowrank_perron._solvers.backward import train

    scales = train._scales
    monkeypatch.setattr(train, "_scales", lambda *given: [next(scales(*given))])
    chain, counts = gallery.jackson_network(3, 16), np.arange(16)
    call = stationary_mean if is_mean else passage_time
    arguments = (
        ({2: counts},) if is_mean else ({2: counts >= 12, 1: counts > 0}, (0, 0, 0))
    )
    exact = call(chain, *arguments, rtol=1e-9)
    assert "full size" in exact.message
    with no_full_size():
        assert_proved(call(chain, *arguments, rtol=1e-4, prove=True), exact.value, 1e-4)


def test_the_scaled_residual_sees_a_wrong_entry():
    chain, order = gallery.jackson_network(3, 6), range(3)
    rng, Q = np.random.default_rng(0), chain.to_sparse().T
    scales = [0.1 ** rng.permutation(6) for _ in order]
    for state in rng.integers(6, size=(5, 3)):
        h = tt.product([1.0 * (np.arange(6) == i) for i in state])
        residual = Q @ tt.to_dense(h).ravel() * tt.to_dense(tt.product(scales)).ravel()
        bound = residual_bound(chain, 0.0, h, [], 0.0, order, scales=scales)
        assert 1 <= bound / np.abs(residual).max() < 10


def test_a_conserved_total():
    def ring(n):
        hops = [{k: LOWER, (k + 1) % n: RAISE} for k in range(n)]
        return lrp.MarkovGenerator(hops, (2,) * n)

    start, pair = (1, 1, 1) + (0,) * 9, {8: ON, 9: ON}
    exact = passage_time(ring(12), pair, start, rtol=1e-9).value
    with no_full_size():
        assert_proved(passage_time(ring(12), pair, start, prove=True), exact)
    crowd = passage_time(ring(40), dict.fromkeys(range(4), ON), start + (0,) * 28)
    assert crowd.value == math.inf
    assert "conserved" in crowd.message
    with pytest.warns(lrp.NonUniqueWarning), no_full_size():
        assert not stationary_mean(ring(12), {0: ON}, rtol=1e-3).proven


def test_a_trap_that_is_not_found_is_never_called_finite():
    # Axis 0 can fail for good, but only from a state that no descent passes.
    down = dict.fromkeys(range(24), ON)
    alternating = {k: (ON, OFF)[k % 2] for k in range(1, 7)}
    events = [{0: np.array([[0, 0, 0], [2.0, 0, 0], [0, 0, 0]]) + np.diag([2.0, 0], 1)}]
    events += [{0: np.diag([0, 1.0], 1)} | alternating]
    events += [{k: 2 * RAISE + LOWER} for k in range(1, 24)]
    chain = lrp.MarkovGenerator(events, (3,) + (2,) * 23)
    with pytest.warns(lrp.ConvergenceWarning), no_full_size():
        time = passage_time(chain, down | {0: [0, 1, 0]}, (0,) * 24, rtol=1e-3)
    assert time.bounds[1] == math.inf


def test_an_operator_without_terms():
    lane = gallery.exclusion_process(20)
    dense = []
    for core in lane._train():
        dense.append(np.zeros((core.bonds[0], 2, 2, core.bonds[1])))
        dense[-1][:, core.rows, core.columns] = core.blocks.transpose(0, 2, 1)
    stay = [np.eye(2)[None, :, :, None]] * 20
    steps = lrp.TrainOperator(stay) + lrp.TrainOperator(dense) / 32
    twice = steps @ steps
    assert twice._terms is None
    with no_full_size():
        mean = stationary_mean(twice, {19: ON}, rtol=1e-3, prove=True)
        time = passage_time(steps, {19: ON}, (0,) * 20, rtol=1e-4, prove=True)
    assert_proved(mean, 22 / 82, 1e-3)
    assert_proved(time, 32 * 20, 1e-4)
