"""Means and passage times on two axes, from the backward equation in factors.

It is solved in the spaces that the stationary distribution is, with the transpose.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._factored import normalised, rank_for
from ..._operators.factor import Diagonal, Factor, Identity, from_sparse
from ..._operators.terms import Term, merge
from ..._proof import means as proof
from ..._proof.entries import largest
from ..._results import cores as tt
from ..._threads import single_thread
from ..._types import EPS, Array
from .. import planner, separable
from ..low_rank import route as low_rank
from ..low_rank.axis import make_axes
from ..low_rank.modes import NEAREST
from ..low_rank.problem import Problem
from ..low_rank.progress import growth
from ..low_rank.space import Enrichment, Pair, Space
from ..solution import Goal
from .question import Answer, Mean, Obstacle, Passage, Question, between

_CAPACITY = 96
_MOST_PIECES = 8  # rectangles outside a target, each of which multiplies the terms
_MOST_PRODUCTS = 48  # of f: the backward solution has at least their rank
_SHAPES = 1e-3, 8  # the faintest shape of the distribution that a basis keeps; the most
_FINER = 0.03  # than the residual aimed at: what the space may drop
_PATIENCE = 8  # steps that do not halve the residual, once the rank has stopped growing
_MOST_STEPS = 60
_PESSIMISM = 10  # the most by which a bound on round-off is taken to exceed it


def price(question: Question) -> float:
    """Predict the seconds that an answer takes: infinite if it has no factors."""
    if isinstance(question, Mean):
        products = question.f.products
        fits = products is not None and len(products) <= _MOST_PRODUCTS
    else:
        assert isinstance(question, Passage)
        fits = tt.rank(question.target.indicator((0, 1), inside=False)) <= _MOST_PIECES
    if not fits:
        return math.inf
    seconds = low_rank.price(question.chain, question.job)
    # A passage needs no stationary distribution, and no proof of one.
    return seconds if isinstance(question, Mean) else seconds / 3


def mean(question: Mean) -> Answer | None:
    """Solve for the distribution, and then Poisson's equation if that is not enough."""
    chain, level = question.chain, question.level
    job = replace(question.job, goal=Goal(None, 1e-4, max(question.rtol / 100, 1e-13)))
    forward = planner.attempt(separable, chain, job)
    if not (forward := forward or planner.attempt(low_rank, chain, job)):
        return None
    problem = _problem(chain._structure(), question).as_chain(level)
    if (checker := problem.checker) is None:
        return None
    p, f = forward.matrix.factors, question.f.factors()
    ones = np.ones((len(f[0]), 1)), np.ones((len(f[1]), 1))
    nothing, share = (0 * ones[0], 0 * ones[1]), forward.proof.distance / 2
    sizes = question.f.magnitudes().factors()
    size = proof.mean_in_factors(checker, level, p, nothing, sizes)[0]
    size = max(size - min(share, 1) * question.f.magnitudes().extremes()[1], 0)

    def check(h: Pair) -> Answer:
        h = _graded(h, p)
        value, noise = proof.mean_in_factors(checker, level, p, h, f)
        centred = np.c_[f[0], -value * ones[0]], np.c_[f[1], ones[1]]
        residual = proof.residual_in_factors(checker, level, h, centred)
        radius = min(residual, noise + 2 * share * residual) + question.f.misfit
        found = between(*proof.around(value, radius), value, forward.route)
        found = found._replace(size=size, unique=forward.unique)
        return _blurred(found, noise + question.f.misfit)

    with single_thread(), np.errstate(all="ignore"):
        if question.is_met(found := check(nothing)):
            return found
        X = forward.matrix.svd
        U, _, V = X.leading(min(rank_for(X.s, _SHAPES[0] * X.s[0]), _SHAPES[1]))
        space = problem.open((np.c_[ones[0], U], np.c_[ones[1], V]), f, transposed=True)

        def solve() -> Array | None:
            if (lu := space.factor(level + NEAREST * EPS * space.norm)) is None:
                return None
            # Less its mean under the projected chain, f leaves an equation to solve.
            flat, source = space.project(ones), space.project(f)
            mass = lu.solve(space.norm * flat, True)
            h = lu.solve(source - flat * (mass @ source) / (mass @ flat), False)
            return h - flat * (mass @ h) / (mass @ flat)

        aim = question.allowed(found) / min(max(2 * share, EPS), 1.0)
        return question.best(found, _iterate(question, space, f, solve, check, aim))


