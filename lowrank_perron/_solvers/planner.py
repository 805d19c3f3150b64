"""Choosing a route to the signed eigenmatrix, by what each is predicted to cost.

A route has ``price(operator, job)``, in seconds on one core, and ``solve``. The prices
come from counts of work and never from a clock, so that a call is repeatable. The
cheapest route goes first, with the price of the next as its budget: it stops as soon
as it foresees that it would cost more. The next route also takes over when an answer
is not proved, or not accurate enough.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from .._classify import Kind
from .._operators.grid import GridOperator, has_train
from .._proof.proof import Proof
from .._results.signed import Signed
from .._types import MOST_AXES
from .._validation import check_count
from . import judge, separable, three_axes, train
from .full_size import route as full_size
from .low_rank import route as low_rank
from .solution import Fault, Job, Solution

DEFAULT_MAXITER = 200

_PROMPT = 0.1  # seconds, below which a chain is always solved at full size
_TIE_BREAK = 5.0  # the most to spend at full size only to learn whether a tie is exact


@dataclass(frozen=True)
class Settings:
    """The ``options`` of the default method. None leaves each to the routes."""

    max_rank: int | None = None
    full_size_limit: int | None = None

    def __post_init__(self) -> None:
        if self.max_rank is not None:
            check_count(self.max_rank, 'options["max_rank"]')
        if self.full_size_limit is not None:
            check_count(self.full_size_limit, 'options["full_size_limit"]', minimum=0)


def solve(operator: GridOperator, job: Job, settings: Settings) -> Solution:
    """Return the best signed eigenmatrix that any affordable route gives, reviewed."""
    size, limit = operator.shape[0], settings.full_size_limit
    job = replace(job, capacity=settings.max_rank or 0)
    if job.goal.root_only and job.facts.kind is Kind.CHAIN and job.facts.is_metzler:
        return _root_of_chain(operator, job)
    if size == max(operator.grid_shape) and len(operator.grid_shape) <= MOST_AXES:
        return attempt(full_size, operator, job)  # one axis has no structure to keep

    @functools.cache
    def whole() -> float:
        allowed = limit is None or size <= limit
        return full_size.price(operator, job) if allowed else math.inf

    def is_done(found: Solution) -> bool:
        # Where several classes compete, only the whole matrix weighs the start exactly.
        return judge.is_final(found) and (found.unique or job.start is None)

    structured = operator
    if not has_train(operator) and whole() > 2 * operator._recovery_seconds():
        structured = operator._recovered()
    if not has_train(structured):
        return attempt(full_size, operator, job)

    if (found := attempt(separable, structured, job)) and is_done(found):
        return found
    route, budget = factored_route(structured), whole()
    # Full size gives a chain relative accuracy in every entry, and a train its proof.
    prompt = budget < _PROMPT and job.facts.chain_eigenvalue is not None
    if route is train and not found and budget < job.goal.proof_seconds:
        limited = replace(job, budget=2 * job.goal.proof_seconds)
        proved = attempt(full_size, operator, limited)
        if proved.fault not in (Fault.OVER_BUDGET, Fault.NO_ROOM_FOR_LU):
            return proved
        # It costs more than its price. Try a train, unless that would prove less.
        budget, prompt = limited.budget, proved.proof.holds
    if not (found or prompt) and route.price(structured, job) <= budget:
        found = attempt(route, structured, replace(job, budget=budget))
        found = found and three_axes.bracketed(found, structured, job)
        if found and is_done(found):
            return found
    if found and (
        job.monitor.exhausted or (judge.is_tie(found) and budget > _TIE_BREAK)
    ):
        return found
    if math.isfinite(budget):
        return judge.best(attempt(full_size, operator, job), found)
    if not found:
        raise FloatingPointError(
            "Every projection of A was singular or overflowed, and it cannot be solved "
            'at full size. Rescale A, or raise options["full_size_limit"] if it is set.'
        )
    return replace(found, is_last_resort=True)


def _root_of_chain(operator: GridOperator, job: Job) -> Solution:
    """Return the sum that all lines share, beside a vector that is never read."""
    level = job.facts.level
    flat = Signed.product(list(map(np.ones, operator.grid_shape)))
    proof = Proof(level, level, slack=job.facts.slack)
    return Solution(level, flat, 0.0, 0.0, "read from its sums", 0.0, proof=proof)


def attempt(route: ModuleType, operator: GridOperator, job: Job) -> Any:
    """Return a route's solution after the judge's review, or None if it has none."""
    found = route.solve(operator, job)
    return found and judge.reviewed(found, operator, job)


def factored_route(operator: GridOperator) -> ModuleType:
    """Return the route that keeps the structure of an operator with terms or cores."""
    return low_rank if len(operator.grid_shape) == 2 else train
