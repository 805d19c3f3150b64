"""The Kronecker terms of an assembled matrix.

Van Loan and Pitsianis's rearrangement R holds the entry from (k, l) to (i, j) in
row (i, k) and column (j, l), so that each Kronecker term becomes an outer product.
An SVD of R would blur zeros, signs and tiny rates with the round-off of the largest
entries. So R is cut into four blocks, by whether i = k and whether j = l, and each
block is split into groups of proportional rows, which involves no subtraction.
Elimination takes over only where that is much shorter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._operators.factor import Factor, Identity, from_sparse
from .._operators.terms import Term, merge
from .._types import EPS, Array, Shape
from .cross import Field, eliminate
from .grouping import is_compact, proportional_rows

ROUND_OFF = 128 * EPS  # what elimination leaves of the largest entry
FEW_GROUPS = 4  # elimination cannot halve so few by enough to pay for its round-off
_FEW_TERMS = 8  # nor the terms of all four blocks
_WORST_ENTRY = 1e-7  # the relative error that elimination may leave in a small entry
_DEPENDENT = 1e-3  # a vector that elimination shrinks further would cost digits
_SORT_COST = 4  # sorting a key costs as much as marking so many places


class Entries(NamedTuple):
    """The entries of a matrix on a grid: ``values`` at row (i, j), column (k, l)."""

    shape: Shape
    values: Array
    rows: tuple[Array, Array]  # i and j
    columns: tuple[Array, Array]  # k and l

    @classmethod
    def of(cls, matrix: sparse.coo_array, shape: Shape, order: str) -> Entries:
        def split(flat: Array) -> tuple[Array, Array]:
            length = shape[1] if order == "C" else shape[0]
            slow = flat // length
            fast = flat - slow * length
            return (slow, fast) if order == "C" else (fast, slow)

        return cls(shape, matrix.data, split(matrix.row), split(matrix.col))


class Pairs:
    """The distinct pairs (row, column) that occur along one axis.

    `labels` gives the number of each pair passed in. `stays` and `moves` list the
    pairs on and off the diagonal.
    """

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        # Numbering by diagonals keeps the keys of a banded matrix in a small range.
        shifts, diagonals = renumber(columns - rows + size, 2 * size)
        bound = len(shifts) * size
        keys = diagonals.astype(_index_type(bound), copy=False) * size + rows
        keys, self.labels = renumber(keys, bound)
        self.size, self.rows = size, keys % size
        self.columns = self.rows + shifts[keys // size] - size
        self.stays = np.flatnonzero(self.rows == self.columns)
        self.moves = np.flatnonzero(self.rows != self.columns)

    def factor(self, values: Array) -> Factor:
        """Return the matrix with one value for each pair."""
        keep = np.flatnonzero(values)
        index = self.rows[keep].astype(np.int32), self.columns[keep].astype(np.int32)
        return from_sparse(sparse.coo_array((values[keep], index), (self.size,) * 2))


def rearrange(entries: Entries) -> tuple[sparse.csr_array, Pairs, Pairs]:
    """Return R without its empty rows and columns, and what the others stand for."""
    left, right = map(Pairs, entries.rows, entries.columns, entries.shape)
    shape = len(left.rows), len(right.rows)
    R = sparse.csr_array((entries.values, (left.labels, right.labels)), shape=shape)
    R.eliminate_zeros()
    return R, left, right


def kronecker_terms(entries: Entries, max_terms: int) -> tuple[Term, ...] | None:
    """Return terms that sum to the matrix, or None if it needs over `max_terms`."""
    R, left, right = rearrange(entries)
    moves = (entries.rows[0] != entries.columns[0]) | (
        entries.rows[1] != entries.columns[1]
    )
    slowest = np.abs(entries.values).min(
        where=moves & (entries.values != 0), initial=np.inf
    )
    found = _split_by_blocks(R, left, right, max_terms, slowest)
    if found is None:
        return None
    (U, V), grouped = found
    # Blocks cut a term whose factors both have a diagonal into three or more.
    count = U.shape[1]
    if count > 1 and R[left.moves][:, right.moves].nnz:
        whole = _eliminate(R, min(count - 1, max_terms), slowest)
        if whole is not None and (
            (2 * whole[0].shape[1] <= count and (count > _FEW_TERMS or not grouped))
            or _is_exact(R, whole, left, right)
        ):
            U, V = whole
    if U.shape[1] > max_terms:
        return None
    return _as_terms((U, V), left, right)


def grouped_terms(entries: Entries, max_terms: int) -> tuple[Term, ...] | None:
    """Do as `kronecker_terms` with no elimination, so that every entry is kept."""
    R, left, right = rearrange(entries)
    pair = _group(R, max_terms)
    return None if pair is None else _as_terms(pair, left, right)


def _as_terms(pair: Field, left: Pairs, right: Pairs) -> tuple[Term, ...]:
    zero = Term(0.0, Identity(left.size), Identity(right.size))
    columns = zip(pair[0].T, pair[1].T, strict=True)
    return merge(
        [zero, *(Term(1.0, left.factor(u), right.factor(v)) for u, v in columns)]
    )


def renumber(keys: Array, bound: int) -> tuple[Array, Array]:
    """Return the distinct keys and each key's place among them, sorting if need be."""
    if bound > _SORT_COST * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(bound, dtype=bool)
    present[keys] = True
    places = np.cumsum(present, dtype=_index_type(bound)) - 1
    return np.flatnonzero(present), places[keys]


def _index_type(bound: int) -> type[np.integer]:
    return np.int32 if bound <= np.iinfo(np.int32).max else np.int64


