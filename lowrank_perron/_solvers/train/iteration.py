"""Sweeping until the error is small: the tolerance of each pass, and when to stop.

The tolerance follows the residual, and never rises. It must not follow the corrections:
a cut moves a slow mode by the cut over the spectral gap, so coarse cuts would make
large corrections, and those would call for coarse cuts.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._results import cores as tt
from ..._types import EPS
from .estimate import Estimate, Estimator, Tolerances
from .problem import Problem
from .restarts import Restarts
from .sweep import Pass, Sweeper
from .weighing import Weighing

_LEAD, _LAST_LEAD = 0.05, 0.3  # the tolerance, as a share of the last residual
#: The restarts, as a share of the residual; and the tolerance of one core, as a share
#: of them. Each core sees them whole, but only its own part of the residual.
_FEED, _FEED_LEAD = 0.03, 0.15
_NEEDED_CUT = 0.1  # of the aim, shared among the bonds
_LAST_CUT = 0.3  # of a pass's, as no later solve will mend it
_FIRST_FEED = 0.01  # of the pace: a well settles many times over between restarts
_STEEPEST_FALL = 100.0  # of the restarts in a pass, which is too short to follow more
_FLOOR = 8 * EPS  # the least tolerance, relative to the operator's norm
#: Restarts that move no marginal further have shown the answer to be sound. A root only
#: needs each well to have had the time to take over.
_UNMOVED, _ROOT_UNMOVED = 1e-3, 0.05
_MEAN_UNMOVED = 5.0  # times the error allowed to a mean
_FIRST_MARGIN = 100.0  # on the error that the first pass shows
#: Seconds after which a good enough answer will do, and a hopeless run is cut shorter.
DILIGENCE = 10.0
_PATIENCE = 6  # passes without halving the residual, in which a rank can grow fivefold
_CAPPED_PATIENCE = 2  # where it cannot grow, and each pass is at its dearest
_TYPICAL_GAIN, _TYPICAL_GROWTH = 4.0, 1.4  # a pass's, in accuracy and in cost


class Schedule:
    """The tolerances of successive passes over so many axes, from their residuals."""

    def __init__(self, axes: int, tolerance: float) -> None:
        self._spread = math.sqrt(axes)
        self._residuals: list[float] = []
        self.tolerance, self.floor = tolerance / self._spread, 0.0
        self._is_capped = False

    def follow(self, last: Pass, share: float = _LEAD, size: float = 1.0) -> None:
        """Set the next tolerance at a `share` of the residual. x has norm `size`."""
        floor = _FLOOR * last.rate * size
        self.floor, self._is_capped = floor * self._spread, last.is_capped
        self._residuals.append(max(last.residual, self.floor))
        wanted = min(self.tolerance / 2, share * last.residual / self._spread)
        self.tolerance = max(wanted, floor)

    def keep_below(self, residual: float) -> None:
        wanted = min(self.tolerance, residual / self._spread)
        self.tolerance = max(wanted, self.floor / self._spread)

    def rho(self, last: Pass) -> float:
        """Return the factor by which a pass lowered the residual, unless round-off."""
        if not self._residuals or last.residual <= self.floor / _LEAD:
            return 0.0
        return last.residual / self._residuals[-1]

    def has_stalled(self, errors: Sequence[float], slack: float = 1) -> bool:
        """Say whether the last passes have halved neither residual nor `errors`."""
        is_spent = self._is_capped or self._residuals[-1] <= self.floor / _LEAD
        window = max(
            int(slack * (_CAPPED_PATIENCE if is_spent else _PATIENCE)), _CAPPED_PATIENCE
        )
        return all(
            len(past) > window and min(past[-window:]) >= min(past[:-window]) / 2
            for past in (self._residuals, errors)
        )


class Run:
    """The passes towards one aim.

    From an `earlier` answer, it is a deep run: one under weights that resolve rare
    states, for the tails or for a small mean.
    """

    def __init__(
        self,
        problem: Problem,
        aim: Tolerances,
        capacity: int,
        rng: np.random.Generator,
        earlier: Estimate | None = None,
    ) -> None:
        self._problem, self._aim, self._is_deep = problem, aim, earlier is not None
        self._estimator = Estimator(problem, aim, self._is_deep, rng)
        starts = [earlier.cores] if earlier else _starts(problem)
        self._weighing = Weighing(
            problem, starts, self._is_deep, self._estimator.observed
        )
        norm, has_rivals = self._weighing.first, len(starts) > 1 or problem.is_split
        equation = replace(problem.equation, is_symmetric=self._weighing.is_symmetric)
        start = functools.reduce(tt.added, map(norm.unit, starts))
        wells = list(map(norm.unit, problem.starts))
        self._restarts = Restarts(wells, self._weighing.guides, rng)
        self._sweeper = Sweeper(
            equation,
            problem.sites,
            norm.unit(start),
            self._restarts.source,
            norm,
            totals=problem.totals,
            capacity=capacity,
            rng=rng,
        )
        first = self._sweeper.sweep(math.inf, self._restarts.shares(0.0))
        self.seconds, self.n_applies = first.seconds, first.n_applies
        self._last_seconds, self._has_failed = first.seconds, False
        #: The latest estimate, and the one with the least error.
        self.last = self.best = self._estimator.unjudged(self._sweeper.cores, first)

        self._feed = _FIRST_FEED * (problem.wells.pace or first.rate)
        if not has_rivals:
            self._feed = min(self._feed, _FEED * first.residual)
        self._feed_lead = min(_FEED_LEAD * math.sqrt(len(start)), 1.0)
        self._schedule = Schedule(len(start), self._feed_lead * self._feed)
        self._schedule.follow(first._replace(residual=math.inf))
        self._feed = max(self._feed, self._schedule.floor / self._feed_lead)
        if self._is_deep or (aim.is_root and not has_rivals):
            self._feed = 0.0
        self._errors: list[float] = []

    def advance(self) -> Estimate:
        """Make one pass."""
        schedule, sweeper = self._schedule, self._sweeper
        if self._feed and self._weighing.has_changed:
            self._restarts.measure(sweeper.norm)
        self._weighing.has_changed = False
        try:
            last = sweeper.sweep(
                schedule.tolerance,
                self._restarts.shares(self._feed),
                self._weighing.reweigh,
            )
            found = self._estimator.judged(
                sweeper.cores, last, sweeper.norm, self.last, schedule.rho(last)
            )
        except np.linalg.LinAlgError:
            self._has_failed = True
            return self.last
        self.seconds += last.seconds
        self.n_applies += last.n_applies
        self._last_seconds = last.seconds
        # The pass that is expected to be the last need not gain more than is missing.
        missing = found.worst * schedule.rho(last) / self._aim.error
        share = _LEAD if self._feed or not missing else max(_LEAD, _LAST_LEAD / missing)
        schedule.follow(last, share)
        if not self._errors:  # the start may be at rest only in its own narrow bases
            error, worst = _FIRST_MARGIN * found.error, _FIRST_MARGIN * found.worst
            found = found._replace(error=error, worst=max(worst, found.shift))
        elif self._feed:
            found = self._tested(found)
        if self._feed:
            feed = max(_FEED * last.residual, self._feed / _STEEPEST_FALL)
            least = schedule.floor / self._feed_lead
            self._feed = max(min(feed, self._feed / 3), least)
            schedule.keep_below(self._feed_lead * self._feed)
        is_decided = self._weighing.is_symmetric and found.shift < 10 * _UNMOVED
        if is_decided and not (self._aim.is_number or self._problem.killing):
            # A cut then moves the slow modes at second order, and counts only itself.
            mass = abs(tt.total(sweeper.cores))
            sweeper.least_cut = _NEEDED_CUT * self._aim.error * mass / len(found.cores)
        self.last = found
        self._errors.append(min(found.worst, 1.0))
        if found.worst <= self.best.worst:
            self.best = found
        return found

    def _tested(self, found: Estimate) -> Estimate:
        """End the restarts if they no longer matter, or else count their effect."""
        aim, unmoved = self._aim, max(_UNMOVED, self._aim.error)
        if aim.observed:  # the mean itself shows whatever matters to it
            unmoved = max(_UNMOVED, _MEAN_UNMOVED * aim.error)
        if aim.is_root:
            # Wells whose roots are nearer than the restarts' rate may mix freely.
            rate = self._feed * self._problem.unit
            is_tie = rate <= aim.error * abs(found.eigenvalue)
            unmoved = math.inf if is_tie else _ROOT_UNMOVED
        if found.shift <= unmoved or unmoved == math.inf:
            self._feed = 0.0
            return found
        shift = found.shift
        return found._replace(
            error=max(found.error, shift), worst=max(found.worst, shift)
        )

    def split(self, found: Estimate) -> tt.Cores:
        """Return one of its iterates on the single axes, cut as its pass would."""
        assert found.last is not None
        norm, cut = self._sweeper.norm, _LAST_CUT * found.last.cut
        return self._problem.joining.split(found.cores, norm, cut)

    @property
    def is_blurred(self) -> bool:
        """Whether restarts at the level of round-off still move the answer."""
        return 0 < self._feed <= self._schedule.floor / self._feed_lead

    @property
    def has_converged(self) -> bool:
        return self.last.worst <= self._aim.error

    @property
    def has_stalled(self) -> bool:
        slack = 3.0 if self._is_deep else 1.0  # its first passes only find the weights
        if self.seconds > DILIGENCE and self.best.worst >= 1:
            slack /= 2
        return self._has_failed or self._schedule.has_stalled(self._errors, slack)

    @property
    def seconds_to_go(self) -> float:
        """A prediction of the cost of the passes that are still needed."""
        excess = max(min(self.last.worst, 1.0) / self._aim.error, 1.0)
        # By then the rank has stopped growing.
        passes = min(math.log(excess, _TYPICAL_GAIN), _PATIENCE)
        growth = _TYPICAL_GROWTH
        return self._last_seconds * growth * (growth**passes - 1) / (growth - 1)


def _starts(problem: Problem) -> list[tt.Cores]:
    """Return the wells, and the user's start unless a lone well is the better one."""
    given, wells = problem.given, problem.starts
    if given is None:
        return wells
    if len(wells) > 1:
        return [given, *wells]
    return [given] if tt.rank(given) > 1 else wells
