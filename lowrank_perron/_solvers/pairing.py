"""Distances and inner products of signed answers, without expanding a train."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._classify import Classification
from .._operators.cores import applied
from .._operators.factor import Factor
from .._operators.grid import GridOperator
from .._operators.terms import Term
from .._results import cores as tt
from .._results.reorder import reordered
from .._results.signed import Signed
from .._types import Array
from .solution import Solution

_SWAP_ERROR = 1e-14  # of each exchange: far below that of any train


def unit(x: Signed) -> Signed:
    """Scale to a Frobenius norm of one."""
    return x.times(1 / x.norm())


def distance(x: Signed, y: Signed) -> float:
    """Return the Frobenius distance."""
    if x.is_whole or y.is_whole:
        return float(np.linalg.norm(x.toarray() - y.toarray()))
    return tt.distance(x.cores, _in_order(y, x.order))


def pairing(y: Signed, operator: GridOperator | None, x: Signed) -> float:
    """Return the inner product of y with ``operator(x)``. None is the identity."""
    if not (x.is_whole or y.is_whole):
        if operator is None:
            return tt.inner(_in_order(y, x.order), x.cores)
        if (terms := operator._recovered()._terms) is not None:
            return _paired_terms(y, terms, x)
        if operator._cores is not None:
            train = operator._train(x.order)
            return tt.inner(_in_order(y, x.order), applied(train, x.cores))
    image = x.toarray() if operator is None else operator._apply(x.toarray())
    return float(np.vdot(y.toarray(), image))


def killing_imbalance(
    found: Solution, operator: GridOperator, facts: Classification
) -> float:
    """Return the net flow into the states that kill, relative to the flow out of them.

    Each state is weighted by its rate of killing. The decay rate is the mean of that
    rate, so its relative error is seldom smaller, however rare those states are. It is
    zero where no such check can be made, or is needed.
    """
    x = found.matrix
    killing = None if x.is_whole or facts.by_rows else facts.killing(x.order)
    if killing is None:
        return 0.0
    train = operator._train(x.order)
    stays = [c._replace(blocks=c.blocks * (c.rows == c.columns)) for c in train]
    root, mean = found.eigenvalue, tt.inner(killing, x.cores)
    net, out = (
        tt.inner(killing, applied(t, x.cores)) - root * mean for t in (train, stays)
    )
    return abs(net) / ((abs(out) + abs((facts.level - root) * mean)) or 1.0)


def _paired_terms(y: Signed, terms: Sequence[Term], x: Signed) -> float:
    """Pair through each term, at a cost in the cores between its first and its last."""
    left, right, order = _in_order(y, x.order), x.cores, x.order
    place = {axis: k for k, axis in enumerate(order)}
    before = _overlaps(left, right)
    after = _overlaps(tt.flipped(left), tt.flipped(right))[::-1]
    parts = []
    for term in terms:
        own = term.acting()
        places = [place[axis] for axis in own] or [0]
        first, last = min(places), max(places)
        gram, exponent = before[first]
        for k in range(first, last + 1):
            image = _times(own[order[k]], right[k]) if order[k] in own else right[k]
            gram, exponent = _extended(gram, exponent, left[k], image)
        rest, shift = after[last + 1]
        parts.append(term.weight * np.ldexp(np.vdot(gram, rest), exponent + shift))
    return math.fsum(parts)


def _overlaps(y: tt.Cores, x: tt.Cores) -> list[tuple[Array, int]]:
    """Return, for each bond, the Gram matrix of all before it, and its power of two."""
    found = [(np.ones((1, 1)), 0)]
    for a, b in zip(y, x, strict=True):
        found.append(_extended(*found[-1], a, b))
    return found


def _extended(gram: Array, exponent: int, a: Array, b: Array) -> tuple[Array, int]:
    return tt.near_one(tt.unfolded(a).T @ tt.unfolded(tt.absorbed(gram, b)), exponent)


def _times(factor: Factor, core: Array) -> Array:
    r, n, s = core.shape
    return (factor @ core.swapaxes(0, 1).reshape(n, -1)).reshape(n, r, s).swapaxes(0, 1)


def _in_order(x: Signed, order: tuple[int, ...]) -> tt.Cores:
    moved = reordered(x.cores, x.order, order, _SWAP_ERROR)
    if moved is None:
        raise MemoryError(
            "The two trains have their axes in orders that are too costly to match. "
            "Build the operator with strongly coupled axes next to each other."
        )
    return moved
