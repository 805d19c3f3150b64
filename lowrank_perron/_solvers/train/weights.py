"""The weights of one axis. The sweeps solve for x / w, with w their outer product.

By Cauchy and Schwarz, a relative error in the 1-norm of x is at most

    kappa = |x / w|_2 |w|_2 / |x|_1

times that in the Frobenius norm of x / w. Without weights kappa grows exponentially
with the number of axes. It is least when each ``w[i]**2`` is in proportion to the norm
of slice i of x, weighted along the other axes, and then is one for a product.

The same choice keeps the projections stable, as a generator is dissipative in the norm
that its stationary distribution weights. That is lost where the weights level off, or
fall faster than x does. So where the slices sink into the noise, the weights go on
along a power of the mean-field marginal, which falls, but more gently.
"""

from __future__ import annotations

import numpy as np

from ..._types import Array
from .banded import Pattern

_TEMPER = 0.1  # the power of the mean-field marginal that guides the tails
_GUIDE_SHARE = 0.1  # its share of the squared weights
_TINY = 1e-200  # leaves room below the least weight for ratios and squares
# A power of one would make all slices of the tail equal, and is unstable.
_TAIL_ONSET, _TAIL_POWER, _TAIL_FLOOR = 1e-3, 0.9, 1e-40


class Weigher:
    """Chooses the weights of an axis, given a `guide` to where its mass may be."""

    #: The share of a state's squared weight that its moves pass on. A move down a cliff
    #: in the weights would be a huge entry of the weighted operator.
    steepest = 1e-2

    def __init__(self, pattern: Pattern, guide: Array) -> None:
        tempered = (guide + _TINY) ** _TEMPER
        self._floor = _GUIDE_SHARE * tempered / tempered.sum()
        moves = (pattern.rows != pattern.columns).astype(float)
        shares = moves / np.maximum(pattern.column_sums(moves), 1)[pattern.columns]
        self._spread = pattern.factorise((1 - moves - self.steepest * shares)[None])

    def for_marginal(self, marginal: Array) -> Array:
        """Return the weights, of unit norm, that suit a product with this marginal."""
        mass = np.abs(marginal)
        squares = self._spread(self._squares(mass / (mass.sum() or 1.0))[None])[0]
        return np.sqrt(squares / squares.sum())

    def for_slices(self, norms: Array, weight: Array, noise: float) -> Array:
        """Return new weights, from the `norms` of the slices under the present ones.

        The slices together have unit norm, and an error of norm `noise`.
        """
        signal = norms**2 / (norms**2 + noise**2 / len(norms) + _TINY)
        return self.for_marginal(signal * norms * weight)

    def _squares(self, mass: Array) -> Array:
        return mass + self._floor


class TailWeigher(Weigher):
    """Weights that fall almost as fast as the tails, so that those slices stay large.

    A slice that is only noise gets a weight in proportion, which makes the next pass
    resolve it. So the tails are found from the top down, a few decades a pass.
    """

    steepest = 1e-6

    def for_slices(self, norms: Array, weight: Array, noise: float) -> Array:
        return self.for_marginal(norms * weight)

    def _squares(self, mass: Array) -> Array:
        mass = mass + _TAIL_FLOOR
        return mass * (mass / (mass + _TAIL_ONSET)) ** (2 * _TAIL_POWER - 1)
