"""What the entries of a sparse operator say about its spectrum, before any solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._factored import factored_svd, rank_for
from ..._types import EPS, Array
from ..full_size.metzler import common_value
from .axis import Axis
from .entries import Peaks, find_peaks


class Traits(NamedTuple):
    """Facts about a sum of terms."""

    #: A bound on the operator's norm.
    norm: float
    #: No eigenvalue lies right of this, unless a peak of the row sums was missed.
    ceiling: float
    metzler: bool
    #: The sum that all columns share, if they do and the operator is Metzler.
    chain_eigenvalue: float | None
    #: The peaks of the row sums. A Perron vector is largest at a state whose row sum
    #: is at least its eigenvalue, so a mode that was missed lives on one of these.
    growth: Peaks


def inspect(weights: Array, axes: tuple[Axis, Axis]) -> Traits:
    """Gather the traits, at a cost in m + n."""
    norm = float(np.abs(weights) @ (_norms(axes[0]) * _norms(axes[1])))
    metzler = _is_metzler(weights, axes)
    F, G = (_sums(axis, axis.rows) for axis in axes)
    growth = find_peaks(*_compressed(F * weights, G))
    if not metzler:
        return Traits(norm, _gershgorin(weights, axes), False, None, growth)

    F, G = (_sums(axis, axis.columns) for axis in axes)
    F = F * weights
    highest = find_peaks(*_compressed(F, G))
    # The compression only finds the extremes: its own rounding would blur them.
    lowest = find_peaks(*_compressed(-F, G))
    rows, columns = np.hstack([highest[:2], lowest[:2]])
    sums = np.einsum("ip,ip->i", F[rows], G[columns])
    known = common_value(sums, 8 * EPS * norm)
    ceiling = min(growth.heights.max(), sums.max()) if known is None else known
    return Traits(norm, float(ceiling), True, known, growth)


def diagonal_peaks(weights: Array, axes: tuple[Axis, Axis]) -> Peaks:
    """Return the peaks of the diagonal: in a chain, the states left most slowly."""
    F, G = (axis.values.tocsr()[axis.on_diagonal].toarray() for axis in axes)
    return find_peaks(F * weights, G)


def _sums(axis: Axis, lines: Array, values: sparse.sparray | None = None) -> Array:
    """Return the sums of every factor along its rows or columns, one factor a column."""
    entries = (axis.values if values is None else values).tocoo()
    index = lines[entries.row] * entries.shape[1] + entries.col
    sums = np.bincount(index, entries.data, axis.size * entries.shape[1])
    return sums.reshape(axis.size, -1)


def _norms(axis: Axis) -> Array:
    sizes = abs(axis.values)
    rows, columns = _sums(axis, axis.rows, sizes), _sums(axis, axis.columns, sizes)
    return np.sqrt(rows.max(axis=0)) * np.sqrt(columns.max(axis=0))


def _compressed(F: Array, G: Array) -> tuple[Array, Array]:
    if F.shape[1] <= 8:
        return F, G
    svd = factored_svd(F, G)
    return svd.leading(rank_for(svd.s, EPS * svd.s[0])).factors()


def _is_metzler(weights: Array, axes: tuple[Axis, Axis]) -> bool:
    """Check the signs of the sum, whose entries form a matrix of low rank."""
    first, second = (axis.values.tocsr() for axis in axes)
    diagonal, other_diagonal = (axis.on_diagonal for axis in axes)
    for F, G in (
        (first[~diagonal], second),
        (first[diagonal], second[~other_diagonal]),
    ):
        F = F @ sparse.diags(weights)
        if F.nnz == 0 or G.nnz == 0 or _products_are_nonnegative(F, G):
            continue
        F, G = F.toarray(), G.toarray()
        lowest = find_peaks(-F, G)
        scale = np.einsum("ip,ip->i", abs(F[lowest.rows]), abs(G[lowest.columns]))
        # Factors that were compressed are accurate relative to their largest entry.
        if (lowest.heights > 1e-12 * scale.max()).any():
            return False
    return True


def _products_are_nonnegative(F: sparse.sparray, G: sparse.sparray) -> bool:
    def signs(matrix: sparse.sparray) -> tuple[Array, Array]:
        entries, count = matrix.tocoo(), matrix.shape[1]
        return (
            np.bincount(entries.col, entries.data > 0, count),
            np.bincount(entries.col, entries.data < 0, count),
        )

    (f_up, f_down), (g_up, g_down) = signs(F), signs(G)
    return not (f_up @ g_down or f_down @ g_up)


def _gershgorin(weights: Array, axes: tuple[Axis, Axis]) -> float:
    diagonals = [axis.values.tocsr()[axis.on_diagonal].toarray() for axis in axes]
    sizes = [_sums(axis, axis.rows, abs(axis.values)) for axis in axes]
    size = np.abs(weights)
    F = np.hstack([sizes[0] * size, -abs(diagonals[0]) * size, diagonals[0] * weights])
    G = np.hstack([sizes[1], abs(diagonals[1]), diagonals[1]])
    return float(find_peaks(F, G).heights.max())
