"""Seeded means and passage times with exact answers, for every route.

Small chains are solved by an elimination without subtraction, in extended precision,
and are kept off the full-size route where a kind says so. Large ones have closed forms.
"""

import contextlib
import itertools
import math
import warnings
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import lowrank_perron as lrp
from lowrank_perron._solvers.backward import full_size

RAISE, LOWER = np.eye(2, k=1), np.eye(2, k=-1)
ON, OFF = np.array([0.0, 1]), np.array([1.0, 0])


class Case(NamedTuple):
    chain: Any
    #: f, or a target and a start.
    arguments: tuple
    exact: float
    in_factors: bool = False
    rtol: float = 1e-6

    def run(self, **keywords):
        """Return the result, and the warnings."""
        call = lrp.stationary_mean if len(self.arguments) == 1 else lrp.passage_time
        route = no_full_size() if self.in_factors else contextlib.nullcontext()
        with route, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return call(self.chain, *self.arguments, rtol=self.rtol, **keywords), caught


def no_full_size():
    """Make every grid seem too large to hold."""
    return mock.patch.object(full_size, "price", return_value=math.inf)


def assert_proved(result, exact, rtol=1e-6):
    low, high = result.bounds
    assert result.proven
    assert result.converged
    assert low <= exact <= high
    assert max(result.value - low, high - result.value) <= rtol * abs(exact) * 1.001


def parts(count, failure, repair):
    events = [{k: failure * RAISE + repair * LOWER} for k in range(count)]
    return lrp.MarkovGenerator(events, (2,) * count), dict.fromkeys(range(count), ON)


def stationary(rates):
    """Return the law of an irreducible chain, by Grassmann, Taksar and Heyman."""
    P = np.array(rates, np.longdouble)
    for k in range(len(P) - 1, 0, -1):
        into = np.flatnonzero(P[:k, k])
        P[into, k] /= P[k, :k].sum()
        P[into, :k] += np.outer(P[into, k], P[k, :k])
    p = np.ones(len(P), np.longdouble)
    for k in range(1, len(P)):
        p[k] = p[:k] @ P[:k, k]
    return p / p.sum()


def hitting_time(rates, target, start):
    """Remove the other states one by one, passing on the time spent in each."""
    P, time = np.array(rates, np.longdouble), np.ones(len(rates), np.longdouble)
    for k in np.flatnonzero(~target):
        P[k, k] = 0
        if k != start:
            into = np.flatnonzero(P[:, k] * ~target)
            shares = P[into, k] / P[k].sum()
            P[into] += np.outer(shares, P[k])
            time[into] += shares * time[k]
            P[:, k] = P[k] = 0
    return time[start] / P[start, target].sum()


def time_to_fail(count, failure, repair):
    """Return the mean time until all of `count` parts are down, from none."""
    total = step = Fraction(0)
    for down in range(count):
        step = (1 + down * Fraction(repair) * step) / (
            (count - down) * Fraction(failure)
        )
        total += step
    return float(total)


def dense(products, shape):
    """Return the sum of some products of vectors, flat."""
    return sum(
        reduce(np.kron, [p.get(k, np.ones(n)) for k, n in enumerate(shape)])
        for p in products
    )


def rates_of(events, shape):
    def factor(event, k):
        given = event.get(k, np.eye(shape[k]))
        return np.diag(given) if given.ndim == 1 else given

    axes = range(len(shape))
    return sum(reduce(np.kron, [factor(event, k) for k in axes]) for event in events)


def _question(rng, rates, shape, is_mean):
    """Return a random f or passage, and its exact answer."""
    products = []
    for _ in range(rng.integers(1, 4)):
        axes = rng.permutation(len(shape))[: rng.integers(1, 4)].tolist()
        products.append({k: _vector(rng, shape[k], is_mean) for k in axes})
    values = dense(products, shape)
    if is_mean:
        given = products if rng.random() < 0.7 else values.reshape(shape)
        return (given,), float(stationary(rates) @ values)
    target = values > 0
    start = 0 if not target[0] else int(np.argmin(target))
    given = products if rng.random() < 0.7 else target.reshape(shape)
    exact = 0.0 if target.all() else float(hitting_time(rates, target, start))
    return (given, np.unravel_index(start, shape)), exact


