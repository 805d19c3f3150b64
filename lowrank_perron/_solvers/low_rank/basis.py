"""Building the orthonormal bases that the low-rank solvers project on."""

from __future__ import annotations

import numpy as np

from ..._factored import SVD, dense_svd
from ..._types import Array

_FINEST = 1e-15  # a fainter direction of a block is round-off
_GRAM_RANGE = 1e-12  # of the eigenvalues of a Gram matrix that can be trusted
#: Of a unit vector's square, after the basis is taken out: less than the first is
#: round-off, and more than the second needs no further pass.
_SURVIVING, _CLEAN = 0.01, 0.5
_SPANNED = 1e-12  # a column that is this near to the span counts as inside it


def new_directions(basis: Array, block: Array, threshold: float, limit: int) -> Array:
    """Return up to `limit` orthonormal directions that `block` adds to `basis`.

    Those in which it has less than `threshold`, relative to its norm, are left out.
    """
    limit = min(limit, len(basis) - basis.shape[1])
    size = np.linalg.norm(block)
    if limit <= 0 or not 0 < size < np.inf:
        return basis[:, :0]
    block = block / size
    threshold = max(threshold, _FINEST)
    found = basis[:, :0]
    # Gram matrices are fast but see six digits at a time, so peel off in rounds.
    for _ in range(3):
        block -= basis @ (basis.T @ block)
        squares, vectors = np.linalg.eigh(block.T @ block)
        seen = _GRAM_RANGE * squares[-1]
        keep = np.flatnonzero(squares > max(threshold**2, seen))[::-1][:limit]
        if not len(keep):
            break
        fresh = _orthonormal(basis, block @ (vectors[:, keep] / np.sqrt(squares[keep])))
        found, limit = np.hstack([found, fresh]), limit - len(keep)
        if limit == 0 or seen < threshold**2 or found.shape[1] == block.shape[1]:
            break
        basis = np.hstack([basis, fresh])
    return found


def extended(basis: Array, block: Array, threshold: float, limit: int) -> Array:
    """Return `basis` followed by `new_directions`."""
    return np.hstack([basis, new_directions(basis, block, threshold, limit)])


def spanned(block: Array, basis: Array | None = None, limit: int = 2**31) -> Array:
    """Return `basis` and up to `limit` directions that the columns of `block` add."""
    basis = block[:, :0] if basis is None else basis
    sizes = np.linalg.norm(block, axis=0)
    return extended(basis, block[:, sizes > 0] / sizes[sizes > 0], _SPANNED, limit)


def _orthonormal(basis: Array, block: Array) -> Array:
    """Polish a block that is nearly orthonormal and orthogonal to `basis`."""
    for _ in range(2):
        block -= basis @ (basis.T @ block)
        squares, vectors = np.linalg.eigh(block.T @ block)
        keep = squares > _SURVIVING
        polish = vectors[:, keep] / np.sqrt(squares[keep])
        # Rotating back leaves each column near where it was, and so in its order.
        block = block @ (polish @ vectors.T if keep.all() else polish)
        if squares[0] > _CLEAN or not keep.any():
            break
    return block


def svd_in_basis(K: Array, V: Array) -> SVD:
    """Return the SVD of ``K @ V.T``, for an orthonormal V."""
    U, s, W = dense_svd(K)
    return SVD(U, s, V @ W)


def distance_in_bases(K: Array, V: Array, P: Array, Q: Array) -> float:
    """Return the least norm of ``K @ V.T +- P @ Q.T``, for orthonormal V, orthogonal P.

    Subtracting within V and outside it keeps every digit, with no QR.
    """
    inside = Q.T @ V
    outside = np.square(Q - V @ inside.T).sum(axis=0) @ np.square(P).sum(axis=0)
    along = P @ inside
    along *= np.copysign(1.0, np.vdot(K, along))
    return float(np.hypot(np.linalg.norm(K - along), np.sqrt(outside)))
