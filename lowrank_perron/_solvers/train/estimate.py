"""How far an iterate is from the eigenvector, judged by the last three passes.

A pass corrects the train by c in the weighted norm, which is at most ``kappa c`` in the
1-norm. If the corrections fall by a factor rho a pass, those to come add up to
``rho / (1 - rho)`` times that. The estimate is never less than the last correction,
which also puts back what the cuts had taken.

A small probability, or a decay rate, is the mean of some f. The same correction moves
it by at most ``kappa c |f w|``. That bound is a thousand times too large or more, as
the error is spread over far more than f sees. So a small number is believed when it has
stopped changing, provided that it also stands above the bound: below it, it may be at
rest only because the sweeps cannot see it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._results import cores as tt
from ..._types import Array
from ..solution import RATE_ACCURACY, TAIL_ACCURACY, TAIL_DEPTH, Goal
from .mean_field import Marginals, separation
from .problem import Problem
from .sweep import Iterate

_DEFAULT_ERROR = 1e-5  # in the 1-norm: means to seven digits, in a few seconds
# Marginals and the eigenvalue converge faster than the whole, and are what is read.
_MARGINAL_SHARE, _EIGENVALUE_SHARE = 0.02, 0.002
_SLOWEST = 0.95  # the largest rho that is believed
BOUND_SHARE = 1e-3


class Aim(NamedTuple):
    """The 1-norm error to iterate to, and the larger one that still does no harm."""

    error: float
    enough: float
    #: Whether the tails of the marginals must be right.
    tails: bool
    #: Whether this run is to resolve rare states, for the tails or for a decay rate.
    is_deep: bool = False

    @classmethod
    def of(cls, goal: Goal) -> Aim:
        """Keep well below the error allowed to the nonnegative fit, unless told."""
        enough = goal.tol or goal.rank_tol / 10
        return cls(goal.tol or min(_DEFAULT_ERROR, enough / 3), enough, goal.tails)


class Estimate(NamedTuple):
    """An iterate, and how far it is thought to be from the eigenvector."""

    iterate: Iterate
    marginals: Marginals
    eigenvalue: float
    #: In the 1-norm.
    error: float = math.inf
    #: The relative error of a killed chain's decay rate. Zero for other operators.
    decay_error: float = math.inf
    #: The marginal probabilities above this are right to a relative `TAIL_ACCURACY`.
    depth: float = 1.0
    #: The largest slowness seen so far.
    slowness: float = 0.0
    #: The factor by which the run is furthest from one of its aims.
    excess: float = math.inf


def contraction(corrections: Sequence[float]) -> float:
    """Return rho. The two directions differ, so two passes tell more than one."""
    if len(corrections) < 2 or not corrections[0]:
        return 0.0
    ratio = corrections[-1] / corrections[0]
    return min(ratio ** (1 / (len(corrections) - 1)), _SLOWEST)


def unjudged(problem: Problem, iterate: Iterate) -> Estimate:
    """Return an iterate with its marginals and eigenvalue, and no claim to accuracy."""
    eigenvalue = iterate.eigenvalue
    if problem.chain_eigenvalue is not None:
        eigenvalue = problem.chain_eigenvalue
    elif problem.killing:
        eigenvalue = -max(tt.inner(problem.killing, iterate.cores), 0.0)
    marginals = tt.marginals(iterate.cores)
    return Estimate(iterate, marginals, eigenvalue, slowness=iterate.slowness)


def estimated(
    problem: Problem, iterate: Iterate, earlier: Sequence[Estimate], aim: Aim
) -> Estimate:
    """Judge an iterate by the one or two before it."""
    found = unjudged(problem, iterate)
    if not earlier:  # one pass shows nothing: the start may be at rest in its own rank
        return found
    last, correction = earlier[-1], iterate.correction
    rho = contraction([*(e.iterate.correction for e in earlier), correction])
    error = max(correction, rho * last.iterate.correction) * max(1.0, rho / (1 - rho))
    slowness = max(last.slowness, iterate.slowness)
    errors = [error, separation(found.marginals, last.marginals) / _MARGINAL_SHARE]

    decay_error, depth = 0.0, 1.0
    if problem.killing:
        bound = correction * tt.norm(tt.scaled(problem.killing, iterate.weights))
        rate = -found.eigenvalue
        values = -np.array([e.eigenvalue for e in earlier])
        decay_error = float(_relative_error(rate, values, bound))
        if aim.is_deep or bound < rate * RATE_ACCURACY:
            errors.append(decay_error)
    elif moved := abs(found.eigenvalue - last.eigenvalue):
        # An eigenvalue near zero is measured against the gap instead.
        scale = max(abs(found.eigenvalue), 1 / slowness if slowness else 0.0)
        errors.append(moved / (scale or moved) / _EIGENVALUE_SHARE)
    if aim.tails:
        sizes = np.abs(np.concatenate(found.marginals))
        values = np.array([np.concatenate(e.marginals) for e in earlier])
        bounds = correction * np.concatenate(iterate.weights)
        shares = _relative_error(np.concatenate(found.marginals), values, bounds)
        # What cannot be told from zero may be as large as its own error.
        levels = np.maximum(sizes, np.minimum(BOUND_SHARE * bounds, 1.0))
        depth = float(levels[shares > TAIL_ACCURACY].max(initial=0.0))
        if aim.is_deep:
            worst = shares[levels > TAIL_DEPTH].max(initial=0.0)
            errors.append(aim.error * worst / TAIL_ACCURACY)

    excess = max(errors) / aim.error
    if error <= iterate.kappa * iterate.roundoff:
        excess = min(excess, 1.0)
    return Estimate(*found[:3], error, decay_error, depth, slowness, excess)


def _relative_error(
    values: Array | float, earlier: Array, bounds: Array | float
) -> Array:
    """Estimate the relative errors of small means, from their changes and `bounds`."""
    changes = np.abs(earlier - values).max(axis=0)
    errors = np.maximum(changes, BOUND_SHARE * bounds)
    return np.where(values == 0, np.inf, errors / np.abs(values))
