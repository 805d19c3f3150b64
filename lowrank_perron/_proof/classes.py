"""The communicating classes of a matrix, which its pattern decides exactly.

The Perron root is the largest root of a class. A chain has one stationary distribution
exactly when one class is closed, and it is zero outside that class.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._types import Array
from .links import MatrixLinks


class Classes(NamedTuple):
    """A partition of the states."""

    labels: Array
    #: Entry (a, b) is positive if a link leads from class a to another class b.
    feeds: sparse.csr_array
    #: For each state, the sum of its rates to other classes, and of those from them.
    escape: Array
    entry: Array


def class_labels(graph: sparse.csr_array) -> Array:
    """Number the strongly connected components of the stored entries, from zero."""
    return connected_components(graph, connection="strong")[1]


def communicating_classes(graph: sparse.csr_array) -> tuple[Array, Array]:
    """Label the classes, and mark those that no link from row to column leaves."""
    labels = class_labels(graph)
    is_closed = np.ones(labels.max() + 1, dtype=bool)
    sources = labels.repeat(np.diff(graph.indptr))
    is_closed[sources[sources != labels[graph.indices]]] = False
    return labels, is_closed


def find_classes(links: MatrixLinks) -> Classes | None:
    """Return the classes and the rates among them, or None if there is only one."""
    labels = class_labels(links.rates)
    if (count := labels.max() + 1) == 1:
        return None
    sources = links.rates.indices
    entered = labels.repeat(np.diff(links.rates.indptr))
    crossing = np.flatnonzero(labels.take(sources) != entered)
    rates, sources = links.rates.data[crossing], sources[crossing]
    ends = sources, links.targets[crossing]
    feeds = sparse.csr_array((rates, tuple(labels[e] for e in ends)), (count, count))
    return Classes(labels, feeds, *(np.bincount(e, rates, len(labels)) for e in ends))


def reached(graph: sparse.csr_array, sources: Array) -> Array:
    """Mark the nodes that a path from row to column leads to, and the marked ones."""
    size, graph = len(sources), graph.tocsr()
    # One more node, linked to every source, makes it a single search.
    heads = np.concatenate([graph.indices, np.flatnonzero(sources)]).astype(np.intc)
    starts = np.append(graph.indptr, len(heads)).astype(np.intc)
    joined = sparse.csr_array((np.ones(len(heads)), heads, starts), (size + 1,) * 2)
    marks = np.zeros(size + 1, dtype=bool)
    marks[breadth_first_order(joined, size, return_predecessors=False)] = True
    return marks[:-1]