def _split_by_blocks(
    R: sparse.csr_array, left: Pairs, right: Pairs, max_terms: int, slowest: float
) -> tuple[Field, bool] | None:
    """Return factors of R, and whether grouping alone gave those off the diagonal."""
    moving, staying = R[left.moves], R[left.stays]
    parts, grouped = [], True
    for band, rows, columns in (
        (moving, left.moves, right.moves),
        (moving, left.moves, right.stays),
        (staying, left.stays, right.moves),
    ):
        block = band[:, columns]
        pair = _group(block, max_terms)
        if pair is None or pair[0].shape[1] > FEW_GROUPS:
            limit = max_terms if pair is None else (pair[0].shape[1] - 1) // 2
            if (shorter := _eliminate(block, limit, slowest)) is not None:
                pair, grouped = shorter, False
        if pair is None:
            return None
        parts.append(_embed(pair, rows, columns, R.shape))

    # The matrix's own diagonal joins the terms that move along one axis only.
    diagonal = staying[:, right.stays]
    if is_dense_enough(diagonal):
        rest = diagonal.toarray()
        scale = np.abs(rest).max(initial=0)
        (U, V), (P, Q) = parts[1:]
        U[left.stays] = _absorb(rest, V[right.stays])
        Q[right.stays] = _absorb(rest.T, P[left.stays])
        pair = eliminate(rest, ROUND_OFF, max_terms, scale)
    else:
        pair = _group(diagonal, max_terms)
    if pair is None:
        return None
    parts.append(_embed(pair, left.stays, right.stays, R.shape))
    lefts, rights = zip(*parts, strict=True)
    return (np.hstack(lefts), np.hstack(rights)), grouped


def _embed(pair: Field, rows: Array, columns: Array, shape: Shape) -> Field:
    U, V = (np.zeros((size, pair[0].shape[1])) for size in shape)
    U[rows], V[columns] = pair
    return U, V


def _group(block: sparse.csr_array, limit: int) -> Field | None:
    """Group the proportional rows, or else the columns if those make fewer groups."""
    by_rows = _group_rows(block, limit)
    count = limit + 1 if by_rows is None else by_rows[0].shape[1]
    by_columns = _group_rows(block.T.tocsr(), count - 1) if count > 2 else None
    return by_rows if by_columns is None else by_columns[::-1]


def _group_rows(block: sparse.csr_array, limit: int) -> Field | None:
    if (groups := proportional_rows(block, limit)) is None:
        return None
    U, V = (np.zeros((size, len(groups))) for size in block.shape)
    for term, (rows, u, columns, v) in enumerate(groups):
        U[rows, term], V[columns, term] = u, v
    return U, V


def is_dense_enough(block: sparse.csr_array) -> bool:
    """Say whether the block would be little larger as a dense array."""
    return is_compact(block.shape[0] * block.shape[1], block.nnz)


def _eliminate(block: sparse.csr_array, limit: int, slowest: float) -> Field | None:
    """Factor a block, scaled so that a row or column of tiny rates counts in full."""
    if not is_dense_enough(block):
        return None
    matrix = block.toarray()
    scaled, scales = matrix, []
    for axis in (1, 0):
        largest = np.abs(scaled).max(axis=axis, keepdims=True)
        scales.append(np.ldexp(1.0, np.frexp(largest)[1]))  # powers of two are exact
        scaled = scaled / scales[-1]
    if (pair := eliminate(scaled, ROUND_OFF, limit, 1.0)) is None:
        return None
    U, V = pair[0] * scales[0], pair[1] * scales[1].T
    # The slowest rate may decide the answer, so it must stand clear of the noise.
    allowed = _WORST_ENTRY * np.maximum(np.abs(matrix), slowest)
    return (U, V) if (_entry_errors(matrix, U, V) <= allowed).all() else None


def _entry_errors(matrix: Array, U: Array, V: Array) -> Array:
    """Return the misfit of each entry, plus the round-off of summing its terms."""
    return np.abs(matrix - U @ V.T) + EPS * (np.abs(U) @ np.abs(V).T)


def _absorb(matrix: Array, basis: Array) -> Array:
    """Subtract ``C @ basis.T`` in place, to zero some columns, and return C."""
    coefficients = np.zeros((len(matrix), basis.shape[1]))
    reduced, mixing = basis.copy(), np.eye(basis.shape[1])
    for term, vector in enumerate(reduced.T):
        sizes = np.abs(vector)
        if sizes.max() <= _DEPENDENT * np.abs(basis[:, term]).max():
            continue
        # Of the stable pivots, the lightest column leaves the least to cancel.
        stable = np.flatnonzero(sizes >= sizes.max() / 2)
        pivot = stable[(np.abs(matrix).sum(axis=0)[stable] / sizes[stable]).argmin()]
        column = matrix[:, pivot] / vector[pivot]
        matrix -= np.outer(column, vector)
        coefficients += np.outer(column, mixing[:, term])
        ratios = reduced[pivot, term + 1 :] / vector[pivot]
        reduced[:, term + 1 :] -= np.outer(vector, ratios)
        mixing[:, term + 1 :] -= np.outer(mixing[:, term], ratios)
    return coefficients


def _is_exact(R: sparse.csr_array, pair: Field, left: Pairs, right: Pairs) -> bool:
    """Say whether factors give each entry off the diagonal to its own round-off."""
    matrix = R.toarray()
    error = _entry_errors(matrix, *pair)
    error[np.ix_(left.stays, right.stays)] = 0
    return bool((error <= ROUND_OFF * np.abs(matrix)).all())
