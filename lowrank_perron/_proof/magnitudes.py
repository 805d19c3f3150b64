"""The sizes and signs of an operator's entries, from one look at each factor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._operators.factor import Factor, is_diagonal
from .._operators.terms import Term
from .._types import EPS, Array
from .entries import largest, least_entry

_CACHED_ENTRIES = 2**15  # a block this large is still in cache for its next pass
#: What compressing a field may leave in place of a zero, relative to its largest entry.
SIGN_NOISE = 512 * EPS
_MOST_DENSE_PAIRS = 2**31  # entries of the sum that are worth examining one by one


class Magnitudes(NamedTuple):
    """What round-off and signs depend on, in one factor."""

    factor: Factor
    #: The sums of the absolute entries of each row and column, and the signed columns.
    rows: Array
    columns: Array
    column_sums: Array
    #: The most entries in a row or a column.
    most: int
    #: Bounds on the entries on the diagonal, and on those off it. Both include zero.
    stays: tuple[float, float]
    moves: tuple[float, float]
    #: The absolute entries, if they are sparse and not only a diagonal.
    absolute: sparse.csr_array | None = None

    @classmethod
    def of(cls, factor: Factor) -> Magnitudes:
        diagonal, size = factor.diagonal(), factor.size
        stays = _extremes(diagonal)
        if is_diagonal(factor):
            sizes = np.abs(diagonal)
            return cls(factor, sizes, sizes, diagonal, 1, stays, (0.0, 0.0))
        if not factor.is_sparse:
            return _scan(factor, stays)
        matrix = factor.tosparse()
        rows, columns, values = factor.entries()
        sizes = np.abs(values)
        return cls(
            factor,
            np.bincount(rows, sizes, size),
            np.bincount(columns, sizes, size),
            np.bincount(columns, values, size),
            int(max(np.bincount(rows).max(), np.bincount(columns).max())),
            stays,
            _extremes(values[rows != columns]),
            sparse.csr_array((sizes, matrix.indices, matrix.indptr), matrix.shape),
        )

    def transposed(self) -> Magnitudes:
        """Serve for products with the transpose. The signed sums stay as they were."""
        absolute = None if self.absolute is None else self.absolute.T
        return self._replace(
            factor=self.factor.T,
            rows=self.columns,
            columns=self.rows,
            absolute=absolute,
        )

    def times(self, x: Array) -> Array:
        """Bound the product of the absolute entries with a nonnegative vector."""
        if self.absolute is not None:
            return self.absolute @ x
        return self.rows * (x if self.most == 1 else x.max())


def negative_weight(
    terms: Sequence[Term], sizes: Sequence[Sequence[Magnitudes]]
) -> float:
    """Bound the sum of the negative entries off the diagonal, in any row or column.

    It is zero for a Metzler operator, and inf if one is more than round-off. The
    entries that move along given axes are themselves a matrix of low rank.
    """
    weight = 0.0
    for moves in ((True, True), (True, False), (False, True)):
        ranges = np.array(
            [
                [
                    s.moves if moving else s.stays
                    for s, moving in zip(p, moves, strict=True)
                ]
                for p in sizes
            ]
        )
        weights = np.array([term.weight for term in terms])
        corners = weights[:, None, None] * ranges[:, 0, :, None] * ranges[:, 1, None]
        if corners.min() >= 0:
            continue
        present = [t for t, c in zip(terms, corners, strict=True) if c.any()]
        entries = [
            _entries([t.factors[axis] for t in present], moves[axis]) for axis in (0, 1)
        ]
        (F, left_count), (G, right_count) = entries
        if F is None or G is None:
            return np.inf
        dense = not all(f.is_sparse for term in present for f in term.factors)
        if dense and len(F) * len(G) > _MOST_DENSE_PAIRS:
            return np.inf
        F *= [term.weight for term in present]
        least = least_entry(F, G, -SIGN_NOISE * float(largest(F) @ largest(G)))
        if least.state:
            return np.inf
        weight += max(-least.value, 0.0) * left_count * right_count
    return weight


def _entries(factors: Sequence[Factor], moving: bool) -> tuple[Array | None, int]:
    """Return a column of entries for each factor, and the most that share a line."""
    size = factors[0].size
    if not moving:
        return np.column_stack([factor.diagonal() for factor in factors]), 1
    if not all(f.is_sparse for f in factors) and size**3 > _MOST_DENSE_PAIRS:
        return None, size
    moves = []
    for rows, columns, values in (factor.entries() for factor in factors):
        off = rows != columns
        moves.append((rows[off], columns[off], values[off]))
    rows, columns, table = tabulate(moves, size)
    return table, int(max(np.bincount(rows).max(), np.bincount(columns).max()))


def tabulate(
    entries: Sequence[tuple[Array, ...]], size: int
) -> tuple[Array, Array, Array]:
    """Return where any of these (rows, columns, values) has an entry, and a table.

    The table has a column for each, with its values in those places.
    """
    # Along a diagonal the entries vary smoothly, which lets blocks be bounded.
    keys = [(j.astype(np.int64) - i + size) * size + i for i, j, _ in entries]
    pattern = np.unique(np.concatenate(keys))
    table = np.zeros((len(pattern), len(entries)))
    for column, key, (_, _, values) in zip(table.T, keys, entries, strict=True):
        column[np.searchsorted(pattern, key)] = values
    offsets, rows = np.divmod(pattern, size)
    return rows, rows + offsets - size, table


def _scan(factor: Factor, stays: tuple[float, float]) -> Magnitudes:
    """Read a dense factor's memory once."""
    matrix, size = factor.toarray(), factor.size
    by_columns = matrix.flags.f_contiguous
    lines = matrix.T if by_columns else matrix
    ones, step = np.ones(size), max(1, _CACHED_ENTRIES // size)
    along, across = np.zeros((2, 2, size))  # the signed sums, and the absolute ones
    low = 0.0
    for start in range(0, size, step):
        block = lines[start : start + step]
        part = slice(start, start + len(block))
        signed = absolute = block @ ones, ones[part] @ block
        if block.min() < 0:
            sizes = np.abs(block)
            absolute = sizes @ ones, ones[part] @ sizes
            moves = block.copy()
            np.fill_diagonal(moves[:, part], 0)
            low = min(low, moves.min())
        along[:, part] = signed[0], absolute[0]
        across += signed[1], absolute[1]
    rows, columns = (across, along) if by_columns else (along, across)
    return Magnitudes(
        factor, rows[1], columns[1], columns[0], size, stays, (low, rows[1].max())
    )


def _extremes(values: Array) -> tuple[float, float]:
    return float(values.min(initial=0)), float(values.max(initial=0))
