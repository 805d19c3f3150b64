"""The operator projected onto one core, with all the others held fixed.

    A_local = sum over a and b of  L[a] (x) W[a, b] (x) R[b]

L and R are the operator's two ends, projected onto the bases of the two bonds. A core
is held here as (axis, right bond, left bond), in which a product needs no transpose.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from ... import _cost
from ..._types import TINY, Array, Map
from . import precondition
from .krylov import gmres, length
from .sites import SHORT, Site, side_by_side

#: A pair of right and left null vectors, with a product of one.
Border = tuple[Array, Array] | None

_MOST_STEPS = 100
_KRYLOV_ENTRIES, _FEWEST_STEPS = 2**25, 8  # a quarter of a gigabyte, where that will do
_USUAL_EFFORT, _GREAT_EFFORT = 10, 400
_ADI_STEPS = 10  # those that the ADI preconditioner saves
#: The slow modes may cost this share of the effort beyond that of an easy core. They
#: are of no use with fewer pairs of bond vectors than so many for each of its states.
_SLOW_SHARE, _EASY_EFFORT, _FEWEST_SLOW = 0.1, 16, 3
#: The entries of a core at which single precision pays, its relative error in a product
#: with the operator, and the most that it is asked to reduce a residual by.
_LARGE, _SINGLE_NOISE, _SINGLE_REACH = 2000, 3e-7, 1e-5


@dataclass
class History:
    """What the earlier visits to an axis have shown."""

    #: The Krylov steps that an exact inverse can be expected to save.
    effort: float = _USUAL_EFFORT
    #: Whether single precision has failed.
    is_stiff: bool = False


class LocalProblem:
    """The projection of a weighted `site` between `left` and `right`.

    `ones` is the constant function, as a flat core. Where a total is conserved, only
    the entries of `allowed` have the right one. The solves add to the `history`.
    """

    def __init__(
        self,
        left: Array,
        site: Site,
        right: Array,
        ones: Array,
        allowed: Array | None,
        history: History,
    ) -> None:
        self.left, self.site, self.right, self.ones = left, site, right, ones
        self.shape = n, s, p = site.size, right.shape[1], left.shape[1]
        self.n_applies, self._is_unsolved = 0, False
        steps = max(_KRYLOV_ENTRIES // ones.size, _FEWEST_STEPS)
        self.steps = min(steps, _MOST_STEPS, ones.size)
        self._right, self._allowed = side_by_side(right), allowed
        self._history, self._setup_seconds = history, 0.0
        self._step_seconds = _cost.core_step(*self.shape, *site.blocks.shape)
        if n <= SHORT:
            self._exact = _cost.core_dense(ones.size)
        else:
            self._exact = _cost.core_band(ones.size, site.pattern.block_width(s * p))
        self._is_exact = self._exact <= history.effort * self._step_seconds

    def record(self) -> None:
        """End the visit, and leave its effort in the history."""
        effort = _GREAT_EFFORT if self._is_unsolved else 2 * self.n_applies
        self._history.effort = max(self._history.effort, effort)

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

    def quick_correction(
        self,
        residual: Array,
        shift: float,
        border: Border,
        near: tuple[precondition.Means, Array],
        tolerance: float,
    ) -> Array:
        """Find the `correction` in single precision, if that is seen to be enough.

        It takes half the time. But its round-off leaves a residual in proportion to the
        correction, which a slow mode makes large. `near` is for the `preconditioner`.
        """
        (means, core), size = near, length(residual)
        is_large = self.ones.size >= _LARGE and not self._is_exact
        if is_large and tolerance > _SINGLE_REACH * size and not self._history.is_stiff:
            left, right, unit = map(_single, (self.left, self.right, residual / size))
            twin = LocalProblem(
                left, self.site.single, right, self.ones, self._allowed, self._history
            )
            rough = precondition.Means(*map(_single, means))
            with contextlib.suppress(np.linalg.LinAlgError):
                found = size * twin.correction(
                    unit,
                    float(shift),
                    border and (_single(border[0]), _single(border[1])),
                    twin.preconditioner(rough, core, shift),
                    tolerance / size,
                ).astype(float)
                self.n_applies += twin.n_applies
                self._setup_seconds += twin._setup_seconds
                noise = _SINGLE_NOISE * self.rates(means, shift)[1] * length(found)
                if noise <= tolerance and not twin._is_unsolved:
                    return found
            self._history.is_stiff = True
        inverse = self.preconditioner(means, core, shift)
        return self.correction(residual, shift, border, inverse, tolerance)

    def correction(
        self,
        residual: Array,
        shift: float,
        border: Border,
        inverse: Map,
        tolerance: float,
    ) -> Array:
        """Solve ``(A - shift) c = -residual``.

        With a `border`, the equation holds but for a multiple of its first vector, and
        its second sums c to 0.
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
        self._is_unsolved = not reached <= tolerance
        return -solve(y)

    def preconditioner(
        self, means: precondition.Means, core: Array, shift: float
    ) -> Map:
        """Return the best inverse that is worth its cost, near this flat core."""
        (n, s, p), operator = self.shape, (self.left, self.site, self.right, shift)
        step, halves = self._step_seconds, _cost.core_halves(n, s, p)
        if self._is_exact:
            self._setup_seconds += self._exact
            inverse = precondition.exact_inverse(*operator)
        elif halves <= _ADI_STEPS * step:
            self._setup_seconds += halves
            inverse = precondition.alternating_inverse(*operator, means)
        else:
            inverse = precondition.separated_inverse(*operator, means)
        budget = _SLOW_SHARE * (self._history.effort - _EASY_EFFORT) * step
        count = 0 if self._is_exact else _cost.core_dense_within(budget) // n
        if count >= _FEWEST_SLOW * n:
            self._setup_seconds += budget
            pairs = precondition.slow_pairs(core.reshape(self.shape), count)
            inverse = precondition.with_slow_modes(*operator, inverse, pairs)
        if (allowed := self._allowed) is None:
            return inverse
        return lambda vector: allowed * inverse(vector)


def _single(array: Array) -> Array:
    return array.astype(np.float32)


def finite_length(vector: Array) -> float:
    if not math.isfinite(size := length(vector)):
        raise np.linalg.LinAlgError("A projection of the operator is singular.")
    return size
