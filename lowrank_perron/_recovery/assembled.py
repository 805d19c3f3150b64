"""Operators given by their entries, as a matrix on the flattened grid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import FLOAT_BYTES, require_memory
from .._operators.factor import Diagonal, Factor, Identity, Sparse
from .._operators.grid import GridOperator, Misfit, from_terms
from .._operators.inputs import as_factor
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
from .many_axes import link_terms
from .misfit import measure_misfit
from .rearrangement import ROUND_OFF, Entries, grouped_terms, kronecker_terms
from .search import (
    find_terms,
)

_MAX_LINK_TERMS = 256  # more than a matrix may have, since a thin term costs so little
_ROWS_AN_ENTRY = 4  # with more, the row pointers of CSR outweigh the entries
_SMALL_ORDER = 2**16  # below which they weigh nothing
_BYTES_AN_ENTRY = 40  # a copy, and its conversion to another format


class _Assembled(GridOperator):
    """A matrix on ``X.ravel()`` that has no short Kronecker form."""

    _explicit = True

    def __init__(self, matrix: Any, shape: Shape) -> None:
        super().__init__(shape)
        self._matrix = compactly(matrix)

    def _apply(self, X: Array) -> Array:
        return (self._matrix @ X.ravel()).reshape(X.shape)

    def _assemble(self) -> sparse.csr_array:
        require_memory(
            FLOAT_BYTES * (self.shape[0] + 2 * self._matrix.nnz),
            f"Assembling an operator on a {describe_grid(self.grid_shape)}",
            "Use it unassembled: in eigs_nonneg_lowrank, or apply_factored on 2 axes.",
        )
        return sparse.csr_array(self._matrix.tocsr(copy=True))

    def _split(self) -> tuple[tuple[Term, ...], sparse.csr_array | None]:
        return super()._split() if self._terms else ((), self._matrix.tocsr())

    def _magnitude(self) -> float:
        return float(np.abs(self._matrix.data).max(initial=0))

    def _transpose(self) -> GridOperator:
        if self._terms is not None:
            return super()._transpose()
        return _Assembled(self._matrix.T, self.grid_shape)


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
        matrix = in_row_order(matrix, shape, check_order(order))
        super().__init__(matrix, shape)
        if has_one_axis(shape):
            self._terms = on_one_axis(as_factor(matrix, "S"), shape)._terms
        elif found := _terms_of_links(sparse.coo_array(matrix), shape):
            terms, self._misfit = found
            self._terms = tuple(Term(t.weight, *map(_thin, t.factors)) for t in terms)


def _terms_of_links(
    matrix: sparse.coo_array, shape: Shape
) -> tuple[tuple[Term, ...], Misfit] | None:
    """Return terms that keep every entry if there are any, and else short ones."""
    if len(shape) == 2:
        entries = Entries.of(matrix, shape, "C")
        terms = kronecker_terms(entries, _MAX_LINK_TERMS)
    elif matrix.nnz <= _MAX_LINK_TERMS:
        return link_terms(matrix, shape), Misfit()
    else:
        terms = find_terms(compactly(matrix), shape, _MAX_LINK_TERMS, "S")
    if terms is None:
        return None
    misfit = measure_misfit(terms, matrix, diagonal=True)
    if misfit.relative <= ROUND_OFF:
        return terms, Misfit()
    # A slow rate of killing, say, is lost in the elimination of a fast one.
    if len(shape) == 2 and (grouped := grouped_terms(entries, _MAX_LINK_TERMS)):
        return grouped, Misfit()
    return terms, measure_misfit(terms, matrix)


def check_matrix(value: Any, name: str) -> Any:
    """Return a square sparse matrix or float64 array, not yet checked to be finite."""
    if callable(getattr(value, "stationary_distribution", None)):
        raise TypeError(
            f"{name} is a {type(value).__name__}, and not a matrix or an operator. Use "
            "its own methods, such as stationary_distribution()."
        )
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


def as_coo(matrix: Any, name: str) -> sparse.coo_array:
    """Return a copy of the entries, in float64, each once."""
    return own_entries(matrix, name).tocoo()


def own_entries(matrix: Any, name: str) -> Any:
    """Return a checked float64 copy, in canonical sparse form."""
    count = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    require_memory(
        _BYTES_AN_ENTRY * int(count),
        f"A copy of {name}",
        "Describe it by its terms, with KroneckerOperator.",
    )
    if not sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
    matrix = compactly(real_sparse(matrix, name))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def compactly(matrix: Any) -> Any:
    """Return the matrix in CSR form, or in COO if most of its rows are empty."""
    if not sparse.issparse(matrix) or matrix.shape[0] <= max(
        _ROWS_AN_ENTRY * matrix.nnz, _SMALL_ORDER
    ):
        return sparse.csr_array(matrix)
    return sparse.coo_array(matrix)


def in_row_order(matrix: Any, shape: Shape, order: str) -> Any:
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


def _thin(factor: Factor) -> Factor:
    """Let a diagonal with few entries show that it reaches only a few rows."""
    if not isinstance(factor, Diagonal):
        return factor
    thin = Sparse(without_zeros(factor))
    return factor if thin.support is None else thin


def without_zeros(factor: Factor) -> sparse.csr_array:
    """Return a copy of the entries that leaves out the zeros of a diagonal."""
    matrix = factor.tosparse().copy()
    matrix.eliminate_zeros()
    return matrix
