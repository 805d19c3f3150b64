"""A user's matrix on a grid, whose Kronecker terms are looked for when they may pay."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from scipy import sparse

from .._operators.factor import Dense, Factor, Sparse
from .._operators.grid import GridOperator, from_terms
from .._operators.inputs import as_factor
from .._operators.stochastic import conserving_terms
from .._operators.terms import Term
from .._types import Array, Shape
from .._warnings import warn
from .assembled import (
    _Assembled,
    compactly,
    has_one_axis,
    in_row_order,
    on_one_axis,
    own_entries,
    without_zeros,
)
from .misfit import measure_misfit
from .search import (
    conserves_mass,
    find_terms,
    least_terms,
    search_seconds,
    term_limit,
)

_HINT_RANK = 48  # another order is worth a warning if it needs under half as many


class _Deferred(_Assembled):
    """A sparse or dense matrix, whose Kronecker terms are looked for on demand."""

    def __init__(self, matrix: Any, shape: Shape, order: str, name: str) -> None:
        GridOperator.__init__(self, shape)
        self._is_dense = not sparse.issparse(matrix)
        self._given = matrix if self._is_dense else compactly(matrix)
        self._order, self._name = order, name
        self._searched = False
        self._found: GridOperator | None = None

    @cached_property
    def _in_order(self) -> Any:
        """The matrix on ``X.ravel()``, sparse or dense as it was given."""
        matrix = in_row_order(self._given, self.grid_shape, self._order)
        return matrix if self._is_dense else compactly(matrix)

    @cached_property
    def _matrix(self) -> Any:  # type: ignore[override]
        return compactly(self._in_order)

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
        operator._misfit = measure_misfit(operator._structure(), self._matrix)
        return operator

    def _transpose(self) -> GridOperator:
        return _Deferred(self._given.T, self.grid_shape, self._order, self._name)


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
    return _Deferred(own_entries(matrix, name), shape, order, name)


def from_factor(factor: Factor, shape: Shape, order: str, name: str) -> GridOperator:
    """Do as `from_matrix`, for a matrix that is checked already and needs no copy."""
    if has_one_axis(shape):
        return on_one_axis(factor, shape)
    matrix = (
        factor.matrix if isinstance(factor, Dense | Sparse) else without_zeros(factor)
    )
    return _Deferred(matrix, shape, order, name)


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
