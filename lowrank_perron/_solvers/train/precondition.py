"""Two inverses of ``sum L[a] (x) W[a, b] (x) R[b]`` less a shift, for cores (n, s, p).

The exact one is the LU of a band along the axis, whose entries are blocks. Its cost
grows as the cube of ``p s``, so it suits small ranks and the ends of the train.

The approximate one turns each bond to the Schur vectors of its mean-field operator, and
keeps the diagonal there. What is left is one band for each pair of bond indices, so a
long or stiff axis costs no more steps than a short one. It misses a strong coupling
between the axis and a bond, which then shows in the number of Krylov steps.

Each comes with the largest entry on its diagonal, which is about the operator's norm.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..._types import EPS, Array
from .banded import Pattern
from .krylov import Map

_MARGIN = 1e3 * EPS  # keeps an inverse finite, relative to the largest entry


def exact_inverse(
    left: Array, pattern: Pattern, entries: Array, right: Array, shift: float
) -> tuple[Map, float]:
    """Factorise the operator. `entries` has each ``W[a, b]`` on `pattern`."""
    order = left.shape[1] * right.shape[1]
    pairs = np.einsum("bij,akl->abikjl", right, left, order="C")
    values = _combined(entries, pairs)
    scale = _shift(values, (pattern.diagonal, slice(None, None, order + 1)), shift)
    return pattern.factorise_blocks(values.reshape(-1, order, order)), scale


def mean_field_inverse(
    left: Array,
    pattern: Pattern,
    entries: Array,
    right: Array,
    shift: float,
    mixtures: tuple[Array, Array],
) -> tuple[Map, float]:
    """Approximate `exact_inverse`. The `mixtures` of L and of R are the mean fields."""
    n, s, p = pattern.size, right.shape[1], left.shape[1]
    (V, lefts), (U, rights) = map(_schur_diagonals, (left, right), mixtures)
    pattern, kept = pattern.affordable(s * p)
    values = _combined(entries[..., kept], lefts[:, None, None] * rights[..., None])
    scale = _shift(values, (pattern.diagonal, slice(None)), shift)
    solve = pattern.factorise(values.T)

    def inverse(vector: Array) -> Array:
        turned = U.T @ (vector.reshape(-1, p) @ V).reshape(n, s, p)
        solved = solve(turned.reshape(n, -1).T).T.reshape(-1, p)
        return (U @ (solved @ V.T).reshape(n, s, p)).ravel()

    return inverse, scale


def _combined(entries: Array, pairs: Array) -> Array:
    """Sum over the two leading indices, a and b, leaving a row for each entry."""
    count = entries.shape[0] * entries.shape[1]
    return entries.reshape(count, -1).T @ pairs.reshape(count, -1)


def _shift(values: Array, diagonal: tuple[Array, slice], shift: float) -> float:
    scale = float(np.abs(values[diagonal]).max()) or 1.0
    values[diagonal] -= shift + _MARGIN * scale
    return scale


def _schur_diagonals(matrices: Array, mixture: Array) -> tuple[Array, Array]:
    """Return the Schur vectors of a mixture, and each matrix's diagonal in them."""
    order = matrices.shape[1]
    mixed = (mixture @ matrices.reshape(len(matrices), -1)).reshape(order, order)
    if not np.isfinite(mixed).all():
        raise np.linalg.LinAlgError("A projection of the operator overflowed.")
    vectors = lapack.dgees(lambda *value: None, mixed, lwork=16 * order)[4]
    return vectors, (vectors * (matrices @ vectors)).sum(axis=1)
