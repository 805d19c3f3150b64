"""Quantities that no move changes, each of which splits the grid into closed parts.

The moves of the terms generate a lattice of steps. An integer vector c that is
orthogonal to it makes ``c @ state`` a conserved total, as in a closed queueing network,
and one that is so modulo two makes a conserved parity.

A chain is then solved in one part at a time. Killing it wherever the quantities differ
from their values at a chosen state leaves that part's stationary distribution as the
only dominant eigenvector, and adds two to the operator's bonds for each total. The
start is the mean field cut down to that part, which for a product form is the answer.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._operators.factor import Identity, from_diagonal, is_diagonal
from ..._operators.terms import Term
from ..._results import cores as tt
from ..._types import Array, Shape
from .mean_field import Marginals
from .order import Order
from .sites import Site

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


def find_laws(terms: Sequence[Term]) -> Laws:
    """Return what the terms conserve. An axis of one state is left out of it."""
    shape = np.array(terms[0].grid_shape)
    units = np.eye(len(shape), dtype=np.int64)
    steps = [units[shape == 1]]
    for term in terms:
        first = np.zeros(len(shape), dtype=np.int64)
        for k, factor in enumerate(term.factors):
            if not is_diagonal(factor):
                rows, columns, values = factor.entries()
                if len(jumps := (rows - columns)[values != 0]):
                    first[k] = jumps[0]
                    steps.append(np.gcd.reduce(jumps - jumps[0]) * units[[k]])
        steps.append(first[None])
    lattice = np.unique(np.vstack(steps), axis=0)
    totals = _null_space(lattice, units, 0)
    # A parity that a total implies says nothing new.
    parities = _null_space(lattice, units, 2)
    return Laws(totals, parities if len(parities) > len(totals) else parities[:0])


def _null_space(steps: Array, basis: Array, modulus: int) -> Array:
    """Return integer rows orthogonal to each step, modulo `modulus` unless 0."""
    for step in steps:
        products = basis @ step % modulus if modulus else basis @ step
        if len(nonzero := np.flatnonzero(products)):
            pivot = nonzero[np.abs(products[nonzero]).argmin()]
            basis = products[pivot] * basis - np.outer(products, basis[pivot])
            basis = np.delete(basis, pivot, axis=0)
            basis = (
                basis % modulus
                if modulus
                else basis // np.gcd.reduce(basis, 1)[:, None]
            )
    return basis


def has_split_axis(sites: Sequence[Site]) -> bool:
    """Say whether some axis has two sets of states that no move ever leaves."""
    from scipy.sparse.csgraph import connected_components

    for site in sites:
        ends, starts = site.pattern.rows, site.pattern.columns
        graph = sparse.csr_matrix((np.ones(len(ends)), (starts, ends)))
        count, labels = connected_components(graph, connection="strong")
        leaking = np.unique(labels[starts][labels[starts] != labels[ends]])
        if count - len(leaking) > 1:
            return True
    return False


def likely_state(cores: tt.Cores) -> Array:
    """Return a state with much mass, by choosing the likeliest index axis by axis."""
    state, before = [], np.ones(1)
    for core, right in zip(cores, tt.masses_after(cores), strict=True):
        state.append(int(np.abs(before @ (core @ right)).argmax()))
        before = tt.near_one(before @ core[:, state[-1]], 0)[0]
    return np.array(state)
