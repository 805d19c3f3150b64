"""Cross approximation: Gaussian elimination with rook pivoting, on samples.

Wherever a block of samples disagrees with the factors so far, the row and the column
through the worst entry become one more term. Unlike an SVD this needs only samples,
and reproduces constants, zeros and indicators exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._types import Array, Shape

#: One matrix an axis, whose columns are multiplied out and summed: ``F @ G.T``.
Field = tuple[Array, ...]
Sampler = Callable[[Array, Array], Array]  # (rows, columns) -> that block

COARSE_SIDE = 64  # of a first look, so that large entries become the first pivots
_BLOCK_POINTS = 2**15  # these stay in cache
_ROOK_MOVES = 8  # each at least doubles the pivot, and two are usual


def eliminate(matrix: Array, tol: float, limit: int, scale: float) -> Field | None:
    """Return at most `limit` terms within ``tol * scale`` of each entry, or None."""
    cross = Cross.of(matrix, tol, limit, scale)
    return cross.factors() if not matrix.size or cross.absorb_everything() else None


def _take_block(array: Array, rows: Array, columns: Array) -> Array:
    """Return a block, given increasing indices."""
    if len(columns) == array.shape[1]:
        return array[rows]
    return array[np.ix_(rows, columns)]


def row_blocks(rows: Array, width: int) -> Iterator[Array]:
    """Split rows of this width into blocks that fit in cache."""
    step = max(1, _BLOCK_POINTS // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def spread(size: int, count: int) -> Array:
    """Return up to `count` evenly spaced indices, both ends among them."""
    return np.linspace(0, size - 1, min(size, max(count, 2))).round().astype(np.intp)


class Cross:
    """Factors that grow until they match each block shown to them.

    An entry matches within `tol` times `scale`, the largest magnitude seen.
    """

    def __init__(
        self, sample: Sampler, shape: Shape, tol: float, max_rank: int | None = None
    ) -> None:
        self.sample, self.tol = sample, tol
        self.max_rank = min(shape) if max_rank is None else min(max_rank, *shape)
        self.indices = np.arange(shape[0]), np.arange(shape[1])
        self.scale, self.rank = 0.0, 0
        self.pivots: list[tuple[int, int]] = []
        self._stores = [np.zeros((1, size)) for size in shape]

    @classmethod
    def of(cls, matrix: Array, tol: float, max_rank: int, scale: float) -> Cross:
        """Return the empty approximation of a matrix that is held in full."""
        cross = cls(lambda i, j: _take_block(matrix, i, j), matrix.shape, tol, max_rank)
        cross.scale = scale
        return cross

    def factors(self, minimum: int = 0) -> Field:
        """Return F and G, with a column of zeros if `minimum` is 1 and the rank 0."""
        return tuple(
            store[: max(self.rank, minimum)].T.copy() for store in self._stores
        )

    def absorb_everything(self) -> bool:
        coarse = (spread(len(index), COARSE_SIDE) for index in self.indices)
        return self.absorb(*coarse) and self.absorb(*self.indices)

    def absorb(self, rows: Array, columns: Array) -> bool:
        """Match a subgrid, and say whether `max_rank` terms were enough."""
        for block in row_blocks(rows, len(columns)):
            residual = self._residual(block, columns)
            while True:
                i, j = divmod(int(np.abs(residual).argmax()), len(columns))
                if abs(residual[i, j]) <= self.tol * self.scale:
                    break
                if self.rank == self.max_rank:
                    return False
                column, row = self._rook_search(block[i], columns[j])
                self._append(column, row)
                residual -= np.outer(column[block], row[columns])
        return True

    def _residual(self, rows: Array, columns: Array) -> Array:
        values = self.sample(rows, columns)
        self.scale = max(self.scale, values.max(), -values.min())
        left, right = (
            store[: self.rank, index if len(index) < store.shape[1] else slice(None)]
            for store, index in zip(self._stores, (rows, columns), strict=True)
        )
        return values - left.T @ right

    def _rook_search(self, i: int, j: int) -> Field:
        """Return the term through a pivot that is large in its row and its column."""
        for _ in range(_ROOK_MOVES):
            column = self._residual(self.indices[0], np.array([j]))[:, 0]
            i = int(np.abs(column).argmax())
            row = self._residual(np.array([i]), self.indices[1])[0]
            place, pivot, j = (i, int(j)), row[j], int(np.abs(row).argmax())
            if abs(row[j]) <= 2 * abs(pivot):
                break
        self.pivots.append(place)
        return column, row / (pivot or 1.0)

    def _append(self, column: Array, row: Array) -> None:
        if self.rank == len(self._stores[0]):
            self._stores = [np.vstack([s, np.zeros_like(s)]) for s in self._stores]
        self._stores[0][self.rank], self._stores[1][self.rank] = column, row
        self.rank += 1
