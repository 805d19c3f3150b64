"""How far recovered terms are from the matrix that they stand for, entry by entry."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._operators.assembly import assemble, list_entries
from .._operators.factor import Factor, Sparse, from_diagonal, is_diagonal
from .._operators.grid import Misfit
from .._operators.terms import Term
from .._types import EPS


def measure_misfit(
    terms: Sequence[Term], matrix: Any, diagonal: bool = False
) -> Misfit:
    """Compare terms with a canonical matrix, allowing for the round-off of doing so.

    With `diagonal`, the relative error covers the entries on it too.
    """
    shape = terms[0].grid_shape
    # Assembling rounds each product, and their sum.
    rounding = (len(shape) + len(terms)) * EPS
    sizes = [Term(rounding * abs(t.weight), *map(_absolute, t.factors)) for t in terms]
    if matrix.format == "csr":
        ours, unseen = assemble(terms, shape), assemble(sizes, shape)
    else:
        listed = (list_entries(part, matrix.shape[0]) for part in (terms, sizes))
        ours, unseen, matrix = _on_states_in_use(*listed, matrix)
    error = abs(ours - matrix) + unseen
    ones = np.ones(matrix.shape[0])
    absolute = max((error @ ones).max(), (ones @ error).max())
    if not diagonal:
        rows = np.arange(len(ones), dtype=error.indices.dtype)
        error.data[np.repeat(rows, np.diff(error.indptr)) == error.indices] = 0
    error.eliminate_zeros()
    reciprocals = abs(matrix)
    with np.errstate(over="ignore"):
        np.reciprocal(reciprocals.data, out=reciprocals.data)
    ratios = error.multiply(reciprocals)
    relative = ratios.data.max(initial=0) if ratios.nnz == error.nnz else np.inf
    return Misfit(float(relative), float(absolute))


def _absolute(factor: Factor) -> Factor:
    if is_diagonal(factor):
        return from_diagonal(np.abs(factor.diagonal()))
    return Sparse(abs(factor.tosparse()))


def _on_states_in_use(*matrices: sparse.coo_array) -> list[sparse.csr_array]:
    """Return the matrices without the states that none of them touches."""
    states = np.unique(np.concatenate([[0], *(np.r_[m.row, m.col] for m in matrices)]))
    return [
        sparse.csr_array(
            (m.data, (states.searchsorted(m.row), states.searchsorted(m.col))),
            (len(states),) * 2,
        )
        for m in matrices
    ]
