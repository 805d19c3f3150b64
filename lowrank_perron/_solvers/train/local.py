"""The operator projected onto one core, with all the others held fixed.

    A_local = sum over a and b of  L[a] (x) W[a, b] (x) R[b]

L and R are the operator's two ends, projected onto the bases of the two bonds. A core
is held here as (axis, right bond, left bond), in which a product needs no transpose.
"""

from __future__ import annotations

import math

import numpy as np

from ... import _cost
from ..._types import TINY, Array, Map
from . import precondition
from .krylov import gmres, length
from .sites import SHORT, Site, side_by_side

_MOST_STEPS = 100
_KRYLOV_ENTRIES, _FEWEST_STEPS = 2**25, 8  # a quarter of a gigabyte, where that will do
_SETUP = 10  # the steps that the ADI preconditioner saves
#: The slow modes may cost this share of the effort beyond that of an easy core. They
#: are of no use with fewer pairs of bond vectors than so many for each of its states.
_SLOW_SHARE, _EASY, _FEWEST_SLOW = 0.1, 16, 3


class LocalProblem:
    """The projection of a weighted `site` between `left` and `right`.

    `ones` is the constant function, as a flat core. Where a total is conserved, only
    the entries of `allowed` have the right one. An exact inverse is used if it costs
    no more than `effort` steps.
    """

    def __init__(
        self,
        left: Array,
        site: Site,
        right: Array,
        ones: Array,
        allowed: Array | None,
        effort: float,
    ) -> None:
        self.left, self.site, self.right, self.ones = left, site, right, ones
        self.shape = site.size, right.shape[1], left.shape[1]
        self.n_applies, self.is_unsolved = 0, False
        steps = max(_KRYLOV_ENTRIES // ones.size, _FEWEST_STEPS)
        self.steps = min(steps, _MOST_STEPS, ones.size)
        self._right, self._allowed = side_by_side(right), allowed
        self._step_seconds = _cost.core_step(*self.shape, *site.blocks.shape)
        self._effort, self._setup_seconds = effort, 0.0

    @property
    def seconds(self) -> float:
        """The work of the visit to this core."""
        visit = _cost.core_visit(self._step_seconds, self.n_applies)
        return visit + self._setup_seconds

    def means(self, test: Array, trial: Array) -> precondition.Means:
        """Return the operator's means under two flat cores whose product is one."""
        n, _, p = self.shape
        u, x = test.reshape(self.shape), trial.reshape(self.shape)
        on_left = u.reshape(-1, p).T @ x.reshape(-1, p)
        on_right = (u @ x.transpose(0, 2, 1)).sum(axis=0)
        u, x = u.reshape(n, 1, -1), x.reshape(n, -1, 1)
        slices = np.sqrt((u @ u.swapaxes(1, 2)).ravel() + TINY)
        return precondition.Means(
            self.left.reshape(len(self.left), -1) @ on_left.ravel(),
            self.site.between(slices, (u @ x).ravel() / slices),
            self.right.reshape(len(self.right), -1) @ on_right.ravel(),
        )

    def rates(self, means: precondition.Means, value: float) -> tuple[float, float]:
        """Return the residuals that two errors of norm one leave, near the `means`.

        The first is typical of what a cut drops, which is as smooth along the axis as
        the core is. The second is typical of round-off.
        """
        _, s, p = self.shape
        left, right = self.left.trace(0, 1, 2), self.right.trace(0, 1, 2) / (p * s)
        smooth = abs(left @ means.site @ right - value)
        return smooth, max(smooth, abs(left @ self.site.mean_stay @ right - value))

    def apply(self, vector: Array) -> Array:
        """Multiply a flat core."""
        self.n_applies += 1
        half = self.site.half_applied(self.left, vector.reshape(self.shape))
        return (self._right @ half).ravel()

    def correction(
        self,
        residual: Array,
        shift: float,
        border: tuple[Array, Array] | None,
        inverse: Map,
        tolerance: float,
    ) -> Array:
        """Solve ``(A - shift) c = -residual``.

        A `border` is a pair of right and left null vectors, with a product of one. The
        equation then holds but for a multiple of the first, and the second sums c to 0.
        """
        if border:
            right, left = border
            resolved = inverse(right)
            resolved /= left @ resolved

        def solve(vector: Array) -> Array:
            image = inverse(vector)
            if border:  # this takes out the one direction that the inverse magnifies
                image -= (left @ image) * resolved
            return image

        def apply(vector: Array) -> Array:
            image = self.apply(vector := solve(vector))
            image -= shift * vector
            if border:
                image -= (left @ image) * right
            return image

        y, reached = gmres(apply, residual, tolerance, self.steps)
        self.is_unsolved = not reached <= tolerance
        return -solve(y)

    def preconditioner(
        self, means: precondition.Means, core: Array, shift: float
    ) -> Map:
        """Return the best inverse that is worth its cost, near this flat core."""
        (n, s, p), operator = self.shape, (self.left, self.site, self.right, shift)
        if n <= SHORT:
            exact = _cost.core_dense(n * s * p)
        else:
            exact = _cost.core_band(n * s * p, self.site.pattern.block_width(s * p))
        if exact <= self._effort * self._step_seconds:
            self._setup_seconds = exact
            inverse = precondition.exact_inverse(*operator)
        else:
            if (halves := _cost.core_halves(n, s, p)) <= _SETUP * self._step_seconds:
                self._setup_seconds = halves
                inverse = precondition.alternating_inverse(*operator, means)
            else:
                inverse = precondition.separated_inverse(*operator, means)
            saved = _SLOW_SHARE * (self._effort - _EASY) * self._step_seconds
            if (count := _cost.core_dense_within(saved) // n) >= _FEWEST_SLOW * n:
                self._setup_seconds += saved
                pairs = precondition.slow_pairs(core.reshape(self.shape), count)
                inverse = precondition.with_slow_modes(*operator, inverse, pairs)
        if (allowed := self._allowed) is None:
            return inverse
        return lambda vector: allowed * inverse(vector)


def finite_length(vector: Array) -> float:
    if not math.isfinite(size := length(vector)):
        raise np.linalg.LinAlgError("A projection of the operator is singular.")
    return size
