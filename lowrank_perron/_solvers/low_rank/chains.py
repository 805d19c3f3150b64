"""A chain in factors: its closed classes first, and then its distribution."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._factored import SVD
from ..._operators.factor import from_sparse
from ..._operators.terms import merge
from ..._proof.absorbing import is_absorbing
from ..._proof.proof import Proof
from ..._types import Array
from ..solution import Job, Solution
from . import classes, stationary, tails
from .axis import make_axes
from .problem import Problem
from .space import State, point

_UNPROVED = (
    "Asked for a stationary distribution, but could not prove the one found within its "
    "closed class: a well may be missing."
)


def solve(problem: Problem, job: Job) -> Solution[SVD] | None:
    """Solve, or return None if the full-size route should weigh several classes."""
    total, shape = problem.chain_eigenvalue or 0.0, problem.shape
    ones = np.ones((shape[0], 1)), np.ones((shape[1], 1))
    anchors, start, unique = ones, job.start, True
    if problem.axes is not None:
        for side, axis in enumerate(problem.axes):
            guide = start and np.abs(start[side] @ start[1 - side].sum(axis=0))
            if (states := classes.closed_class(axis, guide)) is not None:
                return _solve_restricted(problem, side, states, job)
        traps = classes.find_traps(problem.weights, problem.axes, total)
        # A recovered term may have lost a move that is below its round-off.
        exact = problem.misfit.relative < 1
        ends = [trap for trap in traps if exact and is_absorbing(problem.terms, trap)]
        unique = len(ends) < 2 and not classes.conserves_something(problem.terms)
        if not unique and math.isfinite(job.budget):
            return None
        if ends and not unique and start is None:
            return replace(_absorbed(problem, ends[0]), unique=False)
        if ends and unique and classes.ends_in(problem.terms, problem.axes, ends[0]):
            return replace(_absorbed(problem, ends[0]), proof=Proof(total, total, 0.0))
        if traps:
            U, V = point(shape, traps[0])
            anchors, start = (np.c_[ones[0], U], np.c_[ones[1], V]), start or (U, V)
    problem = problem if unique else replace(problem, unchecked=True)
    space = problem.open(anchors, start or problem.first_images(ones))
    # A start matters only where it chooses among classes.
    source = ones if unique or start is None else start
    found = stationary.solve(problem, space, source, job)
    if found and job.goal.tails and (found.proof.holds or not unique):
        found = tails.deepened(
            problem, found, replace(job, budget=job.budget - space.seconds)
        )
    return found and replace(found, unique=unique)


def _absorbed(problem: Problem, state: State) -> Solution[SVD]:
    U, V = point(problem.shape, state)
    route = "solved in factored form, by finding an absorbing state"
    return Solution(
        problem.chain_eigenvalue or 0.0, SVD(U, np.ones(1), V), 0, 0, route, 0
    )


def _solve_restricted(
    problem: Problem, side: int, states: Array, job: Job
) -> Solution[SVD] | None:
    """Solve the chain on `states` of one axis, and pad the answer with zeros."""
    if job.start is not None and math.isfinite(job.budget):
        return None
    terms = merge(
        t.with_factor(side, from_sparse(t.factors[side].tosparse()[states][:, states]))
        for t in problem.terms
    )
    start = job.start
    if start is not None:
        start = (start[0], start[1][states]) if side else (start[0][states], start[1])
        start = start if start[side].any() else None
    part = replace(problem, terms=terms, axes=make_axes(terms))
    if (found := solve(part, replace(job, start=start))) is None:
        return None
    if not found.is_proved:
        found = replace(found, doubt=found.doubt or _UNPROVED)
    U, s, V = found.matrix
    padded = np.zeros((problem.shape[side], len(s)))
    padded[states] = V if side else U
    matrix = SVD(U, s, padded) if side else SVD(padded, s, V)
    return replace(found, matrix=matrix, unique=False, proof=Proof())
