"""The backward equation as a tensor train, solved until its residual is proved small.

An iterate can rest for many passes, with a small residual in the mean square, before it
finds a well. So none is believed until the checker has bounded every entry.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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
_CHECK_SECONDS, _LEAST_CAPACITY = 12.0, 24  # the rank is held to what can be checked


class Checked(NamedTuple):
    """A mean of the source, or its integral up to the target, as one iterate has it."""

    value: float
    #: Its round-off, and a bound on the residual times the scales.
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
        Q, bonds = cores.times(Q, 1 / self.rate), [max(core.bonds) for core in Q]
        if stop:
            killing = _diagonal(tt.times(stop.inside, -1.0))
            #: Q off the target, and minus one on it.
            self.stopped = Q = cores.minimal(
                cores.added(on_rows(stop.outside, Q), killing)
            )
            bonds = [
                b * max(c.shape[::2]) ** 2
                for b, c in zip(bonds, stop.outside, strict=True)
            ]
        self._sites = [Site(Pattern(c.rows, c.columns, c.size), c.blocks) for c in Q]
        check = sum(map(_cost.train_check, (c.size for c in Q), bonds))
        affordable = max(int((_CHECK_SECONDS / check) ** (1 / 3)), _LEAST_CAPACITY)
        self._capacity = min(affordable, capacity(question.job))
        self.seconds = 0.0
        self._check_seconds = check

    def solve(
        self,
        source: tt.Cores,
        exactly: Any,
        scales: Sequence[Array] | None,
        needed: Callable[[Checked], float],
    ) -> Checked:
        """Sweep until the residual is as small as `needed`, or stops falling.

        The checker reads the source in the form `exactly`. The sweeps lower the mean
        square of the residual times the `scales`.
        """
        job, stop, axes = self._question.job, self._stop, len(source)
        scales = scales or [np.ones(n) for n in tt.shape(source)]
        ones = [scale / np.linalg.norm(scale) for scale in scales]
        norm = Norm([1 / e for e in ones], ones)
        if stop:
            source = tt.multiplied(stop.outside, source)
            if stop.totals:
                source = stop.totals.restricted(source)
                exactly = stop.totals.restricted(exactly)
        sweeper = Sweeper(
            Backward(has_constant=not stop),
            self._sites,
            source,
            Source.of([source]),
            norm,
            totals=stop and stop.totals,
            capacity=self._capacity,
            rng=job.rng,
        )
        shares, values, residuals = np.ones(1), [math.inf], []
        sweeper.sweep(math.inf, shares)
        schedule = Schedule(axes, _FIRST_TOLERANCE * norm.of(source))
        # A first guess at the bound over the root mean square. Each check mends it.
        best, excess = Checked(math.nan), 10 ** min(axes / 12, 6)
        while True:
            try:
                last = sweeper.sweep(schedule.tolerance, shares)
            except np.linalg.LinAlgError:
                return best
            h = sweeper.cores
            schedule.follow(last, size=norm.of(h))
            self.seconds += last.seconds
            residuals.append(last.residual)
            job.monitor.record(self._question.level, last.residual, tt.rank(h))
            h = tt.times(h, 1 / self.rate)
            values.append(tt.entries(h, stop.start[None])[0] if stop else last.value)
            # Rounding the rates moves a time in proportion to its own length.
            noise = EPS * self.rate * norm.of(h) * (abs(values[-1]) if stop else 1.0)
            change = _CAUTION * max(float(np.abs(np.diff(values[-3:])).max()), noise)
            found = Checked(values[-1], change=change, rank=tt.rank(h))
            # The residual leaps when a well is found, so progress counts from its peak.
            since = residuals[int(np.argmax(residuals)) :]
            is_last = schedule.has_stalled(since) or self.seconds > job.budget
            if is_last or excess * last.residual <= needed(found):
                found = self._checked(found, h, exactly, scales, norm, needed(found))
                found = found._replace(is_blurred=not last.is_capped)
                best = min(found, best, key=lambda checked: checked.residual)
                if is_last or found.residual <= needed(found):
                    return best
                excess = _MARGIN * found.residual / max(last.residual, schedule.floor)

    def _checked(
        self,
        found: Checked,
        h: tt.Cores,
        source: Any,
        scales: Sequence[Array],
        norm: Norm,
        enough: float,
    ) -> Checked:
        question, stop = self._question, self._stop
        # The checker is sharpest where each bond is in the basis of its SVD.
        h = tt.scaled(tt.rounded(tt.divided(h, norm.weights), EPS), norm.weights)
        self.seconds += self._check_seconds * tt.rank(h) ** 3
        constant, mask = found.value, None
        if stop:
            constant, mask, h = 0.0, stop.outside, tt.multiplied(stop.outside, h)
            value, size = (
                float(tt.entries(x, stop.start[None])[0])
                for x in (h, [*map(np.abs, h)])
            )
            found = found._replace(value=value, noise=EPS * sum(map(len, h)) * size)
        chain = question.chain
        residual = residual_bound(
            chain,
            question.level,
            h,
            source,
            constant,
            self._order,
            mask,
            enough,
            scales,
        )
        if chain._misfit.absolute:
            residual += 2 * chain._misfit.absolute * largest_entry(h)
        return found._replace(residual=residual)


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
