"""A checker for a chain whose states all jump to much the same places.

If the rates out of any two states overlap by at least alpha, two copies of the chain
can be made to meet at that rate (Dobrushin). The stationary distribution is then
unique, and any p that sums to one is within ``|p Q|_1 / alpha`` of it in the 1-norm.
A term's overlap is at least the product of its factors' overlaps. Two columns a and b
of a factor overlap by at least ``sum(min(a, t) + min(b, t) - t)``, for any t >= 0.
"""

from __future__ import annotations

import numpy as np

from .._types import EPS
from .factored import Checker
from .magnitudes import Magnitudes

_CACHED_ENTRIES = 2**15
_SAMPLE = 64  # columns whose mean is taken for t


def meeting_rate(checker: Checker) -> float:
    """Return a lower bound on alpha, which is zero unless some term is dense."""
    rate = 0.0
    for term, (a, b) in zip(checker.terms, checker.sizes, strict=True):
        moves = np.outer(a.moves, b.moves + b.stays), np.outer(a.stays, b.moves)
        if min((term.weight * part).min() for part in moves) < 0:
            return 0.0  # it might cancel what another term has
        if term.weight > 0 and _is_full(a) and _is_full(b):
            rate += term.weight * _overlap(a) * _overlap(b)
    return rate


def _is_full(sizes: Magnitudes) -> bool:
    return not sizes.factor.is_sparse and min(sizes.moves + sizes.stays) >= 0


def _overlap(sizes: Magnitudes) -> float:
    matrix, size = sizes.factor.toarray(), sizes.factor.size
    common = matrix[:, :: max(1, size // _SAMPLE)].mean(axis=1)
    shared, step = np.zeros(size), max(1, _CACHED_ENTRIES // size)
    ones = np.ones(size)
    for start in range(0, size, step):
        part = slice(start, start + step)
        if matrix.flags.f_contiguous:
            shared[part] = np.minimum(matrix.T[part], common) @ ones
        else:
            shared += ones[part] @ np.minimum(matrix[part], common[part, None])
    return max(2 * shared.min() - common.sum() * (1 + 3 * EPS * size), 0.0)
