"""Sweeping until the error is small: how finely to cut, and when to stop.

The cuts keep well ahead of the corrections, so that the rank grows only as fast as the
accuracy does. They get finer still whenever a pass gains little.
"""

from __future__ import annotations

import math

import numpy as np

from ..._results import cores as tt
from .estimate import Aim, Estimate, contraction, estimated, unjudged
from .meter import Meter
from .problem import Problem
from .sweep import Iterate, Sweeper
from .weights import TailWeigher, Weigher

_LEAD = 0.01  # the cut, as a share of the last correction
_FINAL_CUT = 0.2  # the cut, as a share of the correction that would end the run
_NEGLIGIBLE = 1e-4  # of the aim: far below what a marginal or an eigenvalue asks
_COARSEST_CUT = 0.02
_POOR_GAIN = 0.7  # the ratio of one correction to the last
_PATIENCE = 10  # passes without halving the error, in which a rank can grow ninefold
_CAPPED_PATIENCE = 2  # where it cannot grow, and each pass is at its dearest
_TYPICAL_GAIN, _TYPICAL_GROWTH = 3.0, 1.3  # a pass's, in accuracy and in cost


class Run:
    """The passes from one start."""

    def __init__(
        self,
        problem: Problem,
        start: tt.Cores,
        aim: Aim,
        capacity: int,
        meter: Meter,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._aim, self._meter = problem, aim, meter
        self._cut, self._fineness = _FINAL_CUT * aim.error, 1.0
        self._seconds, self._has_failed = 0.0, False
        kind = TailWeigher if aim.is_deep else Weigher
        guides = (
            np.mean(axis, axis=0) for axis in zip(*problem.wells.starts, strict=True)
        )
        weighers = list(map(kind, (site.pattern for site in problem.sites), guides))
        weights = list(map(kind.for_marginal, weighers, tt.marginals(start)))
        self._sweeper = Sweeper(
            problem.sites,
            tt.rounded(tt.divided(start, weights), self._cut, capacity),
            weights,
            weighers,
            is_generator=problem.is_generator,
            root=problem.root,
            capacity=capacity,
            meter=meter,
            rng=rng,
        )
        self._corrections: list[float] = []
        self._recent: list[Estimate] = []
        #: The latest estimate, and the one with the least correction.
        self.last = self.best = unjudged(problem, Iterate(start, weights))

    def advance(self) -> Estimate:
        """Make one pass."""
        before, corrections = self._meter.seconds, self._corrections
        noise = self.last.iterate.change if corrections else self._cut
        negligible = _NEGLIGIBLE * self._aim.error / self.last.iterate.kappa
        try:
            iterate = self._sweeper.sweep(self._cut, noise, negligible)
        except np.linalg.LinAlgError:
            self._has_failed = True
            return self.last
        self._seconds = self._meter.seconds - before
        found = self.last = estimated(self._problem, iterate, self._recent, self._aim)
        self._recent = [*self._recent[-1:], found]
        if found.excess <= 1 or iterate.correction <= min(
            corrections[1:], default=np.inf
        ):
            self.best = found
        corrections.append(iterate.correction)

        if contraction(corrections[-3:]) > _POOR_GAIN:
            self._fineness /= 2
        share = max(_LEAD, _FINAL_CUT / max(found.excess, 1.0))
        self._cut = self._fineness * min(share * iterate.change, _COARSEST_CUT)
        return found

    @property
    def has_converged(self) -> bool:
        return self.last.excess <= 1

    @property
    def has_stalled(self) -> bool:
        """Whether the last passes have gained too little for more to be of use."""
        window = _CAPPED_PATIENCE if self.last.iterate.is_capped else _PATIENCE
        window *= 1 + self._aim.is_deep  # its first passes only find the weights
        earlier, recent = self._corrections[1:-window], self._corrections[-window:]
        return self._has_failed or (bool(earlier) and min(recent) >= min(earlier) / 2)

    @property
    def seconds_to_go(self) -> float:
        """A prediction of the cost of the passes that are still needed."""
        correction = min(self.last.iterate.correction, 1.0)
        passes = math.log(max(correction / self._aim.error, 1.0), _TYPICAL_GAIN)
        passes = min(passes, _PATIENCE)  # by then the rank has stopped growing
        growth = _TYPICAL_GROWTH
        return self._seconds * growth * (growth**passes - 1) / (growth - 1)
