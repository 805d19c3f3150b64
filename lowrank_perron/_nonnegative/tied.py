"""A fit that minds the marginals, for when imposing them afterwards costs too much.

Where a sharp peak stands beside a broad plain, as at a borrowing limit, the best fit in
the Frobenius norm neglects the plain, which holds much of the mass. So border the
matrix with its row and column sums, tie a last row of each factor to the sum of the
others, and fit that: the loss now counts the errors of the marginals too.
"""

from __future__ import annotations

import numpy as np

from .._types import Array
from .barrier import interior_point
from .factors import Factors, better
from .nnls import best_partner
from .sampling import draw_rows, leverage
from .target import Target
from .work import Work

# Mending a marginal costs at most its own error, if all of it lands on one entry. It
# lands on several, and a heavier border only makes the problem stiffer.
_BORDER = 0.3
_LINES_A_TERM = 32  # sums need a finer sample than sums of squares do


def tied_fit(
    target: Target, fit: Factors, rng: np.random.Generator, work: Work
) -> Factors:
    """Return an answer with the marginals of `target`, starting from `fit`."""
    rank, (P, Q) = fit.W.shape[1], target.svd.factors()
    scores = leverage(target.svd, rank)
    rows, columns = (
        draw_rows(
            score / score.sum() + np.abs(sums) / target.total,
            _LINES_A_TERM * (rank + 1),
            rng,
        )
        for score, sums in zip(scores, target.sums, strict=True)
    )
    p, q = _BORDER * rows.weight, _BORDER * columns.weight
    P_few, Q_few = _bordered(rows.of(P), p), _bordered(columns.of(Q), q)
    start = _bordered(rows.of(fit.W), p), _bordered(columns.of(fit.H), q)
    X = P_few @ Q_few.T
    W_few, H_few = interior_point(X, start, 0.0, 0.0, work, sums=(p, q))

    # At the minimum each row is fitted to itself plus a share of the border's residual.
    # Where that is too roughly known, plain alternation is the better way to every row.
    E = X - W_few @ H_few.T
    p, q = np.full(len(P), _BORDER), np.full(len(Q), _BORDER)
    W = best_partner(np.column_stack([P, p]), np.column_stack([Q_few, E[-1]]), H_few)
    H = best_partner(np.column_stack([Q, q]), np.column_stack([P_few, E[:, -1]]), W_few)
    shifted = target.answer(W, H)
    W = best_partner(P, Q_few, H_few)
    H = best_partner(Q, _bordered(P, p), _bordered(W, p))
    return better(shifted, target.answer(W, H))


def _bordered(factor: Array, weights: Array) -> Array:
    return np.vstack([factor, weights @ factor])
