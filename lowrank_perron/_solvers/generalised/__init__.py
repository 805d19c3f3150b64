"""The largest k with ``F x = k M x``, for F nonnegative and M a nonsingular M-matrix.

It is the Perron root of the nonnegative ``F @ inv(M)``, which `inverse` finds from an
LU of M. It is also the k at which the Metzler ``F / k - M`` has the Perron root zero,
which `root` finds by whichever route suits that operator, factors and trains included.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..._operators.grid import GridOperator, is_black_box
from .. import judge, planner, separable
from ..full_size import route as full_size
from ..solution import Job, Solution
from . import inverse, root, signs

#: The eigenproblems that the search for the root and its bracket usually take.
_SOLVES = 9
#: For each bond. More terms mean rough coefficients, and a rank far above the modest
#: one that the factored routes are priced for. They are then the last resort.
_FEW_TERMS = 16


def solve(
    F: GridOperator,
    M: GridOperator,
    job: Job,
    settings: planner.Settings,
    count_terms: Callable[[GridOperator, int], int],
) -> Solution:
    """Return k and its signed eigenmatrix, by the route that is priced the lowest.

    `count_terms` bounds an operator's terms from below, up to its second argument.
    """
    size, limit = F.shape[0], settings.full_size_limit
    job = replace(job, capacity=settings.max_rank or 0)
    has_one_axis = size == max(F.grid_shape)
    whole = math.inf
    if limit is None or size <= limit or has_one_axis:
        whole = full_size.price(M, job)

    few = _FEW_TERMS * (len(F.grid_shape) - 1)
    recovery = sum(op._recovery_seconds() for op in (F, M) if op._terms is None)
    if math.isinf(whole):
        F, M = _with_terms(F, M)
    elif (
        not has_one_axis
        and whole > 2 * recovery
        and count_terms(F, few) + count_terms(M, few) < few
        and (found := _in_factors(*_with_terms(F, M), job, whole))
    ):
        return found
    first = None
    if (math.isfinite(whole) or F._terms is None) and not is_black_box(M):
        budget = _SOLVES * (full_size.price(F, job) + full_size.price(M, job))
        first = inverse.solve(F, M, replace(job, budget=budget))
        if first and (
            judge.is_final(first) or first.eigenvalue == 0 or job.monitor.exhausted
        ):
            return first
    perron = partial(planner.solve, settings=settings)
    guess = first.eigenvalue if first else None
    try:
        second = root.solve(F, M, job, perron, signs.check(F, M), guess)
    except MemoryError:
        if first is None:
            raise
        return first
    assert second is not None
    return judge.best(second, first)


def _with_terms(F: GridOperator, M: GridOperator) -> tuple[GridOperator, GridOperator]:
    """Return both with terms that keep their zeros, or else both as they are."""
    found = []
    for operator in F, M:
        found.append(operator._recovered())
        if found[-1]._terms is None or math.isinf(found[-1]._misfit.relative):
            return F, M
    return found[0], found[1]


def _in_factors(
    F: GridOperator, M: GridOperator, job: Job, budget: float
) -> Solution | None:
    """Search in factors, for as long as each solve is final within its share."""
    if F._terms is None or M._terms is None:
        return None
    route, share = planner.factored_route(F), budget / _SOLVES
    if route.price(F - M, job) >= share:
        return None

    def perron(operator: GridOperator, job: Job) -> Solution | None:
        job = replace(job, budget=share)
        found = planner.attempt(separable, operator, job)
        found = found or planner.attempt(route, operator, job)
        return found if found and judge.is_final(found) else None

    found = root.solve(F, M, job, perron, signs.check(F, M), None)
    return found if found and (judge.is_final(found) or job.monitor.exhausted) else None
