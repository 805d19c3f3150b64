"""The best fit that can be reached at one rank."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._factored import SVD
from .barrier import interior_point
from .factors import Factors, Pair, better, measured, svd_bound
from .hals import hals
from .nnls import best_partner
from .sampling import Sample, draw_sample
from .starts import extreme_columns, filled, positive_parts, resized

MAX_NEWTON_RANK = 24  # a Gauss-Newton step costs r^6: above this, HALS works alone
_MAX_SAMPLE = 330  # up to half as many again are taken whole: 250,000 entries
_SLACK = 2e-3  # a fit this near the SVD's error, relatively, is finished
_COARSE = 3e-3


def is_coarse(target: SVD, rank: int) -> bool:
    """Tell a rough fit, with many local minima, from a close, ill-conditioned one."""
    return svd_bound(target, rank) > _COARSE


def refined(
    target: SVD,
    rank: int,
    floor: float,
    rng: np.random.Generator,
    *,
    start: Pair | None,
    cold: bool,
) -> Factors:
    """Return a fit of `rank` terms from `start` and, if `cold`, from fresh starts."""
    coarse = is_coarse(target, rank)
    if rank > MAX_NEWTON_RANK:
        return _descended(target, rank, floor, start, cold, coarse)

    # HALS, which does most of a coarse fit, is no slower on the largest sample.
    size = _MAX_SAMPLE if coarse else 16 + 12 * rank
    best = None
    while True:
        sample = draw_sample(target, rank, size, rng, best)
        start = None if start is None else sample.of(start)
        local = _descended(sample.matrix, rank, floor, start, cold, coarse)
        fit = _extended(target, sample, local)
        best = fit if best is None else better(best, fit)
        if sample.matrix is target:
            return better(best, local)
        if _carries_over(target, best, sample.matrix, local, floor):
            return best
        start, cold = (best.W, best.H), False
        if size == _MAX_SAMPLE:  # the rows are too unlike for any sample
            swept, _ = hals(target, start, _goal(target, rank, floor), 30)
            return better(best, measured(target, *swept))
        size = min(2 * size, _MAX_SAMPLE)


def _goal(target: SVD, rank: int, floor: float) -> float:
    """Return the error below which more work would gain next to nothing."""
    bound = svd_bound(target, rank)
    # On a flat spectrum a whole term gains little, and the slack must be less still.
    gain = svd_bound(target, rank - 1) - bound
    return max(floor, bound + _SLACK * min(bound, 10 * gain))


def _starts(
    matrix: SVD, rank: int, start: Pair | None, cold: bool, coarse: bool
) -> Iterator[Pair]:
    """Yield starting points, the most promising first."""
    if start is not None:
        yield resized(matrix, start, rank)
    if cold:
        parts = resized(matrix, positive_parts(matrix.leading(rank)), rank)
        yield parts
        if rank <= MAX_NEWTON_RANK:
            yield extreme_columns(matrix, rank)
        if coarse or rank > MAX_NEWTON_RANK:
            yield filled(parts)


def _descended(
    matrix: SVD, rank: int, floor: float, start: Pair | None, cold: bool, coarse: bool
) -> Factors:
    """Race the starts with HALS, and take the winner to its minimum."""
    bound, goal = svd_bound(matrix, rank), _goal(matrix, rank, floor)
    newton = rank <= MAX_NEWTON_RANK
    runners = []
    for factors in _starts(matrix, rank, start, cold, coarse):
        swept, settled = hals(matrix, factors, goal, 80 if coarse or not newton else 10)
        fit = measured(matrix, *swept)
        if fit.error <= goal:
            return fit
        runners.append((fit, swept, settled))
        if not coarse and fit.error <= 1.1 * bound:  # another start could gain little
            break
    best, leader, settled = min(runners, key=lambda runner: runner[0].error)

    if settled and coarse:  # in a close fit, HALS also stops far from a minimum
        return best
    if not newton:
        return _swept_out(matrix, best, goal)
    P, Q = matrix.factors()
    inside = interior_point(P @ Q.T, leader, bound, goal)
    return better(best, measured(matrix, *inside))


def _swept_out(matrix: SVD, fit: Factors, goal: float) -> Factors:
    """Run HALS for as long as each round halves the error."""
    while True:
        swept, settled = hals(matrix, (fit.W, fit.H), goal, 300)
        before, fit = fit, better(fit, measured(matrix, *swept))
        if settled or fit.error >= before.error / 2:
            return fit


def _extended(target: SVD, sample: Sample, local: Factors) -> Factors:
    """Fit every row, then every column; the barrier's small entries become zeros."""
    P, Q = target.factors()
    W = best_partner(P, sample.columns.of(Q), local.H)
    return measured(target, W, best_partner(Q, P, W))


def _carries_over(
    target: SVD, fit: Factors, sample: SVD, local: Factors, floor: float
) -> bool:
    """Check that `fit` is about as near the SVD's error as `local` promised."""
    rank = local.W.shape[1]
    excess = fit.error**2 - svd_bound(target, rank) ** 2
    promised = local.error**2 - svd_bound(sample, rank) ** 2
    return excess <= 1.5 * promised + 0.01 * fit.error**2 + floor**2
