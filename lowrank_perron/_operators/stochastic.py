"""Matrices of probabilities and of rates, in the row convention."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._types import EPS, Array
from .._validation import check_finite
from .factor import (
    Dense,
    Diagonal,
    Factor,
    MatrixFree,
    from_dense,
    from_diagonal,
    from_sparse,
    is_diagonal,
    multiply,
)
from .terms import Term

_CACHED_ENTRIES = 2**15  # a block this large is still in cache for its second pass
_TYPED_DIGITS = 1e-8  # a sum this close to its target was meant to reach it


def input_precision(value: Any) -> float:
    """Return the relative round-off of the numbers as the user holds them."""
    if isinstance(value, list | tuple) and value:
        return input_precision(value[0])
    dtype = getattr(value, "dtype", None)
    if dtype is None or np.dtype(dtype).kind != "f":
        return EPS
    return max(EPS, float(np.finfo(dtype).eps))


def sum_tolerance(precision: float, count: int) -> float:
    """Return how far, relatively, a sum of `count` numbers may miss its target."""
    return max(_TYPED_DIGITS, precision * (2 + np.sqrt(count)))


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
    factors = event.factors
    if any(isinstance(factor, MatrixFree) for factor in factors):
        return _flow_terms(event)
    moving = [axis for axis, factor in enumerate(factors) if not is_diagonal(factor)]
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


def check_stochastic(factor: Factor, name: str, precision: float) -> Factor:
    """Return a row-stochastic factor, with sums that are 1 to float64 round-off."""
    sums, lowest = _scan(factor, name)
    if lowest < -4 * precision:
        raise _negative_entry(factor, name, "Probabilities must be nonnegative.")
    if lowest < 0:  # what is left of a probability computed as 1 - p - q
        clipped = from_sparse(factor.tosparse().maximum(0))
        return check_stochastic(clipped, name, precision)
    tolerance = sum_tolerance(precision, factor.size)
    miss = np.abs(sums - 1)
    if miss.max() > tolerance:
        row = int(np.argmax(miss > tolerance))
        remedy = "Divide each row by its sum, as in P / P.sum(axis=1, keepdims=True)."
        if sums[row] == 0:
            remedy = "Give a state that is never left a 1 on the diagonal."
        columns = _column_sums(factor)
        if columns is not None and np.abs(columns - 1).max() <= tolerance:
            remedy = "Its columns do sum to 1, so pass its transpose."
        raise ValueError(
            f"{name} must be row-stochastic, but row {row} sums to {sums[row]:.10g}, "
            f"not 1. {remedy}"
        )
    # A miss within the round-off of the sum itself is not worth a copy.
    noise = EPS * (2 if factor.is_sparse else 2 + np.sqrt(factor.size) / 2)
    if miss.max() <= noise:
        return factor
    return multiply(Diagonal(np.where(miss > 2 * EPS, 1 / sums, 1.0)), factor)


def check_rates(factor: Factor, name: str, remedy: str = "") -> None:
    """Raise ValueError if the factor is seen to have a negative entry."""
    if _scan(factor, name)[1] < 0:
        raise _negative_entry(factor, name, f"Rates must be nonnegative. {remedy}")


def check_generator(factor: Factor, name: str, precision: float) -> Factor:
    """Return the off-diagonal rates of an explicit generator."""
    diagonal, rates = factor.diagonal(), off_diagonal(factor)
    check_rates(rates, name, "Only a generator's diagonal is negative.")
    tolerance = sum_tolerance(precision, factor.size)
    outflow = row_sums(rates)
    wrong = np.abs(diagonal + outflow) > tolerance * outflow
    if wrong.any():
        row = int(np.argmax(wrong))
        inflow = row_sums(rates.T)
        remedy = (
            "Its columns do sum to 0, so pass its transpose."
            if (np.abs(diagonal + inflow) <= tolerance * inflow).all()
            else "Set each diagonal entry to minus the other rates of its row. A chain "
            "that loses mass is solved by eigs_nonneg_lowrank, on its transpose."
        )
        raise ValueError(
            f"{name} has a negative diagonal, as a generator does, but row {row} sums "
            f"to {diagonal[row] + outflow[row]:.10g}, not 0. {remedy}"
        )
    return rates


def _minus_diagonal(factor: Factor, diagonal: Array) -> Factor:
    if isinstance(factor, Dense):
        return from_dense(factor.matrix - np.diag(diagonal))
    return from_sparse(factor.tosparse() - Diagonal(diagonal).tosparse())


def _flow_terms(event: Term) -> list[Term]:
    sums = (f if is_diagonal(f) else from_diagonal(row_sums(f)) for f in event.factors)
    return [event, Term(-event.weight, *sums)]


def _scan(factor: Factor, name: str) -> tuple[Array, float]:
    """Return the row sums and the least entry, reading the memory once."""
    if isinstance(factor, MatrixFree):
        return row_sums(factor), 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        if isinstance(factor, Dense):
            sums, lowest = _scan_dense(factor.matrix)
        else:
            entries = (
                factor.diagonal() if is_diagonal(factor) else factor.tosparse().data
            )
            sums, lowest = row_sums(factor), entries.min(initial=0)
    check_finite(sums, name)
    return sums, float(lowest)


def _scan_dense(matrix: Array) -> tuple[Array, float]:
    size = len(matrix)
    step = max(1, _CACHED_ENTRIES // size)
    sums, ones, lowest = np.zeros(size), np.ones(size), 0.0
    for start in range(0, size, step):
        part = slice(start, start + step)
        if matrix.flags.f_contiguous:
            block = matrix[:, part]
            sums += block @ ones[part]
        else:
            block = matrix[part]
            sums[part] = block @ ones
        lowest = min(lowest, block.min())
    return sums, lowest


def _column_sums(factor: Factor) -> Array | None:
    try:
        return row_sums(factor.T)
    except NotImplementedError:
        return None


def _negative_entry(factor: Factor, name: str, remedy: str) -> ValueError:
    entries = factor.tosparse().tocoo()
    worst = np.argmin(entries.data)
    return ValueError(
        f"{name} has the negative entry {entries.data[worst]:.6g} in row "
        f"{entries.row[worst]}, column {entries.col[worst]}. {remedy}".rstrip()
    )
