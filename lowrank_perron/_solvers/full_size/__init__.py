"""Solvers that hold all unknowns: for small problems, single axes and black boxes."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._memory import fits_in_memory
from ..._types import Array
from ..monitor import Monitor
from ..ordering import lu_flops
from . import general, metzler
from .general import arnoldi_pair
from .pair import Pair

__all__ = ["Pair", "arnoldi_pair", "matrix_pair"]

_DENSE_STATES = 500
_DENSE_STATES_AT_NEED = 3000
_FLOPS_AT_NEED = 3e11


def matrix_pair(
    matrix: sparse.csr_array,
    start: Array | None,
    rng: np.random.Generator,
    monitor: Monitor,
    tried_arnoldi: bool = False,
) -> Pair:
    """Return the rightmost pair of an assembled matrix.

    A direct method is the more reliable, so it goes first where it is cheap, and
    otherwise takes over where Arnoldi falls short.
    """
    size = matrix.shape[0]
    cleaned = metzler.as_metzler(matrix)
    if cleaned is None:
        cheap, possible = size <= _DENSE_STATES, size <= _DENSE_STATES_AT_NEED
    else:
        flops = lu_flops(*cleaned.nonzero()) if size > _DENSE_STATES else 0.0
        cheap = flops <= max(1e8, 2e4 * size)
        possible = flops <= _FLOPS_AT_NEED and fits_in_memory(1000 * size)
    if not (possible and (cheap or tried_arnoldi)):
        guess = np.ones(size) if start is None else start
        pair = arnoldi_pair(matrix.dot, guess, rng, monitor)
        if pair.settled or monitor.exhausted or not possible:
            return pair
    if cleaned is None:
        return general.dense_pair(matrix.toarray(), start)
    return metzler.perron_pair(cleaned, start, rng, monitor)
