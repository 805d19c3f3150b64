"""A sum of terms as the paths of a finite automaton that reads one axis a step.

A state between two axes is what a term has yet to do: its factors from there on. Terms
with the same future share a state, and so do all that have not begun. Local terms
therefore cost the same at each axis, however many axes there are. No number is
computed here, so nothing is rounded.

References
----------
G. M. Crosswhite and D. Bacon, Finite automata for caching in matrix product algorithms,
Phys. Rev. A 78 (2008).
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._memory import require_memory
from .._types import Array
from .factor import Factor, Identity
from .terms import Numbering, Term

_WAITING, _DONE = -1, 0
_BYTES_AN_ENTRY = 48  # a value, and its copies during an elimination


class Step(NamedTuple):
    """The moves of one axis, from the states before it to the `width` states after.

    Move t stands for ``weights[t] * factors[labels[t]]``. There is one state before the
    first axis, and one after the last.
    """

    factors: list[Factor]
    sources: Array
    labels: Array
    targets: Array
    weights: Array
    width: int

    def extended(self, carry: Array, coordinates: Array) -> Array:
        """Return the sum of ``carry[a, source] * coordinates[i, label]`` by target.

        Each move counts with its weight, and the result is indexed (a, i, target).
        """
        require_memory(
            _BYTES_AN_ENTRY * len(carry) * len(coordinates) * len(self.targets),
            "Holding the operator as a train",
            "Use fewer terms.",
        )
        left = (carry[:, self.sources] * self.weights).T
        moves = left[:, :, None] * coordinates.T[self.labels][:, None]
        table = np.zeros((self.width, *moves.shape[1:]))
        np.add.at(table, self.targets, moves)
        return table.transpose(1, 2, 0)


def automaton(terms: Sequence[Term], order: Sequence[int]) -> Iterator[Step]:
    """Yield the step of each axis in `order`."""
    place = {axis: k for k, axis in enumerate(order)}
    number = Numbering()
    # A future is the place and the number of its first factor, and the future after.
    futures: dict[tuple[int, int, int], int] = {(len(order), 0, _DONE): _DONE}
    entering: list[list[tuple[int, float]]] = [[] for _ in order]
    for term in terms:
        future, first = _DONE, 0
        acting = {place[axis]: factor for axis, factor in term.acting().items()}
        for first in sorted(acting, reverse=True):
            label = number(acting[first])
            future = futures.setdefault((first, label, future), len(futures))
        entering[first].append((future, term.weight))
    details = list(futures)
    last = max(k for k, new in enumerate(entering) if new)

    states, identity = {_WAITING: 0}, functools.cache(Identity)
    for k, axis in enumerate(order):
        moves = [(a, state, 1.0) for state, a in states.items() if state != _WAITING]
        moves += [(0, future, weight) for future, weight in entering[k]]
        states = {_WAITING: 0} if k < last else {}
        rows = [(0, 0, 0, 1.0)] if k < last else []
        labels: dict[int, int] = {}
        for source, future, weight in moves:
            where, label, after = details[future]
            label = labels.setdefault(label, len(labels) + 1) if where == k else 0
            target = states.setdefault(after if where == k else future, len(states))
            rows.append((source, label, target, weight))
        factors: list[Factor] = [identity(terms[0][axis + 1].size)]
        factors += (number.factors[label] for label in labels)
        sources, chosen, targets, weights = map(np.array, zip(*rows, strict=True))
        yield Step(factors, sources, chosen, targets, weights, len(states))
