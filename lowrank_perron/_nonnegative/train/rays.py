"""Choosing, among weighted rows of unit length, a few whose cone is near them all.

The use of a row is its mass times its distance from the cone of the others. Rows are
added greedily, more than may stay, and the least useful are then dropped one by one.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from ..._cost import seconds
from ..._types import TINY, Array
from .futures import thinned

_SPARE = 2  # times as many rows are added as may stay
_POOL = 256  # rows among which they are chosen, beside a few for each state
_NEGLIGIBLE = 1e-2  # of the loss allowed: lighter rows, all together, need no solve


def extreme_rays(
    rows: Array,
    masses: Array,
    before: int,
    rank: int,
    loss: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return at most `rank` rows, each of more use than `loss`, and weights on them.

    `before` is the number that the last bond had, which is about what to expect.
    """
    light = min(_NEGLIGIBLE * loss / len(masses), masses.max() / 2)
    pool = heavy = np.flatnonzero(masses > light)
    served = masses[pool]
    if len(pool) > _SPARE * before:
        drawn, weights = thinned(np.sqrt(served), _POOL + 4 * before, rng)
        added, served = _grown(rows[pool[drawn]], served[drawn] * weights, rank, loss)
        pool = pool[drawn[added]]
    kept, known, is_known = _pruned(rows[pool], served, rank, loss)
    chosen = pool[kept]

    shares = np.zeros((len(rows), len(chosen)))
    shares[pool[is_known]] = known[is_known]
    basis = rows[chosen].T.copy()
    for row in heavy[~shares[heavy].any(axis=1)]:
        shares[row] = _projected(basis, rows[row])[0]
    lost = np.flatnonzero(~shares.any(axis=1))
    shares[lost, (rows[lost, :-1] @ basis[:-1]).argmax(axis=1)] = 1.0
    return chosen, shares


def rays_seconds(count: int, width: int, rank: int) -> float:
    """Return the nominal time of `extreme_rays` for so many rows of this width."""
    solves = count + min(count, _POOL + 4 * rank)
    return solves * seconds(10, 4 * width * rank * min(width, rank), 10 * width * rank)


def _grown(rows: Array, masses: Array, rank: int, loss: float) -> tuple[Array, Array]:
    """Add the worst served row in turn. Return those, and the mass that each serves.

    A row's miss only falls as rows are added, so it is renewed only when it leads.
    """
    most = min(_SPARE * rank, len(rows))
    misses, renewed = masses.copy(), np.zeros(len(rows), int)
    shares, added, count = np.zeros((len(rows), most)), np.zeros(most, int), 0
    basis = rows[:0].T
    while count < most and _SPARE * misses.sum() > loss * count:
        j = int(misses.argmax())
        if renewed[j] == count:
            shares[j], misses[j], added[count] = np.arange(most) == count, 0.0, j
            count += 1
            basis = rows[added[:count]].T.copy()
        else:
            shares[j, :count], distance = _projected(basis, rows[j])
            misses[j], renewed[j] = masses[j] * distance, count
    served = (masses / (shares.sum(axis=1) + TINY)) @ shares
    return added[:count], served[:count]


def _pruned(rows: Array, masses: Array, rank: int, loss: float) -> tuple[Array, ...]:
    """Drop the least useful row in turn, and pass its mass to those that serve it.

    Return which are kept, every row's weights on them, and which of those still hold.
    A row's distance changes only if a row that served it is dropped, and then grows.
    """
    count, masses, columns = len(rows), masses.copy(), rows.T.copy()
    shares, distances = np.zeros((count, count)), np.zeros(count)
    kept, is_known, uses = np.ones(count, bool), np.zeros(count, bool), np.zeros(count)
    while count > 1:
        j = int(uses.argmin())
        if count <= rank and uses[j] > loss:
            break
        kept[j] = False
        if is_known[j]:
            count -= 1
            masses += masses[j] / (shares[j].sum() + TINY) * shares[j]
            is_known &= shares[:, j] == 0
            uses = np.where(kept, masses * distances, np.inf)
        else:
            shares[j] = 0.0
            shares[j, kept], distances[j] = _projected(columns[:, kept], rows[j])
            kept[j], is_known[j], uses[j] = True, True, masses[j] * distances[j]
    shares[kept] = np.eye(len(rows))[kept]
    return kept, shares[:, kept], is_known | kept


def _projected(basis: Array, row: Array) -> tuple[Array, float]:
    """Return the weights of the nearest point of a cone, and its distance."""
    try:
        return nnls(basis, row, maxiter=10 * basis.shape[1] + 30)
    except (RuntimeError, np.linalg.LinAlgError):  # round-off made it cycle
        return np.zeros(basis.shape[1]), 1.0
