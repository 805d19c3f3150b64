"""Which ranks to try, and how far to polish each.

Cores are built in one pass, and then polished by sweeps for as long as their rate
promises the goal within an allowance. If it does not, the error that they could have
reached predicts the next rank. On many short axes a fresh pass there does nearly all.
On a few long ones it is the sweeps that count, so the polished cores are widened.
"""

from __future__ import annotations

import bisect
import functools
import math
from typing import Any

import numpy as np

from ..._results import cores as tt
from ..marginals import as_chances, with_marginals
from ..spec import MAX_RANK, FitSpec
from ..work import Work
from .cones import from_cones, pass_seconds
from .dense import exact_rank, narrowed
from .futures import futures_of
from .sweeps import sweep_seconds, sweeps
from .target import LEAST_ESTIMATE, Fit, TrainTarget

_FLOOR = 1e-6  # the fit cannot see much below this error
_CEILING = 1e-4  # at a given rank it aims this low, however doubtful the solver is
_UNSEEN = 0.03  # the share of the error aimed at that a short cut may take
_ROUND_OFF = 1e-12  # the mass of a state that may be nothing else
_AIM = 0.88  # of the tolerance, which leaves room for the margin of a measurement
_ORDER = 2.2  # the error falls about as this power of the rank
_GROWTH = 1.35, 4.0  # the least and the greatest factor from one rank to the next
_FASTEST = 0.75  # the error falls no faster than this power of the number of sweeps
_NEW_SHARE = 1e-3  # of new states in the array: too little to spoil the old fit
# The numbers of sweeps after which the error is guessed, and their rate judged.
_CHECKS = 1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512
_FEW = 4  # sweeps: the least that show a rate
_HOPE = 1.5  # by which the sweeps' order of convergence may grow, with their momentum
_TRIAL = 0.07  # of the sweeps allowed: their first rate says little of the later one
_STALL = 0.03  # sweeps end if their last half has gained no more

# Nominal seconds of sweeps. At a rank on the way they get some passes' worth, and more
# for a tight tolerance. At the last they get a sum, and so much for each axis: if there
# is no tolerance to meet, and if there is.
_PASSES = 12.0
_ON_THE_WAY, _USUAL_TOL = 0.15, 1e-2
_EFFORT, _UTMOST_EFFORT = (0.15, 0.005), (10.0, 0.1)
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
    search = _Search(target, spec, tol)
    if search.is_done() or spec.rank_limit == 1:
        return search.answer()
    # Detailed balance gives cores that need no fit, unless they are too wide.
    is_positive = not target.is_whole and all(core.min() >= 0 for core in target.cores)
    if is_positive and tt.rank(target.cores) <= spec.rank_limit:
        return Fit(target.cores, 0.0)
    if not has_room:
        search.run(min(spec.rank_limit, exact), Work())
    elif not spec.rank and tol >= _FLOOR:
        fixed, each = _FULL_SIZE_EFFORT
        work = Work(fixed + each * math.prod(target.shape))
        search.run(min(spec.rank_limit, exact), work)
    if is_positive and not (given or search.is_done()):
        return Fit(target.cores, 0.0)
    if has_room and not search.is_done():
        return min(search.answer(), target.exact(), key=lambda fit: fit.error)
    return search.answer()


