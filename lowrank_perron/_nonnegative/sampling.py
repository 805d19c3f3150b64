"""Small problems that stand in for a large one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._factored import SVD, factored_svd, triangle
from .._types import Array
from .factors import Factors, Pair, column_norms

_WHOLE = 1.5  # a sample of more than one line in so many gains too little
_BLIND = 1e-3  # the share of the sample that is spread evenly, whatever the scores
_HANDOVERS = 4


class Rows(NamedTuple):
    """Some rows of a factor, weighted to preserve sums of squares."""

    chosen: Array
    weight: Array

    def of(self, factor: Array) -> Array:
        return factor[self.chosen] * self.weight[:, None]


class Sample(NamedTuple):
    """A weighted submatrix of the target."""

    matrix: SVD
    rows: Rows
    columns: Rows

    def of(self, factors: Pair) -> Pair:
        return self.rows.of(factors[0]), self.columns.of(factors[1])


def significant_rows(factor: Array, allowance: float) -> Array:
    """Mark all rows but the smallest, whose joint norm is within `allowance`."""
    squares = np.einsum("ij,ij->i", factor, factor)
    small = np.flatnonzero(squares <= allowance**2)
    small = small[np.argsort(squares[small], kind="stable")]
    keep = np.ones(len(factor), dtype=bool)
    keep[small[np.cumsum(squares[small]) <= allowance**2]] = False
    return keep


def leverage(target: SVD, rank: int) -> list[Array]:
    """Return how much each row, and each column, bears on a fit of this rank."""
    return [column_norms(F[:, : rank + 1].T) for F in (target.U, target.V)]


def draw_sample(
    target: SVD,
    rank: int,
    size: int,
    rng: np.random.Generator,
    fit: Factors | None = None,
) -> Sample:
    """Draw about `size` rows and columns, favouring those that `fit` serves badly."""
    U, s, V = target
    scores = leverage(target, rank)
    if fit is not None:
        P, Q = np.hstack([U * s, -fit.W]), np.hstack([V, fit.H])
        for score, F, G in zip(scores, (P, Q), (Q, P), strict=True):
            misfit = column_norms(triangle(G) @ F.T)
            score += misfit * (score.sum() / misfit.sum())
    rows, columns = (draw_rows(score, size, rng) for score in scores)
    if len(rows.chosen) < len(U) or len(columns.chosen) < len(V):
        target = factored_svd(rows.of(U) * s, columns.of(V))
    return Sample(target, rows, columns)


def draw_rows(score: Array, size: int, rng: np.random.Generator) -> Rows:
    """Pick rows at even steps of the cumulative score.

    Neighbouring rows of a grid are alike, so this is a quadrature rule, far more
    accurate than independent draws.
    """
    if len(score) <= _WHOLE * size:
        return Rows(np.arange(len(score)), np.ones(len(score)))
    chance = score + _BLIND * score.mean()
    # A row is taken once at most, so its excess is handed to the others.
    for _ in range(_HANDOVERS):
        chance = np.minimum(chance * (size / chance.sum()), 1)
    steps = np.floor(np.cumsum(chance) + rng.random())
    chosen = np.flatnonzero(np.diff(steps, prepend=0))
    return Rows(chosen, 1 / np.sqrt(chance[chosen]))
