"""The states that feed the dominant classes, and the states that those feed."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ... import _cost as cost
from ..._classify import Leak
from ..._proof.classes import reached
from ..._proof.links import MatrixLinks
from ..._proof.pinned import Unproven
from ..._proof.wide import shifted
from ..._types import EPS, Array
from ..solution import Fault
from . import irreducible
from .elimination import Elimination
from .killed import Lifetimes
from .krylov import Effort, bicgstab
from .pair import ACCURACY, Eigenpair, Task
from .sweeps import preconditioned

_TINY_SOURCE = 1e-280  # leaves the whole range of floats for transport to amplify in
_RESIDUAL = 1e-14
_MOST_STEPS = 200


def absorbed(
    links: MatrixLinks, leak: Leak, start: Array, closed: Array, task: Task
) -> Eigenpair:
    """Return, as a vector, where the mass of `start` first enters a closed class.

    The time spent on the way is the stationary vector of a chain that starts afresh
    whenever it arrives. So a way out that is rarer than round-off is no harder than a
    well.
    """
    passing = np.flatnonzero(reached(links.rates.T, start > 0) & ~closed)
    if not len(passing):
        return Eigenpair(0.0, start, 0.0, EPS)
    leaving = links.pull(1.0 * closed)
    if leak.killing is not None:
        leaving = leaving + leak.killing
    inner, mass = links.among(passing), start[passing].sum()
    back = sparse.csr_array(leaving[None, passing])
    pace = (inner.outflow + leaving[passing]).max()
    afresh = sparse.csr_array(pace * start[passing, None] / mass)
    rates = sparse.csr_array(sparse.bmat([[inner.rates, afresh], [back, None]]))
    count = len(passing) + 1
    with task.monitor.aside() as aside:
        # The ways out may lie in the tails, unless all of them are met at once.
        inside = task._replace(monitor=aside, tails=True)
        pair = irreducible.perron_pair(
            MatrixLinks(rates, np.zeros(count)), Leak(0.0), np.ones(count), inside
        )
    times = np.zeros(len(start))
    times[passing] = pair.vector[:-1]
    if not (total := leaving @ times) > 0:
        return pair._replace(vector=start * closed, fault=Fault.START_IGNORED)
    return pair._replace(vector=closed * (start + mass * (links.push(times) / total)))


def continued(
    links: MatrixLinks,
    leak: Leak | None,
    pair: Eigenpair,
    fed: Array,
    labels: Array,
    task: Task,
) -> Eigenpair:
    """Fill in the eigenvector on the states that its own classes feed."""
    # scipy numbers the classes along the links, so this makes the matrix triangular
    # by blocks, and one sweep exact where each block is a single state.
    states = np.flatnonzero(fed)
    states = states[np.argsort(labels[states], kind="stable")]
    inner, source = links.among(states), links.push(pair.vector)[states]
    plan = Elimination(inner)
    if pair.roundoff > ACCURACY and leak and leak.killing is not None:
        found = _slowly_fed(inner, leak.killing[states], source, pair, plan, task)
        if found is not None:
            vector = pair.vector.copy()
            vector[states] = found.vector
            return found._replace(vector=vector / vector.max())
    for scale in (1.0, _TINY_SOURCE):
        vector = scale * pair.vector
        with np.errstate(all="ignore"):
            vector[states], error = _solve(
                inner, pair.eigenvalue, scale * source, plan, task
            )
        if np.isfinite(vector).all():
            remainder = error * pair.roundoff / EPS
            return pair._replace(vector=vector / vector.max(), remainder=remainder)
    raise FloatingPointError(
        "The eigenvector of A spans more than float64 can hold. Rescale the states, "
        "or shorten the grid along the direction of transport."
    )


def _solve(
    links: MatrixLinks, root: float, b: Array, plan: Elimination, task: Task
) -> tuple[Array, float]:
    """Solve ``(root - A) x = b``. Also return the relative residual that is left."""
    size, direct = len(b), plan.price.seconds
    # The root exceeds those of these states, though perhaps by less than round-off.
    diagonal = np.maximum(root - links.diagonal, links.slack * links.outflow)
    step = cost.krylov_step(cost.sparse_product(size, links.entries), size, True)
    system, _ = preconditioned(links, diagonal)
    b_reduced = system.reduce(b)
    x = system.expand(b_reduced)
    if (links.rates.indices < links.targets).all() or (
        links.rates.indices > links.targets
    ).all():
        return x, 0.0
    if step * cost.krylov_steps(plan.levels, False) < direct:

        def measure(v: Array, r: Array) -> float:
            return float(np.abs(r).max() / np.abs(v).max())

        with task.monitor.aside() as aside:
            effort = Effort(aside, direct / step)
            v, error = bicgstab(
                system.product,
                b_reduced,
                b_reduced,
                measure,
                _RESIDUAL,
                effort,
                task.rng,
            )
        x = np.abs(system.expand(v))
        if error <= _RESIDUAL or math.isinf(direct):
            return x, error
    solve = plan.factor(diagonal, links.rates)
    return (np.abs(solve(b, False)), 0.0) if solve else (x, math.inf)


def _slowly_fed(
    links: MatrixLinks,
    killing: Array,
    source: Array,
    pair: Eigenpair,
    plan: Elimination,
    task: Task,
) -> Eigenpair | None:
    """Sum ``x = N (source + decay * x)``, where the states fed are metastable too."""
    if math.isinf(plan.price.seconds) or not pair.decay > 0:
        return None
    try:
        lifetimes = Lifetimes(
            links, killing, int(np.argmax(source)), plan, task.monitor
        )
    except Unproven:
        return None
    step = shifted(lifetimes.times(source), lifetimes.unit)
    total, rate, last = step, float(shifted(pair.decay, lifetimes.unit)), None
    for _ in range(_MOST_STEPS):
        step, before = rate * lifetimes.times(step), step.sum()
        total, ratio = total + step, step.sum() / (before or 1.0)
        if not ratio < 1:
            continue
        # The rest of the series is nearly geometric.
        x = total + step * ratio / (1 - ratio)
        if (
            last is not None
            and np.abs(x - last).max() <= _RESIDUAL * x.max() / (1 - ratio) ** 2
        ):
            return pair._replace(vector=x, roundoff=ACCURACY**2 / (1 - ratio))
        last = x
    return None
