"""Carrying out a request: solve, factor, measure, and say what fell short."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from .._factored import (
    factored_distance,
    factored_svd,
    normalised,
)
from .._nonnegative import nonnegative_factors
from .._nonnegative.compress import Brief, Compressed, compress, measure
from .._recovery.probing import explicit_operator
from .._results.result import PerronResult
from .._solvers import auto, rneg
from .._solvers.monitor import Monitor
from .._solvers.solution import Job, Solution
from .._threads import single_thread
from .._warnings import ConvergenceWarning, NonUniqueWarning, warn
from . import verdict
from .request import Request


class _Answer(NamedTuple):
    eigenvalue: float
    fit: Compressed
    #: The signed solution that the factors are measured against, if there is one.
    reference: Solution | None
    route: str
    shortfall: str


def run(request: Request, as_distribution: bool) -> PerronResult:
    """Solve. The matrix sums to one if `as_distribution`, or else has unit norm."""
    monitor = Monitor(request.maxiter, request.callback, request.progress)
    with contextlib.closing(monitor):
        method = _run_auto if request.method == "auto" else _run_rneg
        answer = method(request, monitor, as_distribution)
        if not monitor.history:  # a direct solve is one step
            monitor.record(answer.eigenvalue, 0.0, 0)
    known = request.chain_eigenvalue if as_distribution else None
    eigenvalue = answer.eigenvalue if known is None else known
    reference, goal = answer.reference, request.goal
    X, signed, error, spectrum = answer.fit
    error += np.inf if reference is None or reference.doubt else reference.error
    P, Q = request.operator._apply_factored(X.U, X.V)
    with single_thread():
        residual = factored_distance(P, Q, eigenvalue * X.U, X.V) / X.norm()

    shortfall = answer.shortfall
    if reference is not None:
        shortfall = shortfall or verdict.signs(reference, signed)
        shortfall = shortfall or verdict.rank_tol(
            goal, reference, spectrum, X.rank, error
        )
        if as_distribution:
            shortfall = shortfall or verdict.ill_conditioned(reference)
    notes = [answer.route[0].upper() + answer.route[1:] + "."]
    if reference is not None:
        notes += filter(None, [verdict.high_rank(spectrum, X.rank)])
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


def _run_auto(request: Request, monitor: Monitor, as_distribution: bool) -> _Answer:
    goal, settings = request.goal, request.settings
    job = Job(goal, request.start, request.rng, monitor, request.chain_eigenvalue)
    solution = auto.solve(explicit_operator(request.operator), job, settings)
    fit = compress(solution.matrix, _brief(request, solution, as_distribution))
    shortfall = verdict.iteration(goal, solution, monitor)
    return _Answer(solution.eigenvalue, fit, solution, solution.route, shortfall)


def _run_rneg(request: Request, monitor: Monitor, as_distribution: bool) -> _Answer:
    goal, start, reference = request.goal, request.start, None
    rank = goal.rank
    if rank is None:
        reference = _reference(request)
        brief = _brief(request, reference, as_distribution)
        rank = compress(reference.matrix, brief).eigenmatrix.rank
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
    signed = reference.matrix if reference else normalised(factored_svd(flow.U, flow.V))
    fit = measure(flow.U, flow.V, signed, as_distribution)
    return _Answer(flow.eigenvalue, fit, reference, route, shortfall)


def _reference(request: Request) -> Solution:
    goal = dataclasses.replace(request.goal, tol=None)
    monitor = Monitor(auto.DEFAULT_MAXITER)
    job = Job(goal, request.start, request.rng, monitor, request.chain_eigenvalue)
    return auto.solve(explicit_operator(request.operator), job, auto.Settings())


def _brief(request: Request, solution: Solution, as_distribution: bool) -> Brief:
    goal = request.goal
    return Brief(
        goal.rank,
        goal.rank_tol,
        getattr(request.settings, "max_rank", auto.Settings().max_rank),
        solution.error,
        solution.remainder,
        goal.finest,
        as_distribution,
        goal.tails,
        request.start,
        request.rng,
    )
