"""The one door to SuperLU, which tells a singular matrix from a lack of memory."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from ._types import Array

MINIMUM_DEGREE = "MMD_AT_PLUS_A"
#: For an M-matrix, which needs no pivoting. Panels only slow a very sparse one.
NO_PIVOTING: dict[str, Any] = {
    "diag_pivot_thresh": 0.0,
    "panel_size": 1,
    "relax": 1,
    "options": {"SymmetricMode": True, "Equil": False},
}


class SparseLU:
    """A factored matrix. `factors` is scipy's own object."""

    def __init__(self, factors: Any) -> None:
        self.factors = factors

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Solve with the matrix, or with its transpose."""
        with _naming_memory(len(b)):
            return self.factors.solve(b, "T" if transposed else "N")


def sparse_lu(
    matrix: Any, ordering: str = MINIMUM_DEGREE, **settings: Any
) -> SparseLU | None:
    """Factor, with the `settings` of ``splu``. Return None if a pivot is zero."""
    try:
        with _naming_memory(matrix.shape[0]):
            return SparseLU(splu(_by_columns(matrix), ordering, **settings))
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise


def minimum_degree_order(matrix: Any) -> Array:
    """Return the order in which SuperLU would eliminate a dominant diagonal."""
    # An incomplete LU that drops everything is scipy's only way to the ordering.
    with _naming_memory(matrix.shape[0]):
        lu = spilu(_by_columns(matrix), np.inf, 1, None, MINIMUM_DEGREE, **NO_PIVOTING)
    return np.argsort(lu.perm_c)


def _by_columns(matrix: Any) -> sparse.csc_array:
    matrix = sparse.csc_array(matrix)
    matrix.indices = matrix.indices.astype(np.intc, copy=False)
    matrix.indptr = matrix.indptr.astype(np.intc, copy=False)
    return matrix


@contextmanager
def _naming_memory(size: int) -> Iterator[None]:
    """Turn SuperLU's three ways to run out of memory into one error.

    They are a bare MemoryError, a RuntimeError that names its allocator, and a
    SystemError once its count of the bytes has overflowed.
    """
    try:
        yield
    except (MemoryError, RuntimeError, SystemError) as error:
        text = str(error).lower()
        if isinstance(error, RuntimeError) and not (
            "alloc" in text or "memory" in text
        ):
            raise
        raise MemoryError(
            f"The sparse LU of {size:,} unknowns ran out of memory. Use a coarser "
            "grid, or free some memory."
        ) from error
