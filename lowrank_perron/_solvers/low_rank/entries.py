"""A few entries of a matrix in factors."""

from __future__ import annotations

import numpy as np

from ..._factored import SVD


def highest_entry(matrix: SVD) -> tuple[int, int]:
    """Return a state at which the matrix is largest in size, or nearly."""
    F, G = matrix.factors()
    i = int(np.argmax(np.einsum("ik,ik->i", F, F)))
    j = int(np.argmax(np.abs(G @ F[i])))
    return int(np.argmax(np.abs(F @ G[j]))), j


def entry(matrix: SVD, state: tuple[int, int]) -> float:
    """Return one entry."""
    return float(matrix.U[state[0]] * matrix.s @ matrix.V[state[1]])
