"""A nonnegative fit, and the helpers that every step shares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._factored import SVD, factored_norm, rank_error
from .._types import EPS, Array

Pair = tuple[Array, Array]

TINY = 1e-30  # stands for zero: its products are neither visible nor subnormal


class Factors(NamedTuple):
    """Nonnegative ``W @ H.T`` and its Frobenius distance from the target."""

    W: Array
    H: Array
    error: float


def measured(target: SVD, W: Array, H: Array) -> Factors:
    """Return the factors with their error, less any term lost in round-off."""
    alive = column_norms(W) * column_norms(H) > EPS**2
    if alive.any():
        W, H = W[:, alive], H[:, alive]
    else:  # zero fits a nonpositive target best, but callers need a term to scale
        W, H = np.full((len(W), 1), EPS / len(W)), np.full((len(H), 1), 1 / len(H))
    return Factors(W, H, distance(target, W, H))


def distance(target: SVD, W: Array, H: Array) -> float:
    """Return the Frobenius distance of ``W @ H.T`` from `target`."""
    # Splitting H along V and across it leaves two sums of squares: nothing cancels.
    U, s, V = target
    along = V.T @ H
    inside = np.linalg.norm(U * s - W @ along.T)
    return float(np.hypot(inside, factored_norm(W, H - V @ along)))


def better(first: Factors, second: Factors) -> Factors:
    """Return the fit with the smaller error, or the first of equals."""
    return second if second.error < first.error else first


def svd_bound(target: SVD, rank: int) -> float:
    """Return the error that no fit of this rank can beat."""
    return rank_error(target.s, rank)


def column_norms(block: Array) -> Array:
    """Return the Euclidean norm of each column."""
    return np.sqrt(np.einsum("ij,ij->j", block, block))


def padded(factor: Array, kept: Array) -> Array:
    """Put back, as zeros, the rows that were not `kept`."""
    if kept.all():
        return factor
    whole = np.zeros((len(kept), factor.shape[1]))
    whole[kept] = factor
    return whole


def balanced(W: Array, H: Array) -> Pair:
    """Give both columns of each term the same norm, and lift zeros to TINY.

    A term that reached exactly zero could never return.
    """
    W, H = np.maximum(W, TINY), np.maximum(H, TINY)
    scale = np.sqrt(column_norms(H) / column_norms(W))
    return W * scale, H / scale
