"""Recovering the entries of a matrix-free factor from a few of its products.

Columns of a banded matrix that lie far enough apart share no row, so one product
with their sum gives them all (the colouring of Curtis, Powell and Reid).
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from .._operators.factor import Factor, from_dense, from_sparse
from .._operators.grid import GridOperator, from_terms
from .._operators.matrix_free import MatrixFree
from .._operators.terms import Term, merge
from .._types import EPS

_SMALL_ORDER = 512  # so many products cost less than a solve that calls the user back
_MAX_REACH = 16  # diagonals on each side of the main one
_ROUND_OFF = 32 * EPS  # of a sum over the widest band


def explicit_operator(operator: GridOperator) -> GridOperator:
    """Return the operator with `explicit_terms`, or itself if they are its own."""
    if operator._terms is None:
        return operator
    terms = explicit_terms(operator._terms)
    if terms == operator._terms:
        return operator
    explicit = from_terms(terms)
    explicit._note = operator._note
    if operator._remainder is not None:
        explicit._remainder = explicit_terms(operator._remainder)
    return explicit


def explicit_terms(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Replace the matrix-free factors that are small or banded by their entries."""
    terms = tuple(terms)
    factors = {factor for term in terms for factor in term.factors}
    found = {factor: explicit_factor(factor) for factor in factors}
    if all(new is old for old, new in found.items()):
        return terms
    return merge(Term(t.weight, *map(found.__getitem__, t.factors)) for t in terms)


def explicit_factor(factor: Factor) -> Factor:
    """Return the factor with its entries known if that is cheap, or else itself."""
    if not isinstance(factor, MatrixFree):
        return factor
    if factor.transposed:  # matvec is the one product that every operator has
        found = explicit_factor(factor.T)
        return factor if isinstance(found, MatrixFree) else found.T
    if factor.size <= _SMALL_ORDER:
        return from_dense(factor @ np.eye(factor.size))
    reach = _sampled_reach(factor)
    if reach <= _MAX_REACH:
        for trial in sorted({reach, _MAX_REACH}):
            band = _probe_band(factor, trial)
            if _agree(factor, band):
                return from_sparse(band)
    return factor


def _sampled_reach(factor: Factor) -> int:
    """Return how far from the diagonal, cyclically, a few columns have entries."""
    size = factor.size
    columns = np.array([0, size // 2, size - 1])
    units = np.zeros((size, len(columns)))
    units[columns, np.arange(len(columns))] = 1
    entries = np.abs(factor @ units)
    rows, which = np.nonzero(entries > _ROUND_OFF * entries.max(axis=0))
    distance = np.abs(rows - columns[which])
    return int(np.minimum(distance, size - distance).max(initial=0))


def _probe_band(factor: Factor, reach: int) -> sparse.csr_array:
    """Return the factor's entries, supposing that they lie in a cyclic band."""
    size, width = factor.size, 2 * reach + 1
    # Runs of at least `width` columns keep equal colours apart across the wrap too.
    n_runs = size // width
    starts = np.arange(n_runs + 1) * size // n_runs
    index = np.arange(size)
    colours = index - np.repeat(starts[:-1], np.diff(starts))
    products = factor @ np.eye(colours.max() + 1)[colours]
    columns = (index[:, None] + np.arange(-reach, reach + 1)) % size
    entries = products[index[:, None], colours[columns]]
    pointers = width * np.arange(size + 1)
    return sparse.csr_array((entries.ravel(), columns.ravel(), pointers), (size, size))


def _agree(factor: Factor, matrix: sparse.csr_array) -> bool:
    """Compare products with random vectors, each row to its own round-off."""
    block = np.random.default_rng(0).uniform(-1, 1, (factor.size, 3))
    allowed = _ROUND_OFF * (abs(matrix) @ np.ones((factor.size, 1)))
    return bool((np.abs(factor @ block - matrix @ block) <= allowed).all())
