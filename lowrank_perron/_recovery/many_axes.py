"""The Kronecker terms of an assembled matrix on three or more axes.

Entries off the diagonal are sorted by the set of axes along which they move. Each
class is an array with an index an axis: a pair (row, column) where it moves, and a
point where it stays. Its lines along the last axis are grouped by proportion, then
the multipliers of each group in the same way, and so on to the first axis. Nothing is
subtracted, so every rate keeps its own precision. Elimination takes over where it is
much shorter and as exact, as for a rate that is a sum over axes.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from .._operators.factor import Identity
from .._operators.stochastic import conserving_terms
from .._operators.terms import Term, diagonal_terms, expand_field, merge
from .._types import EPS, Array, Shape
from .grouping import is_compact, proportional_rows
from .rearrangement import FEW_GROUPS, ROUND_OFF, Pairs, renumber
from .separation import separate

_WORST_ENTRY = 1e-10  # round-off, for an entry 1e-4 of the largest in its class

#: A product of one vector an axis.
_Product = tuple[Array, ...]


def many_axis_terms(
    matrix: sparse.csr_array, shape: Shape, limit: int
) -> tuple[Term, ...] | None:
    """Return terms that sum to a canonical matrix, or None if it needs over `limit`."""
    entries = matrix.tocoo()
    classes, labels = renumber(_moving_axes(entries, shape), 2 ** _n_proper(shape))
    if len(classes) > limit:
        return None
    order = np.argsort(labels.astype(np.uint16), kind="stable")
    counts = np.bincount(labels, minlength=len(classes))
    moves: list[Term] = []
    for axes, end, count in zip(classes, np.cumsum(counts), counts, strict=True):
        if axes:
            at = order[end - count : end]
            found = _class_terms(
                entries.row[at],
                entries.col[at],
                entries.data[at],
                shape,
                limit - len(moves),
            )
            if found is None:
                return None
            moves += found
    terms = _with_diagonal(matrix, shape, moves, limit)
    if len(classes) == 2 ** _n_proper(shape):
        # Factors with full diagonals were cut into a class for every set of axes.
        most = limit if terms is None else len(terms) - 1
        whole = _class_terms(entries.row, entries.col, entries.data, shape, most)
        terms = merge(whole) if whole else terms
    return terms


def link_terms(matrix: sparse.coo_array, shape: Shape) -> tuple[Term, ...]:
    """Return a term for each entry, at a cost that is not in the size of the grid."""
    rows, columns = (np.unravel_index(flat, shape) for flat in (matrix.row, matrix.col))
    axes = list(map(Pairs, rows, columns, shape))
    units = [[axis.factor(unit) for unit in np.eye(len(axis.rows))] for axis in axes]
    terms = [Term(0.0, *map(Identity, shape))]
    for value, *labels in zip(matrix.data, *(a.labels for a in axes), strict=True):
        terms.append(Term(float(value), *map(list.__getitem__, units, labels)))
    return merge(terms)


def _n_proper(shape: Shape) -> int:
    return sum(size > 1 for size in shape)


def _moving_axes(entries: sparse.coo_array, shape: Shape) -> Array:
    """Return for each entry a bit for each axis along which it moves."""
    rows, columns = entries.row, entries.col
    bits = np.zeros(len(rows), dtype=rows.dtype)
    distance = rows - columns
    for size in reversed(shape):
        if size > 1:
            rows, columns = rows // size, columns // size
            slower = rows - columns
            bits = 2 * bits + (distance != slower * size)
            distance = slower
    return bits


def _class_terms(
    rows: Array, columns: Array, values: Array, shape: Shape, limit: int
) -> list[Term] | None:
    axes: list[Pairs] = []
    keys, stride = np.zeros(len(values), dtype=np.int64), 1
    for size in reversed(shape):
        slower = rows // size, columns // size
        pairs = Pairs(rows - slower[0] * size, columns - slower[1] * size, size)
        keys += stride * pairs.labels.astype(np.int64)
        pairs.labels = pairs.labels[:0].copy()  # or every axis would hold all entries
        rows, columns = slower
        stride *= len(pairs.rows)
        axes.insert(0, pairs)
    sizes = tuple(len(pairs.rows) for pairs in axes)
    order = np.argsort(keys, kind="stable")
    products = _partition(keys[order], values[order], sizes, limit)
    if products is None or len(products) > FEW_GROUPS:
        most = limit if products is None else len(products) // 2
        products = _eliminate(keys, values, sizes, most) or products
    if products is None:
        return None
    return [Term(1.0, *map(Pairs.factor, axes, vectors)) for vectors in products]


def _partition(
    keys: Array, values: Array, sizes: Shape, limit: int
) -> list[_Product] | None:
    """Split a sparse array, given by sorted flat indices, into disjoint products."""
    size = sizes[-1]
    if len(sizes) == 1:
        return [(np.bincount(keys, values, size),)] if limit else None
    lines = keys // size
    starts = np.flatnonzero(np.diff(lines, prepend=-1))
    block = sparse.csr_array(
        (values, keys - lines * size, np.append(starts, len(keys))), (len(starts), size)
    )
    if (groups := proportional_rows(block, limit)) is None:
        return None
    products: list[_Product] = []
    for rows, u, columns, v in groups:
        heads = _partition(lines[starts[rows]], u, sizes[:-1], limit - len(products))
        if heads is None:
            return None
        products += [(*head, np.bincount(columns, v, size)) for head in heads]
    return products


def _eliminate(
    keys: Array, values: Array, sizes: Shape, limit: int
) -> list[_Product] | None:
    """Return products that may overlap, if they keep even the smallest entry."""
    if not is_compact(math.prod(sizes), len(values)):
        return None
    array = np.bincount(keys, values, math.prod(sizes)).reshape(sizes)
    if (field := separate(array, ROUND_OFF, limit)) is None:
        return None
    error = np.abs(array - expand_field(field))
    error += EPS * expand_field([np.abs(F) for F in field]) * (array != 0)
    if (error > _WORST_ENTRY * np.abs(array)).any():
        return None
    return list(zip(*(F.T for F in field), strict=True))


def _with_diagonal(
    matrix: sparse.csr_array, shape: Shape, moves: list[Term], limit: int
) -> tuple[Term, ...] | None:
    """Add the diagonal as a field, or as the moves' outflow and a field if shorter."""
    diagonal = matrix.diagonal()
    scale = np.abs(diagonal).max()
    zero = Term(0.0, *map(Identity, shape))
    best = None
    for terms, rest in (
        (conserving_terms(moves), np.ones(len(diagonal)) @ matrix),
        (moves, diagonal),
    ):
        noise = max(scale, np.abs(rest).max())
        field = separate(rest.reshape(shape), ROUND_OFF, limit, noise)
        if field is not None:
            merged = merge([zero, *terms, *diagonal_terms(*field)])
            if field[0].shape[1] == 1:
                return merged
            best = min(best or merged, merged, key=len)
    return best
