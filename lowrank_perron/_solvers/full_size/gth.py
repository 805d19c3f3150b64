"""The stationary vector of an irreducible chain, by elimination without subtraction.

Grassmann, Taksar and Heyman take each pivot as the sum of the rates that leave its
state. Nothing cancels, so every entry is accurate however small the gap is.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from ..._types import Array
from ..ordering import band_ordering

#: What a loop in Python gets through in about ten seconds.
_MOST_FLOPS, _MOST_STATES = 3e9, 10**6
_LEAST_PIVOT = 1e-200  # a quotient by less may overflow
_RANGE = 1e50  # values are rescaled when they leave it, far from underflow


def is_affordable(size: int, width: float) -> bool:
    """Say whether a band of this half-width is small enough."""
    return size * width**2 <= _MOST_FLOPS and size <= _MOST_STATES


def stationary_vector(matrix: sparse.csr_array) -> Array | None:
    """Solve the chain whose rate from j to i is ``matrix[i, j]``.

    Returns None if its band is too wide to afford, or its rates underflow.
    """
    size = matrix.shape[0]
    entries = matrix.tocoo()
    order, width = band_ordering(entries.row, entries.col)
    if not is_affordable(size, width):
        return None
    position = np.arange(size) if order is None else np.argsort(order)
    rates = _band_view(size, width)
    rates[position[entries.col], position[entries.row]] = entries.data
    if not _censor(rates, width):
        return None
    return _substitute(rates, width)[position]


def _band_view(size: int, width: int) -> Array:
    """Return zeros that index as a square matrix, but store only its band."""
    storage = np.zeros(size * (2 * width + 1))
    step = storage.itemsize
    return as_strided(storage, (size, size), (2 * width * step, step))


def _censor(rates: Array, width: int) -> bool:
    """Remove the states from the last down, passing on the paths through each."""
    for state in range(len(rates) - 1, 0, -1):
        near = slice(max(0, state - width), state)
        leaving = rates[state, near]
        total = leaving.sum()
        if total < _LEAST_PIVOT:
            return False
        rates[near, state] /= total
        rates[near, near] += rates[near, state, None] * leaving
    return True


def _substitute(rates: Array, width: int) -> Array:
    """Build the vector up, with exponents apart: a valley may be below 1e-308."""
    size = len(rates)
    values, exponents = np.ones(size), np.zeros(size, dtype=np.intc)
    for state in range(1, size):
        near = slice(max(0, state - width), state)
        values[state] = values[near] @ rates[near, state]
        exponents[state] = exponents[state - 1]
        if not 1 / _RANGE < values[state] < _RANGE:
            live = slice(max(0, state + 1 - width), state + 1)
            exponent = np.frexp(values[live].max())[1]
            values[live] = np.ldexp(values[live], -exponent)
            exponents[live] += exponent
    top = (exponents + np.frexp(values)[1])[values > 0].max()
    return np.ldexp(values, exponents - top)
