"""The best fit that can be reached at one rank."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._factored import SVD
from .._types import Shape
from .barrier import interior_point, step_seconds
from .factors import Factors, Pair, better, measured, svd_bound
from .hals import hals, sweep_seconds
from .nnls import best_partner, partner_seconds
from .sampling import Sample, draw_sample
from .starts import extreme_columns, filled, pivot_columns, positive_parts, resized
from .work import Work

MAX_NEWTON_RANK = 24  # a Gauss-Newton step costs r^6: above this, HALS works alone
_COARSE = 3e-3  # below this error the terms are too nearly dependent for HALS
_MAX_SAMPLE = 330  # up to half as many again are taken whole: 250,000 entries
_SAMPLE, _SAMPLE_A_TERM = 16, 12  # the first sample of a close fit
# Sweeps of HALS: to rank the starts of a coarse fit and of a close one, in a round
# where it works alone, and on every row where no sample stands for them.
_COARSE_RACE, _CLOSE_RACE, _ROUND, _LAST_SWEEPS = 80, 10, 300, 30
_TYPICAL_SWEEPS, _TYPICAL_STEPS = 400, 20
_SLACK = 2e-3  # a fit this near the SVD's error, relatively, is finished
_FLAT = 10  # and on a flat spectrum, one within this many slacks of a term's gain
_LEAST_GAIN = 5e-3  # of a close fit's error, that is worth a Gauss-Newton step
_GOOD_START = 1.1  # times the SVD's error: another start could gain little
# On all the rows, the excess over the SVD's squared error may be this many times that
# on the sample, plus this share of the whole.
_CARRY, _CARRY_SHARE = 1.5, 0.01


def is_coarse(target: SVD, rank: int) -> bool:
    """Tell a rough fit, with many local minima, from a close, ill-conditioned one."""
    return svd_bound(target, rank) > _COARSE


def price(shape: Shape, rank: int) -> float:
    """Return the nominal seconds of a typical close fit."""
    if rank > MAX_NEWTON_RANK:
        return _TYPICAL_SWEEPS * sweep_seconds(sum(shape), rank, 2 * rank)
    return _TYPICAL_STEPS * step_seconds(
        sum(min(n, _SAMPLE + _SAMPLE_A_TERM * rank) for n in shape), rank
    )


def refined(
    target: SVD,
    rank: int,
    floor: float,
    rng: np.random.Generator,
    work: Work,
    *,
    start: Pair | None,
    cold: bool,
) -> Factors:
    """Return a fit of `rank` terms from `start` and, if `cold`, from fresh starts."""
    coarse = is_coarse(target, rank)
    if rank > MAX_NEWTON_RANK:
        return _descended(target, rank, floor, start, cold, coarse, work)

    # HALS, which does most of a coarse fit, is no slower on the largest sample.
    size = _MAX_SAMPLE if coarse else _SAMPLE + _SAMPLE_A_TERM * rank
    best = None
    while True:
        sample = draw_sample(target, rank, size, rng, best)
        start = None if start is None else sample.of(start)
        local = _descended(sample.matrix, rank, floor, start, cold, coarse, work)
        fit = _extended(target, sample, local)
        work.spend(partner_seconds(len(target.U) + len(target.V), rank))
        best = fit if best is None else better(best, fit)
        if sample.matrix is target:
            return better(best, local)
        if work.left <= 0 or _carries_over(target, best, sample.matrix, local, floor):
            return best
        start, cold = (best.W, best.H), False
        if size == _MAX_SAMPLE:  # the rows are too unlike for any sample
            swept, _ = hals(
                target, start, _goal(target, rank, floor), _LAST_SWEEPS, work
            )
            return better(best, measured(target, *swept))
        size = min(2 * size, _MAX_SAMPLE)


def _goal(target: SVD, rank: int, floor: float) -> float:
    """Return the error below which more work would gain next to nothing."""
    bound = svd_bound(target, rank)
    # On a flat spectrum a whole term gains little, and the slack must be less still.
    gain = svd_bound(target, rank - 1) - bound
    return max(floor, bound + _SLACK * min(bound, _FLAT * gain))


def _starts(
    matrix: SVD, rank: int, start: Pair | None, cold: bool, coarse: bool
) -> Iterator[Pair]:
    """Yield starting points, the most promising first."""
    if start is not None:
        yield resized(matrix, start, rank)
    if cold:
        parts = resized(matrix, positive_parts(matrix.leading(rank)), rank)
        yield parts
        yield (pivot_columns if rank > MAX_NEWTON_RANK else extreme_columns)(
            matrix, rank
        )
        if coarse:
            yield filled(parts)


def _descended(
    matrix: SVD,
    rank: int,
    floor: float,
    start: Pair | None,
    cold: bool,
    coarse: bool,
    work: Work,
) -> Factors:
    """Race the starts with HALS, and take the winner to its minimum."""
    bound, goal = svd_bound(matrix, rank), _goal(matrix, rank, floor)
    newton = rank <= MAX_NEWTON_RANK
    runners = []
    for factors in _starts(matrix, rank, start, cold, coarse):
        swept, settled = hals(
            matrix, factors, goal, _COARSE_RACE if coarse else _CLOSE_RACE, work
        )
        fit = measured(matrix, *swept)
        if fit.error <= goal:
            return fit
        runners.append((fit, swept, settled))
        if work.left <= 0 or (not coarse and fit.error <= _GOOD_START * bound):
            break
    best, leader, settled = min(runners, key=lambda runner: runner[0].error)

    if settled and coarse:  # in a close fit, HALS also stops far from a minimum
        return best
    if not newton:
        return _swept_out(matrix, best, goal, work)
    P, Q = matrix.factors()
    gain = 0.0 if coarse else _LEAST_GAIN
    inside = interior_point(P @ Q.T, leader, bound, goal, work, gain=gain)
    return better(best, measured(matrix, *inside))


def _swept_out(matrix: SVD, fit: Factors, goal: float, work: Work) -> Factors:
    """Run HALS for as long as each round halves the error."""
    while True:
        swept, settled = hals(matrix, (fit.W, fit.H), goal, _ROUND, work)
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
    return excess <= _CARRY * promised + _CARRY_SHARE * fit.error**2 + floor**2