def _vector(rng, n, is_mean):
    kind, x = rng.integers(4 if is_mean else 2), np.arange(n)
    level = rng.integers(n // 3 + 1, n) if n > 1 else 0
    return 1.0 * [x >= level, x == level, x, rng.normal(0.5, 1, n)][kind]


def _network(rng, shape, decades):
    """Return events of queues or species that feed and slow each other."""

    def rate():
        return 10 ** rng.uniform(-decades, 0)

    events, d = [], len(shape)
    for k, n in enumerate(shape):
        leaving = np.arange(n) ** rng.choice([0, 0.5, 1])
        events += [
            {
                k: rate()
                * (
                    np.eye(n, k=1)
                    + leaving[:, None] * np.eye(n, k=-1) * rng.uniform(0.7, 3)
                )
            }
        ]
        j = (k + 1) % d
        source = np.eye(n, k=-1) if rng.random() < 0.5 else rng.random(n)
        events += [{k: rate() * source, j: np.eye(shape[j], k=1)}]
    return events


def _structured(rng, is_mean, shape, decades, in_factors, rtol=1e-6):
    events = _network(rng, shape, decades)
    rates, chain = rates_of(events, shape), lrp.MarkovGenerator(events, shape)
    if rng.random() < 0.3:  # in discrete time, by steps whose size rounds nothing
        step = 2.0 ** -math.ceil(math.log2(rates.sum(axis=1).max()))
        stay = lrp.KroneckerOperator([{0: np.eye(shape[0])}], grid_shape=shape)
        rates, chain = step * rates, stay + step * chain
    return Case(chain, *_question(rng, rates, shape, is_mean), in_factors, rtol)


def matrix(rng, is_mean):
    """A sparse matrix with rates over many decades."""
    n = int(rng.integers(3, 200))
    pattern = (rng.random((n, n)) < 2 / n) | (np.roll(np.eye(n), 1, 1) > 0)
    rates = (
        pattern * (1 - np.eye(n)) * 10 ** rng.uniform(-rng.uniform(0, 14), 0, (n, n))
    )
    (given, *start), exact = _question(rng, rates, (n, 1), is_mean)
    return Case(rates - np.diag(rates.sum(axis=1)), (given, *start), exact)


def wells(rng, is_mean):
    """A walk in a rough potential, with barriers of up to hundreds."""
    n = int(rng.integers(50, 300))
    slope = rng.uniform(1, 6) * np.sin(np.arange(n - 1) / rng.uniform(3, 12)) + 0.2
    rates = np.diag(np.exp(-slope / 2), 1) + np.diag(np.exp(slope / 2), -1)
    return Case(rates - np.diag(rates.sum(1)), *_question(rng, rates, (n, 1), is_mean))


def small_grid(rng, is_mean):
    """A stiff network on a few axes, at full size."""
    return _structured(rng, is_mean, tuple(rng.integers(3, 8, 3).tolist()), 8, False)


def two_axes(rng, is_mean):
    """A network on two axes, in factors."""
    return _structured(rng, is_mean, tuple(rng.integers(8, 30, 2).tolist()), 2, True)


def few_axes(rng, is_mean):
    """A network on three to five axes, as a train. One axis may be long."""
    shape = (int(rng.integers(3, 14)), *rng.integers(2, 5, rng.integers(2, 5)).tolist())
    return _structured(rng, is_mean, shape, 2, True, 1e-4)


def _counted(events, births, deaths, is_mean, ends):
    """Ask of exchangeable sites, whose number that are on is a chain by itself."""
    d = len(births) - 1
    rates = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1)
    if is_mean:
        arguments, exact = ({d // 3: ON},), stationary(rates) @ np.arange(d + 1) / d
    else:
        first, last = ends
        target = dict.fromkeys(range(d), ON if last else OFF)
        arguments = target, tuple(int(k < first) for k in range(d))
        exact = hitting_time(rates, np.arange(d + 1) == last, first)
    chain = lrp.MarkovGenerator(events, (2,) * d)
    return Case(chain, arguments, float(exact), True, 1e-4)


def epidemic(rng, is_mean, d=None):
    """An SIS epidemic on the complete graph: its prevalence, or its time to die out."""
    d, R = d or int(rng.integers(16, 26)), rng.uniform(1, 3)
    outside = is_mean * 10 ** rng.uniform(-1, 1) * (R * math.exp(1 / R - 1)) ** -d / d
    events = [{k: LOWER + outside * RAISE} for k in range(d)]
    events += [
        {k: R / d * RAISE, j: ON} for k, j in itertools.permutations(range(d), 2)
    ]
    ill = np.arange(d + 1.0)
    return _counted(
        events, (R / d * ill + outside) * (d - ill), ill, is_mean, (d // 2, 0)
    )


def magnet(rng, is_mean, d=None):
    """Curie and Weiss's spins: their mean, or the time until all point up."""
    d, J, h = d or int(rng.integers(16, 26)), rng.uniform(0.6, 1.8), rng.normal(0, 0.05)
    events = [
        dict.fromkeys(range(d), np.exp(sign * J / d * (ON - OFF)))
        | {k: math.exp(sign * h) * move}
        for k in range(d)
        for sign, move in ((1, RAISE), (-1, LOWER))
    ]
    up = np.arange(d + 1.0)
    births = (d - up) * np.exp(h + J / d * (2 * up - d + 1))
    deaths = up * np.exp(-h - J / d * (2 * up - d - 1))
    return _counted(events, births, deaths, is_mean, (0, d))


def voters(rng, is_mean, d=None):
    """Noisy voters on a line, whose means obey linear equations; or failing parts."""
    d = d or int(rng.integers(16, 26))
    if not is_mean:
        failure, down = rng.uniform(1.2, 4), np.arange(d + 1.0)
        events = [{k: failure * RAISE + LOWER} for k in range(d)]
        return _counted(events, failure * (d - down), down, False, (0, d))
    gain, loss = 10 ** rng.uniform(-5, -1) * rng.uniform(0.1, 1, (2, d))
    copy = (np.eye(d, k=1) + np.eye(d, k=-1)) * rng.uniform(0.8, 1.25, (d, d))
    events = [{k: gain[k] * RAISE + loss[k] * LOWER} for k in range(d)]
    for k, j in np.argwhere(copy).tolist():
        events += [{k: copy[k, j] * RAISE, j: ON}, {k: copy[k, j] * LOWER, j: OFF}]
    means = np.linalg.solve(np.diag(gain + loss + copy.sum(axis=1)) - copy, gain)
    chain = lrp.MarkovGenerator(events, (2,) * d)
    return Case(chain, ({d // 3: ON},), means[d // 3], True, 1e-4)


def lane(rng, is_mean, d=None):
    """The exclusion process: its current, or the time that the first particle takes."""
    d = d or int(rng.integers(16, 26))
    arguments = ({d - 1: ON},) if is_mean else ({d - 1: ON}, (0,) * d)
    exact = (d + 2) / (4 * d + 2) if is_mean else d
    return Case(lrp.gallery.exclusion_process(d), arguments, exact, True, 1e-4)


def production_line(machines):
    """Return unreliable machines with buffers of five, and their output."""
    level, events = np.arange(6), []
    for m in range(0, 2 * machines, 2):
        work, failure = {m: ON}, {m: 0.01 * LOWER}
        if m > 0:
            work[m - 1], failure[m - 1] = np.eye(6, k=-1), level > 0
        if m < 2 * machines - 2:
            work[m + 1], failure[m + 1] = np.eye(6, k=1), level < 5
        events += [work, failure, {m: 0.1 * RAISE}]
    chain = lrp.MarkovGenerator(events, (2, 6) * (machines - 1) + (2,))
    return chain, ({-1: ON, -2: level > 0},)


KINDS = [matrix, wells, small_grid, two_axes, few_axes, epidemic, magnet, voters, lane]
COUNT = 30 * len(KINDS)


def case(seed):
    """Return the name of a kind, and a case. Means and passages alternate."""
    kind = KINDS[seed // 2 % len(KINDS)]
    return kind.__name__, kind(np.random.default_rng(seed), seed % 2 == 0)
