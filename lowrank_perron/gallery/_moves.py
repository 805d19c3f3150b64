"""The moves of a count that rises or falls by one."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._models.diffusion import require_axes
from .._types import Array
from .._validation import check_count


def check_size(value: Any, name: str, minimum: int = 1) -> int:
    """Return a number of states along an axis, if moves along it can be built."""
    size = check_count(value, name, minimum)
    require_axes((size, size), f"A model with {name}={size}")
    return size


def up(size: int, rate: ArrayLike = 1.0) -> sparse.csr_array:
    """Return the move from i to i + 1, at a constant rate or at ``rate[i]``."""
    return _shift(np.arange(size - 1), 1, size, rate)


def down(size: int, rate: ArrayLike = 1.0) -> sparse.csr_array:
    """Return the move from i to i - 1, at a constant rate or at ``rate[i]``."""
    return _shift(np.arange(1, size), -1, size, rate)


def _shift(sources: Array, step: int, size: int, rate: ArrayLike) -> sparse.csr_array:
    rates = np.broadcast_to(np.asarray(rate, dtype=float), size)[sources]
    return sparse.csr_array((rates, (sources, sources + step)), shape=(size, size))
