"""Choosing the order of the axes.

The rank at a bond grows about exponentially with the coupling that crosses it. So an
order is judged by the sum of the squares of the cuts, in the graph that joins the axes
which share a term. Candidates come from the Fiedler vector and from Cuthill and McKee,
and are improved by moving one axis at a time.

References
----------
G. Barcza, Ö. Legeza, K. H. Marti and M. Reiher, Quantum-information analysis of
electronic states of different molecular structures, Phys. Rev. A 83 (2011).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._operators.terms import Term
from ..._types import Array

Order = tuple[int, ...]

_HUB = 2  # times the median number of couplings
_WORTHWHILE = 0.7  # of the given order's cost: the graph is only a rough guide


def best_order(terms: Sequence[Term]) -> Order:
    """Return the order in which to solve: the given one, unless another is better."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = _coupling(terms)
    given = np.arange(len(graph))
    if not np.triu(graph, 2).any():  # only neighbours are coupled
        return tuple(given.tolist())
    fiedler = np.linalg.eigh(np.diag(graph.sum(axis=1)) - graph)[1][:, 1]
    banded = reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True)
    candidates = given, np.argsort(fiedler, kind="stable"), banded
    best = _improved(graph, min(candidates, key=lambda order: _cost(graph, order)))
    is_better = _cost(graph, best) < _WORTHWHILE * _cost(graph, given)
    return tuple((best if is_better else given).tolist())


def hubs_first(terms: Sequence[Term], order: Order) -> Order:
    """Move to the front the axes that have many more neighbours than most."""
    kinds = {tuple(own) for term in terms if len(own := term.acting()) > 1}
    counts = np.bincount(
        [axis for axes in kinds for axis in axes], minlength=len(order)
    )
    is_hub = counts > _HUB * np.median(counts)
    return tuple(sorted(order, key=lambda axis: not is_hub[axis]))


def _coupling(terms: Sequence[Term]) -> Array:
    """Join the axes of each kind of term, less strongly the more of them it has."""
    kinds = sorted({tuple(term.acting()) for term in terms})
    supports = np.zeros((len(kinds), len(terms[0].grid_shape)))
    for row, axes in zip(supports, kinds, strict=True):
        row[list(axes)] = 1.0
    sizes = supports.sum(axis=1, keepdims=True)
    graph = supports.T @ (supports / np.maximum(sizes * (sizes - 1), 1))
    np.fill_diagonal(graph, 0.0)
    return graph


def _cost(graph: Array, order: Array) -> float:
    ahead = np.triu(graph[np.ix_(order, order)])
    cuts = np.cumsum(ahead.sum(axis=1) - ahead.sum(axis=0))
    return float(cuts @ cuts)


def _improved(graph: Array, order: Array) -> Array:
    """Move each axis beside its neighbours in the graph, for as long as that helps."""
    least, settled = _cost(graph, order), False
    while not settled:
        settled = True
        for axis in range(len(graph)):
            rest = order[order != axis]
            places = np.flatnonzero(graph[axis, rest])
            middle = places[len(places) // 2 :][:1]
            for place in {*places[:1], *middle, *(middle + 1), *(places[-1:] + 1)}:
                trial = np.insert(rest, place, axis)
                if (cost := _cost(graph, trial)) < least and not np.isclose(
                    cost, least
                ):
                    order, least, settled = trial, cost, False
    return order
