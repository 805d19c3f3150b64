"""The factored route on two axes: its price, and which of its solvers runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from ..._factored import SVD
from ..._operators.factor import Dense, Factor
from ..._operators.grid import GridOperator
from ..._operators.terms import Term, has_matrix_free
from ..._threads import single_thread
from ..solution import Job, Solution, as_decay_rate
from . import chains, metzler, sums, tails
from .axis import make_axes
from .problem import Problem

_MANY_TERMS = 200  # so many double the cost of each, by the rank that they bring
_SAFE_EXPONENT = 200  # of two: the square of a response still fits in a float
_CAPACITY = 64  # the working rank, unless the user says otherwise
#: The cost of a typical solve: in all, for each term, and for each term on each line.
_SET_UP_SECONDS, _TERM_SECONDS, _LINE_SECONDS = 1e-2, 1e-3, 2e-6


def price(operator: GridOperator, job: Job) -> float:
    """Predict the seconds that `solve` takes on an eigenmatrix of modest rank."""
    count = len(operator._structure())
    lines = (
        _LINE_SECONDS
        * sum(operator.grid_shape)
        * (count + 4)
        * (1 + count / _MANY_TERMS)
    )
    return _SET_UP_SECONDS + _TERM_SECONDS * count + lines


def solve(operator: GridOperator, job: Job) -> Solution[SVD] | None:
    """Solve, or return None if every projection is singular or another route must."""
    terms = operator._structure()
    job.monitor.announce(price(operator, job), f"Solving with {len(terms)} terms")
    # The user's own code keeps its threads.
    with nullcontext() if has_matrix_free(terms) else single_thread():
        total, loses_mass = job.chain_eigenvalue, ""
        if total is None:
            total, loses_mass = sums.inspect(operator)
        unit = _unit(terms)
        terms = tuple(term.scaled(1 / unit) for term in terms)
        problem = Problem(
            terms,
            make_axes(terms),
            max(job.capacity or _CAPACITY, 2 * (job.goal.rank or 0)),
            job.rng,
            operator._misfit._replace(absolute=operator._misfit.absolute / unit),
            loses_mass,
        )
        with job.monitor.in_units(unit):
            found = _solve(problem, total and total / unit, job)
    if found is None:
        return None
    low, high = found.proof[:2]
    inferred = job.chain_eigenvalue is None and operator._without_generators()
    if inferred and total is not None and problem.checker is not None:
        # Its columns have one sum only to round-off, which may hide a little killing.
        defect = problem.checker.defect(total / unit)
        low, high = low - defect, high + defect
    proof = found.proof._replace(low=low * unit, high=high * unit)
    found = replace(found, eigenvalue=found.eigenvalue * unit, proof=proof)
    return as_decay_rate(found) if loses_mass else found


def _solve(problem: Problem, total: float | None, job: Job) -> Solution[SVD] | None:
    if total is not None and not problem.obstacle:
        return chains.solve(problem.as_chain(total), job)
    found = metzler.solve(problem, job)
    if found and job.goal.tails:
        return tails.deepened(replace(problem, axes=None), found, job)
    return found


def _unit(terms: Sequence[Term]) -> float:
    """Return a power of two near the size of the rates, if squaring them is unsafe."""
    # A dense factor's diagonal stands for it, which spares a pass.
    size = max(abs(term.weight) * math.prod(map(_size, term.factors)) for term in terms)
    exponent = math.frexp(size)[1]
    return math.ldexp(1.0, exponent) if abs(exponent) > _SAFE_EXPONENT else 1.0


def _size(factor: Factor) -> float:
    if isinstance(factor, Dense):
        return float(abs(factor.diagonal()).max()) or 1.0
    return factor.largest
