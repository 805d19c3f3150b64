"""Nonnegative least squares for many right-hand sides at once.

This is Lawson and Hanson's active-set method, run on all rows in step. It works with
QR rather than Gram matrices, since the terms of a close fit are nearly dependent.
A free set is coded in one integer, so there must be fewer than 64 terms.
"""

from __future__ import annotations

import numpy as np

from .._factored import thin_qr
from .._types import EPS, Array
from .factors import column_norms

_BLOCK_ENTRIES = 2**17


def best_partner(P: Array, Q: Array, H: Array) -> Array:
    """Return the ``W >= 0`` that brings ``W @ H.T`` closest to ``P @ Q.T``."""
    scale = column_norms(H)
    scale[scale == 0] = 1
    basis, R = thin_qr(H / scale)
    rows = P @ (Q.T @ basis)
    size = max(1, _BLOCK_ENTRIES // R.size)
    blocks = [_active_set(R, rows[i : i + size]) for i in range(0, len(rows), size)]
    return np.vstack(blocks) / scale


def _active_set(R: Array, rows: Array) -> Array:
    """Minimise ``|b - R x|`` over ``x >= 0`` for each b in `rows`."""
    rank = R.shape[1]
    solution = np.zeros((len(rows), rank))
    pending = np.arange(len(rows))
    x, free = solution.copy(), np.ones(solution.shape, dtype=bool)
    for _ in range(4 * rank):
        trial, residual = _least_squares(R, rows[pending], free)

        # Walk towards the trial point, and fix the variables that reach zero first.
        blocked = trial < 0
        reach = np.divide(x, x - trial, out=np.ones_like(x), where=blocked)
        length = reach.min(axis=1, keepdims=True)
        free &= ~(blocked & (reach == length))
        x = np.maximum(x + length * (trial - x), 0) * free
        solution[pending] = x

        # Where nothing blocked, release the variable that promises most.
        slope = residual @ R * ~free
        noise = 8 * EPS * np.abs(residual).sum(axis=1)
        moving = blocked.any(axis=1)
        release = ~moving & (slope.max(axis=1) > noise)
        free[release, slope[release].argmax(axis=1)] = True

        moving |= release
        pending, x, free = pending[moving], x[moving], free[moving]
        if not pending.size:
            break
    return solution


def _least_squares(R: Array, rows: Array, free: Array) -> tuple[Array, Array]:
    """Return each row's solution over its free variables, and its residual."""
    rank = R.shape[1]
    # Rows with the same free set share one factorisation.
    codes = free @ (1 << np.arange(rank, dtype=np.int64))
    _, first, pattern = np.unique(codes, return_index=True, return_inverse=True)
    masks = free[first][:, None, :]

    # The lower block pins the fixed variables and keeps dependent columns solvable.
    ridge = np.eye(rank) * np.where(masks, 16 * EPS, 1.0)
    basis, upper = np.linalg.qr(np.concatenate([R * masks, ridge], axis=1))
    inverses = np.linalg.solve(upper, basis[:, : len(R)].transpose(0, 2, 1))[pattern]

    x, residual = np.zeros(free.shape), rows
    for _ in range(2):  # an explicit inverse is not backward stable until refined
        step = np.einsum("iab,ib->ia", inverses, residual) * free
        x, residual = x + step, residual - step @ R.T
    return x, residual
