"""Choosing a route to one number, as `_solvers.planner` does for an eigenmatrix."""

from __future__ import annotations

import math
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from ..._operators.grid import has_train, is_black_box
from ..._results import cores as tt
from .. import judge, planner
from ..solution import Goal
from . import factored, full_size, train
from .marginal import marginal
from .question import DEAD_END, Answer, Mean, Obstacle, Passage, Question, never
from .reach import Reach

#: Seconds at full size that relative accuracy is worth, on two axes and on more.
_PROMPT = 0.02, 0.5
_MOST_PROBES = 16_384  # products that a black box is worth, to learn its entries


def solve(question: Question) -> Answer:
    """Return the best answer that any affordable route gives."""
    chain = question.chain
    if is_black_box(chain):
        if isinstance(question, Mean) and chain.shape[0] > _MOST_PROBES:
            return _from_products(question)
        return _attempt(full_size, question)
    if (
        not has_train(chain)
        and full_size.price(question) > 2 * chain._recovery_seconds()
    ):
        chain = chain._recovered()
    if not has_train(chain) or max(chain.grid_shape) == chain.shape[0]:
        return _attempt(full_size, question)

    structured = replace(question, chain=chain)
    is_long = full_size.price(question) > _PROMPT[len(chain.grid_shape) > 2]
    if is_long and question.job.facts.is_metzler is False:
        raise ValueError(full_size.NOT_A_CHAIN)
    if is_long and (smaller := marginal(structured)):
        return solve(smaller)
    # A recovered term may have lost a move that is below its round-off.
    has_moves = chain._terms is not None and chain._misfit.relative < 1
    if is_long and has_moves and isinstance(structured, Passage):
        reach = Reach(chain._structure(), structured.target)
        if not structured.target.meets(box := reach.closure(structured.start)):
            return never("no path from the start enters it")
        if reach.has_dead_end(structured.start):
            return never(DEAD_END)
        structured = reach.confined(structured, box)
        question = structured if chain is question.chain else question
    return _cheapest_first(structured, question)


def _cheapest_first(structured: Question, whole: Question) -> Answer:
    """Try the route in factors, if it is the cheaper, and then that at full size."""
    is_train = len(structured.chain.grid_shape) > 2
    route, budget, found = train if is_train else factored, full_size.price(whole), None
    if budget > _PROMPT[is_train] and route.price(structured) < budget:
        job = replace(structured.job, budget=budget)
        found = _attempt(route, replace(structured, job=job))
        if found and (whole.is_met(found) or math.isinf(budget)):
            return found
    return whole.best(_attempt(full_size, whole), found)


def _attempt(route: ModuleType, question: Question) -> Any:
    return (route.mean if isinstance(question, Mean) else route.passage)(question)


def _from_products(question: Mean) -> Answer:
    """Estimate the mean from the distribution of a chain whose entries are unknown."""
    job = replace(question.job, goal=Goal(None, 1e-4, max(question.rtol / 1000, 1e-13)))
    found = planner.solve(question.chain, job, planner.Settings())
    X, f = found.matrix, question.f
    if f.products is None or X.is_whole:
        values = f.listed()[0]
        total, length = X.toarray().ravel() @ values, float(np.linalg.norm(values))
    else:
        cores = f.cores(X.order)
        total, length = tt.inner(X.cores, cores), tt.norm(cores)
    error = found.error if judge.meets_goal(found) else math.inf
    if len(X.shape) == 2:  # its error is in the Frobenius norm, and else in the 1-norm
        error *= 2 * X.norm() * length / X.total()
    else:
        error *= float(np.ptp(f.extremes()))
    return Answer(
        float(total / X.total()),
        error,
        found.route.removesuffix(", then factored"),
        unique=found.unique,
        obstacle=Obstacle.BLACK_BOX,
    )
