"""Short runs of Arnoldi's method on a shifted inverse.

These end after two or three solves when the start is good, where ARPACK would first
fill its whole basis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from ..._types import EPS, Array

Solve = Callable[[Array, bool], Array]

_STEPS = 10
_RIVAL_STEPS = 3


class Ritz(NamedTuple):
    """A Ritz pair, with its residual relative to its value."""

    value: complex
    vector: Array
    residual: float


def rough_spectrum(
    multiply: Callable[[Array], Array], start: Array
) -> tuple[Array, Array]:
    """Return a few orthonormal Krylov vectors, as rows, and the operator on them."""
    basis = np.empty((_RIVAL_STEPS + 1, len(start)))
    hessenberg = np.zeros((_RIVAL_STEPS + 1, _RIVAL_STEPS))
    basis[0] = start
    for count in range(1, min(_RIVAL_STEPS, max(1, len(start) - 1)) + 1):
        if _extend(multiply, basis, hessenberg, count) < (0.05 if count > 1 else 1e-8):
            break
    return basis[:count], np.nan_to_num(hessenberg[:count, :count])


def largest_pair(
    solve: Solve, transposed: bool, start: Array, tol: float
) -> Ritz | None:
    """Return the Ritz pair of largest modulus, real if there is one."""
    basis = np.empty((_STEPS + 1, len(start)))
    hessenberg = np.zeros((_STEPS + 1, _STEPS))
    basis[0] = unit(start)
    for count in range(1, min(_STEPS, len(start)) + 1):
        left_over = _extend(lambda x: solve(x, transposed), basis, hessenberg, count)
        if not np.isfinite(hessenberg).all():
            return None
        values, vectors = np.linalg.eig(hessenberg[:count, :count])
        best = np.argmax(np.abs(values) * np.where(values.imag == 0, 1, 0.5))
        if values[best] == 0:
            return None
        residual = abs(hessenberg[count, count - 1] * vectors[-1, best] / values[best])
        if residual <= tol or left_over < EPS:
            break
    # The Arnoldi relation gives the image of the Ritz vector, one step better, free.
    image = (hessenberg[: count + 1, :count] @ vectors[:, best]).real
    vector = unit(image @ basis[: count + 1])
    return Ritz(complex(values[best]), vector, float(residual))


def _extend(
    multiply: Callable[[Array], Array], basis: Array, hessenberg: Array, count: int
) -> float:
    """Add Krylov vector `count`. Return the share of it that was new."""
    vector = multiply(basis[count - 1])
    column, known = hessenberg[:, count - 1], basis[:count]
    whole = rest = blas.dnrm2(vector)  # which scales as it sums, and cannot overflow
    if not 1e-150 < whole < 1e150:
        column[:] = 0.0 if whole == 0 else np.nan
        return 0.0
    for _ in range(2):
        overlaps, before = known @ vector, rest
        vector -= overlaps @ known
        column[:count] += overlaps
        column[count] = rest = np.sqrt(vector @ vector)
        if rest > 1e-2 * before:  # so little cancelled that once is enough
            break
    np.multiply(vector, 1 / (rest or 1.0), out=basis[count])
    return float(rest / whole)


def unit(vector: Array) -> Array:
    """Scale to norm one, unless zero."""
    return vector / (np.sqrt(vector @ vector) or 1.0)
