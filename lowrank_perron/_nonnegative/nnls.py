"""Nonnegative least squares for many right-hand sides at once.

This is Lawson and Hanson's active-set method, run on all of them in step. It works with
QR rather than Gram matrices, since the terms of a close fit are nearly dependent.
A free set is coded in one integer, so there must be fewer than 64 terms.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .._cost import seconds
from .._factored import thin_qr
from .._types import EPS, Array
from .factors import column_norms

_BLOCK_ENTRIES = 2**19  # of the inverses gathered for one block of right-hand sides
_RIDGE = 16 * EPS  # keeps dependent terms solvable, and is lost beside any other
_NOISE = 8 * EPS  # the round-off in a slope, relative to the residual
_STEPS_A_TERM = 4  # the method needs about one; more means that round-off cycles


def best_partner(P: Array, Q: Array, H: Array) -> Array:
    """Return the ``W >= 0`` that brings ``W @ H.T`` closest to ``P @ Q.T``."""
    scale = column_norms(H)
    scale[scale == 0] = 1
    basis, R = thin_qr(H / scale)
    rank = len(scale)
    # Right-hand sides are columns here, so that every operation runs along memory.
    B = (basis.T @ Q) @ P.T
    basis, upper = thin_qr(np.vstack([R, _RIDGE * np.eye(rank)]))
    inverse = lapack.dtrtrs(upper, basis[: len(R)].T)[0]
    x = inverse @ B
    x += inverse @ (B - R @ x)  # an explicit inverse is stable only once refined
    bounded = np.flatnonzero(x.min(axis=0) < 0)
    size = max(1, _BLOCK_ENTRIES // R.size)
    for start in range(0, len(bounded), size):
        block = bounded[start : start + size]
        x[:, block] = _active_set(R, B.take(block, 1), x.take(block, 1))
    return x.T / scale


def partner_seconds(rows: int, rank: int) -> float:
    """Return the nominal time of `best_partner`, at one step a term."""
    return rank * seconds(60, 0, rows * rank * (rank + 20))


def _active_set(R: Array, B: Array, unbounded: Array) -> Array:
    """Minimise ``|b - R x|`` over ``x >= 0`` for each column b of B."""
    solution, pending = np.zeros(unbounded.shape), np.arange(B.shape[1])
    x, free = solution.copy(), unbounded > 0
    for _ in range(_STEPS_A_TERM * len(x)):
        trial, residual = _least_squares(R, B, free)

        # Walk towards the trial point, and fix the variables that reach zero first.
        blocked = trial < 0
        reach = np.divide(x, x - trial, out=np.ones_like(x), where=blocked)
        length = reach.min(axis=0)
        free &= ~(blocked & (reach == length))
        x = np.maximum(x + length * (trial - x), 0) * free
        solution[:, pending] = x

        # Where nothing blocked, release the variable that promises most.
        slope = R.T @ residual * ~free
        moving = blocked.any(axis=0)
        release = ~moving & (slope.max(axis=0) > _NOISE * np.abs(residual).sum(axis=0))
        free[slope[:, release].argmax(axis=0), release] = True

        left = np.flatnonzero(moving | release)
        if not left.size:
            break
        pending, free = pending[left], free.take(left, 1)
        x, B = x.take(left, 1), B.take(left, 1)
    return solution


def _least_squares(R: Array, B: Array, free: Array) -> tuple[Array, Array]:
    """Return each column's solution over its free variables, and its residual."""
    rank = R.shape[1]
    # Columns with the same free set share one factorisation.
    bits = 1 << np.arange(rank, dtype=np.int64)
    codes = bits @ free
    distinct = np.unique(codes)
    masks = (distinct[:, None, None] & bits) > 0

    # The lower block pins the fixed variables.
    ridge = np.eye(rank) * np.where(masks, _RIDGE, 1.0)
    basis, upper = np.linalg.qr(np.concatenate([R * masks, ridge], axis=1))
    inverses = np.linalg.solve(upper, basis[:, : len(R)].transpose(0, 2, 1))
    inverses = inverses.transpose(1, 2, 0).take(distinct.searchsorted(codes), 2)

    x = np.einsum("abi,bi->ai", inverses, B) * free
    residual = B - R @ x
    step = np.einsum("abi,bi->ai", inverses, residual) * free
    return x + step, residual - R @ step
