"""Solving a chain within one class of its conserved totals and remainders.

Each vector of a bond's basis has one value of every total over the axes on its side. An
entry of a core is then in the class only if its two bonds and its index add up to the
class's value, and all other entries are exactly zero. This is how DMRG keeps quantum
numbers, and it needs a rank of about one for each value that a bond can carry.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from ..._classify.conserved import Conserved
from ..._memory import require_memory
from ..._results import cores as tt
from ..._types import Array
from .bases import Rows
from .joining import Joining


class Totals:
    """The class of `state`. Its indices, like the cores, have their axes in `order`."""

    def __init__(
        self,
        laws: Conserved,
        order: Sequence[int],
        shape: Sequence[int],
        state: Array,
    ) -> None:
        rows = [laws.totals, *laws.remainders.values()]
        self.coefficients = np.vstack(rows)
        #: The prime of each remainder, and zero for a total.
        self.primes = np.repeat([0, *laws.remainders], list(map(len, rows)))
        ordered = self.coefficients[:, list(order)]
        self._steps = [
            np.outer(np.arange(n), c) for n, c in zip(shape, ordered.T, strict=True)
        ]
        self.values = self._reduced(ordered @ state)
        #: The totals over no axes.
        self.none = np.zeros((1, len(self.values)), np.int64)

    def joined(self, joining: Joining) -> Totals:
        """Return the same class, for cores on the joined axes."""
        other = copy.copy(self)
        other._steps = joining.sums(self._steps)
        return other

    def allowed(self, k: int, behind: Array | None, ahead: Array | None) -> Array:
        """Say which entries of a flat core (axis, ahead, behind) are in the class."""
        assert behind is not None
        assert ahead is not None
        needed = self._reduced(self.values - self._steps[k][:, None] - ahead)
        return (needed[:, :, None] == behind).all(axis=-1).ravel()

    def grouped(self, k: int, behind: Array | None) -> tuple[list[Rows], Array]:
        """Return the rows (axis, behind) with the same totals so far, and those."""
        assert behind is not None
        totals, labels = self._after(k, behind)
        rows = np.argsort(labels, kind="stable")
        return list(np.split(rows, np.cumsum(np.bincount(labels))[:-1])), totals

    def restricted(self, x: tt.Cores) -> tt.Cores:
        """Return the part of a train that lies in the class."""
        lows, highs = (
            np.cumsum([0 * self.values, *(f(s, 0) for s in self._steps[:0:-1])], 0)[
                ::-1
            ]
            for f in (np.min, np.max)
        )
        behind, counter = self.none, []
        for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
            totals, labels = self._after(k, behind)
            rest = self._reduced(self.values - totals)
            is_free = (self.primes > 0) & (k < len(x) - 1)
            kept = np.flatnonzero(
                (is_free | (low <= rest) & (rest <= high)).all(axis=1)
            )
            require_memory(
                16 * len(labels) * len(kept) * len(x[k]) * x[k].shape[2],
                "Counting the conserved totals",
                "Eliminate an axis for each total.",
            )
            steps = labels.reshape(-1, len(behind), 1) == kept
            counter.append(1.0 * steps.transpose(1, 0, 2))
            behind = totals[kept]
        return tt.multiplied(counter, x)

    def __str__(self) -> str:
        parts = []
        for c, value, prime in zip(
            self.coefficients, self.values, self.primes, strict=True
        ):
            terms = [f"{c[k]} x{k}".removeprefix("1 ") for k in np.flatnonzero(c)]
            shown = terms if len(terms) <= 5 else [*terms[:3], "...", terms[-1]]
            text = " + ".join(shown).replace("+ -1 ", "- ").replace("+ -", "- ")
            parts.append(f"{text} = {value}" + (f" modulo {prime}" if prime else ""))
        return ", ".join(parts)

    def _after(self, k: int, behind: Array) -> tuple[Array, Array]:
        """Return the distinct totals after axis k, and that of each (index, behind)."""
        reached = self._reduced(self._steps[k][:, None] + behind)
        totals, labels = np.unique(
            reached.reshape(-1, len(self.values)), axis=0, return_inverse=True
        )
        return totals, labels.ravel()

    def _reduced(self, totals: Array) -> Array:
        return np.where(self.primes > 0, totals % np.maximum(self.primes, 1), totals)


def likely_state(cores: tt.Cores) -> Array:
    """Return a state with much mass, by choosing the likeliest index axis by axis."""
    state, before = [], np.ones(1)
    for core, right in zip(cores, tt.masses_after(cores), strict=True):
        state.append(int(np.abs(before @ (core @ right)).argmax()))
        before = tt.near_one(before @ core[:, state[-1]], 0)[0]
    return np.array(state)
