"""The two small iterations that improve one core. Neither needs to be accurate.

References
----------
Y. Saad and M. H. Schultz, GMRES, SIAM J. Sci. Stat. Comput. 7 (1986).
J. Olsen, P. Jørgensen and J. Simons, Passing the one-billion limit in full
configuration-interaction calculations, Chem. Phys. Lett. 169 (1990).
"""

from __future__ import annotations

import math

import numpy as np

from ..._factored import orthogonalised
from ..._types import EPS, Array, Map

_EXHAUSTED = 100 * EPS  # the share of a new vector that shows the space to be invariant
_LEAST_MASS = (
    1e-3  # of the start's: a vector with less is an artefact of the projection
)


def length(vector: Array) -> float:
    """Return the 2-norm of a flat vector."""
    return math.sqrt(vector @ vector)


def gmres(apply: Map, rhs: Array, reduction: float, steps: int) -> tuple[Array, float]:
    """Return y that cuts ``rhs - apply(y)`` by `reduction`, and the factor reached."""
    basis = np.empty((steps + 1, len(rhs)))
    hessenberg = np.zeros((steps + 1, steps))
    # The residual is the reciprocal of the norm of this left null vector.
    null = np.zeros(steps + 1)
    size, null[0], reached = length(rhs), 1.0, 1.0
    basis[0] = rhs / size
    for j in range(steps):
        column, image, rest = orthogonalised(apply(basis[j]), basis[: j + 1])
        hessenberg[: j + 1, j], hessenberg[j + 1, j] = column, rest
        if not rest > _EXHAUSTED * length(column):
            reached = 0.0
            break
        null[j + 1] = -(null[: j + 1] @ column) / rest
        if (reached := 1 / length(null)) <= reduction:
            break
        np.divide(image, rest, out=basis[j + 1])
    target = size * np.eye(j + 2)[0]
    y = np.linalg.lstsq(hessenberg[: j + 2, : j + 1], target, rcond=None)[0]
    return y @ basis[: j + 1], reached


def davidson(
    apply: Map,
    precondition: Map,
    start: tuple[Array, Array],
    total: Array,
    reduction: float,
    steps: int,
) -> tuple[float, Array, float]:
    """Improve a unit vector, given with its image, towards the Perron vector.

    The mass of a vector is its product with `total`. Return the eigenvalue, the unit
    vector, and the factor by which the correction fell.
    """
    x, image = start
    masses = [total @ x]
    basis, images = np.empty((2, steps + 1, len(x)))
    projected = np.zeros((steps + 1, steps + 1))
    basis[0], images[0] = x, image
    value = projected[0, 0] = x @ image
    resolved, first, reached = precondition(x), None, 0.0
    for j in range(1, steps + 2):
        # Without Olsen's term, a good preconditioner would only give x back.
        correction = precondition(image - value * x)
        correction -= (x @ correction) / (x @ resolved) * resolved
        size = length(correction)
        first = first or size
        if not size or (reached := size / first) <= reduction or j > steps:
            break
        _, correction, rest = orthogonalised(correction, basis[:j])
        if not rest > _EXHAUSTED * size:
            reached = 0.0
            break
        basis[j] = correction / rest
        images[j] = apply(basis[j])
        projected[: j + 1, j] = basis[: j + 1] @ images[j]
        projected[j, :j] = images[:j] @ basis[j]
        masses.append(total @ basis[j])
        y = _rightmost(projected[: j + 1, : j + 1], np.array(masses))
        x, image = y @ basis[: j + 1], y @ images[: j + 1]
        value = x @ image
    return float(value), x, reached


def _rightmost(matrix: Array, masses: Array) -> Array:
    """Return the rightmost unit eigenvector with mass, and a real one if there is."""
    values, vectors = np.linalg.eig(matrix)
    has_mass = np.abs(masses @ vectors) >= _LEAST_MASS * abs(masses[0])
    y = vectors[:, np.lexsort((values.real, values.imag == 0, has_mass))[-1]].real
    return y / math.copysign(length(y), y[0])
