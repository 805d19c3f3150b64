"""The Perron pair of an irreducible Metzler matrix, by safeguarded Noda iteration.

A shift lies right of the Perron root exactly when ``shift * I - A`` has an LU
factorisation with positive pivots, and then inverse iteration keeps a vector positive.
So the iteration cannot settle on another eigenvalue. The matrix is rescaled by the
current vector before each LU, which removes the non-normality that drift brings.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._types import EPS, Array
from ..monitor import Monitor
from .pair import Pair

_MAX_SOLVES = 8  # on one LU
_MAX_SHIFTS = 150


class _Sweep(NamedTuple):
    """Where inverse iteration on one LU ended. Distances are down from the shift."""

    right: Array
    left: Array
    distance: float
    least_distance: float
    most_distance: float
    drift: float
    change: float


def perron_pair(
    matrix: sparse.csr_array,
    start: Array,
    known: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Pair:
    """Iterate from the nonnegative `start`. `known` is a chain's eigenvalue."""
    matrix = sparse.csc_array(matrix)
    lower, upper = _bracket(matrix) if known is None else (known, known)
    right = np.maximum(start / start.max(), 1e-12)
    left = np.ones(len(right))
    exponents = np.zeros(len(right), dtype=np.intc)
    diagonal = np.abs(matrix.diagonal())
    scale = diagonal.mean() + max(abs(upper), abs(lower))
    shift, slack = upper, 8 * EPS
    pair = Pair(upper, right, np.inf, 0.0)

    for _ in range(_MAX_SHIFTS):
        floor = slack * scale
        lu = factor_m_matrix(_rescaled(matrix, exponents), shift + floor)
        sweep = None if lu is None else _sweep(lu, right, left, exponents, monitor)
        if sweep is None:
            if upper - shift <= floor:
                slack *= 4
            elif lu is None:
                lower = shift
            shift = (shift + upper) / 2
            continue

        estimate = shift + floor - sweep.distance if known is None else known
        if known is None:
            upper = min(upper, shift + floor - sweep.least_distance)
            lower = max(lower, shift + floor - sweep.most_distance)
        weights = sweep.left * sweep.right
        scale = 2 * (weights @ diagonal) / weights.sum() + abs(estimate) or scale
        vector = _unscaled(sweep.right, exponents)
        monitor.record(estimate, sweep.change, 0)
        if known is not None or sweep.distance <= 4 * slack * scale:
            gap = _gap(lu, sweep, rng, monitor)
            return Pair(estimate, vector, sweep.change, EPS * scale / gap)
        pair = Pair(estimate, vector, np.inf, 0.0)
        if monitor.exhausted:
            break

        right, moved = np.frexp(sweep.right)
        left = np.maximum(weights / weights.max(), 1e-30) / right
        exponents += moved
        shift = min(upper, estimate + 3 * sweep.drift + 1e-3 * (upper - estimate))
        if shift < lower or sweep.drift > 0.05 * sweep.distance:
            shift = (lower + upper) / 2
    return pair


def factor_m_matrix(matrix: sparse.sparray, shift: float) -> Any:
    """Return the LU of ``shift * I - matrix``, or None if the shift is too small."""
    shifted = sparse.csc_array(shift * sparse.identity(matrix.shape[0]) - matrix)
    try:
        lu = splu(
            shifted,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            panel_size=1,  # the default panels only slow a matrix this sparse
            relax=1,
            options={"SymmetricMode": True, "Equil": False},
        )
    except RuntimeError:  # exactly singular
        return None
    return lu if (lu.U.diagonal() > 0).all() else None


def _bracket(matrix: sparse.csc_array) -> tuple[float, float]:
    rows, columns = matrix.sum(axis=1), matrix.sum(axis=0)
    lower = max(rows.min(), columns.min(), matrix.diagonal().max())
    return float(lower), float(min(rows.max(), columns.max()))


def _rescaled(matrix: sparse.csc_array, exponents: Array) -> sparse.csc_array:
    """Apply the similarity by ``2**exponents``, which rounds nothing."""
    powers = np.repeat(exponents, np.diff(matrix.indptr)) - exponents[matrix.indices]
    data = np.ldexp(matrix.data, powers)
    return sparse.csc_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _unscaled(vector: Array, exponents: Array) -> Array:
    vector = np.ldexp(vector, exponents - (exponents + np.frexp(vector)[1]).max())
    return vector / np.linalg.norm(vector)


def _sweep(
    lu: Any, right: Array, left: Array, exponents: Array, monitor: Monitor
) -> _Sweep | None:
    """Run inverse iteration on both sides. Return None if it overflows."""
    distance = change = np.inf
    for count in range(_MAX_SOLVES):
        image, left = lu.solve(right), lu.solve(left, "T")
        monitor.n_applies += 2
        if not (image.max() < 1e280 and left.max() < 1e280):
            return None
        left /= left.max()
        ratios = right / np.maximum(image, 1e-300)
        previous, distance = distance, (left @ right) / (left @ image)
        image = np.maximum(image / image.max(), 1e-280)
        step = _unscaled(image, exponents) - _unscaled(right, exponents)
        right, change = image, float(np.linalg.norm(step))
        if count and change < 10 * EPS:
            break
    drift = abs(distance - previous)
    return _Sweep(right, left, distance, ratios.min(), ratios.max(), drift, change)


def _gap(lu: Any, sweep: _Sweep, rng: np.random.Generator, monitor: Monitor) -> float:
    """Estimate the distance to the next eigenvalue, by deflated inverse iteration."""
    right, left = sweep.right, sweep.left / (sweep.left @ sweep.right)
    probe, growth = right * rng.standard_normal(len(right)), 0.0
    for _ in range(5):
        probe -= right * (left @ probe)
        size = left @ np.abs(probe)
        if size == 0:
            break
        probe = lu.solve(probe / size)
        probe -= right * (left @ probe)
        growth = left @ np.abs(probe)
        monitor.n_applies += 1
    return max(1 / growth - sweep.distance, 0.1 / growth) if growth else np.inf
