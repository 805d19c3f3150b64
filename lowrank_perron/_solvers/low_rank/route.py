"""The factored route on two axes: its price, and which of its solvers runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from ... import _cost
from ..._classify import Kind
from ..._operators.factor import Dense, Factor
from ..._operators.grid import GridOperator
from ..._operators.terms import Term, has_matrix_free
from ..._results.signed import SignedFactors
from ..._threads import single_thread
from ..solution import Job, Solution
from . import chains, metzler
from .axis import make_axes
from .problem import Problem

_SAFE_EXPONENT = 200  # of two: the square of a response still fits in a float
_CAPACITY = 64  # the working rank, unless the user says otherwise


def price(operator: GridOperator, job: Job) -> float:
    """Predict the seconds that `solve` takes on an eigenmatrix of modest rank."""
    return _cost.factored_solve(len(operator._structure()), sum(operator.grid_shape))


def solve(operator: GridOperator, job: Job) -> Solution[SignedFactors] | None:
    """Solve, or return None if every projection is singular or another route must."""
    terms = operator._structure()
    job.monitor.announce(price(operator, job), f"Solving with {len(terms)} terms")
    # The user's own code keeps its threads.
    with nullcontext() if has_matrix_free(terms) else single_thread():
        unit = _unit(terms)
        terms = tuple(term.scaled(1 / unit) for term in terms)
        problem = Problem(
            terms,
            make_axes(terms),
            max(job.capacity or _CAPACITY, 2 * (job.goal.rank or 0)),
            job.rng,
            operator._misfit._replace(absolute=operator._misfit.absolute / unit),
            job.facts.level / unit if job.facts.kind is Kind.KILLED else None,
            job.facts.by_rows,
        )
        total = job.facts.chain_eigenvalue
        with job.monitor.in_units(unit):
            found = _solve(problem, total and total / unit, job)
    if found is None:
        return None
    low, high = found.proof[:2]
    proof = found.proof._replace(low=low * unit, high=high * unit)
    error = found.eigenvalue_error * unit + operator._misfit.absolute
    return replace(
        found, eigenvalue=found.eigenvalue * unit, proof=proof, eigenvalue_error=error
    )


def _solve(
    problem: Problem, total: float | None, job: Job
) -> Solution[SignedFactors] | None:
    if total is not None and not problem.obstacle:
        return chains.solve(problem.as_chain(total), job)
    return metzler.solve(problem, job)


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
