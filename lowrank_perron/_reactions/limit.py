"""Where a chain on listed states ends up from its start, and where it is on the way.

The time spent on the way is the stationary vector of a chain that starts afresh
whenever it arrives. A matrix of rates has the rate from j to i as its entry (i, j).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._proof.classes import reached
from .._proof.links import MatrixLinks
from .._solvers.full_size.sweeps import preconditioned
from .._types import EPS, TINY, Array

_RARE = 1e-250  # a chance that would underflow in a product with rates
_LOST = 1e-6  # of the mass: more than round-off fails to arrive
_LAST_STEPS = 64  # enough to climb from a well of hundreds of molecules

#: Takes an irreducible chain and a guess. Returns its distribution and the error.
Solver = Callable[[sparse.csr_array, Array], tuple[Array, float]]


class Limit(NamedTuple):
    """The long run of a chain."""

    #: The distribution at the end, and its estimated error in the 1-norm.
    final: Array
    error: float
    #: For a transient state, the chance that its class is entered times its share of
    #: the time spent there. If there are several ends, it is at least the chance of
    #: being there shortly before the class is left: a rare count may decide the end.
    #: Leaving out states costs accuracy by this weight, as by their final probability.
    passing: Array
    #: The number of closed classes that the start leads to.
    n_ends: int


def classes(rates: sparse.csr_array) -> tuple[Array, Array]:
    """Return each state's communicating class, and whether each class is closed."""
    count, labels = csgraph.connected_components(rates, connection="strong")
    left = labels[rates.indices]
    crosses = left != labels.repeat(np.diff(rates.indptr))
    return labels, np.bincount(left[crosses], minlength=count) == 0


def long_run(
    rates: sparse.csr_array,
    start: int,
    guess: Array,
    solve: Solver,
    estimate: Solver | None = None,
) -> Limit:
    """Return the limit from the state `start`.

    The way to a single end changes nothing but `passing`, so it is left to `estimate`.
    """
    size, entry = rates.shape[0], np.eye(1, rates.shape[0], start)[0]
    labels, is_closed = classes(rates)
    is_final, is_reached = is_closed[labels], labels == labels[start]
    if not is_final[start]:
        is_reached = reached(rates.T, entry > 0)
    ends = np.flatnonzero(is_reached & is_final)
    ends = ends[np.argsort(labels[ends], kind="stable")]
    names, first, sizes = np.unique(labels[ends], return_index=True, return_counts=True)
    chances: Array = np.ones(len(is_closed))
    passing, error = np.zeros(size), 0.0
    if not is_final[start]:
        is_choice = len(names) > 1
        way = solve if is_choice else estimate or solve
        times, error = _times(rates, is_reached & ~is_final, labels, entry, guess, way)
        targets = np.arange(size).repeat(np.diff(rates.indptr))
        crosses = labels[targets] != labels[rates.indices]
        flows = rates.data * times[rates.indices] * crosses
        chances = np.bincount(labels, entry + np.bincount(targets, flows, size))
        if not is_choice and error < np.inf:
            error = 0.0
        if chances[names].sum() < 1 - _LOST:  # the way out of a deep well underflowed
            chances[:], error = 1.0, np.inf if is_choice else error
        shares = times / (np.bincount(labels, times) + TINY)[labels]
        passing = shares * chances.clip(0, 1)[labels]
        if is_choice:
            exits = np.bincount(rates.indices, flows, size).clip(0, 1)
            passing = np.maximum(passing, _last_steps(rates, labels, times, exits))
    final = np.zeros(size)
    final[ends] = chances[labels[ends]] / chances[names].sum()
    for begin, count in zip(first[sizes > 1], sizes[sizes > 1], strict=True):
        states = ends[begin : begin + count]
        if weight := final[states[0]]:
            within = rates if count == size else rates[states][:, states]
            x, miss = solve(within, guess[states])
            final[states], error = weight * x, error + weight * miss
    return Limit(final, float(error), passing, len(names))


def _last_steps(
    rates: sparse.csr_array, labels: Array, times: Array, exits: Array
) -> Array:
    """Run the chain backwards within each class, from the chances of its `exits`.

    Return the greatest chance that each state has at any step.
    """
    cyclic = np.flatnonzero((times > 0) & (np.bincount(labels) > 1)[labels])
    visits = (times * (np.ones(len(times)) @ rates))[cyclic] + TINY
    links, labels = sparse.coo_array(rates[cyclic][:, cyclic]), labels[cyclic]
    links.data *= times[cyclic][links.col] * (labels[links.row] == labels[links.col])
    greatest, chances, flows = exits.copy(), exits[cyclic], sparse.csr_array(links.T)
    for _ in range(_LAST_STEPS):
        chances = flows @ (chances / visits)
        greatest[cyclic] = np.maximum(greatest[cyclic], chances)
    return greatest


def _times(
    rates: sparse.csr_array,
    is_passed: Array,
    labels: Array,
    source: Array,
    guess: Array,
    solve: Solver,
) -> tuple[Array, float]:
    """Return the mean time spent in each state that `is_passed`, and their error."""
    outflow, times = np.ones(len(labels)) @ rates, np.zeros(len(labels))
    is_late = is_passed & reached(
        rates.T, is_passed & (np.bincount(labels) > 1)[labels]
    )
    if len(early := np.flatnonzero(is_passed & ~is_late)):
        # None of these comes twice, so a sweep is exact: scipy numbers along the links.
        early = early[np.argsort(labels[early])]
        links = MatrixLinks(sparse.csr_array(rates[early][:, early]), -outflow[early])
        sweep = preconditioned(links, outflow[early])[0]
        times[early] = sweep.expand(sweep.reduce(source[early]))
    late = np.flatnonzero(is_late)
    late = late[np.argsort(labels[late], kind="stable")]
    inflow, leaving = (source + rates @ times)[late], (~is_late @ rates)[late]
    if not inflow.any():
        return times, EPS * np.sqrt(len(early))
    pace = outflow[late].max()
    afresh = sparse.csr_array(
        (pace * (inflow / inflow.sum()).clip(_RARE) * (inflow > 0))[:, None]
    )
    cycle = sparse.bmat(
        [[rates[late][:, late], afresh], [sparse.csr_array(leaving[None]), None]]
    )
    x, error = solve(
        sparse.csr_array(cycle), np.append(guess[late], guess[late] @ leaving / pace)
    )
    times[late] = x[:-1] * (inflow.sum() / (leaving @ x[:-1] + _RARE))
    return times, error
