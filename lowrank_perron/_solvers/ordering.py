"""Orderings of a sparse pattern, and what they say of the cost of its LU.

A pattern is given by the rows and the columns of its entries, and reaches the last
row or column of its matrix.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._superlu import sparse_lu
from .._types import Array, Solve

#: A hub has this many times the usual degree, and this many links more.
_HUB_RATIO, _HUB_MARGIN = 10, 16
#: The flops of nested dissection, for the cube of its widest separator and for a node.
_SEPARATOR_FLOPS, _NODE_FLOPS = 10, 100


def band_ordering(rows: Array, columns: Array) -> tuple[Array | None, int]:
    """Return an ordering (None for the present one) and its half-bandwidth."""
    natural = int(np.abs(rows - columns).max(initial=0))
    if natural <= 2:
        return None, natural
    order = _cuthill_mckee(_graph(rows, columns))
    position = np.argsort(order)
    width = int(np.abs(position[rows] - position[columns]).max())
    return (order, width) if width < natural else (None, natural)


def in_order(solve: Solve, order: Array | None) -> Solve:
    """Wrap a solve whose rows, or equal blocks of rows, are taken in `order`."""
    if order is None:
        return solve
    position = np.argsort(order)

    def wrapped(b: Array, transposed: bool) -> Array:
        rows = b.reshape(len(order), -1)
        return (
            solve(rows[order].ravel(), transposed).reshape(rows.shape)[position].ravel()
        )

    return wrapped


def lu_flops(rows: Array, columns: Array) -> float:
    """Estimate the work of a sparse LU, in time near the number of entries."""
    graph, is_hub = _without_hubs(_graph(rows, columns))
    hubs = int(is_hub.sum())
    position = np.argsort(_cuthill_mckee(graph))
    first = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    fronts = (position - first).astype(float) + hubs + 1
    # The envelope is an upper bound; nested dissection costs its widest separator.
    dissection = _SEPARATOR_FLOPS * fronts.max() ** 3 + _NODE_FLOPS * len(fronts)
    return float(min(fronts @ fronts, dissection)) + hubs**3


def fill_ordering(rows: Array, columns: Array) -> tuple[Array, int]:
    """Return a minimum-degree ordering, and the entries of the LU that it gives."""
    graph, is_hub = _without_hubs(_graph(rows, columns))
    dominant = sparse.csc_matrix(graph + len(is_hub) * sparse.identity(graph.shape[0]))
    factored = sparse_lu(dominant, options={"SymmetricMode": True})
    assert factored is not None
    lu = factored.factors
    order = np.r_[
        np.flatnonzero(~is_hub)[np.argsort(lu.perm_c)], np.flatnonzero(is_hub)
    ]
    return order, lu.nnz + 2 * len(is_hub) * int(is_hub.sum())


def find_hubs(degrees: Array) -> Array:
    """Mark the nodes of high degree: put last, each only widens a front by one."""
    return degrees > _HUB_RATIO * np.median(degrees) + _HUB_MARGIN


def level_widths(matrix: sparse.csr_array) -> Array:
    """Return, for each node, the width of its level in a search from the first.

    A level separates the graph, so it is the front of an elimination in that order.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    size = matrix.shape[0]
    # Going both ways needs a transpose, which costs ten searches. If one way crosses
    # the graph in a few levels, they are already about as wide as levels can be.
    order, parents = breadth_first_order(matrix, 0)
    if len(order) == size:
        widths = _widths(order, parents)
        if (1 / widths).sum() < np.log2(size):
            return widths
    order, parents = breadth_first_order(matrix, 0, directed=False)
    if len(order) < size:  # the largest piece stands for all
        labels = connected_components(matrix, directed=False)[1]
        member = int(np.argmax(labels == np.bincount(labels).argmax()))
        order, parents = breadth_first_order(matrix, member, directed=False)
    return np.resize(_widths(order, parents), size)


def _widths(order: Array, parents: Array) -> Array:
    """Return how long each node of a search waited after its parent."""
    position = np.zeros(len(parents))
    position[order] = np.arange(len(order))
    return np.append(1, position[order[1:]] - position[parents[order[1:]]])


def tree_widths(matrix: sparse.csr_array) -> Array | None:
    """Bound the fronts of a graph that is nearly a tree, or return None if it is not.

    Its levels may be wide, but leaves and paths are eliminated without fill, and that
    leaves fewer than two nodes for each independent cycle.
    """
    size = matrix.shape[0]
    if matrix.nnz >= 3 * size:
        return None
    core = 2 * max((matrix + matrix.T).nnz // 2 - size + 1, 0)
    return np.maximum(core - np.arange(size), 2.0) if core < size else None


def _without_hubs(graph: sparse.csr_matrix) -> tuple[sparse.csr_matrix, Array]:
    is_hub = find_hubs(np.diff(graph.indptr))
    return (graph[~is_hub][:, ~is_hub] if is_hub.any() else graph), is_hub


def _graph(rows: Array, columns: Array) -> sparse.csr_matrix:
    """Return the pattern made symmetric, with its whole diagonal."""
    nodes = np.arange(max(rows.max(initial=0), columns.max(initial=0)) + 1)
    index = np.r_[rows, columns, nodes], np.r_[columns, rows, nodes]
    return sparse.csr_matrix((np.ones(len(index[0]), dtype=bool), index))


def _cuthill_mckee(graph: sparse.csr_matrix) -> Array:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(graph, symmetric_mode=True)
