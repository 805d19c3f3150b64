"""Small problems that stand in for a large one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._factored import SVD, factored_svd, triangle
from .._types import Array
from .factors import Factors, Pair, column_norms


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


def draw_sample(
    target: SVD,
    rank: int,
    size: int,
    rng: np.random.Generator,
    fit: Factors | None = None,
) -> Sample:
    """Draw about `size` rows and columns, favouring those that `fit` serves badly."""
    U, s, V = target
    scores = [column_norms(F[:, : rank + 1].T) for F in (U, V)]
    if fit is not None:
        P, Q = np.hstack([U * s, -fit.W]), np.hstack([V, fit.H])
        for score, F, G in zip(scores, (P, Q), (Q, P), strict=True):
            misfit = column_norms(triangle(G) @ F.T)
            score += misfit * (score.sum() / misfit.sum())
    rows, columns = (_draw_rows(score, size, rng) for score in scores)
    if len(rows.chosen) < len(U) or len(columns.chosen) < len(V):
        target = factored_svd(rows.of(U) * s, columns.of(V))
    return Sample(target, rows, columns)


def _draw_rows(score: Array, size: int, rng: np.random.Generator) -> Rows:
    """Pick rows at even steps of the cumulative score.

    Neighbouring rows of a grid are alike, so this is a quadrature rule, far more
    accurate than independent draws.
    """
    if len(score) <= 1.5 * size:  # too little to gain
        return Rows(np.arange(len(score)), np.ones(len(score)))
    chance = score + 1e-3 * score.mean()
    for _ in range(4):  # a row is taken once at most, so hand its excess to others
        chance = np.minimum(chance * (size / chance.sum()), 1)
    steps = np.floor(np.cumsum(chance) + rng.random())
    chosen = np.flatnonzero(np.diff(steps, prepend=0))
    return Rows(chosen, 1 / np.sqrt(chance[chosen]))
