"""Alternating nonnegative least squares on the cores of a train.

With the others fixed, each slice G of one core minimises ``<L G R, G> / 2 - <T, G>``
over ``G >= 0``, where L and R are the Gram matrices of what stands to its left and its
right. All slices take some steps of accelerated projected gradient together. L and R
are nonnegative, so their row sums bound them, and give each entry its own safe step.

Alternation crawls along the moves that need two cores at once, so each sweep starts
from an extrapolation of the last two, as Ang and Gillis do for two factors.

References
----------
A. M. S. Ang and N. Gillis, Accelerating nonnegative matrix factorization algorithms
using extrapolation, Neural Computation 31 (2019).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._cost import seconds
from ..._results import cores as tt
from ..._types import EPS, Array
from .dense import full_bonds

_STEPS = 20  # of projected gradient, for one core in one sweep
_MOMENTUM, _FASTER, _SLOWER = 0.9, 1.05, 1.3  # at first, after a gain, after a loss
_KEEP = 0.3  # extrapolation leaves an entry at least this share of itself
LEAST = EPS  # stands for zero in a core of unit norm, so that no state dies for good


class Step(NamedTuple):
    """Positive cores, and their Frobenius distance from the weighted target."""

    cores: tt.Cores
    distance: float


def sweeps(y: tt.Cores, q: tt.Cores) -> Iterator[Step]:
    """Yield, after each sweep, the nearest positive cores to y so far.

    y has unit norm. The distance comes from Gram matrices, so it is blind below 1e-7.
    """
    q, loss = _sweep(y, q)
    ahead, momentum = q, _MOMENTUM
    while True:
        yield Step(q, max(loss, 0) ** 0.5)
        trial, trial_loss = _sweep(y, ahead)
        if trial_loss > loss and ahead is not q:
            ahead, momentum = q, momentum / _SLOWER
            continue
        ahead = [
            np.maximum(new + momentum * (new - old), _KEEP * new)
            for new, old in zip(trial, q, strict=True)
        ]
        q, loss, momentum = trial, trial_loss, min(1.0, _FASTER * momentum)


def bonds(y: tt.Cores, rank: int) -> list[int]:
    """Return the bonds worth having in a fit to y, none of them above `rank`."""
    # Signs call for more states than y has, but an independent part needs only one.
    pairs = zip(y[1:], full_bonds(tt.shape(y)), strict=True)
    return [min(rank, len(core) ** 2, full) for core, full in pairs]


def sweep_seconds(y: tt.Cores, rank: int) -> float:
    """Return the nominal time of one sweep, with bonds of at most `rank`."""
    sizes = [1, *bonds(y, rank), 1]
    flops = entries = 0
    for core, r, s in zip(y, sizes, sizes[1:], strict=False):
        size = r * core.shape[1] * s
        flops += (2 * _STEPS * size + 4 * core.size) * (r + s)
        entries += 6 * _STEPS * size
    return seconds((8 * _STEPS + 40) * len(y), flops, entries)


def _sweep(y: tt.Cores, q: tt.Cores) -> tuple[tt.Cores, float]:
    """Update each core from left to right, and return also the squared distance."""
    q = list(q)
    rights = [(np.ones((1, 1)), np.ones((1, 1)))]
    for k in range(len(q) - 1, 0, -1):
        (gram, cross), r = rights[-1], len(q[k])
        gram = (tt.unfolded(q[k]) @ gram).reshape(r, -1) @ q[k].reshape(r, -1).T
        cross = (tt.unfolded(q[k]) @ cross).reshape(r, -1)
        cross = cross @ y[k].reshape(len(y[k]), -1).T
        size = np.sqrt(gram.diagonal())
        q[k], q[k - 1] = q[k] / size[:, None, None], q[k - 1] * size
        rights.append((gram / size / size[:, None], cross / size[:, None]))
    left, cross = np.ones((1, 1)), np.ones((1, 1))
    for k, (right, right_cross) in enumerate(reversed(rights)):
        half = tt.unfolded(tt.absorbed(cross, y[k]))
        wanted = (half @ right_cross.T).reshape(q[k].shape)
        q[k] = _descended(left, right, wanted, q[k])
        left = tt.unfolded(q[k]).T @ tt.unfolded(tt.absorbed(left, q[k]))
        if k < len(q) - 1:
            size = np.sqrt(left.diagonal())
            q[k], q[k + 1] = q[k] / size, q[k + 1] * size[:, None, None]
            left, cross = left / size / size[:, None], tt.unfolded(q[k]).T @ half
    return q, float(1 - 2 * np.vdot(q[-1], wanted) + left[0, 0])


def _descended(left: Array, right: Array, wanted: Array, core: Array) -> Array:
    """Take steps of Nesterov's method from `core`."""
    (r, _, s), rows, columns = core.shape, left.sum(axis=1), right.sum(axis=1)
    left, right = left / rows[:, None], right / columns
    wanted = (wanted / rows[:, None, None] / columns).reshape(r, -1)
    current = core.reshape(r, -1)
    ahead = current.copy()
    for step in range(_STEPS):
        product = left.dot(ahead).reshape(-1, s).dot(right)
        ahead += wanted
        ahead -= product.reshape(r, -1)
        new = np.maximum(ahead, LEAST)
        np.subtract(new, current, out=ahead)
        ahead *= step / (step + 3)
        ahead += new
        current = new
    return current.reshape(core.shape)
