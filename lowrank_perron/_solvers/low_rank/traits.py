"""What the entries of a sparse operator say about its spectrum, before any solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
    #: None where no search is needed: an operator that at most conserves mass, and does
    #: so on every line, has no bump for a mode to hide on.
    growth: Peaks | None


def inspect(weights: Array, axes: tuple[Axis, Axis]) -> Traits:
    """Gather the traits, at a cost in m + n."""
    norm = float(np.abs(weights) @ (_norms(axes[0]) * _norms(axes[1])))
    F, G = (axis.sums(axis.values) for axis in axes)
    growth = find_peaks(F * weights, G, centred=True)
    if not _is_metzler(weights, axes):
        return Traits(norm, _gershgorin(weights, axes), False, None, None)

    F, G = (axis.sums(axis.values, by_column=True) for axis in axes)
    sums, slack = find_peaks(F * weights, G).heights, 8 * EPS * norm
    known, flat = None, common_value(sums, slack) is not None
    if flat:
        known = common_value(
            np.append(sums, -find_peaks(-F * weights, G).heights), slack
        )
    ceiling = min(growth.heights.max(), sums.max()) if known is None else known
    return Traits(norm, float(ceiling), True, known, None if flat else growth)


def diagonal_peaks(weights: Array, axes: tuple[Axis, Axis]) -> Peaks:
    """Return the peaks of the diagonal: in a chain, the states left most slowly."""
    F, G = (axis.values[axis.on_diagonal] for axis in axes)
    return find_peaks(F * weights, G)


def _norms(axis: Axis) -> Array:
    sizes = np.abs(axis.values)
    rows, columns = axis.sums(sizes), axis.sums(sizes, by_column=True)
    return np.sqrt(rows.max(axis=0)) * np.sqrt(columns.max(axis=0))


def _is_metzler(weights: Array, axes: tuple[Axis, Axis]) -> bool:
    """Check the signs of the sum, whose entries form a matrix of low rank."""
    first, second = axes[0].values * weights, axes[1].values
    diagonal, other_diagonal = (axis.on_diagonal for axis in axes)
    for F, G in (
        (first[~diagonal], second),
        (first[diagonal], second[~other_diagonal]),
    ):
        (f_low, f_high), (g_low, g_high) = (
            (M.min(axis=0, initial=0), M.max(axis=0, initial=0)) for M in (F, G)
        )
        if not (f_low * g_high).any() and not (f_high * g_low).any():
            continue
        # Factors that were compressed are accurate relative to their largest entry.
        largest = np.maximum(f_high, -f_low) @ np.maximum(g_high, -g_low)
        if find_peaks(-F, G).heights.max() > 100 * EPS * largest:
            return False
    return True


def _gershgorin(weights: Array, axes: tuple[Axis, Axis]) -> float:
    diagonals = [axis.values[axis.on_diagonal] for axis in axes]
    sizes = [axis.sums(np.abs(axis.values)) for axis in axes]
    size = np.abs(weights)
    F = np.hstack([sizes[0] * size, -abs(diagonals[0]) * size, diagonals[0] * weights])
    G = np.hstack([sizes[1], abs(diagonals[1]), diagonals[1]])
    return float(find_peaks(F, G).heights.max())
