"""Nonnegative factors by hierarchical alternating least squares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._factored import SVD, factored_distance, rank_for, tail_norms
from .._types import Array


class Factors(NamedTuple):
    """Nonnegative ``W @ H.T`` and its Frobenius distance from the target."""

    W: Array
    H: Array
    error: float


def nonnegative_factors(
    target: SVD,
    rank: int,
    *,
    floor: float,
    rng: np.random.Generator,
    start: tuple[Array, Array] | None = None,
) -> Factors:
    """Return at most `rank` nonnegative terms close to `target`."""
    rank = min(rank, rank_for(target.s, floor))
    P, Q = target.factors()
    W, H = np.abs(P[:, :rank]), np.abs(Q[:, :rank])
    for _ in range(1 if rank == 1 else 200):
        for F, G, A, B in ((W, H, P, Q), (H, W, Q, P)):
            gram, cross = G.T @ G, A @ (B.T @ G)
            for j in range(rank):
                step = (cross[:, j] - F @ gram[j]) / gram[j, j]
                F[:, j] = np.maximum(F[:, j] + step, 1e-30)
    return Factors(W, H, factored_distance(P, Q, W, H))


def smallest_factors(
    target: SVD,
    tol: float,
    *,
    max_rank: int,
    floor: float,
    rng: np.random.Generator,
    start: tuple[Array, Array] | None = None,
) -> Factors:
    """Return the fewest terms found within `tol`, or the best at `max_rank`."""
    first = min(max_rank, rank_for(target.s, tol))
    for rank in range(first, min(max_rank, first + 4) + 1):
        fit = nonnegative_factors(target, rank, floor=floor, rng=rng, start=start)
        if fit.error <= tol or tail_norms(target.s)[-1] > tol:
            break
    return fit
