"""An array on any number of axes as a short sum of products of vectors.

Cross approximation splits the first axis from the others, and each of its terms is
split again. Alone that would take 2**d terms for ``f(x_1) + ... + f(x_d)``. So where
it lowers the rank, one slice is first subtracted from all the others and kept as a
term that is constant along the axis (an anchored expansion).
"""

from __future__ import annotations

import numpy as np

from .._operators.terms import expand_field
from .._types import EPS, Array, Shape
from .cross import Field, eliminate

#: Elimination leaves about this much of the largest entry, from round-off alone.
ARRAY_TOL = 256 * EPS
_SINGLE_TOL = 1e-6  # some ten roundings in single precision
_REGION_TOL = 1e-3  # a region of small values must keep this relative accuracy
_MAX_RANK = 128  # on two axes, where each term costs a product in every step
_MAX_TERMS = 512  # on more, where a rank of r across each cut takes r**2 terms or so


def max_terms(shape: Shape) -> int:
    """Return the most terms that a field on this grid is worth splitting into."""
    return _MAX_RANK if len(shape) == 2 else _MAX_TERMS


def compress(array: Array, precision: float = EPS) -> Field | None:
    """Return factors of an array at its numerical rank, or None if that is high."""
    limit = max_terms(array.shape)
    if precision > EPS and (field := separate(array, _SINGLE_TOL, limit)) is not None:
        # The round-off of single precision has full rank. It is dropped, unless that
        # would wipe out a region of values far below the largest.
        nearby = np.abs(array)
        for axis in range(array.ndim):
            sizes = nearby.swapaxes(0, axis)
            sizes[1:] = np.maximum(sizes[1:], sizes[:-1])
            sizes[:-1] = np.maximum(sizes[1:], sizes[:-1])
        if (np.abs(array - expand_field(field)) <= _REGION_TOL * nearby).all():
            return field
    return separate(array, ARRAY_TOL, limit)


def separate(
    array: Array, tol: float, limit: int, scale: float | None = None
) -> Field | None:
    """Return at most `limit` terms within about ``tol * scale`` of each entry, or None.

    The scale is by default the largest magnitude in the array.
    """
    if scale is None:
        scale = max(array.max(), -array.min())
    field: Field | None
    if array.ndim == 2:
        field = eliminate(array, tol, limit, scale)
    elif (terms := _split(array, tol, limit, scale)) is None:
        return None
    else:
        field = tuple(np.column_stack(axis) for axis in zip(*terms, strict=True))
    if field is None or (field and field[0].size):
        return field
    return tuple(np.zeros((size, 1)) for size in array.shape)


def _split(
    array: Array, tol: float, limit: int, scale: float
) -> list[tuple[Array, ...]] | None:
    if array.ndim == 1:
        if np.abs(array).max() <= tol * scale:
            return []
        if np.ptp(array) <= tol * scale:
            array = np.full(len(array), array[0])
        return [(array,)] if limit else None
    matrix = array.reshape(len(array), -1)
    # Subtracting the lightest slice leaves the least to cancel.
    anchor = matrix[np.abs(matrix).sum(axis=1).argmin()]
    if (rest := eliminate(matrix - anchor, tol, limit, scale)) is None:
        return None
    F, G = eliminate(matrix, tol, rest[0].shape[1], scale) or (
        np.column_stack([np.ones(len(matrix)), rest[0]]),
        np.column_stack([anchor, rest[1]]),
    )
    terms: list[tuple[Array, ...]] = []
    for f, g in zip(F.T, G.T, strict=True):
        peak = f[np.abs(f).argmax()]
        others = (peak * g).reshape(array.shape[1:])
        if (tails := _split(others, tol, limit - len(terms), scale)) is None:
            return None
        terms += [(f / peak, *tail) for tail in tails]
    return terms
