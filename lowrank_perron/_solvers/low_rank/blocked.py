"""Solves with ``shift * I - sum(kron(L, block))`` for sparse L, by SuperLU."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ... import _cost
from ..._superlu import sparse_lu
from ..._types import Array
from ..ordering import fill_ordering, in_order
from .space import Factorisation

_ENTRY_BYTES = 30.0  # for each entry of the LU: its value, its index and their copies
_PIVOT = 1e-4  # rows are exchanged only at need, lest a hub's dense row come forward


class BlockSolver:
    """Holds the entries by columns, in an ordering that keeps the fill low."""

    def __init__(self, rows: Array, columns: Array, values: Array) -> None:
        size = int(rows.max()) + 1
        self._order, self._fill = fill_ordering(rows, columns)
        position = np.argsort(self._order)
        rows, columns = position[rows], position[columns]
        by_column = np.lexsort((rows, columns))
        self._rows, columns = rows[by_column], columns[by_column]
        self._starts = np.searchsorted(columns, np.arange(size + 1))
        self._on_diagonal = self._rows == columns
        self._values = sparse.csr_array(values[by_column])

    def bytes_for(self, rank: int, symmetric: bool) -> float:
        """Estimate the memory of one factorisation."""
        return _ENTRY_BYTES * self._fill * rank**2

    def seconds_for(self, rank: float, symmetric: bool) -> float:
        """Predict the cost of one factorisation, with its solves."""
        return _cost.sparse_blocks(len(self._order), self._fill, rank)

    def factor(
        self, blocks: Array, shift: float, symmetric: bool
    ) -> Factorisation | None:
        """Factor, or return None if singular, or symmetric and not definite."""
        rank = blocks.shape[1]
        # The blocks of the transpose, by rows, are those of the matrix by columns.
        flat = -blocks.transpose(0, 2, 1).reshape(len(blocks), -1)
        data = (self._values @ flat).reshape(-1, rank, rank)
        data[self._on_diagonal] += shift * np.eye(rank)
        matrix = sparse.bsr_matrix((data, self._rows, self._starts)).tocsr().T
        matrix.eliminate_zeros()
        factored = sparse_lu(
            matrix,
            "NATURAL",
            diag_pivot_thresh=0.0 if symmetric else _PIVOT,
            options={"SymmetricMode": True},
        )
        if factored is None:
            return None
        lu = factored.factors
        negative = np.count_nonzero(lu.U.diagonal() < 0)
        if symmetric and negative:
            return None
        # The pivots give the determinant's sign only if no rows were exchanged.
        odd = bool(negative % 2) and np.array_equal(lu.perm_r, lu.perm_c)
        return Factorisation(in_order(factored.solve, self._order), odd)
