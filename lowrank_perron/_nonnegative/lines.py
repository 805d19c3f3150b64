"""Factors that hold whole rows or columns: many terms, but no search."""

from __future__ import annotations

import numpy as np

from .._types import Array
from .factors import Pair
from .sampling import significant_rows


class Lines:
    """The positive part of X, to within `tol` and with its marginals.

    Each row, or each column, is a term beside a column of the identity. The lightest
    share one term, the product of their marginals. With no `tol` nothing is rounded.
    """

    def __init__(self, X: Array, tol: float = 0.0) -> None:
        X = np.maximum(X, 0)
        plans = [(M, *_partition(M, tol)) for M in (X.T, X)]
        ranks = [int(whole.sum() + shared.any()) for _, whole, shared in plans]
        self.rank = min(ranks)
        self._by_rows = ranks[1] < ranks[0]
        self._plan = plans[self._by_rows]

    def factors(self) -> Pair:
        """Return `rank` terms."""
        M, whole, shared = self._plan
        units = np.equal.outer(np.arange(len(M)), np.flatnonzero(whole)).astype(float)
        lines = M[whole].T
        if shared.any():
            left, right = _shared_term(M, shared)
            units, lines = (
                np.column_stack([units, left]),
                np.column_stack([lines, right]),
            )
        return (units, lines) if self._by_rows else (lines, units)


def _partition(M: Array, tol: float) -> tuple[Array, Array]:
    """Mark the rows that are terms of their own, and those that share one."""
    occupied, allowance = M.sum(axis=1) > 0, tol
    while allowance:
        whole = significant_rows(M, allowance)
        shared = occupied & ~whole
        if not shared.any():
            break
        left, right = _shared_term(M, shared)
        if np.linalg.norm(M[shared] - np.outer(left[shared], right)) <= tol:
            return whole, shared
        allowance /= 2
    return occupied, np.zeros_like(occupied)


def _shared_term(M: Array, shared: Array) -> Pair:
    sums = M.sum(axis=1) * shared
    return sums / sums.sum(), shared.astype(float) @ M
