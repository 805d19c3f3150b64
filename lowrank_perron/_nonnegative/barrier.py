"""A primal-dual interior-point Gauss-Newton method for a small dense matrix.

It follows the minimisers of ``|X - W H^T|^2 / 2 - mu (mean log W + mean log H)`` as mu
falls, the means taken down each column. A close fit has nearly dependent terms, and
improves only when both factors move together, roughly as ``W T`` and ``H T^-T``.
Alternating methods cannot make that move; a Gauss-Newton step can, and the barrier
tells it of the bounds before it meets them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._cost import seconds
from .._factored import thin_qr
from .._types import EPS, Array
from .factors import Pair, balanced, column_norms
from .work import Work

Solver = Callable[[Array], Array]

# The start.
_MARGIN = 0.3  # stepping inside the bounds may add this share of the error
_FIRST_DAMPING = 30  # times the loss: the first steps are as long as the model holds
# The line search.
_KEEP = 0.05  # no entry falls below this fraction of itself in one step
_CUT, _MAX_CUTS = 0.6, 10  # the shortest step tried is a hundredth
_ARMIJO = 0.05  # the share of its promised gain that a step must deliver
#: Trust the model more after a full step, and less after two cuts.
_DAMPING_BY_CUTS = 0.2, 1, 3
_LEAST_DAMPING = 2 * EPS  # for each term: keeps every pivot positive
_RIDGE = 64 * EPS  # and this does so for the system of order r^2
# The path.
_BARRIER_SHARE = 0.2  # the barrier's largest part in the loss still to be gained
_MU_STEP = 0.25
_CENTRED = 0.1  # after a cut, the decrement must be this far below the barrier
_DRIFT = 30  # the factor by which a dual variable may leave the central path
# The end.
_CLOSE = 1e-3  # a relative gain in the loss that is not worth a step
_BARRIER_WEIGHT = 10  # the barrier costs up to 4 mu a term, and more off the path
_NEAR = 1.02  # so near the bound, a slow step means that the run is over
_PATIENCE, _STALL = 10, 0.05  # so many steps must gain this share of the loss
_MAX_STEPS = 60


class _Point(NamedTuple):
    """W stacked on H, their residual, its sum of squares, and the mean logarithms."""

    F: Array
    E: Array
    loss: float
    logarithms: float

    def merit(self, mu: float) -> float:
        return self.loss / 2 - mu * self.logarithms


def interior_point(
    X: Array,
    start: Pair,
    bound: float,
    goal: float,
    work: Work,
    *,
    gain: float = 0.0,
    sums: Pair | None = None,
) -> Pair:
    """Return positive factors of X, whose error cannot be below `bound`.

    It stops at an error of `goal`, or at a full step that gains less than the share
    `gain` of an error that is already near `bound`. If `sums` is ``(p, q)``, the last
    row of W is kept at ``p @ W[:-1]``, and that of H at ``q @ H[:-1]``.
    """
    (m, n), rank = X.shape, start[0].shape[1]
    weight = np.repeat([1 / m, 1 / n], [m, n])[:, None]

    def evaluated(F: Array) -> _Point:
        if sums is not None:
            F[m - 1], F[-1] = sums[0] @ F[: m - 1], sums[1] @ F[m:-1]
        E = X - F[:m] @ F[m:].T
        return _Point(F, E, float(np.vdot(E, E)), float((weight.T @ np.log(F)).sum()))

    def largest_mu(loss: float) -> float:
        return _BARRIER_SHARE * max(loss - bound**2, EPS * loss, EPS**3) / rank

    F = np.vstack(balanced(*start))
    margin = _MARGIN * np.sqrt(evaluated(F).loss) + EPS
    F += margin * np.sqrt(weight) * np.maximum(column_norms(F), np.sqrt(margin))
    point = evaluated(F)
    mu, damping = largest_mu(point.loss), _FIRST_DAMPING * point.loss
    dual = mu * weight / F
    progress, cost = [], step_seconds(m + n, rank) * (1 if sums is None else 2)

    for _ in range(_MAX_STEPS):
        before, F, E = point, point.F, point.E
        W, H = F[:m], F[m:]
        push, stiffness = mu * weight / F, dual / F
        damping = max(damping, _LEAST_DAMPING * rank)
        solve = _gauss_newton(W, H, stiffness, damping)
        if sums is not None:
            solve = _keeping_sums(solve, sums, rank)
        descent = np.concatenate([E @ H, E.T @ W]) + push
        step = solve(descent)
        # The model omits the product of the two steps; a second solve cancels it.
        dW, dH = step[:m], step[m:]
        bend = -solve(np.concatenate([dW @ (dH.T @ H), dH @ (dW.T @ W)]))

        decrement = abs(float(np.vdot(descent, step)))
        for cuts in range(_MAX_CUTS):
            t = _CUT**cuts
            trial = evaluated(np.maximum(F + t * step + t * t * bend, _KEEP * F))
            if trial.merit(mu) < before.merit(mu) - _ARMIJO * t * decrement:
                point = trial
                break

        loss, barrier = point.loss, mu * rank
        progress.append(loss + barrier)
        slow = not cuts and 0 < before.loss - loss < 2 * gain * loss
        if (
            loss <= goal**2
            or max(decrement, _BARRIER_WEIGHT * barrier) < _CLOSE * loss
            or (slow and loss <= (_NEAR * bound) ** 2)
            or _stalled(progress)
            or not work.spend(cost)
        ):
            break

        central = mu * weight / point.F
        dual = np.maximum(push - stiffness * step, _KEEP * dual)
        dual = np.minimum(np.maximum(dual, central / _DRIFT), central * _DRIFT)
        damping *= _DAMPING_BY_CUTS[min(cuts, len(_DAMPING_BY_CUTS) - 1)]
        if decrement < barrier * (_CENTRED if cuts else 1):  # near the central path
            mu *= _MU_STEP
        else:  # a long way to go: too weak a barrier would jam at the bounds
            mu = max(mu, decrement / rank)
        mu = min(mu, largest_mu(loss))
    return point.F[:m], point.F[m:]


def step_seconds(lines: int, rank: int) -> float:
    """Return the nominal time of one step on this many rows and columns."""
    return seconds(
        150 + 6 * rank, 2 * lines * rank**4 + 3 * rank**6, 2 * lines * rank**3
    )


def _stalled(progress: list[float]) -> bool:
    recent = progress[-_PATIENCE:]
    return len(recent) == _PATIENCE and recent[-1] > (1 - _STALL) * max(recent)


def _gauss_newton(W: Array, H: Array, stiffness: Array, damping: float) -> Solver:
    """Factor the Gauss-Newton matrix plus a diagonal, and return its solver.

    The rows of dW meet those of dH only through the r-by-r matrices ``dH^T H`` and
    ``dW^T W``. Eliminating every row leaves a system of order r^2 for them, set up in
    orthonormal bases of W and H so that its eigenvalues lie between 0 and 1.
    """
    m, rank = W.shape
    blocks = np.empty((rank, rank, len(stiffness)))
    blocks[..., :m], blocks[..., m:] = (H.T @ H)[..., None], (W.T @ W)[..., None]
    diagonals = blocks.reshape(rank**2, -1)[:: rank + 1]
    diagonals += damping * diagonals + stiffness.T
    inverses = _inverted(blocks)

    (Q_W, R_W), (Q_H, R_H) = thin_qr(W), thin_qr(H)
    S_W = _response(Q_W, inverses[..., :m], R_H).transpose(0, 2, 1, 3)
    S_H = _response(Q_H, inverses[..., m:], R_W).transpose(2, 0, 3, 1)
    S_W, S_H = S_W.reshape(rank**2, -1), S_H.reshape(rank**2, -1)
    lu, pivots, _ = lapack.dgetrf((1 + _RIDGE) * np.eye(rank**2) - S_H @ S_W)

    def row_by_row(rhs: Array) -> Array:
        return np.einsum("abi,bi->ai", inverses, rhs.T.copy()).T

    def solve(rhs: Array) -> Array:
        alone = row_by_row(rhs)
        alone_W = (Q_W.T @ alone[:m] @ R_H.T).ravel()
        alone_H = (R_W @ alone[m:].T @ Q_H).ravel()
        from_H = lapack.dgetrs(lu, pivots, alone_H - S_H @ alone_W)[0]
        from_W = alone_W - S_W @ from_H
        on_W = Q_W @ (from_H.reshape(rank, rank) @ R_H)
        on_H = Q_H @ (from_W.reshape(rank, rank).T @ R_W)
        return row_by_row(rhs - np.concatenate([on_W, on_H]))

    return solve


def _keeping_sums(solve: Solver, sums: Pair, rank: int) -> Solver:
    """Restrict a solver to the steps that keep each last row a sum of the others."""
    p, q = (np.append(weights, -1) for weights in sums)
    C = np.zeros((2, len(p) + len(q)))
    C[0, : len(p)], C[1, len(p) :] = p, q
    responses = np.array([solve(np.outer(c, unit)) for c in C for unit in np.eye(rank)])
    inverse = np.linalg.pinv((C @ responses).reshape(2 * rank, -1), EPS * rank)

    def constrained(rhs: Array) -> Array:
        step = solve(rhs)
        return step - np.tensordot((C @ step).ravel() @ inverse, responses, 1)

    return constrained


def _inverted(blocks: Array) -> Array:
    """Invert each positive definite ``blocks[:, :, i]`` in place, by Gauss-Jordan.

    On blocks this small, that is several times faster than a LAPACK call apiece.
    """
    for j in range(len(blocks)):
        column = blocks[:, j].copy()
        blocks[:, j] = 0
        blocks[j, j] = 1
        blocks[j] /= column[j]
        column[j] = 0
        blocks -= column[:, None] * blocks[j]
    return blocks


def _response(Q: Array, inverses: Array, R: Array) -> Array:
    """Return the sum over rows q of ``outer(q, q)`` tensored with ``R inverse R^T``."""
    size, rank = Q.shape
    columns = Q.T.copy()
    outers = (columns[:, None] * columns).reshape(-1, size)
    summed = outers @ inverses.reshape(-1, size).T
    return R @ summed.reshape((rank,) * 4) @ R.T
