"""The backward equation as a tensor train, solved until its residual is proved small.

An iterate can rest for many passes, with a small residual in the mean square, before it
finds a well. So none is believed until the checker has bounded every entry.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _cost
from ..._operators import cores
from ..._operators.cores import Core, Train
from ..._proof.ellipsoids import largest_entry
from ..._proof.poisson import residual_bound
from ..._results import cores as tt
from ..._types import EPS, Array
from ..train.conserved import Totals
from ..train.equations import Backward
from ..train.forward import capacity
from ..train.iteration import Schedule
from ..train.order import Order
from ..train.sites import Pattern, Site, sites_of
from ..train.sweep import Source, Sweeper
from ..train.weights import Norm
from .question import Question

_FIRST_TOLERANCE = 0.03  # of the source's norm
_CAUTION = 10  # a value can pause on its way, so its error is taken at so many changes
_MARGIN = 2.0  # by which the residual is to pass what the last check asked for
#: The rank is capped so that a check takes these seconds, but not below the least.
_CHECK_SECONDS, _LEAST_CAPACITY = 12.0, 32
_LONGEST_CHECK = 60.0  # seconds, beyond which none is made
_LONGEST_SOLVE = 25.0  # seconds, after which the best bound so far is returned
_NEAR_FLOOR = 100  # a residual within this factor of round-off was stopped by that


class Checked(NamedTuple):
    """A mean of the source, or its integral up to the target, as one iterate has it."""

    value: float
    #: Bounds on its error besides, and on the residual times the scales.
    noise: float = 0.0
    residual: float = math.inf
    #: Its error, judged by how much it moved in the last passes.
    change: float = math.inf
    rank: int = 0
    #: Whether round-off, and not the rank, kept the residual from falling.
    is_blurred: bool = False


class Stop(NamedTuple):
    """Where a passage starts and ends, with the axes in the train's order."""

    start: Array
    #: The indicators of the target, and of the other states.
    inside: tt.Cores
    outside: tt.Cores
    #: The class of the start, if something is conserved.
    totals: Totals | None


