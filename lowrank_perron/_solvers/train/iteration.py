"""Sweeping until the error is small: the tolerance of each pass, and when to stop.

The tolerance follows the residual, and never rises. It must not follow the corrections:
a cut moves a slow mode by the cut over the spectral gap, so coarse cuts would make
large corrections, and those would call for coarse cuts.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._results import cores as tt
from ..._types import EPS, Array
from .equations import Forward
from .estimate import Aim, Estimate, Estimator
from .problem import Problem, marginals
from .restarts import Restarts
from .sweep import Pass, Sweeper
from .weights import DAMPING, Norm, RareWeigher, Weigher

_LEAD, _LAST_LEAD = 0.03, 0.3  # the tolerance, as a share of the last residual
#: The restarts, as a share of the residual; and the tolerance, as a share of them.
_FEED, _FEED_LEAD = 0.03, 0.3
_FIRST_FEED = 0.01  # of the pace: a well settles many times over between restarts
_STEEPEST_FALL = 100.0  # of the restarts in a pass, which is too short to follow more
_FLOOR = 8 * EPS  # the least tolerance, relative to the operator's norm
#: Restarts that move no marginal further have shown the answer to be sound. A root only
#: needs each well to have had the time to take over.
_UNMOVED, _ROOT_UNMOVED = 1e-3, 0.05
_MEAN_UNMOVED = 5.0  # times the error allowed to a mean
_IN_SIGHT = 0.1  # the relative error of a rare mean that the weights have found
_FIRST_MARGIN = 100.0
_WORTH_REWEIGHING = 1.03  # the factor by which it must lower the norm of a marginal
_STIFF = 1e-3  # the rate of leaving a typical state, over the largest entry
_MOST_INFLATION = 500.0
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

    def has_stalled(self, errors: Sequence[float], slack: int = 1) -> bool:
        """Say whether the last passes have halved neither residual nor `errors`."""
        is_spent = self._is_capped or self._residuals[-1] <= self.floor / _LEAD
        window = slack * (_CAPPED_PATIENCE if is_spent else _PATIENCE)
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
        aim: Aim,
        capacity: int,
        rng: np.random.Generator,
        earlier: Estimate | None = None,
    ) -> None:
        self._problem, self._aim, self._is_deep = problem, aim, earlier is not None
        self._estimator = Estimator(problem, aim, self._is_deep, rng)
        starts = [earlier.cores] if earlier else _starts(problem)
        wells = map(marginals, starts if earlier or len(starts) > 1 else problem.starts)
        self._guides = [np.mean(axis, axis=0) for axis in zip(*wells, strict=True)]
        self._has_rivals = len(starts) > 1
        # Weights that rise towards a worse mode would make spurious roots, in a drift.
        is_general = not (problem.equation.is_chain or problem.killing)
        self._covers_wells = self._has_rivals and not is_general
        equation, norm = self._posed(starts)
        start = functools.reduce(
            tt.added, (tt.times(x, 1 / norm.of(x)) for x in starts)
        )
        self._restarts = Restarts(problem.starts, self._guides, rng)
        self._sweeper = Sweeper(
            equation,
            problem.sites,
            tt.times(start, 1 / norm.of(start)),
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
        if not (self._has_rivals or problem.is_split):
            self._feed = min(self._feed, _FEED * first.residual)
        self._schedule = Schedule(len(start), _FEED_LEAD * self._feed)
        self._schedule.follow(first._replace(residual=math.inf))
        self._feed = max(self._feed, self._schedule.floor / _FEED_LEAD)
        if self._is_deep or (
            aim.is_root and not (self._has_rivals or problem.is_split)
        ):
            self._feed = 0.0
        self._is_reweighed = True
        self._errors: list[float] = []

    def _posed(self, starts: list[tt.Cores]) -> tuple[Forward, Norm]:
        """Choose the weighers, and return the equation and the first norm."""
        problem = self._problem
        self._weighers: list[Weigher] = []
        equation, patterns = problem.equation, [site.pattern for site in problem.sites]
        if problem.scaling and not self._is_deep:
            return equation, Norm(problem.scaling, problem.scaling)
        masses = self._guides if self._has_rivals else marginals(starts[0])
        if self._is_deep:
            self._weighers = list(map(RareWeigher, patterns, self._focus()))
        else:
            self._weighers = list(map(Weigher, patterns, self._guides))
        weights = list(map(Weigher.for_marginal, self._weighers, masses))
        damping = 1.0 if self._is_deep else _damping(problem)
        return Forward(equation.is_chain, False), Norm(weights, weights, damping)

    def _focus(self) -> list[Array]:
        """Return the marginals of the states that the observed function counts."""
        if not (observed := self._estimator.observed):
            return [0 * p for p in self._guides]
        guides = [p + EPS**2 for p in self._guides]
        return marginals(tt.scaled([np.abs(core) for core in observed], guides))

    def _reweigh(
        self, k: int, core: Array, weight: Array, ahead: Array, behind: Array
    ) -> Array | None:
        if self._is_deep:
            mass = np.sqrt(np.einsum("isp,isp->i", core, core)) * weight
        else:
            mass = np.abs(ahead @ core @ behind) * weight
            mass = mass / mass.sum() + self._covers_wells * self._guides[k]
        new = self._weighers[k].for_marginal(mass)
        gain = np.linalg.norm(mass / weight) / np.linalg.norm(mass / new)
        if not (self._is_deep or gain > _WORTH_REWEIGHING):
            return None
        self._is_reweighed = True
        return new

    def advance(self) -> Estimate:
        """Make one pass."""
        schedule, sweeper = self._schedule, self._sweeper
        if self._feed and self._is_reweighed:
            self._restarts.measure(sweeper.norm)
        self._is_reweighed = False
        try:
            last = sweeper.sweep(
                schedule.tolerance,
                self._restarts.shares(self._feed),
                self._reweigh if self._weighers else None,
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
            self._feed = max(min(feed, self._feed / 3), schedule.floor / _FEED_LEAD)
            schedule.keep_below(_FEED_LEAD * self._feed)
        if self._is_deep and not self._aim.tails and found.mean_error < _IN_SIGHT:
            self._weighers = []  # from here on they would only follow the noise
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
            is_tie = self._feed * self._problem.unit <= aim.error * abs(
                found.eigenvalue
            )
            unmoved = math.inf if is_tie else _ROOT_UNMOVED
        if found.shift <= unmoved or unmoved == math.inf:
            self._feed = 0.0
            return found
        shift = found.shift
        return found._replace(
            error=max(found.error, shift), worst=max(found.worst, shift)
        )

    @property
    def is_blurred(self) -> bool:
        """Whether restarts at the level of round-off still move the answer."""
        return 0 < self._feed <= self._schedule.floor / _FEED_LEAD

    @property
    def has_converged(self) -> bool:
        return self.last.worst <= self._aim.error

    @property
    def has_stalled(self) -> bool:
        # The first passes of a deep run only find the weights.
        slack = 1 + 2 * self._is_deep
        return self._has_failed or self._schedule.has_stalled(self._errors, slack)

    @property
    def seconds_to_go(self) -> float:
        """A prediction of the cost of the passes that are still needed."""
        excess = max(min(self.last.worst, 1.0) / self._aim.error, 1.0)
        # By then the rank has stopped growing.
        passes = min(math.log(excess, _TYPICAL_GAIN), _PATIENCE)
        growth = _TYPICAL_GROWTH
        return self._last_seconds * growth * (growth**passes - 1) / (growth - 1)


def _damping(problem: Problem) -> float:
    """Return the usual damping, or less of it where it would do harm."""
    # It would mix the classes of a total. And near a product it is not needed, while
    # the error of its oblique projection grows with the fastest rate.
    is_stiff = problem.wells.pace * len(problem.sites) < _STIFF
    if problem.totals or (is_stiff and len(problem.starts) == 1):
        return 1.0
    # It raises the norm of a killing that reads k axes by ((g + 1 / g) / 2)**k.
    count = sum(np.ptp(core, axis=1).any() for core in problem.killing or ())
    most = _MOST_INFLATION ** (1 / max(count, 1))
    return max(DAMPING, most - math.sqrt(most**2 - 1))


def _starts(problem: Problem) -> list[tt.Cores]:
    """Return the wells, and the user's start unless a lone well is the better one."""
    given, wells = problem.given, problem.starts
    if given is None:
        return wells
    if len(wells) > 1:
        return [given, *wells]
    return [given] if tt.rank(given) > 1 else wells
