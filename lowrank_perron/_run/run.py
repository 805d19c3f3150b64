"""Carrying out a request: solve and prove, then compress, measure and report."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._factored import factored_svd, normalised
from .._nonnegative import nonnegative_factors
from .._nonnegative.compress import Compressed, FitSpec, compress, measure
from .._nonnegative.train.dense import full_bonds
from .._recovery.probing import explicit_operator
from .._results.result import PerronResult
from .._results.signed import SignedFactors
from .._solvers import judge, planner, rneg
from .._solvers.monitor import Forecast, Monitor
from .._solvers.solution import Job, Solution
from .._threads import single_thread
from .._warnings import ConvergenceWarning, NonUniqueWarning, warn
from . import generalised, measures, messages
from .request import Request

_START_ERROR = 1e-12  # to which a signed start of RNeg is made nonnegative


class _Answer(NamedTuple):
    """Nonnegative factors, and the signed solution that they are measured against."""

    eigenvalue: float
    fit: Compressed
    reference: Solution | None
    route: str
    shortfall: str


def run(request: Request) -> PerronResult:
    """Solve by the method asked for."""
    with monitored(request) as monitor:
        if request.method == "rneg":
            return _report(request, _integrate(request, monitor), monitor)
        solution = solve_signed(request, monitor)
    return finish(request, solution, monitor)


def monitored(
    request: Request, forecast: Forecast | None = None
) -> contextlib.closing[Monitor]:
    """Return the monitor that the request asks for, to use in a ``with``."""
    # An answer at full size has the largest rank that its grid allows.
    rank = max(full_bonds(request.operator.grid_shape))
    monitor = Monitor(
        request.maxiter, request.callback, request.progress, rank, forecast
    )
    return contextlib.closing(monitor)


def solve_signed(request: Request, monitor: Monitor) -> Solution:
    """Find and prove the signed eigenmatrix. A shortfall is described, not warned."""
    job = Job(request.goal, request.facts, request.rng, monitor, request.start)
    operator = request.operator
    if request.mass is None:
        solution = planner.solve(operator, job, request.settings)
    else:
        solution = generalised.solve(operator, request.mass, job, request.settings)
        solution = judge.reviewed(solution, operator, job)
    if not monitor.history:  # a direct solve is one step
        monitor.record(solution.eigenvalue, 0.0)
    return solution


def finish(request: Request, solution: Solution, monitor: Monitor) -> PerronResult:
    """Compress a signed solution, and warn of whatever fell short."""
    fault = judge.shortfall(solution, monitor)
    shortfall = messages.of_fault(fault, request, solution, monitor)
    if request.goal.root_only:
        fit = Compressed(None, None, 0.0, np.empty(0))
    elif judge.has_failed(solution, monitor):
        # More terms would only fit its errors. It is still there as `uncompressed`.
        hasty = dataclasses.replace(request.goal, rank=1)
        fit = compressed(dataclasses.replace(request, goal=hasty), solution)
        fit = fit._replace(error=np.inf)
    else:
        fit = compressed(request, solution)
    route = messages.route(request, solution)
    answer = _Answer(solution.eigenvalue, fit, solution, route, shortfall)
    return _report(request, answer, monitor)


def compressed(request: Request, solution: Solution) -> Compressed:
    """Fit the nonnegative answer that the request asks for."""
    goal, given, order = request.goal, request.start, solution.matrix.order
    start: Any = None
    if given is not None and given.order == order:
        start = given.factors if len(order) == 2 else given.cores
    spec = FitSpec(
        rank=goal.rank,
        rank_tol=goal.rank_tol,
        max_rank=request.settings.max_rank,
        error=solution.error,
        remainder=solution.remainder,
        finest=goal.finest,
        as_distribution=request.as_distribution,
        tails=goal.tails,
        start=start,
        rng=request.rng,
        order=order,
        support=getattr(request.operator, "mask", None),
    )
    return compress(solution.matrix, spec)


def _integrate(request: Request, monitor: Monitor) -> _Answer:
    """Run RNeg. The default method chooses its rank, and measures its error."""
    default = dataclasses.replace(
        request,
        operator=explicit_operator(request.operator),
        goal=dataclasses.replace(request.goal, tol=None),
        settings=planner.Settings(),
    )
    operator, rank = request.operator, request.goal.rank
    start = request.start.factors if request.start else None
    reference = None
    if rank is None:
        reference = solve_signed(default, Monitor(planner.DEFAULT_MAXITER))
        rank = compressed(default, reference).eigenmatrix.rank
    if start is not None and min(start[0].min(), start[1].min()) < 0:
        signed = normalised(factored_svd(*start))
        fit = nonnegative_factors(signed, rank, floor=_START_ERROR, rng=request.rng)
        start = fit[:2]
    tol = request.goal.tol or rneg.DEFAULT_TOL
    terms = operator._terms
    skinny = terms and all(t.left.is_sparse and t.right.is_sparse for t in terms)
    with single_thread() if skinny else contextlib.nullcontext():
        flow = rneg.integrate(
            operator,
            rank,
            start=start,
            tol=tol,
            rng=request.rng,
            monitor=monitor,
            settings=request.settings,
        )
    if not monitor.history:  # the start was already at rest
        monitor.record(flow.eigenvalue, 0.0, rank)
    if reference is None and flow.converged and request.verify:
        # The flow can come to rest far from the eigenmatrix, with a tiny residual.
        reference = solve_signed(default, Monitor(planner.DEFAULT_MAXITER))
    own = SignedFactors(flow.U, flow.V)
    return _Answer(
        flow.eigenvalue,
        measure(
            flow.U,
            flow.V,
            reference.matrix if reference else own,
            request.as_distribution,
        ),
        reference,
        "integrated by RNeg",
        "" if flow.converged else messages.flow(tol, flow.change, monitor),
    )


def _report(request: Request, answer: _Answer, monitor: Monitor) -> PerronResult:
    X, signed, error, spectrum = answer.fit
    reference, shortfall = answer.reference, answer.shortfall
    known = request.facts.level if request.as_distribution else None
    eigenvalue = answer.eigenvalue if known is None else known
    notes = [answer.route[0].upper() + answer.route[1:] + ".", request.operator._note]
    proven, bounds, error_bound = False, (-np.inf, np.inf), np.inf
    if reference is None:
        error = np.inf
        notes.append(messages.UNCHECKED)
    else:
        error += reference.error if judge.is_trusted(reference) else np.inf
        if not shortfall and request.method == "rneg":
            fault = judge.reference_fault(reference)
            shortfall = messages.of_fault(fault, request, reference, monitor)
        rank = 0 if X is None else X.rank
        if not shortfall and judge.misses_rank_tol(request.goal, reference, error):
            shortfall = messages.rank_tol(request, reference, spectrum, rank, error)
        notes += [
            messages.of_proof(request, reference),
            messages.high_rank(spectrum, rank),
        ]
        # Of a distribution, the eigenvalue alone is nothing to have proved.
        proven = reference.proof.holds and (reference.unique or known is None)
        if proven:
            bounds = reference.proof.bounds if known is None else (known, known)
            error_bound = measures.error_bound(X, reference, request.as_distribution)
        if not reference.unique:
            notes.append(messages.not_unique(request))
            warn(notes[-1], NonUniqueWarning)
    if shortfall:
        warn(shortfall, ConvergenceWarning)
    return PerronResult(
        eigenvalue=float(eigenvalue),
        eigenmatrix=X,
        residual=_residual(request, float(eigenvalue), X),
        error_estimate=float(error),
        converged=not shortfall,
        message=" ".join(filter(None, [*notes, shortfall])),
        n_iter=len(monitor.history),
        n_applies=monitor.n_applies + 1,
        history=tuple(monitor.history),
        method=request.method,
        proven=proven,
        eigenvalue_bounds=(float(bounds[0]), float(bounds[1])),
        error_bound=float(error_bound),
        uncompressed=signed,
    )


def _residual(request: Request, eigenvalue: float, X: Any) -> float:
    if X is None:
        return np.nan
    if request.mass is None:
        return measures.residual(request.operator, eigenvalue, X)
    return measures.residual(request.operator + request.mass * -eigenvalue, 0.0, X)
