"""A bound on a chain's error, from the mean time to hit one state.

Let Q be the generator, h be nonnegative and zero at a state s, and ``Q h <= -1`` at
every other state. By Foster's criterion s is reached from each state i, in a mean time
of at most ``h[i]``. So the stationary distribution is unique. Scaled to agree with a
distribution p at s, it differs from p by the time that the residual ``r = p Q`` spends
before it hits s: at most ``h @ abs(r)`` in the 1-norm. Scaling it back at most doubles
that. A well that p misses has a long hitting time, which no h can hide.
"""

from __future__ import annotations

import numpy as np

from .._types import EPS, Array
from .links import UNDERFLOW, Links


def hitting_times(links: Links, guess: Array) -> Array | None:
    """Return upper bounds of the mean times to hit the state where `guess` is least.

    Any `guess` is safe. One that is not near those times, up to a constant and a
    factor, gives None.
    """
    if not np.isfinite(guess).all():
        return None
    h = guess - guess.min()
    leaving, arriving = links.outflow * h, links.pull(h)
    descent = leaving - arriving - links.slack * (leaving + arriving) - UNDERFLOW
    descent[np.argmin(h)] = np.inf
    least = descent.min()
    return h / least if least > 0 else None


def stationary_distance(links: Links, x: Array, times: Array) -> float:
    """Bound the 1-norm error of ``x / x.sum()``, given proved `hitting_times`."""
    if not (x.min() >= 0 and 0 < x.sum() < np.inf):
        return np.inf
    p = x / x.sum()
    inflow, outflow = links.push(p), links.outflow * p
    residual = np.abs(inflow - outflow) + links.slack * (inflow + outflow) + UNDERFLOW
    summing = len(x) * EPS
    return float(2 * (times @ residual) * (1 + 2 * summing) + summing)
