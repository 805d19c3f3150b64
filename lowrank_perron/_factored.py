"""Linear algebra on matrices held as ``P @ Q.T``, at a cost in m + n.

Norms go through QR of the factors: Gram matrices would lose half the digits
wherever the terms cancel, as they do in a residual.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ._types import TINY, Array

PANEL = 64  # columns of workspace, enough for any block size that LAPACK takes
_LINES = 128  # rows and columns that are sampled for their signs
_KEPT = 0.5**0.5  # a vector that keeps this share of its norm has lost no orthogonality


class SVD(NamedTuple):
    """The matrix ``(U * s) @ V.T``, with orthonormal U and V and decreasing s."""

    U: Array
    s: Array
    V: Array

    def leading(self, rank: int) -> SVD:
        return SVD(self.U[:, :rank], self.s[:rank], self.V[:, :rank])

    def factors(self) -> tuple[Array, Array]:
        return self.U * self.s, self.V


def normalised(matrix: SVD) -> SVD:
    """Scale to unit norm and a sum that is not negative."""
    U, s, V = matrix
    total = (U.sum(axis=0) * s) @ V.sum(axis=0)
    return SVD(U if total >= 0 else -U, s / np.linalg.norm(s), V)


def thin_qr(block: Array) -> tuple[Array, Array]:
    """Return the economic QR factorisation."""
    if not block.size:
        return linalg.qr(block, mode="economic", check_finite=False)
    packed, scales, R = _householder(block)
    width = len(R)
    return lapack.dorgqr(packed[:, :width], scales, PANEL * width, True)[0], R


def triangle(block: Array) -> Array:
    """Return the R of the economic QR factorisation."""
    return _householder(block)[2] if block.size else thin_qr(block)[1]


def _householder(block: Array) -> tuple[Array, Array, Array]:
    # On a thin block, scipy's wrapper takes several times as long as LAPACK.
    packed, scales = lapack.dgeqrf(block, PANEL * block.shape[1])[:2]
    rows, columns = np.arange(len(scales)), np.arange(block.shape[1])
    return packed, scales, packed[: len(scales)] * (rows[:, None] <= columns)


def dense_svd(matrix: Array) -> SVD:
    """Return the thin SVD of a dense matrix."""
    try:
        U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer can fail on graded matrices
        U, s, Vt = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return SVD(U, s, Vt.T)


def factored_svd(P: Array, Q: Array) -> SVD:
    """Return the thin SVD of ``P @ Q.T``."""
    left, left_triangle = thin_qr(P)
    right, right_triangle = thin_qr(Q)
    core = dense_svd(left_triangle @ right_triangle.T)
    return SVD(left @ core.U, core.s, right @ core.V)


def factored_norm(P: Array, Q: Array) -> float:
    """Return the Frobenius norm of ``P @ Q.T``."""
    return float(linalg.norm((P @ triangle(Q).T).ravel("K"), check_finite=False))


def factored_inner(P: Array, Q: Array, U: Array, V: Array) -> float:
    """Return the Frobenius inner product of ``P @ Q.T`` and ``U @ V.T``."""
    return float(np.sum((P.T @ U) * (Q.T @ V)))


def factored_distance(P: Array, Q: Array, U: Array, V: Array) -> float:
    """Return the Frobenius norm of ``P @ Q.T - U @ V.T``."""
    return factored_norm(np.hstack([P, -U]), np.hstack([Q, V]))


def tail_norms(s: Array) -> Array:
    """Return the error left by keeping 0, 1, ..., len(s) singular values."""
    return np.sqrt(np.append(np.cumsum(s[::-1] ** 2)[::-1], 0.0))


def rank_error(s: Array, rank: int) -> float:
    """Return the error left by keeping `rank` singular values, or all there are."""
    return float(tail_norms(s)[min(rank, len(s))])


def rank_for(s: Array, error: float) -> int:
    """Return the fewest singular values, at least one, that leave at most `error`."""
    return max(1, int(np.count_nonzero(tail_norms(s) > error)))


def negative_share(matrix: SVD) -> float:
    """Estimate the norm of the minority sign, relative to the whole.

    Rows and columns are sampled in proportion to their norms.
    """
    F, G = matrix.factors()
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


def orthogonalised(
    vector: Array, basis: Array, kept: float = _KEPT
) -> tuple[Array, Array, float]:
    """Take the orthonormal rows of `basis` out of `vector`, under every Krylov method.

    Return its coefficients in them, the rest, and the norm of that. The norm is zero if
    the rest is only round-off. Gram and Schmidt's step is repeated if less than the
    share `kept` is left, and twice is enough (Parlett, The Symmetric Eigenvalue
    Problem, section 6.9).
    """
    coefficients, length = np.zeros(len(basis)), safe_norm(vector)
    for _ in range(2):
        overlaps = basis @ vector
        vector = vector - overlaps @ basis
        coefficients += overlaps
        length, before = safe_norm(vector), length
        if not length <= kept * before:
            return coefficients, vector, length
    return coefficients, vector, 0.0


def safe_norm(array: Array) -> float:
    """Return the Frobenius norm, even where its square overflows or underflows."""
    vector = array.ravel("K")
    # BLAS's norm scales as it sums, so it cannot overflow, but is five times slower.
    square = float(np.vdot(vector, vector))
    return math.sqrt(square) if 1e-30 < square < 1e30 else float(blas.dnrm2(vector))
