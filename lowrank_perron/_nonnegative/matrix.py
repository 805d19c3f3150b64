"""Nonnegative factors for two axes: how closely to fit, and how hard to try."""

from __future__ import annotations

import math

import numpy as np

from .._factored import SVD, rank_error, rank_for
from .._types import EPS, Array
from .factors import Factors, Pair, better
from .lines import Lines
from .refine import MAX_NEWTON_RANK, price
from .search import nonnegative_factors, smallest_factors
from .spec import FitSpec
from .target import Target
from .tied import tied_fit
from .work import Work

_EXACT_STATES = 1000  # so few that fitting them to the last digit costs nothing
_FREE_RANK = 128  # up to so many terms are returned without a search for fewer
_UNSEEN = 0.1  # an error this much smaller than another adds half a percent to it
_CAUTION = 100  # how far a solver's estimate may overstate its error
_FLOORS = 10 * EPS, 1e-6  # whatever that estimate, the fit's floor is between these
_INFLATION = 1.3  # marginals that multiply the error by more than this call for a refit
# Where whole lines would serve, a search for fewer terms may take a moment, times the
# factor by which it could cut them; and a tenth of a typical full-size solve, times the
# terms that it could save for each one kept. In nominal seconds.
_EFFORT, _EFFORT_A_STATE = 0.02, 5e-7
_MOST_SAVING, _MOST_EFFORT = 10, 2.0
_TIED_PRICE = 3  # a distribution is often fitted again, in steps that cost double


def fit_matrix(target: Target, spec: FitSpec) -> Factors:
    """Return the answer that `spec` asks for, in the scale of `target`."""
    if min(target.shape) == 1:
        target.sketch(lambda _: True, spec.rng)
        return _exact(target, target.toarray())
    if spec.rank is None and spec.support is not None:
        # Only whole lines can be exactly zero outside an irregular mask.
        inside = Lines(target.toarray() * spec.support)
        if inside.rank <= (spec.max_rank or inside.rank) and not spec.support.all():
            target.sketch(lambda _: True, spec.rng)
            return target.scaled(*inside.factors())
    floor = float(np.clip(spec.remainder / _CAUTION, *_FLOORS))
    if math.prod(target.shape) > _EXACT_STATES:
        floor = max(floor, _UNSEEN * spec.finest)
    if spec.rank is not None:
        fit = _of_rank(target, spec.rank, spec, floor)
    elif target.dense is None:
        fit = _up_to_limit(target, spec, floor)
    else:
        fit = _from_full_size(target, Lines(target.dense, spec.tol), spec, floor)
    if target.dense is not None and fit.W.shape[1] == min(target.shape):
        return _exact(target, target.dense)  # no fewer terms, and no round-off
    return fit


def _of_rank(target: Target, rank: int, spec: FitSpec, floor: float) -> Factors:
    has_room = rank >= min(target.shape)
    # On a flat spectrum no sketch is close, and the terms past these matter little.
    most = _FREE_RANK if has_room else max(_FREE_RANK, 4 * rank)

    def enough(s: Array) -> bool:
        return len(s) > most or s[-1] <= _UNSEEN * max(floor, rank_error(s, rank))

    target.sketch(enough, spec.rng)
    if has_room and target.dense is not None and target.rest > floor:
        return _exact(target, target.dense)
    svd = _visible(target.svd, floor)
    # Terms beyond these would add nothing but a matrix of the grid's size.
    rank = min(rank, max(2 * len(svd.s), _FREE_RANK))
    fit = nonnegative_factors(svd, rank, floor=floor, rng=spec.rng, start=_start(spec))
    return _answer(target, fit, max(floor, spec.error), spec.rng, Work())


def _from_full_size(
    target: Target, lines: Lines, spec: FitSpec, floor: float
) -> Factors:
    """Search for fewer terms than `lines` has, for as long as that could pay."""
    tol = spec.tol
    if lines.rank > (spec.max_rank or lines.rank):
        return _up_to_limit(target, spec, floor)
    effort = _EFFORT_A_STATE * math.prod(target.shape)
    fits = _TIED_PRICE if target.as_distribution else 1

    def allowance(rank: int) -> float:
        saving = min(lines.rank / rank, _MOST_SAVING)
        return min(_EFFORT * saving + effort * (saving - 1), _MOST_EFFORT)

    def too_dear(s: Array) -> bool:
        rank = rank_for(s, tol)
        return rank >= lines.rank or fits * price(target.shape, rank) > allowance(rank)

    target.sketch(lambda s: s[-1] <= _UNSEEN * tol or too_dear(s), spec.rng)
    if not too_dear(target.spectrum()):
        # An unfinished search returns nothing, so its budget exceeds its price.
        granted = allowance(rank_for(target.spectrum(), tol)) + effort
        work = Work(min(granted, _MOST_EFFORT))
        fit = _smallest(target, spec, floor, lines.rank, work)
        if fit.error <= tol:
            return fit
    return target.scaled(*lines.factors())


def _up_to_limit(target: Target, spec: FitSpec, floor: float) -> Factors:
    tol, limit = spec.tol, spec.rank_limit
    target.sketch(lambda s: s[-1] <= _UNSEEN * tol or len(s) > 2 * limit, spec.rng)
    hopeless = rank_error(target.spectrum(), limit) > tol
    work = Work(
        max(price(target.shape, limit), _MOST_SAVING * _EFFORT)
        if hopeless
        else math.inf
    )
    return _smallest(target, spec, floor, limit, work)


def _smallest(
    target: Target, spec: FitSpec, floor: float, max_rank: int, work: Work
) -> Factors:
    floor, tol = min(floor, _UNSEEN * spec.tol), spec.tol

    def finish(fit: Factors) -> Factors:
        rank = fit.W.shape[1]
        if rank < max_rank and target.least_error(rank) > tol:  # no refit could do
            return target.answer(fit.W, fit.H)
        return _answer(target, fit, tol, spec.rng, work)

    return smallest_factors(
        _visible(target.svd, floor),
        tol,
        max_rank=max_rank,
        floor=floor,
        rng=spec.rng,
        start=_start(spec),
        work=work,
        finish=finish,
    )


def _answer(
    target: Target, fit: Factors, tol: float, rng: np.random.Generator, work: Work
) -> Factors:
    """Impose the scale or the marginals, and refit if they cost more than they need."""
    answer, rank = target.answer(fit.W, fit.H), fit.W.shape[1]
    if answer.error <= tol or not target.as_distribution or rank > MAX_NEWTON_RANK:
        return answer
    if answer.error <= _INFLATION * max(fit.error, target.least_error(rank)):
        return answer
    return better(answer, tied_fit(target, fit, rng, work))


def _exact(target: Target, X: Array) -> Factors:
    return target.scaled(*Lines(X).factors())


def _visible(svd: SVD, floor: float) -> SVD:
    return svd.leading(rank_for(svd.s, _UNSEEN * floor))


def _start(spec: FitSpec) -> Pair | None:
    usable = spec.start is not None and min(F.min() for F in spec.start) >= 0
    return spec.start if usable else None
