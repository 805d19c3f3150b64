"""The mean field of an operator: the product that is at rest under its own averages.

Averaging A over all axes but one leaves a Metzler matrix on that axis, whose Perron
vector is the new factor there. Where the average is a sum, these are the mean-field
equations, which are exact for a product-form network. Where A has a `scaling` that
makes it symmetric, the average is a Rayleigh quotient, and each step raises it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._types import TINY, Array
from .banded import Pattern
from .sites import SHORT, Site

#: One probability vector an axis. Several products are held as the rows of each.
Marginals = list[Array]

_MARGIN = 1e-9  # of the shift above the spectrum, relative to the largest rate
#: A front that moves its axes by less than this, over their number, is too weak to
#: matter; and the visits for each axis that following one may take.
_WEAK_FRONT, _FRONT_VISITS = 0.12, 100
_REACH = 2  # the axes on each side that a change is taken to disturb


class MeanField:
    """The iteration from each row of `starts`, all at once."""

    def __init__(
        self, sites: Sequence[Site], starts: Marginals, scaling: Marginals | None = None
    ) -> None:
        self._sites, self._scaling, self.ends = sites, scaling, list(starts)
        d, count = len(sites), len(starts[0])
        #: The last move of each axis in each row, in the 1-norm.
        self.changes = np.zeros((d, count))
        # At each bond, the averages of all that is before it and all that is after.
        self._before = [np.ones((count, 1, 1))] * (d + 1)
        self._after, self._last = list(self._before), 0
        for k in reversed(range(d)):
            self._after[k] = self._average(k) @ self._after[k + 1]

    @property
    def values(self) -> Array:
        """The eigenvalue of each row."""
        return (self._before[self._last] @ self._after[self._last]).ravel()

    def relax(self, steps: Sequence[float], rest: float) -> MeanField:
        """Make a round for each of `steps`. A row stops once no change is `rest`."""
        is_moving = np.ones(self.changes.shape[1], bool)
        for round_, step in enumerate(steps):
            # The rounds go to and fro, so that one of each two follows any flow.
            for k in range(len(self._sites))[:: (-1) ** round_]:
                self._visit(k, step * is_moving[:, None])
            self.changes *= is_moving
            is_moving &= self.changes.max(axis=0) >= rest
            if not is_moving.any():
                break
        return self

    def follow_fronts(self) -> MeanField:
        """Go to and fro over each stretch of axes that still moves, until it rests.

        A phase that invades a long lane advances less than an axis a round, so whole
        rounds would cost the square of its length. The sweeps cannot do this work: the
        train would have to hold the front at every place on its way.
        """
        d, k, direction = len(self._sites), 0, 1
        is_due = np.ones(d, bool)
        for _ in range(_FRONT_VISITS * d):
            self._visit(k, 1.0)
            is_due[k] = False
            if self.changes[k].max() > _WEAK_FRONT / d:
                is_due[max(k - _REACH, 0) : k + _REACH + 1] = True
            if not is_due.any():
                break
            if direction < 0 or not is_due[k + 1 : k + 2].any():
                direction = -1 if is_due[:k].any() else 1
            k += direction
        return self

    def _visit(self, k: int, step: Array | float) -> None:
        site, p = self._sites[k], self.ends[k]
        before, after = self._before[k], self._after[k + 1]
        mixture = (after @ before).swapaxes(1, 2).reshape(len(p), -1)
        values = mixture @ site.blocks.reshape(mixture.shape[1], -1)
        moves = _inverse_step(site.pattern, values, p) - p
        self.changes[k] = np.abs(moves).sum(axis=1)
        self.ends[k] = p + step * moves
        mean, self._last = self._average(k), k
        self._before[k + 1], self._after[k] = before @ mean, mean @ after

    def _average(self, k: int) -> Array:
        p, left = self.ends[k], np.ones(self._sites[k].size)
        if self._scaling:
            left = p / self._scaling[k] ** 2
            left /= (left * p).sum(axis=1, keepdims=True)
        return self._sites[k].between(left, p)


def _inverse_step(pattern: Pattern, values: Array, vectors: Array) -> Array:
    """Take a step of inverse iteration, shifted past Collatz and Wielandt's bounds.

    Each row of `values` has the entries of a matrix. One that is too costly to
    factorise is split, which keeps the fixed point.
    """
    values, diagonal = -values, pattern.diagonal
    values[:, diagonal] -= values[:, diagonal].min(axis=1, keepdims=True)
    values /= np.abs(values).max(axis=1, keepdims=True) + TINY
    sums, positive = pattern.column_sums(values), vectors + TINY
    ratios = pattern.products(values, positive) / positive
    shift = _MARGIN - np.fmax(sums.min(axis=1), ratios.min(axis=1))[:, None]
    values[:, diagonal] += shift
    if (n := pattern.size) <= SHORT:
        matrices = np.zeros((len(values), n, n))
        matrices[:, pattern.rows, pattern.columns] = values
        images = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    else:
        part, kept = pattern.affordable(len(values))
        solve = part.factorise(values[:, kept])
        if part is not pattern:
            values[:, kept] = 0.0
            excess = ((sums + shift) * vectors).sum(axis=1, keepdims=True)
            vectors = excess * vectors - pattern.products(values, vectors)
        images = solve(vectors)
    return np.abs(images) / np.abs(images).sum(axis=1, keepdims=True)
