"""Operators given by their entries, as a matrix on the flattened grid."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._operators.factor import Dense, Diagonal, Factor, Identity, Sparse
from .._operators.grid import GridOperator, from_terms
from .._operators.inputs import as_factor
from .._operators.stochastic import conserving_terms
from .._operators.tables import plain_matrix
from .._operators.terms import Term
from .._types import Array, Shape
from .._validation import (
    check_grid_shape,
    check_order,
    describe_grid,
    real_array,
    real_sparse,
)
from .._warnings import warn
from .many_axes import link_terms
from .rearrangement import Entries, kronecker_terms
from .search import (
    conserves_mass,
    find_terms,
    least_terms,
    measure_misfit,
    search_seconds,
    term_limit,
)

_MAX_LINK_TERMS = 256  # more than a matrix may have, since a thin term costs so little
_ROWS_AN_ENTRY = 4  # with more, the row pointers of CSR outweigh the entries
_SMALL_ORDER = 2**16  # below which they weigh nothing
_BYTES_AN_ENTRY = 40  # a copy, and its conversion to another format
_HINT_RANK = 48  # another order is worth a warning if it needs under half as many


class _Assembled(GridOperator):
    """A matrix on ``X.ravel()`` that has no short Kronecker form."""

    _explicit = True

    def __init__(self, matrix: Any, shape: Shape) -> None:
        super().__init__(shape)
        self._matrix = _compactly(matrix)

    def _apply(self, X: Array) -> Array:
        return (self._matrix @ X.ravel()).reshape(X.shape)

    def _assemble(self) -> sparse.csr_array:
        require_memory(
            8 * self.shape[0] + 16 * self._matrix.nnz,
            f"Assembling an operator on a {describe_grid(self.grid_shape)}",
            "Use it unassembled, through apply_factored or eigs_nonneg_lowrank.",
        )
        return sparse.csr_array(self._matrix.tocsr(copy=True))

    def _magnitude(self) -> float:
        return float(np.abs(self._matrix.data).max(initial=0))

    def _transpose(self) -> GridOperator:
        if self._terms is not None:
            return super()._transpose()
        return _Assembled(self._matrix.T, self.grid_shape)


class _Deferred(_Assembled):
    """A sparse or dense matrix, whose Kronecker terms are looked for on demand."""

    def __init__(self, matrix: Any, shape: Shape, order: str, name: str) -> None:
        GridOperator.__init__(self, shape)
        self._is_dense = not sparse.issparse(matrix)
        self._given = matrix if self._is_dense else _compactly(matrix)
        self._order, self._name = order, name
        self._searched = False
        self._found: GridOperator | None = None

    @cached_property
    def _in_order(self) -> Any:
        """The matrix on ``X.ravel()``, sparse or dense as it was given."""
        matrix = _in_row_order(self._given, self.grid_shape, self._order)
        return matrix if self._is_dense else _compactly(matrix)

    @cached_property
    def _matrix(self) -> Any:  # type: ignore[override]
        return _compactly(self._in_order)

    def _apply(self, X: Array) -> Array:
        return (self._in_order @ X.ravel()).reshape(X.shape)

    def _magnitude(self) -> float:
        return Dense(self._given).largest if self._is_dense else super()._magnitude()

    def _flattened(self) -> GridOperator:
        if not self._is_dense:
            return self
        return on_one_axis(Dense(self._in_order), (self.shape[0], 1))

    def _recovery_seconds(self) -> float:
        return search_seconds(self._given.size, self.grid_shape)

    def _recovered(self) -> GridOperator:
        if not self._searched:
            self._found, self._searched = self._search(), True
        return self._found or self

    def _search(self) -> GridOperator | None:
        # Stacking by columns is stacking by rows with the axes reversed.
        step = 1 if self._order == "C" else -1
        matrix, layout = self._given, self.grid_shape[::step]
        terms = find_terms(matrix, layout, term_limit(layout), self._name)
        if layout != layout[::-1] and (terms is None or len(terms) > 2 * len(layout)):
            _hint_at_order(matrix, layout, terms, self._order, self._name)
        if terms is None:
            return None
        terms = tuple(Term(term.weight, *term.factors[::step]) for term in terms)
        if conserves_mass(self._matrix):
            # The assembled diagonal has lost the slow rates to the fast ones.
            operator = from_terms(conserving_terms(terms))
            operator._remainder = ()
        else:
            operator = from_terms(terms)
        operator._note = self._note
        operator._misfit = measure_misfit(
            operator._structure(), self._matrix, self.grid_shape
        )
        return operator

    def _transpose(self) -> GridOperator:
        return _Deferred(self._given.T, self.grid_shape, self._order, self._name)


class SparseOperator(_Assembled):
    """A sparse matrix acting on the flattened grid, for a few corrections to a model.

    Each link becomes at most one thin Kronecker term, so a structured operator plus
    a few links is still solved in factored form. A matrix that would need more than
    256 terms is kept as it is, and any sum with it is solved at full size.

    Parameters
    ----------
    S : (N, N) sparse matrix or array_like
        The operator is ``S @ X.ravel(order)``. On a huge grid use the COO format,
        whose size depends only on its entries. To correct a chain, pass the
        transpose of the change to its transition matrix.
    grid_shape : tuple of int
        ``(m, n, ...)``, with product N.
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
        matrix = _in_row_order(matrix, shape, check_order(order))
        super().__init__(matrix, shape)
        terms = None
        if has_one_axis(shape):
            self._terms = from_matrix(matrix, shape, "C", "S")._terms
        elif len(shape) == 2:
            terms = kronecker_terms(Entries.of(matrix, shape, "C"), _MAX_LINK_TERMS)
        elif matrix.nnz <= _MAX_LINK_TERMS:
            terms = link_terms(matrix, shape)
        else:
            terms = find_terms(self._matrix, shape, _MAX_LINK_TERMS, "S")
        if terms is not None:
            self._terms = tuple(Term(t.weight, *map(_thin, t.factors)) for t in terms)


