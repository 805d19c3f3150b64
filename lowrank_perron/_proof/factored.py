"""Checkers for a sum of Kronecker terms on two axes, at a cost near m + n.

Let A be Metzler, and let ``(s - A) Y > 0`` at every state. If Y is positive, the Perron
root is below s (Collatz and Wielandt). If Y has a negative entry, its negative part Z
has ``A Z >= s Z``, so the root is at least s.

Let Q be a generator, and let ``Q h <= -c < 0`` at every state but one. That state is
then reached from everywhere, within a mean time ``tau = (max h - min h) / c`` (Foster).
So the stationary distribution is unique, and any p that sums to one is within
``tau |p Q|_1`` of it in the 1-norm: for the indicator of any set, the solution of
Poisson's equation varies by at most tau, and p Q sums to zero.

A chain is defined by its rates off the diagonal. A negative entry that is no more than
the round-off of the terms counts as zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _cost
from .._memory import require_memory
from .._operators.factor import Factor, Identity, Sparse, is_diagonal
from .._operators.terms import Term
from .._types import EPS, TINY, Array
from .entries import (
    absolute_maximum,
    absolute_sum,
    excepting,
    largest,
    least_entry,
    sums,
)
from .magnitudes import Magnitudes, negative_weight


class Candidate(NamedTuple):
    """The matrix ``K @ V.T``, transposed if `side` is 1. V is nearly orthonormal."""

    K: Array
    V: Array
    side: int = 0


class Finding(NamedTuple):
    """What a checker found: a value, or else a state at which its inequality fails."""

    value: float
    state: tuple[int, int] | None = None


class Checker:
    """The operator of these explicit terms.

    With `logs`, one vector an axis, a candidate stands for itself with its rows and
    columns multiplied by ``exp(logs)``, which may be beyond the range of floats.
    The proofs hold for any operator within `misfit` of the terms, in each line.
    """

    def __init__(
        self, terms: Sequence[Term], logs: Sequence[Array] = (), misfit: float = 0.0
    ) -> None:
        if logs:
            terms = [Term(t.weight, *map(_similar, t.factors, logs)) for t in terms]
        # Rounding a difference of logarithms errs in proportion to that difference.
        steps = [_longest_step(terms, axis, x) for axis, x in enumerate(logs)]
        self._rescaling = len(steps) + sum(steps)
        self.terms = terms
        self.sizes = [[Magnitudes.of(f) for f in term.factors] for term in terms]
        #: Zero, or round-off, if the operator is Metzler. Otherwise inf.
        self.negative = negative_weight(terms, self.sizes)
        self.slack = self.negative + misfit * np.exp(sum(steps))

    def seconds(self, rank: int) -> float:
        """Predict the cost of a check in which few blocks can be passed over."""
        return _cost.factored_check(self.terms[0].grid_shape, len(self.terms), rank)

    def side_of_root(
        self, shift: float, Y: Candidate, transposed: bool = False
    ) -> Finding:
        """Return -1 if the root is proved below `shift`, 1 if not below, or else 0."""
        least = least_entry(*self.deficit(shift, Y, transposed))
        if least.state:
            return Finding(0, _oriented(least.state, Y.side))
        if not (least := least_entry(Y.K, Y.V)).state:
            return Finding(-1)
        i, j = least.state
        noise = EPS * Y.K.shape[1] * np.abs(Y.K[i]) @ np.abs(Y.V[j])
        return Finding(int(Y.K[i] @ Y.V[j] < -noise), _oriented(least.state, Y.side))

    def hitting_time(self, total: float, h: Candidate, pin: tuple[int, int]) -> Finding:
        """Bound the mean time to reach `pin`, in the chain with column sums `total`."""
        deficit = self.deficit(total, h, transposed=True)
        P, Q = excepting(*deficit, _oriented(pin, h.side))
        height = float(largest(h.K) @ largest(h.V))
        defect = self.defect(total) * height
        least = least_entry(P, Q, floor=2 * defect, aim=np.inf)
        if least.state:
            return Finding(np.inf, _oriented(least.state, h.side))
        # The least value of h is at the pin, since from any other state h can fall.
        i, j = _oriented(pin, h.side)
        rise = -least_entry(-h.K, h.V, -np.inf, np.inf).value - h.K[i] @ h.V[j]
        return Finding((rise + EPS * h.K.shape[1] * height) / (least.value - defect))

    def residual(self, total: float, U: Array, V: Array) -> float:
        """Bound ``|p Q|_1`` for the multiple p of ``U @ V.T`` that sums to one."""
        left, right = np.abs(U), np.abs(V)
        mass = float(sums(U) @ sums(V))
        noise = (self.defect(total) + EPS * abs(total)) * mass
        lefts, rights = [-total * U], [V]
        for (weight, L, R), (a, b) in zip(self.terms, self.sizes, strict=True):
            lefts.append(weight * (L @ U))
            rights.append(R @ V)
            size = (a.columns @ left) @ (b.columns @ right)
            noise += self.rounding(weight, a, b) * size
        total_mass = U.sum(axis=0) @ V.sum(axis=0) - EPS * (len(U) + len(V)) * mass
        dense = not all(f.is_sparse for term in self.terms for f in term.factors)
        bound = absolute_sum(np.hstack(lefts), np.hstack(rights), dense) + noise
        return float(bound / total_mass) if total_mass > 0 else np.inf

    def defect(self, total: float) -> float:
        """Bound how far the stored diagonal is from that of the exact chain."""
        common, spread = self.column_sums
        return abs(common - total) + spread + 2 * self.slack

    @cached_property
    def column_sums(self) -> tuple[float, float]:
        """The first column's sum, and a bound on how far any other is from it."""
        weights = np.array([term.weight for term in self.terms])
        F, G = (np.array([p[k].column_sums for p in self.sizes]).T for k in (0, 1))
        common = float(F[0] * weights @ G[0])
        noise = sum(
            self.rounding(w, a, b) * a.columns.max() * b.columns.max()
            for w, (a, b) in zip(weights, self.sizes, strict=True)
        )
        F, G = np.c_[F * weights, np.full(len(F), -common)], np.c_[G, np.ones(len(G))]
        return common, absolute_maximum(F, G) + noise

    @cached_property
    def transposes(self) -> list[list[Magnitudes]]:
        return [[size.transposed() for size in pair] for pair in self.sizes]

    def rounding(self, weight: float, left: Magnitudes, right: Magnitudes) -> float:
        """Bound the error of a term's product, relative to that of its sizes."""
        return abs(weight) * EPS / 2 * (left.most + right.most + 2 + self._rescaling)

    def deficit(
        self, shift: float, Y: Candidate, transposed: bool
    ) -> tuple[Array, Array]:
        """Return factors of a matrix that is at most ``(shift - A) Y`` everywhere.

        Each product with V is split into its parts along V and across it. The former
        are summed at once, and that is where the large terms cancel.
        """
        K, V, side = Y
        rank = K.shape[1]
        require_memory(
            32 * (len(K) + len(V)) * rank * len(self.terms),
            "Proving the answer",
            "Describe A with fewer terms, or use a coarser grid.",
        )
        # The outer product of these two vectors is at least abs(K) @ abs(V).T.
        heights = largest(V) + TINY
        tall, wide = np.abs(K) @ heights, largest((V / heights).T)
        along, lefts, rights = shift * K, [], []
        errors = [(EPS * abs(shift) * tall, wide)]
        summed = abs(shift) * tall.max()
        sizes = self.transposes if transposed else self.sizes
        for term, pair in zip(self.terms, sizes, strict=True):
            a, b = pair[::-1] if side else pair
            L, R = a.factor, b.factor
            image = -term.weight * (L @ K)
            scale = self.rounding(term.weight, a, b)
            errors.append((scale * a.times(tall), b.times(wide)))
            if isinstance(R, Identity):
                along += image
                summed += largest(image) @ heights
                continue
            across = R @ V
            inside = V.T @ across
            along += image @ inside.T
            lefts.append(image)
            rights.append(across - V @ inside)
            summed += largest(image) @ (heights @ np.abs(inside) + largest(rights[-1]))
        uniform = EPS * (rank + len(self.terms)) * summed + self.slack * tall.max()
        errors.append((np.full(len(K), uniform), np.ones(len(V))))
        below, beside = map(np.column_stack, zip(*errors, strict=True))
        return np.hstack([along, *lefts, -below]), np.hstack([V, *rights, beside])


def _oriented(state: tuple[int, int], side: int) -> tuple[int, int]:
    return (state[1], state[0]) if side else state


def _similar(factor: Factor, logs: Array) -> Factor:
    if is_diagonal(factor) or not logs.any():
        return factor
    matrix = factor.tosparse()
    rows, columns, values = factor.entries()
    values = values * np.exp(logs[columns] - logs[rows])
    return Sparse(sparse.csr_array((values, columns, matrix.indptr), matrix.shape))


def _longest_step(terms: Sequence[Term], axis: int, logs: Array) -> float:
    moving = (
        t.factors[axis].entries() for t in terms if not is_diagonal(t.factors[axis])
    )
    return max((np.abs(logs[i] - logs[j]).max() for i, j, _ in moving), default=0.0)
