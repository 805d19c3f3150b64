"""Solves with ``shift * I - sum(kron(L, block))`` for banded L, by LAPACK."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ... import _cost
from ..._types import Array
from ..ordering import in_order
from .space import Factorisation, is_odd


class BandSolver:
    """Holds each nonzero diagonal of each factor, with its factor and its offset."""

    def __init__(
        self, rows: Array, columns: Array, values: Array, order: Array | None
    ) -> None:
        self._order = order
        if order is not None:
            position = np.argsort(order)
            rows, columns = position[rows], position[columns]
        self._size = int(rows.max()) + 1
        offsets = rows - columns
        self._width = int(np.abs(offsets).max())
        diagonals, terms, depths = [], [], []
        for offset in range(-self._width, self._width + 1):
            entries = np.flatnonzero(offsets == offset)
            part = values[entries]
            present = np.flatnonzero(part.any(axis=0))
            diagonals.append(np.zeros((self._size, len(present))))
            diagonals[-1][columns[entries]] = part[:, present]
            terms.append(present)
            depths.append(np.full(len(present), offset))
        self._diagonals = np.hstack(diagonals)
        self._terms, self._offsets = np.concatenate(terms), np.concatenate(depths)

    def bytes_for(self, rank: int, symmetric: bool) -> float:
        """Bound the memory of one factorisation."""
        return 8.0 * self._size * rank**2 * (self._width + 1) * (1 if symmetric else 3)

    def seconds_for(self, rank: float, symmetric: bool) -> float:
        """Predict the cost of one factorisation, with its solves."""
        counts = self._size, self._width, len(self._terms)
        return _cost.banded_blocks(*counts, rank, symmetric)

    def factor(
        self, blocks: Array, shift: float, symmetric: bool
    ) -> Factorisation | None:
        """Factor, or return None if singular, or symmetric and not definite."""
        storage, below, above = self._assemble(blocks, shift, symmetric)
        if symmetric:
            cholesky, info = lapack.dpbtrf(storage, lower=1, overwrite_ab=1)
            odd = False

            def solve(b: Array, transposed: bool) -> Array:
                return lapack.dpbtrs(cholesky, b, lower=1)[0]
        else:
            lu, pivots, info = lapack.dgbtrf(storage, below, above, overwrite_ab=1)
            odd = is_odd(pivots, lu[below + above])

            def solve(b: Array, transposed: bool) -> Array:
                return lapack.dgbtrs(lu, below, above, b, pivots, trans=transposed)[0]

        return None if info else Factorisation(in_order(solve, self._order), odd)

    def _assemble(
        self, blocks: Array, shift: float, symmetric: bool
    ) -> tuple[Array, int, int]:
        """Fill LAPACK's band storage by one product, of diagonals with stencils."""
        rank, blocks = blocks.shape[1], blocks[self._terms]
        which, row, column = np.nonzero(blocks)
        depth = self._offsets[which] * rank + row - column
        below, above = int(depth.max(initial=0)), int(-depth.min(initial=0))
        main = 0 if symmetric else below + above
        stencils = np.zeros((len(blocks), rank, main + below + 1))
        keep = main + depth >= 0
        values = blocks[which, row, column]
        stencils[which[keep], column[keep], main + depth[keep]] = -values[keep]
        storage = self._diagonals @ stencils.reshape(-1, rank * (main + below + 1))
        storage = storage.reshape(self._size * rank, -1).T
        storage[main] += shift
        return storage, below, above
