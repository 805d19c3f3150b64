"""Solves with ``shift * I - sum(kron(L, block))`` for sparse L, by SuperLU."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._types import Array
from .banded import reordered
from .modes import Solve


class BlockSolver:
    """Holds the entries by columns, in an ordering that keeps the fill low."""

    def __init__(self, rows: Array, columns: Array, values: Array) -> None:
        size = int(rows.max()) + 1
        dominant = np.where(rows == columns, size + 1.0, 1.0)
        lu = splu(sparse.csc_matrix((dominant, (rows, columns))), permc_spec="COLAMD")
        self._fill, self._order = lu.nnz, np.argsort(lu.perm_c)
        rows, columns = lu.perm_c[rows], lu.perm_c[columns]
        by_column = np.lexsort((rows, columns))
        self._rows, columns = rows[by_column], columns[by_column]
        self._starts = np.searchsorted(columns, np.arange(size + 1))
        self._on_diagonal = self._rows == columns
        self._values = sparse.csr_array(values[by_column])

    def bytes_for(self, rank: int, symmetric: bool) -> float:
        """Estimate the memory of one factorisation."""
        return 30.0 * self._fill * rank**2

    def factor(self, blocks: Array, shift: float, symmetric: bool) -> Solve | None:
        """Return the solve, or None if singular, or symmetric and not definite."""
        rank = blocks.shape[1]
        # The blocks of the transpose, by rows, are those of the matrix by columns.
        flat = -blocks.transpose(0, 2, 1).reshape(len(blocks), -1)
        data = (self._values @ flat).reshape(-1, rank, rank)
        data[self._on_diagonal] += shift * np.eye(rank)
        matrix = sparse.bsr_matrix((data, self._rows, self._starts)).tocsr().T
        matrix.eliminate_zeros()
        try:
            threshold = 0.0 if symmetric else 0.01
            lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=threshold)
        except RuntimeError:  # exactly singular
            return None
        if symmetric and (lu.U.diagonal() <= 0).any():
            return None
        return reordered(
            lambda b, transposed: lu.solve(b, "T" if transposed else "N"), self._order
        )
