"""Nonnegative numbers with an exponent of their own, which never underflow.

The rate between two wells can be 1e-800, and only its ratio to the rate back matters.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Array

_EXPONENT_OF_ZERO = -(2**50)  # below that of any product of positive numbers
_FULL_RANGE = 4096  # a shift that takes any float to zero or to infinity


def shifted(values: Any, powers: Any) -> Array:
    """Return ``values * 2**powers``, for powers of any size."""
    with np.errstate(over="ignore"):
        powers = np.minimum(np.maximum(powers, -_FULL_RANGE), _FULL_RANGE)
        return np.ldexp(values, powers.astype(np.intc))


class Wide:
    """The array ``values * 2**exponents``. Its arithmetic rounds as that of floats."""

    def __init__(self, values: Any, exponents: Any = 0) -> None:
        self.mantissas, more = np.frexp(values)
        self.exponents = np.where(
            self.mantissas == 0, _EXPONENT_OF_ZERO, more.astype(np.int64) + exponents
        )

    def __getitem__(self, index: Any) -> Wide:
        return Wide(self.mantissas[index], self.exponents[index])

    def __setitem__(self, index: Any, other: Wide) -> None:
        self.mantissas[index], self.exponents[index] = other.mantissas, other.exponents

    def __mul__(self, other: Wide) -> Wide:
        return Wide(self.mantissas * other.mantissas, self.exponents + other.exponents)

    def __truediv__(self, other: Wide) -> Wide:
        return Wide(self.mantissas / other.mantissas, self.exponents - other.exponents)

    def __add__(self, other: Wide) -> Wide:
        top = np.maximum(self.exponents, other.exponents)
        return Wide(self.floats(top) + other.floats(top), top)

    def sum(self) -> Wide:
        """Add along the first axis."""
        top = self.exponents.max(axis=0, initial=_EXPONENT_OF_ZERO)
        return Wide(self.floats(top).sum(axis=0), top)

    def sqrt(self) -> Wide:
        half = self.exponents // 2
        return Wide(np.sqrt(self.floats(2 * half)), half)

    def floats(self, unit: Any = 0) -> Array:
        """Return the numbers as multiples of ``2**unit``."""
        return shifted(self.mantissas, self.exponents - unit)
