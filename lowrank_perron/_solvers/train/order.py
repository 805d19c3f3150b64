"""Choosing the order of the axes, and moving a train from one order to another.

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

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._factored import dense_svd, rank_for, thin_qr
from ..._operators.factor import Identity
from ..._operators.terms import Term
from ..._results import cores as tt
from ..._types import Array

Order = tuple[int, ...]

_WORTHWHILE = 0.7  # of the given order's cost: the graph is only a rough guide
_LARGEST_SWAP = 2e10  # flops in all the decompositions of a change of order


def best_order(terms: Sequence[Term]) -> Order:
    """Return the order in which to solve: the given one, unless another is better."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = _coupling(terms)
    given = np.arange(len(graph))
    fiedler = np.linalg.eigh(np.diag(graph.sum(axis=1)) - graph)[1][:, 1]
    banded = reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True)
    candidates = given, np.argsort(fiedler, kind="stable"), banded
    best = _improved(graph, min(candidates, key=lambda order: _cost(graph, order)))
    is_better = _cost(graph, best) < _WORTHWHILE * _cost(graph, given)
    return tuple((best if is_better else given).tolist())


def _coupling(terms: Sequence[Term]) -> Array:
    """Join the axes of each kind of term, less strongly the more of them it has."""
    acts = [[not isinstance(f, Identity) for f in term.factors] for term in terms]
    supports = np.unique(acts, axis=0).astype(float)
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


def reordered(
    cores: tt.Cores, order: Order, target: Order, tol: float, max_rank: int, exact: bool
) -> tt.Cores | None:
    """Swap neighbours until cores in `order` are in `target`, losing at most `tol`.

    Where that takes a larger rank than `max_rank`, the train is cut unless `exact`.
    Return None if it cannot be done, or would take too long.
    """
    places = [target.index(axis) for axis in order]
    swaps = sum(a > b for a, b in itertools.combinations(places, 2))
    if 2 * swaps > len(places) * (len(places) - 1) / 2:  # turning round is free
        return reordered(tt.flipped(cores), order[::-1], target, tol, max_rank, exact)
    cores, flops = list(cores), 0.0
    while places != sorted(places):
        cores = tt.right_orthogonal(cores)
        for k in range(len(cores) - 1):
            (p, m, _), (_, n, s) = cores[k].shape, cores[k + 1].shape
            if places[k] < places[k + 1]:
                Q, R = thin_qr(tt.unfolded(cores[k]))
                cores[k : k + 2] = Q.reshape(p, m, -1), tt.absorbed(R, cores[k + 1])
                continue
            flops += 20.0 * p * n * m * s * min(p * n, m * s)
            if flops > _LARGEST_SWAP:
                return None
            pair = np.tensordot(cores[k], cores[k + 1], 1).transpose(0, 2, 1, 3)
            U, sigma, V = dense_svd(pair.reshape(p * n, m * s))
            rank = rank_for(sigma, tol / swaps * np.linalg.norm(sigma))
            if rank > max_rank and exact:
                return None
            rank = min(rank, max_rank)
            cores[k] = U[:, :rank].reshape(p, n, rank)
            cores[k + 1] = (V[:, :rank] * sigma[:rank]).T.reshape(rank, m, s)
            places[k], places[k + 1] = places[k + 1], places[k]
    return cores
