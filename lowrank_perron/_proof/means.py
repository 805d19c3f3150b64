"""Bounds on a stationary mean or a passage time, at full size and on two axes.

Under a stationary law ``Q h`` has mean zero, whatever h is. So f has the mean of
``r = f + Q h``, which lies between the least and the greatest entry of r. If p sums to
one and is within d of that law in the 1-norm, the mean is also within d / 2 times the
spread of r from ``p @ r``: the product of a forward and a backward error.

If h is zero on a target, and ``Q h`` is within e < 1 of -1 at all other states, then
each of them leads to the target (Foster), in a mean time between ``h / (1 + e)`` and
``h / (1 - e)`` (Dynkin's formula).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._types import EPS, TINY, Array
from .entries import absolute_maximum, largest, sums
from .factored import Candidate, Checker

Bounds = tuple[float, float]
Factors = tuple[Array, Array]


def mean_within(lower: Array, upper: Array, f: Array, noise: Array) -> Bounds:
    """Bound the mean of f, give or take `noise`, under a law between two vectors."""
    sizes, size_error = _inner(upper[:, None], np.c_[np.abs(f), noise])
    blur = ((size_error + 2 * EPS) * sizes[0, 0] + 2 * sizes[0, 1]).item()
    blur += TINY * np.count_nonzero(f)
    low, high = (
        _inner(np.where(f > 0, a, b)[:, None], f[:, None])[0].item()
        for a, b in ((lower, upper), (upper, lower))
    )
    return low - blur, high + blur


def mean_near(p: Array, distance: float, f: Array, noise: Array) -> Bounds:
    """Do the same under a law within `distance` of ``p / p.sum()``, for p >= 0."""
    total, error = _inner(p[:, None], np.ones((len(p), 1)))
    p, error = p / total.item(), error + 2 * EPS
    low, high = mean_within(p * (1 - error), p * (1 + error), f, noise)
    shift = distance * (np.ptp(f) / 2 + noise.max()) * (1 + 4 * EPS)
    return _widened(low, high, float(shift))


def time_within(h: float, noise: float, residual: float) -> Bounds:
    """Bound a passage time, from h at the start and the largest residual.

    The `noise` covers the round-off of h there, and its size on the target.
    """
    if not math.isfinite(residual):
        return 0.0, math.inf
    low = max(h - noise, 0.0) / (1 + residual) * (1 - 4 * EPS)
    if residual >= 1:
        return low, math.inf
    return low, (h + noise) / (1 - residual) * (1 + 4 * EPS)


def weight_within(value: float, residual: float, axes: int) -> float:
    """Bound the mean of a weight w, or its integral up to a target, from above.

    The backward equation with the source w gave `value`, and a `residual` relative to
    w. So the number is at most `value` plus `residual` times itself. The source holds
    w to one rounding an axis.
    """
    room = 1 - residual - (axes + 4) * EPS
    return value / room if room > 0 and value > 0 else math.inf


def around(middle: float, radius: float) -> Bounds:
    """Return an interval, rounded outwards."""
    return _widened(middle, middle, radius)


def residual_in_factors(
    checker: Checker,
    level: float,
    h: Factors,
    f: Factors,
    mask: Factors | None = None,
) -> float:
    """Bound ``|f + Q h|`` wherever `mask`, whose factors hold 0 and 1, is one."""
    # Any h is safe, but the checker is sharp only if its V is nearly orthonormal.
    side, bounds = int(np.argmax([abs(np.log(largest(F).max() + TINY)) for F in h])), []
    for sign in (1, -1):
        # It bounds -Q h from below only, so it is asked for both signs.
        candidate = Candidate(sign * h[side], h[1 - side], side)
        P, Q = checker.deficit(level, candidate, transposed=True)[:: 1 - 2 * side]
        P, Q = np.c_[P, -sign * f[0]], np.c_[Q, f[1]]
        bounds.append(absolute_maximum(*(masked((P, Q), mask) if mask else (P, Q))))
    height = float(largest(h[0]) @ largest(h[1]))
    return (max(bounds) + checker.defect(level) * height) * (1 + 4 * EPS)


def masked(X: Factors, mask: Factors) -> Factors:
    """Multiply two matrices in factors, entry by entry."""
    first, second = (
        (F[:, None, :] * M[:, :, None]).reshape(len(F), -1)
        for F, M in zip(X, mask, strict=True)
    )
    return first, second


def mean_in_factors(
    checker: Checker, level: float, p: Factors, h: Factors, f: Factors
) -> tuple[float, float]:
    """Return the mean of ``f + Q h`` under the multiple of p that sums to one.

    Also return a bound on its round-off, in which h counts only where p has its mass.
    """
    sizes = np.abs(p[0]), np.abs(p[1])

    def paired(images: Factors, bounds: Sequence[Array]) -> tuple[float, float, float]:
        """Return the product with p, that of the magnitudes, and its round-off."""
        (first, a), (second, b) = map(_inner, p, images)
        size = float(np.sum((sizes[0].T @ bounds[0]) * (sizes[1].T @ bounds[1])))
        value = math.fsum((first * second).ravel())
        return value, size, (a + b + 4 * EPS) * size + TINY

    ones = np.ones((len(p[0]), 1)), np.ones((len(p[1]), 1))
    heights = np.abs(h[0]), np.abs(h[1])
    mass, _, mass_noise = paired(ones, ones)
    value, _, noise = paired(f, (np.abs(f[0]), np.abs(f[1])))
    stay, height, stay_noise = paired(h, heights)
    parts = [value, -level * stay]
    noise += level * stay_noise + checker.defect(level) * height
    # What is not on the diagonal may tie a state to one where h is far larger.
    spread = float(largest(h[0]) @ largest(h[1]) * (sums(p[0]) @ sums(p[1])))
    noise += checker.slack * spread
    for term, (a, b) in zip(checker.terms, checker.transposes, strict=True):
        bounds = tuple(
            np.apply_along_axis(s.times, 0, H)
            for s, H in zip((a, b), heights, strict=True)
        )
        value, size, error = paired((a.factor @ h[0], b.factor @ h[1]), bounds)
        parts.append(term.weight * value)
        noise += abs(term.weight) * error + checker.rounding(term.weight, a, b) * size
    if not mass > 2 * mass_noise:
        return 0.0, math.inf
    mean = math.fsum(parts) / mass
    # The factor of two is for the round-off of the bounds themselves.
    return mean, 2 * (noise + abs(mean) * mass_noise) / (mass - mass_noise)


def _inner(A: Array, B: Array) -> tuple[Array, float]:
    """Return ``A.T @ B``, and a bound on its error relative to ``|A|.T @ |B|``.

    Summing by blocks makes that grow as the root of their length.
    """
    step = math.isqrt(len(A)) + 1
    whole = len(A) // step * step
    first, second = (M[:whole].reshape(-1, step, M.shape[1]) for M in (A, B))
    product = (first.transpose(0, 2, 1) @ second).sum(axis=0) + A[whole:].T @ B[whole:]
    return product, EPS * (step + 1)


def _widened(low: float, high: float, radius: float) -> Bounds:
    return (
        math.nextafter(low - radius, -math.inf),
        math.nextafter(high + radius, math.inf),
    )
