"""The operator projected onto one core, with all the others held orthonormal.

    A_local = sum over a and b of  L[a] (x) W[a, b] (x) R[b]

L and R are the operator's two ends, projected onto the bases of the two bonds. A core
is held here as (axis, right bond, left bond), in which a product needs no transpose.

Each basis holds the weights' own product, so the projection of a generator is again
without loss of mass, and has a null vector: GMRES corrects towards it. Any other
operator is left to Davidson's method, which seeks the rightmost eigenvalue.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ... import _cost
from ..._types import Array
from .krylov import Map, davidson, gmres, length
from .precondition import exact_inverse, mean_field_inverse
from .sites import Site

#: Slow exchanges hide in a small part of the residual, so a looser GMRES saves steps
#: only to lose passes. Davidson's measure is the correction itself, which shows them.
_RESIDUAL_REDUCTION, _CORRECTION_REDUCTION = 0.01, 0.1
_MOST_STEPS = 100
_KRYLOV_ENTRIES, _FEWEST_STEPS = 2**25, 8  # a quarter of a gigabyte, where that will do
_DAVIDSON_SHARE = 4  # it keeps two vectors a step, and solves an eigenproblem in each


class Step(NamedTuple):
    """An improved core of unit norm."""

    core: Array
    eigenvalue: float
    #: The norm of the correction, and that of the residual which called for it.
    change: float
    residual: float
    #: The share of the residual that is left.
    left_over: float


def half_applied(left: Array, matrix: Any, core: Array) -> Array:
    """Apply L and W, and return the array (axis, b and right bond, left bond)."""
    n, s, p = core.shape
    images = core.reshape(n * s, p) @ left.transpose(0, 2, 1)
    return (matrix @ images.reshape(-1, s * left.shape[1])).reshape(
        n, -1, left.shape[1]
    )


def side_by_side(right: Array) -> Array:
    """Return ``[R[0], R[1], ...]``, which completes `half_applied`."""
    return right.transpose(1, 0, 2).reshape(right.shape[1], -1)


def _finite_length(vector: Array) -> float:
    if not np.isfinite(size := length(vector)):
        raise np.linalg.LinAlgError("A projection of the operator is singular.")
    return size


class LocalProblem:
    """The projection between `left` and `right`, of the `site` under `weight`.

    `ones` has the coordinates of the summing functional, in each of the two bonds.
    An exact inverse is used if it costs no more than `effort` steps.
    """

    def __init__(
        self,
        left: Array,
        site: Site,
        weight: Array,
        right: Array,
        ones: tuple[Array, Array],
        effort: float,
    ) -> None:
        self.left, self.site, self.weight, self.right = left, site, weight, right
        self.ones = ones
        self.shape = site.size, right.shape[1], left.shape[1]
        self.total = np.outer(weight, np.outer(ones[1], ones[0])).ravel()
        self.n_applies = 0
        #: The largest entry of the preconditioner: about the operator's norm.
        self.scale = 0.0
        self._matrix, self._right = site.weighted(weight), side_by_side(right)
        steps = max(_KRYLOV_ENTRIES // self.total.size, _FEWEST_STEPS)
        self._steps = min(steps, _MOST_STEPS, self.total.size)
        self._step_seconds = _cost.core_step(*self.shape, *site.blocks.shape)
        self._effort, self._setup_seconds = effort, 0.0

    @property
    def seconds(self) -> float:
        """The work of the visit to this core."""
        return (
            _cost.core_visit(self._step_seconds, self.n_applies) + self._setup_seconds
        )

    def apply(self, vector: Array) -> Array:
        """Multiply a flat core."""
        self.n_applies += 1
        half = half_applied(self.left, self._matrix, vector.reshape(self.shape))
        return (self._right @ half).ravel()

    def towards_null_vector(self, core: Array) -> Step:
        """Improve the core of a generator, whose eigenvalue is zero."""
        x = core.ravel()
        residual = self.apply(x)
        if not (size := _finite_length(residual)):
            return Step(core, 0.0, 0.0, 0.0, 0.0)
        solve = self._preconditioner(core, 0.0)
        resolved = solve(x)
        resolved /= self.total @ resolved

        def massless(vector: Array) -> Array:
            # This takes out the one direction that the inverse magnifies.
            image = solve(vector)
            image -= (self.total @ image) * resolved
            return image

        y, left_over = gmres(
            lambda v: self.apply(massless(v)),
            residual,
            _RESIDUAL_REDUCTION,
            self._steps,
        )
        return self._step(x, x - massless(y), 0.0, size, left_over)

    def towards_perron_vector(self, core: Array, root: float) -> Step:
        """Improve the core of any Metzler operator, whose root is at least `root`."""
        x = core.ravel()
        image = self.apply(x)
        value = float(x @ image)
        if not (size := _finite_length(image - value * x)):
            return Step(core, value, 0.0, 0.0, 0.0)
        steps = max(self._steps // _DAVIDSON_SHARE, min(self._steps, _FEWEST_STEPS))
        solve = self._preconditioner(core, max(value, root))
        value, new, left_over = davidson(
            self.apply, solve, (x, image), self.total, _CORRECTION_REDUCTION, steps
        )
        return self._step(x, new, value, size, left_over)

    def _step(
        self, old: Array, new: Array, value: float, residual: float, left_over: float
    ) -> Step:
        new = new / _finite_length(new)
        core = new.reshape(self.shape)
        return Step(core, value, length(new - old), residual, left_over)

    def _preconditioner(self, core: Array, shift: float) -> Map:
        site, (left_ones, right_ones) = self.site, self.ones
        entries = site.blocks * site.ratios(self.weight)
        operator = self.left, site.pattern, entries, self.right, shift
        seconds = _cost.core_band(core.size, site.pattern.block_width(core[0].size))
        if seconds <= self._effort * self._step_seconds:
            self._setup_seconds = seconds
            solve, self.scale = exact_inverse(*operator)
            return solve
        # The mean field of one bond: all else is summed against the present core.
        sums = site.column_sums * self.weight
        on_right = (core @ left_ones) @ (right_ones @ self.right).T
        on_left = (right_ones @ core) @ (left_ones @ self.left).T
        mixtures = (
            np.einsum("abi,ib->a", sums, on_right),
            np.einsum("abi,ia->b", sums, on_left),
        )
        solve, self.scale = mean_field_inverse(*operator, mixtures)
        return solve
