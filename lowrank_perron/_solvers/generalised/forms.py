"""Comparing and pairing solutions, whichever form each has."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._factored import SVD
from ..._memory import require_memory
from ..._operators.factor import Factor, Identity
from ..._operators.grid import GridOperator
from ..._results import cores as tt
from ..._types import Array
from ..solution import Solution
from ..train.order import reordered

_SWAP_ERROR = 1e-12  # far below that of any train


class Form(NamedTuple):
    """A signed array of unit norm: dense, or cores with the axis of each."""

    values: Array | tt.Cores
    order: tuple[int, ...]

    @classmethod
    def of(cls, solution: Solution) -> Form:
        X = solution.matrix
        if isinstance(X, np.ndarray):
            return cls(X / np.linalg.norm(X), tuple(range(X.ndim)))
        if isinstance(X, SVD):
            X = [(X.U * X.s)[None], X.V.T[..., None]]
        return cls(tt.times(X, 1 / tt.norm(X)), solution.order or tuple(range(len(X))))

    @classmethod
    def product(cls, vectors: Sequence[Array]) -> Form:
        unit = [vector / np.linalg.norm(vector) for vector in vectors]
        return cls(tt.product(unit), tuple(range(len(unit))))

    def dense(self) -> Array:
        if isinstance(self.values, np.ndarray):
            return self.values
        require_memory(
            32 * math.prod(tt.shape(self.values)),
            "Applying an operator that has no Kronecker structure",
            "Describe it by its terms, with KroneckerOperator.",
        )
        return tt.to_dense(self.values).transpose(np.argsort(self.order))


def as_start(solution: Solution) -> dict[str, Any]:
    """Return the fields of a `Job` that starts from a solution in factors."""
    X = solution.matrix
    if isinstance(X, np.ndarray):  # compressing it would cost more than it saves
        return {}
    start = X.factors() if isinstance(X, SVD) else X
    return {"start": start, "start_order": solution.order}


def distance(x: Form, y: Form) -> float:
    """Return the Frobenius distance."""
    if isinstance(x.values, list) and isinstance(y.values, list):
        return tt.distance(x.values, _reordered(y, x.order))
    return float(np.linalg.norm(x.dense() - y.dense()))


def pairing(y: Form, operator: GridOperator | None, x: Form) -> float:
    """Return the inner product of y with ``operator(x)``. None is the identity."""
    if isinstance(x.values, list) and isinstance(y.values, list):
        left = _reordered(y, x.order)
        if operator is None:
            return tt.inner(left, x.values)
        if (terms := operator._recovered()._terms) is not None:
            images = (
                [
                    _times(t.factors[k], c)
                    for k, c in zip(x.order, x.values, strict=True)
                ]
                for t in terms
            )
            return math.fsum(
                term.weight * tt.inner(left, image)
                for term, image in zip(terms, images, strict=True)
            )
    image = x.dense() if operator is None else operator._apply(x.dense())
    return float(np.vdot(y.dense(), image))


def _times(factor: Factor, core: Array) -> Array:
    if isinstance(factor, Identity):
        return core
    r, n, s = core.shape
    return (factor @ core.swapaxes(0, 1).reshape(n, -1)).reshape(n, r, s).swapaxes(0, 1)


def _reordered(x: Form, order: tuple[int, ...]) -> tt.Cores:
    cores = list(x.values)
    moved = reordered(cores, x.order, order, _SWAP_ERROR, sys.maxsize, exact=True)
    if moved is None:
        raise MemoryError(
            "The two trains have their axes in orders that are too costly to match. "
            "Build the operator with strongly coupled axes next to each other."
        )
    return moved
