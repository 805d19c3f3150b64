"""The train of a distribution that is known at scattered states of a vast grid.

It is the usual sequence of truncated SVDs, on unfoldings that keep only the columns in
use. Each axis is first divided by the root of its marginal. Those weights have unit
norm, so by Cauchy and Schwarz the Frobenius error then bounds that in the 1-norm.
"""

from __future__ import annotations

import math

import numpy as np

from .._memory import require_memory
from .._results import cores as tt
from .._results.signed import Signed, SignedArray, SignedFactors, SignedTrain
from .._types import TINY, Array, Shape
from .states import hashed

_DENSE_CELLS = 2**23  # of a grid that is fitted from all its entries
_MOST_RANK = 256  # far above that of any nonnegative fit


def as_signed(
    places: Array, p: Array, shape: Shape, tol: float
) -> tuple[Signed, float]:
    """Return the distribution on the grid, exactly if that is small, and its error."""
    if math.prod(shape) <= _DENSE_CELLS:
        array = np.zeros(shape)
        array[tuple(places)] = p
        return SignedArray(array), 0.0
    cores, loss = scattered_train(places, p, shape, tol)
    train = SignedTrain(cores)
    return train if len(shape) > 2 else SignedFactors(*train.factors), loss


def scattered_train(
    places: Array, p: Array, shape: Shape, tol: float
) -> tuple[tt.Cores, float]:
    """Return cores and a bound on their error. `places` has a row for each axis."""
    weights = [
        np.sqrt(np.bincount(k, p, n)) for k, n in zip(places, shape, strict=True)
    ]
    rest = p[None].copy()
    for k, weight in zip(places, weights, strict=True):
        rest /= weight[k] + TINY
    cores, lost = [], 0.0
    for n in shape:
        _, first, column = np.unique(hashed(places[1:]), True, True)
        require_memory(
            32.0 * len(rest) * n * len(first),
            f"Factoring the distribution on {len(p):,} likely states",
            "Raise rank_tol: means and marginals do not depend on it.",
        )
        block = np.zeros((len(rest), n, len(first)))
        block[:, places[0], column] = rest
        matrix = block.reshape(-1, len(first))
        basis = _leading(matrix, tol / math.sqrt(len(shape)))
        rest, places = basis.T @ matrix, places[1:, first]
        lost += np.linalg.norm(matrix - basis @ rest) ** 2
        cores.append(basis.reshape(-1, n, basis.shape[1]))
    return tt.scaled(tt.times(cores, rest.item()), weights), math.sqrt(lost)


def _leading(matrix: Array, tol: float) -> Array:
    """Return an orthonormal basis that misses the columns by about `tol` in all."""
    is_wide = matrix.shape[0] <= matrix.shape[1]
    squares, vectors = np.linalg.eigh(
        matrix @ matrix.T if is_wide else matrix.T @ matrix
    )
    rank = np.clip(np.count_nonzero(squares.cumsum() > tol**2), 1, _MOST_RANK)
    return (
        vectors[:, -rank:] if is_wide else np.linalg.qr(matrix @ vectors[:, -rank:])[0]
    )
