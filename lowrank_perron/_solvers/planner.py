"""Choosing a route to the signed eigenmatrix, by what each is predicted to cost.

A route has ``price(operator, job)``, in seconds on one core, and ``solve``. The prices
come from counts of work and never from a clock, so that a call is repeatable. The
cheapest route goes first, with the price of the next as its budget: it stops as soon
as it foresees that it would cost more. The next route also takes over when an answer
is not proved, or not accurate enough.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from types import ModuleType

from .._operators.grid import GridOperator
from .._validation import check_count
from . import separable, train
from .full_size import route as full_size
from .low_rank import route as low_rank
from .solution import TIE, Job, Solution

DEFAULT_MAXITER = 200

BARRED = 'Raise options["full_size_limit"] to allow a solve at full size.'
_TOO_LARGE = "A smaller grid could be solved at full size."
_PROMPT = 0.1  # seconds that nobody waits for
_PROVABLE = 0.5  # those that a proof is worth
_IDLE = 5.0  # and those worth spending only to learn whether a tie is exact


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
    """Return the best signed eigenmatrix that any affordable route gives."""
    size, limit = operator.shape[0], settings.full_size_limit
    job = replace(job, capacity=settings.max_rank or 0)
    allowed = limit is None or size <= limit
    if size == max(operator.grid_shape):  # a single axis has no structure to keep
        return _at_full_size(operator, job)

    structured = operator
    if operator._terms is None and (
        not allowed or full_size.price(operator, job) > 2 * operator._recovery_seconds()
    ):
        structured = operator._recovered()
    if structured._terms is None:
        return _at_full_size(operator, job)

    found = separable.solve(structured, job)
    # Where several classes compete, only the whole matrix weighs the start exactly.
    if found and found.is_final and (found.unique or job.start is None):
        return found
    budget = full_size.price(operator, job) if allowed else math.inf
    route = factored_route(structured)
    # Full size gives a chain relative accuracy in every entry, and a train its proof.
    prompt = budget < _PROMPT and job.chain_eigenvalue is not None
    prompt |= budget < _PROVABLE and route is train
    if not (found or prompt) and route.price(structured, job) <= budget:
        found = route.solve(structured, replace(job, budget=budget))
        if found and found.is_final and (found.unique or job.start is None):
            return found
    if found and (job.monitor.exhausted or (_is_tie(found) and budget > _IDLE)):
        return found
    if math.isfinite(budget):
        second = _at_full_size(operator, job)
        return second if not found or second.badness <= found.badness else found
    if not found:
        raise FloatingPointError(
            "Every projection of A was singular or overflowed, and it cannot be solved "
            'at full size. Rescale A, or raise options["full_size_limit"] if it is set.'
        )
    return replace(found, way_out=_TOO_LARGE if allowed else BARRED)


def _is_tie(found: Solution) -> bool:
    """Say whether its gap is below round-off, which no route could mend."""
    return (
        found.inherent and found.roundoff > TIE and found.is_proved and not found.doubt
    )


def factored_route(operator: GridOperator) -> ModuleType:
    return low_rank if len(operator.grid_shape) == 2 else train


def _at_full_size(operator: GridOperator, job: Job) -> Solution:
    if job.start_order is not None:  # a train in an order of its own
        job = replace(job, start=None, start_order=None)
    return full_size.solve(operator, job)
