"""A signed train in coordinates where lengths stand for errors in the 1-norm.

Fix the indices before a bond, a *past*, and what is left is a function of the later
ones: its *future*, a short row of coefficients. The right length for that row is the
chi-square norm ``sum(z**2 / p)``, with p the law of the later indices. No product of
weights is near p if the law has several modes, or many correlated axes. So the sum is
taken over a weighted sample of states, grown an axis at a time as in a particle filter.
The sample only sets the norm: its noise is no part of any error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._factored import thin_qr
from ..._results import cores as tt
from ..._types import EPS, TINY, Array

# The states in a sample: fewer if they have many successors, but a few a direction.
_STATES, _SUCCESSORS, _EACH = 256, 2**13, 4
_BY_LEVERAGE = 0.3  # the share of a sample that goes to rare but distinct states
_RESOLVED = 1e-7  # the least singular value that a Gram matrix shows


class Bond(NamedTuple):
    """What is known of the futures at one bond, which are rows z."""

    #: ``z @ mass`` is a multiple of the sum of z.
    mass: Array
    #: ``states @ z`` are z's values at the sampled states, each times its weight.
    states: Array
    #: The sum of ``outer(state, state) / size`` over the sample is the identity.
    sizes: Array
    #: How far the futures of typical pasts spread along each coordinate.
    spreads: Array


class Futures(NamedTuple):
    """The train at a sum of one, and the bond after each core but the last."""

    cores: tt.Cores
    bonds: list[Bond]


def futures_of(x: tt.Cores, tol: float, rng: np.random.Generator) -> Futures:
    """Change the coordinates at each bond, and drop directions worth `tol` in all."""
    x = [tt.near_one(core, 0)[0] for core in x]
    least = max(tol / math.sqrt(len(x)), _RESOLVED)
    cores, samples, states, carry = [], [], np.ones((1, 1)), np.ones((1, 1))
    for core, pasts in zip(x[:0:-1], _pasts(x, rng)[::-1], strict=True):
        core = (core @ carry).T
        longer = tt.unfolded(tt.absorbed(states, core))
        seen = longer @ pasts.T
        # Unlike its mass, this size of a state is never small by cancellation.
        sizes = _lengths(seen) + TINY
        total = sizes.sum()
        core, longer, seen, sizes = (
            core / total,
            longer / total,
            seen / total,
            sizes / total,
        )
        values, vectors = np.linalg.eigh(seen.T @ (seen / sizes[:, None]))
        kept = values >= min(least**2, values[-1])
        spreads = np.sqrt(values[kept])
        cores.append((core @ (pasts.T @ (vectors[:, kept] / spreads))).T)
        seen = seen @ (vectors[:, kept] / spreads)
        carry = longer.T @ (seen / sizes[:, None])
        leverages = _lengths(seen) ** 2 / sizes
        chosen, weights = thinned(_chances(sizes, leverages), _count(core), rng)
        states = seen[chosen] * weights[:, None]
        samples.append((states, sizes[chosen] * weights, spreads))
    cores = [x[0] @ carry, *cores[::-1]]
    cores = tt.times(cores, 1 / (tt.total(cores) or 1.0))
    masses = tt.masses_after(cores)
    bonds = [
        Bond(mass, *rest) for mass, rest in zip(masses, samples[::-1], strict=False)
    ]
    return Futures(cores, bonds)


def thinned(shares: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw about `count` indices in proportion to `shares`, with unbiased weights."""
    if len(shares) <= count:
        return np.arange(len(shares)), np.ones(len(shares))
    chances = shares * (count / shares.sum())
    sure = chances >= 1
    # One draw in each stratum. A fixed stride would fall in step with the slices.
    ends = np.cumsum(chances * ~sure)
    draws = math.ceil(ends[-1])
    levels = (np.arange(draws) + rng.random(draws)) * (ends[-1] / max(draws, 1))
    hits = np.bincount(np.searchsorted(ends[:-1], levels, "right"), minlength=len(ends))
    chosen = np.flatnonzero(sure | (hits * chances > 0))
    weights = hits[chosen] * (ends[-1] / max(draws, 1)) / chances[chosen]
    return chosen, np.where(sure[chosen], 1.0, weights)


def _pasts(x: tt.Cores, rng: np.random.Generator) -> list[Array]:
    """Return, for each bond, a root of the sum over the pasts u of ``u.T u / mass``."""
    roots, states = [], np.ones((1, 1))
    for core, mass in zip(x[:-1], tt.masses_after(x), strict=False):
        longer = tt.unfolded(tt.absorbed(states, core))
        sizes = np.abs(longer @ mass) + EPS * (np.abs(longer) @ np.abs(mass)) + TINY
        longer, sizes = longer / sizes.sum(), sizes / sizes.sum()
        Q, R = thin_qr(longer / np.sqrt(sizes)[:, None])
        chosen, weights = thinned(_chances(sizes, _lengths(Q) ** 2), _count(core), rng)
        states = longer[chosen] * weights[:, None]
        roots.append(R)
    return roots


def _chances(sizes: Array, leverages: Array) -> Array:
    return (1 - _BY_LEVERAGE) * sizes + _BY_LEVERAGE * leverages / leverages.sum()


def _count(core: Array) -> int:
    return max(min(_STATES, _SUCCESSORS // core.shape[1]), _EACH * core.shape[2])


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
