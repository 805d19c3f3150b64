"""Which bonds to try, and for how long.

Ranks are tried in a geometric series, from the one that signed cores would need, each
building on the last. One is left when its sweeps are slow and, at their present rate,
would not reach the goal. The goal is a weighted distance, which comes free with each
sweep: its ratio to the error in the 1-norm is learnt when that error is measured.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any

from ..._results import cores as tt
from ..marginals import with_marginals
from ..spec import MAX_RANK, FitSpec
from ..work import Work
from .dense import exact_rank
from .starts import from_cores, from_futures, widened
from .sweeps import Step, bonds, sweep_seconds, sweeps
from .target import Fit, TrainTarget

_FLOOR = 1e-6  # the sweeps cannot see much below this error
_CEILING = 1e-4  # at a given rank they aim this low, however doubtful the solver is
_UNSEEN = 0.03  # the share of the error aimed at that a short cut may take
_GROWTH = 1.4  # so that the ranks given up cost about as much as the last
_RACE = 3  # sweeps that choose among the starts
_WINDOW = 10  # sweeps over which a rate is judged: momentum makes single ones uneven
_HORIZON = 4  # windows within which that rate must reach the goal
_WIDENING = 0.2  # the gain in its first window that shows new states to be of use
# The gain in a window that earns another: at first, and once more states have proved
# useless. A smaller gain may do with the goal in reach, down to the third.
_BRISK, _PATIENT, _STALL = 0.1, 0.035, 0.01
_FEWEST_SWEEPS, _MOST_SWEEPS = 50, 300  # with fewer, a lower rank would do better
_AIM = 0.9  # of the tolerance, so that a measurement seldom just misses
_IN_SIGHT = 3  # the factor by which the first guess at the ratio may be out

# Nominal seconds, in all and for each axis: where the fit may stop when it likes, and
# where it must meet rank_tol. Long axes get time for an ordinary rank regardless.
_EFFORT, _UTMOST_EFFORT = (2.0, 0.04), (10.0, 0.4)
_ORDINARY_RANK = 12
_MOST_RAISE = 4  # times the default limit: a higher one buys no more time
_FULL_SIZE_EFFORT = 0.5, 3e-6  # in all and for each state, where exact cores would do


def fit_train(target: TrainTarget, spec: FitSpec) -> Fit:
    """Return the answer that `spec` asks for, in the scale of `target`."""
    floor = min(max(_UNSEEN * spec.error, _FLOOR), _CEILING)
    tol = spec.tol if spec.rank is None else floor
    exact, given = exact_rank(target.shape), spec.rank or spec.max_rank
    has_room = target.dense is not None and exact <= (given or exact)
    if has_room and spec.rank is None and spec.support is not None:
        return target.exact(
            spec.support.transpose(spec.order or range(len(target.shape)))
        )
    search = _Search(target, spec, tol, has_room)
    if search.best.error <= tol or spec.rank_limit == 1:
        return search.best
    if not (has_room and (spec.rank or tol < _FLOOR)):
        search.run(min(spec.rank_limit, exact))
    if has_room and search.best.error > tol:
        return min(search.best, target.exact(), key=lambda fit: fit.error)
    return search.best


class _Search:
    """The best answer so far, and the weighted distance that should meet `tol`."""

    def __init__(
        self, target: TrainTarget, spec: FitSpec, tol: float, is_optional: bool
    ) -> None:
        self.target, self.spec, self.is_optional = target, spec, is_optional
        self.tol, self.goal, self.is_calibrated = tol, _AIM * tol, False
        self.best = target.measured(tt.product(target.marginals), _UNSEEN * tol)
        self.work, self.brisk = Work(), _BRISK
        #: The cores of least weighted distance, and the last that were measured.
        self.nearest: Step | None = None
        self.measured: Step | None = None

    def run(self, limit: int) -> None:
        """Try ranks up to `limit`, or as far as the work allows."""
        # Directions past twice the limit have no say in the fit.
        y = self.target.weighted(_UNSEEN * self.tol, 2 * max(limit, _ORDINARY_RANK))
        self.work, tried = Work(self._allowance(y, limit)), 1
        if self.spec.rank:  # two lower ranks on the way beat a direct fit
            rank = math.ceil(self._affordable(y, limit) / _GROWTH**2)
        else:
            rank = tt.rank(tt.rounded(y, self.tol))
        if self.is_optional and rank > self._affordable(y, limit):
            return
        while self.best.error > self.tol:
            most = self._affordable(y, limit)
            if most <= tried:
                if self.nearest is not None and self.nearest is not self.measured:
                    self._measure(self.nearest)
                return
            tried = min(max(rank, 2), most)
            self._descend(y, tried, is_last=tried == most)
            rank = math.ceil(_GROWTH * tried)

    def _allowance(self, y: tt.Cores, limit: int) -> float:
        spec = self.spec
        usual, utmost = (a + b * len(y) for a, b in (_EFFORT, _UTMOST_EFFORT))
        ordinary = 2 * _FEWEST_SWEEPS * sweep_seconds(y, min(limit, _ORDINARY_RANK))
        if self.is_optional:
            fixed, each = _FULL_SIZE_EFFORT
            return min(fixed + each * math.prod(self.target.shape), utmost)
        if spec.rank or spec.error > spec.rank_tol:
            wanted = 3 * _FEWEST_SWEEPS * sweep_seconds(y, spec.rank or 1)
            return max(usual, min(wanted, utmost), ordinary)
        # A warning advises a higher limit, so that must buy the sweeps that it needs.
        return max(utmost, ordinary) * min(max(limit / MAX_RANK, 1), _MOST_RAISE) ** 3

    def _affordable(self, y: tt.Cores, limit: int) -> int:
        """Return the largest rank for which enough work is left."""
        each = self.work.left / _FEWEST_SWEEPS
        ranks = range(2, max(bonds(y, limit)) + 1)
        return 1 + bisect.bisect(ranks, each, key=lambda rank: sweep_seconds(y, rank))

    def _descend(self, y: tt.Cores, rank: int, is_last: bool) -> None:
        history, cost = [], sweep_seconds(y, rank)
        for step in self._raced(y, rank):
            history.append(step.distance)
            if self.nearest is None or step.distance <= self.nearest.distance:
                self.nearest = step
            spent = not self.work.spend(cost)
            ended = spent or not self._is_promising(history, is_last)
            in_sight = not self.is_calibrated and step.distance <= _IN_SIGHT * self.goal
            if step.distance < self.goal or (ended and in_sight):
                self._measure(step)
                ended = spent or not self._is_promising(history, is_last)
            if ended or self.best.error <= self.tol:
                return

    def _raced(self, y: tt.Cores, rank: int) -> Iterator[Step]:
        """Return the sweeps from whichever start leads after a few."""
        tol, cost = _UNSEEN * self.tol / self.target.kappa, sweep_seconds(y, rank)

        def after(count: int, start: tt.Cores) -> tuple[Step, Iterator[Step]]:
            self.work.spend(count * cost)
            run = sweeps(y, start)
            return next(itertools.islice(run, count - 1, None)), run

        runners = [
            after(_RACE, from_futures(y, rank, tol)),
            after(_RACE, tt.flipped(from_futures(tt.flipped(y), rank, tol))),
        ]
        if _is_usable(self.spec.start, rank):
            given = tt.divided(self.spec.start, self.target.weights)
            runners.append(after(_RACE, from_cores(given)))
        if self.nearest is not None:
            step, run = after(_WINDOW, widened(self.nearest.cores, y, rank, tol))
            # It leads at first even where the new states find no use, and then crawls.
            if step.distance <= (1 - _WIDENING) * self.nearest.distance:
                runners.append((step, run))
            else:
                self.brisk = _PATIENT
        step, run = min(runners, key=lambda runner: runner[0].distance)
        return itertools.chain([step], run)

    def _is_promising(self, history: list[float], is_last: bool) -> bool:
        if len(history) <= _WINDOW:
            return history[-1] > 0
        now, before = history[-1], history[-1 - _WINDOW]
        if len(history) >= _MOST_SWEEPS or now >= (1 - _STALL) * before:
            return False
        is_brisk = now <= (1 - self.brisk) * before
        return is_last or is_brisk or now * (now / before) ** _HORIZON <= self.goal

    def _measure(self, step: Step) -> None:
        (q, distance), target, self.measured = step, self.target, step
        matched = with_marginals(tt.scaled(q, target.weights), target.marginals)
        fit = target.measured(matched, _UNSEEN * self.tol)
        self.best = min(self.best, fit, key=lambda fit: fit.error)
        if fit.error > self.tol:
            self.goal, self.is_calibrated = _AIM * self.tol * distance / fit.error, True


def _is_usable(start: Any, rank: int) -> bool:
    if not isinstance(start, list) or tt.rank(start) > rank:
        return False
    return all(core.min() >= 0 and core.any() for core in start)
