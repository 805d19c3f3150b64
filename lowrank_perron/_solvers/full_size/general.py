"""The rightmost pair of a matrix or black box of which no sign pattern is known."""

from __future__ import annotations

import math

import numpy as np

from ..._factored import dense_svd
from ..._types import EPS, Array, Map
from ..solution import TIE, Fault
from .krylov import Effort, rightmost
from .pair import Eigenpair, Task

#: Eigenvalues this many roundings apart are not told apart, nor from real ones.
_BLUR = 100
#: The relative residual to reach, and the largest that still gives an answer.
_FINEST, _ROUGH = 4 * EPS, 1e-9
_MARGIN = 10  # for the condition of an eigenvalue, which is not known
_SAFETY = 3  # the distance between two runs, to the error of one


def dense_pair(matrix: Array, start: Array | None) -> Eigenpair:
    """Take the rightmost of all eigenvalues, and its vector from a null space."""
    size, method = len(matrix), "a dense eigensolver"
    values = np.linalg.eigvals(matrix)
    noise = EPS * np.linalg.norm(matrix, 1)
    candidates = values[values.real >= values.real.max() - _BLUR * noise]
    value = candidates[np.argmin(np.abs(candidates.imag))]
    left, s, right = dense_svd(matrix - value.real * np.eye(size))
    # A defective real eigenvalue also comes out complex, but leaves a null vector.
    if abs(value.imag) > _BLUR * noise and s[-1] > _MARGIN * _BLUR * noise:
        return Eigenpair(
            value.real, right[:, -1], np.inf, 0.0, fault=Fault.COMPLEX, method=method
        )

    nullity = max(1, int(np.count_nonzero(TIE * s <= noise)))
    null, left_null = right[:, -nullity:], left[:, -nullity:]
    vector = null @ (null.T @ (np.ones(size) if start is None else start))
    if np.linalg.norm(vector) < math.sqrt(EPS):
        vector = null[:, -1]
    separation = s[-nullity - 1] if nullity < size else np.inf
    overlap = max(np.linalg.norm(left_null.T @ null, -2), EPS)
    error = noise / overlap / separation
    pair = Eigenpair(value.real, vector, 0.0, error, nullity == 1, method=method)
    return pair._replace(eigenvalue_error=_BLUR * noise / overlap, has_tails=False)


def arnoldi_pair(product: Map, start: Array, task: Task, effort: Effort) -> Eigenpair:
    """Run Arnoldi's method from `start`, and again from a random vector as a check.

    A residual cannot show a close or an equal eigenvalue, but two runs that end on
    the same vector have both resolved them.
    """
    first = rightmost(product, start, _FINEST, effort)
    effort.record(first.residual)
    pair = Eigenpair(
        first.value.real, first.vector, np.inf, 0.0, method="Arnoldi's method"
    )
    if first.residual > _ROUGH or task.monitor.interrupted:
        return pair
    with task.monitor.aside() as aside:
        noise = task.rng.standard_normal(len(start))
        second = rightmost(product, noise, _FINEST, Effort(aside, effort.allowance))
    if second.residual > _ROUGH:
        return pair

    norm, residual = max(first.norm, second.norm), max(first.residual, second.residual)
    blur = _MARGIN * norm * (residual + _BLUR * EPS)
    tie = abs(second.value - first.value) <= blur
    best = second if second.value.real > first.value.real and not tie else first
    pair = pair._replace(eigenvalue=best.value.real, vector=best.vector)
    pair = pair._replace(eigenvalue_error=blur, has_tails=False)
    if abs(best.value.imag) > _MARGIN * math.sqrt(EPS) * norm:
        return pair._replace(fault=Fault.COMPLEX)
    a, b = first.vector, second.vector
    distance = float(np.linalg.norm(a - b * (a @ b)))
    error = _SAFETY * distance + _BLUR * EPS
    if not tie:
        return pair._replace(remainder=error)
    fault = Fault.NO_GAP if distance > TIE else None
    return pair._replace(remainder=0.0, roundoff=error, fault=fault)
