"""Carrying out a request: solve, factor, measure, and say what fell short."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from .._factored import factored_distance, factored_norm, factored_svd, rank_for
from .._nonnegative import Factors, nonnegative_factors, smallest_factors
from .._recovery.probing import explicit_operator
from .._results.matrix import LowRankMatrix
from .._results.result import PerronResult
from .._solvers import auto, rneg
from .._solvers.monitor import Monitor
from .._solvers.solution import Goal, Job, Solution, normalised
from .._threads import single_thread
from .._types import EPS, Array
from .._warnings import ConvergenceWarning, NonUniqueWarning, warn
from . import verdict
from .request import Request

_EXACT_STATES = 1000  # so few that fitting them to the last digit costs nothing
_FREE_RANK = 128


class _Answer(NamedTuple):
    eigenvalue: float
    U: Array
    V: Array
    #: The signed solution that the factors are measured against, if there is one.
    reference: Solution | None
    route: str
    shortfall: str


def run(request: Request, as_distribution: bool) -> PerronResult:
    """Solve. The matrix sums to one if `as_distribution`, or else has unit norm."""
    monitor = Monitor(request.maxiter, request.callback, request.progress)
    with contextlib.closing(monitor):
        method = _run_auto if request.method == "auto" else _run_rneg
        answer = method(request, monitor)
        if not monitor.history:  # a direct solve is one step
            monitor.record(answer.eigenvalue, 0.0, 0)
    known = request.chain_eigenvalue if as_distribution else None
    eigenvalue = answer.eigenvalue if known is None else known
    reference, goal = answer.reference, request.goal
    with single_thread():
        X = _tidy(answer.U, answer.V, as_distribution)
        error = np.inf if reference is None else _error(X, reference, as_distribution)
    P, Q = request.operator._apply_factored(X.U, X.V)
    with single_thread():
        residual = factored_distance(P, Q, eigenvalue * X.U, X.V) / X.norm()

    shortfall = answer.shortfall
    if reference is not None:
        shortfall = shortfall or verdict.signs(reference)
        shortfall = shortfall or verdict.rank_tol(goal, reference, X.rank, error)
        if as_distribution:
            shortfall = shortfall or verdict.ill_conditioned(reference)
    notes = [answer.route[0].upper() + answer.route[1:] + "."]
    if reference is not None:
        notes += filter(None, [verdict.high_rank(reference, X.rank)])
    if reference is not None and not reference.unique:
        notes.append(verdict.NOT_UNIQUE)
        warn(notes[-1], NonUniqueWarning)
    if shortfall:
        notes.append(shortfall)
        warn(shortfall, ConvergenceWarning)
    return PerronResult(
        eigenvalue=float(eigenvalue),
        eigenmatrix=X,
        residual=float(residual),
        error_estimate=float(error),
        converged=not shortfall,
        message=" ".join(notes),
        n_iter=len(monitor.history),
        n_applies=monitor.n_applies + 1,
        history=tuple(monitor.history),
        method=request.method,
    )


def _run_auto(request: Request, monitor: Monitor) -> _Answer:
    goal, settings = request.goal, request.settings
    job = Job(goal, request.start, request.rng, monitor, request.chain_eigenvalue)
    solution = auto.solve(explicit_operator(request.operator), job, settings)
    U, V, _ = _factorise(solution, goal, settings.max_rank, request)
    shortfall = verdict.iteration(goal, solution, monitor)
    return _Answer(solution.eigenvalue, U, V, solution, solution.route, shortfall)


def _run_rneg(request: Request, monitor: Monitor) -> _Answer:
    goal, start, reference = request.goal, request.start, None
    rank = goal.rank
    if rank is None:
        reference = _reference(request)
        rank = _factorise(reference, goal, auto.Settings().max_rank, request).W.shape[1]
    if start is not None and min(start[0].min(), start[1].min()) < 0:
        target = normalised(factored_svd(*start))
        start = nonnegative_factors(target, rank, floor=1e-12, rng=request.rng)[:2]
    tol = goal.tol or rneg.DEFAULT_TOL
    terms = request.operator._terms
    skinny = terms and all(t.left.is_sparse and t.right.is_sparse for t in terms)
    with single_thread() if skinny else contextlib.nullcontext():
        flow = rneg.integrate(
            request.operator,
            rank,
            start=start,
            tol=tol,
            rng=request.rng,
            monitor=monitor,
            settings=request.settings,
        )
    if reference is None and flow.converged and request.verify:
        # The flow can come to rest far from the eigenmatrix, with a tiny residual.
        reference = _reference(request)
    shortfall = "" if flow.converged else verdict.flow(tol, flow.change, monitor)
    route = "integrated by RNeg"
    return _Answer(flow.eigenvalue, flow.U, flow.V, reference, route, shortfall)


def _reference(request: Request) -> Solution:
    goal = dataclasses.replace(request.goal, tol=None)
    monitor = Monitor(auto.DEFAULT_MAXITER)
    job = Job(goal, request.start, request.rng, monitor, request.chain_eigenvalue)
    return auto.solve(explicit_operator(request.operator), job, auto.Settings())


def _factorise(
    solution: Solution, goal: Goal, max_rank: int, request: Request
) -> Factors:
    """Return nonnegative factors of the signed solution."""
    start = request.start
    if start is not None and min(start[0].min(), start[1].min()) < 0:
        start = None
    # The estimates are cautious, so the fit goes well below them.
    floor = float(np.clip(0.01 * solution.remainder, 10 * EPS, 1e-6))
    if np.prod(request.operator.grid_shape) > _EXACT_STATES:
        floor = max(floor, 0.1 * goal.finest)
    matrix = solution.matrix
    matrix = matrix.leading(rank_for(matrix.s, 0.1 * floor))
    with single_thread():
        if goal.rank is not None:
            # Terms beyond these would add nothing but a matrix of the grid's size.
            rank = min(goal.rank, max(2 * len(matrix.s), _FREE_RANK))
            return nonnegative_factors(
                matrix, rank, floor=floor, rng=request.rng, start=start
            )
        return smallest_factors(
            matrix,
            max(0.99 * goal.rank_tol - solution.error, 0.5 * goal.rank_tol),
            max_rank=min(max_rank, *request.operator.grid_shape),
            floor=floor,
            rng=request.rng,
            start=start,
        )


def _tidy(U: Array, V: Array, as_distribution: bool) -> LowRankMatrix:
    """Drop empty terms, put the heaviest first, and leave all the weight in U."""
    size = np.sum if as_distribution else np.linalg.norm
    left, right = size(U, axis=0), size(V, axis=0)
    order = np.argsort(-left * right, kind="stable")[: np.count_nonzero(left * right)]
    U, V = U[:, order] * right[order], V[:, order] / right[order]
    return LowRankMatrix(U / (U.sum() if as_distribution else factored_norm(U, V)), V)


def _error(X: LowRankMatrix, reference: Solution, as_distribution: bool) -> float:
    """Add the distance from the reference, scaled as X is, to the reference's error."""
    if reference.doubt:
        return np.inf
    U, V = reference.matrix.factors()
    total = U.sum(axis=0) @ V.sum(axis=0) if as_distribution else 1.0
    return factored_distance(total * X.U, X.V, U, V) + reference.error
