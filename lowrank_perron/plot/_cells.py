"""Reducing a matrix, or its factors, to the cells of a picture."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._results.matrix import LowRankMatrix
from .._types import Array
from .._validation import real_array
from ._common import crop, drawn, refuse_train

_CELLS = 256  # a side: fewer than the pixels of ordinary axes, so that each is seen
_EXACT_ENTRIES = 2**22  # up to here a matrix is formed, and every entry is looked at
_TERMS = 64  # whose peaks are sought; the blocks' corners stand for any lighter ones


def as_matrix(X: Any) -> LowRankMatrix | Array:
    """Return an array, or the factors of a matrix too large to form."""
    matrix = drawn(X)
    refuse_train(matrix)
    if not isinstance(matrix, LowRankMatrix):
        return real_array(matrix, "X", ndim=2)
    m, n = matrix.shape
    # Factors with about as many entries as the matrix give no reason not to form it.
    return (
        matrix
        if m * n > max(_EXACT_ENTRIES, 2 * (m + n) * matrix.rank)
        else matrix.toarray()
    )


def support(matrix: LowRankMatrix | Array, floor: float) -> tuple[slice, slice]:
    """Return the rows and columns that hold every entry above `floor` of the peak."""
    if isinstance(matrix, LowRankMatrix):
        U, V = np.abs(matrix.U), np.abs(matrix.V)
        rows, columns = U @ V.max(axis=0), V @ U.max(axis=0)  # upper bounds
    else:
        rows, columns = np.abs(matrix).max(axis=1), np.abs(matrix).max(axis=0)
    return crop(rows, floor), crop(columns, floor)


class Cells(NamedTuple):
    """The least and greatest entry found in each block, and the blocks' edges."""

    low: Array
    high: Array
    edges: list[Array]

    @property
    def extreme(self) -> Array:
        """In each block, the entry found furthest from zero."""
        return np.where(self.high >= -self.low, self.high, self.low)


def pool(
    matrix: LowRankMatrix | Array, points: list[Array], window: tuple[slice, slice]
) -> Cells:
    edges = [block_edges(p, part) for p, part in zip(points, window, strict=True)]
    if not isinstance(matrix, LowRankMatrix):
        low, high = (
            _reduce(pick, _reduce(pick, matrix[window]).T).T
            for pick in (np.minimum, np.maximum)
        )
        return Cells(low, high, edges)
    U, V = matrix.U[window[0]], matrix.V[window[1]]
    low = high = U[block_starts(len(U))] @ V[block_starts(len(V))].T
    # A term peaks within a block where both its columns do: look there, for each.
    heaviest = np.argsort(-np.abs(U).max(axis=0) * np.abs(V).max(axis=0))[:_TERMS]
    for u, v in zip(U.T[heaviest], V.T[heaviest], strict=True):
        entries = U[block_peaks(u)] @ V[block_peaks(v)].T
        low, high = np.minimum(low, entries), np.maximum(high, entries)
    return Cells(low, high, edges)


def block_starts(size: int) -> Array:
    """Return the first index of each block along an axis."""
    count = min(size, _CELLS)
    return np.arange(count) * size // count


def _reduce(pick: np.ufunc, values: Array) -> Array:
    return pick.reduceat(values, block_starts(len(values)), axis=0)


def block_peaks(values: Array) -> Array:
    """Return the index of the largest magnitude in each block."""
    starts = block_starts(len(values))
    blocks = np.split(np.abs(values), starts[1:])
    return starts + [block.argmax() for block in blocks]


def block_edges(points: Array, part: slice) -> Array:
    """Return the edges of the blocks of ``points[part]``, halfway between points."""
    first, last = np.diff(points)[[0, -1]] if len(points) > 1 else (1, 1)
    padded = np.r_[points[0] - first, points, points[-1] + last]
    edges = (padded[:-1] + padded[1:]) / 2
    start, stop, _ = part.indices(len(points))
    return edges[np.r_[start + block_starts(stop - start), stop]]
