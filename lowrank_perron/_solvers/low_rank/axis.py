"""One axis of a sparse operator, and its exact solves once the other is projected.

With ``X = K @ V.T`` and V fixed, the operator on K is ``sum(kron(L, V.T @ R @ V))``:
block-banded when the L are banded, with blocks of the order of V's rank.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ..._operators.factor import Diagonal, Factor, Identity, Sparse
from ..._types import EPS, Array
from ..ordering import band_ordering, lu_flops
from .modes import Solve

_MAX_BAND = 6
SHORT_AXIS = 24  # so short that even a dense factor passes for banded
_MAX_FLOPS_A_ROW = 1000


class Axis:
    """The factors of one axis, with their entries laid on one common pattern.

    ``values[e, p]`` is the entry ``(rows[e], columns[e])`` of factor p. The pattern
    includes the whole diagonal.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors
        self.size = size = factors[0].size
        entries = [factor.tosparse().tocoo() for factor in factors]
        keys = [e.row.astype(np.int64) * size + e.col for e in entries]
        unique, index = np.unique(
            np.concatenate([*keys, np.arange(size) * (size + 1)]), return_inverse=True
        )
        self.rows, self.columns = np.divmod(unique, size)
        self.on_diagonal = self.rows == self.columns
        self.values = sparse.csc_array(
            (
                np.concatenate([e.data for e in entries]),
                index[:-size],
                np.cumsum([0, *map(len, keys)]),
            ),
            (len(unique), len(factors)),
        )

    def scaled(self, scaling: Array) -> Axis:
        """Return the axis whose entries are multiplied by `scaling`, one a position."""
        scaled = object.__new__(Axis)
        vars(scaled).update(vars(self))
        for name in ("symmetric", "transposes", "_diagonals"):
            vars(scaled).pop(name, None)
        scaled.values = values = self.values.copy()
        values.data *= scaling[values.indices]
        scaled.factors = list(self.factors)
        for index, factor in enumerate(self.factors):
            if not isinstance(factor, Identity | Diagonal):
                part = slice(*values.indptr[index : index + 2])
                at = values.indices[part]
                entries = values.data[part], (self.rows[at], self.columns[at])
                scaled.factors[index] = Sparse(
                    sparse.csr_array(entries, (self.size,) * 2)
                )
        return scaled

    def combination(self, values: Array) -> sparse.csr_array:
        """Return the matrix that has `values` on the pattern."""
        return sparse.csr_array((values, (self.rows, self.columns)), (self.size,) * 2)

    @cached_property
    def transposes(self) -> Sequence[Factor]:
        """The factors, transposed."""
        return self.factors if self.symmetric else [f.T for f in self.factors]

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """Ones wherever any factor has an entry."""
        return self.combination(np.ones(len(self.rows)))

    @cached_property
    def _band(self) -> tuple[Array | None, int] | None:
        order, width = band_ordering(self.pattern)
        narrow = width <= _MAX_BAND or self.size <= SHORT_AXIS
        return (order, width) if narrow else None

    @property
    def solvable(self) -> bool:
        """Whether an LU on this pattern costs in proportion to its length."""
        return bool(self._band) or lu_flops(self.pattern) < _MAX_FLOPS_A_ROW * self.size

    @cached_property
    def mirror(self) -> Array:
        """For each entry the index of its transpose, or -1."""
        keys = self.rows * self.size + self.columns
        wanted = self.columns * self.size + self.rows
        index = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[index] == wanted, index, -1)

    @cached_property
    def symmetric(self) -> bool:
        """Whether every factor is symmetric, up to the rounding of its entries."""
        if (self.mirror < 0).any():
            return False
        values = self.values.tocsr()
        excess = abs(values - values[self.mirror]) - 64 * EPS * abs(values)
        return bool(excess.data.max(initial=0) <= 0)

    def bytes_for(self, rank: int, symmetric: bool) -> float:
        """Estimate the memory of one LU at this rank of the other basis."""
        width = self._band[1] + 1 if self._band else 8
        return 8.0 * self.size * rank**2 * width * (1 if symmetric else 3)

    def factor(self, blocks: Array, shift: float, symmetric: bool) -> Solve | None:
        """Factor ``shift * I - sum(kron(L, block))``.

        Returns None if that is singular, or if it is symmetric and not definite.
        """
        if self._band is None:
            return self._factor_sparse(blocks, shift)
        storage, below, above = self._assemble_band(blocks, shift, symmetric)
        if symmetric:
            cholesky, info = lapack.dpbtrf(storage, lower=1, overwrite_ab=1)

            def solve(b: Array, transposed: bool) -> Array:
                return lapack.dpbtrs(cholesky, b, lower=1)[0]
        else:
            lu, pivots, info = lapack.dgbtrf(storage, below, above, overwrite_ab=1)

            def solve(b: Array, transposed: bool) -> Array:
                return lapack.dgbtrs(lu, below, above, b, pivots, trans=transposed)[0]

        return None if info else _reordered(solve, self._band[0])

    @cached_property
    def _diagonals(self) -> tuple[Array, Array, Array]:
        """Each nonzero diagonal of each factor, by column; its factor; its offset."""
        order = self._band[0] if self._band else None
        position = np.arange(self.size) if order is None else np.argsort(order)
        entries = self.values.tocoo()
        columns = position[self.columns[entries.row]]
        offsets = position[self.rows[entries.row]] - columns
        width = 2 * int(np.abs(offsets).max(initial=0)) + 1
        keys = entries.col * width + offsets + width // 2
        present = np.flatnonzero(np.bincount(keys))
        diagonals = np.zeros((self.size, len(present)))
        diagonals[columns, np.searchsorted(present, keys)] = entries.data
        return diagonals, present // width, present % width - width // 2

    def _assemble_band(
        self, blocks: Array, shift: float, symmetric: bool
    ) -> tuple[Array, int, int]:
        """Fill LAPACK's band storage by one product, of diagonals with stencils."""
        diagonals, terms, offsets = self._diagonals
        rank = blocks.shape[1]
        which, row, column = np.nonzero(blocks[terms])
        depth = offsets[which] * rank + row - column
        below, above = int(depth.max(initial=0)), int(-depth.min(initial=0))
        main = 0 if symmetric else below + above
        stencils = np.zeros((len(terms), rank, main + below + 1))
        keep = main + depth >= 0
        values = blocks[terms[which], row, column]
        stencils[which[keep], column[keep], main + depth[keep]] = -values[keep]
        storage = diagonals @ stencils.reshape(len(terms), stencils[:1].size or rank)
        storage = storage.reshape(self.size * rank, -1).T
        storage[main] += shift
        return storage, below, above

    @cached_property
    def _fill_order(self) -> Array:
        """A fill-reducing ordering, found once on the pattern of the blocks."""
        dominant = self.combination(np.where(self.on_diagonal, self.size + 1.0, 1.0))
        return np.argsort(splu(dominant.tocsc(), permc_spec="COLAMD").perm_c)

    def _factor_sparse(self, blocks: Array, shift: float) -> Solve | None:
        rank = blocks.shape[1]
        position = np.argsort(self._fill_order)
        rows, columns = position[self.rows], position[self.columns]
        by_column = np.lexsort((rows, columns))
        # The blocks of the transpose, by rows, are those of the matrix by columns.
        flat = -blocks.transpose(0, 2, 1).reshape(len(blocks), -1)
        data = (self.values.tocsr()[by_column] @ flat).reshape(-1, rank, rank)
        data[self.on_diagonal[by_column]] += shift * np.eye(rank)
        starts = np.searchsorted(columns[by_column], np.arange(self.size + 1))
        matrix = sparse.bsr_matrix((data, rows[by_column], starts)).tocsr().T
        try:
            lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.01)
        except RuntimeError:  # exactly singular
            return None
        return _reordered(
            lambda b, transposed: lu.solve(b, "T" if transposed else "N"),
            self._fill_order,
        )


def _reordered(solve: Solve, order: Array | None) -> Solve:
    """Wrap a solve that works on block rows taken in `order`."""
    if order is None:
        return solve

    def wrapped(b: Array, transposed: bool) -> Array:
        rows = b.reshape(len(order), -1)
        result = np.empty_like(rows)
        result[order] = solve(rows[order].ravel(), transposed).reshape(rows.shape)
        return result.ravel()

    return wrapped
