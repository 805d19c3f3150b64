"""Solving a chain in one of the closed parts that its conserved quantities make.

Killing it wherever the quantities differ
from their values at a chosen state leaves that part's stationary distribution as the
only dominant eigenvector, and adds two to the operator's bonds for each total. The
start is the mean field cut down to that part, which for a product form is the answer.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ..._operators.factor import Identity, from_diagonal
from ..._operators.terms import Term
from ..._results import cores as tt
from ..._types import Array, Shape
from .mean_field import Marginals
from .order import Order

_LARGEST_COUNTER = 2**22  # entries of a core that counts the conserved quantities


class Laws(NamedTuple):
    """The vectors c of the conserved totals, and of the conserved parities, as rows."""

    totals: Array
    parities: Array

    @property
    def exist(self) -> bool:
        return len(self.totals) + len(self.parities) > 0

    def killing(self, shape: Shape, state: Array, rate: float) -> list[Term]:
        """Return terms that kill at `rate` or more outside the part of `state`."""
        offsets = [np.arange(n) - float(i) for n, i in zip(shape, state, strict=True)]
        identities = [Identity(n) for n in shape]
        terms = []
        for c in self.totals:
            axes = np.flatnonzero(c).tolist()
            for k, j in itertools.combinations_with_replacement(axes, 2):
                term = Term(-rate * float(c[k] * c[j]) * (1 + (k != j)), *identities)
                term = term.with_factor(k, from_diagonal(offsets[k]))
                last = from_diagonal(offsets[j] ** (1 + (k == j)))
                terms.append(term.with_factor(j, last))
        for c in self.parities:
            signs = [(-1.0) ** (odd * x) for odd, x in zip(c, offsets, strict=True)]
            terms.append(Term(-rate / 2, *identities))
            terms.append(Term(rate / 2, *map(from_diagonal, signs)))
        return terms

    def within(self, marginals: Marginals, state: Array, order: Order) -> tt.Cores:
        """Return a product, in `order`, that is zero outside the part of `state`.

        Its bonds count the quantities so far. If they take too many values to list,
        or the product has no mass in that part, the product is returned whole.
        """
        laws = np.vstack([self.totals, self.parities])[:, order]
        is_parity = np.arange(len(laws)) >= len(self.totals)
        sums, cores = np.zeros((1, len(laws)), dtype=np.int64), []
        for k, (p, i) in enumerate(zip(marginals, state[list(order)], strict=True)):
            reached = sums[:, None] + np.outer(np.arange(len(p)) - i, laws[:, k])
            reached = np.where(is_parity, reached % 2, reached).reshape(-1, len(laws))
            new, labels = np.unique(reached, axis=0, return_inverse=True)
            if len(new) * len(reached) > _LARGEST_COUNTER:
                return tt.product(marginals)
            steps = labels.reshape(len(sums), len(p), 1) == np.arange(len(new))
            cores.append(steps * p[:, None])
            sums = new
        cores[-1] = cores[-1][..., ~sums.any(axis=1)]
        total = tt.total(cores)
        return tt.times(cores, 1 / total) if total > 0 else tt.product(marginals)


def likely_state(cores: tt.Cores) -> Array:
    """Return a state with much mass, by choosing the likeliest index axis by axis."""
    state, before = [], np.ones(1)
    for core, right in zip(cores, tt.masses_after(cores), strict=True):
        state.append(int(np.abs(before @ (core @ right)).argmax()))
        before = tt.near_one(before @ core[:, state[-1]], 0)[0]
    return np.array(state)
