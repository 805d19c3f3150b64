"""A chain in factors: its closed classes first, and then its distribution."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._classify import Classification
from ..._operators.factor import from_sparse
from ..._operators.grid import from_terms
from ..._proof.absorbing import is_absorbing
from ..._proof.proof import Proof
from ..._results.signed import SignedFactors
from ..._types import Array
from .. import judge
from ..solution import Fault, Job, Solution
from . import classes, stationary, tails
from .axis import make_axes
from .problem import Problem
from .space import State, point


def solve(problem: Problem, job: Job) -> Solution[SignedFactors] | None:
    """Solve, or return None if the full-size route should weigh several classes."""
    total, shape = problem.chain_eigenvalue or 0.0, problem.shape
    ones = np.ones((shape[0], 1)), np.ones((shape[1], 1))
    anchors, start, unique = ones, job.start.factors if job.start else None, True
    if problem.axes is not None:
        for side, axis in enumerate(axes := job.facts.axis_classes):
            if axis.is_split:
                guide = np.abs(job.start.marginals()[side]) if job.start else None
                states = classes.closed_class(axis, guide)
                return _solve_restricted(problem, side, states, job)
        traps = classes.find_traps(problem.weights, problem.axes, total)
        # A recovered term may have lost a move that is below its round-off.
        exact = problem.misfit.relative < 1
        ends = [trap for trap in traps if exact and is_absorbing(problem.terms, trap)]
        unique = len(ends) < 2 and not job.facts.conserved.exist
        if not unique and math.isfinite(job.budget):
            return None
        if ends and not unique and start is None:
            return replace(_absorbed(problem, ends[0]), unique=False)
        if ends and unique and classes.ends_in(problem.terms, axes, ends[0]):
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


def _absorbed(problem: Problem, state: State) -> Solution[SignedFactors]:
    X = SignedFactors(*point(problem.shape, state))
    route = "solved in factored form, by finding an absorbing state"
    return Solution(problem.chain_eigenvalue or 0.0, X, 0, 0, route, 0, tail_depth=0.0)


def _solve_restricted(
    problem: Problem, side: int, states: Array, job: Job
) -> Solution[SignedFactors] | None:
    """Solve the chain on `states` of one axis, and pad the answer with zeros."""
    if job.start is not None and math.isfinite(job.budget):
        return None
    operator = from_terms(
        t.with_factor(side, from_sparse(t.factors[side].tosparse()[states][:, states]))
        for t in problem.terms
    )
    terms, start = operator._structure(), None
    if job.start is not None and job.start.factors[side][states].any():
        U, V = job.start.factors
        start = SignedFactors(U, V[states]) if side else SignedFactors(U[states], V)
    facts = Classification(operator, problem.chain_eigenvalue)
    part = replace(problem, terms=terms, axes=make_axes(terms))
    if (found := solve(part, replace(job, facts=facts, start=start))) is None:
        return None
    if not judge.is_proved(found):
        found = replace(found, fault=found.fault or Fault.UNPROVED)
    U, V = found.matrix.factors
    padded = np.zeros((problem.shape[side], U.shape[1]))
    padded[states] = V if side else U
    matrix = SignedFactors(U, padded) if side else SignedFactors(padded, V)
    return replace(found, matrix=matrix, unique=False, proof=Proof())
