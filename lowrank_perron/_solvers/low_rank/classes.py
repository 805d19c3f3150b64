"""What the pattern of a chain's moves says of its closed classes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from ..._classify.conserved import AxisClasses
from ..._operators.terms import Term
from ..._proof.absorbing import absorbs_everything
from ..._proof.classes import reached
from ..._proof.entries import excepting, least_entry
from ..._types import Array
from .axis import Axis
from .space import State


def closed_class(classes: AxisClasses, guide: Array | None) -> Array:
    """Choose the states of one closed class of an axis.

    It is the one that holds most of `guide`, or else one that `guide` leads to.
    """
    graph, labels, closed = classes
    score = np.bincount(labels, guide)
    if guide is not None and not score[closed].any():
        score = np.bincount(labels, reached(graph, guide > 0))
    return np.flatnonzero(labels == np.argmax(np.where(closed, score, -1)))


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


def ends_in(terms: Sequence[Term], axes: Sequence[AxisClasses], trap: State) -> bool:
    """Prove that every state leads to `trap`, by the steps that each axis needs."""
    distances = [
        csgraph.dijkstra(axis.graph.T, indices=index)
        for axis, index in zip(axes, trap, strict=True)
    ]
    is_reached = all(np.isfinite(distance).all() for distance in distances)
    return is_reached and absorbs_everything(terms, trap, distances)
