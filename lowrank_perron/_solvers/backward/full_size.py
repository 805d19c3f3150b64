"""Means and passage times with every state held, to a relative error however rare.

Between wells, and on the way to a rare target, no float holds the backward solution
well enough to check it. So both are read from bounds on the visits to each state, which
involve no subtraction. Without an LU, a passage time is one over the rate of arrivals
in the chain that goes back to its start at each of them.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ... import _cost as cost
from ..._classify import Leak
from ..._memory import require_memory
from ..._proof.classes import communicating_classes, reached
from ..._proof.links import MatrixLinks, matrix_links
from ..._proof.means import mean_near, mean_within
from ..._proof.pinned import CensoredChain, Unproven
from ..._proof.wide import shifted
from ..._threads import single_thread
from ..._types import EPS, TINY, Array
from ..full_size import chain, irreducible, iterative, transient
from ..full_size.elimination import Elimination
from ..full_size.excursions import Excursions
from ..full_size.killed import with_death
from ..full_size.krylov import Effort
from ..full_size.pair import ACCURACY, Eigenpair, Task
from ..full_size.prices import predict
from ..solution import Fault
from .question import (
    DEAD_END,
    Answer,
    Mean,
    Obstacle,
    Passage,
    Question,
    between,
    never,
)

NOT_A_CHAIN = (
    "chain has negative entries off its diagonal, so they are no rates or "
    "probabilities. Check their signs."
)
_ROUTE = "solved at full size by "
_FAINTEST = 1e-265  # a probability that is not swamped by the allowance for underflow


def price(question: Question) -> float:
    """Predict the seconds that an answer takes: infinite if it does not fit."""
    return predict(question.chain._flattened(), True, False).assembled


def mean(question: Mean) -> Answer:
    """Return the mean. With several closed classes its bounds hold for them all."""
    links = _links(question)
    f, noise = question.f.listed()
    noise = np.broadcast_to(noise, f.shape)
    labels, is_closed = communicating_classes(sparse.csr_array(links.rates.T))
    sizes = np.bincount(labels)
    # Rows of a table with a column for each class, which is right for a single state.
    rows = f, noise, f - 2 * noise, f + 2 * noise, np.abs(f)
    table = np.array([np.bincount(labels, row) for row in rows])
    found = Answer(0.0, 0.0, _ROUTE + "its classes", (0.0, 0.0))
    is_proved, order, ends = True, np.argsort(labels, kind="stable"), sizes.cumsum()
    with single_thread():
        for label in np.flatnonzero(is_closed & (sizes > 1)):
            states = order[ends[label] - sizes[label] : ends[label]]
            own = links if len(sizes) == 1 else links.among(states)
            found = _mean(own, f[states], noise[states], question, lambda a: a)
            bounds = found.bounds or (-math.inf, math.inf)
            table[:, label] = found.value, found.error, *bounds, found.size
            is_proved &= found.bounds is not None
        weights = 1.0 * is_closed
        if not (unique := np.count_nonzero(is_closed) == 1):
            start, closed = np.ones(len(f)), is_closed[labels]
            ended = transient.absorbed(links, Leak(0.0), start, closed, _task(question))
            weights = np.bincount(labels, ended.vector) / ended.vector.sum()
    values, errors, lows, highs, magnitudes = table[:, is_closed]
    value = float(np.clip(weights[is_closed] @ values, values.min(), values.max()))
    return found._replace(
        value=value,
        error=float((np.abs(values - value) + errors).max()),
        bounds=(float(lows.min()), float(highs.max())) if is_proved else None,
        size=float(weights[is_closed] @ magnitudes),
        unique=unique,
    )


def passage(question: Passage) -> Answer:
    """Return the passage time, or inf if the graph of the moves says so."""
    links, target = _links(question), question.target.listed()
    start = np.ravel_multi_index(question.start, question.target.shape)
    others = np.flatnonzero(~target)
    inner, arrivals = links.among(others), links.pull(1.0 * target)[others]
    visited = reached(inner.rates.T, others == start)
    if not reached(inner.rates, arrivals > 0)[visited].all():
        return never(DEAD_END)
    states = others[visited]
    inner = inner if visited.all() else links.among(states)
    first = int(np.searchsorted(states, start))
    killed = inner, arrivals[visited], first, links.slack[states]
    with single_thread():
        return _lifetime(*killed, question) or _renewed(*killed, question)


def _lifetime(
    inner: MatrixLinks, arrivals: Array, first: int, slack: Array, question: Question
) -> Answer | None:
    """Add up the visits before the target, if an LU is cheaper than products."""
    plan, size = Elimination(inner), len(arrivals)
    steps = cost.krylov_steps(plan.levels, True)
    if plan.price.seconds > cost.PROMPT + steps * _step_seconds(inner):
        return None
    jumps, monitor = with_death(inner, arrivals), question.job.monitor
    jumps.links.slack[:-1] += slack  # each rate of arrival is a sum
    try:
        excursions = Excursions(jumps, plan, monitor, chain.MOST_PINS, mortal=True)
        censored = CensoredChain(jumps, excursions.pins, excursions)
        *visits, unit = censored.visits(np.eye(1, size + 1, first)[0])
    except Unproven:
        return None
    stays = 1 / jumps.outflow[:-1]
    low, high = mean_within(visits[0][:-1], visits[1][:-1], stays, slack * stays)
    low, high = map(float, shifted([low, high], unit))
    found = between(min(low, sys.float_info.max), high, math.nan, _ROUTE + "an LU")
    obstacle = Obstacle.ROUNDOFF if math.isfinite(high) else Obstacle.RANGE
    return found._replace(error=found.error / chain.BOUND_OVER_ERROR, obstacle=obstacle)


def _renewed(
    inner: MatrixLinks, arrivals: Array, first: int, slack: Array, question: Question
) -> Answer:
    """Solve the chain that goes back to its start whenever it arrives."""
    sources = np.setdiff1d(np.flatnonzero(arrivals), first)
    places = np.full(len(sources), first, inner.rates.indices.dtype), sources
    back = sparse.csr_array((arrivals[sources], places), inner.rates.shape)
    restarted = MatrixLinks(sparse.csr_array(inner.rates + back), inner.diagonal)
    # The rates back to the start are sums, whose round-off its own equation has too.
    restarted.slack = restarted.slack + slack
    restarted.slack[first] += slack[sources].max(initial=0)
    return _mean(restarted, arrivals, slack * arrivals, question, _reciprocal)


def _links(question: Question) -> MatrixLinks:
    operator = question.chain._flattened()
    require_memory(
        cost.STATE_BYTES * operator.shape[0],
        "A solve at full size, for want of structure in the chain or the function,",
        "Describe the chain by its events, and the function by a few products.",
    )
    if math.isfinite(seconds := price(question)):
        question.job.monitor.announce(seconds, "The solve at full size")
    if (links := matrix_links(operator._assemble())) is None:
        raise ValueError(NOT_A_CHAIN)
    return links


def _task(question: Question) -> Task:
    return Task(question.job.rng, question.job.monitor, min(question.rtol, ACCURACY))


def _mean(
    links: MatrixLinks,
    f: Array,
    noise: Array,
    question: Question,
    convert: Callable[[Answer], Answer],
) -> Answer:
    """Solve an irreducible chain by ever surer methods, until the mean is accurate."""
    best = None
    for pair in _pairs(links, _task(question)):
        p = pair.vector / pair.vector.sum()
        value, size = float(p @ f), float(p @ np.abs(f))
        route = _ROUTE + pair.method
        if pair.enclosure is not None:
            found = between(*mean_within(*pair.enclosure, f, noise), value, route)
            found = found._replace(error=found.error / chain.BOUND_OVER_ERROR)
        elif math.isfinite(pair.proof.distance):
            found = between(*mean_near(p, pair.proof.distance, f, noise), value, route)
        else:  # an elimination without subtraction, or a failure
            error = math.inf if pair.fault else pair.roundoff * size + _FAINTEST
            found = Answer(value, error, route)
        obstacle = Obstacle.ROUNDOFF if found.bounds else Obstacle.TOO_MANY_WELLS
        if found.bounds and size < _FAINTEST * np.abs(f).max():
            obstacle = Obstacle.RANGE
        if pair.fault is Fault.NO_ROOM_FOR_LU:
            obstacle = Obstacle.NO_ROOM_FOR_LU
        found = convert(
            found._replace(size=max(size - found.error, 0), obstacle=obstacle)
        )
        best = min(found, best or found, key=lambda a: (a.radius, a.error))
        if best.radius <= question.allowed(best):
            break
    assert best is not None
    return best


def _pairs(links: MatrixLinks, task: Task) -> Iterator[Eigenpair]:
    """Yield the cheapest solution, and then those that bound each entry."""
    ones = np.ones(len(links.diagonal))
    yield (pair := irreducible.perron_pair(links, Leak(0.0), ones, task))
    if pair.enclosure is not None or not math.isfinite(pair.proof.distance):
        return
    plan = Elimination(links)
    effort = Effort(task.monitor, plan.price.seconds / _step_seconds(links))
    if enclosure := iterative.enclosure(links, pair.vector, task, effort):
        yield pair._replace(vector=np.add(*enclosure), enclosure=enclosure)
    if math.isfinite(plan.price.seconds):
        task.monitor.announce(plan.price.seconds, "The LU at full size")
        yield chain.stationary_pair(links, plan, task)


def _step_seconds(links: MatrixLinks) -> float:
    size = len(links.diagonal)
    return cost.krylov_step(cost.sparse_product(size, links.entries), size, True)


def _reciprocal(rate: Answer) -> Answer:
    """Turn the rate of arrivals into the time between them."""
    value = 1 / max(rate.value, TINY)
    time = rate._replace(value=value, error=rate.error * value * value, size=0.0)
    if rate.bounds is None:
        return time
    low, high = rate.bounds
    least = (1 - 2 * EPS) / high
    if not low > 0:
        return time._replace(value=least, error=math.inf, bounds=(least, math.inf))
    return time._replace(bounds=(least, (1 + 2 * EPS) / low))
