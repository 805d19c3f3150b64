"""Cores and weights for an array that is held at full size."""

from __future__ import annotations

import math
import operator
from itertools import accumulate

import numpy as np

from ..._results import cores as tt
from ..._types import Array, Shape


def exact_rank(shape: Shape) -> int:
    """Return the largest bond of `exact_cores`, which no train needs to exceed."""
    return max(full_bonds(shape))


def full_bonds(shape: Shape) -> list[int]:
    """Return, for each bond, the number of states on its smaller side."""
    size = math.prod(shape)
    return [min(left, size // left) for left in accumulate(shape[:-1], operator.mul)]


def exact_cores(array: Array) -> tt.Cores:
    """Return cores with no round-off: one holds the entries, and the rest count.

    Each bond lists the states on its smaller side, so no core outgrows the array.
    """
    shape = array.shape
    bonds = [1, *full_bonds(shape), 1]
    middle = sum(math.prod(shape[:k]) ** 2 < array.size for k in range(1, len(shape)))
    return [
        (array if k == middle else np.eye(max(r, s))).reshape(r, n, s)
        for k, (r, n, s) in enumerate(zip(bonds, shape, bonds[1:], strict=False))
    ]


def narrowed(q: tt.Cores) -> tt.Cores:
    """Return the same nonnegative train, with no bond above its `full_bonds`."""
    q = list(q)
    for _ in ("from the left", "from the right"):
        for k in range(len(q) - 1):
            r, n, s = q[k].shape
            if s > r * n:
                q[k + 1] = tt.absorbed(tt.unfolded(q[k]), q[k + 1])
                q[k] = np.eye(r * n).reshape(r, n, r * n)
        q = tt.flipped(q)
    return q


def marginals(array: Array) -> list[Array]:
    """Return, for each axis, the sum over all the others."""
    sums = []
    for n in array.shape:
        rows = array.reshape(n, -1)
        sums.append(rows.sum(axis=1))
        array = rows.sum(axis=0)
    return sums


def weighted(array: Array) -> tuple[Array, list[Array]]:
    """Return ``array / w`` and w, for the weights of `cores.best_weights`."""
    y, weights = np.array(array, order="C"), [np.ones(n) for n in array.shape]
    for _ in range(tt.WEIGHT_SWEEPS):
        for k, n in enumerate(array.shape):
            view = y.reshape(math.prod(array.shape[:k]), n, -1)
            slices = np.sqrt(np.einsum("aib,aib->i", view, view)) * weights[k]
            weight = tt.weight_for(slices, tt.WEIGHT_FLOOR)
            view *= (weights[k] / weight)[:, None]
            weights[k] = weight
    return y, weights
