"""Orderings of a sparse pattern, and what they say of the cost of its LU.

A pattern is given by the rows and the columns of its entries, and reaches the last
row or column of its matrix.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._types import Array


def band_ordering(rows: Array, columns: Array) -> tuple[Array | None, int]:
    """Return an ordering (None for the present one) and its half-bandwidth."""
    natural = int(np.abs(rows - columns).max(initial=0))
    if natural <= 2:
        return None, natural
    order = _cuthill_mckee(_graph(rows, columns))
    position = np.argsort(order)
    width = int(np.abs(position[rows] - position[columns]).max())
    return (order, width) if width < natural else (None, natural)


def lu_flops(rows: Array, columns: Array) -> float:
    """Estimate the work of a sparse LU, in time near the number of entries."""
    graph = _graph(rows, columns)
    degrees = np.diff(graph.indptr)
    # A good ordering puts hubs last, where each only widens the front by one.
    plain = np.flatnonzero(degrees <= 10 * np.median(degrees) + 16)
    hubs = len(degrees) - len(plain)
    if hubs:
        graph = graph[plain][:, plain]
    position = np.argsort(_cuthill_mckee(graph))
    first = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    fronts = (position - first).astype(float) + hubs + 1
    # The envelope is an upper bound; nested dissection costs its widest separator.
    dissection = 10 * fronts.max() ** 3 + 100 * len(fronts)
    return float(min(fronts @ fronts, dissection)) + hubs**3


def _graph(rows: Array, columns: Array) -> sparse.csr_matrix:
    """Return the pattern made symmetric, with its whole diagonal."""
    nodes = np.arange(max(rows.max(initial=0), columns.max(initial=0)) + 1)
    index = np.r_[rows, columns, nodes], np.r_[columns, rows, nodes]
    return sparse.csr_matrix((np.ones(len(index[0]), dtype=bool), index))


def _cuthill_mckee(graph: sparse.csr_matrix) -> Array:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(graph, symmetric_mode=True)
