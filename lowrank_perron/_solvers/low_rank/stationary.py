"""The stationary distribution of a chain, and a bound on its error.

With the vector of ones in each basis, the projection conserves mass, so its eigenvalue
is exact. Once the iterate settles, a checker bounds how much the chain can amplify a
residual. The iteration then goes on until the residual times that is small too.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._factored import SVD, normalised, rank_for
from ..._proof.overlap import meeting_rate
from ..._proof.proof import Proof
from ..._results.signed import SignedFactors
from ..._types import EPS
from ..solution import USEFUL_BOUND, Job, Solution
from .entries import entry, highest_entry
from .hitting import hitting_time
from .modes import stationary_mode
from .problem import Problem
from .progress import ErrorEstimator, Resolution, StoppingRule, growth
from .space import Enrichment, Pair, Space

_SETTLING = 1e-4  # the relative residual of an iterate whose peak can serve as a pin
_WELLS = 1e-6  # the faintest direction of the hitting times that is kept
_SAFETY = 0.1  # by which the aim falls beyond what the bound asks for
_DOUBTFUL_STEPS = 2  # idle ones, after which round-off is suspected and measured
_FEW_RETURNS = 100  # a hitting time of no more return times shows no slow mixing


class _Amplification(NamedTuple):
    """A proved bound on the error over the residual, both in the 1-norm."""

    value: float
    #: Whether it is mostly the time to find one state among many.
    is_loose: bool = False
    #: The hitting times, where the wells that they show have yet to enter the space.
    times: SVD | None = None


def solve(
    problem: Problem, space: Space, source: Pair, job: Job
) -> Solution[SignedFactors] | None:
    """Iterate to the distribution that `source` ends in."""
    total, checker = problem.chain_eigenvalue or 0.0, problem.checker
    errors, stopping, resolve = ErrorEstimator(), StoppingRule(job, space), Resolution()
    found, bound, needed, closest = None, None, math.inf, math.inf
    while mode := stationary_mode(space, space.project(source), total, job.monitor):
        X, residual = normalised(space.svd(mode.right)), space.residual(mode.right)
        error = min(errors.estimate(X, residual.norm), mode.amplified(residual.norm))
        error = mode.remainder + (0.0 if space.is_whole else error)
        job.monitor.record(total, error, space.rank)
        matrix = SignedFactors.from_svd(X)
        found = Solution(total, matrix, error, 0.0, space.name, job.goal.enough(X.s))
        found = _with_roundoff(found, space, mode.sensitivity, bound)
        aim = min(space.aim(job.goal, X.s), needed)
        lag = stopping.lag(found, aim)
        last = stopping.is_out(lag, X.s, resolve(aim)) or job.monitor.exhausted

        if checker is None:
            if last or lag <= 1:
                return found
        elif last or lag <= 1 or stopping.idle >= _DOUBTFUL_STEPS:
            if bound is None and residual.norm < _SETTLING * space.norm:
                bound = _amplification(problem, space, X, job)
                if bound.is_loose and not job.monitor.exhausted:
                    found = replace(found, remainder=math.inf)
            if bound is not None and bound.value < math.inf:
                distance = bound.value * checker.residual(total, *X.factors())
                found = _with_roundoff(found, space, mode.sensitivity, bound)
                proof = Proof(total, total, distance)
                found = replace(found, proof=proof, bound_is_loose=bound.is_loose)
                if stopping.lag(found, aim) <= 1:
                    if (
                        distance <= USEFUL_BOUND
                        or bound.is_loose
                        or distance > closest / 2
                    ):
                        return found
                    aim = needed = _SAFETY * min(aim, error) * USEFUL_BOUND / distance
                    closest = distance
                    stopping.restart()
            if job.monitor.exhausted or (bound and bound.value == math.inf):
                return found
            # Drift gives long times too. Only wells stall a run or keep its bound
            # large.
            suspect = space.has_small_core or stopping.idle or found.proof.distance > 1
            if bound is not None and bound.times is not None and (suspect or last):
                space = _with_wells(problem, space, X, bound.times)
                bound, stopping = bound._replace(times=None), StoppingRule(job, space)
                errors = ErrorEstimator()
                continue
            if last:
                return found

        resolve.review(lag, X.s, aim)
        width = growth(X.s, resolve(aim))
        if not space.advance(
            X, [Enrichment(mode.right, resolve(aim), residual, width)]
        ):
            stopping.idle = math.inf
    return found


def _amplification(problem: Problem, space: Space, X: SVD, job: Job) -> _Amplification:
    assert problem.checker is not None
    if rate := meeting_rate(problem.checker):
        return _Amplification(1 / rate)
    pin = highest_entry(X)
    rest = replace(job, budget=job.budget - space.seconds)
    if (proved := hitting_time(problem, X, pin, rest)) is None:
        return _Amplification(math.inf)
    time, times = proved
    U, V = X.factors()
    flux = space.norm * entry(X, pin) / (U.sum(axis=0) @ V.sum(axis=0))
    slow = time * flux > _FEW_RETURNS
    # A small core gives an estimate of the gap, which can stand in for a loose bound
    # once the space holds whatever wells the times show.
    loose = space.has_small_core and not slow
    return _Amplification(time, loose, times if slow or loose else None)


def _with_wells(problem: Problem, space: Space, X: SVD, times: SVD) -> Space:
    """Open a space that keeps the hitting times, as it keeps the vector of ones.

    They are nearly constant on each well, so the projection then conserves the mass of
    each, and the flux between wells is not lost in the error of their shapes.
    """
    U, _, V = times.leading(
        min(rank_for(times.s, _WELLS * times.s[0]), space.capacity // 4)
    )
    anchors = np.c_[np.ones(len(U)), U], np.c_[np.ones(len(V)), V]
    opened = problem.open(anchors, (X.U, X.V))
    opened.seconds += space.seconds
    return opened


def _with_roundoff(
    found: Solution[SignedFactors],
    space: Space,
    sensitivity: float,
    bound: _Amplification | None,
) -> Solution[SignedFactors]:
    known = min(sensitivity, bound.value if bound else math.inf)
    return replace(
        found, roundoff=EPS * space.norm * known if np.isfinite(known) else 0
    )
