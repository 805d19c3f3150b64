"""Products and sums that keep an operator's structure, and its action on factors."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._results import cores as tt
from .._results.matrix import LowRankMatrix
from .._results.train import TensorTrain
from .._validation import describe_grid
from . import cores
from .factor import Factor, Identity
from .grid import GridOperator, from_terms, has_train, is_black_box, join_notes
from .matrix_free import multiply
from .terms import Term, check_range, magnitude
from .train import from_train

MOST_TERMS = 256  # of a product: past this, multiplying the trains is cheaper
#: An elimination among cores may take so many operations: a fraction of a second, and
#: what a solve at full size spends on each state.
_PROMPT_WORK, _SOLVE_PASSES = 2 * 10**7, 1000
_PRODUCT = "this product of operators"

Times = Callable[[Factor, Factor], Factor]


def product(
    outer: GridOperator, inner: GridOperator, times: Times | None = None
) -> GridOperator | None:
    """Return ``outer @ inner``, or None if it is best applied a factor at a time."""
    # Equal products of factors are then one object, so that their terms merge.
    times = times or functools.cache(multiply)
    result: GridOperator | None = None
    with np.errstate(over="ignore", invalid="ignore"), contextlib.suppress(MemoryError):
        if 0 < len(outer._terms or ()) * len(inner._terms or ()) <= MOST_TERMS:
            result = _product_of_terms(outer._structure(), inner._structure(), times)
        elif all(has_train(op) and not is_black_box(op) for op in (outer, inner)):
            result = _product_of_trains(outer, inner)
    if result is not None:
        result._note = join_notes([outer._note, inner._note])
        if outer._chain_eigenvalue == inner._chain_eigenvalue == 1:
            result._chain_eigenvalue = 1.0
    return result


def power(operator: GridOperator, exponent: int) -> GridOperator | None:
    """Return ``operator ** exponent``, or None as `product` does."""
    if exponent == 0:
        return from_terms([Term(1.0, *map(Identity, operator.grid_shape))])
    if len(operator._terms or ()) == 1 and exponent > 2:  # squares add no terms
        half = power(operator, exponent // 2)
        square = half and product(half, half)
        return square and product(square, operator) if exponent % 2 else square
    times, result = functools.cache(multiply), operator
    for _ in range(exponent - 1):
        if (higher := product(result, operator, times)) is None:
            return None
        result = higher
    return result


def sum_of_trains(parts: Sequence[tuple[float, GridOperator]]) -> GridOperator:
    """Return a weighted sum of operators that all have a train."""
    trains = (cores.times(_held(operator), weight) for weight, operator in parts)
    return _tidied(functools.reduce(cores.added, trains), "this sum of operators")


def image(
    operator: GridOperator, X: LowRankMatrix | TensorTrain
) -> LowRankMatrix | TensorTrain:
    """Return ``operator @ X`` in factors of X's kind."""
    if X.shape != operator.grid_shape:
        raise ValueError(
            f"X has shape {X.shape}, but the operator is on a "
            f"{describe_grid(operator.grid_shape)}. Apply it to an array on that grid."
        )
    if isinstance(X, LowRankMatrix):
        return LowRankMatrix(*operator._apply_factored(X.U, X.V))
    if has_train(operator):
        return TensorTrain(cores.applied(operator._train(X.order), X.cores), X.order)
    return TensorTrain(tt.from_dense(operator._apply(X.toarray())))


def _product_of_terms(
    outer: Sequence[Term], inner: Sequence[Term], times: Times
) -> GridOperator:
    terms = [
        Term(a.weight * b.weight, *map(times, a.factors, b.factors))
        for a in outer
        for b in inner
    ]
    check_range(magnitude(terms), _PRODUCT)
    return from_terms(terms)


def _product_of_trains(outer: GridOperator, inner: GridOperator) -> GridOperator | None:
    """Multiply the cores, unless a solve by products in turn would be the cheaper."""
    affordable = _PROMPT_WORK + _SOLVE_PASSES * outer.shape[0]
    if _work_of_terms(outer) + _work_of_terms(inner) > affordable:
        return None
    first, second, work = _held(outer), _held(inner), 0
    for x, y in zip(first, second, strict=True):
        left, right = (a * b for a, b in zip(x.bonds, y.bonds, strict=True))
        entries = min(int(np.bincount(x.columns) @ np.bincount(y.rows)), x.size**2)
        work += left * right * entries * min(max(left, right), entries)
    if work > affordable:
        return None
    return _tidied(cores.composed(first, second), _PRODUCT)


def _work_of_terms(operator: GridOperator) -> int:
    """Estimate the operations that find the independent factors along each axis."""
    if operator._cores or not operator._terms:
        return 0
    axes = map(set, zip(*(term.factors for term in operator._terms), strict=True))
    return sum(len(factors) * sum(f.nnz for f in factors) for factors in axes)


def _held(operator: GridOperator) -> cores.Train:
    return operator._cores or operator._train()


def _tidied(train: cores.Train, what: str) -> GridOperator:
    """Return the operator with the least bonds, unless that hides its signs.

    Nonnegative cores are the only cheap proof that a large operator is nonnegative.
    """
    check_range(cores.magnitude(train), what)
    least = cores.minimal(train)
    is_plain = cores.is_nonnegative(train) and not cores.is_nonnegative(least)
    return from_train(train if is_plain else least)
