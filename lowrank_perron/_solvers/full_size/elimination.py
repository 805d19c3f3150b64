"""The LU of an M-matrix without pivoting, in whichever storage is the cheapest.

Off the diagonal nothing cancels in such an LU, nor in a solve with a nonnegative
right-hand side, so small entries of the solution keep their relative accuracy. A band
is the exact block solve of a grid with one short axis.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ... import _cost as cost
from ..._proof.links import MatrixLinks
from ..._superlu import MINIMUM_DEGREE, NO_PIVOTING, minimum_degree_order, sparse_lu
from ..._types import Array, Solve
from ..ordering import band_ordering, find_hubs, in_order, level_widths, tree_widths

_SURELY_DENSE = 128  # up to this order a dense LU costs less than a look at the graph


class Elimination:
    """The plan to factor matrices that have the pattern of `links`, with its price."""

    def __init__(self, links: MatrixLinks) -> None:
        self._links, size = links, len(links.diagonal)
        self._hubs = np.zeros(size, dtype=bool)
        #: The number of levels in a search of the graph, and the size of the widest.
        self.levels, self.front = 1.0, float(size)
        self._dense = self._unbanded = self.price = cost.dense_lu(size)
        if size <= _SURELY_DENSE:
            return
        self._hubs = find_hubs(links.degrees)
        widths = level_widths(self._without_hubs) + float(self._hubs.sum())
        self.levels, self.front = float((1 / widths).sum()), float(widths.max())
        general = min(
            cost.sparse_lu(size, links.entries, w.max(), w.mean(), float(w @ w))
            for w in (widths, tree_widths(links.rates))
            if w is not None
        )
        self._unbanded = self.price = min(self._dense, general)
        if not self._hubs.any():
            self.price = min(self.price, cost.band_lu(size, self.front))

    def factor(self, diagonal: Array, rates: sparse.csr_array) -> Solve | None:
        """Factor ``diag(diagonal) - rates``. Return None if a pivot is zero."""
        if self._band and (solve := _band_lu(diagonal, rates, *self._band)):
            return solve
        if self._unbanded is self._dense:
            return _dense_lu(diagonal, rates)
        return _sparse_lu(diagonal, rates, self._hubs_last)

    @cached_property
    def _band(self) -> tuple[Array | None, int] | None:
        """An ordering and its half-width, if they are as narrow as was hoped."""
        if self.price is self._unbanded:
            return None
        order, width = band_ordering(self._links.targets, self._links.rates.indices)
        narrow = cost.band_lu(len(self._hubs), width) < self._unbanded
        return (order, max(width, 1)) if narrow else None

    @cached_property
    def _without_hubs(self) -> sparse.csr_array:
        if not self._hubs.any():
            return self._links.rates
        return self._links.among(np.flatnonzero(~self._hubs)).rates

    @cached_property
    def _hubs_last(self) -> Array | None:
        """Order the other states alone: a hub makes minimum degree quadratic."""
        if not self._hubs.any():
            return None
        others = np.flatnonzero(~self._hubs)
        pattern = self._without_hubs.astype(bool).astype(float)
        matrix = _subtracted(np.full(len(others), float(len(others))), pattern)
        return np.append(
            others[minimum_degree_order(matrix)], np.flatnonzero(self._hubs)
        )


def _subtracted(diagonal: Array, rates: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(diagonal, format="csr") - rates)


def _sparse_lu(
    diagonal: Array, rates: sparse.csr_array, order: Array | None
) -> Solve | None:
    if order is not None:
        diagonal, rates = diagonal[order], rates[order][:, order]
    ordering = MINIMUM_DEGREE if order is None else "NATURAL"
    lu = sparse_lu(_subtracted(diagonal, rates), ordering, **NO_PIVOTING)
    return in_order(lu.solve, order) if lu else None


def _dense_lu(diagonal: Array, rates: sparse.csr_array) -> Solve | None:
    matrix = (-rates).toarray(order="F")
    np.fill_diagonal(matrix, diagonal)
    with np.errstate(all="ignore"):
        _eliminate(matrix)
    if not (np.isfinite(matrix.diagonal()) & (matrix.diagonal() != 0)).all():
        return None
    unmoved = np.arange(len(matrix), dtype=np.intc)
    return lambda b, flip: lapack.dgetrs(matrix, unmoved, b, trans=int(flip))[0]


def _eliminate(A: Array) -> None:
    """Overwrite A by its LU, by halves: LAPACK has none that never exchanges rows."""
    if len(A) <= _SURELY_DENSE:
        lu, pivots, _ = lapack.dgetrf(A)
        if (pivots == np.arange(len(A))).all():
            A[:] = lu
            return
    first, rest = slice(len(A) // 2), slice(len(A) // 2, None)
    _eliminate(A[first, first])
    corner = np.asfortranarray(A[first, first])
    A[first, rest] = upper = blas.dtrsm(1.0, corner, A[first, rest], lower=1, diag=1)
    A[rest, first] = lower = blas.dtrsm(1.0, corner, A[rest, first], side=1)
    A[rest, rest] -= blas.dgemm(1.0, lower, upper)
    _eliminate(A[rest, rest])


def _band_lu(
    diagonal: Array, rates: sparse.csr_array, order: Array | None, width: int
) -> Solve | None:
    """Return None if LAPACK exchanges rows, as it does unless columns dominate."""
    size, height, entries = len(diagonal), 3 * width + 1, rates.tocoo()
    position = np.arange(size) if order is None else np.argsort(order)
    rows, columns = position[entries.row], position[entries.col]
    storage = np.zeros(height * (size + 1))
    # LAPACK's band has room for exchanges, then the upper part, then the lower.
    whole, upper, lower = (
        storage[k * width :][: height * size].reshape((height, size), order="F")
        for k in range(3)
    )
    whole[2 * width + rows - columns, columns] = -entries.data
    whole[2 * width, position] = diagonal
    _, pivots, singular = lapack.dgbtrf(whole, width, width, overwrite_ab=True)
    if singular or (pivots != np.arange(size)).any():
        return None

    def solve(b: Array, flip: bool) -> Array:
        for part, unit in [(lower, 1), (upper, 0)][:: -1 if flip else 1]:
            b = blas.dtbsv(width, part, b, lower=unit, trans=int(flip), diag=unit)
        return b

    return in_order(solve, order)
