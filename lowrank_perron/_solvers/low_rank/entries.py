"""A few entries of a matrix in factors, and what they say of the rest."""

from __future__ import annotations

import numpy as np

from ..._factored import SVD
from ..._types import TINY, Array

_LINES = 128  # rows and columns that are sampled for their signs


def highest_entry(matrix: SVD) -> tuple[int, int]:
    """Return a state at which the matrix is largest in size, or nearly."""
    F, G = matrix.factors()
    i = int(np.argmax(np.einsum("ik,ik->i", F, F)))
    j = int(np.argmax(np.abs(G @ F[i])))
    return int(np.argmax(np.abs(F @ G[j]))), j


def entry(matrix: SVD, state: tuple[int, int]) -> float:
    """Return one entry."""
    return float(matrix.U[state[0]] * matrix.s @ matrix.V[state[1]])


def negative_share(F: Array, G: Array) -> float:
    """Estimate the norm of the minority sign, relative to the whole.

    Rows and columns are sampled in proportion to their norms, which needs G to be
    orthonormal.
    """
    rows, row_weights = _sample(np.einsum("ik,ik->i", F, F), _LINES)
    columns, column_weights = _sample(np.einsum("ik,ik->i", G @ (F.T @ F), G), _LINES)
    sample = (F[rows] * row_weights[:, None]) @ (G[columns] * column_weights[:, None]).T
    parts = np.linalg.norm(np.minimum(sample, 0)), np.linalg.norm(np.maximum(sample, 0))
    return float(min(parts) / (np.hypot(*parts) or 1.0))


def _sample(squares: Array, count: int) -> tuple[Array, Array]:
    """Return evenly spaced quantiles of the rows' norms, with importance weights."""
    if len(squares) <= count:
        return np.arange(len(squares)), np.ones(len(squares))
    norms = np.sqrt(np.abs(squares))
    cumulative = np.cumsum(norms)
    rows = np.searchsorted(
        cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]
    )
    return rows, 1 / np.sqrt(norms[rows] + TINY)
