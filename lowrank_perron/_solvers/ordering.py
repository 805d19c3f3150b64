"""Orderings of a sparse pattern, and what they say of the cost of its LU.

A pattern is given by the rows and the columns of its entries, and reaches the last
row or column of its matrix.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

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
    graph, is_hub = _without_hubs(_graph(rows, columns))
    hubs = int(is_hub.sum())
    position = np.argsort(_cuthill_mckee(graph))
    first = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    fronts = (position - first).astype(float) + hubs + 1
    # The envelope is an upper bound; nested dissection costs its widest separator.
    dissection = 10 * fronts.max() ** 3 + 100 * len(fronts)
    return float(min(fronts @ fronts, dissection)) + hubs**3


def fill_ordering(rows: Array, columns: Array) -> tuple[Array, int]:
    """Return a minimum-degree ordering, and the entries of the LU that it gives."""
    graph, is_hub = _without_hubs(_graph(rows, columns))
    dominant = sparse.csc_matrix(graph + len(is_hub) * sparse.identity(graph.shape[0]))
    lu = splu(dominant, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    order = np.r_[
        np.flatnonzero(~is_hub)[np.argsort(lu.perm_c)], np.flatnonzero(is_hub)
    ]
    return order, lu.nnz + 2 * len(is_hub) * int(is_hub.sum())


def _without_hubs(graph: sparse.csr_matrix) -> tuple[sparse.csr_matrix, Array]:
    """Set aside the nodes of high degree: put last, each only widens a front by one."""
    degrees = np.diff(graph.indptr)
    is_hub = degrees > 10 * np.median(degrees) + 16
    return (graph[~is_hub][:, ~is_hub] if is_hub.any() else graph), is_hub


def _graph(rows: Array, columns: Array) -> sparse.csr_matrix:
    """Return the pattern made symmetric, with its whole diagonal."""
    nodes = np.arange(max(rows.max(initial=0), columns.max(initial=0)) + 1)
    index = np.r_[rows, columns, nodes], np.r_[columns, rows, nodes]
    return sparse.csr_matrix((np.ones(len(index[0]), dtype=bool), index))


def _cuthill_mckee(graph: sparse.csr_matrix) -> Array:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(graph, symmetric_mode=True)
