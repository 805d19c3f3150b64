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

_STEPS = 20  # of projected gradient, for one core in one sweep
_MOMENTUM, _FASTER, _SLOWER = 0.9, 1.05, 1.3  # at first, after a gain, after a loss
_KEEP = 0.3  # extrapolation leaves an entry at least this share of itself
_FLUSHED = 1e-12  # the product of three such numbers is still a normal float32
LEAST = EPS  # stands for zero in a core of unit norm, so that no state dies for good


class Step(NamedTuple):
    """Positive cores, and their Frobenius distance from the weighted target."""

    cores: tt.Cores
    distance: float


def sweeps(y: tt.Cores, q: tt.Cores) -> Iterator[Step]:
    """Yield, after each sweep, the nearest positive cores to y so far.

    y has unit norm. The distance comes from Gram matrices, so it is blind below 1e-7.
    """
    # Zeros are lifted state by state, since the states differ widely in scale.
    q = [core + LEAST * core.max(axis=(1, 2), keepdims=True) + LEAST**4 for core in q]
    q, loss = _sweep(y, tt.times(q, 1 / tt.norm(q)))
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


def sweep_seconds(y: tt.Cores, q: tt.Cores) -> float:
    """Return the nominal time of one sweep."""
    flops = entries = 0
    for core, (r, _, s) in zip(y, map(np.shape, q), strict=True):
        size = r * core.shape[1] * s
        flops += (_STEPS * size // 2 + 4 * core.size) * (r + s)
        entries += 2 * _STEPS * size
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
    descent = wanted / rows[:, None, None] / columns - tt.absorbed(left, core) @ right
    # The change is small beside the core, so single precision will do for it.
    left, right, descent, floor = (
        _single(array.reshape(len(array), -1))
        for array in (left, right, descent, -core)
    )
    change, ahead = np.zeros_like(floor), np.zeros_like(floor)
    for step in range(_STEPS):
        product = left.dot(ahead).reshape(-1, s).dot(right)
        ahead += descent
        ahead -= product.reshape(r, -1)
        new = np.maximum(ahead, floor)
        np.subtract(new, change, out=ahead)
        ahead *= step / (step + 3)
        ahead += new
        change = new
    moved = np.where(change > floor, core.reshape(r, -1) + change, 0)
    return np.maximum(moved, LEAST).reshape(core.shape)


def _single(array: Array) -> Array:
    """Round to float32, with no entry so small that a product could be subnormal."""
    return (array * (np.abs(array) > _FLUSHED)).astype(np.float32)
