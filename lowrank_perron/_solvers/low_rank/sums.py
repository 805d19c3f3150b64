"""The sums of an operator's columns, which tell a chain, and one that is killed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._factored import SVD
from ..._operators.factor import Factor, MatrixFree
from ..._operators.grid import GridOperator
from ..._operators.terms import Term
from ..._proof.entries import absolute_maximum, largest, least_entry
from ..._types import EPS, Array
from ..solution import Solution

_ROUNDINGS = 8  # of the entries of a line, by which its sum may miss
RATE_ACCURACY = 1e-3  # the relative width of a bracket that settles a decay rate


def inspect(operator: GridOperator) -> tuple[float | None, str]:
    """Return the sum that all columns share, if any.

    Otherwise say whether no sum of the "columns", or of the "rows", is positive.
    """
    terms = operator._without_generators()
    if not terms:
        return 0.0, ""
    if any(isinstance(f, MatrixFree) for term in terms for f in term.factors):
        return None, ""
    F, G, noise = line_sums(terms, by_column=True)
    first = float(F[0] @ G[0])
    if np.abs(np.r_[F @ G[0], G @ F[0]] - first).max() <= noise:
        total = next((x for x in (0.0, 1.0) if abs(first - x) <= noise), first)
        P, Q = np.c_[F, np.full(len(F), -total)], np.c_[G, np.ones(len(G))]
        if absolute_maximum(P, Q) <= _margin(P, Q, noise):
            return total, ""
    if _is_never_positive(F, G, noise):
        return None, "columns"
    by_rows = _is_never_positive(*line_sums(operator._structure(), by_column=False))
    return None, "rows" if by_rows else ""


def _is_never_positive(F: Array, G: Array, noise: float) -> bool:
    margin = _margin(F, G, noise)
    if (F @ G[len(G) // 2]).max() > margin:  # one line settles most cases
        return False
    return not least_entry(-F, G, -margin, -np.inf).state


def line_sums(terms: Sequence[Term], by_column: bool) -> tuple[Array, Array, float]:
    """Return factors of the sums of the rows or the columns, and their round-off."""
    weights = np.array([term.weight for term in terms])
    sums, sizes = [], []
    for axis, length in enumerate(terms[0].grid_shape):
        factors = [term.factors[axis] for term in terms]
        sums.append(np.column_stack([_sums(f, by_column) for f in factors]))
        diagonals = np.column_stack([factor.diagonal() for factor in factors])
        # Off its diagonal a factor has one sign, near enough.
        sizes.append(largest(sums[-1] - diagonals) + largest(diagonals))
        sizes[-1] *= [1 if f.is_sparse else length**0.5 for f in factors]
    noise = _ROUNDINGS * EPS * np.abs(weights) @ (sizes[0] * sizes[1])
    return sums[0] * weights, sums[1], float(noise)


def _margin(F: Array, G: Array, noise: float) -> float:
    """Add what evaluating the sums may lose to what forming their factors did."""
    return noise + 4 * EPS * (F.shape[1] + 4) * float(largest(F) @ largest(G))


def _sums(factor: Factor, by_column: bool) -> Array:
    if not factor.is_sparse:
        return ((factor.T if by_column else factor) @ np.ones((factor.size, 1)))[:, 0]
    rows, columns, values = factor.entries()
    return np.bincount(columns if by_column else rows, values, factor.size)


def as_decay_rate(found: Solution[SVD]) -> Solution[SVD]:
    """Keep a killed chain's root from being positive, and demand relative accuracy."""
    proof = found.proof
    if proof.holds:
        proof = proof._replace(high=min(proof.high, 0.0))
    found = replace(found, eigenvalue=min(found.eigenvalue, 0.0), proof=proof)
    width = proof.high - proof.low
    if found.doubt or not proof.holds or width <= RATE_ACCURACY * abs(proof.high):
        return found
    return replace(
        found,
        doubt="Asked for the decay rate of a killed chain, but in factors it is too "
        "small to resolve: all that is proved is that the eigenvalue lies between "
        f"{proof.low:.3g} and {proof.high:.3g}.",
    )
