"""Orderings of a sparse matrix, and what they say of the cost of its LU."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._types import Array


def band_ordering(matrix: sparse.sparray) -> tuple[Array | None, int]:
    """Return an ordering (None for the present one) and its half-bandwidth."""
    entries = matrix.tocoo()
    natural = int(np.abs(entries.row - entries.col).max(initial=0))
    if natural <= 2:
        return None, natural
    order = _cuthill_mckee(_pattern(matrix))
    position = np.argsort(order)
    width = int(np.abs(position[entries.row] - position[entries.col]).max())
    return (order, width) if width < natural else (None, natural)


def lu_flops(matrix: sparse.sparray) -> float:
    """Estimate the work of a sparse LU, in time near the number of entries."""
    pattern = _pattern(matrix)
    degrees = np.diff(pattern.indptr)
    # A good ordering puts hubs last, where each only widens the front by one.
    plain = np.flatnonzero(degrees <= 10 * np.median(degrees) + 16)
    hubs = len(degrees) - len(plain)
    if hubs:
        pattern = pattern[plain][:, plain]
    position = np.argsort(_cuthill_mckee(pattern))
    first = np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    fronts = (position - first).astype(float) + hubs + 1
    # The envelope is an upper bound; nested dissection costs its widest separator.
    dissection = 10 * fronts.max() ** 3 + 100 * len(fronts)
    return float(min(fronts @ fronts, dissection)) + hubs**3


def _pattern(matrix: sparse.sparray) -> sparse.csr_array:
    marks = sparse.csr_array(matrix != 0)
    return sparse.csr_array(marks + marks.T + sparse.identity(marks.shape[0], bool))


def _cuthill_mckee(pattern: sparse.csr_array) -> Array:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(pattern, symmetric_mode=True)
