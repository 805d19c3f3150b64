"""What a visit to a core solves: the forward equation, or the backward one.

Each takes a flat core and the projection of the source, and reduces the residual to an
absolute tolerance. A relative one would not do: the error of a slow mode leaves a
residual that is smaller than the others' by the spectral gap.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..._types import Array, Map
from .krylov import davidson, length
from .local import LocalProblem, finite_length

_DAVIDSON_STEPS = 8  # each solves an eigenproblem, so GMRES is the cheaper after them


class Step(NamedTuple):
    """An improved core."""

    core: Array
    #: The eigenvalue of the forward equation, or the constant of the backward one.
    value: float
    #: The norm of the residual before, and of the correction relative to the core.
    residual: float
    change: float
    #: See `LocalProblem.rates`.
    cut_rate: float
    rate: float


@dataclass(frozen=True)
class Forward:
    """``A x + source = value * x``, for the rightmost value and a unit vector x."""

    #: Whether A conserves mass, so that the equation is linear.
    is_chain: bool
    is_symmetric: bool

    def improve(
        self, problem: LocalProblem, x: Array, source: Array, tolerance: float
    ) -> Step:
        start = x = x / finite_length(x)
        image, test = problem.apply(x) + source, self._test(problem, x)
        value, means = test @ image, problem.means(test, x)
        if (before := finite_length(image - value * x)) > tolerance:
            if self.is_chain:
                x = x + problem.quick_correction(
                    image - value * x, value, (x, test), (means, x), tolerance
                )
            else:
                inverse, pair = problem.preconditioner(means, x, value), (x, image)
                x, image = self._rightmost(problem, inverse, pair, source, tolerance)
                test = self._test(problem, x)
                value = test @ image
                if length(residual := image - value * x) > tolerance:  # Newton's method
                    x = x + problem.correction(
                        residual, value, (x, test), inverse, tolerance
                    )
            x = x / finite_length(x)
            test = self._test(problem, x)
        value -= test @ source
        return Step(x, value, before, length(x - start), *problem.rates(means, value))

    def _test(self, problem: LocalProblem, x: Array) -> Array:
        """Return a guess at the left eigenvector, whose product with x is one."""
        return x if self.is_symmetric else problem.ones / (problem.ones @ x)

    def _rightmost(
        self,
        problem: LocalProblem,
        inverse: Map,
        start: tuple[Array, Array],
        source: Array,
        tolerance: float,
    ) -> tuple[Array, Array]:
        """Take Davidson's steps, since Newton's would go to the nearest eigenvalue."""
        x, image = start
        test, total = self._test(problem, x), problem.ones

        def feed(vector: Array) -> Array:
            # The source as a linear map, which is symmetric if A is.
            fed = (test @ vector) * source
            return fed + (source @ vector) * test if self.is_symmetric else fed

        x, image = davidson(
            lambda vector: problem.apply(vector) + feed(vector),
            inverse,
            (x, image - source + feed(x)),
            None if self.is_symmetric else total,
            tolerance,
            min(problem.steps, _DAVIDSON_STEPS),
        )
        # The mass of a symmetric problem's vector can be below round-off.
        sign = -1.0 if (source if self.is_symmetric else total) @ x < 0 else 1.0
        return sign * x, sign * (image - feed(x)) + source


@dataclass(frozen=True)
class Backward:
    """``A h + source = 0``; or, if A takes constants to zero, that it be a constant."""

    has_constant: bool

    def improve(
        self, problem: LocalProblem, h: Array, source: Array, tolerance: float
    ) -> Step:
        ones, residual = problem.ones, problem.apply(h) + source
        constant = ones @ residual if self.has_constant else 0.0
        residual -= constant * ones
        means = problem.means(ones, ones)
        rates = problem.rates(means, 0.0)
        if (before := finite_length(residual)) <= tolerance:
            return Step(h, constant, before, 0.0, *rates)
        border = (ones, ones) if self.has_constant else None
        change = problem.quick_correction(residual, 0.0, border, (means, h), tolerance)
        h = h + change
        if self.has_constant:
            constant = ones @ (problem.apply(h) + source)
        return Step(h, constant, before, length(change) / finite_length(h), *rates)
