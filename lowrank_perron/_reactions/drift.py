"""A proof that a distribution on finitely many states is near the whole network's.

Let Q be the generator on all the counts that can be reached, and s one state. If h >= 0
has ``Q h <= -1`` off s, there is one stationary distribution, and it is within
``2 h @ abs(p Q)`` of any p in the 1-norm (see `_proof.hitting`). Here ``p Q`` includes
the flux out of p's states, so nothing beyond them can hide.

Such an h is pieced together. A weighted total V of the counts has ``Q V <= -1`` outside
a finite core, which is the drift condition of Foster and Lyapunov. On a larger region,
g bounds the time to hit s, where leaving for a state y costs ``V(y) + H``. If g <= H on
the core, then ``h = min(g, V + H)`` will do. Since V grows with every count, the chain
does not explode either.

V is found by a linear programme. A propensity that is not mass action in one species
cannot be bounded at large counts, so its reaction must not raise V.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse, special
from scipy.sparse import csgraph

from .._proof.links import MatrixLinks
from .._solvers.full_size.elimination import Elimination
from .._types import EPS, Array
from .scheme import Scheme
from .states import Listing, Moves

#: The core and the region, as multiples of the level at which the drift changes sign.
_CORE, _REGION = 1.1, 1.5
_MOST_STATES, _MOST_SECONDS = 2**19, 0.5  # of the box around the region, and of its LU
_MOST_TIED = 2**14  # joint states of one axis
_SAMPLES = 2.0 ** np.arange(-3, 12, 0.25)  # multiples of a mean at which V is fitted
_ROOM = 1e-3  # the share of an inequality that is spent on making it safe to check


#: What `Reaction.as_power` returns.
_Power = tuple[str | None, int, float] | None


class _Drift(NamedTuple):
    """``Q (weights @ x) <= level - slopes @ x`` at all counts x."""

    weights: Array
    slopes: Array
    level: float


def proved_distance(scheme: Scheme, states: Array, p: Array) -> float:
    """Bound the 1-norm error of the distribution p on these states, or return inf."""
    moves, mode = Moves(scheme, {}), states[:, [p.argmax()]]
    if (drift := _find_drift(scheme, states @ p + 1)) is None:
        return math.inf
    steps = np.abs(drift.slopes @ moves.changes).max()
    top = max(_REGION * drift.level, drift.slopes @ mode[:, 0]) + 2 * steps
    if (region := _region(moves, drift.slopes, top)) is None:
        return math.inf
    weights = drift.weights * (1 + _ROOM) / ((_CORE - 1) * drift.level)
    is_core = drift.slopes @ region.states <= _CORE * drift.level
    longest = _longest_time(moves, region, mode, weights, is_core)
    # States that cannot be reached are not covered, and hold only a solver's noise.
    is_covered = (region.find(states) >= 0) | (drift.slopes @ states > top)
    dropped, states, p = p @ ~is_covered, states[:, is_covered], p[is_covered]
    rates = moves.rates(states) * p
    fired, sources = rates.nonzero()
    flows, targets = rates[fired, sources], moves.after(states[:, sources], fired)
    touched = Listing(np.hstack([states, targets]))
    inflow = np.bincount(touched.find(targets), flows, len(touched))
    outflow = np.bincount(touched.find(states)[sources], flows, len(touched))
    residual = np.abs(inflow - outflow) + _slack(moves) * (inflow + outflow)
    bound = 2 * residual @ (weights @ touched.states + longest) / p.sum() + 2 * dropped
    return float(bound * (1 + _ROOM) + len(p) * EPS)


def _slack(moves: Moves) -> float:
    """Bound the relative round-off of a sum of propensities."""
    return EPS * (64 + sum(moves.changes.shape))


def _find_drift(scheme: Scheme, scales: Array) -> _Drift | None:
    """Choose weights that keep the level low, for slopes of one over `scales`."""
    from scipy.optimize import linprog

    names, S = scheme.moving, scheme.changes().astype(float)
    terms = [r.as_power(scheme.fixed) for r in scheme.reactions]
    is_other = np.array([term is None for term in terms])
    if (S[:, is_other] >= 0).all(axis=0).any() and not scheme.caps:
        return None
    slopes = np.array([s not in scheme.caps for s in names]) / scales
    # The unknowns are the weights, and then a bound on each species' part of the drift.
    count, blocks, limits = len(names), [], []
    for i, s in enumerate(names):
        counts = np.unique(
            np.r_[:8, _SAMPLES * scales[i]].round().clip(0, scheme.caps.get(s))
        )
        part = _parts(terms, s, counts) @ S.T
        sizes = 1 + np.abs(part).max(axis=1)
        blocks.append(np.c_[part, -np.eye(count)[[i] * len(counts)]] / sizes[:, None])
        limits.append(-(1 + 10 * _ROOM) * slopes[i] * counts / sizes)
    blocks.append(np.c_[S[:, is_other].T, np.zeros((is_other.sum(), count))])
    limits.append(np.zeros(is_other.sum()))
    steady = S @ _parts(terms, None, np.zeros(1))[0]
    ranges = [(0, None)] * count + [(None, None)] * count
    best = linprog(
        np.r_[steady, np.ones(count)],
        np.vstack(blocks),
        np.hstack(limits),
        bounds=ranges,
    )
    if not (best.success and best.x[:count].any()):
        return None
    # On a binary lattice the signs of the changes of V are exact.
    for bits in range(20, 36):
        unit = 2.0 ** (math.frexp(best.x[:count].max())[1] - bits)
        weights = unit * np.round(best.x[:count].clip(0) / unit)
        gains = weights @ S
        if (gains[is_other] <= 0).all() and weights[slopes > 0].all():
            level = _greatest(terms, gains, None, 0.0, 0)
            for s, slope in zip(names, slopes, strict=True):
                level += _greatest(terms, gains, s, slope, scheme.caps.get(s))
            return (
                _Drift(weights, slopes, max(level, 1.0)) if level < math.inf else None
            )
    return None


def _parts(terms: Sequence[_Power], species: str | None, counts: Array) -> Array:
    """Return, a column a reaction, the propensities that read this species alone."""
    columns = [
        term[2] * special.binom(counts, term[1])
        if term and term[0] == species
        else 0 * counts
        for term in terms
    ]
    return np.array(columns).T


def _greatest(
    terms: Sequence[_Power],
    gains: Array,
    species: str | None,
    slope: float,
    cap: int | None,
) -> float:
    """Bound one species' part of the drift, plus ``slope * x``, over all its counts."""
    above = Polynomial([0.0, slope * (1 + _ROOM)])
    for term, gain in zip(terms, gains, strict=True):
        if term and term[0] == species and gain:
            choices = (
                Polynomial.fromroots(range(term[1])) if term[1] else Polynomial([1])
            )
            factor = term[2] * gain / math.factorial(term[1])
            above += choices * (factor + 1e-9 * abs(factor))  # for the round-off
    if cap is None:
        rise = above.deriv().trim().coef
        if rise[-1] > 0:
            return math.inf
        # Beyond this, the leading term outweighs the positive ones (Cauchy's bound).
        cap = math.ceil(1 + rise.max() / -rise[-1]) if rise.max() > 0 else 0
    return float(above(np.arange(cap + 1.0)).max()) if cap <= _MOST_STATES else math.inf


