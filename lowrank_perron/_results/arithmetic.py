"""Sums and entrywise products of arrays in factors, which stay in factors."""

from __future__ import annotations

import abc
import numbers
from typing import Any, TypeVar

import numpy as np

from .._memory import require_memory
from .._types import EPS, Shape
from .._validation import check_number
from . import cores as tt
from .reorder import reordered

Same = TypeVar("Same", bound="Arithmetic")

_SWAP_ERROR = 16 * EPS  # smaller singular values are the round-off of the largest


class Arithmetic(abc.ABC):
    """The operations that a `LowRankMatrix` and a `TensorTrain` share.

    A result has the type of the left operand, and the order of its cores.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> Shape:
        """The length of each axis."""

    @abc.abstractmethod
    def _as_train(self) -> tuple[tt.Cores, tuple[int, ...]]:
        """Return the cores, and the axis of each."""

    @abc.abstractmethod
    def _with_cores(self: Same, cores: tt.Cores) -> Same:
        """Return an array of this kind, from cores in this one's order."""

    def __add__(self: Same, other: Any) -> Same:
        if not isinstance(other, Arithmetic):
            return NotImplemented
        return self._with_cores(tt.added(*self._aligned(other, "add")))

    def __radd__(self: Same, other: Any) -> Same:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self: Same, other: Any) -> Same:
        return self + -other if isinstance(other, Arithmetic) else NotImplemented

    def __mul__(self: Same, other: Any) -> Same:
        if isinstance(other, numbers.Real):
            factor = check_number(other, "the multiplier")
            return self._with_cores(tt.times(self._as_train()[0], factor))
        if not isinstance(other, Arithmetic):
            return NotImplemented
        x, y = self._aligned(other, "multiply")
        require_memory(
            16 * sum(a.size * b.size // a.shape[1] for a, b in zip(x, y, strict=True)),
            "This entrywise product",
            "Its ranks are the products of theirs: ask the solver for smaller ones.",
        )
        return self._with_cores(tt.multiplied(x, y))

    __rmul__ = __mul__

    def __truediv__(self: Same, scalar: Any) -> Same:
        if not isinstance(scalar, numbers.Real):
            return NotImplemented
        return self * (1 / float(scalar))

    def __neg__(self: Same) -> Same:
        return self * -1.0

    def _aligned(self, other: Arithmetic, verb: str) -> tuple[tt.Cores, tt.Cores]:
        """Return the cores of both operands, in this one's order."""
        if other.shape != self.shape:
            raise ValueError(
                f"Cannot {verb} arrays of shapes {self.shape} and {other.shape}. Both "
                "must be on the same grid."
            )
        (x, target), (y, order) = self._as_train(), other._as_train()
        if order in (target, target[::-1]):
            return x, y if order == target else tt.flipped(y)
        # Unweighted, round-off would be relative to the likeliest states alone.
        weights = (
            tt.best_weights(y) if tt.norm(y) else [np.ones(n) for n in tt.shape(y)]
        )
        moved = reordered(tt.divided(y, weights), order, target, _SWAP_ERROR)
        if moved is None:
            raise MemoryError(
                f"Cannot {verb} these trains: the ranks of the second grow too large "
                "when its cores are put in the order of the first. Exchange the two, "
                "or build both with the same order."
            )
        return x, tt.scaled(moved, [weights[order.index(axis)] for axis in target])
