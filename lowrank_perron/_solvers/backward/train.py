"""Means and passage times on three or more axes, as tensor trains.

An estimate of a mean needs only the stationary distribution. A proof needs the backward
equation, with a small residual r at every state. On long axes that is out of reach, as
most states lie in corners that the chain never visits. So it is asked only that
``|r| <= e w``, for a weight w that grows towards them. The error is then at most e
times the mean of w, which a second, rough solve with w as its source bounds.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._classify import Classification
from ..._operators import cores
from ..._operators.functions import Observable
from ..._operators.train import from_train
from ..._proof.means import around, time_within, weight_within
from ..._results import cores as tt
from ..._threads import single_thread
from ..._types import EPS, Array
from ..solution import Fault
from ..train import route as forward_route
from ..train.conserved import Totals
from ..train.estimate import Tolerances
from ..train.forward import Outcome
from .question import Answer, Mean, Obstacle, Passage, Question, between, never
from .sweeps import Checked, Equation, Stop, on_rows

_ROUTE = "solved as a tensor train of rank "
_NOTHING = Answer(math.nan, math.inf, "tried as a tensor train")
_LONG = 8  # the states of an axis beyond which it has corners that are worth a weight
#: The error of the marginals that the weight is made from, and their most seconds.
_ROUGH, _ROUGH_SECONDS = 1e-2, 3.0
_TAIL = 1e-7  # below this share of their peak they are noise, and the weight is flat
#: The powers of the marginals to try. A steeper weight with a larger mean has no bound.
_POWERS, _MEAN_WEIGHT = np.linspace(0.5, 0, 20, endpoint=False), 10.0
_WEIGHT_RESIDUAL = 0.5  # which doubles the bound on that mean
_SPARE = 0.9  # the share of the error allowed that the residual may take
#: A proof to this relative error leaves no room for a missed well, so that the change
#: between passes may stand for the error.
_SOUND = 1e-2
_CANCELLING = 0.03  # the share of its range that a mean of both signs is hoped to be


def price(question: Question) -> float:
    """Predict the seconds that an answer takes: infinite if it has no train."""
    if isinstance(question, Mean) and question.f.products is None:
        return math.inf
    return forward_route.price(question.chain, question.job)


def mean(question: Mean) -> Answer:
    """Estimate the mean by the forward sweeps, and prove it by the backward ones."""
    f, found = question.f, _NOTHING
    is_forward_first = not question.prove or question.job.facts.is_split
    with single_thread(), np.errstate(all="ignore"):
        if is_forward_first:
            found = _estimated(question)
            if question.is_met(found) or not found.unique:
                return found
        law = functools.cache(lambda: _rough_law(question))
        size = found.size if is_forward_first else _size(f, law)
        order = forward_route.checked_order(question.chain)
        equation, source = Equation(question, order), f.cores(order)
        for scales in _scales(
            source, lambda: [law().matrix.marginals()[k] for k in order]
        ):
            proved = _proved(question, equation, scales, source, f.products, size)
            if question.is_met(found := _merged(proved, found)):
                return found
        if not (is_forward_first or found.error <= question.allowed(found)):
            found = _merged(found, _estimated(question))
    return found


def passage(question: Passage) -> Answer:
    """Solve the backward equation, which also proves that the time is finite."""
    chain, target = question.chain, question.target
    conserved = question.job.facts.conserved
    order, totals, found = forward_route.checked_order(chain), None, _NOTHING
    shape = [chain.grid_shape[axis] for axis in order]
    start, ones = np.take(question.start, order), tt.product(list(map(np.ones, shape)))
    if conserved.exist:
        totals = Totals(conserved, order, shape, start)
        if not target.overlaps(totals.restricted(ones), order):
            return never("a conserved quantity keeps the chain from it")
    stop = Stop(
        start, target.indicator(order, True), target.indicator(order, False), totals
    )
    with single_thread(), np.errstate(all="ignore"):
        equation = Equation(question, order, stop)
        renewed = functools.cache(lambda: _renewed(question, equation, stop))
        # The train of the renewed chain does not show what is conserved.
        for scales in (
            [None]
            if totals
            else _scales(ones, lambda: _rough_law(renewed()).matrix.marginals())
        ):
            proved = _proved(question, equation, scales, ones, ones)
            if question.is_met(found := _merged(proved, found)):
                return found
        if totals or found.error <= question.allowed(found):
            return found
        # The backward equation loses a digit to each one in the number of jumps. The
        # forward sweeps resolve the small chance of being in the target.
        aim = Tolerances(question.rtol, question.rtol, observed=lambda _: stop.inside)
        law = forward_route.forward(renewed().chain, renewed().job, aim)
    if not 0 < law.mean < 1:
        return found
    time = (1 - law.mean) / law.mean / equation.rate
    route = f"{_ROUTE}{tt.rank(law.matrix.cores)}, which starts afresh at the target"
    return _merged(found, Answer(time, time * _error(law) / (1 - law.mean), route))


def _renewed(question: Question, equation: Equation, stop: Stop) -> Question:
    """Return the chain that goes from the target back to the start, at rate one."""
    back = []
    for index, n in zip(stop.start, tt.shape(stop.inside), strict=True):
        i, zeros = np.arange(n), np.zeros(n, dtype=int)
        entries = zeros, i, zeros + index, zeros, np.ones(n)
        back.append(cores.from_entries(n, (1, 1), *entries))
    rows = cores.minimal(cores.added(equation.stopped, on_rows(stop.inside, back)))
    chain = from_train([core.transposed() for core in rows])
    chain._chain_eigenvalue = 0.0
    job = replace(question.job, facts=Classification(chain))
    return Question(chain, job, question.rtol, prove=False)


def _estimated(question: Mean) -> Answer:
    """Run the forward sweeps until the mean rests."""
    f, (least, most) = question.f, question.f.extremes()
    # A relative error needs a mean that cannot vanish, so f is raised to one sign.
    shift = -least if least < 0 < most else 0.0
    raised = Observable(f.shape, [*(f.products or ()), {0: np.full(f.shape[0], shift)}])

    def run(error: float) -> tuple[Answer, Outcome]:
        aim = Tolerances(error, error, observed=raised.cores)
        law = forward_route.forward(question.chain, question.job, aim)
        return Answer(
            law.mean - shift,
            _error(law) * abs(law.mean) + f.misfit,
            f"{_ROUTE}{tt.rank(law.matrix.cores)}{law.remark}",
            size=_size(f, lambda: law),
            unique=not question.job.facts.is_split,
        ), law

    found, law = run(error := question.rtol * (_CANCELLING if shift else 1.0))
    if shift and _error(law) <= error and 0 < question.allowed(found) < found.error:
        return run(_SPARE * question.allowed(found) / abs(law.mean))[0]
    return found


def _rough_law(question: Question) -> Outcome:
    with question.job.monitor.aside() as aside:
        job = replace(question.job, monitor=aside, budget=_ROUGH_SECONDS)
        return forward_route.forward(question.chain, job, Tolerances(_ROUGH, _ROUGH))


def _error(law: Outcome) -> float:
    """Return the relative error of what the forward sweeps aimed at."""
    is_sound = law.fault in (None, Fault.RANK_LIMIT, Fault.STALLED)
    return law.error if is_sound else math.inf


def _size(f: Observable, law: Callable[[], Outcome]) -> float:
    """Estimate the mean size of f's products, if their signs can cancel."""
    least, most = f.extremes()
    if not least < 0 < most:
        return 0.0
    sizes, X = f.magnitudes(), law().matrix
    least, most = sizes.extremes()
    return max(least, tt.inner(sizes.cores(X.order), X.cores) - _error(law()) * most)


