"""What the pattern of a chain's moves says of its closed classes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._operators.terms import Term
from ..._proof.absorbing import absorbs_everything
from ..._proof.entries import excepting, least_entry
from ..._types import Array
from .axis import Axis
from .space import State


def closed_class(axis: Axis, guide: Array | None) -> Array | None:
    """Return one of several classes that no factor leaves, or None if it is alone.

    It is the one that holds most of `guide`, or else one that `guide` leads to.
    """
    if axis.is_path:
        return None
    graph = _graph(axis)
    count, labels = csgraph.connected_components(graph, connection="strong")
    sources, targets = labels[axis.columns], labels[axis.rows]
    closed = np.ones(count, dtype=bool)
    closed[sources[sources != targets]] = False
    if closed.sum() == 1:
        return None
    score = np.bincount(labels, guide)
    if guide is not None and not score[closed].any():
        steps = csgraph.dijkstra(graph, indices=np.flatnonzero(guide), min_only=True)
        score = np.bincount(labels, np.isfinite(steps))
    return np.flatnonzero(labels == np.argmax(np.where(closed, score, -1)))


def conserves_something(terms: Sequence[Term]) -> bool:
    """Say whether all moves keep a total such as i + j, or its remainder.

    They do unless their steps generate every pair of integers, which is when the
    determinants of two steps have no common divisor.
    """
    steps: set[tuple[int, ...]] = set()
    for term in terms:
        offsets = (np.unique(i - j) for i, j, _ in (f.entries() for f in term.factors))
        # Any step of this term is the first, plus a change on each axis.
        (a, *across), (b, *along) = (offset.tolist() or [0] for offset in offsets)
        steps |= {(a, b), (math.gcd(*(x - a for x in across)), 0)}
        steps.add((0, math.gcd(*(y - b for y in along))))
    pairs = itertools.combinations(steps, 2)
    return math.gcd(*(a * d - b * c for (a, b), (c, d) in pairs)) != 1


def find_traps(
    weights: Array, axes: tuple[Axis, Axis], eigenvalue: float
) -> list[State]:
    """Find up to two states that are never left, or only at a rate within round-off.

    No residual leads to a state that is hard to reach, yet it may hold all the mass.
    """
    F, G = (axis.values[axis.on_diagonal] for axis in axes)
    F, G = np.c_[-F * weights, np.full(len(F), eigenvalue)], np.c_[G, np.ones(len(G))]
    if (first := least_entry(F, G).state) is None:
        return []
    second = least_entry(*excepting(F, G, first)).state
    return [first] if second is None else [first, second]


def ends_in(terms: Sequence[Term], axes: tuple[Axis, Axis], trap: State) -> bool:
    """Prove that every state leads to `trap`, by the steps that each axis needs."""
    distances = [
        csgraph.dijkstra(_graph(axis).T, indices=index)
        for axis, index in zip(axes, trap, strict=True)
    ]
    reached = all(np.isfinite(distance).all() for distance in distances)
    return reached and absorbs_everything(terms, trap, distances)


def _graph(axis: Axis) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(axis.rows)), (axis.columns, axis.rows)))