def check_matrix(value: Any, name: str) -> Any:
    """Return a square sparse matrix or float64 array, not yet checked to be finite."""
    value = plain_matrix(value, name)
    matrix = value if sparse.issparse(value) else real_array(value, name, finite=False)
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
    """Return the operator of a user's matrix. Its ``_recovered`` looks for terms.

    With `defer` it serves one solve, and may refer to a dense matrix without a copy.
    """
    if has_one_axis(shape):
        return on_one_axis(as_factor(matrix, name), shape)
    if not sparse.issparse(matrix):
        factor = as_factor(matrix, name)
        if isinstance(factor, Dense) and not defer:  # it outlives the call
            factor = Dense(factor.matrix.copy())
        return from_factor(factor, shape, order, name)
    return _Deferred(_own_entries(matrix, name), shape, order, name)


def from_factor(factor: Factor, shape: Shape, order: str, name: str) -> GridOperator:
    """Do as `from_matrix`, for a matrix that is checked already and needs no copy."""
    if has_one_axis(shape):
        return on_one_axis(factor, shape)
    matrix = (
        factor.matrix if isinstance(factor, Dense | Sparse) else _without_zeros(factor)
    )
    return _Deferred(matrix, shape, order, name)


def as_coo(matrix: Any, name: str) -> sparse.coo_array:
    """Return a copy of the entries, in float64, each once."""
    return _own_entries(matrix, name).tocoo()


def _own_entries(matrix: Any, name: str) -> Any:
    count = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    require_memory(
        _BYTES_AN_ENTRY * int(count),
        f"A copy of {name}",
        "Describe it by its terms, with KroneckerOperator.",
    )
    if not sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
    matrix = _compactly(real_sparse(matrix, name))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _compactly(matrix: Any) -> Any:
    """Return the matrix in CSR form, or in COO if most of its rows are empty."""
    if not sparse.issparse(matrix) or matrix.shape[0] <= max(
        _ROWS_AN_ENTRY * matrix.nnz, _SMALL_ORDER
    ):
        return sparse.csr_array(matrix)
    return sparse.coo_array(matrix)


def _in_row_order(matrix: Any, shape: Shape, order: str) -> Any:
    """Return a matrix on ``X.ravel(order)`` as one on ``X.ravel()``."""
    if order == "C":
        return matrix
    if not sparse.issparse(matrix):
        places = np.arange(len(matrix)).reshape(shape, order="F").ravel()
        return matrix[np.ix_(places, places)]
    entries = matrix.tocoo()
    index = tuple(
        np.ravel_multi_index(np.unravel_index(flat, shape, order="F"), shape).astype(
            flat.dtype
        )
        for flat in (entries.row, entries.col)
    )
    return sparse.coo_array((entries.data, index), shape=matrix.shape)


def _hint_at_order(
    matrix: Any, layout: Shape, terms: tuple[Term, ...] | None, order: str, name: str
) -> None:
    limit = term_limit(layout)
    count = len(terms) if terms else least_terms(matrix, layout, _HINT_RANK)
    fewer = (
        find_terms(matrix, layout[::-1], min((count - 1) // 2, limit), name)
        if count > 2
        else None
    )
    if fewer:
        other = "F" if order == "C" else "C"
        warn(
            f'{name} needs at least {count} Kronecker terms with order="{order}", but '
            f'{len(fewer)} with order="{other}". If it acts on X.ravel("{other}"), '
            f'pass order="{other}"; or else check whether grid_shape is reversed.'
        )


def _thin(factor: Factor) -> Factor:
    """Let a diagonal with few entries show that it reaches only a few rows."""
    if not isinstance(factor, Diagonal):
        return factor
    thin = Sparse(_without_zeros(factor))
    return factor if thin.support is None else thin


def _without_zeros(factor: Factor) -> sparse.csr_array:
    matrix = factor.tosparse().copy()
    matrix.eliminate_zeros()
    return matrix