def _scales(
    source: tt.Cores, marginals: Callable[[], Sequence[Array]]
) -> Iterator[list[Array] | None]:
    """Yield one over a weight on each axis, if any is long; and then no weight."""
    if max(tt.shape(source)) > _LONG:
        masses = [np.abs(p) / np.abs(p).max() for p in marginals()]
        bases = [(1 + 1 / (p + _TAIL)) ** (len(p) > _LONG) for p in masses]
        for power in _POWERS:
            scales = [(base.min() / base) ** power for base in bases]
            means = (
                (p / s).sum() / p.sum() for p, s in zip(masses, scales, strict=True)
            )
            if math.prod(means) <= _MEAN_WEIGHT:
                yield scales
                break
    yield None


def _proved(
    question: Question,
    equation: Equation,
    scales: Sequence[Array] | None,
    source: tt.Cores,
    checked_source: Any,
    size: float = 0.0,
) -> Answer:
    """Solve with the residual bounded in units of one over the `scales`, or of one."""
    misfit = question.f.misfit if isinstance(question, Mean) else 0.0
    # The error that a residual of one unit can make. For a passage it is the time
    # itself, which is not yet known.
    unit = 1.0 if isinstance(question, Mean) else None
    if scales:
        weight = tt.product([1 / scale for scale in scales])
        rough = equation.solve(weight, weight, scales, lambda _: _WEIGHT_RESIDUAL)
        unit = weight_within(rough.value + rough.noise, rough.residual, len(scales))
        if math.isinf(unit):
            return _NOTHING

    def needed(checked: Checked) -> float:
        allowed = question.allowed(Answer(checked.value, 0.0, "", size=size))
        if not question.prove:
            if checked.change > allowed:
                return 0.0
            allowed *= max(_SOUND / question.rtol, 1)
        return _SPARE * allowed / (unit or abs(checked.value) or 1.0)

    checked = equation.solve(source, checked_source, scales, needed)
    value, noise, residual = checked[:3]
    if not math.isfinite(value + residual):
        return _NOTHING
    if unit is None:
        low, high = time_within(value, noise, residual)
    else:
        low, high = around(value, (residual * unit + noise + misfit) * (1 + 4 * EPS))
    found = between(low, high, value, _ROUTE + str(checked.rank))._replace(size=size)
    if found.radius <= _SOUND * max(abs(value), size):
        found = found._replace(error=min(found.error, checked.change + misfit))
    if math.isinf(high):
        return found._replace(obstacle=Obstacle.MAY_NOT_ARRIVE)
    return found._replace(obstacle=Obstacle.ROUNDOFF) if checked.is_blurred else found


def _merged(first: Answer, second: Answer) -> Answer:
    """Return the better estimate that the bounds of both allow, with those bounds."""
    proved = [found for found in (first, second) if found.bounds]
    bounds = [found.bounds for found in (first, second) if found.bounds]
    low = max((ends[0] for ends in bounds), default=-math.inf)
    high = min((ends[1] for ends in bounds), default=math.inf)
    allowed = (found for found in (first, second) if low <= found.value <= high)
    best = min(allowed, key=lambda found: found.error, default=None)
    if not proved:
        return best or first
    best = best or between(low, high, math.nan, proved[0].route)
    return best._replace(bounds=(low, high), obstacle=proved[0].obstacle)
