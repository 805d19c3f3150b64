"""Factors in closed form, and starting points for the iterations."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._factored import SVD, factored_svd
from .._types import EPS, Array
from .factors import Pair, balanced, column_norms
from .nnls import best_partner

_FAINT = 1e-3  # of the heaviest column: a lighter one's direction is mostly noise
_FILL = 0.3  # of the mean entry: enough to move, and too little to blur the start


def identity_factors(target: SVD) -> Pair:
    """Return the positive part of the target as min(m, n) terms."""
    P, Q = target.factors()
    X = np.maximum(P @ Q.T, 0)
    m, n = X.shape
    return (X, np.eye(n)) if n <= m else (np.eye(m), X.T)


def change_of_basis(target: SVD) -> Pair | None:
    """Return nonnegative ``U T`` and ``V S T^-T`` if a simple T gives them.

    Divided by the first column, the rows of U are points in r - 1 dimensions. Their
    barycentric coordinates in an enclosing simplex are nonnegative, and so are the
    rows that its vertices stand for, if the target is close enough to rank one.
    """
    U, s, V = target
    sign = np.sign(U[0, 0])
    lead = sign * U[:, :1]
    if lead.min() <= EPS**2:
        return None
    points = U[:, 1:] / lead
    corner = points.min(axis=0)
    sides = points.max(axis=0) - corner  # not zero: the columns are orthogonal
    sides *= ((points - corner) / sides).sum(axis=1).max()
    vertices = np.vstack([corner, corner + np.diag(sides)])
    H = (V * s) @ np.column_stack([np.full(len(s), sign), vertices]).T
    if H.min() < 0:
        return None
    inner = (points - corner) / sides
    outer = np.maximum(1 - inner.sum(axis=1), 0)
    return lead * np.column_stack([outer, inner]), H


def positive_parts(target: SVD) -> Pair:
    """Keep the larger one-signed part of each singular pair (NNDSVD)."""
    U, s, V = target
    plus = np.maximum(U, 0), np.maximum(V, 0)
    minus = np.maximum(-U, 0), np.maximum(-V, 0)
    sizes = [column_norms(W) * column_norms(H) for W, H in (plus, minus)]
    sign = np.where(sizes[0] >= sizes[1], 1, -1)
    return np.maximum(U * sign, 0) * s, np.maximum(V * sign, 0)


def extreme_columns(target: SVD, rank: int) -> Pair:
    """Start from columns that span a wide cone (successive projection)."""
    U, s, V = target
    columns = V * s
    mass = np.maximum(columns @ U.sum(axis=0), column_norms(columns.T))
    remainder = columns / (mass + _FAINT * mass.max())[:, None]
    chosen = []
    for _ in range(rank):
        lengths = column_norms(remainder.T)
        chosen.append(lengths.argmax())
        direction = remainder[chosen[-1]] / max(lengths.max(), EPS**2)
        remainder -= np.outer(remainder @ direction, direction)
    W = np.maximum(U @ columns[chosen].T, 0)
    return W, best_partner(columns, U, W)


def pivot_columns(target: SVD, rank: int) -> Pair:
    """Start from the columns that pivoted QR picks, with clipped coefficients.

    That is cheap at any rank, and nearly exact where the mass hugs a curve.
    """
    columns = (target.V * target.s).T
    chosen = columns[:, linalg.qr(columns, mode="r", pivoting=True)[1][:rank]]
    H = np.linalg.lstsq(chosen, columns, rcond=None)[0].T
    return np.maximum(target.U @ chosen, 0), np.maximum(H, 0)


def filled(start: Pair) -> Pair:
    """Raise the zeros of a start, which otherwise tend to stay (NNDSVDa)."""
    W, H = (np.where(F > EPS, F, _FILL * F.mean()) for F in balanced(*start))
    return W, H


def resized(target: SVD, start: Pair, rank: int) -> Pair:
    """Drop the smallest terms of `start`, or add terms, until it has `rank`."""
    W, H = start
    largest = np.argsort(-column_norms(W) * column_norms(H), kind="stable")[:rank]
    W, H = W[:, largest], H[:, largest]
    if W.shape[1] == rank:
        return W, H
    P, Q = target.factors()
    residual = factored_svd(np.hstack([P, -W]), np.hstack([Q, H]))
    for j in range(rank - W.shape[1]):
        pair = [j % len(residual.s)]
        W, H = _with_term(W, H, SVD(*(part[..., pair] for part in residual)))
    return W, H


def _with_term(W: Array, H: Array, term: SVD) -> Pair:
    """Add one term that takes up as much as it can of the signed rank-one `term`.

    Splitting ``2 w h^T`` into ``(w + u)(h + v)^T + (w - u)(h - v)^T`` adds exactly
    ``2 u v^T``, where w and h have room for it. Otherwise one sign of it is added.
    """
    W, H = balanced(W, H)
    u = np.clip(term.U * np.sqrt(term.s), -W, W)
    v = np.clip(term.V * np.sqrt(term.s), -H, H)
    gains = ((term.U.T @ u) * (term.V.T @ v))[0]
    j = gains.argmax()
    w, h = positive_parts(term)
    if gains[j] <= column_norms(w) @ column_norms(h):
        return np.hstack([W, w]), np.hstack([H, h])
    w, h = (W[:, j] - u[:, j]) / 2, H[:, j] - v[:, j]
    W[:, j], H[:, j] = (W[:, j] + u[:, j]) / 2, H[:, j] + v[:, j]
    return np.column_stack([W, w]), np.column_stack([H, h])
