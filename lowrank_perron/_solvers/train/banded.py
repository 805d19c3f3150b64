"""Solving many systems along one axis at once, all with the same pattern."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from ..._superlu import sparse_lu
from ..._types import Array
from ..ordering import band_ordering

Solve = Callable[[Array], Array]

_WIDEST_BAND = 32  # beyond this half-width, SuperLU beats LAPACK on a sparse band
_MANY = 150  # systems, for which a loop over their rows beats LAPACK
_FILL = 8  # entries of a sparse LU, for each of the matrix
_MOST_ENTRIES = 2**24  # in the factors of all the systems together


class Pattern:
    """The places of a square matrix's entries, by rows, with its whole diagonal."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        self.diagonal = np.flatnonzero(rows == columns)

    def column_sums(self, values: Array) -> Array:
        """Return the column sums of the matrices whose entries are the last axis."""
        order, starts = self._by_columns
        return np.add.reduceat(values[..., order], starts, axis=-1)

    def products(self, values: Array, vectors: Array) -> Array:
        """Multiply the matrix of each row of `values` by that row of `vectors`."""
        return np.add.reduceat(values * vectors[:, self.columns], self._starts, axis=1)

    def factorise(self, values: Array) -> Solve:
        """Factorise one matrix for each row of `values`, and solve row by row."""
        if self._band is None:
            return self._general(values)
        order, place = self._band
        i, j = place[self.rows], place[self.columns]
        method = _banded
        if self._width <= 1 and len(values) * self.size > 2:
            method = _side_by_side if len(values) >= _MANY else _tridiagonal
        solve = method(i, j, values, self.size)
        if order is None:
            return solve
        return lambda rhs: solve(rhs[:, order])[:, place]

    def factorise_blocks(self, blocks: Array) -> Solve:
        """Factorise one matrix whose entries are square blocks, if it is a band."""
        assert self._band is not None
        (order, place), m = self._band, blocks.shape[1]
        i = (m * place[self.rows])[:, None, None] + np.arange(m)[:, None]
        j = (m * place[self.columns])[:, None, None] + np.arange(m)
        solve = _banded(i, j, blocks[None], self.size * m)
        if order is None:
            return solve
        return lambda rhs: solve(rhs.reshape(-1, m)[order])[place].ravel()

    def block_width(self, order: int) -> float:
        """Return the half-bandwidth with blocks of this order: infinite if no band."""
        return np.inf if self._band is None else (self._width + 1) * order - 1

    def affordable(self, count: int) -> tuple[Pattern, Array | slice]:
        """Return a part of the pattern that can be factorised `count` times over.

        That is the whole, or else the three middle diagonals. Its entries come second.
        """
        fill = _FILL * len(self.rows)
        if self._band is not None:
            fill = self.size * (3 * self._width + 1)
        if self._width <= 1 or count * fill <= _MOST_ENTRIES:
            return self, slice(None)
        kept = np.flatnonzero(np.abs(self.rows - self.columns) <= 1)
        return Pattern(self.rows[kept], self.columns[kept], self.size), kept

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.rows, np.arange(self.size))

    @cached_property
    def _by_columns(self) -> tuple[Array, Array]:
        order = np.argsort(self.columns, kind="stable")
        return order, np.searchsorted(self.columns[order], np.arange(self.size))

    @cached_property
    def _ordering(self) -> tuple[Array | None, int]:
        if 2 * len(self.rows) > self.size**2:  # no order narrows a dense matrix
            return None, int(np.abs(self.rows - self.columns).max())
        return band_ordering(self.rows, self.columns)

    @property
    def _width(self) -> int:
        return self._ordering[1]

    @cached_property
    def _band(self) -> tuple[Array | None, Array] | None:
        """An order and its inverse that make a band, if a band is the cheaper."""
        order, width = self._ordering
        if width > max(_WIDEST_BAND, _FILL * len(self.rows) / self.size):
            return None
        return order, np.arange(self.size) if order is None else np.argsort(order)

    def _general(self, values: Array) -> Solve:
        offsets = self.size * np.arange(len(values))[:, None]
        index = (offsets + self.rows).ravel(), (offsets + self.columns).ravel()
        if (lu := sparse_lu(sparse.csc_array((values.ravel(), index)))) is None:
            raise np.linalg.LinAlgError("A local problem is singular.")
        return lambda rhs: lu.solve(rhs.ravel()).reshape(rhs.shape)


def _side_by_side(i: Array, j: Array, values: Array, size: int) -> Solve:
    """Eliminate in all the tridiagonal systems at once: M-matrices need no pivot."""
    bands = np.zeros((3, size, len(values)), values.dtype)
    bands[j - i + 1, i] = values.T
    below, pivots, above = bands
    for k in range(1, size):
        pivots[k] -= below[k] * above[k - 1] / pivots[k - 1]
    scales = 1 / pivots
    forward, backward = list(below[1:] * scales[1:]), list(above * scales)[-2::-1]

    def solve(rhs: Array) -> Array:
        x = np.multiply(rhs.T, scales, order="C")
        rows = list(x)
        for factor, known, row in zip(forward, rows, rows[1:], strict=False):
            row -= factor * known
        rows.reverse()
        for factor, known, row in zip(backward, rows, rows[1:], strict=False):
            row -= factor * known
        return x.T

    return solve


def _tridiagonal(i: Array, j: Array, values: Array, size: int) -> Solve:
    """Set the systems end to end, where they make one long band."""
    bands = np.zeros((3, len(values), size), values.dtype)
    bands[j - i + 1, :, np.minimum(i, j)] = values.T
    below, middle, above = bands.reshape(3, -1)
    gttrf, gttrs = get_lapack_funcs(("gttrf", "gttrs"), (bands,))
    lu = gttrf(below[:-1], middle, above[:-1], True, True, True)[:-1]
    return lambda rhs: gttrs(*lu, rhs.ravel())[0].reshape(rhs.shape)


def _banded(i: Array, j: Array, values: Array, size: int) -> Solve:
    below, above = int((i - j).max()), int((j - i).max())
    band = np.zeros((len(values), size, 2 * below + above + 1), values.dtype)
    band[:, j, below + above + i - j] = values
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    stacked = band.reshape(-1, band.shape[2]).T
    lu, pivots, _ = gbtrf(stacked, below, above, overwrite_ab=True)

    def solve(rhs: Array) -> Array:
        return gbtrs(lu, below, above, rhs.ravel(), pivots)[0].reshape(rhs.shape)

    return solve
