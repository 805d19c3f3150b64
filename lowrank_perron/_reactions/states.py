"""A network's states one by one, where a box would hold far too many.

An array of states has a row of counts for each species that moves, in the order of the
axes, and a column for each state.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np

from .._types import Array
from .axes import live_reactions
from .reaction import LARGEST_COUNT, check_propensities, evaluate
from .scheme import Scheme


class Moves:
    """Where each reaction leads from any state, and how fast.

    At one of `bounds`, a reaction does as at a soft bound of a `Box`.
    """

    def __init__(self, scheme: Scheme, bounds: Mapping[str, int]) -> None:
        self.scheme, self.names = scheme, scheme.moving
        #: A column for each reaction.
        self.changes = scheme.changes()
        self.start = np.array([[scheme.initial[s]] for s in self.names], np.int64)
        tops = dict.fromkeys(self.names, LARGEST_COUNT) | scheme.caps
        self.tops = np.array([[min(n, bounds.get(s, n))] for s, n in tops.items()])
        self._limits = [
            (self.names.index(s), bounds[s], np.isin(self.names, axis))
            for axis in scheme.axes
            for s in axis
            if s in bounds
        ]

    @functools.cached_property
    def directions(self) -> Array:
        """The shortest moves along a single axis, both ways: a column each."""
        parts = []
        for axis in self.scheme.axes:
            part = self.changes * np.isin(self.names, axis)[:, None]
            parts.append(part if len(axis) > 1 else np.gcd.reduce(part, 1)[:, None])
        steps = np.hstack(parts)
        return np.unique(np.c_[steps, -steps][:, np.tile(steps.any(axis=0), 2)], axis=1)

    @functools.cached_property
    def is_binding(self) -> Array:
        """For each reaction, whether it converts species that others convert back."""
        columns = [tuple(column) for column in self.changes.T.tolist()]
        is_undone = np.array([tuple(-by for by in c) in columns for c in columns])
        is_conversion = np.count_nonzero(self.changes, axis=0) > 1
        return self.scheme.is_exchange | (is_undone & is_conversion)

    def live(self, state: Array) -> frozenset[int]:
        """Return the places of the reactions that can ever fire after this state."""
        counts = self.scheme.fixed | dict(zip(self.names, state.tolist(), strict=True))
        return frozenset(live_reactions(self.scheme.reactions, counts))

    def changed_by(self, reactions: frozenset[int]) -> Array:
        """Mark the species that any of these reactions changes."""
        return np.count_nonzero(self.changes[:, list(reactions)], axis=1) > 0

    def dies_out(self, state: Array) -> bool:
        """Say whether a reaction that the start allows is over for good at a state."""
        return self.live(state) < self.live(self.start[:, 0])

    def room(self, states: Array, step: Array) -> Array:
        """Return how often each state can take a step and keep its counts in range."""
        spare = np.where(step > 0, self.tops - states, states)
        return (spare // np.abs(step).clip(1))[step[:, 0] != 0].min(axis=0)

    def rates(self, states: Array, check: bool = True) -> Array:
        """Return the propensities, a row for each reaction.

        One that is no rate raises an error, or without `check` counts as zero.
        """
        counts = dict(zip(self.names, states, strict=True))
        known, reactions = self.scheme.fixed | counts, self.scheme.reactions
        rates = np.empty((len(reactions), states.shape[1]))
        for row, r in zip(rates, reactions, strict=True):
            row[:] = r.constant * evaluate(r.pieces, known, len(row))
        if 0 <= rates.min(initial=0) <= rates.max(initial=0) < np.inf:
            return rates
        for row, r in zip(rates, reactions, strict=True) if check else ():
            check_propensities(r, row, counts)
        return np.where((rates > 0) & (rates < np.inf), rates, 0.0)

    def withheld(self, states: Array) -> dict[str, Array]:
        """Mark, for each bounded species, the states where its bound stops a move."""
        fires = self.rates(states, False) > 0
        return {
            self.names[row]: (
                fires & (states[row] + self.changes[row, :, None] > bound)
            ).any(axis=0)
            for row, bound, _ in self._limits
        }

    def after(self, states: Array, reactions: Array) -> Array:
        """Return where each state goes by its own reaction."""
        targets = states + self.changes.take(reactions, axis=1)
        for row, bound, on_axis in self._limits:
            is_held = on_axis[:, None] | self.scheme.is_exchange[reactions]
            stays = is_held & (targets[row] > bound)
            targets = np.where(stays, states, targets)
        return targets

    def jump(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Take a step of Gillespie's method from each state. Also return its rate."""
        ladder = self.rates(states, False)
        for lower, upper in itertools.pairwise(ladder):  # far quicker than cumsum
            upper += lower
        draws = rng.random(states.shape[1]) * ladder[-1]
        targets = self.after(states, (ladder[:-1] <= draws).sum(axis=0))
        return np.where(ladder[-1] > 0, targets, states), ladder[-1]


def hashed(states: Array) -> Array:
    """Number the states. Two get the same number with a chance of about 1e-19."""
    return np.einsum("i,ij->j", _multipliers(len(states)), states)


@functools.cache
def _multipliers(count: int) -> Array:
    return np.random.default_rng(0).integers(2**62, size=count) * 2 + 1


class Listing:
    """Distinct states in lexicographic order, which suits sweeps and bands."""

    def __init__(self, states: Array) -> None:
        self._low = states.min(axis=1, keepdims=True, initial=LARGEST_COUNT)
        self._spans = (states.max(axis=1, initial=0) - self._low[:, 0] + 1).clip(1)
        #: Whether the box around the states is small enough to be numbered in order.
        self._is_exact = math.prod(self._spans.tolist()) < 2**63
        self._codes, first = np.unique(self._numbered(states), return_index=True)
        order = (
            np.arange(len(first)) if self._is_exact else np.lexsort(states[::-1, first])
        )
        #: Where in the given array each state came first.
        self.origins = first[order]
        self.states = states.take(self.origins, axis=1)
        self._places = order if self._is_exact else np.argsort(order)

    def __len__(self) -> int:
        return len(self._codes)

    def find(self, states: Array) -> Array:
        """Return the place of each state, or -1."""
        nearest = self._codes.searchsorted(self._numbered(states))
        places = self._places[np.minimum(nearest, len(self) - 1)]
        is_same = np.ones(len(places), bool)
        for ours, theirs in zip(self.states, states, strict=True):
            is_same &= ours[places] == theirs
        return np.where(is_same, places, -1)

    def _numbered(self, states: Array) -> Array:
        if not self._is_exact:
            return hashed(states)
        strides = np.append(self._spans[:0:-1].cumprod()[::-1], 1)
        return np.einsum("i,ij->j", strides, states) - strides @ self._low
