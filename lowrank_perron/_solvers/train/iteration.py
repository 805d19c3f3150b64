"""Sweeping until the error is small: how finely to cut, and when to stop.

A pass corrects the train by c in the weighted norm, which is at most ``kappa c`` in the
1-norm. If the corrections fall by a factor rho a pass, those to come add up to
``rho / (1 - rho)`` times that. The estimate is never less than the last correction,
which also puts back what the cuts had taken.

The cuts keep well ahead of the corrections, so that the rank grows only as fast as the
accuracy does. They get finer still whenever a pass gains little.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._results import cores as tt
from ..solution import Goal
from .cost import Meter
from .mean_field import Marginals, separation
from .problem import Problem
from .sweep import Iterate, Sweeper

#: The default aim in the 1-norm. It gives means to six digits in a few seconds.
_DEFAULT_ERROR = 1e-5
#: Marginals and the eigenvalue converge faster than the whole, and are what is read.
_MARGINAL_SHARE, _EIGENVALUE_SHARE = 0.02, 0.005
_LEAD = 0.01  # the cut, as a share of the last correction
_FINAL_CUT = 0.2  # the cut, as a share of the correction that would end the run
_COARSEST_CUT = 0.02
_POOR_GAIN, _SLOWEST = 0.7, 0.95  # values of rho: too little, and the most believed
_PATIENCE = 10  # passes without halving the error, in which a rank grows ninefold
_CAPPED_PATIENCE = 4
_TYPICAL_GAIN, _TYPICAL_GROWTH = 3.0, 1.3  # a pass's, in accuracy and in cost


class Aim(NamedTuple):
    """The 1-norm error to iterate to, and the larger one that still does no harm."""

    error: float
    enough: float

    @classmethod
    def of(cls, goal: Goal) -> Aim:
        """Keep well below the error allowed to the nonnegative fit, unless told."""
        enough = goal.tol or goal.rank_tol / 10
        return cls(goal.tol or min(_DEFAULT_ERROR, enough / 3), enough)


class Estimate(NamedTuple):
    """An iterate, and how far it is thought to be from the eigenvector."""

    iterate: Iterate
    marginals: Marginals
    eigenvalue: float
    #: In the 1-norm.
    error: float = math.inf
    #: The eigenvalue's last change, relative to it.
    drift: float = math.inf
    #: The factor by which the furthest of these is from its aim.
    excess: float = math.inf


class Run:
    """The passes from one start."""

    def __init__(
        self,
        problem: Problem,
        start: tt.Cores,
        guide: Marginals,
        aim: Aim,
        capacity: int,
        meter: Meter,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._aim, self._meter = problem, aim, meter
        self._cut, self._fineness = _FINAL_CUT * aim.error, 1.0
        self._sweeper = Sweeper(
            problem.sites,
            start,
            guide,
            is_generator=problem.is_generator,
            capacity=capacity,
            accuracy=self._cut,
            meter=meter,
            rng=rng,
        )
        self._corrections: list[float] = []
        self._seconds, self._has_failed = 0.0, False
        #: The latest estimate, and the one with the least correction.
        self.last = self.best = self._unknown(self._sweeper.iterate)

    def advance(self) -> Estimate:
        """Make one pass."""
        before = self._meter.seconds
        noise = self.last.iterate.change if self._corrections else self._cut
        try:
            iterate = self._sweeper.sweep(self._cut, noise)
        except np.linalg.LinAlgError:
            self._has_failed = True
            return self.last
        self._seconds = self._meter.seconds - before
        self._corrections.append(iterate.correction)
        found = self.last = self._estimate(iterate)
        if found.excess <= 1 or iterate.correction <= min(
            self._corrections[1:] or [np.inf]
        ):
            self.best = found
        if self._contraction > _POOR_GAIN and iterate.correction < 1:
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
        earlier, recent = self._corrections[1:-window], self._corrections[-window:]
        return self._has_failed or (bool(earlier) and min(recent) > min(earlier) / 2)

    @property
    def seconds_to_go(self) -> float:
        """A prediction of the cost of the passes that are still needed."""
        correction = min(self._corrections[-1], 1.0)
        passes = math.log(max(correction / self._aim.error, 1.0), _TYPICAL_GAIN)
        growth = _TYPICAL_GROWTH
        return self._seconds * growth * (growth**passes - 1) / (growth - 1)

    @property
    def _contraction(self) -> float:
        """rho, over two passes if there are, since the two directions differ."""
        recent = self._corrections[-3:]
        if len(recent) < 2 or not recent[0]:
            return 0.0
        return min((recent[-1] / recent[0]) ** (1 / (len(recent) - 1)), _SLOWEST)

    def _unknown(self, iterate: Iterate) -> Estimate:
        problem, eigenvalue = self._problem, iterate.eigenvalue
        if problem.chain_eigenvalue is not None:
            eigenvalue = problem.chain_eigenvalue
        elif problem.losses:
            eigenvalue = min(problem.losses.mean(iterate.cores), 0.0)
        return Estimate(iterate, tt.marginals(iterate.cores), eigenvalue)

    def _estimate(self, iterate: Iterate) -> Estimate:
        problem, last, aim = self._problem, self.last, self._aim.error
        found = self._unknown(iterate)
        if len(self._corrections) < 2:  # the start may be at rest in its own rank
            return found
        marginals, eigenvalue = found.marginals, found.eigenvalue
        rho = self._contraction
        previous, correction = self._corrections[-2:]
        error = max(correction, rho * previous) * max(1.0, rho / (1 - rho))
        moved = abs(eigenvalue - last.eigenvalue)
        drift = moved / abs(eigenvalue) if moved and eigenvalue else float(moved > 0)
        # Near zero, an eigenvalue of either sign is measured against the gap.
        gaps = moved * iterate.slowness if not problem.losses else math.inf
        excess = (
            max(
                error,
                separation(marginals, last.marginals) / _MARGINAL_SHARE,
                min(drift, gaps or drift) / _EIGENVALUE_SHARE,
            )
            / aim
        )
        if error <= iterate.kappa * iterate.roundoff:
            excess = min(excess, 1.0)
        return Estimate(iterate, marginals, eigenvalue, error, drift, excess)
