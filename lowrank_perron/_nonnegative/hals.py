"""Hierarchical alternating least squares, with extrapolation.

A sweep costs O((m + n) k r). It settles a coarse fit quickly, but crawls once the
terms are nearly dependent.
"""

from __future__ import annotations

import numpy as np

from .._cost import seconds
from .._factored import SVD
from .._types import EPS, Array
from .factors import TINY, Pair, balanced
from .work import Work

_PATIENCE, _STALL = 10, 2e-5  # so many sweeps must gain this share of the loss


def hals(
    target: SVD, start: Pair, goal: float, sweeps: int, work: Work
) -> tuple[Pair, bool]:
    """Return improved factors, and whether they reached `goal` or stopped moving."""
    P, Q = target.factors()
    total = target.s @ target.s
    # The loss comes from Gram matrices, and is only good to a few roundings of `total`.
    reached = max(goal**2 - 4 * EPS * total, goal**2 / 2)
    # Terms are held as rows, so that each update touches contiguous memory.
    W, H = (F.T.copy() for F in balanced(*start))
    W_ahead, H_ahead = W, H
    losses, streak, settled = [np.inf], 0, False
    cost = sweep_seconds(len(P) + len(Q), len(W), len(target.s))
    for _ in range(sweeps):
        W_new = _sweep(W_ahead, H_ahead @ H_ahead.T, H_ahead @ Q @ P.T)
        gram, cross = W_new @ W_new.T, W_new @ P @ Q.T
        H_new = _sweep(H_ahead, gram, cross)
        loss = total + np.vdot(gram @ H_new - 2 * cross, H_new)
        if loss > losses[-1] and streak:  # the momentum overshot: drop it
            W_ahead, H_ahead, streak = W, H, 0
            continue

        streak += 1
        # Nesterov's sequence, restarted whenever it overshoots.
        momentum = streak / (streak + 3) if len(losses) > 1 else 0
        W_ahead = W_new + momentum * (W_new - W)
        H_ahead = np.maximum(H_new + momentum * (H_new - H), TINY)
        W, H = W_new, H_new
        losses.append(loss)
        stalled = len(losses) > _PATIENCE and loss > (1 - _STALL) * losses[-_PATIENCE]
        settled = loss <= reached or stalled
        if settled or not work.spend(cost):
            break
    W, H = (np.where(F.T > TINY, F.T, 0) for F in (W, H))
    return (W, H), settled


def sweep_seconds(lines: int, rank: int, target_rank: int) -> float:
    """Return the nominal time of one sweep over this many rows and columns."""
    entries = lines * rank
    return seconds(25 + 4 * rank, 4 * entries * (rank + target_rank), 10 * entries)


def _sweep(F: Array, gram: Array, cross: Array) -> Array:
    """Minimise over each row of F in turn."""
    diagonal = gram.diagonal()[:, None]
    coupling = gram / diagonal
    np.fill_diagonal(coupling, 0)
    F = F.copy()
    for row, weights, wanted in zip(F, coupling, cross / diagonal, strict=True):
        np.maximum(wanted - weights.dot(F), TINY, out=row)
    return F
