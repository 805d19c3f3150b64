"""Exact draws from a train of nonnegative cores.

Such a train is a hidden Markov model. Divide each core by the sums of all that follows
it, and ``core[a, i, b]`` is the chance of the point i and the next bond b, given the
bond a. A draw is then one look-up an axis.
"""

from __future__ import annotations

import numpy as np

from .._types import Array
from .cores import Cores, masses_after


def draw_states(x: Cores, size: int, rng: np.random.Generator) -> Array:
    """Return `size` states, one a row, with chances proportional to their entries."""
    states = np.empty((len(x), size), dtype=np.intp)
    bond = np.zeros(size, dtype=np.intp)
    for k, (core, rest) in enumerate(zip(x, masses_after(x), strict=True)):
        cumulative = np.cumsum((core * rest).reshape(len(core), -1), axis=1)
        width, first = cumulative.shape[1], bond * cumulative.shape[1]
        # In (0, 1], so that the first point to reach it has a chance above zero.
        levels = (1 - rng.random(size)) * cumulative[:, -1].take(bond)
        # Every draw bisects its own row, all in step.
        picks, span = first.copy(), width
        while span > 1:
            half = span // 2
            picks += half * (cumulative.take(picks + (half - 1)) < levels)
            span -= half
        states[k], bond = np.divmod(picks - first, core.shape[2])
    return states.T
