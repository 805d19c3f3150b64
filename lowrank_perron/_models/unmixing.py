"""Starts for the nearest Markov grid: the terms of an SVD, mixed to be nonnegative.

``F @ G.T`` is unchanged by ``F @ T`` and ``G @ inv(T).T``. A first T comes from
successive projection, and damped Gauss-Newton steps then shrink the negative parts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._factored import dense_svd, thin_qr
from .._types import Array

EXACT = 1e-10  # a relative error that no further start could usefully lower
_NEGLIGIBLE = EXACT / 100  # negative parts whose clipping cannot spoil that
_OVERSAMPLING, _POWER_STEPS = 10, 3  # the usual ones of a randomised SVD
_RANK_TOL = 1e-12  # smaller singular values are round-off
_LEAST_MASS = 1e-6  # of the heaviest row: lighter ones are too noisy to be vertices
_FIRST_DAMPING, _DAMPING_STEP = 1e-3, 10  # Marquardt's schedule
_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 1e4  # the system is singular; the step is nil
_MAX_CONDITION = 100  # of one step, which is linearised about the identity
_STALLED = 1e-4  # a step that gains a smaller share is the last
_MAX_STEPS = 200  # this is only a start, which the sweeps then refine


def leading_terms(R: Any, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return factors of the truncated SVD, by subspace iteration."""
    right = rng.standard_normal((R.shape[1], count + _OVERSAMPLING))
    for _ in range(_POWER_STEPS):
        left = thin_qr(R @ right)[0]
        right = R.T @ left
    V, s, mixing = dense_svd(right)
    rank = min(count, np.count_nonzero(s > _RANK_TOL * s[0]))
    return left @ mixing[:, :rank] * np.sqrt(s[:rank]), V[:, :rank] * np.sqrt(s[:rank])


def mix_to_vertices(F: Array, G: Array, start: int, rng: Any) -> tuple[Array, Array]:
    """Mix the terms so that one factor consists of extreme rows, or columns, of R."""
    if start % 2:
        return mix_to_vertices(G, F, start - 1, rng)[::-1]
    masses = np.abs(F @ G.sum(axis=0))
    points = F / (masses + _LEAST_MASS * masses.max())[:, None]
    chosen = []
    for _ in range(F.shape[1]):  # successive projection, at random after two starts
        scores = (
            points @ rng.standard_normal(F.shape[1]) if start else np.sum(points**2, 1)
        )
        chosen.append(np.abs(scores).argmax())
        direction = points[chosen[-1]] / np.linalg.norm(points[chosen[-1]])
        points = points - np.outer(points @ direction, direction)
    return F @ np.linalg.inv(F[chosen]), G @ F[chosen].T


def mix_to_nonnegative(F: Array, G: Array) -> tuple[Array, Array]:
    """Shrink the negative parts of ``F T`` and ``G inv(T).T`` by Gauss-Newton."""
    count, damping = F.shape[1], _FIRST_DAMPING
    F, G, violation = _balance(F, G)
    negligible = (_NEGLIGIBLE) ** 2 * np.sum(F**2)
    for _ in range(_MAX_STEPS):
        if violation <= negligible or count == 1 or damping > _MOST_DAMPING:
            break
        # To first order in T = I + E, the factors change by F E and -G E.T.
        hessian, gradient = np.zeros((count,) * 4), np.zeros((count, count))
        for p in range(count):
            f, g = F[F[:, p] < 0], G[G[:, p] < 0]
            hessian[:, p, :, p] += f.T @ f
            hessian[p, :, p, :] += g.T @ g
            gradient[:, p] += f.T @ f[:, p]
            gradient[p, :] -= g.T @ g[:, p]
        free = ~np.eye(count, dtype=bool)  # the diagonal only rescales
        system = hessian[free][:, free]
        system += damping * system.diagonal().mean() * np.eye(len(system))
        T = np.eye(count)
        T[free] = -np.linalg.solve(system, gradient[free])
        trial = _balance(F @ T, G @ np.linalg.pinv(T).T)
        if trial[2] >= violation or np.linalg.cond(T) > _MAX_CONDITION:
            damping *= _DAMPING_STEP
            continue
        stalled = trial[2] > (1 - _STALLED) * violation
        (F, G, violation), damping = trial, max(damping / _DAMPING_STEP, _LEAST_DAMPING)
        if stalled:
            break
    return F, G


def _balance(F: Array, G: Array) -> tuple[Array, Array, float]:
    """Give each term's factors equal norms, and sum their squared negative parts."""
    ratio = np.sqrt(np.linalg.norm(G, axis=0) / np.linalg.norm(F, axis=0))
    F, G = F * ratio, G / ratio
    return F, G, float(np.sum(np.minimum(F, 0) ** 2) + np.sum(np.minimum(G, 0) ** 2))
