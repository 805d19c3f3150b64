"""A checker for a chain that ends in one state, however long that takes.

Let d be the sum of a distance on each axis, zero only at that state. If every other
state has a move that lowers d, all of them lead to it. If it has no move of its own, it
is the only closed class, and holds all the stationary mass. No time enters.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._operators.terms import Term
from .._types import EPS, Array
from .entries import largest, least_entry


def absorbs_everything(
    terms: Sequence[Term], state: tuple[int, int], distances: Sequence[Array]
) -> bool:
    """Check a chain, whose operator is Metzler, against `distances` from `state`."""
    lefts, rights, leaving = [], [], 0.0
    for term in terms:
        (down, level, out, here), (down_2, level_2, out_2, here_2) = (
            _rates(factor.entries(), distance, index)
            for factor, distance, index in zip(
                term.factors, distances, state, strict=True
            )
        )
        lefts += [term.weight * down, term.weight * level]
        rights += [down_2 + level_2, down_2]
        leaving += abs(term.weight) * (out * (out_2 + here_2) + here * out_2)
    P, Q = np.column_stack(lefts), np.column_stack(rights)
    size = largest(P) @ largest(Q)
    exempt = np.eye(len(P), 1, -state[0]), np.eye(len(Q), 1, -state[1])
    P, Q = np.c_[P, 2 * size * exempt[0]], np.c_[Q, exempt[1]]
    noise = EPS * (len(P) + len(Q)) * size
    return leaving == 0 and not least_entry(P, Q, floor=noise).state


def _rates(
    entries: tuple[Array, Array, Array], distance: Array, index: int
) -> tuple[Array, Array, float, float]:
    """Return each point's rates of lowering and of keeping `distance`.

    Also return the sizes of the rates at which `index` is left, and kept.
    """
    targets, sources, values = entries
    change = np.sign(distance[targets] - distance[sources])
    down, level = (
        np.bincount(sources, values * (change == sign), len(distance))
        for sign in (-1, 0)
    )
    sizes = np.abs(values) * (sources == index)
    return down, level, sizes[targets != index].sum(), sizes[targets == index].sum()
