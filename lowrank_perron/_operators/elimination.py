"""Exact ranks: an entry counts as zero only if it has cancelled, not if it is small."""

from __future__ import annotations

import numpy as np

from .._types import EPS, Array

#: A difference this small, relative to what was subtracted, is round-off.
_CANCELLED = 64 * EPS


def skeleton(matrix: Array) -> tuple[Array, Array]:
    """Return independent columns C of `matrix`, and T with ``C @ T == matrix``.

    This is Gauss-Jordan elimination with complete pivoting. There is at least one
    column.
    """
    rest = matrix[matrix.any(axis=1)]
    noise = np.abs(rest)
    chosen: list[int] = []
    pivots: list[int] = []
    for _ in range(min(rest.shape)):
        sizes = np.abs(rest)
        sizes[pivots] = 0.0
        i, j = divmod(int(sizes.argmax()), rest.shape[1])
        if not sizes[i, j]:
            break
        chosen.append(j)
        pivots.append(i)
        row, row_noise = rest[i] / rest[i, j], noise[i] / sizes[i, j]
        touched = rest[:, j].nonzero()[0]
        if len(touched) > 1:
            update = rest[touched, j, None] * row
            noise[touched] += np.abs(update)
            rest[touched] = _cleaned(rest[touched] - update, noise[touched])
        rest[i], noise[i] = row, row_noise
    if not chosen:
        return matrix[:, :1], np.zeros((1, matrix.shape[1]))
    return matrix[:, chosen], rest[pivots]


def cancelling_product(left: Array, right: Array) -> Array:
    """Return ``left @ right``, with zeros where its terms cancel."""
    return _cleaned(left @ right, np.abs(left) @ np.abs(right))


def _cleaned(values: Array, magnitudes: Array) -> Array:
    return np.where(np.abs(values) > _CANCELLED * magnitudes, values, 0.0)
