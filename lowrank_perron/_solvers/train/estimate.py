"""How far an iterate is from the answer, judged by the pass that made it.

If the residual falls by a factor rho a pass, the corrections to come add up to
``rho / (1 - rho)`` times the last. The estimate is never less than the last, which is
the error of the iterate before. The sweeps' own norm is weaker than the 1-norm, so the
correction is measured again in that.

A decay rate, or a small probability, is the mean of some f. A correction moves it by at
most the product of their dual norms. That bound is a thousand times too large or more,
as the error is spread over far more than f sees. So a small number is believed when it
has stopped changing, provided that it also stands above a thousandth of the bound.
Below that, it may be at rest only because the sweeps cannot see it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._results import cores as tt
from ..._types import EPS, Array
from ..solution import RATE_ACCURACY, TAIL_ACCURACY, TAIL_DEPTH, Goal
from .mean_field import Marginals
from .one_norm import one_norm
from .order import Order
from .problem import Problem
from .sweep import Pass
from .weights import Norm

_DEFAULT_ERROR = 1e-5  # in the 1-norm: means to seven digits, in a few seconds
# Marginals and the eigenvalue converge faster than the whole, and are what is read.
_MARGINAL_SHARE, _EIGENVALUE_SHARE = 0.02, 0.002
_SLOWEST = 0.9  # the largest rho that is believed
_LEAST_HOPE = 0.1  # the most that a pass is believed to gain on them
_BOUND_SHARE = 1e-3
_FLAT_SHARE = 1e-3  # of the weights that the 1-norm is sampled by


class Tolerances(NamedTuple):
    """The relative error to iterate to, and the larger one that still does no harm.

    It is of the train in the 1-norm, unless only the root or only a mean is wanted.
    """

    error: float
    enough: float
    tails: bool = False
    is_root: bool = False
    #: Returns the function whose mean is wanted, for an order of the axes.
    observed: Callable[[Order], tt.Cores] | None = None

    @classmethod
    def of(cls, goal: Goal) -> Tolerances:
        """Keep well below the error allowed to the nonnegative fit, unless told."""
        enough = goal.tol or goal.rank_tol / 10
        error = goal.tol or min(_DEFAULT_ERROR, enough / 3)
        return cls(error, enough, goal.tails, goal.root_only)

    @property
    def mean_error(self) -> float:
        """The relative error to which a mean or a decay rate is taken."""
        return (
            self.error if self.is_number else min(10 * self.error, RATE_ACCURACY / 10)
        )

    @property
    def is_number(self) -> bool:
        return self.is_root or self.observed is not None


class Estimate(NamedTuple):
    """An iterate, and how far it is thought to be from the answer."""

    #: They sum to one, unless only the root is wanted.
    cores: tt.Cores
    marginals: Marginals
    #: That of the operator, less the level.
    eigenvalue: float
    #: The mean of the observed function, or else of the killing, or else zero.
    mean: float
    last: Pass | None = None
    #: What the aim is about.
    error: float = math.inf
    #: The largest change of a marginal, in the 1-norm.
    shift: float = math.inf
    #: Absolute.
    eigenvalue_error: float = math.inf
    #: Relative.
    mean_error: float = math.inf
    #: The marginal probabilities above this are right to a relative `TAIL_ACCURACY`.
    depth: float = 1.0
    #: The error by the strictest of the measures that the run aims at.
    worst: float = math.inf


class Estimator:
    """Judges each iterate by the one before. If `is_deep`, rare states count too."""

    def __init__(
        self, problem: Problem, aim: Tolerances, is_deep: bool, rng: np.random.Generator
    ) -> None:
        self._problem, self._aim, self._is_deep, self._rng = problem, aim, is_deep, rng
        self.observed = (
            problem.joining.cores(aim.observed(problem.order))
            if aim.observed
            else problem.killing
        )
        self._changes = 0.0, 0.0

    def unjudged(self, cores: tt.Cores, last: Pass | None = None) -> Estimate:
        """Return an iterate with its numbers, and no claim to accuracy."""
        problem = self._problem
        if law := tt.with_unit_sum(cores):
            cores = law
        elif not self._aim.is_root:
            raise np.linalg.LinAlgError("The train has lost its mass.")
        mean = tt.inner(self.observed, cores) if self.observed else 0.0
        value = 0.0 if problem.equation.is_chain or not last else last.value
        eigenvalue = value * problem.unit
        if problem.killing and not self._is_variational(last):
            eigenvalue = -mean  # which has no cancellation
        return Estimate(cores, tt.marginals(cores), eigenvalue, mean, last)

    def _is_variational(self, last: Pass | None) -> bool:
        """Say whether the root is a Rayleigh quotient that is clear of round-off."""
        is_symmetric = self._problem.equation.is_symmetric and not self._is_deep
        return bool(is_symmetric and last and abs(last.value) > EPS**0.5 * last.rate)

    def judged(
        self, cores: tt.Cores, last: Pass, norm: Norm, before: Estimate, rho: float
    ) -> Estimate:
        """Judge the `cores` of a pass, whose residual fell by the factor `rho`."""
        found, aim = self.unjudged(cores, last), self._aim
        rho = min(rho, _SLOWEST)
        gain = max(1.0, rho / (1 - rho))
        # Marginals and roots are taken to gain with the residual, but less surely.
        hope = min(gain, max(_LEAST_HOPE, 3 * rho)) if rho else gain
        pairs = zip(found.marginals, before.marginals, strict=True)
        shift = max(float(np.abs(p - q).sum()) for p, q in pairs)
        # The sweeper's train has unit norm, and this is its correction at unit mass.
        reach = max(last.change, EPS) / abs(tt.total(cores) or math.nan)

        # A number can stand still for a pass by chance, so the change before counts.
        changes = (
            abs(found.mean - before.mean),
            abs(found.eigenvalue - before.eigenvalue),
        )
        is_variational = self._is_variational(last)  # then it can only rise
        memory = 1.0 if self._is_deep else 0.0 if is_variational else rho
        drift, moved = (
            gain * max(a, memory * b)
            for a, b in zip(changes, self._changes, strict=True)
        )
        self._changes = changes

        mean_error = unseen = 0.0
        if self.observed and (aim.observed or not is_variational):
            size = abs(found.mean) or math.nan
            unseen = _finite(_BOUND_SHARE * reach * norm.dual(self.observed) / size)
            mean_error = max(_finite(drift / size), unseen)
        if self._problem.killing and mean_error:
            moved = _finite(mean_error * abs(found.eigenvalue))
        elif not self._problem.equation.is_chain:
            moved += EPS * last.rate * self._problem.unit

        # What a pass cannot see is left to a deep run, once the rest has settled.
        is_seen, depth = self._is_deep or unseen < aim.mean_error, 1.0
        if aim.is_number:
            error = mean_error
            if aim.is_root:
                if is_variational and rho:  # it gains with the square of the residual
                    moved *= max(_LEAST_HOPE, 3 * rho**2 / (1 - rho**2)) / gain
                root = abs(found.eigenvalue + self._problem.level)
                error = _finite(moved / (root or math.nan))
            rest = math.inf if is_seen else aim.error * shift / _DEFAULT_ERROR
            return Estimate(
                *found[:5], error, shift, moved, mean_error, 1.0, min(error, rest)
            )

        error = gain * self._distance(found, before, shift)
        errors = [error, hope * shift / _MARGINAL_SHARE]
        if mean_error:
            errors.append(mean_error * aim.error / aim.mean_error if is_seen else 0.0)
        else:  # an eigenvalue near zero is measured against the gap instead
            gap = self._problem.unit / last.slowness if last.slowness else math.inf
            scale = max(abs(found.eigenvalue), gap) * _EIGENVALUE_SHARE
            errors.append(hope / gain * moved / scale)
        if aim.tails:
            depth, tail_error = _tails(found, before, norm, reach)
            errors.append(
                aim.error * tail_error / TAIL_ACCURACY if self._is_deep else 0.0
            )
        return Estimate(*found[:5], error, shift, moved, mean_error, depth, max(errors))

    def _distance(self, found: Estimate, before: Estimate, shift: float) -> float:
        """Estimate the 1-norm of the correction, once the marginals make it matter."""
        if shift > self._aim.enough:
            return shift / _MARGINAL_SHARE
        difference = tt.added(found.cores, tt.times(before.cores, -1.0))
        weights = sampling_weights(found.marginals)
        return max(shift, _finite(one_norm(difference, weights, self._rng)))


def sampling_weights(marginals: Marginals) -> list[Array]:
    """Return weights of unit norm, whose squares are nearly the marginals."""
    squares = (np.abs(p) / np.abs(p).sum() + _FLAT_SHARE / len(p) for p in marginals)
    return [np.sqrt(s / s.sum()) for s in squares]


def _tails(
    found: Estimate, before: Estimate, norm: Norm, reach: float
) -> tuple[float, float]:
    """Return the depth to which the marginals hold, and their worst promised error."""
    new, old = (np.concatenate(e.marginals) for e in (found, before))
    unseen = _BOUND_SHARE * reach * np.concatenate(norm.weights) / norm.damping
    errors = np.where(new == 0, np.inf, np.maximum(abs(new - old), unseen) / abs(new))
    # What cannot be told from zero may be as large as its own error.
    levels = np.maximum(abs(new), np.minimum(unseen, 1.0))
    depth = levels[errors > TAIL_ACCURACY].max(initial=0.0)
    return float(depth), float(errors[levels > TAIL_DEPTH].max(initial=0.0))


def _finite(error: float) -> float:
    """Return an error that could not be computed as an infinite one."""
    return math.inf if math.isnan(error) else error
