"""The sums of an operator's columns, which tell a chain, and one that is killed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._operators.factor import Factor
from ..._operators.grid import GridOperator
from ..._operators.terms import Term, has_matrix_free
from ..._proof.entries import absolute_maximum, largest, least_entry
from ..._types import EPS, Array

_ROUNDINGS = 8  # of the entries of a line, by which its sum may miss


def inspect(operator: GridOperator) -> tuple[float | None, str]:
    """Return the sum that all columns share, if any.

    Otherwise say whether no sum of the "columns", or of the "rows", is positive.
    """
    terms = operator._without_generators()
    if not terms:
        return 0.0, ""
    if has_matrix_free(terms):
        return None, ""
    F, G, noise = line_sums(terms, by_column=True)
    noise += (misfit := operator._misfit.absolute)
    first = float(F[0] @ G[0])
    if np.abs(np.r_[F @ G[0], G @ F[0]] - first).max() <= noise:
        total = next((x for x in (0.0, 1.0) if abs(first - x) <= noise), first)
        P, Q = np.c_[F, np.full(len(F), -total)], np.c_[G, np.ones(len(G))]
        if absolute_maximum(P, Q) <= _margin(P, Q, noise):
            return total, ""
    if _is_never_positive(F, G, noise):
        return None, "columns"
    F, G, noise = line_sums(operator._structure(), by_column=False)
    return None, "rows" if _is_never_positive(F, G, noise + misfit) else ""


def _is_never_positive(F: Array, G: Array, noise: float) -> bool:
    margin = _margin(F, G, noise)
    if (F @ G[len(G) // 2]).max() > margin:  # one line settles most cases
        return False
    return not least_entry(-F, G, -margin, -np.inf).state


def line_sums(terms: Sequence[Term], by_column: bool) -> tuple[Array, Array, float]:
    """Return factors of the sums of the rows or the columns, and their round-off."""
    weights = np.array([term.weight for term in terms])
    F, G = (
        np.column_stack([_sums(term.factors[axis], by_column) for term in terms])
        for axis in (0, 1)
    )
    roundings = [_roundings(term.left) + _roundings(term.right) for term in terms]
    noise = EPS * (np.abs(weights) * roundings) @ (largest(F) * largest(G))
    return F * weights, G, float(noise)


def _margin(F: Array, G: Array, noise: float) -> float:
    """Add what evaluating the sums may lose to what forming their factors did."""
    return noise + 4 * EPS * (F.shape[1] + 4) * float(largest(F) @ largest(G))


def _sums(factor: Factor, by_column: bool) -> Array:
    """Return the sums, with zero for those that are only their own line's round-off.

    A slow rate of killing is then not lost in the round-off of fast rates elsewhere.
    """
    if factor.is_sparse:
        rows, columns, values = factor.entries()
        sums = np.bincount(columns if by_column else rows, values, factor.size)
    else:
        sums = ((factor.T if by_column else factor) @ np.ones((factor.size, 1)))[:, 0]
    noise = _roundings(factor) * EPS * np.abs(factor.diagonal())
    return np.where(np.abs(sums) > noise, sums, 0.0)


def _roundings(factor: Factor) -> float:
    return _ROUNDINGS * (1 if factor.is_sparse else factor.size**0.5)
