"""Bounds on all entries of ``P @ Q.T``, which is never formed.

Each allows for its own round-off: an inner product of length k is within
``k * EPS / 2`` of the sum of its absolute terms (Higham, Accuracy and Stability of
Numerical Algorithms, section 3.1).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._factored import thin_qr
from .._types import EPS, Array

_CACHED = 2**16  # entries evaluated at once
_BAND = 64  # rows evaluated together, which BLAS needs to be fast


class Least(NamedTuple):
    """A lower bound on the entries, or else a low entry and where it is."""

    value: float
    state: tuple[int, int] | None = None


def least_entry(P: Array, Q: Array, floor: float = 0.0, aim: float = 0.0) -> Least:
    """Bound the entries from below, unless one is found that may not exceed `floor`.

    The rows of each factor are cut into runs. A row is a point on the chord of its run,
    plus a deviation. So a block of the product is at least its least corner, less what
    the deviations can add. It is evaluated only if that is below `floor`, or below
    both `aim` and, by a quarter, every corner. Smooth factors cost about m + n.
    """
    rows, row_sizes, row_deviations = _chords(P)
    columns, column_sizes, column_deviations = _chords(Q)
    noise = 2 * EPS * (P.shape[1] + 4) * largest(row_sizes) @ largest(column_sizes)

    def examine(block: Array, rows: Array, columns: Array) -> Least:
        i, j = divmod(int(block.argmin()), len(columns))
        value = float(block[i, j] - noise)
        return Least(value, None if value > floor else (int(rows[i]), int(columns[j])))

    corners = P[rows] @ Q[columns].T
    if (found := examine(corners, rows, columns)).state:
        return found
    corners = np.minimum(corners[1:], corners[:-1])
    bounds = np.minimum(corners[:, 1:], corners[:, :-1]) - noise
    bounds -= row_deviations @ column_sizes.T + row_sizes @ column_deviations.T
    unsure = ~(bounds > max(floor, min(aim, found.value - abs(found.value) / 4)))
    least = float(bounds.min(where=~unsure, initial=np.inf))
    runs = np.minimum(np.arange(len(Q)) // max(columns[1], 1), len(columns) - 2)
    step = max(1, _BAND // max(rows[1], 1))
    for first in np.unique(np.flatnonzero(unsure.any(axis=1)) // step) * step:
        last = min(first + step, len(unsure))
        inside = np.arange(rows[first], rows[last] + 1)
        chosen = np.flatnonzero(unsure[first:last].any(axis=0)[runs])
        for start in range(0, len(chosen), width := _CACHED // len(inside) + 1):
            part = chosen[start : start + width]
            if (found := examine(P[inside] @ Q[part].T, inside, part)).state:
                return found
            least = min(least, found.value)
    return Least(least)


def excepting(P: Array, Q: Array, state: tuple[int, int]) -> tuple[Array, Array]:
    """Raise the entry at `state` above all the others, to leave it out of a bound."""
    height = 2 * float(largest(P) @ largest(Q)) or 1.0
    row, column = np.eye(len(P), 1, -state[0]), np.eye(len(Q), 1, -state[1])
    return np.c_[P, height * row], np.c_[Q, column]


def absolute_sum(P: Array, Q: Array, exactly: bool = False) -> float:
    """Bound the sum of the absolute entries, by visiting each if few or `exactly`."""
    if len(P) * len(Q) > _CACHED and not exactly:
        return _by_terms(P, Q, sums)
    step = _CACHED // len(Q) + 1
    total = sum(np.abs(P[i : i + step] @ Q.T).sum() for i in range(0, len(P), step))
    noise = EPS * P.shape[1] * sums(P) @ sums(Q)
    return float(total * (1 + EPS * (len(P) + len(Q))) + noise)


def absolute_maximum(P: Array, Q: Array) -> float:
    """Bound the largest absolute entry."""
    return _by_terms(P, Q, largest)


def largest(F: Array) -> Array:
    """Return the largest absolute entry of each column."""
    return np.abs(F.T, order="C").max(axis=1)


def sums(F: Array) -> Array:
    """Return the sum of the absolute entries of each column."""
    return np.ones(len(F)) @ np.abs(F)


def _by_terms(P: Array, Q: Array, norm: Callable[[Array], Array]) -> float:
    """Add the norms of the terms, after a rotation that leaves them nothing to cancel.

    The rotation is not trusted: what it loses is measured, and added.
    """
    basis, triangle = thin_qr(Q)
    block = P @ triangle.T
    block /= np.abs(block).max() or 1.0
    rotation = np.linalg.eigh(block.T @ block)[1]
    basis, mixing = basis @ rotation, rotation.T @ triangle
    left, right = norm(P), norm(basis)
    lost = left @ norm(Q - basis @ mixing)
    noise = EPS * (P.shape[1] + 1) * (right @ np.abs(mixing) @ left)
    total = norm(P @ mixing.T) @ right + lost + noise
    return float(total * (1 + EPS * (len(P) + len(Q) + P.shape[1])))


def _chords(F: Array) -> tuple[Array, Array, Array]:
    """Return the ends of the runs, and each run's largest entries and deviations."""
    last = len(F) - 1
    length = max(1, int(last**0.5) // 4)  # so that the blocks number about 8 (m + n)
    starts = np.arange(0, max(last, 1), length)
    ends = np.append(starts, last)
    # The last run is filled up with copies of the last row.
    index = np.minimum(np.arange(length)[:, None] + starts, last)
    along = (index - starts) / np.maximum(np.diff(ends), 1)
    corners, runs = F[ends], F[index]
    runs -= corners[:-1]
    runs -= along[:, :, None] * (corners[1:] - corners[:-1])
    deviations = np.abs(runs, out=runs).max(axis=0)
    corners = np.abs(corners)
    return ends, np.maximum(corners[1:], corners[:-1]) + deviations, deviations
