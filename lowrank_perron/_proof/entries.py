"""Bounds on all entries of ``P @ Q.T``, which is never formed.

Each allows for its own round-off: an inner product of length k is within
``k * EPS / 2`` of the sum of its absolute terms (Higham, Accuracy and Stability of
Numerical Algorithms, section 3.1).
"""

from __future__ import annotations

import numpy as np

from .._factored import thin_qr
from .._types import EPS, Array

_CACHED = 2**16  # entries evaluated at once


def least_entry(P: Array, Q: Array, level: float = 0.0) -> float:
    """Return a lower bound on the entries, which is sharp if it is below `level`.

    The rows of each factor are cut into runs, about as many as a run is long. A row is
    a point on the chord of its run, plus a deviation. A block of the product is then
    at least its least corner, less what the deviations can add. Only the blocks that
    this leaves below `level` are evaluated, so smooth factors cost about m + n.
    """
    noise = EPS * (P.shape[1] + 8) * float(_largest(P) @ _largest(Q))
    if len(P) * len(Q) <= _CACHED:
        return float((P @ Q.T).min()) - noise
    rows, row_sizes, row_deviations = _chords(P)
    columns, column_sizes, column_deviations = _chords(Q)
    corners = P[rows] @ Q[columns].T
    if corners.min() < level:
        level = float(corners.min())
    corners = np.minimum(corners[1:], corners[:-1])
    bounds = np.minimum(corners[:, 1:], corners[:, :-1])
    bounds -= row_deviations @ column_sizes.T + row_sizes @ column_deviations.T
    unsure = bounds < level + noise
    least = [bounds.min(where=~unsure, initial=np.inf)]
    run_of_column = np.minimum(np.arange(len(Q)) // columns[1], len(columns) - 2)
    for run in np.flatnonzero(unsure.any(axis=1)):
        block = P[rows[run] : rows[run + 1] + 1]
        chosen = np.flatnonzero(unsure[run, run_of_column])
        for start in range(0, len(chosen), step := max(1, _CACHED // len(block))):
            least.append((block @ Q[chosen[start : start + step]].T).min())
    return float(np.min(least)) - noise


def absolute_sum(P: Array, Q: Array) -> float:
    """Bound the sum of the absolute entries.

    The bound is the sum over the terms, after a rotation that leaves them nothing to
    cancel. What the rotation loses to round-off is measured, and added.
    """
    noise = EPS * (2 * P.shape[1] + 2) * float(_sums(P) @ _sums(Q))
    if len(P) * len(Q) <= _CACHED:
        return float(np.abs(P @ Q.T).sum()) + noise
    basis, triangle = thin_qr(Q)
    block = P @ triangle.T
    rotation = np.linalg.eigh(block.T @ block)[1]
    basis, mixing = basis @ rotation, rotation.T @ triangle
    lost = _sums(P) @ _sums(Q - basis @ mixing)
    noise += EPS * 2 * P.shape[1] * (_sums(basis) @ np.abs(mixing) @ _sums(P))
    return float(_sums(P @ mixing.T) @ _sums(basis) + lost + noise)


def _chords(F: Array) -> tuple[Array, Array, Array]:
    """Return the ends of the runs, and each run's largest entries and deviations."""
    length = max(1, round(len(F) ** 0.5 / 3))
    count = max(1, -(-(len(F) - 1) // length))
    ends = np.minimum(length * np.arange(count + 1), len(F) - 1)
    # The last run is filled up with copies of the last row.
    index = np.minimum(np.arange(length + 1)[:, None] + ends[:-1], len(F) - 1)
    runs = F[index]
    sizes = np.abs(runs).max(axis=0)
    along = (index - ends[:-1]) / np.maximum(np.diff(ends), 1)
    runs -= F[ends[:-1]] + along[:, :, None] * np.diff(F[ends], axis=0)
    return np.append(ends[:-1], ends[-1]), sizes, np.abs(runs, out=runs).max(axis=0)


def _largest(F: Array) -> Array:
    return np.abs(F).max(axis=0)


def _sums(F: Array) -> Array:
    return np.ones(len(F)) @ np.abs(F)
