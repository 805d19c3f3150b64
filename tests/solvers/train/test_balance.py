"""Reversible chains, whose trains come from detailed balance."""

import itertools

import many_axes_family as family
import numpy as np
import pytest
from many_axes_family import Case, down, up
from numpy.testing import assert_allclose

import lowrank_perron as lrp
from lowrank_perron._results import cores as tt
from lowrank_perron._solvers.train.balance import balanced

SPIN = np.array([-1.0, 1.0])


def cores_of(events, shape):
    terms = lrp.MarkovGenerator(events, shape)._terms
    with np.errstate(all="ignore"):
        found = balanced(terms, range(len(shape)), 160)
    return found and found[0]


def heat_bath(fields, couplings):
    """Return events whose rates are sums over the neighbours' spins, not products."""
    d, events = len(fields), []
    for k in range(d):
        near = [j for j in (k - 1, k + 1) if 0 <= j < d]
        for spins in itertools.product((0, 1), repeat=len(near)):
            pairs = list(zip(near, spins, strict=True))
            h = fields[k] + sum(couplings[min(j, k)] * SPIN[s] for j, s in pairs)
            flip = up(2, 1 / (1 + np.exp(-2 * h))) + down(2, 1 / (1 + np.exp(2 * h)))
            events.append({k: flip} | {j: np.eye(2)[s] for j, s in pairs})
    return events


def reversible(rng):
    """Return a pairwise law on a random graph, with moves of one axis and of two."""
    shape = tuple(rng.integers(2, 4, rng.integers(3, 6)).tolist())
    d, events = len(shape), []
    J = np.triu(rng.normal(size=(d, d)) * (rng.random((d, d)) < 0.5), 1)
    J += J.T
    logs = [rng.normal(size=n) for n in shape]
    for k, sign in itertools.product(range(d), (1, -1)):
        pulls = {j: np.exp(sign * J[k, j] / 2 * np.arange(shape[j])) for j in range(d)}
        events.append(pulls | {k: np.diag(np.exp(sign * np.diff(logs[k]) / 2), sign)})
    if not (J[0].any() or J[1].any()):
        steps = [np.exp(np.diff(log) / 2) for log in logs]
        events.append({0: np.diag(steps[0], 1), 1: np.diag(1 / steps[1], -1)})
        events.append({0: np.diag(1 / steps[0], -1), 1: np.diag(steps[1], 1)})
    return Case(shape, events)


@pytest.mark.parametrize("seed", range(15))
def test_the_cores_are_the_stationary_distribution(seed):
    case = reversible(np.random.default_rng(seed))
    cores = cores_of(case.events, case.shape)
    assert min(core.min() for core in cores) >= 0
    assert_allclose(tt.to_dense(cores), family.exact(case)[1], rtol=1e-8)


@pytest.mark.parametrize("seed", range(15))
def test_one_more_move_breaks_the_balance(seed):
    rng = np.random.default_rng(seed)
    shape, events = reversible(rng)[:2]
    extra = {k: np.eye(n)[rng.integers(n)] for k, n in enumerate(shape)}
    k = int(rng.integers(len(shape)))
    extra[k] = 1e-6 * up(shape[k])
    assert cores_of([*events, extra], shape) is None


def test_a_drive_in_one_state_of_a_trillion_is_seen():
    rng, d = np.random.default_rng(0), 40
    events = heat_bath(rng.normal(size=d), rng.normal(size=d - 1))
    assert cores_of(events, (2,) * d) is not None
    drive = {k: np.eye(2)[rng.integers(2)] for k in range(d)} | {17: up(2)}
    assert cores_of([*events, drive], (2,) * d) is None


def test_a_glass_far_too_cold_to_iterate_has_exact_marginals():
    rng, d = np.random.default_rng(1), 30
    fields, couplings = rng.normal(0, 0.3, d), rng.normal(0, 12, d - 1)
    chain = lrp.MarkovGenerator(heat_bath(fields, couplings), (2,) * d)
    result = lrp.stationary_distribution(chain)
    after = np.ones(2)
    for h, J in zip(fields[:0:-1], couplings[::-1], strict=True):
        after = np.exp(J * np.outer(SPIN, SPIN)) @ (np.exp(h * SPIN) * after)
        after /= after.sum()
    first = np.exp(fields[0] * SPIN) * after
    assert_allclose(result.eigenmatrix.marginal(0), first / first.sum(), rtol=1e-9)
    assert "detailed balance" in result.message


def test_a_hub_is_set_first_wherever_it_is_listed():
    d, rng = 24, np.random.default_rng(2)
    odds = rng.uniform(0.2, 5, (d, 2))
    events = [{k: down(2)} for k in range(d)]
    events += [{d: odds[k], k: up(2)} for k in range(d)]
    for sign in 1, -1:
        pulls = {
            k: np.array([1, odds[k, 1] / odds[k, 0]]) ** (sign / 2) for k in range(d)
        }
        events.append(pulls | {d: np.eye(2, k=sign)})
    result = lrp.stationary_distribution(lrp.MarkovGenerator(events, (2,) * (d + 1)))
    hub = (1 + odds).prod(axis=0)
    assert_allclose(result.eigenmatrix.marginal(d), hub / hub.sum(), rtol=1e-9)


def test_states_without_mass_must_be_transient():
    ring = [(k, (k + side) % 5) for k in range(5) for side in (-1, 1)]
    voters = [{k: up(2), j: np.array([0, 1])} for k, j in ring]
    voters += [{k: down(2), j: np.array([1, 0])} for k, j in ring]
    assert cores_of(voters, (2,) * 5) is None

    empty = np.array([1, 0])
    gas = [{k: down(2)} for k in range(5)]
    gas += [{k: up(2), (k - 1) % 5: empty, (k + 1) % 5: empty} for k in range(5)]
    X = tt.to_dense(cores_of(gas, (2,) * 5))
    assert_allclose(np.sort(X.ravel()), [0] * 21 + [1 / 11] * 11)  # Lucas's number
