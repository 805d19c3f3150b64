"""A solver's own answer, before any nonnegative fit, in whichever storage it has.

Callers ask a `Signed` what they need, and do not look at its storage. Only the fit
does, since it has an algorithm for each.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._factored import SVD, factored_norm, factored_svd, negative_share
from .._memory import require_memory
from .._types import Array, Shape
from . import cores as tt
from .matrix import LowRankMatrix


class Signed(abc.ABC):
    """An array on the grid that may have negative entries. Never modified."""

    shape: Shape
    #: Whether every entry is stored.
    is_whole = False

    @staticmethod
    def product(vectors: Sequence[Array]) -> Signed:
        """Return the outer product of one vector an axis."""
        if len(vectors) == 2:
            return SignedFactors(vectors[0][:, None], vectors[1][:, None])
        return SignedTrain(tt.product(vectors))

    @staticmethod
    def of(X: Any) -> Signed:
        """Read a `LowRankMatrix` or a `TensorTrain`, without a copy."""
        if isinstance(X, LowRankMatrix):
            return SignedFactors(X.U, X.V)
        return SignedTrain(X.cores, X.order)

    @property
    def order(self) -> tuple[int, ...]:
        """The axis of each of `cores`."""
        return tuple(range(len(self.shape)))

    @property
    @abc.abstractmethod
    def cores(self) -> tt.Cores:
        """The array as a train. Two factors are a train of two cores."""

    @property
    def factors(self) -> tuple[Array, Array]:
        """On two axes, P and Q with ``P @ Q.T`` the array."""
        first, second = self.cores
        return first[0], second[..., 0].T

    @abc.abstractmethod
    def times(self, factor: float) -> Signed:
        """Multiply by a number."""

    def toarray(self) -> Array:
        """Return every entry, in an array that must not be modified."""
        require_memory(
            32 * math.prod(self.shape),
            "Working with an operator that has no Kronecker structure",
            "Describe it by its terms, with KroneckerOperator.",
        )
        return tt.to_dense(self.cores).transpose(np.argsort(self.order))

    def marginals(self) -> list[Array]:
        """Return, for each axis, the sum over all the others."""
        sums = tt.marginals(self.cores)
        return [sums[k] for k in np.argsort(self.order)]

    def total(self) -> float:
        """Return the sum of the entries."""
        return tt.total(self.cores)

    def norm(self) -> float:
        """Return the Frobenius norm."""
        return tt.norm(self.cores)

    def negative_share(self) -> float:
        """Estimate the size of the negative entries, relative to all."""
        # Only those that show in a marginal can be seen on many axes.
        return max(
            float(-np.minimum(p, 0).sum() / (np.abs(p).sum() or 1.0))
            for p in self.marginals()
        )


class SignedArray(Signed):
    """Every entry."""

    is_whole = True

    def __init__(self, array: Array) -> None:
        self._array, self.shape = array, array.shape

    @property
    def cores(self) -> tt.Cores:
        return tt.from_dense(self._array)

    def times(self, factor: float) -> SignedArray:
        return SignedArray(factor * self._array)

    def toarray(self) -> Array:
        return self._array

    def marginals(self) -> list[Array]:
        axes = range(self._array.ndim)
        return [self._array.sum(axis=tuple(j for j in axes if j != k)) for k in axes]

    def total(self) -> float:
        return float(self._array.sum())

    def norm(self) -> float:
        return float(np.linalg.norm(self._array))

    def negative_share(self) -> float:
        return float(np.linalg.norm(np.minimum(self._array, 0))) / self.norm()


class SignedFactors(Signed):
    """``P @ Q.T``. They need not be orthogonal, which would blur their small rows."""

    def __init__(self, P: Array, Q: Array) -> None:
        self._factors, self.shape = (P, Q), (len(P), len(Q))

    @classmethod
    def from_svd(cls, svd: SVD) -> SignedFactors:
        """Wrap an SVD, which is then not computed again."""
        matrix = cls(*svd.factors())
        matrix.svd = svd
        return matrix

    @cached_property
    def svd(self) -> SVD:
        return factored_svd(*self._factors)

    @property
    def factors(self) -> tuple[Array, Array]:
        return self._factors

    @property
    def cores(self) -> tt.Cores:
        return [self._factors[0][None], self._factors[1].T[..., None]]

    def times(self, factor: float) -> SignedFactors:
        return SignedFactors(factor * self._factors[0], self._factors[1])

    def norm(self) -> float:
        return factored_norm(*self._factors)

    def negative_share(self) -> float:
        return negative_share(self.svd)


class SignedTrain(Signed):
    """A tensor train, whose core k belongs to the axis ``order[k]``."""

    def __init__(self, cores: tt.Cores, order: Sequence[int] | None = None) -> None:
        self._cores = cores
        self._order = tuple(range(len(cores)) if order is None else order)
        self.shape = tuple(cores[k].shape[1] for k in np.argsort(self._order))

    @property
    def order(self) -> tuple[int, ...]:
        return self._order

    @property
    def cores(self) -> tt.Cores:
        return self._cores

    def times(self, factor: float) -> SignedTrain:
        return SignedTrain(tt.times(self._cores, factor), self._order)
