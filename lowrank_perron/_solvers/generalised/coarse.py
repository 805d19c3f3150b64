"""A coarse grid's correction, which takes the slow modes out of the iteration.

The modes nearest to k are smooth, so a Galerkin model on a few thousand multilinear
hats P holds them well. With ``F P inv(P' M P) P'`` in place of K, Woodbury's identity
gives ``s inv(s - K) r = r + F P inv(P' (s M - F) P) P' r``. Reactor codes know this as
coarse-mesh acceleration. It only suggests directions, so a poor model costs time alone.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse

from ..._proof.links import MatrixLinks
from ..._superlu import sparse_lu
from ..._types import Array, Shape

#: So few hats, and so far apart, that their LU costs about as much as a solve with M.
_HATS, _STATES_A_HAT = 2048, 64
_LONG_AXIS = 32  # a shorter one, of groups or stages, is kept whole
_RIDGE = 1e-10  # hats that a block cuts down to the same few states are dependent
_SHIFT_CHANGE = 1e-3  # about the model's own error in k


def hats(shape: Shape) -> sparse.csr_array | None:
    """Return the interpolation from a coarse grid, if this one is worth coarsening."""
    long = sum(n >= _LONG_AXIS for n in shape)
    if long < 2:  # a flat index need not follow any geometry
        return None
    spacing = max(math.prod(shape) / _HATS, _STATES_A_HAT) ** (1 / long)
    if spacing >= max(shape):  # the short axes alone have too many states
        return None
    factors = [_line(n, spacing if n >= _LONG_AXIS else 1) for n in shape]
    return sparse.csr_array(
        functools.reduce(functools.partial(sparse.kron, format="csr"), factors)
    )


def _line(size: int, spacing: float) -> sparse.csr_matrix:
    count = math.ceil((size - 1) / spacing) + 1
    weights, left = np.modf(np.linspace(0, count - 1, size))
    index = np.tile(np.arange(size), 2), np.r_[left, np.minimum(left + 1, count - 1)]
    line = sparse.csr_matrix((np.r_[1 - weights, weights], np.array(index, int)))
    line.eliminate_zeros()
    return line


class Coarse:
    """The model on these hats. `births` holds F's `rows`, and `blocks` labels M's."""

    def __init__(
        self,
        P: sparse.csr_array,
        births: sparse.csr_array,
        rows: Array,
        losses: MatrixLinks,
        blocks: Array,
    ) -> None:
        # The solution may jump between blocks, so each has hats of its own.
        columns = P.indices + P.shape[1] * np.repeat(blocks, np.diff(P.indptr))
        is_used = np.bincount(columns) > 0
        columns = (is_used.cumsum() - 1).astype(P.indices.dtype)[columns]
        P = sparse.csr_array((P.data, columns, P.indptr))
        self._restrict, self._births = P[rows].T, births @ P
        self._F = self._restrict @ self._births
        M = -(P.T.tocsr() @ ((losses.rates + sparse.diags(losses.diagonal)) @ P))
        self._M = M + _RIDGE * sparse.diags(M.diagonal())
        self._shift = math.inf
        self._lu: Any = None

    def correct(self, residual: Array, shift: float) -> Array:
        """Return about ``shift * inv(shift - K) @ residual``."""
        if not abs(shift - self._shift) < _SHIFT_CHANGE * shift:
            lu = sparse_lu(shift * self._M - self._F, diag_pivot_thresh=0.0)
            if lu is None:
                return residual
            self._lu, self._shift = lu, shift
        return residual + self._births @ self._lu.solve(self._restrict @ residual)
