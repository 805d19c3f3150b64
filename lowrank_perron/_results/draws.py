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
    states = np.empty((size, len(x)), dtype=np.intp)
    bond = np.zeros(size, dtype=np.intp)
    for k, (core, rest) in enumerate(zip(x, masses_after(x), strict=True)):
        cumulative = np.cumsum((core * rest).reshape(len(core), -1), axis=1)
        # In (0, 1], so that the first point to reach it has a chance above zero.
        levels, picks = 1 - rng.random(size), np.empty(size, dtype=np.intp)
        order = np.argsort(bond, kind="stable")
        ends = np.cumsum(np.bincount(bond, minlength=len(core)))
        for row, draws in zip(cumulative, np.split(order, ends[:-1]), strict=True):
            picks[draws] = np.searchsorted(row, levels[draws] * row[-1])
        states[:, k], bond = np.divmod(picks, core.shape[2])
    return states