def passage(question: Passage) -> Answer | None:
    """Solve ``Q h = -1`` off the target, and ``h = 0`` on it."""
    terms, level = question.chain._structure(), question.level
    whole = _problem(terms, question).as_chain(level)
    if (checker := whole.checker) is None:
        return None
    first, second = question.target.indicator((0, 1), inside=False)
    mask = first[0], second[..., 0].T
    # Whole lines of the target are left out, which often leaves nothing to mask.
    kept = [np.flatnonzero(M.any(axis=1)) for M in mask]
    source = mask[0][kept[0]], mask[1][kept[1]]
    problem = _problem(_stopped(terms, level, kept, source), question)
    # No eigenvalue is above zero, which spares the search for a bound.
    space = problem.as_chain(0.0).open(source, source, transposed=True)

    def solve() -> Array | None:
        lu = space.factor(0.0)
        return lu and lu.solve(space.project(source), False)

    def check(part: Pair) -> Answer:
        padded = [np.zeros((len(M), part[0].shape[1])) for M in mask]
        padded[0][kept[0]], padded[1][kept[1]] = part
        h = proof.masked((padded[0], padded[1]), mask)
        residual = proof.residual_in_factors(checker, level, h, mask, mask)
        products = h[0][question.start[0]] * h[1][question.start[1]]
        value, noise = math.fsum(products), 2 * EPS * float(np.abs(products).sum())
        found = between(*proof.time_within(value, noise, residual), value, space.name)
        if not residual < 1:
            return found._replace(obstacle=Obstacle.MAY_NOT_ARRIVE)
        height = float(largest(h[0]) @ largest(h[1]))
        return _blurred(found, value * checker.defect(level) * height)

    with single_thread(), np.errstate(all="ignore"):
        return _iterate(question, space, source, solve, check, question.rtol)


def _problem(terms: Sequence[Term], question: Question) -> Problem:
    misfit = question.chain._misfit
    return Problem(terms, make_axes(terms), _CAPACITY, question.job.rng, misfit)


def _stopped(
    terms: Sequence[Term], level: float, kept: Sequence[Array], mask: Pair
) -> tuple[Term, ...]:
    """Return ``M (A - level) M - rate * (1 - M)`` on the lines kept, for the mask M."""
    identity = Term(1.0, *(Identity(len(lines)) for lines in kept))
    terms = [Term(term.weight, *map(_among, term.factors, kept)) for term in terms]
    terms.append(identity.scaled(-level))
    if mask[0].shape[1] == 1:
        return merge(terms)
    rate = sum(abs(t.weight) * t.left.largest * t.right.largest for t in terms)
    pieces = [
        [Diagonal(np.ascontiguousarray(column)).tosparse() for column in pair]
        for pair in zip(mask[0].T, mask[1].T, strict=True)
    ]
    masked = [
        Term(
            term.weight,
            *(
                from_sparse(after @ factor.tosparse() @ before)
                for factor, after, before in zip(term.factors, a, b, strict=True)
            ),
        )
        for term in [*terms, identity.scaled(rate)]
        for a in pieces
        for b in pieces
    ]
    return merge([*(term for term in masked if term.nnz), identity.scaled(-rate)])


def _among(factor: Factor, lines: Array) -> Factor:
    if len(lines) == factor.size:
        return factor
    return from_sparse(factor.tosparse()[lines][:, lines])


def _graded(h: Pair, p: Pair) -> Pair:
    """Turn the factors of h, so that their terms do not cancel where p has its mass."""
    K, V = h
    unit = V / (np.abs(V).max() or 1.0)  # V's own squares may overflow
    marginal = np.abs(p[1] @ p[0].sum(axis=0))
    rotation = np.linalg.eigh(unit.T @ (marginal[:, None] * unit))[1]
    return K @ rotation, V @ rotation


def _blurred(found: Answer, noise: float) -> Answer:
    """Say how much of the bound is an allowance for round-off, taken at its worst."""
    if not noise > found.error / _PESSIMISM:
        return found
    error = max(found.error - noise, found.error / _PESSIMISM)
    return found._replace(error=error, obstacle=Obstacle.ROUNDOFF)


def _iterate(
    question: Question,
    space: Space,
    source: Pair,
    solve: Callable[[], Array | None],
    check: Callable[[Pair], Answer],
    aim: float,
) -> Answer | None:
    """Enrich the space until the check is met. `aim` is the residual that should do."""
    job, best, record, idle, rank = question.job, None, math.inf, 0.0, 0
    root = math.sqrt(len(source[0]) * len(source[1]))
    for _ in range(_MOST_STEPS):
        h = solve()
        if h is None or not np.isfinite(h).all() or not h.any():
            break
        residual, H = space.residual(h, source), space.svd(h)
        error, height = residual.norm / root, float(np.linalg.norm(h)) / root
        floor = EPS * space.norm * height
        if not (0 < floor < math.inf and math.isfinite(error)):
            break  # the squares of h are beyond the range of a float
        job.monitor.record(question.level, error, space.rank)
        if error < record / 2:
            record, idle = error, 0
        else:  # under drift the residual falls only once the rank suffices
            idle += 1 if space.rank <= rank else 0.25
        rank = max(rank, space.rank)
        is_last = idle >= _PATIENCE or space.seconds > job.budget or space.is_whole
        if is_last or error < max(aim, NEAREST * floor):
            found = check(_factors(space, h))
            has_gained = best is None or found.radius < best.radius / 2
            best = question.best(found, best)
            if is_last or question.is_met(found) or (error < floor and not has_gained):
                break
            aim = min(aim, error) * max(question.allowed(found) / found.radius, _FINER)
        resolution = max(_FINER * aim * EPS / floor, EPS)
        wanted = Enrichment(h, resolution, residual, growth(H.s / H.s[0], resolution))
        space.advance(normalised(H), [wanted])
        job.monitor.announce(space.seconds, "The rest of the iteration in factors")
    return best


def _factors(space: Space, h: Array) -> Pair:
    K, V, side = space.candidate(h)
    return (V, K) if side else (K, V)
