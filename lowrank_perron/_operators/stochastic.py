"""The generators that go with given rates, in the row convention."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._types import Array
from .factor import (
    Dense,
    Diagonal,
    Factor,
    from_dense,
    from_diagonal,
    from_sparse,
    is_diagonal,
)
from .matrix_free import MatrixFree
from .terms import Term


def row_sums(factor: Factor) -> Array:
    """Return the product with a vector of ones."""
    return (factor @ np.ones((factor.size, 1)))[:, 0]


def off_diagonal(factor: Factor) -> Factor:
    """Return an explicit factor without its diagonal."""
    diagonal = factor.diagonal()
    return _minus_diagonal(factor, diagonal) if diagonal.any() else factor


def with_outflow(rates: Factor) -> Factor:
    """Return the generator that has these off-diagonal rates."""
    return _minus_diagonal(rates, row_sums(rates))


def generator_terms(event: Term) -> list[Term]:
    """Return the terms of the generator that has an event's off-diagonal rates.

    Self-loops are removed first. Adding their rates and then subtracting them from
    the diagonal would cost the digits of any much slower move.
    """
    factors, acting = event.factors, event.acting()
    if any(isinstance(factor, MatrixFree) for factor in acting.values()):
        return _flow_terms(event)
    moving = [axis for axis, factor in acting.items() if not is_diagonal(factor)]
    axis = moving[0] if moving else 0
    moves = off_diagonal(factors[axis])
    if len(moving) <= 1:
        return [event.with_factor(axis, with_outflow(moves))]
    if not all(factors[k].diagonal().any() for k in moving):
        return _flow_terms(event)
    stays = event.with_factor(axis, from_diagonal(factors[axis].diagonal().copy()))
    return _flow_terms(event.with_factor(axis, moves)) + generator_terms(stays)


def conserving_terms(terms: Iterable[Term]) -> list[Term]:
    """Return the same moves, with the diagonal that makes columns sum to 0."""
    events = (term.transposed() for term in terms)
    return [term.transposed() for event in events for term in generator_terms(event)]


def _minus_diagonal(factor: Factor, diagonal: Array) -> Factor:
    if isinstance(factor, Dense):
        return from_dense(factor.matrix - np.diag(diagonal))
    return from_sparse(factor.tosparse() - Diagonal(diagonal).tosparse())


def _flow_terms(event: Term) -> list[Term]:
    moving = {k: f for k, f in event.acting().items() if not is_diagonal(f)}
    sums = {axis: from_diagonal(row_sums(factor)) for axis, factor in moving.items()}
    return [event, event.with_factors(sums).scaled(-1.0)]
