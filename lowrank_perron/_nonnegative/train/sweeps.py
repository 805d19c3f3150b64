"""Alternating nonnegative least squares on the cores of a train.

With the others fixed, each slice G of one core minimises ``<L G R, G> / 2 - <T, G>``
over ``G >= 0``, where L and R are the Gram matrices of what stands to its left and its
right, in the norm of `metrics`. All slices take some steps of accelerated projected
gradient together. The row sums of L and R bound them, and give each entry its own step.

Alternation crawls along the moves that need two cores at once, so each sweep starts
from an extrapolation of the last two, as Ang and Gillis do for two factors.

References
----------
A. M. S. Ang and N. Gillis, Accelerating nonnegative matrix factorization algorithms
using extrapolation, Neural Computation 31 (2019).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._cost import seconds
from ..._results import cores as tt
from ..._types import EPS, Array
from ..marginals import as_chances
from .metrics import metrics_of, whitened

_STEPS = 40  # of projected gradient, for one core in one sweep
_MOMENTUM, _FASTER, _SLOWER = 0.9, 1.05, 1.3  # at first, after a gain, after a loss
_KEEP = 0.3  # extrapolation leaves an entry at least this share of itself
_FRESH = 8  # the metrics are renewed after so many sweeps, and each time that doubles
_FLUSHED = 1e-12  # the product of three such numbers is still a normal float32
_LEAST = EPS  # stands for zero in a core of unit norm, so that no state dies for good

# Nesterov's next point, before projection, is a combination of five arrays: the last
# two points, their products with the Hessian, and the descent at the start. The newer
# point is the first of the two at even steps, and the second at odd ones.
_PUSHES = [max(step - 1, 0) / (step + 2) for step in range(_STEPS)]
_PAIRS = [(-b, 1 + b) if k % 2 else (1 + b, -b) for k, b in enumerate(_PUSHES)]
_COMBINATIONS = [np.array([a, b, -a, -b, 1], np.float32) for a, b in _PAIRS]


class Step(NamedTuple):
    """Positive cores, and their relative distance from the target."""

    cores: tt.Cores
    distance: float


class _Side(NamedTuple):
    """The functions on one side of a bond: columns in an orthonormal basis of q's."""

    q: Array
    x: Array


_END = _Side(np.ones((1, 1)), np.ones((1, 1)))


def sweeps(x: tt.Cores, q: tt.Cores, rng: np.random.Generator) -> Iterator[Step]:
    """Yield cores nearer to x after each sweep, without end.

    x sums to one, in the coordinates of `futures`. The distance comes from Gram
    matrices, so it is blind below 1e-5.
    """
    # Zeros are lifted state by state, since the states differ widely in scale.
    q = [core + _LEAST * core.max(axis=(1, 2), keepdims=True) + _LEAST**4 for core in q]
    ahead, momentum, done = q, _MOMENTUM, 0
    while True:
        forward = metrics_of(as_chances(q), rng)
        backward = metrics_of(as_chances(tt.flipped(q)), rng)[::-1]
        loss = math.inf
        for _ in range(max(done, _FRESH)):
            trial, trial_loss = _sweep(x, ahead, forward, backward)
            if not done:  # the start is scaled differently, and so shows no direction
                ahead = q = trial
            if trial_loss > loss and ahead is not q:
                ahead, momentum = q, momentum / _SLOWER
            else:
                ahead = [
                    np.maximum(new + momentum * (new - old), _KEEP * new)
                    for new, old in zip(trial, q, strict=True)
                ]
                q, loss, momentum = trial, trial_loss, min(1.0, _FASTER * momentum)
            done += 1
            yield Step(q, max(loss, EPS) ** 0.5)


def sweep_seconds(x: tt.Cores, q: tt.Cores) -> float:
    """Return the nominal time of one sweep."""
    flops = entries = 0
    for core, (r, n, s) in zip(x, map(np.shape, q), strict=True):
        flops += (_STEPS * r * n * s // 2 + 4 * core.size) * (r + s) + 30 * s**3
        entries += _STEPS * r * n * s
    return seconds((3 * _STEPS + 80) * len(x), flops, entries)


def _sweep(
    x: tt.Cores, q: tt.Cores, forward: list[Array], backward: list[Array]
) -> tuple[tt.Cores, float]:
    """Update each core from left to right, and return also the squared distance.

    That is the sum, over the bonds, of the part of x that leaves the span of q there.
    """
    q, rights = list(q), [_END]
    for k in range(len(q) - 1, 0, -1):
        right, sizes, _ = _extended(rights[-1], q[k].T, x[k].T, backward[k])
        q[k], q[k - 1] = q[k] / sizes[:, None, None], q[k - 1] * sizes
        rights.append(right)
    left, loss = _END, 0.0
    for k, right in enumerate(reversed(rights)):
        wanted = tt.absorbed(left.q.T @ left.x, x[k]) @ (right.x.T @ right.q)
        q[k] = _descended(left.q.T @ left.q, right.q.T @ right.q, wanted, q[k])
        left, sizes, theirs = _extended(left, q[k], x[k], forward[k])
        loss += np.vdot(theirs, forward[k] @ theirs) / np.vdot(left.x, left.x) - 1
        if k < len(q) - 1:
            q[k], q[k + 1] = q[k] / sizes, q[k + 1] * sizes[:, None, None]
    return q, float(loss)


def _extended(
    side: _Side, q: Array, x: Array, metrics: Array
) -> tuple[_Side, Array, Array]:
    """Take in one more core of each train, and scale q's functions to unit norm.

    Return also the norms that they had, and x's functions before they were projected.
    """
    ours, theirs = side.q @ q.transpose(1, 0, 2), side.x @ x.transpose(1, 0, 2)
    weighted = tt.unfolded(metrics @ ours).T
    gram = weighted @ tt.unfolded(ours)
    side = _Side(*whitened(gram, weighted @ tt.unfolded(theirs)))
    return side, np.sqrt(gram.diagonal()), theirs


def _descended(left: Array, right: Array, wanted: Array, core: Array) -> Array:
    """Take steps of Nesterov's method from `core`."""
    rows, columns = np.abs(left).sum(axis=1), np.abs(right).sum(axis=1)
    left, right = left / rows[:, None], right / columns
    descent = wanted / rows[:, None, None] / columns - tt.absorbed(left, core) @ right
    # The change is small beside the core, so single precision will do for it.
    left, right, floor = _single(left), _single(right), _single(-core.ravel())
    stack = np.zeros((5, core.size), np.float32)
    stack[4] = _single(descent.ravel())
    half = np.empty((len(left), core.size // len(left)), np.float32)
    tall = half.reshape(-1, len(right))
    slots = [
        (stack[k], stack[k].reshape(half.shape), stack[k + 2].reshape(tall.shape))
        for k in (1, 0)
    ]
    for weights, (change, wide, product) in zip(_COMBINATIONS, itertools.cycle(slots)):
        np.maximum(weights.dot(stack), floor, out=change)
        left.dot(wide, half)
        tall.dot(right, product)
    moved = np.where(change > floor, core.ravel() + change, 0)
    return np.maximum(moved, _LEAST).reshape(core.shape)


def _single(array: Array) -> Array:
    """Round to float32, with no entry so small that a product could be subnormal."""
    return (array * (np.abs(array) > _FLUSHED)).astype(np.float32)
