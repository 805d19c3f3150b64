"""A primal-dual interior-point Gauss-Newton method for a small dense matrix.

It follows the minimisers of ``|X - W H^T|^2 / 2 - mu (mean log W + mean log H)`` as mu
falls, the means taken down each column. A close fit has nearly dependent terms, and
improves only when both factors move together, roughly as ``W T`` and ``H T^-T``.
Alternating methods cannot make that move; a Gauss-Newton step can, and the barrier
tells it of the bounds before it meets them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .._types import EPS, Array
from .factors import Pair, balanced, column_norms

_MAX_STEPS = 60
_KEEP = 0.05  # no entry falls below this fraction of itself in one step
_BARRIER_SHARE = 0.2  # the barrier's largest part in the loss still to be gained
_CLOSE = 1e-3  # a relative gain in the loss that is not worth a step
_PATIENCE = 10
_STALL = 0.05
_LEAST_DAMPING = 2 * EPS  # for each term: keeps every pivot positive


def interior_point(X: Array, start: Pair, bound: float, goal: float) -> Pair:
    """Return positive factors of X, whose error cannot be below `bound`."""
    (m, n), rank = X.shape, start[0].shape[1]
    weight = np.repeat([1 / m, 1 / n], [m, n])[:, None]

    def misfit(F: Array) -> tuple[Array, float]:
        E = X - F[:m] @ F[m:].T
        return E, float(np.vdot(E, E))

    def merit(F: Array, loss: float, mu: float) -> float:
        return loss / 2 - mu * float((weight.T @ np.log(F)).sum())

    def largest_mu(loss: float) -> float:
        return _BARRIER_SHARE * max(loss - bound**2, EPS * loss, EPS**3) / rank

    # F stacks W on H. Stepping inside the bounds costs a fraction of the error.
    F = np.vstack(balanced(*start))
    margin = 0.3 * np.sqrt(misfit(F)[1]) + EPS
    F += margin * np.sqrt(weight) * np.maximum(column_norms(F), np.sqrt(margin))
    E, loss = misfit(F)
    mu, damping = largest_mu(loss), 30 * loss
    dual = mu * weight / F
    progress = []

    for _ in range(_MAX_STEPS):
        W, H = F[:m], F[m:]
        push, stiffness = mu * weight / F, dual / F
        damping = max(damping, _LEAST_DAMPING * rank)
        solve = _gauss_newton(W, H, stiffness, damping)
        descent = np.vstack([E @ H, E.T @ W]) + push
        step = solve(descent)
        # The model omits the product of the two steps; a second solve cancels it.
        dW, dH = step[:m], step[m:]
        bend = -solve(np.vstack([dW @ (dH.T @ H), dH @ (dW.T @ W)]))

        decrement = abs(float(np.vdot(descent, step)))
        before = merit(F, loss, mu)
        for cuts in range(10):
            t = 0.6**cuts
            trial = np.maximum(F + t * step + t * t * bend, _KEEP * F)
            trial_E, trial_loss = misfit(trial)
            if merit(trial, trial_loss, mu) < before - 0.05 * t * decrement:
                F, E, loss = trial, trial_E, trial_loss
                break

        progress.append(loss + mu * rank)
        finished = loss <= goal**2 or max(decrement, 10 * mu * rank) < _CLOSE * loss
        if finished or _stalled(progress):
            break

        central = mu * weight / F
        dual = np.maximum(push - stiffness * step, _KEEP * dual)
        dual = np.clip(dual, central / 30, central * 30)
        damping *= (0.2, 1, 3)[min(cuts, 2)]
        if decrement < mu * rank * (0.1 if cuts else 1):  # near the central path
            mu /= 4
        else:  # a long way to go: too weak a barrier would jam at the bounds
            mu = max(mu, decrement / rank)
        mu = min(mu, largest_mu(loss))
    return F[:m], F[m:]


def _stalled(progress: list[float]) -> bool:
    recent = progress[-_PATIENCE:]
    return len(recent) == _PATIENCE and recent[-1] > (1 - _STALL) * max(recent)


def _gauss_newton(
    W: Array, H: Array, stiffness: Array, damping: float
) -> Callable[[Array], Array]:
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

    (Q_W, R_W), (Q_H, R_H) = np.linalg.qr(W), np.linalg.qr(H)
    S_W = _response(Q_W, inverses[..., :m], R_H).transpose(0, 2, 1, 3)
    S_H = _response(Q_H, inverses[..., m:], R_W).transpose(2, 0, 3, 1)
    S_W, S_H = S_W.reshape(rank**2, -1), S_H.reshape(rank**2, -1)
    lu, pivots, _ = lapack.dgetrf((1 + 64 * EPS) * np.eye(rank**2) - S_H @ S_W)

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
        return row_by_row(rhs - np.vstack([on_W, on_H]))

    return solve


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
