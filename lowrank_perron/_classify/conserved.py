"""What splits the grid into classes: the pattern of one axis, or a conserved total.

The moves generate a lattice of steps. An integer vector c that is orthogonal to it
makes ``c @ state`` a conserved total, as in a closed queueing network. One that is
orthogonal modulo a prime makes a conserved remainder, such as a parity.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._operators.factor import Factor, is_diagonal
from .._proof.classes import communicating_classes
from .._types import Array, Shape
from .entries import LocalTerm

#: A vector of the lattice: its nonzero entries, each with its axis.
_Step = tuple[tuple[int, int], ...]


class AxisClasses(NamedTuple):
    """The communicating classes of one axis, under the moves of all terms."""

    #: Entry (a, b) is stored if some term moves from index a to index b.
    graph: sparse.csr_array
    labels: Array
    #: For each class, whether no move leaves it.
    is_closed: Array

    @property
    def is_split(self) -> bool:
        """Whether it has several closed classes, and so the whole grid has."""
        return int(self.is_closed.sum()) > 1


class Conserved(NamedTuple):
    """The vectors c, as rows. An axis of one state is left out of all."""

    totals: Array
    #: By the prime, where they say more than the totals do.
    remainders: dict[int, Array]

    @property
    def exist(self) -> bool:
        return bool(len(self.totals) or self.remainders)


def axis_classes(shape: Shape, terms: Sequence[LocalTerm]) -> list[AxisClasses]:
    """Return the classes of each axis."""
    moves: list[dict[Factor, None]] = [{} for _ in shape]
    for _, own in terms:
        for axis, factor in own.items():
            if not is_diagonal(factor):
                moves[axis][factor] = None

    @functools.cache  # the axes of a lattice share their factors
    def classes(size: int, *factors: Factor) -> AxisClasses:
        listed = (np.array(factor.entries()[1::-1], np.intc) for factor in factors)
        ends = np.hstack([np.empty((2, 0), np.intc), *listed])
        graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
        return AxisClasses(graph, *communicating_classes(graph))

    return [classes(n, *factors) for n, factors in zip(shape, moves, strict=True)]


def conserved(shape: Shape, terms: Sequence[LocalTerm]) -> Conserved:
    """Return what no move changes."""
    steps: dict[_Step, None] = {((k, 1),): None for k, n in enumerate(shape) if n == 1}
    for _, own in terms:
        # Any step of a term is its first, plus a change on each axis.
        first = []
        for axis, factor in own.items():
            if not is_diagonal(factor):
                targets, sources, _ = factor.entries()
                if len(jumps := targets - sources):
                    first.append((axis, int(jumps[0])))
                    steps[((axis, int(np.gcd.reduce(jumps - jumps[0]))),)] = None
        steps[tuple(first)] = None
    lattice = sorted(filter(None, steps), key=len)  # short steps keep the rows sparse
    totals, pivots = _orthogonal(lattice, len(shape), 0)
    # Modulo any other prime the elimination is the same, and finds only the totals.
    primes = sorted({p for pivot in pivots for p in _prime_factors(pivot)})
    found = {p: _orthogonal(lattice, len(shape), p)[0] for p in primes}
    return Conserved(totals, {p: c for p, c in found.items() if len(c) > len(totals)})


def _orthogonal(steps: list[_Step], size: int, prime: int) -> tuple[Array, set[int]]:
    """Return the rows orthogonal to all steps, modulo `prime` unless 0, and the pivots.

    Euclid's algorithm on the rows leaves one that a step changes, which is dropped.
    """
    rows, pivots = np.eye(size, dtype=np.int64), set()
    for step in steps:
        changes = sum(jump * rows[:, axis] for axis, jump in step)
        changes = np.asarray(changes % prime if prime else changes)
        while len(changed := np.flatnonzero(changes)) > 1:
            pivot = changed[np.abs(changes[changed]).argmin()]
            others = changed[changed != pivot]
            multiples = changes[others] // changes[pivot]
            rows[others] -= np.outer(multiples, rows[pivot])
            changes[others] -= multiples * changes[pivot]
            if prime:
                rows[others] %= prime
        if len(changed):
            pivots.add(abs(int(changes[changed[0]])))
            rows[changed[0]] = 0
    return rows[rows.any(axis=1)], pivots


def _prime_factors(number: int) -> set[int]:
    found, divisor = set(), 2
    while divisor * divisor <= number:
        if number % divisor:
            divisor += 1
        else:
            found.add(divisor)
            number //= divisor
    return found | {number} - {1}
