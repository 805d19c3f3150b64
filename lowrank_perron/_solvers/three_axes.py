"""A bracket on the root of a train of three cores, without expanding it.

The certificates are the responses ``Y = inv(s - A) 1`` for a shift s on either side of
the root. Each is found by the sweeps of a train, to a residual below one at every
state, and is checked by `_proof.slices`. A mode that the answer has missed spoils the
upper one.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .. import _cost
from .._classify import Kind
from .._operators.grid import GridOperator, is_black_box
from .._operators.terms import Term
from .._proof.proof import Proof
from .._proof.slices import side_of_root
from .._results import cores as tt
from .._threads import single_thread
from . import judge
from .solution import RATE_ACCURACY, Fault, Job, Solution
from .train.equations import Backward
from .train.iteration import Schedule
from .train.sites import Site, sites_of
from .train.sweep import Source, Sweeper
from .train.weights import Norm

#: The half-width of the bracket: relative to the root, and at least to A's entries.
_WIDTH, _LEAST_WIDTH = RATE_ACCURACY / 5, 1e-9
#: The root mean squares of the residual at which the checker is asked.
_RESIDUALS = 2e-2, 2e-3, 2e-4
_MOST_PASSES, _CAPACITY = 6, 60  # for each of those; and the largest rank
#: The share of `Goal.proof_seconds`: unlike a solve at full size, this comes on top.
_SHARE = 1 / 3


def bracketed(found: Solution, operator: GridOperator, job: Job) -> Solution:
    """Try to prove an unproved train, if that is quick. A failure is recorded too."""
    if not _is_wanted(found, operator, job):
        return found
    root = found.eigenvalue
    scale = judge.least_rate(found) if job.facts.kind is Kind.KILLED else abs(root)
    width = max(_WIDTH * scale, _LEAST_WIDTH * operator._magnitude())
    if job.facts.kind is Kind.KILLED and width > _WIDTH * scale:
        return found  # the bracket would not resolve its decay rate
    with single_thread(), np.errstate(all="ignore"):
        above = _side(found, operator, width, job)
        if above > 0:
            return replace(found, fault=Fault.REFUTED)
        if above < 0 < _side(found, operator, -width, job):
            return replace(found, proof=Proof(root - width, root + width))
    return replace(found, proof=Proof())


def _is_wanted(found: Solution, operator: GridOperator, job: Job) -> bool:
    shape, terms = operator.grid_shape, operator._terms
    if len(shape) != 3 or terms is None or found.proof.holds or is_black_box(operator):
        return False
    if job.monitor.exhausted or not judge.meets_goal(found) or found.fault:
        return False
    price = _cost.sliced_check(tt.shape(found.matrix.cores), len(terms))
    is_quick = price < _SHARE * job.goal.proof_seconds
    return is_quick and job.facts.kind is not Kind.CHAIN and bool(job.facts.is_metzler)


def _side(found: Solution, operator: GridOperator, offset: float, job: Job) -> int:
    """Return the checker's finding for the shift at this `offset` from the root."""
    x, order, shift = found.matrix.cores, found.matrix.order, found.eigenvalue + offset
    unit = math.ldexp(1.0, math.frexp(operator._magnitude())[1])
    sites = sites_of(operator, order, shift)
    sites[0] = Site(sites[0].pattern, sites[0].blocks / unit)
    terms = [
        Term(term.weight / unit, *(term.factors[k] for k in order))
        for term in operator._structure()
    ]
    ones = [np.full(n, n**-0.5) for n in tt.shape(x)]
    source, x = tt.product(ones), tt.times(x, 1 / tt.norm(x))
    start = tt.added(tt.times(x, tt.inner(x, source) * unit / offset), source)
    sweeper = Sweeper(
        Backward(has_constant=False),
        sites,
        start,
        Source.of([source]),
        Norm([np.ones(len(e)) for e in ones], ones),
        capacity=_CAPACITY,
        rng=job.rng,
    )
    schedule = Schedule(len(x), _RESIDUALS[0])
    for target in _RESIDUALS:
        for _ in range(_MOST_PASSES):
            try:
                last = sweeper.sweep(schedule.tolerance, np.ones(1))
            except np.linalg.LinAlgError:
                return 0
            schedule.follow(last)
            job.monitor.n_applies += last.n_applies
            if last.residual <= target:
                break
        else:
            return 0
        misfit = operator._misfit.absolute / unit
        if side := side_of_root(terms, shift / unit, sweeper.cores, misfit):
            return side
    return 0
