"""The factored route on two axes: its price, and which of its solvers runs."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace

from ..._factored import SVD
from ..._operators.factor import MatrixFree
from ..._operators.grid import GridOperator
from ..._threads import single_thread
from ..solution import Job, Solution
from . import chains, metzler, sums, tails
from .axis import make_axes
from .problem import Problem

_MANY_TERMS = 200  # so many double the cost of each, by the rank that they bring
_CAPACITY = 64  # the working rank, unless the user says otherwise
#: The cost of a typical solve: in all, for each term, and for each term on each line.
_SET_UP_SECONDS, _TERM_SECONDS, _LINE_SECONDS = 1e-2, 1e-3, 2e-6


def price(operator: GridOperator, job: Job) -> float:
    """Predict the seconds that `solve` takes on an eigenmatrix of modest rank."""
    count = len(operator._structure())
    lines = _LINE_SECONDS * sum(operator.grid_shape) * (count + 4) * (1 + count / _MANY_TERMS)
    return _SET_UP_SECONDS + _TERM_SECONDS * count + lines


def solve(operator: GridOperator, job: Job) -> Solution[SVD] | None:
    """Solve, or return None if every projection is singular or another route must."""
    terms = operator._structure()
    capacity = max(job.capacity or _CAPACITY, 2 * (job.goal.rank or 0))
    job.monitor.announce(price(operator, job), f"Solving with {len(terms)} terms")
    # The user's own code keeps its threads.
    own_code = any(isinstance(f, MatrixFree) for term in terms for f in term.factors)
    with nullcontext() if own_code else single_thread():
        total, loses_mass = job.chain_eigenvalue, ""
        if total is None:
            total, loses_mass = sums.inspect(operator)
        problem = Problem(
            terms, make_axes(terms), capacity, job.rng, operator._misfit, loses_mass
        )
        if total is not None and not problem.obstacle:
            return chains.solve(problem.as_chain(total), job)
        found = metzler.solve(problem, job)
        if found and job.goal.tails:
            found = tails.deepened(replace(problem, axes=None), found, job)
    return sums.as_decay_rate(found) if found and loses_mass else found