class Equation:
    """``Q h + source`` is to be a constant; or, with a `stop`, zero off the target."""

    def __init__(
        self, question: Question, order: Order, stop: Stop | None = None
    ) -> None:
        self._question, self._order, self._stop = question, order, stop
        Q = [
            Core(s.size, s.pattern.rows, s.pattern.columns, s.blocks).transposed()
            for s in sites_of(question.chain, order, question.level)
        ]
        stays = (core.blocks[..., core.rows == core.columns] for core in Q)
        #: The mean rate out of a state, which the sweeps take as their unit.
        self.rate = abs(tt.contracted([b.mean(axis=2) for b in stays])) or 1.0
        Q, bonds = cores.times(Q, 1 / self.rate), np.array([max(c.bonds) for c in Q])
        if stop:
            killing = _diagonal(tt.times(stop.inside, -1.0))
            #: Q off the target, and minus one on it.
            self.stopped = Q = cores.minimal(
                cores.added(on_rows(stop.outside, Q), killing)
            )
            bonds *= np.array([max(core.shape[::2]) for core in stop.outside])
        self._sites = [Site(Pattern(c.rows, c.columns, c.size), c.blocks) for c in Q]
        #: The price of a check at rank one, and that of all the work so far.
        self._check = sum(map(_cost.train_check, (c.size for c in Q), bonds.tolist()))
        self._seconds = 0.0

    def solve(
        self,
        source: tt.Cores,
        checked_source: Any,
        scales: Sequence[Array] | None,
        needed: Callable[[Checked], float],
    ) -> Checked:
        """Sweep until the residual is as small as `needed`, or stops falling.

        The checker reads `checked_source`, which is the source before any rounding. The
        sweeps lower the mean square of the residual times the `scales`.
        """
        job, stop, axes = self._question.job, self._stop, len(source)
        # A weight may let h be huge on the target, so there it is set to zero.
        check = self._check * (tt.rank(stop.outside) ** 3 if stop and scales else 1)
        ones = scales or [np.ones(n) for n in tt.shape(source)]
        ones = [scale / np.linalg.norm(scale) for scale in ones]
        norm = Norm([1 / e for e in ones], ones)
        if stop:
            source = tt.multiplied(stop.outside, source)
            if stop.totals:
                source, checked_source = map(
                    stop.totals.restricted, (source, checked_source)
                )
        affordable = max(int((_CHECK_SECONDS / check) ** (1 / 3)), _LEAST_CAPACITY)
        sweeper = Sweeper(
            Backward(has_constant=not stop),
            self._sites,
            source,
            Source.of([source]),
            norm,
            totals=stop and stop.totals,
            capacity=min(affordable, capacity(job)),
            rng=job.rng,
        )
        # The largest residual outgrows the root mean square exponentially in the axes.
        # This first guess at their ratio is mended by each check.
        best, excess = Checked(math.nan), 10 ** min(axes / 12, 6)
        for found, h, residual, is_last in self._passes(sweeper, norm.of(source)):
            if not (is_last or excess * residual <= needed(found)):
                continue
            if (seconds := check * found.rank**3) > _LONGEST_CHECK:
                break
            self._seconds += seconds
            # The checker is sharpest where each bond is in the basis of its SVD.
            h = tt.scaled(tt.rounded(tt.divided(h, norm.weights), EPS), norm.weights)
            # Sharpening a bound is of no use while even the mean residual is too large.
            enough = math.inf if 0 < needed(found) < residual else needed(found)
            found = self._checked(found, h, checked_source, scales, enough)
            best = min(found, best, key=lambda checked: checked.residual)
            if found.residual <= needed(found):
                break
            excess = _MARGIN * found.residual / residual
        return best

    def _passes(
        self, sweeper: Sweeper, size: float
    ) -> Iterator[tuple[Checked, tt.Cores, float, bool]]:
        """Yield each iterate, its mean residual, and whether it is the last."""
        job, stop, norm = self._question.job, self._stop, sweeper.norm
        schedule = Schedule(len(norm.ones), _FIRST_TOLERANCE * size)
        shares, values, residuals, is_last = np.ones(1), [math.inf], [], False
        limit = min(job.budget, self._seconds + _LONGEST_SOLVE)
        with contextlib.suppress(np.linalg.LinAlgError):  # a singular projection
            sweeper.sweep(math.inf, shares)
            while not is_last:
                last = sweeper.sweep(schedule.tolerance, shares)
                h, height = (
                    tt.times(sweeper.cores, 1 / self.rate),
                    norm.of(sweeper.cores),
                )
                schedule.follow(last, size=height)
                self._seconds += last.seconds
                job.monitor.record(self._question.level, last.residual, tt.rank(h))
                residuals.append(max(last.residual, schedule.floor))
                values.append(_entry(h, stop.start) if stop else last.value)
                # Rounding the rates moves a time in proportion to its own length.
                noise = EPS * height * (abs(values[-1]) if stop else 1.0)
                change = _CAUTION * max(np.abs(np.diff(values[-3:])).max(), noise)
                # The residual leaps when a well is found: progress counts from there.
                is_last = schedule.has_stalled(residuals[np.argmax(residuals) :])
                is_last |= self._seconds > limit or job.monitor.exhausted
                is_blurred = residuals[-1] <= _NEAR_FLOOR * schedule.floor
                found = Checked(
                    values[-1], 0.0, math.inf, change, tt.rank(h), is_blurred
                )
                yield found, h, residuals[-1], is_last

    def _checked(
        self,
        found: Checked,
        h: tt.Cores,
        source: Any,
        scales: Sequence[Array] | None,
        enough: float,
    ) -> Checked:
        """Return the iterate with the bounds that the checker gives."""
        chain, level, stop = self._question.chain, self._question.level, self._stop
        constant, mask = found.value, None
        if stop:
            constant, mask, left = 0.0, stop.outside, 0.0
            if scales:
                h = tt.multiplied(mask, h)
            else:  # what is left of h on the target adds that much to the error
                left = largest_entry(tt.multiplied(stop.inside, h))
            rounding = EPS * sum(map(len, h)) * _entry([*map(np.abs, h)], stop.start)
            found = found._replace(value=_entry(h, stop.start), noise=left + rounding)
        residual = residual_bound(
            chain, level, h, source, constant, self._order, mask, enough, scales
        )
        if chain._misfit.absolute:
            residual += 2 * chain._misfit.absolute * largest_entry(h)
        return found._replace(residual=residual)


def _entry(h: tt.Cores, state: Array) -> float:
    return float(tt.entries(h, state[None])[0])


def on_rows(marks: tt.Cores, train: Train) -> Train:
    """Return an operator on the rows that an indicator marks, and zero on the rest."""
    return cores.composed(_diagonal(marks), train)


def _diagonal(x: tt.Cores) -> Train:
    """Return the operator that multiplies by x."""
    lines = (np.arange(core.shape[1]) for core in x)
    return [
        Core(len(i), i, i, core.transpose(0, 2, 1))
        for i, core in zip(lines, x, strict=True)
    ]
