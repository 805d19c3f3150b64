"""A checker for a chain that ends in one state, however long that takes.

Let d be the sum of a distance on each axis, zero only at that state. If every other
state has a move that lowers d, all of them lead to it. If it has no move of its own, it
is the only closed class, and holds all the stationary mass. No time enters.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._operators.factor import Factor
from .._operators.terms import Term
from .._types import EPS, Array
from .entries import excepting, largest, least_entry


def is_absorbing(terms: Sequence[Term], state: tuple[int, int]) -> bool:
    """Check that no term has a move out of `state`."""
    for term in terms:
        targets = [
            rows[(columns == index) & (values != 0)]
            for (rows, columns, values), index in zip(
                (factor.entries() for factor in term.factors), state, strict=True
            )
        ]
        moves = any(
            (to != index).any() for to, index in zip(targets, state, strict=True)
        )
        if term.weight and moves and all(map(len, targets)):
            return False
    return True


def absorbs_everything(
    terms: Sequence[Term], state: tuple[int, int], distances: Sequence[Array]
) -> bool:
    """Check a chain, whose operator is Metzler, against `distances` from `state`."""
    lefts, rights = [], []
    for term in terms:
        (down, level), (other_down, other_level) = map(_rates, term.factors, distances)
        lefts += [term.weight * down, term.weight * level]
        rights += [other_down + other_level, other_down]
    P, Q = np.column_stack(lefts), np.column_stack(rights)
    noise = EPS * (len(P) + len(Q)) * float(largest(P) @ largest(Q))
    stuck = least_entry(*excepting(P, Q, state), floor=noise).state
    return is_absorbing(terms, state) and not stuck


def _rates(factor: Factor, distance: Array) -> tuple[Array, Array]:
    """Return each point's rates of lowering `distance`, and of keeping it."""
    targets, sources, values = factor.entries()
    change = distance[targets] - distance[sources]
    return (
        np.bincount(sources, values * (change < 0), factor.size),
        np.bincount(sources, values * (change == 0), factor.size),
    )
