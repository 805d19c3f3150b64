"""How far a factored iteration has come, and whether it is worth going on."""

from __future__ import annotations

import math

import numpy as np

from ..._factored import SVD
from ..._types import EPS, TINY, Array
from ..solution import Job, Solution
from .basis import distance_in_bases
from .space import Space

_PATIENCE = 6  # steps without halving the error, after which a run has stalled
_SLOWEST_RATE = 0.9  # of convergence that is extrapolated
CAUTION = 10  # the error may fall this much less than the residual does,
_MOST_GAIN = 30  # and is never taken to have fallen more than this in one step
_FINER = 0.1  # the truncation over the aim, applied again if it limited a step
_NEAR = 1e4  # a step this far from its aim is not limited by the truncation
#: The share of the round-off to aim at while the error falls, and once it does not.
_NOISE = 0.03, 3
_TRIAL_SHARE = 0.25  # of the budget, spent before a forecast may end the run
_STEPS_AT_FULL_RANK = 4  # two to converge, and as many for the proof


class ErrorEstimator:
    """Estimates the error of each iterate from the one before.

    Each comes from a richer space than the last, so their distance is the error of the
    earlier one, with every amplification by a small gap included.
    """

    def __init__(self) -> None:
        self._last: tuple[SVD, float] | None = None
        self._changes: list[float] = []

    def estimate(self, matrix: SVD, residual: float) -> float:
        last, self._last = self._last, (matrix, residual)
        if last is None:
            return math.inf
        (K, V), (P, Q) = matrix.factors(), last[0].factors()
        self._changes.append(distance_in_bases(K, V, P, Q))
        *earlier, change = self._changes[-3:]
        gain = min(max(CAUTION * residual / max(last[1], TINY), 1 / _MOST_GAIN), 1)
        if not earlier or gain < 1:
            return change * gain
        rate = min((change / max(earlier[0], EPS)) ** (1 / len(earlier)), _SLOWEST_RATE)
        return change * max(1.0, rate / (1 - rate))


class Resolution:
    """The relative size of the faintest direction of the iterate that is kept."""

    def __init__(self) -> None:
        self._share = _FINER

    def __call__(self, aim: float) -> float:
        return max(self._share * aim, EPS)

    def review(self, lag: float, s: Array, aim: float) -> None:
        """Keep more, if a step that came near its aim had dropped something."""
        if 1 < lag < _NEAR and s[-1] < self(aim):
            self._share *= _FINER


class StoppingRule:
    """Says when a run has stalled, or would cost more than the next route."""

    def __init__(self, job: Job, space: Space) -> None:
        self._job, self._space = job, space
        self._record = math.inf
        self._lags: list[float] = []
        self._crowded = 0
        #: Steps since the last progress.
        self.idle = 0.0

    def lag(self, iterate: Solution, aim: float) -> float:
        """Return the factor by which `iterate` is short of `aim`, or of round-off."""
        noise = _NOISE[bool(self.idle)] * iterate.roundoff
        return iterate.remainder / max(aim, noise)

    def restart(self) -> None:
        """Forget the progress so far, since the run now has another aim."""
        self._record, self.idle, self._lags = math.inf, 0.0, []

    def is_out(self, lag: float, s: Array, resolution: float) -> bool:
        """Judge a step that is a factor `lag` short of its aim.

        Its singular values `s` must fall to `resolution` before it can get there.
        """
        space, budget = self._space, self._job.budget
        wanted = _rank_needed(s, resolution)
        self._lags.append(lag)
        self._crowded += space.rank >= space.capacity - 2
        if lag < self._record / 2:
            self._record, self.idle = lag, 0.0
        else:  # allow twice the steps while the bases must still grow
            self.idle += 0.5 if len(s) < wanted and not self._crowded else 1
        if self.idle >= _PATIENCE:
            return True
        rank = min(max(wanted, space.rank), space.capacity)
        ahead = _STEPS_AT_FULL_RANK * space.step_seconds(min(rank, 2 * space.rank))
        if len(self._lags) > 1 and lag > 1:
            self._job.monitor.announce(min(ahead, budget), "The iteration in factors")
        if len(self._lags) < 3:
            return False
        if wanted > space.capacity and self._crowded > 2:
            return True
        if _STEPS_AT_FULL_RANK * space.step_seconds(rank) > budget and lag > _MOST_GAIN:
            return True
        forecast = self._steps_left() * space.step_seconds(rank)
        return (
            space.seconds > _TRIAL_SHARE * budget and forecast > budget - space.seconds
        )

    def _steps_left(self) -> float:
        before, now = self._lags[-3], self._lags[-1]
        if math.isinf(before) or now <= 1:
            return 2.0
        return 2 * math.log(now) / math.log(before / now) if now < before else math.inf


def growth(s: Array, resolution: float) -> int:
    """Return how many directions of its residual an iterate should be given."""
    return 2 if s[-1] < resolution else max(4, len(s) // 3)


def _rank_needed(s: Array, resolution: float) -> float:
    """Extend the decay of the singular values, which the last ones overstate."""
    if s[-1] <= resolution * s[0]:
        return float(np.count_nonzero(s > resolution * s[0]))
    decay = math.log(s[0] / s[-1])
    return len(s) * math.log(1 / resolution) / decay if decay else math.inf
