"""The k at which the Perron root of ``F / k - M`` is zero.

With ``t = 1 / k``, the root of the Metzler operator ``t F - M`` rises with t, and is
negative exactly where k is less than ``1 / t`` (Thieme, SIAM J. Appl. Math. 70, 2009).
It need not be convex, and is flat where a part without births dominates, so the secant
method is kept within a bracket. Each solve starts from the last. A proved sign of the
root on either side of the zero then proves a bracket on k.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._classify import Classification
from ..._operators.grid import GridOperator, is_black_box
from ..._proof.proof import Proof
from ..._results.signed import Signed
from ..._types import EPS
from ..pairing import distance, pairing, unit
from ..solution import QUICK_PROOF, TIE, Fault, Job, Solution
from . import signs

#: Solves an operator, or returns None to give up the search.
Perron = Callable[[GridOperator, Job], "Solution | None"]

_ACCURACY = 1e-9  # of the last step; the zero of its secant is far more accurate
_TOL = 1e-7  # of each eigenmatrix on two axes, since k is only as good as the roots
_TOL_OVER_ROOTS = 10  # the same, where only k is wanted, over the error asked of k
_LEAP = 16.0  # the most that t changes by, while the zero is known on one side only
_ROUNDINGS = 4  # of an entry of ``t F - M``, as the terms are scaled and merged
_WIDENING, _WIDENINGS = 8, 3  # of a bracket that is not proved


class _GivenUp(Exception):
    """The route has no answer within its budget."""


class _Point(NamedTuple):
    t: float
    solution: Solution
    vector: Signed

    @property
    def root(self) -> float:
        return self.solution.eigenvalue

    @property
    def spread(self) -> float:
        """How far the proved ends are from the root, or zero if there are none."""
        low, high = self.solution.proof.bounds
        return max(high - self.root, self.root - low) if high - low < math.inf else 0.0


def solve(
    F: GridOperator,
    M: GridOperator,
    job: Job,
    perron: Perron,
    obstacle: str,
    guess: float | None,
) -> Solution | None:
    """Search from the `guess` of k. An `obstacle` is what leaves the signs unproved."""
    search = _SecantSearch(F, M, job, perron)
    try:
        if not search.has_births:
            return search.without_births(obstacle)
        last, zero, slope, lag = search.converge(guess)
        found = last.solution
        proof, fault = Proof(obstacle=obstacle or found.proof.obstacle), found.fault
        if math.isinf(zero):
            fault = Fault.NO_BIRTHS
        elif not (obstacle or job.monitor.exhausted) and found.proof.holds:
            proof, has_crossed = search.bracket(last, zero, slope)
            if has_crossed and found.unique:
                fault = fault or Fault.NO_GAP
    except _GivenUp:
        return None
    return replace(
        found,
        eigenvalue=1 / zero,
        remainder=found.remainder + lag,
        eigenvalue_error=_error_of_k(last, zero, slope),
        route=f"{found.route}, at the k where F / k - M has the root zero",
        fault=fault,
        proof=proof,
    )


def _error_of_k(last: _Point, zero: float, slope: float) -> float:
    """Add the last step to what the error of the last root does to the zero."""
    if not (slope > 0 and 0 < zero < math.inf):
        return math.inf
    error = min(last.solution.eigenvalue_error, last.spread or math.inf)
    return (abs(zero - last.t) + error / slope) / zero / zero


class _SecantSearch:
    def __init__(
        self, F: GridOperator, M: GridOperator, job: Job, perron: Perron
    ) -> None:
        self._F, self._M, self._job, self._perron = F, M, job, perron
        self._sizes = _size(F), _size(M)
        self.has_births = self._sizes[0] > 0

    def without_births(self, obstacle: str) -> Solution:
        """Return k = 0, of which anything is an eigenmatrix, once M is checked."""
        found = self._at(0.0, None).solution
        is_proved = not obstacle and found.proof.bounds[1] < -self._noise(0.0)
        proof = Proof(0.0, 0.0) if is_proved else Proof(obstacle=obstacle)
        route = "k is zero, since F is"
        return replace(
            found,
            eigenvalue=0.0,
            route=route,
            unique=False,
            proof=proof,
            eigenvalue_error=0.0,
        )

    def _noise(self, t: float) -> float:
        """Bound what the errors of forming ``t F - M`` do to its root."""
        errors = [
            (_ROUNDINGS * EPS + misfit.relative) * size + misfit.absolute
            for misfit, size in zip(
                (self._F._misfit, self._M._misfit), self._sizes, strict=True
            )
        ]
        return t * errors[0] + errors[1]

    def _at(self, t: float, near: _Point | None) -> _Point:
        operator, goal, start = self._F * t - self._M, self._job.goal, self._job.start
        # Compressing an answer at full size would cost more than it saves as a start.
        if near and not near.vector.is_whole:
            start = near.vector
        # The root is meant to be zero, so it can have no relative accuracy.
        finer = replace(goal, rate=False, root_only=False, proof_seconds=QUICK_PROOF)
        if goal.root_only and goal.tol:
            finer = replace(finer, tol=min(_TOL_OVER_ROOTS * goal.tol, goal.enough()))
        elif goal.tol is None and len(operator.grid_shape) == 2:
            finer = replace(finer, tol=min(_TOL, goal.enough()))
        job = replace(
            self._job, goal=finer, facts=Classification(operator), start=start
        )
        with self._job.monitor.aside() as aside:
            if (found := self._perron(operator, replace(job, monitor=aside))) is None:
                raise _GivenUp
        if t == 0 and found.eigenvalue >= -self._noise(0.0):
            raise ValueError(signs.SINGULAR)
        found = replace(found, enough=max(found.enough, goal.enough()))
        return _Point(t, found, unit(found.matrix))

    def _first_trial(self) -> float:
        """Return the least Rayleigh quotient of a flat vector and of a bump."""
        shape = self._F.grid_shape
        bumps = [np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape]
        quotients = []
        for vectors in bumps, [np.ones(n) for n in shape]:
            x = Signed.product([v / np.linalg.norm(v) for v in vectors])
            born, lost = pairing(x, self._F, x), pairing(x, self._M, x)
            if born > 0 and lost > self._noise(0.0):
                quotients.append(lost / born)
        return min(quotients, default=self._sizes[1] / self._sizes[0])

    def converge(self, guess: float | None) -> tuple[_Point, float, float, float]:
        """Return the last point, the zero, the slope, and the eigenmatrix's lag."""
        monitor, low, high = self._job.monitor, -math.inf, math.inf
        t = 1 / guess if guess and guess > 0 else self._first_trial()
        previous = None
        while True:
            point = self._at(t, previous)
            low, high = (t, high) if point.root < 0 else (low, t)
            if previous is None:  # exact if the operator is symmetric
                slope = pairing(point.vector, self._F, point.vector)
            else:
                slope = (point.root - previous.root) / (t - previous.t)
            step = math.copysign(math.inf, -point.root)
            if slope > 0:
                step = -point.root / slope
            change = min(abs(step), high - low) / t if t else math.inf
            zero = min(max(t + step, low), high) if change < 1 else t
            if monitor.exhausted:  # an earlier route has used up the steps
                return point, zero, slope, math.inf
            monitor.record(1 / zero if zero else math.inf, change)

            has_stalled = 2 * abs(point.root) > abs(
                previous.root if previous else np.inf
            )
            if previous is not None and change < 1 and slope > 0:
                share = min(abs(zero - t) / abs(t - previous.t), 1.0)
                lag = share * distance(point.vector, previous.vector)
                if self._has_settled(point, change, slope, lag, has_stalled):
                    if zero * slope <= _WIDENING * self._noise(
                        zero
                    ):  # as good as t = 0
                        raise ValueError(signs.SINGULAR)
                    return point, zero, slope, lag
            if monitor.exhausted:
                return point, zero or math.inf, slope, math.inf
            if math.isinf(high) and t * EPS * self._sizes[0] >= self._sizes[1]:
                return point, math.inf, slope, 0.0
            previous, t = point, _next_trial(t, step, low, high, has_stalled)

    def _has_settled(
        self, point: _Point, change: float, slope: float, lag: float, has_stalled: bool
    ) -> bool:
        """Say whether t's relative `change` is as small as is needed, or can be had."""
        found = point.solution
        blur = (self._noise(point.t) + has_stalled * point.spread) / slope / point.t
        # At best a root is as accurate as the square of its eigenmatrix's error.
        goal, aim = self._job.goal, _ACCURACY
        if goal.root_only and goal.tol:
            aim = goal.tol / 2
        aim = max(aim, found.error if has_stalled else found.error**2)
        return change <= blur or (change <= aim and lag <= found.enough / 2)

    def bracket(self, last: _Point, zero: float, slope: float) -> tuple[Proof, bool]:
        """Prove the root's sign on each side. Say also if the modes there differ."""
        ends = []
        for side in (1, -1):
            width = 2 * (last.spread + self._noise(zero)) / slope + abs(zero - last.t)
            for _ in range(_WIDENINGS):
                point = self._at(t := zero + side * min(width, zero / 2), last)
                low, high = point.solution.proof.bounds
                if (low if side > 0 else -high) > self._noise(t):
                    ends.append(point)
                    break
                width = max(_WIDENING * width, 2 * point.spread / slope)
            else:
                return Proof(), False
        proof = Proof(
            *(
                np.nextafter(1 / p.t, to)
                for p, to in zip(ends, (0, np.inf), strict=True)
            )
        )
        return proof, distance(ends[0].vector, ends[1].vector) > TIE


def _next_trial(
    t: float, step: float, low: float, high: float, has_stalled: bool
) -> float:
    """Take the secant's step, or a safer one. The zero is between `low` and `high`."""
    step = math.copysign(max(abs(step), _ACCURACY * t / 2), 1 if t == low else -1)
    if math.isinf(high):
        return min(t + step, _LEAP * t)
    if math.isinf(low):  # only t = 0 can show whether there is a zero at all
        return t + step if t + step > t / _LEAP else 0.0
    if low < t + step < high and not (has_stalled and t):
        return t + step
    return max(math.sqrt(low * high), high / _LEAP)


def _size(operator: GridOperator) -> float:
    """Return the scale of the entries, which a black box shows only in its products."""
    if not is_black_box(operator):
        return operator._magnitude()
    probe = np.random.default_rng(0).standard_normal(operator.shape[0])
    return float(np.linalg.norm(operator._matvec(probe)) / np.linalg.norm(probe))
