"""One short run of Arnoldi's method on ``T = (shift - A)^-1``, from a source b.

It yields the eigenpair nearest to the shift, the gap to the next, and the response
``(s - A)^-1 b`` for every s nearby, since ``(s - A) T = I + (s - shift) T``. It ends
after a few solves when the shift is good, where ARPACK would first fill its basis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..._factored import orthogonalised
from ..._types import EPS, Array, Map

_MOST_STEPS = 12  # beyond these, a closer shift is the cheaper
_RANGE = 1e250  # a norm beyond it is too near to overflow


class Krylov(NamedTuple):
    """``T @ basis[:-1].T == basis.T @ hessenberg``, and its dominant Ritz pair."""

    shift: float
    source_norm: float
    basis: Array
    hessenberg: Array
    #: From the eigenvalue up to the shift, to the next Ritz value and to the farthest.
    distance: float
    gap: float
    reach: float
    vector: Array
    #: The Ritz pair's residual, relative to its value.
    residual: float

    def response(self, s: float) -> Array:
        """Return ``(s - A)^-1 b``."""
        square = self.hessenberg[:-1]
        identity = np.eye(len(square))
        system = identity + (s - self.shift) * square
        weights = lapack.dgesv(system, self.source_norm * identity[0])[2]
        return (self.hessenberg @ weights) @ self.basis

    @property
    def rest(self) -> float:
        """Estimate the norm of T without its dominant part."""
        values = np.linalg.svd(self.hessenberg, compute_uv=False)
        return float(values[1] - EPS * values[0]) if len(values) > 1 else 0.0


def arnoldi(
    solve: Map, shift: float, source: Array, tol: float, least: int
) -> Krylov | None:
    """Take `least` steps or more, until the residual is `tol`. None on overflow."""
    basis = np.empty((least + 2, len(source)))
    hessenberg = np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
    if not (size := blas.dnrm2(source)):
        return None
    basis[0] = source / size
    last = min(_MOST_STEPS, len(source))
    for count in range(1, last + 1):
        if count == len(basis):  # most runs end before they need the room
            basis = np.concatenate([basis, basis[:least]])
        if (new := _extend(solve, basis, hessenberg, count)) is None:
            return None
        exhausted = count == last or new < EPS**2
        if count < least and not exhausted:
            continue
        real, imaginary, _, vectors, _ = lapack.dgeev(hessenberg[:count, :count], 0)
        # The Perron root is real, so a complex value must be much the larger to count.
        best = np.argmax(np.hypot(real, imaginary) * np.where(imaginary, 0.5, 1))
        if real[best] == 0:
            return None
        ritz = vectors[:, best]
        error = hessenberg[count, count - 1] * ritz[-1], imaginary[best]
        residual = np.hypot(*error) / abs(real[best])
        if residual <= tol or exhausted:
            break
    basis, hessenberg = basis[: count + 1], hessenberg[: count + 1, :count]
    others = np.delete(real + 1j * imaginary, best)
    gaps = np.abs(1 / others[others != 0] - 1 / real[best])
    spread = float(gaps.min(initial=np.inf)), float(gaps.max(initial=0))
    # The Arnoldi relation gives the image of the Ritz vector, one step better, free.
    image = hessenberg @ ritz
    vector = (image / blas.dnrm2(image)) @ basis
    return Krylov(
        shift, size, basis, hessenberg, 1 / real[best], *spread, vector, residual
    )


def _extend(solve: Map, basis: Array, hessenberg: Array, count: int) -> float | None:
    """Add Krylov vector `count`. Return the share of it that was new."""
    vector = solve(basis[count - 1])
    if not 1 / _RANGE < (whole := blas.dnrm2(vector)) < _RANGE:
        return None
    overlaps, vector, rest = orthogonalised(vector, basis[:count])
    hessenberg[:count, count - 1], hessenberg[count, count - 1] = overlaps, rest
    np.multiply(vector, 1 / rest if rest else 0.0, out=basis[count])
    return float(rest / whole)
