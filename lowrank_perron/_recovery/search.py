"""Looking for a short Kronecker form of a matrix, and giving up early if it has none.

The number of terms is at least the rank of the rearranged matrix, and so at least that
of any part of it. The rows of a small subgrid are such a part, and a random sketch of
them shows its rank at a cost that does not grow with the grid.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._operators.terms import Term
from .._types import EPS, Array, Shape
from .cross import spread
from .many_axes import link_terms, many_axis_terms
from .rearrangement import Entries, kronecker_terms
from .separation import max_terms

_MAX_TERMS = 64  # on two axes; and on more, the most that may cross a cut
_FEW_TERMS = 8  # so few are kept on any grid
_OVERSAMPLING = 1.5  # lines of the subgrid for each unit of the rank to be shown
_FIRST_LOOK = 2**16  # entries, which cost a few milliseconds
_BUCKETS = 3  # likewise, rows of the sketch, so that few lines share one
_RANK_TOL = 1e-10  # far above the error of any form that would be accepted
_BYTES_AN_ENTRY = 120  # its indices along the axes, their labels, and rearranged copies
_SECONDS_AN_AXIS, _SECONDS_AN_ENTRY = 1e-2, 1.5e-7  # measured, on stencils and queues
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_HALF_WORD = np.uint64(32)
_SUM_ROUND_OFF = 4 * EPS  # of a column of a stencil, against its magnitudes


def search_seconds(n_entries: int, shape: Shape) -> float:
    """Predict the cost of a search that succeeds, and of checking what it finds."""
    return _SECONDS_AN_AXIS * len(shape) + _SECONDS_AN_ENTRY * n_entries


def term_limit(shape: Shape) -> int:
    """Return the most terms that are worth having on this grid.

    A matrix that moves only along a long axis has a term for each point of the short
    one. That is no structure, and factors gain nothing from it.
    """
    if len(shape) > 2:
        return max_terms(shape)
    return min(max(min(shape) // 2, _FEW_TERMS), _MAX_TERMS)


def find_terms(
    matrix: Any, shape: Shape, limit: int, name: str
) -> tuple[Term, ...] | None:
    """Return at most `limit` terms of a canonical matrix on ``X.ravel()``, or None."""
    across = min(limit, _MAX_TERMS)
    if least_terms(matrix, shape, across + 1) > across:
        return None
    if not sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
    require_memory(
        _BYTES_AN_ENTRY * matrix.nnz,
        f"Finding the structure of {name}",
        "Describe it by its terms, with KroneckerOperator.",
    )
    if len(shape) == 2:
        terms = kronecker_terms(Entries.of(matrix.tocoo(), shape, "C"), limit)
    elif matrix.format == "csr":
        terms = many_axis_terms(matrix, shape, limit)
    else:
        terms = link_terms(matrix, shape) if matrix.nnz <= limit else None
    if terms is None or len(terms) <= _FEW_TERMS * (len(shape) - 1) ** 2:
        return terms
    stored = sum(factor.nnz for term in terms for factor in term.factors)
    return terms if stored < matrix.nnz else None


def least_terms(matrix: Any, shape: Shape, most: int) -> int:
    """Bound the number of terms from below, counting no further than `most`."""
    size = math.prod(shape)
    slow = min(
        (math.prod(shape[:cut]) for cut in range(1, len(shape))),
        key=lambda part: max(part, size // part),
    )
    fast = size // slow
    if sparse.issparse(matrix) and matrix.format == "coo":
        return _sketched_rank(matrix.row, matrix.col, matrix.data, fast, most)
    # A few full rows may show the rank as well as many short ones.
    side = math.ceil(_OVERSAMPLING * most)
    few = math.isqrt(_FIRST_LOOK * size // max(matrix.size, 1)) + 1
    for lines in sorted({min(few, side), side}):
        rows = np.add.outer(spread(slow, lines) * fast, spread(fast, lines)).ravel()
        part = sparse.coo_array(matrix[rows])
        if (
            rank := _sketched_rank(rows[part.row], part.col, part.data, fast, most)
        ) == most:
            break
    return rank


def _sketched_rank(
    rows: Array, columns: Array, values: Array, fast: int, most: int
) -> int:
    """Return the rank, up to `most`, of these entries rearranged for a fast axis."""
    rng = np.random.default_rng(0)
    buckets, cells = _BUCKETS * most, np.zeros(len(rows), dtype=np.intp)
    weights = values / (np.abs(values).max(initial=0) or 1)
    for i, k in zip(divmod(rows, fast), divmod(columns, fast), strict=True):
        code = _scramble(_scramble(i) + k.astype(np.uint64))
        cells = cells * buckets + (code % np.uint64(buckets)).astype(np.intp)
        weights = weights * (code.view(np.int64) / np.iinfo(np.int64).max)
    sketch = np.bincount(cells, weights, buckets**2).reshape(buckets, buckets)
    left, right = rng.standard_normal((2, buckets, most))
    s = np.linalg.svd(left.T @ sketch @ right, compute_uv=False)
    return int(np.count_nonzero(s > _RANK_TOL * s[0]))


def _scramble(index: Array) -> Array:
    """Hash integers, by the multiplier of Fibonacci hashing and two folds."""
    code = index.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        code *= _GOLDEN
        code ^= code >> _HALF_WORD
    return code


def conserves_mass(matrix: Any) -> bool:
    """Say whether every column sums to zero, to the round-off of its sum."""
    if matrix.format != "csr":
        return False
    sums, sizes = (
        np.bincount(matrix.indices, v) for v in (matrix.data, abs(matrix.data))
    )
    return bool((np.abs(sums) <= _SUM_ROUND_OFF * sizes).all())