class _Search:
    """The leading cores by a guess at their error, and the best that were measured."""

    def __init__(self, target: TrainTarget, spec: FitSpec, tol: float) -> None:
        self.target, self.spec, self.tol = target, spec, tol
        #: The guess that is worth a measurement.
        self.aim = tol if target.dense is not None else _AIM * tol
        #: The target, or a copy that is as cheap as `tol` allows.
        self.x = target.cores
        self.best = Fit([], math.inf)
        #: The cores of least guess that are yet to be measured.
        self.lead: Fit | None = None
        #: Cores to build on: the caller's, or the last that had many sweeps.
        self.polished: Fit | None = None
        self._guessed(tt.product(target.marginals))

    def answer(self) -> Fit:
        """Measure the leading cores, with their marginals matched. Return the best."""
        if (lead := self.lead) is not None:
            matched = with_marginals(lead.cores, self.target.marginals)
            fit = self.target.measured(matched, _UNSEEN * self.tol, self.tol)
            self.best = min(fit, self.best, key=lambda fit: fit.error)
            if lead.error <= self.aim and fit.error > self.tol:
                self.aim *= max(self.tol / fit.error, 1 / 2)
                if self.target.dense is None and fit.error <= LEAST_ESTIMATE:
                    self.tol = fit.error  # better cores could not be shown to be so
            self.lead = None
        return self.best

    def is_done(self) -> bool:
        """Say whether the tolerance is met, and measure only if that is likely."""
        if self.lead is not None and self.lead.error <= self.aim:
            self.answer()
        return self.best.error <= self.tol

    def run(self, limit: int, work: Work) -> None:
        """Try ranks up to `limit`, or as far as the work allows."""
        spec, axes = self.spec, len(self.x)
        # Directions past twice the limit have no say in the fit.
        x = self.target.compact(_UNSEEN * self.tol, max(2 * limit, MAX_RANK))
        self.futures = futures_of(x, _UNSEEN * self.tol, spec.rng)
        self.x = self.futures.cores
        if _is_usable(spec.start, limit):
            self.polished = self._guessed(spec.start)
        usual, utmost = (a + b * axes for a, b in (_EFFORT, _UTMOST_EFFORT))
        if spec.rank or spec.error > spec.rank_tol:  # no tolerance, or none in reach
            rank = self._affordable(limit, utmost if spec.rank else usual)
            self._polish(self._start(rank), usual, math.inf, work)
            return

        # Start from what signed cores would need, if the bonds' errors all added up.
        least = self.tol / axes
        rank = max(2, *(int((b.spreads > least).sum()) for b in self.futures.bonds))
        while not self.is_done():
            rank = limit if _GROWTH[0] * rank > limit else rank
            if not work.spend(cost := pass_seconds(self.futures, rank)):
                return
            patience = max(_PASSES * cost, _ON_THE_WAY * _USUAL_TOL / self.tol)
            seconds = min(utmost if rank == limit else patience, utmost, work.left)
            reach = self._polish(self._start(rank), seconds, self.aim, work)
            if rank == limit:
                return
            growth = (reach / self.aim) ** (1 / _ORDER)
            rank = math.ceil(rank * np.clip(growth, *_GROWTH))

    def _affordable(self, limit: int, seconds: float) -> int:
        """Return the largest rank, up to `limit`, whose pass takes at most so long."""
        cost = functools.partial(pass_seconds, self.futures)
        return min(limit, 2 + bisect.bisect(range(3, limit + 1), seconds, key=cost))

    def _pass(self, rank: int) -> tt.Cores:
        # A state that the solver has resolved may be rare, and yet keep a total exact.
        loss = min(max(self.spec.error, _ROUND_OFF), _UNSEEN * self.tol) / len(self.x)
        return as_chances(narrowed(from_cones(self.futures, rank, loss, self.spec.rng)))

    def _start(self, rank: int) -> Fit:
        """Return fresh cores, or the polished ones made as wide if they are better."""
        fresh, last = self._guessed(self._pass(rank)), self.polished
        if last is None or fresh.error < last.error or self.is_done():
            return fresh
        if (more := rank - tt.rank(last.cores)) < 1:
            return last
        extra = tt.times(self._pass(more), _NEW_SHARE)
        return Fit(narrowed(tt.added(last.cores, extra)), last.error)

    def _polish(self, fit: Fit, seconds: float, needed: float, work: Work) -> float:
        """Sweep for so long, unless that stalls or cannot reach the error `needed`.

        Return the error to be hoped for from a further half of that time.
        """
        cost = sweep_seconds(self.x, fit.cores)
        count = np.clip(seconds / cost, 2 * _FEW, _CHECKS[-1])
        if fit.error > needed * (count / 2) ** _FASTEST or self.is_done():
            return fit.error / math.sqrt(count / 2)
        steps, distances = sweeps(self.x, fit.cores, self.spec.rng), []
        while True:
            q, distance = next(steps)
            distances.append(distance)
            work.spend(cost)
            if (done := len(distances)) < count and done not in _CHECKS:
                continue
            gain = min(distance / distances[done // 2 - 1], 1)
            is_judged = done >= max(_FEW, _TRIAL * count)
            has_ended = done >= count or (is_judged and gain > 1 - _STALL)
            if has_ended or needed < math.inf:
                fit = min(self._guessed(q), fit, key=lambda fit: fit.error)
                self.polished = fit if done > _FEW else self.polished
            # The distance falls about as a power of the number of sweeps.
            reach = fit.error * gain ** (_HOPE * math.log2(1 + count / 2 / done))
            if has_ended or self.is_done() or (is_judged and reach > needed):
                return reach

    def _guessed(self, q: tt.Cores) -> Fit:
        q = as_chances(q)
        fit = Fit(q, self.target.guessed(q, self.x, self.aim))
        if self.lead is None or fit.error < self.lead.error:
            self.lead = fit
        return fit


def _is_usable(start: Any, rank: int) -> bool:
    if not isinstance(start, list) or tt.rank(start) > rank:
        return False
    return all(core.min() >= 0 and core.any() for core in start)
