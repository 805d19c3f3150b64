"""How far a low-rank iteration has come, and when it is done."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._factored import SVD
from ..._types import EPS
from ..solution import TIE, Job, Solution
from .basis import distance_in_bases

_UNSURVEYED = "the search for competing modes did not finish"
_NON_NORMAL = "A is so far from normal that round-off may have decided it"
_PATIENCE = 6
_BLURRED_STEPS = 4
_COSTLY_RANK = 32


class Judge:
    """Follows the iterates, estimates their error, and decides when to stop."""

    def __init__(self, job: Job, *, floor: float = 0.0, ceiling: float) -> None:
        # The bounds of the default aim: the eigenvalue needs an error below `ceiling`
        # however small the rank is, and below `floor` a step is not worth its cost.
        self._bounds = floor, ceiling
        self._job = job
        self._changes: list[float] = []
        self._record = np.inf
        self._idle = self._roundoff = 0.0
        self._blurred = self._crowded = 0
        self.latest: Solution | None = None
        self.aim = ceiling

    def distance_error(self, matrix: SVD) -> float:
        """Estimate the error of `matrix` from the last step and the rate before it.

        Each iterate comes from a richer space than the last, so their distance is
        the error of the last one, with every amplification by a small gap included.
        """
        if self.latest is None:
            return np.inf
        K, V = matrix.factors()
        P, Q = self.latest.matrix.factors()
        sign = np.copysign(1.0, np.sum((K.T @ P) * (V.T @ Q)))
        self._changes.append(distance_in_bases(K, V, sign * P, Q))
        *earlier, change = self._changes[-3:]
        if not earlier:
            return change
        rate = min((change / max(earlier[0], EPS)) ** (1 / len(earlier)), 0.9)
        # A sudden drop may be one lucky step, so only so much of it is believed.
        change = max(change, 1e-2 * earlier[-1] ** 1.5)
        return change * max(1.0, rate / (1 - rate))

    def review(
        self,
        iterate: Solution,
        rank: int,
        surveyed: bool,
        growing: bool,
        lag: float = 0,
    ) -> bool:
        """Record a step, and say whether it is the last.

        `surveyed` says that the probe has settled, and `lag` how far it is from that.
        While the bases are `growing`, slow progress is forgiven for longer.
        """
        job, s = self._job, iterate.matrix.s
        error, roundoff = iterate.remainder, iterate.roundoff
        self.aim = job.goal.aim(s, *self._bounds)
        job.monitor.record(iterate.eigenvalue, error, rank)

        self._blurred = self._blurred + 1 if roundoff > TIE else 0
        blurred = self._blurred >= _BLURRED_STEPS
        tied = blurred and not iterate.unique
        doubt = _NON_NORMAL if blurred else "" if surveyed else _UNSURVEYED
        doubt = "" if tied else doubt
        self.latest = dataclasses.replace(iterate, unique=not tied, doubt=doubt)

        improved = max(error, lag) < 0.5 * self._record
        # A closing gap is progress too, and makes the earlier errors meaningless.
        closing = roundoff > 2 * self._roundoff
        self._roundoff = roundoff if closing else self._roundoff
        if improved or closing:
            self._record, self._idle = max(error, lag), 0
        else:
            self._idle += 0.5 if growing else 1
        limit = max(self.aim, (0.03 if improved else 3) * roundoff)
        if rank >= _COSTLY_RANK:
            limit = max(limit, 0.1 * job.goal.enough(s))
        converged = surveyed and not self._blurred and error <= limit

        self._crowded += rank >= job.capacity - 2
        flat = len(s) > 12 and bool(s[12] > 1e-2 * s[0])
        # Any two of these say that more steps are not worth their cost.
        hopeless = job.has_fallback + flat + (self._crowded >= 3) >= 2
        stalled = self._idle >= _PATIENCE
        return converged or blurred or hopeless or stalled or job.monitor.exhausted
