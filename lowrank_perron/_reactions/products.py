"""A table of rates as a short sum of products of nonnegative vectors.

Every entry keeps a small relative error and every zero stays zero, so the chain has
the same moves as before and no negative rate. By O'Cinneide's theorem (Numer. Math.
65, 1993), each stationary probability then has a small relative error too.

Scaled to sum to one, the rows of a smooth table lie near an affine space of low
dimension r. If a simplex around them has nonnegative vertices, each row is a convex
combination of those r + 1 vectors. If not, the rows are split in two and each half is
tried again. A single row is its own vertex, so this always ends.
"""

from __future__ import annotations

import numpy as np

from .._types import EPS, TINY, Array

RELATIVE_ERROR = 1e-11
#: The residual of a smooth table falls at least threefold a dimension, so one that
#: needs more than this to reach RELATIVE_ERROR is better split.
_MOST_DIMENSIONS = 24


class TooManyProducts(Exception):
    """The table needs more products than were allowed."""


def nonnegative_products(table: Array, limit: int) -> list[tuple[Array, ...]]:
    """Return up to `limit` tuples, a vector an axis, whose products sum to `table`."""
    if table.ndim == 1:
        return [(table,)] if table.any() else []
    # An axis that separates must go first, or it would be repeated in every slice.
    best: tuple[int, list[tuple[Array, Array]]] | None = None
    axes = np.argsort(table.shape, kind="stable")
    for axis in axes[:1] if table.ndim == 2 else axes:
        unfolded = np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1)
        pairs = _factorise(np.where(unfolded < TINY, 0.0, unfolded))
        if best is None or len(pairs) < len(best[1]):
            best = int(axis), pairs
        if len(pairs) <= 1:
            break
    assert best is not None
    first, pairs = best
    rest = table.shape[:first] + table.shape[first + 1 :]
    products: list[tuple[Array, ...]] = []
    for weights, vertex in pairs:
        inner = nonnegative_products(vertex.reshape(rest), limit)
        products += [(*p[:first], weights, *p[first:]) for p in inner]
        if len(products) > limit:
            raise TooManyProducts
    return products


def _factorise(matrix: Array) -> list[tuple[Array, Array]]:
    """Return nonnegative pairs whose outer products sum to the matrix."""
    by_support: dict[bytes, list[int]] = {}
    for i in np.flatnonzero(matrix.any(axis=1)).tolist():
        by_support.setdefault(np.packbits(matrix[i] > 0).tobytes(), []).append(i)
    pairs = []
    pending = [np.array(rows) for rows in by_support.values()]
    while pending:
        rows = pending.pop()
        columns = np.flatnonzero(matrix[rows[0]])
        found = _enclose(matrix[np.ix_(rows, columns)])
        if found is None:
            pending += np.array_split(rows, 2)
            continue
        for weights, vertex in zip(found[0].T, found[1], strict=True):
            left, right = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
            left[rows], right[columns] = weights, vertex
            pairs.append((left, right))
    return pairs


@np.errstate(all="ignore")  # whatever overflows fails the last test
def _enclose(block: Array) -> tuple[Array, Array] | None:
    """Return nonnegative factors of a positive block, from one simplex, or None."""
    if len(block) == 1:
        return np.ones((1, 1)), block
    heights = block.max(axis=1, keepdims=True)
    centre = (block / heights).mean(axis=0)
    points = block / heights / centre
    masses = points.mean(axis=1, keepdims=True)
    points /= masses
    if (affine := _affine_coordinates(points)) is None:
        return None
    coordinates, directions = affine
    # The simplex has a corner at the least of each coordinate, and an edge along each
    # direction. Small directions get small shares of the weight, and so long edges.
    lowest = coordinates.min(axis=0)
    spans = coordinates.max(axis=0) - lowest
    shares = np.sqrt(spans * np.abs(directions).max(axis=1))
    weights = (coordinates - lowest) * (shares / spans)
    reach = weights.sum(axis=1).max() or 1.0
    weights = np.c_[1 - weights.sum(axis=1) / reach, weights / reach]
    corner = points.mean(axis=0) + lowest @ directions
    edges = (reach * spans / shares)[:, None] * directions
    vertices = np.vstack([corner, corner + edges])
    left = np.maximum(weights, 0) * (heights * masses)
    right = np.maximum(vertices, 0) * centre
    is_accurate = (np.abs(left @ right - block) <= RELATIVE_ERROR * block).all()
    return (left, right) if is_accurate else None


def _affine_coordinates(points: Array) -> tuple[Array, Array] | None:
    """Return C and D with ``points = mean + C @ D``, by pivoted Gram-Schmidt."""
    residual = points - points.mean(axis=0)
    allowed = 0.5 * RELATIVE_ERROR * points
    if not allowed.min() > EPS:  # the least entries would drown in the round-off
        return None
    most = min(_MOST_DIMENSIONS, len(points) - 1)
    coordinates = np.zeros((len(points), most))
    directions = np.zeros((most, points.shape[1]))
    for k in range(most):
        if (np.abs(residual) <= allowed).all():
            return coordinates[:, :k], directions[:k]
        lengths = np.einsum("ij,ij->i", residual, residual)
        directions[k] = residual[lengths.argmax()] / np.sqrt(lengths.max())
        coordinates[:, k] = residual @ directions[k]
        residual -= np.outer(coordinates[:, k], directions[k])
    return None
