"""The rate at which an operator makes or loses mass: its column sums.

For an eigenvector that sums to one, the eigenvalue is the mean of the column sums. In
a killed chain they are minus the rates of killing, so that mean has no cancellation: it
is never positive, and as accurate as the probabilities of the states that kill.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._operators.terms import Term
from ..._results import cores as tt
from ..._types import EPS, Array

_CANCELLED = 64 * EPS  # of what was added up: such a sum is round-off
_DIGITS = 12  # to which two vectors agree if they are taken to be parallel


class ColumnSums:
    """The column sums of some terms, as a sum of products, with the axes in `order`."""

    def __init__(self, terms: Sequence[Term], order: Sequence[int]) -> None:
        products: dict[bytes, tuple[list[Array], list[float]]] = {}
        unit_sums: dict[int, tuple[float, Array]] = {}
        for term in terms:
            for factor in term.factors:
                if id(factor) not in unit_sums:
                    unit_sums[id(factor)] = _unit_sums(
                        *factor.entries()[1:], factor.size
                    )
            scales, vectors = zip(
                *(unit_sums[id(term.factors[k])] for k in order), strict=True
            )
            key = (np.concatenate(vectors).round(_DIGITS) + 0.0).tobytes()
            weights = products.setdefault(key, (list(vectors), []))[1]
            weights.append(term.weight * float(np.prod(scales)))
        kept = [
            (sum(weights), vectors)
            for vectors, weights in products.values()
            if abs(sum(weights)) > _CANCELLED * np.abs(weights).sum()
        ]
        self._weights = np.array([weight for weight, _ in kept])
        self._vectors = [
            np.array(axis) for axis in zip(*(v for _, v in kept), strict=True)
        ]

    @property
    def vanish(self) -> bool:
        """Whether the operator conserves mass."""
        return not len(self._weights)

    @property
    def are_losses(self) -> bool:
        """Whether it is plain that the operator can only lose mass."""
        one_sign = all(vectors.min() >= 0 for vectors in self._vectors)
        return one_sign and bool((self._weights < 0).all())

    def mean(self, cores: tt.Cores) -> float:
        """Return their mean under a train that sums to one."""
        if self.vanish:
            return 0.0
        rows = self._weights[:, None]
        for core, vectors in zip(cores, self._vectors, strict=True):
            rows = np.einsum("ti,tis->ts", vectors, tt.absorbed(rows, core))
        return float(rows.sum())

    def norm(self, weights: Sequence[Array]) -> float:
        """Bound their 2-norm, after multiplying by the outer product of `weights`."""
        pairs = zip(self._vectors, weights, strict=True)
        norms = [np.linalg.norm(vectors * w, axis=1) for vectors, w in pairs]
        return float(np.abs(self._weights) @ np.prod(norms, axis=0))


def _unit_sums(columns: Array, values: Array, size: int) -> tuple[float, Array]:
    """Return a factor's column sums, as the largest in size and their ratios to it."""
    sums = np.bincount(columns, values, size)
    sums[np.abs(sums) <= _CANCELLED * np.bincount(columns, np.abs(values), size)] = 0.0
    largest = float(sums[np.abs(sums).argmax()])
    return largest, sums / (largest or 1.0)
