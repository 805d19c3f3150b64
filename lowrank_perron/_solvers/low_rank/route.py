"""The factored route on two axes: its price, and which of its solvers runs."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._factored import SVD
from ..._operators.grid import GridOperator
from ..._threads import single_thread
from ..solution import Job, Solution
from . import sparse_route, subspace


def price(operator: GridOperator, job: Job) -> float:
    """Predict the seconds that `solve` takes on an eigenmatrix of modest rank."""
    terms = operator._structure()
    return 1e-2 + 4e-6 * sum(operator.grid_shape) * max(4, len(terms))


def solve(operator: GridOperator, job: Job) -> Solution[SVD] | None:
    """Solve, or return None if every projection is singular."""
    terms = operator._structure()
    capacity = max(job.capacity or 64, 2 * (job.goal.rank or 0), 12)
    if has_fallback := math.isfinite(job.budget):
        capacity = min(capacity, max(32, int(3 * min(operator.grid_shape) ** 0.5)))
    job = replace(job, capacity=capacity, has_fallback=has_fallback)
    with single_thread():
        if axes := sparse_route.make_axes(terms):
            return sparse_route.solve(terms, axes, job)
    return subspace.iterate(terms, job)
