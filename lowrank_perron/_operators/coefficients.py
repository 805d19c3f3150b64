"""Fields on a grid, such as a growth rate, as factors ``F @ G.T``.

Arrays and functions go through cross approximation: wherever a block of samples
disagrees with the factors so far, the row and the column through the worst entry
become one more term (Gaussian elimination with rook pivoting). Unlike an SVD this
needs only samples, and reproduces constants, zeros and indicators exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._factored import factored_svd
from .._types import EPS, Array, Shape
from .._validation import check_factor_pair, real_array
from .._warnings import warn
from .stochastic import input_precision

Field = tuple[Array, Array]
Sampler = Callable[[Array, Array], Array]  # (rows, columns) -> that block

EXHAUSTIVE_POINTS = 2**22  # a function is evaluated everywhere on a grid this small
_BLOCK_POINTS = 2**15
_MAX_SAMPLED_RANK = 128
_ARRAY_TOL = 256 * EPS
_FUNCTION_TOL = 1e-12  # formulas lose a few digits, and that noise has full rank
_SINGLE_TOL = 1e-6


def as_field(value: Any, name: str, coordinates: tuple[Array, Array]) -> Field:
    """Return the factors of a constant, array, factor pair or function of (x, y)."""
    shape = len(coordinates[0]), len(coordinates[1])
    if callable(value):
        F, G = _sample_function(value, name, *coordinates)
    elif (pair := read_pair(value, name, shape)) is not None:
        return pair
    else:
        array = real_array(value, name)
        if array.ndim not in (0, 2) or any(
            size not in (1, full)
            for size, full in zip(array.shape, shape, strict=False)
        ):
            raise ValueError(
                f"{name} has shape {array.shape}, but the grid is {shape}. Pass a "
                "number, an array of the grid's shape, a column or row of it, a tuple "
                "of factors (F, G) or a function of (x, y)."
            )
        F, G = compress(np.atleast_2d(array), input_precision(value))
    if F.shape[1] > _MAX_SAMPLED_RANK:
        warn(
            f"{name} is not low rank: it takes {F.shape[1]} terms, so solving will be "
            "slow. Smooth its edges, or pass a truncated factor pair (F, G)."
        )
    rank = F.shape[1]
    return np.broadcast_to(F, (shape[0], rank)), np.broadcast_to(G, (shape[1], rank))


def read_pair(value: Any, name: str, shape: Shape | None = None) -> Field | None:
    """Return the factors of a pair or a LowRankMatrix, and None for anything else."""
    if hasattr(value, "U") and hasattr(value, "V"):
        value = value.U, value.V
    if not isinstance(value, tuple | list) or len(value) != 2:
        return None
    # A list of two rows is a matrix, unless the grid cannot have two rows.
    is_rows = not any(getattr(item, "ndim", 1) == 2 for item in value)
    if isinstance(value, list) and is_rows and (shape is None or shape[0] == 2):
        return None
    F, G = check_factor_pair(value[0], value[1], (f"{name}[0]", f"{name}[1]"), shape)
    return shorten(F, G)


def shorten(F: Array, G: Array, scale: float | None = None) -> Field:
    """Drop the redundant terms of a pair, or return it as it is if it has none."""
    if scale is None:
        scale = term_norms(F, G).sum()
    svd = factored_svd(F, G)
    rank = max(1, int(np.count_nonzero(svd.s > 16 * EPS * scale)))
    return svd.leading(rank).factors() if rank < F.shape[1] else (F, G)


def term_norms(F: Array, G: Array) -> Array:
    """Return the Frobenius norm of each term."""
    return np.linalg.norm(F, axis=0) * np.linalg.norm(G, axis=0)


def compress(array: Array, precision: float = EPS) -> Field:
    """Return factors of an array at its numerical rank."""
    if precision > EPS:
        # The round-off of single precision has full rank. It is dropped, unless that
        # would wipe out a region of values far below the largest.
        F, G = _compress(array, _SINGLE_TOL)
        nearby = np.abs(array)
        for sizes in (nearby, nearby.T):
            sizes[1:] = np.maximum(sizes[1:], sizes[:-1])
            sizes[:-1] = np.maximum(sizes[1:], sizes[:-1])
        if (np.abs(array - F @ G.T) <= 1e-3 * nearby).all():
            return F, G
    return _compress(array, _ARRAY_TOL)


def _compress(array: Array, tol: float) -> Field:
    cross = Cross(lambda i, j: take_block(array, i, j), array.shape, tol)
    cross.scale = max(array.max(), -array.min())
    cross.absorb_everything()
    return cross.factors()


def take_block(array: Array, rows: Array, columns: Array) -> Array:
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
        self._stores = [np.zeros((4, size)) for size in shape]

    def factors(self) -> Field:
        F, G = (store[: max(self.rank, 1)].T.copy() for store in self._stores)
        return F, G

    def absorb_everything(self) -> bool:
        m, n = map(len, self.indices)
        # A coarse look first, so that the large entries become the first pivots.
        return self.absorb(spread(m, 64), spread(n, 64)) and self.absorb(*self.indices)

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
        for _ in range(8):
            column = self._residual(self.indices[0], np.array([j]))[:, 0]
            i = int(np.abs(column).argmax())
            row = self._residual(np.array([i]), self.indices[1])[0]
            pivot, j = row[j], int(np.abs(row).argmax())
            if abs(row[j]) <= 2 * abs(pivot):
                break
        return column, row / (pivot or 1.0)

    def _append(self, column: Array, row: Array) -> None:
        if self.rank == len(self._stores[0]):
            self._stores = [np.vstack([s, np.zeros_like(s)]) for s in self._stores]
        self._stores[0][self.rank], self._stores[1][self.rank] = column, row
        self.rank += 1


def _sample_function(function: Any, name: str, x: Array, y: Array) -> Field:
    def sample(rows: Array, columns: Array) -> Array:
        values = _evaluate(function, name, x[rows], y[columns])
        values = real_array(values, f"{name}(x, y)")
        return np.broadcast_to(values, (len(rows), len(columns)))

    exhaustive = len(x) * len(y) <= EXHAUSTIVE_POINTS
    max_rank = None if exhaustive else _MAX_SAMPLED_RANK
    cross = Cross(sample, (len(x), len(y)), _FUNCTION_TOL, max_rank)
    if exhaustive:
        cross.absorb_everything()
    elif not _absorb_samples(cross):
        raise ValueError(
            f"{name} is not low rank: {_MAX_SAMPLED_RANK} terms do not reproduce it on "
            f"a {len(x)} by {len(y)} grid. Curved or slanted jumps and kinks do this. "
            "Smooth them, use a coarser grid, or pass a factor pair (F, G)."
        )
    return cross.factors()


def _evaluate(function: Any, name: str, x: Array, y: Array) -> Any:
    try:
        values = function(*np.meshgrid(x, y, indexing="ij"))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} failed when called as {name}(x, y) on two arrays: {error} Write "
            "it with numpy functions, or wrap it in np.vectorize."
        ) from error
    if np.shape(values) not in ((), (len(x), len(y))):
        raise ValueError(
            f"{name}(x, y) returned shape {np.shape(values)} for x and y of shape "
            f"{(len(x), len(y))}. Return one value a point."
        )
    return values


def _absorb_samples(cross: Cross) -> bool:
    """Match a grid too large to visit, until fresh samples need no new term."""
    rows, columns = cross.indices
    m, n = len(rows), len(columns)
    side = int(np.sqrt(EXHAUSTIVE_POINTS))
    subgrids = [
        (spread(m, 64), spread(n, 64)),
        (spread(m, side), spread(n, side)),  # meets any patch wider than its spacing
        (spread(m, 5), columns),  # whole lines meet the thinnest stripe
        (rows, spread(n, 5)),
    ]
    if not all(cross.absorb(*subgrid) for subgrid in subgrids):
        return False
    rng = np.random.default_rng(0)
    rank = -1
    while rank < cross.rank:
        rank = cross.rank
        F, G = cross.factors()
        if not cross.absorb(_telling_rows(F, rng), _telling_rows(G, rng)):
            return False
    return True


def _telling_rows(factor: Array, rng: np.random.Generator, count: int = 1024) -> Array:
    """Draw rows at random, favouring those where a term is concentrated or jumps."""
    weights = np.full(len(factor), 1 / len(factor))
    for column in factor.T:
        jumps = np.abs(np.diff(column))
        for feature in (np.abs(column), np.r_[jumps, 0] + np.r_[0, jumps]):
            weights += feature / (feature.sum() or 1) / factor.shape[1]
    return np.sort(np.argsort(rng.exponential(size=len(factor)) / weights)[:count])
