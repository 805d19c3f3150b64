"""Nonnegative cores built in one pass, from a cone of futures at each bond.

Nonnegative cores are a hidden Markov model, each of whose states has a nonnegative
future. A state and one more index give a candidate future at the next bond. A few
candidates become the next states, and the core holds the nonnegative weights that write
every candidate in terms of them. That is exact for a Markov chain along the axes, a
conserved total or a mixture of wells, whose futures are a few extreme rays. Where the
futures fill a curved set, the error falls with the square of the states' spacing.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning

from ..._results import cores as tt
from ..._types import EPS, TINY, Array
from .futures import Bond, Futures
from .rays import extreme_rays, rays_seconds

# Weights that keep the spread of the futures, as well as their mean, use near states
# rather than far ones. Without that, mass drifts to ever more extreme states.
_SPREAD_WEIGHT, _LEAST_SPREAD = 1e-4, 1e-3
_CENTRED_AXES = 100  # on more the states' moves can add up, and so they are cut short
# Projection onto the span undoes most of a plain clipping.
_REPAIRS, _OVERSHOOT = 2, 3.0


def from_cones(
    futures: Futures, rank: int, loss: float, rng: np.random.Generator
) -> tt.Cores:
    """Return a multiple of nonnegative cores, with bonds of at most `rank`.

    A state is kept only if its mass times its angle to the others' cone exceeds `loss`.
    Each state then moves by the mean miss of the rows that it serves, if it stays
    nonnegative. That keeps the law of the later axes, and about halves the error.
    """
    q, states, masses, error = [], np.ones((1, 1)), np.ones(1), 0.0
    stride = min(_CENTRED_AXES / len(futures.cores), 1.0)
    for core, bond in zip(futures.cores, futures.bonds, strict=False):
        rows = tt.unfolded(tt.absorbed(states, core))
        before = np.repeat(masses, core.shape[1])
        sums = np.maximum(rows @ bond.mass, 0)
        if not (total := before @ sums) > TINY:  # the train is nothing like a law
            return tt.product([np.ones(n) for n in tt.shape(futures.cores)])
        rows, sums = rows / total, sums / total

        units = _directions(rows, bond, min(error, _SPREAD_WEIGHT))
        with warnings.catch_warnings():  # SciPy 1.12's nnls solves the normal equations
            warnings.simplefilter("ignore", LinAlgWarning)
            chosen, shares = extreme_rays(
                units, before * sums, len(states), rank, loss, rng
            )
        states = rows[chosen] / sums[chosen, None]
        # From weights on directions to chances of states, which keep each row's mass.
        shares /= np.linalg.norm(states, axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
        q.append((shares * sums[:, None]).reshape(-1, core.shape[1], len(states)))

        masses = before * sums @ shares
        misses = before[:, None] * (rows - sums[:, None] * (shares @ states))
        error = np.linalg.norm(misses, axis=1).sum() / np.linalg.norm(masses @ states)
        moves = stride * shares.T @ misses / (masses[:, None] + TINY)
        states = _repaired(_moved(states, moves, bond), bond)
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
    """Make those moves that add nothing to a state's negative part."""
    old, new = (np.minimum(z @ bond.states.T, 0) for z in (states, states + moves))
    return states + moves * ((new - old).sum(axis=1, keepdims=True) >= 0)


def _repaired(states: Array, bond: Bond) -> Array:
    """Fill in each state's negative part, as far as the sample shows it.

    It would grow from bond to bond, since more mass is routed through an extreme state
    than that state came with.
    """
    for _ in range(_REPAIRS):
        lacking = np.maximum(-states @ bond.states.T, 0) / bond.sizes
        states = states + _OVERSHOOT * lacking @ bond.states
    return states / np.maximum(states @ bond.mass, EPS)[:, None]
