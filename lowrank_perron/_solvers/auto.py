"""Stage one of the default method: choose a route to the signed eigenmatrix."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from .._operators.grid import GridOperator
from .._operators.terms import count_entries
from .._threads import single_thread
from .._validation import check_count
from . import separable
from .full_size import route as whole
from .low_rank import sparse_route, subspace
from .solution import Job, Solution

DEFAULT_MAXITER = 200

_SMALL_STATES = 2500  # up to here a direct solve is as fast as any, and the surest
_MIXING_STATES = 128**2  # up to here a few full-size products beat any projection


@dataclass(frozen=True)
class Settings:
    """The ``options`` of the default method."""

    max_rank: int = 64
    full_size_limit: int = 2**18

    def __post_init__(self) -> None:
        check_count(self.max_rank, 'options["max_rank"]')
        check_count(self.full_size_limit, 'options["full_size_limit"]', minimum=0)


def solve(operator: GridOperator, job: Job, settings: Settings) -> Solution:
    """Return the best signed eigenmatrix that any affordable route gives."""
    if (terms := operator._terms) is None:
        return whole.solve(operator, job)
    size = operator.shape[0]
    if 1 in operator.grid_shape:  # a single axis has no structure to keep
        return whole.solve(operator, job)
    fits = size <= settings.full_size_limit

    found = separable.solve(terms, job)
    # Where several classes compete, only the whole matrix weighs the start exactly.
    if found and (found.unique or job.start is None or not fits):
        return found
    small = size <= _SMALL_STATES and count_entries(terms) <= whole.CHEAP_ENTRIES
    crowded = len(terms) > max(16, min(operator.grid_shape) // 2)
    if fits and (found or small or crowded):
        return whole.solve(operator, job)

    found = _solve_low_rank(operator, job, settings.max_rank, fits)
    if found and (job.monitor.exhausted or not fits or found.is_final):
        return found
    if not fits:
        raise FloatingPointError(
            "Every projection of A was singular or overflowed. Rescale A, or raise "
            'options["full_size_limit"] above m * n to solve it at full size.'
        )
    second = whole.solve(operator, job)
    return second if not found or second.badness <= found.badness else found


def _solve_low_rank(
    operator: GridOperator, job: Job, max_rank: int, has_fallback: bool
) -> Solution | None:
    terms = operator._structure()
    capacity = max(max_rank, 2 * (job.goal.rank or 0), 12)
    if has_fallback:  # beyond this rank the whole grid is the cheaper
        capacity = min(capacity, max(32, int(3 * min(operator.grid_shape) ** 0.5)))
    job = dataclasses.replace(job, capacity=capacity, has_fallback=has_fallback)
    with single_thread():
        if axes := sparse_route.make_axes(terms):
            return sparse_route.solve(terms, axes, job)
    if has_fallback and operator.shape[0] <= _MIXING_STATES:
        found = whole.solve_if_well_mixed(operator, job)
        if found and (job.monitor.exhausted or found.is_final):
            return found
    return subspace.iterate(terms, job)
