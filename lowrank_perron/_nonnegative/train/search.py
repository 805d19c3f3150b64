"""Which ranks to try, and how far to polish each.

Cores are built in one pass, from the rank that signed cores would need, and their error
predicts the next rank. On many short axes the pass does nearly all, and sweeps gain a
factor of two or three. On a few long ones it is the sweeps that count, and the next
rank does better to widen the polished cores than to start afresh. So both are raced.
Sweeps go on only while their rate promises the goal within their allowance.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from typing import Any

import numpy as np

from ..._results import cores as tt
from ..._types import TINY
from ..marginals import as_chances, with_marginals
from ..spec import MAX_RANK, FitSpec
from ..work import Work
from .cones import from_cones, pass_seconds
from .dense import exact_rank, full_bonds
from .futures import futures_of
from .sweeps import sweep_seconds, sweeps
from .target import LEAST_ESTIMATE, Fit, TrainTarget

_FLOOR = 1e-6  # the fit cannot see much below this error
_CEILING = 1e-4  # at a given rank it aims this low, however doubtful the solver is
_UNSEEN = 0.03  # the share of the error aimed at that a short cut may take
_ROUND_OFF = 1e-12  # the mass of a state that may be nothing else
_AIM = 0.85  # of the tolerance, which leaves room for the margin of a measurement
_SAFE = 0.75  # of that aim: the error that the next rank is chosen for
_ORDER = 2.5  # the error falls about as this power of the rank
_GROWTH = 1.25, 2.5  # the least and the greatest factor from one rank to the next
_FIRST_SHARE = 0.7  # of a rank that is given: a lower one on the way beats a direct fit
_NEW_SHARE = 1e-3  # of new states in the array: too little to spoil the old fit
_GAIN = 2.0  # the factor that a few sweeps gain
_HOPE = 1.5  # by which the sweeps' order of convergence may grow, with their momentum
_SPACING = 1.4  # the least factor in the number of sweeps from one guess to the next
_WINDOW = 4  # sweeps after which the distance is compared with the error
_STALL = 0.02  # sweeps end if their last three quarters have gained no more
_MOST_SWEEPS = 500
_HARM = 2.0  # sweeps that raise the error by this factor are in the wrong norm
_BLIND = 1e4  # a kappa at which the weighted distance says nothing of the error

# Nominal seconds of sweeps. They get the least whatever their promise. At a rank on the
# way they get at most a few passes' worth. At the last they get more, in all and for
# each axis: if there is no goal, and if it is within reach.
_LEAST_EFFORT, _ON_THE_WAY, _PASSES = 0.05, 0.5, 2.5
_USUAL_TOL, _PATIENCE = 1e-2, 0.75  # a tighter tolerance buys time, as this power
_EFFORT, _UTMOST_EFFORT = (0.7, 0.01), (10.0, 0.1)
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
        #: A copy of the target, as cheap as `tol` allows.
        self.x = target.cores
        self.sweeps_help = target.kappa < _BLIND
        self.best = Fit([], math.inf)
        #: The cores of least guess that are yet to be measured, and the last polished.
        self.lead: Fit | None = None
        self.polished: Fit | None = None
        self.centrings = [True, False]
        self._guessed(tt.product(target.marginals))

    def answer(self) -> Fit:
        """Measure the leading cores, with their marginals matched. Return the best."""
        if (lead := self.lead) is not None:
            matched = with_marginals(lead.cores, self.target.marginals)
            fit = self.target.measured(matched, _UNSEEN * self.tol, self.tol)
            self.best = min(fit, self.best, key=lambda fit: fit.error)
            if lead.error <= self.aim and fit.error > self.tol:
                self.aim *= max(_AIM * self.tol / fit.error, 1 / 2)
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
        spec = self.spec
        self._prepare(limit)
        usual, utmost = (a + b * len(self.x) for a, b in (_EFFORT, _UTMOST_EFFORT))
        if spec.rank:
            limit = self._affordable(limit, utmost)
        elif spec.error > spec.rank_tol:  # no fit can meet the tolerance
            limit = self._affordable(limit, usual / 4)
            work = Work(min(usual, work.left))
        if _is_usable(spec.start, limit):
            self._polish([self._guessed(spec.start)], 0.0, _ON_THE_WAY, work)

        rank = self._first_rank(limit)
        while not self.is_done():
            if not work.spend(cost := pass_seconds(self.futures, rank)):
                return
            if spec.rank:
                least = most = usual if rank == limit else usual / 2
            else:
                patience = _ON_THE_WAY * max(_USUAL_TOL / self.tol, 1) ** _PATIENCE
                most = utmost if rank == limit else max(_PASSES * cost, patience)
                least, most = _LEAST_EFFORT, min(most, utmost, work.left)
            fresh = self._built(rank)
            starts = [fresh, *self._widened(rank)]
            # The error falls about as the root of the number of sweeps.
            count = most / sweep_seconds(self.y, fresh.cores)
            reach = math.sqrt(np.clip(count, _WINDOW, _MOST_SWEEPS)) * self.aim
            if spec.rank or rank == limit or starts[-1].error <= reach:
                error = self._polish(starts, least, most, work)
            else:
                error = fresh.error / (_GAIN if self.sweeps_help else 1)
            if rank == limit:
                return
            growth = np.clip((error / (_SAFE * self.aim)) ** (1 / _ORDER), *_GROWTH)
            rank = math.ceil(growth * rank)
            rank = limit if spec.rank or _GROWTH[0] * rank > limit else rank

    def _affordable(self, limit: int, seconds: float) -> int:
        """Return the largest rank, up to `limit`, whose pass takes at most so long."""
        cost = functools.partial(pass_seconds, self.futures)
        return min(limit, 2 + bisect.bisect(range(3, limit + 1), seconds, key=cost))

    def _first_rank(self, limit: int) -> int:
        if self.spec.rank:
            return math.ceil(_FIRST_SHARE * limit) if self.sweeps_help else limit
        least = self.tol / math.sqrt(len(self.x))
        needed = max(int((bond.spreads > least).sum()) for bond in self.futures.bonds)
        return min(max(needed, 2), limit)

    def _prepare(self, limit: int) -> None:
        target, tol = self.target, self.tol
        # Directions past twice the limit have no say in the fit.
        self.y = target.weighted(_UNSEEN * tol, max(2 * limit, MAX_RANK))
        x = tt.scaled(self.y, target.weights)
        # On hundreds of axes a whole well can be below round-off in the weighted norm.
        if target.is_whole or abs(tt.total(x) * target.kappa - 1) < tol / 2:
            self.x = tt.times(x, 1 / tt.total(x))
        self.futures = futures_of(self.x, _UNSEEN * tol / 3, self.spec.rng)
        # A state that the solver has resolved may be rare, and yet keep a total exact.
        self.loss = min(max(self.spec.error, _ROUND_OFF), _UNSEEN * tol) / len(x)

    def _built(self, rank: int) -> Fit:
        """Return cores from one pass. The first rank decides whether to centre."""
        fits = {
            centred: self._guessed(self._pass(rank, centred))
            for centred in self.centrings
            if not self.is_done()
        }
        self.centrings = [min(fits, key=lambda centred: fits[centred].error)]
        return fits[self.centrings[0]]

    def _pass(self, rank: int, centred: bool) -> tt.Cores:
        return from_cones(self.futures, rank, self.loss, centred, self.spec.rng)

    def _widened(self, rank: int) -> list[Fit]:
        """Return the last polished cores with faint new states, if there are any."""
        last = self.polished
        if last is None or self.is_done() or (more := rank - tt.rank(last.cores)) < 1:
            return []
        extra = as_chances(self._pass(more, self.centrings[0]))
        q = tt.added(last.cores, tt.times(extra, _NEW_SHARE))
        most = [1, *full_bonds(self.target.shape), 1]
        q = [core[: most[k], :, : most[k + 1]] for k, core in enumerate(q)]
        return [Fit(q, last.error)]

    def _polish(
        self, starts: list[Fit], least: float, most: float, work: Work
    ) -> float:
        """Sweep for `least` seconds, and up to `most` while the goal is within reach.

        The start that leads after a few sweeps goes on. Return the least error reached.
        """
        error = min(fit.error for fit in starts)
        if not self.sweeps_help or self.is_done():
            return error
        weights, cost = self.target.weights, sweep_seconds(self.y, starts[0].cores)
        runs = [sweeps(self.y, tt.divided(fit.cores, weights)) for fit in starts]
        heats = [[*itertools.islice(run, _WINDOW)] for run in runs]
        winner = min(range(len(runs)), key=lambda k: heats[k][-1].distance)
        count = min(most / cost, _MOST_SWEEPS)
        history = [step.distance + TINY for step in heats[winner][:-1]]
        ratio, due = 0.0, 0.0  # of the error to the distance, and when to check it
        for step in itertools.chain(heats[winner][-1:], runs[winner]):
            history.append(now := step.distance + TINY)
            work.spend(cost)
            # The distance falls about as a power of the number of sweeps.
            gain = now / history[len(history) // 4 - 1]
            final = now * gain ** (_HOPE * math.log(max(count / len(history), 1), 4))
            is_judged = len(history) > 2 * _WINDOW
            may_end = is_judged and len(history) * cost > least
            ended = len(history) >= count or (is_judged and gain > 1 - _STALL)
            is_near = len(history) >= due and ratio * now < self.aim
            if ended or is_near or (may_end and ratio * final > self.aim):
                self.polished = found = self._guessed(tt.scaled(step.cores, weights))
                if found.error > _HARM * starts[winner].error:
                    self.sweeps_help, self.polished, ended = False, None, True
                error, ratio = min(error, found.error), found.error / now
                due = _SPACING * len(history)
                if self.is_done() or ended or (may_end and ratio * final > self.aim):
                    break
        return error

    def _guessed(self, q: tt.Cores) -> Fit:
        q = as_chances(q)
        fit = Fit(q, self.target.guessed(q, self.x))
        if self.lead is None or fit.error < self.lead.error:
            self.lead = fit
        return fit


def _is_usable(start: Any, rank: int) -> bool:
    if not isinstance(start, list) or tt.rank(start) > rank:
        return False
    return all(core.min() >= 0 and core.any() for core in start)
