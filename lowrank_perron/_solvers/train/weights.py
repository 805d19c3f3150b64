"""The norm in which the sweeps cut and project: weighted, and then damped.

The unknown is x / w, with w an outer product whose squares follow the marginals. A
generator is dissipative in the norm that its stationary distribution weights, and for a
product distribution this is that norm. Where a marginal sinks out of sight, its weights
go on along a power of the mean field's, which falls, but more gently.

Far from a product, no such weights will do: a well has a norm that is exponential in
the number of axes, and the projected operator has spurious unstable modes. So each axis
is also redrawn from w**2, with probability 1 - gamma, before the norm is taken. That
damps a correlation of k axes by gamma**k, and changes neither ranks nor mass. The test
functions become smooth, as the slow eigenfunctions of a chain are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from ..._results import cores as tt
from ..._types import TINY, Array
from .banded import Pattern
from .sites import SHORT

_TEMPER = 0.1  # the power of the mean-field marginal that guides the tails
_GUIDE_SHARE = 0.1  # its share of the squared weights
_LEAST = 1e-6  # that share, and the steepest step, on a short axis
_TINY = 1e-200  # leaves room below the least weight for ratios and squares
# A power of one would make all slices of the tail equal, and is unstable.
_TAIL_ONSET, _TAIL_POWER, _TAIL_FLOOR = 1e-3, 0.9, 1e-40


class Norm(NamedTuple):
    """The Frobenius norm of ``x / w``, after each axis is `damped` towards `ones`."""

    weights: list[Array]
    #: Unit vectors, whose product is the constant function in these coordinates. That
    #: is w if x is a distribution, and 1 / w if it is a function.
    ones: list[Array]
    damping: float = 1.0

    def of(self, x: tt.Cores) -> float:
        """Return the norm of a train."""
        return self._damped_norm(tt.divided(x, self.weights), self.damping)

    def dual(self, f: tt.Cores) -> float:
        """Return the largest product of a train with any that has a norm of one."""
        return self._damped_norm(tt.scaled(f, self.weights), 1 / self.damping)

    def unit(self, x: tt.Cores) -> tt.Cores:
        """Scale x to a norm of one. That of a product may be beyond any float."""
        if tt.rank(x) == 1:
            pairs = zip(x, self.applied(x), strict=True)
            return [core / blas.dnrm2(seen.ravel()) for core, seen in pairs]
        return tt.times(x, 1 / self.of(x))

    def applied(self, x: tt.Cores) -> tt.Cores:
        """Return the train whose Frobenius norm is that of x."""
        return self._damped(tt.divided(x, self.weights), self.damping)

    def _damped(self, x: tt.Cores, damping: float) -> tt.Cores:
        pairs = zip(x, self.ones, strict=True)
        return [damped(c.swapaxes(0, 1), e, damping).swapaxes(0, 1) for c, e in pairs]

    def _damped_norm(self, x: tt.Cores, damping: float) -> float:
        if tt.rank(x) == 1:  # as wells are: all its axes can be taken at once
            flat, starts = np.concatenate(x, axis=None), np.cumsum([0, *tt.shape(x)])
            along = np.add.reduceat(flat * np.concatenate(self.ones), starts[:-1])
            whole = np.hypot.reduceat(np.abs(flat), starts[:-1])
            shares = damping**2 + (1 - damping**2) * (along / (whole + TINY)) ** 2
            return float(np.exp(np.log(whole * np.sqrt(shares)).sum()))
        return tt.norm(self._damped(x, damping))


def damped(array: Array, ones: Array, damping: float) -> Array:
    """Multiply all of the first axis by `damping`, but for its part along `ones`."""
    if damping == 1:
        return array
    flat = array.reshape(len(array), -1)
    along = (ones @ flat)[:, None]
    summed = blas.dgemm(1 - damping, along, ones[None], damping, flat.T)
    return summed.T.reshape(array.shape)


class Weigher:
    """Chooses the weights of an axis, given a `guide` to where its mass may be."""

    #: The share of a state's squared weight that its moves pass on. A move down a cliff
    #: in the weights would be a huge entry of the weighted operator.
    steepest = 1e-2

    def __init__(self, pattern: Pattern, guide: Array) -> None:
        tempered = (guide + _TINY) ** _TEMPER
        # A short axis has no tail to lose sight of.
        share, steepest = (
            (_GUIDE_SHARE, self.steepest) if pattern.size > SHORT else (_LEAST, _LEAST)
        )
        self._floor = share * tempered / tempered.sum()
        moves = (pattern.rows != pattern.columns).astype(float)
        shares = moves / np.maximum(pattern.column_sums(moves), 1)[pattern.columns]
        self._spread = pattern.factorise((1 - moves - steepest * shares)[None])

    def for_marginal(self, marginal: Array) -> Array:
        """Return the weights, of unit norm, that suit a product with this marginal."""
        mass = np.abs(marginal)
        squares = self._spread(self._squares(mass / (mass.sum() or 1.0))[None])[0]
        return np.sqrt(squares / squares.sum())

    def _squares(self, mass: Array) -> Array:
        return mass + self._floor


class RareWeigher(Weigher):
    """Weights that fall almost as fast as the tails, so that those slices stay large.

    Slices where a rare function is large, by its marginal `focus`, are raised further.
    The masses given are those of the slices' norms, noise included. So the next pass
    resolves what this one could not, and the tails are found a few decades a pass.
    """

    steepest = 1e-6

    def __init__(self, pattern: Pattern, focus: Array) -> None:
        super().__init__(pattern, focus)
        self._focus = focus

    def _squares(self, mass: Array) -> Array:
        mass = mass + _TAIL_FLOOR
        # This is the share of the squared norm that each slice is to have.
        share = mass * (1 + _TAIL_ONSET / mass) ** (2 * _TAIL_POWER - 1) + self._focus
        return mass * (mass / share)
