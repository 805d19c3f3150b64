"""Nonnegative cores built in one pass, from a cone of futures at each bond.

Nonnegative cores are a hidden Markov model, each of whose states has a nonnegative
future. A state and one more index give a candidate future at the next bond. A few
candidates become the next states, and the core holds the nonnegative weights that write
every candidate in terms of them. That is exact for a Markov chain along the axes, a
conserved total or a mixture of wells, whose futures are a few extreme rays. Where the
futures fill a curved set, the error falls with the square of the states' spacing.
"""

from __future__ import annotations

import numpy as np

from ..._results import cores as tt
from ..._types import EPS, TINY, Array
from .futures import Bond, Futures
from .rays import extreme_rays, rays_seconds

# Weights that keep the spread of the futures, as well as their mean, use near states
# rather than far ones. Without that, mass drifts to ever more extreme states.
_SPREAD_WEIGHT, _LEAST_SPREAD = 1e-4, 1e-3
_TEMPER = (
    0.7  # misses add partly in quadrature, so rare rows count more than their mass
)
_STRAY = 0.1  # a state is not moved if this share of the move would be below zero
_REPAIRS, _OVERSHOOT = (
    2,
    3.0,
)  # projection onto the span undoes most of a plain clipping


def from_cones(
    futures: Futures, rank: int, loss: float, centred: bool, rng: np.random.Generator
) -> tt.Cores:
    """Return a multiple of nonnegative cores, with bonds of at most `rank`.

    A state is kept only if its mass times its angle to the others' cone exceeds `loss`.
    If `centred`, each state moves by the mean miss of the rows that it serves, which
    keeps the law of the later axes. That halves the error of most trains, but where
    the past is remembered over hundreds of axes, the moves add up and do harm.
    """
    q, states, masses, error = [], np.ones((1, 1)), np.ones(1), 0.0
    for core, bond in zip(futures.cores, futures.bonds, strict=False):
        rows = tt.unfolded(tt.absorbed(states, core))
        before = np.repeat(masses, core.shape[1])
        sums = np.maximum(rows @ bond.mass, 0)
        if not (total := before @ sums) > TINY:  # the train is nothing like a law
            return tt.product([np.ones(n) for n in tt.shape(futures.cores)])
        rows, sums = rows / total, sums / total

        units = _directions(rows, bond, min(error, _SPREAD_WEIGHT))
        weights = (before * sums) ** _TEMPER
        chosen, shares = extreme_rays(
            units, weights, len(states), rank, loss**_TEMPER, rng
        )
        states = rows[chosen] / sums[chosen, None]
        # From weights on directions to chances of states, which keep each row's mass.
        shares /= np.linalg.norm(states, axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
        q.append((shares * sums[:, None]).reshape(-1, core.shape[1], len(states)))

        masses = before * sums @ shares
        misses = before[:, None] * (rows - sums[:, None] * (shares @ states))
        error = np.linalg.norm(misses, axis=1).sum() / np.linalg.norm(masses @ states)
        if centred:
            states = _moved(states, shares.T @ misses / (masses[:, None] + TINY), bond)
        states = _repaired(states, bond)
    return [*q, np.maximum(tt.absorbed(states, futures.cores[-1]), TINY)]


def pass_seconds(futures: Futures, rank: int) -> float:
    """Return the nominal time of `from_cones`."""
    total, states = 0.0, 1
    for _, n, width in map(np.shape, futures.cores[:-1]):
        rows, states = states * n, min(states * n, rank)
        total += rays_seconds(rows, width, states)
    return total


def _directions(rows: Array, bond: Bond, weight: float) -> Array:
    """Return the rows at unit length, and as a last column their squared spread."""
    units = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
    spread = ((units / (bond.spreads + _LEAST_SPREAD)) ** 2).sum(axis=1)
    return np.column_stack([units, weight * spread])


def _moved(states: Array, moves: Array, bond: Bond) -> Array:
    """Make those moves that keep a state nonnegative, or nearly so."""
    values, changes = states @ bond.states.T, moves @ bond.states.T
    below = np.maximum(-values - changes, 0).sum(axis=1)
    return states + moves * (below <= _STRAY * np.abs(changes).sum(axis=1))[:, None]


def _repaired(states: Array, bond: Bond) -> Array:
    """Fill in each state's negative part, as far as the sample shows it.

    It would grow from bond to bond, since more mass is routed through an extreme state
    than that state came with.
    """
    for _ in range(_REPAIRS):
        lacking = np.maximum(-states @ bond.states.T, 0) / bond.sizes
        states = states + _OVERSHOOT * lacking @ bond.states
    return states / np.maximum(states @ bond.mass, EPS)[:, None]
