"""The basis of one bond: what is kept of the core, and what the residual adds.

Each works on unfolded cores, whose rows are the axis and the bond behind. Where a total
is conserved the rows fall into `groups` by its value so far, and no vector of the basis
has rows in two of them. Otherwise there is one group.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._factored import dense_svd, thin_qr
from ..._types import Array

Rows = Array | slice


class Basis:
    """Orthonormal columns for each group of rows.

    If it `holds_ones`, the first is the constant function. A cut then changes no later
    marginal, and a projected chain conserves mass.
    """

    def __init__(self, groups: Sequence[Rows], ones: Array, holds_ones: bool) -> None:
        self._groups, self.ones, self._holds_ones = groups, ones, holds_ones
        self._blocks = [ones[rows, None][:, :0] for rows in groups]

    @property
    def rank(self) -> int:
        return sum(block.shape[1] for block in self._blocks)

    @property
    def labels(self) -> Array:
        """The group of each column."""
        counts = [block.shape[1] for block in self._blocks]
        return np.repeat(np.arange(len(counts)), counts)

    def matrix(self) -> Array:
        if len(self._blocks) == 1 and isinstance(self._groups[0], slice):
            return self._blocks[0]
        matrix, start = np.zeros((len(self.ones), self.rank)), 0
        for rows, block in zip(self._groups, self._blocks, strict=True):
            matrix[rows, start : (start := start + block.shape[1])] = block
        return matrix

    def extend(
        self, columns: Array, floor: float, most: int, roughly: bool = False
    ) -> float:
        """Add up to `most` leading directions of `columns`, if above `floor`.

        Return the floor, which is raised if more were wanted. Found `roughly`, those
        below 1e-8 of the first are arbitrary.
        """
        if self._holds_ones and not self.rank:
            self._blocks = [self.ones[:, None] / np.linalg.norm(self.ones)]
            most -= 1
        found = []
        for rows, block in zip(self._groups, self._blocks, strict=True):
            part = columns[rows]
            part = part - block @ (block.T @ part) if block.size else part
            is_tall = roughly and len(part) > part.shape[1]
            U, s = _directions(part) if is_tall else dense_svd(part)[:2]
            found.append((U, s[: len(block) - block.shape[1]]))
        values = np.concatenate([s for _, s in found])
        if np.count_nonzero(values > floor) > max(most, 0):
            floor = np.sort(values)[::-1][max(most, 0)]
        for g, (U, s) in enumerate(found):
            if count := int(np.count_nonzero(s > floor)):
                block, U = self._blocks[g], U[:, :count]
                if block.size or roughly:
                    U = thin_qr(np.concatenate([block, U], axis=1))[0]
                self._blocks[g] = U
        return floor


def _directions(matrix: Array) -> tuple[Array, Array]:
    """Return multiples of the left singular vectors, and the values, by squaring."""
    squares, V = np.linalg.eigh(matrix.T @ matrix)
    return matrix @ V[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0.0))
