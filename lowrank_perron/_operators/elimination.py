"""Exact ranks: an entry counts as zero only if it has cancelled, not if it is small."""

from __future__ import annotations

import numpy as np

from .._types import EPS, TINY, Array

#: A difference this small, relative to what was subtracted, is round-off.
_CANCELLED = 64 * EPS
# A pivot may be so much smaller for each degree less, up to so many degrees.
_FAVOUR, _DEGREES = 8.0, 4
_RANGE = 1e-100  # between the columns that are brought to one size, lest T overflow


def independent(array: Array, identity: Array, degrees: Array) -> tuple[Array, ...]:
    """Return independent slices of a core, what combines them into all, and degrees.

    ``array[a, :, b]`` is a matrix, in coordinates in which `identity` begins with 1.
    The degree of a bond's state is the most axes on which a path to it acts. Low ones
    are kept if possible. Otherwise the identity could become a difference of longer
    products, and the magnitudes of the paths would grow exponentially along the train.
    """
    acts = (array != array[:, :1] * identity[:, None]).any(axis=1)
    degrees = ((degrees[:, None] + acts) * array.any(axis=1)).max(axis=0)
    matrix = array.reshape(-1, array.shape[2])
    sizes = np.abs(matrix).max(axis=0)
    scales = sizes + _RANGE * sizes.max() + TINY
    chosen, carry = skeleton(matrix, _FAVOUR ** -np.minimum(degrees, _DEGREES) / scales)
    return array[..., chosen], carry, degrees[chosen]


def skeleton(matrix: Array, weights: Array | float = 1.0) -> tuple[list[int], Array]:
    """Return independent columns c, and T with ``matrix[:, c] @ T == matrix``.

    This is Gauss-Jordan elimination with complete pivoting, in which each column counts
    with its weight. There is at least one column.
    """
    rest = matrix[matrix.any(axis=1)]
    noise = np.abs(rest)
    chosen: list[int] = []
    pivots: list[int] = []
    for _ in range(min(rest.shape)):
        sizes = np.abs(rest) * weights
        sizes[pivots] = 0.0
        i, j = divmod(int(sizes.argmax()), rest.shape[1])
        if not sizes[i, j]:
            break
        chosen.append(j)
        pivots.append(i)
        row, row_noise = rest[i] / rest[i, j], noise[i] / abs(rest[i, j])
        touched = rest[:, j].nonzero()[0]
        if len(touched) > 1:
            update = rest[touched, j, None] * row
            noise[touched] += np.abs(update)
            rest[touched] = _cleaned(rest[touched] - update, noise[touched])
        rest[i], noise[i] = row, row_noise
    if not chosen:
        return [0], np.zeros((1, matrix.shape[1]))
    return chosen, rest[pivots]


def cancelling_product(left: Array, right: Array) -> Array:
    """Return ``left @ right``, with zeros where its terms cancel."""
    return _cleaned(left @ right, np.abs(left) @ np.abs(right))


def _cleaned(values: Array, magnitudes: Array) -> Array:
    return np.where(np.abs(values) > _CANCELLED * magnitudes, values, 0.0)
