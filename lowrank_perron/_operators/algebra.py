"""Products and sums that keep an operator's structure, and its action on factors."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence

import numpy as np

from .._results import cores as tt
from .._results.matrix import LowRankMatrix
from .._results.train import TensorTrain
from . import cores
from .grid import GridOperator, from_terms, has_train, is_black_box, join_notes
from .matrix_free import multiply
from .terms import Term, check_range, magnitude
from .train import from_train

_MAX_PRODUCT_TERMS = 256  # past this, multiplying the trains is cheaper
_PRODUCT = "this product of operators"


def product(outer: GridOperator, inner: GridOperator) -> GridOperator | None:
    """Return ``outer @ inner``, or None if it is best applied a factor at a time."""
    result: GridOperator | None = None
    with np.errstate(over="ignore", invalid="ignore"), contextlib.suppress(MemoryError):
        if 0 < len(outer._terms or ()) * len(inner._terms or ()) <= _MAX_PRODUCT_TERMS:
            result = _product_of_terms(outer._structure(), inner._structure())
        elif all(has_train(op) and not is_black_box(op) for op in (outer, inner)):
            result = _tidied(cores.composed(_held(outer), _held(inner)), _PRODUCT)
    if result is not None:
        result._note = join_notes([outer._note, inner._note])
        result._from_product = True
        if outer._chain_eigenvalue == inner._chain_eigenvalue == 1:
            result._chain_eigenvalue = 1.0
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
            f"X has shape {X.shape}, but the grid is {operator.grid_shape}. Apply the "
            "operator to an array on its own grid."
        )
    if isinstance(X, LowRankMatrix):
        return LowRankMatrix(*operator._apply_factored(X.U, X.V))
    if has_train(operator):
        return TensorTrain(cores.applied(operator._train(X.order), X.cores), X.order)
    return TensorTrain(tt.from_dense(operator._apply(X.toarray())))


def _product_of_terms(outer: Sequence[Term], inner: Sequence[Term]) -> GridOperator:
    times = functools.cache(multiply)  # equal products are one object, and so merge
    terms = [
        Term(a.weight * b.weight, *map(times, a.factors, b.factors))
        for a in outer
        for b in inner
    ]
    check_range(magnitude(terms), _PRODUCT)
    return from_terms(terms)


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
