"""The rightmost pair of a matrix or black box of which no sign pattern is known."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..._factored import dense_svd
from ..._memory import require_memory
from ..._types import EPS, Array
from ..monitor import Monitor
from ..solution import TIE
from .pair import Pair

COMPLEX = "the rightmost eigenvalue is complex, so there is no nonnegative eigenmatrix"
# ARPACK's budgets: the size of its basis, and its restarts.
_QUICK, _CHECK = (8, 6), (10, 200)
_BASIS = 40


def dense_pair(matrix: Array, start: Array | None) -> Pair:
    """Take the rightmost of all eigenvalues, and its vector from a null space."""
    size = len(matrix)
    values = np.linalg.eigvals(matrix)
    noise = EPS * np.linalg.norm(matrix, 1)
    rightmost = values[values.real >= values.real.max() - 100 * noise]
    value = rightmost[np.argmin(np.abs(rightmost.imag))]
    left, s, right = dense_svd(matrix - value.real * np.eye(size))
    if abs(value.imag) > 100 * noise and s[-1] > 1e3 * noise:
        return Pair(value.real, right[:, -1], np.inf, 0.0, doubt=COMPLEX)

    nullity = max(1, int(np.count_nonzero(TIE * s <= noise)))
    null, left_null = right[:, -nullity:], left[:, -nullity:]
    vector = null @ (null.T @ (np.ones(size) if start is None else start))
    if np.linalg.norm(vector) < 1e-8:
        vector = null[:, -1]
    separation = s[-nullity - 1] if nullity < size else np.inf
    overlap = max(np.linalg.norm(left_null.T @ null, -2), EPS)
    return Pair(value.real, vector, 0.0, noise / overlap / separation, nullity == 1)


def arnoldi_pair(
    multiply: Callable[[Array], Array],
    start: Array,
    rng: np.random.Generator,
    monitor: Monitor,
    patient: bool = True,
) -> Pair:
    """Run ARPACK from `start`, and again from a random vector as a check.

    A residual cannot show a close or an equal eigenvalue, but two runs that end on
    the same vector have both resolved them. Unless `patient`, give up after the few
    products that a well-mixed operator needs.
    """
    size = len(start)
    require_memory(
        8 * (_BASIS + 10) * size,
        "A full-size solve",
        "Describe the operator by its Kronecker terms, with KroneckerOperator.",
    )
    noise = rng.standard_normal(size)
    noise, start = noise / _norm(noise), start / _norm(start)
    image = multiply(start)
    norm = max(_norm(multiply(noise)), _norm(image)) or 1.0

    def shifted(x: Array) -> Array:
        # ARPACK's tolerance is relative to the eigenvalue, which may be zero.
        monitor.n_applies += 1
        return multiply(x) / norm + 2 * x

    operator = LinearOperator((size, size), shifted, dtype=np.float64)
    pair = Pair(float(start @ image), start, np.inf, 0.0)
    # ARPACK fails on a start that is exactly an eigenvector.
    start = start + 1e-8 * noise
    budget, finest = _QUICK, 1e-13
    if found := _rightmost(operator, start, finest, budget):
        monitor.record(norm * (found[0].real - 2), 0.0, 0)
    elif patient:
        budget, finest = (_BASIS, monitor.maxiter), EPS
        # ARPACK returns nothing when it runs out, so the tolerance falls in stages.
        for tol in (1e-3, 1e-9, finest):
            if monitor.exhausted or not (
                found := _rightmost(operator, start, tol, budget)
            ):
                return pair
            pair = Pair(norm * (found[0].real - 2), found[1], np.inf, 0.0)
            monitor.record(pair.eigenvalue, _angle(found[1], start), 0)
            start = found[1]
            if abs(found[0].imag) > 10 * tol**0.5:
                return pair._replace(doubt=COMPLEX)
    if not found:
        return pair
    value, vector = found
    if not (check := _rightmost(operator, noise, finest, max(budget, _CHECK))):
        return Pair(norm * (value.real - 2), vector, np.inf, 0.0)

    distance = _angle(check[1], vector)
    tie = abs(check[0] - value) < 10 * finest + 1e3 * EPS
    if check[0].real > value.real and not tie:
        value, vector = check
    eigenvalue = norm * (value.real - 2)
    if abs(value.imag) > 1e-7:
        return Pair(eigenvalue, vector, np.inf, 0.0, doubt=COMPLEX)
    error = 3 * distance + 10 * finest
    errors = (0.0, error) if tie else (error, 0.0)
    return Pair(eigenvalue, vector, *errors, not tie or distance < TIE)


def _rightmost(
    operator: LinearOperator, start: Array, tol: float, budget: tuple[int, int]
) -> tuple[complex, Array] | None:
    basis = min(budget[0], len(start) - 1)
    try:
        values, vectors = eigs(
            operator, 1, which="LR", v0=start, ncv=basis, tol=tol, maxiter=budget[1]
        )
    except ArpackError:
        return None
    vector = vectors[:, 0]
    vector = (vector / vector[np.argmax(np.abs(vector))]).real
    return complex(values[0]), vector / _norm(vector)


def _angle(a: Array, b: Array) -> float:
    return _norm(a - b * (a @ b))


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))
