"""The two small iterations that improve one core.

References
----------
Y. Saad and M. H. Schultz, GMRES, SIAM J. Sci. Stat. Comput. 7 (1986).
J. Olsen, P. Jørgensen and J. Simons, Passing the one-billion limit in full
configuration-interaction calculations, Chem. Phys. Lett. 169 (1990).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from ..._factored import orthogonalised
from ..._types import EPS, Array, Map

_EXHAUSTED = 100 * EPS  # the share of a new vector that shows the space to be invariant
_KEPT = 0.01  # GMRES is asked for few digits, so its basis may lose some
_LEAST_MASS = 1e-3  # of the start's: a vector with less is an artefact


def length(vector: Array) -> float:
    """Return the 2-norm of a flat vector."""
    return math.sqrt(vector @ vector)


def gmres(apply: Map, rhs: Array, tolerance: float, steps: int) -> tuple[Array, float]:
    """Return y that brings ``rhs - apply(y)`` to `tolerance`, and the norm reached."""
    basis = np.empty((steps + 1, len(rhs)), rhs.dtype)
    hessenberg = np.zeros((steps + 1, steps))
    # The residual falls as the norm of this left null vector grows.
    null = np.zeros(steps + 1)
    size = length(rhs)
    basis[0], null[0] = rhs / size, 1.0
    for j in range(steps):
        column, image, rest = orthogonalised(apply(basis[j]), basis[: j + 1], _KEPT)
        hessenberg[: j + 1, j], hessenberg[j + 1, j] = column, rest
        if not rest > _EXHAUSTED * length(column):
            reached = 0.0
            break
        null[j + 1] = -(null[: j + 1] @ column) / rest
        if (reached := size / length(null)) <= tolerance:
            break
        np.divide(image, rest, out=basis[j + 1])
    target = np.zeros(j + 2)
    target[0] = size
    y = lapack.dgels(hessenberg[: j + 2, : j + 1], target)[1][: j + 1]
    return y.astype(rhs.dtype) @ basis[: j + 1], reached


def davidson(
    apply: Map,
    precondition: Map,
    start: tuple[Array, Array],
    total: Array | None,
    tolerance: float,
    steps: int,
) -> tuple[Array, Array]:
    """Improve a unit vector towards the Perron vector. Each comes with its image.

    The mass of a vector is its product with `total`, which is None if the operator is
    symmetric.
    """
    x, image = start
    basis, images = np.empty((2, steps + 1, len(x)))
    projected = np.zeros((steps + 1, steps + 1))
    basis[0], images[0] = x, image
    value = projected[0, 0] = x @ image
    resolved = precondition(x)
    for j in range(1, steps + 1):
        if length(residual := image - value * x) <= tolerance:
            break
        # Without Olsen's term, a good preconditioner would only give x back.
        correction = precondition(residual)
        correction -= (x @ correction) / (x @ resolved) * resolved
        _, new, rest = orthogonalised(correction, basis[:j])
        if not rest > _EXHAUSTED * length(correction):
            break
        basis[j] = new / rest
        images[j] = apply(basis[j])
        known = basis[: j + 1]
        projected[: j + 1, j] = known @ images[j]
        if total is None:
            y = lapack.dsyev(projected[: j + 1, : j + 1])[1][:, -1]
        else:
            projected[j, :j] = images[:j] @ basis[j]
            y = _rightmost(projected[: j + 1, : j + 1], known @ total)
        y = y / math.copysign(length(y), y[0])
        x, image = y @ known, y @ images[: j + 1]
        value = x @ image
    return x, image


def _rightmost(matrix: Array, masses: Array) -> Array:
    """Return the rightmost eigenvector with mass, and a real one if there is."""
    values, vectors = np.linalg.eig(matrix)
    has_mass = np.abs(masses @ vectors) >= _LEAST_MASS * abs(masses[0])
    return vectors[:, np.lexsort((values.real, values.imag == 0, has_mass))[-1]].real