def _region(moves: Moves, slopes: Array, top: float) -> Listing | None:
    """List every state with ``slopes @ x <= top`` that the chain could enter."""
    scheme, states = moves.scheme, np.zeros((0, 1), np.int64)
    for axis in scheme.axes:
        slope = slopes[len(states)]
        if scheme.caps.keys() >= set(axis):
            try:
                own = scheme.reachable(axis, scheme.caps, _MOST_TIED).T
            except MemoryError:
                return None
        elif len(axis) == 1:
            step = np.gcd.reduce(moves.changes[len(states)])
            first = scheme.initial[axis[0]] % step
            own = np.arange(first, int(top / slope) + 1, step)[None]
        else:
            return None
        if own.shape[1] * states.shape[1] > _MOST_STATES:
            return None
        states = np.vstack(
            [states.repeat(own.shape[1], 1), np.tile(own, states.shape[1])]
        )
        states = states[:, slopes[: len(states)] @ states <= top]
    listing = Listing(states)
    is_door = (listing.states == moves.start).all(axis=0)
    for r, change in enumerate(moves.changes.T):
        before = listing.states - change[:, None]
        outer = np.flatnonzero((before >= 0).all(axis=0) & (slopes @ before > top))
        is_door[outer] |= moves.rates(before[:, outer], False)[r] > 0
    fired, sources = moves.rates(listing.states, False).nonzero()
    targets = listing.find(moves.after(listing.states[:, sources], fired))
    # One more node leads to every door, and takes every move that leaves.
    size, doors = len(listing), np.flatnonzero(is_door)
    links = np.r_[sources, 0 * doors + size], np.r_[targets % (size + 1), doors]
    graph = sparse.csr_matrix((np.ones(len(links[0])), links), (size + 1,) * 2)
    entered = csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:]
    return Listing(listing.states[:, entered]) if len(entered) else None


def _longest_time(
    moves: Moves, region: Listing, pin: Array, weights: Array, is_core: Array
) -> float:
    """Return H, a bound on the mean time to hit `pin` from the core. Or inf."""
    table = moves.rates(region.states, False)
    size, home = len(region), region.find(pin)[0]
    if home < 0:
        return math.inf
    table[:, home] = 0
    fired, sources = table.nonzero()
    rates, beyond = table[fired, sources], moves.after(region.states[:, sources], fired)
    targets = region.find(beyond)
    inner = (targets >= 0) & (targets != home)
    links = sparse.csr_array(
        (rates[inner], (targets[inner], sources[inner])), (size, size)
    )
    outflow = np.where(np.arange(size) == home, 1.0, table.sum(axis=0))
    leaving = np.bincount(sources, rates * (targets < 0), size)
    costs = 1 + np.bincount(sources, rates * (targets < 0) * (weights @ beyond), size)
    plan = Elimination(MatrixLinks(links, -outflow))
    if plan.price.seconds > _MOST_SECONDS or not (solve := plan.factor(outflow, links)):
        return math.inf
    with np.errstate(all="ignore"):  # whatever goes wrong fails the check
        times, chances = solve(2 * costs, True), solve(leaving, True)
        longest = (1 + _ROOM) * np.max((times / (1 - chances))[is_core], initial=0)
        g = times + longest * chances
        spent = (costs + longest * leaving + g @ links) * (1 + _slack(moves))
        holds = (g >= 0).all() and (outflow * g >= spent).all()
    return float(longest) if holds and (g[is_core] <= longest).all() else math.inf
