"""Operators given by their entries, as a matrix on the flattened grid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._operators.factor import Diagonal, Factor, Identity, Sparse, as_factor
from .._operators.grid import GridOperator, from_terms
from .._operators.stochastic import generator_terms
from .._operators.terms import Term, count_entries
from .._types import EPS, Array, Shape
from .._validation import (
    check_finite,
    check_grid_shape,
    check_order,
    check_real_dtype,
    real_array,
)
from .._warnings import warn
from .rearrangement import Entries, estimate_terms, kronecker_terms

_MAX_TERMS = 64
_MAX_LINK_TERMS = 256  # more, since a thin term costs so little


class _Assembled(GridOperator):
    """A matrix on ``X.ravel()`` that has no short Kronecker form."""

    _explicit = True

    def __init__(self, matrix: Any, shape: Shape) -> None:
        super().__init__(shape)
        # CSR holds a pointer for every row, however few the entries.
        self._matrix = matrix.tocsr() if self.shape[0] <= 4 * matrix.nnz else matrix

    def _apply(self, X: Array) -> Array:
        return (self._matrix @ X.ravel()).reshape(X.shape)

    def _assemble(self) -> sparse.csr_array:
        require_memory(
            8 * self.shape[0] + 16 * self._matrix.nnz,
            f"Assembling an operator on a {self.grid_shape} grid",
            "Use it unassembled, through apply_factored or eigs_nonneg_lowrank.",
        )
        return sparse.csr_array(self._matrix.tocsr(copy=True))

    def _transpose(self) -> GridOperator:
        if self._terms is not None:
            return super()._transpose()
        return _Assembled(self._matrix.T, self.grid_shape)


class _Deferred(_Assembled):
    """A matrix whose Kronecker terms have not been looked for yet."""

    def __init__(self, matrix: Any, shape: Shape, order: str, name: str) -> None:
        super().__init__(_in_row_order(matrix, shape, order), shape)
        self._order, self._name = order, name
        self._found: GridOperator | None = None

    def _recovered(self) -> GridOperator:
        if self._found is None:
            self._found = self._search()
            self._found._note = self._note
        return self._found

    def _search(self) -> GridOperator:
        shape = self.grid_shape
        if len(shape) > 2:
            return _Assembled(self._matrix, shape)
        matrix = as_coo(self._matrix, self._name)
        terms = kronecker_terms(Entries.of(matrix, shape, "C"), _MAX_TERMS)
        if shape[0] != shape[1] and (terms is None or len(terms) > 4):
            # On a square grid the counts of both orders agree.
            _hint_at_order(matrix, shape, self._order, self._name)
        if terms is None or not _is_short(terms, matrix.nnz):
            return _Assembled(self._matrix, shape)
        if _conserves_mass(matrix):
            # The assembled diagonal has lost the slow rates to the fast ones.
            rebuilt = (generator_terms(term.transposed()) for term in terms)
            return from_terms(term.transposed() for part in rebuilt for term in part)
        return from_terms(terms)

    def _transpose(self) -> GridOperator:
        transposed = _Deferred(self._matrix.T, self.grid_shape, "C", self._name)
        transposed._order = self._order
        return transposed


class SparseOperator(_Assembled):
    """A sparse matrix acting on the flattened grid, for a few corrections to a model.

    Each link becomes at most one thin Kronecker term, so a structured operator plus
    a few links is still solved in factored form. A matrix that would need more than
    256 terms is kept as it is, and any sum with it is solved at full size.

    Parameters
    ----------
    S : (m * n, m * n) sparse matrix or array_like
        The operator is ``S @ X.ravel(order)``. On a huge grid use the COO format,
        whose size depends only on its entries. To correct a chain, pass the
        transpose of the change to its transition matrix.
    grid_shape : (int, int)
        ``(m, n)``.
    order : {"C", "F"}
        Whether state (i, j) has the index ``i * n + j`` or ``i + j * m``.

    Examples
    --------
    Mass leaves the first of 1e10 states for the last, at rate 2:

    >>> from scipy import sparse
    >>> from lowrank_perron import SparseOperator
    >>> N = 10**10
    >>> S = sparse.coo_array(([-2.0, 2.0], ([0, N - 1], [0, 0])), shape=(N, N))
    >>> SparseOperator(S, (100_000, 100_000))
    <SparseOperator on a 100000 by 100000 grid, 2 terms>
    """

    def __init__(self, S: Any, grid_shape: Shape, order: str = "C") -> None:
        matrix = as_coo(check_matrix(S, "S"), "S")
        shape = check_fits_grid(matrix.shape[0], grid_shape, "S")
        super().__init__(_in_row_order(matrix, shape, check_order(order)), shape)
        if len(shape) > 2:
            return
        entries = Entries.of(matrix, shape, order)
        if min(shape) == 1:
            self._terms = from_matrix(matrix, shape, order, "S")._terms
        elif (terms := kronecker_terms(entries, _MAX_LINK_TERMS)) is not None:
            self._terms = tuple(Term(w, _thin(L), _thin(R)) for w, L, R in terms)


def check_matrix(value: Any, name: str) -> Any:
    """Return a square sparse matrix or float64 array, not yet checked to be finite."""
    matrix = value if sparse.issparse(value) else real_array(value, name, finite=False)
    check_real_dtype(matrix.dtype, name)
    check_square(matrix.shape, name)
    return matrix


def check_square(shape: tuple[int, ...], name: str) -> None:
    """Raise ValueError unless this is the shape of an operator."""
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"{name} must be a square matrix or operator with at least one row, got "
            f"shape {tuple(shape)}. It acts on the flattened grid; to give its "
            "factors instead, use KroneckerOperator."
        )


def check_fits_grid(size: int, grid_shape: Any, name: str) -> Shape:
    """Return the shape of a grid of `size` points; None means a single column."""
    shape = (int(size), 1) if grid_shape is None else check_grid_shape(grid_shape)
    if math.prod(shape) != size:
        raise ValueError(
            f"grid_shape {shape} has {math.prod(shape)} points, but {name} has order "
            f"{size}. Pass a grid_shape whose product is {size}."
        )
    return shape


def has_one_axis(shape: Shape) -> bool:
    """Say whether at most one axis has more than one point."""
    return max(shape) == math.prod(shape)


def on_one_axis(factor: Factor, shape: Shape) -> GridOperator:
    """Return the operator on a grid that is a single row or column."""
    term = Term(1.0, *map(Identity, shape))
    return from_terms([term.with_factor(shape.index(max(shape)), factor)])


def from_matrix(
    matrix: Any, shape: Shape, order: str, name: str, defer: bool = False
) -> GridOperator:
    """Return the operator of a square matrix, with its Kronecker terms if few.

    With `defer`, the search for them waits for a call of ``_recovered``.
    """
    if has_one_axis(shape):
        return on_one_axis(as_factor(matrix, name), shape)
    operator = _Deferred(as_coo(matrix, name), shape, order, name)
    return operator if defer else operator._recovered()


def as_coo(matrix: Any, name: str) -> sparse.coo_array:
    """Return float64 entries, which may share memory and may hold duplicates."""
    count = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    require_memory(
        120 * int(count),
        f"Finding the structure of {name}",
        "Describe it by its terms, with KroneckerOperator.",
    )
    entries = sparse.coo_array(matrix)
    values = entries.data.astype(np.float64, copy=False)
    check_finite(values, name)
    return sparse.coo_array((values, (entries.row, entries.col)), shape=entries.shape)


def _in_row_order(matrix: Any, shape: Shape, order: str) -> sparse.coo_array:
    """Return a copy of a matrix on ``X.ravel(order)`` that acts on ``X.ravel()``."""
    matrix = matrix.tocoo()
    index = matrix.row.copy(), matrix.col.copy()
    if order == "F":
        index = tuple(
            np.ravel_multi_index(np.unravel_index(flat, shape, order="F"), shape)
            for flat in index
        )
    return sparse.coo_array((matrix.data.copy(), index), shape=matrix.shape)


def _is_short(terms: tuple[Term, ...], nnz: int) -> bool:
    """Say whether the terms are few, or at least smaller than the matrix."""
    one = Identity(1)
    stored = count_entries([Term(1.0, f, one) for term in terms for f in term[1:]])
    return len(terms) <= 8 or stored < nnz


def _conserves_mass(matrix: sparse.coo_array) -> bool:
    if matrix.shape[0] > 4 * matrix.nnz:
        return False
    sums, sizes = (np.bincount(matrix.col, v) for v in (matrix.data, abs(matrix.data)))
    return bool((np.abs(sums) <= 4 * EPS * sizes).all())


def _hint_at_order(matrix: Any, shape: Shape, order: str, name: str) -> None:
    other = "F" if order == "C" else "C"
    if order == "F":  # back to the user's numbering
        matrix = _in_row_order(matrix, shape[::-1], "F")
    count, fewer = (
        estimate_terms(Entries.of(matrix, shape, o)) for o in (order, other)
    )
    if 2 * fewer < count:
        warn(
            f'{name} needs at least {count} Kronecker terms with order="{order}", but '
            f'about {fewer} with order="{other}". If it acts on X.ravel("{other}"), '
            f'pass order="{other}"; or else check whether grid_shape is reversed.'
        )


def _thin(factor: Factor) -> Factor:
    """Let a diagonal with few entries show that it reaches only a few rows."""
    if not isinstance(factor, Diagonal):
        return factor
    matrix = factor.tosparse().copy()
    matrix.eliminate_zeros()
    thin = Sparse(matrix)
    return factor if thin.support is None else thin
