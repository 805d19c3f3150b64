"""Nonnegative cores to start from, read off a signed train.

Fix the first k indices of a nonnegative array, and what remains, the future of that
past, is nonnegative too. So go from left to right, pick a few futures at each bond as
its states, and replace every other future by a multiple of the nearest of them. That
is exact where the past matters only through a count or a mode, as with a conserved
total, a Markov chain along the axes, or distant wells. Sweeps from a random start
seldom find such states.
"""

from __future__ import annotations

import numpy as np

from ..._results import cores as tt
from ..._types import Array
from .sweeps import LEAST, bonds

_NEW_SHARE = 1e-3  # of new states in the array: too little to spoil the old fit


def from_futures(y: tt.Cores, rank: int, tol: float) -> tt.Cores:
    """Return positive cores near y, with bonds below `rank` where `tol` allows."""
    # In orthonormal coordinates a future is a short row, with its true length.
    y = tt.right_orthogonal(y)
    q, futures, gram = [], np.ones((1, 1)), np.ones((1, 1))
    for core, most in zip(y[:-1], bonds(y, rank), strict=True):
        rows = tt.unfolded(tt.absorbed(futures, core))
        shares, futures = _clustered(rows / np.linalg.norm(rows), most, tol**2 / len(y))
        shares = shares.reshape(len(gram), core.shape[1], -1) + LEAST
        # Pasts of unit norm leave each future with its true weight in the whole.
        gram = tt.unfolded(shares).T @ tt.unfolded(tt.absorbed(gram, shares))
        size = np.sqrt(gram.diagonal())
        gram, futures = gram / size / size[:, None], futures * size[:, None]
        q.append(shares / size)
    return [*q, np.maximum(tt.absorbed(futures, y[-1]), LEAST)]


def _clustered(rows: Array, most: int, allowance: float) -> tuple[Array, Array]:
    """Write each row as a multiple of one of a few, always adding the worst served."""
    squares = np.einsum("ij,ij->i", rows, rows)
    # Nonnegative futures are at acute angles, so a row that opposes the rest is noise.
    missed = squares * (rows @ rows.sum(axis=0) >= 0)
    centres: list[Array] = []
    while not centres or (len(centres) < most and missed.sum() > allowance):
        worst = missed.argmax()
        centres.append(rows[worst] / np.sqrt(squares[worst]))
        missed = np.minimum(missed, squares - np.maximum(rows @ centres[-1], 0) ** 2)
        missed[worst] = 0
    along = np.maximum(rows @ np.transpose(centres), 0)
    nearest = along.argmax(axis=1)[:, None] == np.arange(len(centres))
    return along * nearest, np.array(centres)


def widened(q: tt.Cores, y: tt.Cores, rank: int, tol: float) -> tt.Cores:
    """Add faint states to q, up to `rank`, whose futures are true ones of y."""
    extra = tt.times(from_futures(y, rank - tt.rank(q), tol), _NEW_SHARE)
    most = [1, *bonds(y, rank), 1]
    return [
        core[: most[k], :, : most[k + 1]] + LEAST
        for k, core in enumerate(tt.added(q, extra))
    ]


def from_cores(q: tt.Cores) -> tt.Cores:
    """Return the nonnegative q with its zeros lifted, and in the scale of a sweep."""
    return [core / core.max() + LEAST for core in q]
