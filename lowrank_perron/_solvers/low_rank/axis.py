"""The factors of one axis of a sparse operator, laid on one pattern."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._memory import require_memory
from ..._operators.factor import Factor, Sparse, is_diagonal
from ..._operators.terms import Term
from ..._types import EPS, Array
from ..ordering import band_ordering, lu_flops
from .banded import BandSolver
from .blocked import BlockSolver

_SHORT_AXIS = 24  # so short that even a dense factor passes for banded
_MAX_WIDTH = 6  # of a band that is stored whole, however empty
_WIDEST, _FILLED = 32, 0.6  # a wider band is too, if this share of its half is full
_SYMMETRY = 64 * EPS  # what assembling and balancing may leave of an asymmetry
_MAX_FLOPS_A_ROW = 1000  # of an LU along an axis: a band of half-width 30
_ENTRY_BYTES = 40  # for the values of a factor, and the copies made of them


def make_axes(terms: Sequence[Term]) -> tuple[Axis, Axis] | None:
    """Return the two axes, or None if their LU would cost too much."""
    if not all(f.is_sparse or f.size <= _SHORT_AXIS for t in terms for f in t.factors):
        return None
    axes = Axis([term.left for term in terms]), Axis([term.right for term in terms])
    return axes if axes[0].is_linear and axes[1].is_linear else None


class Axis:
    """``values[e, p]`` is the entry ``(rows[e], columns[e])`` of factor p.

    The pattern is sorted by rows, and includes the whole diagonal.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors
        self.size = size = factors[0].size
        diagonal = np.arange(size) * (size + 1)
        entries = {
            p: factor.entries()
            for p, factor in enumerate(factors)
            if not is_diagonal(factor)
        }
        keys = {p: rows * size + columns for p, (rows, columns, _) in entries.items()}
        merged = np.sort(np.concatenate([diagonal, *keys.values()]), kind="stable")
        self._keys = merged[np.diff(merged, prepend=-1) > 0]
        self.rows, self.columns = np.divmod(self._keys, size)
        self.on_diagonal = self.rows == self.columns
        require_memory(
            _ENTRY_BYTES * len(self.rows) * len(factors),
            f"An operator of {len(factors)} terms on an axis of {size} points",
            "Describe it with fewer terms.",
        )
        self.values = np.zeros((len(self.rows), len(factors)), order="F")
        for p, factor in enumerate(factors):
            if p in entries:
                self.values[np.searchsorted(self._keys, keys[p]), p] = entries[p][2]
            else:
                self.values[self.on_diagonal, p] = factor.diagonal()

    def scaled(self, scaling: Array) -> Axis:
        """Return the axis with its entries off the diagonal times `scaling`."""
        scaled = copy.copy(self)
        for name in ("symmetric", "transposes", "solver", "norms"):
            vars(scaled).pop(name, None)
        scaled.values = self.values * scaling[:, None]
        scaled.factors = [
            factor if is_diagonal(factor) else scaled._factor(p)
            for p, factor in enumerate(self.factors)
        ]
        return scaled

    def _factor(self, p: int) -> Factor:
        present = np.flatnonzero(self.values[:, p])
        starts = np.searchsorted(self.rows[present], np.arange(self.size + 1))
        entries = self.values[present, p], self.columns[present], starts
        return Sparse(sparse.csr_array(entries, (self.size, self.size)))

    def sums(self, values: Array, by_column: bool = False) -> Array:
        """Return the row or column sums of each factor, given `values` for entries."""
        lines = self.columns if by_column else self.rows
        return np.array([np.bincount(lines, column) for column in values.T]).T

    @cached_property
    def norms(self) -> Array:
        """A bound on the norm of each factor."""
        sizes = np.abs(self.values)
        rows, columns = self.sums(sizes), self.sums(sizes, by_column=True)
        return np.sqrt(rows.max(axis=0)) * np.sqrt(columns.max(axis=0))

    @cached_property
    def transposes(self) -> Sequence[Factor]:
        """The factors, transposed."""
        return self.factors if self.symmetric else [f.T for f in self.factors]

    @cached_property
    def mirror(self) -> Array:
        """For each entry the index of its transpose, or -1."""
        wanted = self.columns * self.size + self.rows
        index = np.minimum(np.searchsorted(self._keys, wanted), len(wanted) - 1)
        return np.where(self._keys[index] == wanted, index, -1)

    @cached_property
    def symmetric(self) -> bool:
        """Whether every factor is symmetric, up to the rounding of its entries."""
        return bool((self.mirror >= 0).all()) and all(
            (np.abs(column - column[self.mirror]) <= _SYMMETRY * np.abs(column)).all()
            for column in self.values.T
        )

    @cached_property
    def is_path(self) -> bool:
        """Whether the pattern is exactly tridiagonal."""
        full = len(self.rows) == 3 * self.size - 2
        return full and bool(np.abs(self.rows - self.columns).max() <= 1)

    @cached_property
    def _band(self) -> tuple[Array | None, int]:
        return band_ordering(self.rows, self.columns)

    @property
    def _is_banded(self) -> bool:
        width = self._band[1]
        filled = width <= _WIDEST and len(self.rows) >= _FILLED * width * self.size
        return width <= _MAX_WIDTH or filled or self.size <= _SHORT_AXIS

    @property
    def is_linear(self) -> bool:
        """Whether an LU on this pattern costs in proportion to its length."""
        budget = _MAX_FLOPS_A_ROW * self.size
        return self._is_banded or lu_flops(self.rows, self.columns) < budget

    @cached_property
    def solver(self) -> BandSolver | BlockSolver:
        """The exact solver along this axis.

        With ``X = K @ V.T`` and V fixed, the operator on K is ``sum(kron(L, block))``
        with ``block = V.T @ R @ V``: a block matrix with the pattern of the L.
        """
        entries = self.rows, self.columns, self.values
        return (
            BandSolver(*entries, self._band[0])
            if self._is_banded
            else BlockSolver(*entries)
        )
