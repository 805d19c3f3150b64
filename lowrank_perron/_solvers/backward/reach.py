"""Where the start of a passage can lead, judged from the terms and not state by state.

The closure of a state is the least box around it that no term leaves, short of the
target. If it misses the target, that is never reached from there.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._classify import Classification
from ..._operators.factor import Factor, Identity, from_sparse, is_diagonal
from ..._operators.functions import Box, Target
from ..._operators.grid import from_terms
from ..._operators.terms import Term
from ..._proof.classes import reached
from ..._proof.magnitudes import SIGN_NOISE
from ..._types import Array
from .question import Passage

State = tuple[int, ...]

_MOST_LOOKS = 50_000  # at a factor's column, in the search for a dead end


class Reach:
    """The moves of a chain with explicit terms, which end at the target."""

    def __init__(self, terms: Sequence[Term], target: Target) -> None:
        self._terms, self._target, self._ends = terms, target, target.slices()
        #: For each term that moves, its weight and its factors by rows of sources.
        self._moves = [
            (term.weight, {k: _by_sources(f) for k, f in own.items()})
            for term in terms
            if not all(map(is_diagonal, (own := term.acting()).values()))
        ]

    def closure(self, state: State) -> Box:
        """Return the closure of a state that is not in the target."""
        marks = [np.arange(len(e)) == i for e, i in zip(self._ends, state, strict=True)]
        # The axes on which each term has yet to find a source.
        unmet = [set(factors) for _, factors in self._moves]
        on_axis: list[list[int]] = [[] for _ in marks]
        for t, axes in enumerate(unmet):
            for axis in axes:
                on_axis[axis].append(t)
        graphs: list[list[sparse.csr_array]] = [[] for _ in marks]
        pending = set(range(len(marks)))
        while pending:
            axis = pending.pop()
            live = ~self._ends[axis]
            if graphs[axis] and not marks[axis].all():
                graph = sparse.diags(1.0 * live) @ sum(map(abs, graphs[axis]))
                graph.eliminate_zeros()
                marks[axis] = reached(graph, marks[axis])
            for t in (t for t in on_axis[axis] if axis in unmet[t]):
                factors = self._moves[t][1]
                if np.diff(factors[axis].indptr)[marks[axis] & live].any():
                    unmet[t].remove(axis)
                    for k in () if unmet[t] else factors:
                        graphs[k].append(factors[k])
                        pending.add(k)
        return [np.flatnonzero(mark) for mark in marks]

    def has_dead_end(self, start: State) -> bool:
        """Look for a state that `start` leads to, and whose closure misses the target.

        It tries the two paths that lower and raise the indices for as long as they
        can, since extinction and saturation lie at their ends.
        """
        looks = sum(len(factors) for _, factors in self._moves)
        for sign in (1, -1):
            state = start
            for _ in range(_MOST_LOOKS // max(looks, 1)):
                nearest = sorted(self._next(state), key=lambda s: sign * sum(s))
                free = (s for s in nearest if not self._target.holds(s))
                step = next(free, state)
                if sign * sum(step) >= sign * sum(state):
                    break
                state = step
            if not self._target.meets(self.closure(state)):
                return True
        return False

    def _next(self, state: State) -> Iterator[State]:
        """Yield the states that one move surely leads to."""
        rates: dict[State, list[float]] = {}
        for weight, factors in self._moves:
            rows = [_row(factor, state[k]) for k, factor in factors.items()]
            for choice in itertools.islice(itertools.product(*rows), _MOST_LOOKS):
                step = list(state)
                for axis, (index, _) in zip(factors, choice, strict=True):
                    step[axis] = index
                rate = weight * math.prod(value for _, value in choice)
                rates.setdefault(tuple(step), []).append(rate)
        for other, parts in rates.items():
            if sum(parts) > SIGN_NOISE * sum(map(abs, parts)):
                yield other

    def confined(self, question: Passage, box: Box) -> Passage:
        """Return the same question on the grid of the start's closure.

        Where that cuts an axis short, the chain stops at the target's slices.
        """
        shape = tuple(map(len, box))
        if shape == question.target.shape:
            return question
        cut = {
            axis: (kept, ~self._ends[axis][kept])
            for axis, kept in enumerate(box)
            if len(kept) < len(self._ends[axis])
        }
        staying = Term(-question.level, *map(Identity, question.target.shape))
        chain = from_terms(
            term.with_factors({k: _cut(term.factors[k], *cut[k]) for k in cut})
            for term in [*self._terms, staying]
        )
        chain._chain_eigenvalue, chain._misfit = 0.0, question.chain._misfit
        return replace(
            question,
            chain=chain,
            job=replace(question.job, facts=Classification(chain)),
            target=question.target.within(box),
            start=tuple(map(int, map(np.searchsorted, box, question.start))),
        )


def _by_sources(factor: Factor) -> sparse.csr_array:
    matrix = sparse.csr_array(factor.tosparse().T, copy=True)
    matrix.eliminate_zeros()
    return matrix


def _row(matrix: sparse.csr_array, index: int) -> list[tuple[int, float]]:
    part = slice(matrix.indptr[index], matrix.indptr[index + 1])
    return list(
        zip(matrix.indices[part].tolist(), matrix.data[part].tolist(), strict=True)
    )


def _cut(factor: Factor, kept: Array, live: Array) -> Factor:
    """Return the factor on the indices kept, with no entry from those not `live`."""
    if isinstance(factor, Identity) and live.all():
        return Identity(len(kept))
    return from_sparse(factor.tosparse()[kept][:, kept] @ sparse.diags(1.0 * live))
