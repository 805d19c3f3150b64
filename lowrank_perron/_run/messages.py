"""The texts of the warnings: what was asked, what was reached, and what to try.

`_solvers.judge` decides whether there is anything to say. A remedy is offered only
where it applies to the call at hand.
"""

from __future__ import annotations

import numpy as np

from .._classify import Kind
from .._factored import rank_error
from .._solvers import judge
from .._solvers.monitor import Monitor
from .._solvers.solution import (
    RATE_ACCURACY,
    TAIL_ACCURACY,
    TAIL_DEPTH,
    Fault,
    Solution,
)
from .._types import Array
from .request import Request

UNCHECKED = "Nothing is proved, since it was not compared with the default method."

_FEW_TERMS, _ROUGH = 10, 1e-2  # if so many terms leave this error, the rank is not low

_DOMINANT = "Asked for the dominant eigenpair, but "
_NONNEGATIVE = "Asked for a nonnegative eigenmatrix, but "
_FIXED = {
    Fault.OVER_BUDGET: "The solve was given up before it converged, since another "
    "route was predicted to be cheaper.",
    Fault.NO_ROOM_FOR_LU: _DOMINANT + "the iteration at full size could not find and "
    "prove it, and an LU would not fit in memory. The operator may mix slowly, or have "
    "several wells or classes. Use a smaller grid.",
    Fault.COMPLEX: _NONNEGATIVE + "the rightmost eigenvalue is complex, so there is "
    "none. If A should be Metzler, check the signs of its entries.",
    Fault.NO_GAP: _DOMINANT + "the gap to the next eigenvalue is too small to resolve, "
    "so the eigenmatrix may be any mixture of their modes. Solve each weakly coupled "
    "part of the grid by itself.",
    Fault.NOT_METZLER: _DOMINANT + "A is neither Metzler nor symmetric, so the one "
    "found may not be the rightmost. If A should be Metzler, check its signs.",
    Fault.TOO_MANY_WELLS: "Asked for the stationary distribution, but the chain has "
    "more wells, or deeper ones, than can be resolved. Trim the grid, or merge states.",
    Fault.SLOW_WELLS: "Asked for the stationary distribution, but there are several "
    "closed classes, or wells that exchange mass too slowly for a tensor train to "
    "resolve, so their weights are not to be trusted. Solve each by itself.",
    Fault.REFUTED: _DOMINANT
    + "the eigenvalue found is below a lower bound on the root, so a better mode was "
    "missed. Pass a v0 that lies where the diagonal is largest.",
    Fault.START_IGNORED: "Asked for the distribution that v0 leads to, but the chain "
    "has several closed classes, and the solver cannot weigh them as v0 does. Pass a "
    "v0 that lies in one of them, or leave the others out of the model.",
    Fault.ONE_CLASS: "The operator falls into parts that cannot reach each other, as a "
    "conserved quantity makes it, and the dominant one may not be the one found. Solve "
    "each part on its own.",
    Fault.NO_BIRTHS: "Asked for the largest k, but it is below the round-off of F and "
    "M: no birth seems to lead to another. Check that F and M act on columns, and not "
    "on rows.",
}


def route(request: Request, solution: Solution) -> str:
    """Say how it was solved."""
    depth = solution.tail_depth
    if request.goal.tails and 0 < depth <= TAIL_DEPTH:
        return f"{solution.route}, with marginals checked down to {depth:.0e}"
    return solution.route


def of_fault(
    fault: Fault | None, request: Request, solution: Solution, monitor: Monitor
) -> str:
    """Word the warning for the judge's finding."""
    if fault is None:
        return ""
    asked = f"an iteration error of {solution.enough:.1e}"
    reached = f"{solution.error:.1e}"
    if request.goal.root_only:
        asked = f"the eigenvalue to a relative {solution.enough:.1e}"
    if fault is Fault.OUT_OF_STEPS:
        return _cut_short(asked, reached, monitor)
    if fault in (Fault.STALLED, Fault.RANK_LIMIT):
        text = (
            f"Asked for {asked} and reached {reached}{_stall(fault, request, solution)}"
        )
    elif fault is Fault.ROUGH_ROOT:
        text = f"Asked for {asked}, and reached {reached}. Raise tol."
    elif fault is Fault.ROOT_IN_ROUNDOFF:
        text = (
            f"Asked for {asked}, but it is so small beside the entries of A that "
            f"round-off may move it by {solution.eigenvalue_error:.1e}. Raise tol, or "
            "coarsen the grid."
        )
    elif fault is Fault.ROUNDOFF:
        text = (
            f"Asked for {asked}, but round-off may reach {solution.roundoff:.1e}: the "
            "gap to the next eigenvalue is too small, or the operator too far from "
            "normal, to tell the modes apart."
        )
    else:
        text = _FIXED.get(fault) or _broken_promise(fault, request, solution)
    if not solution.is_last_resort:
        return text
    limit = getattr(request.settings, "full_size_limit", None)
    if limit is not None and request.operator.shape[0] > limit:
        return f'{text} Raise options["full_size_limit"] to allow a solve at full size.'
    return f"{text} A smaller grid could be solved at full size."


def _stall(fault: Fault, request: Request, solution: Solution) -> str:
    more_rank = (
        'The eigenmatrix may not be of low rank: raise options["max_rank"] or tol.'
    )
    if fault is Fault.RANK_LIMIT:
        cap = request.settings.max_rank
        return (
            " at the largest rank allowed" + f", {cap}" * bool(cap) + f". {more_rank}"
        )
    if solution.matrix.is_whole:
        return ", where the iteration stopped improving. Raise tol."
    if len(solution.matrix.shape) > 2:
        return (
            ", where the sweeps stopped improving. That happens where axes are coupled "
            "much faster than they relax, or where the model has several wells or "
            "closed classes. Join tightly coupled axes into one, or raise tol."
        )
    factors = (f for term in request.operator._terms or () for f in term.factors)
    if not all(factor.is_sparse for factor in factors):
        more_rank += " If the dense factors are stiff, give them in sparse form."
    return f", where the iteration stopped improving. {more_rank}"


def _broken_promise(fault: Fault, request: Request, solution: Solution) -> str:
    proof, root = solution.proof, solution.eigenvalue
    if fault is Fault.UNPROVED:
        return (
            f"{_DOMINANT}could not prove that the one found, with eigenvalue "
            f"{root:.6g}, is it: a well or a better mode may be missing."
        )
    if fault is Fault.WEAK_BOUND:
        return (
            "Asked for the stationary distribution, but the chain mixes so slowly that "
            f"its error could only be proved below {proof.distance:.1e}, in the 1-norm."
        )
    if fault is Fault.SHALLOW_TAILS:
        return (
            "Asked for tails=True, but the marginals hold to a relative "
            f"{TAIL_ACCURACY:g} only down to probabilities above "
            f"{min(judge.tail_depth(solution), 1):.0e}."
        )
    if fault is Fault.DECAY_RATE:
        known = f"the eigenvalue {root:.6g} is not to be trusted"
        if proof.holds:
            known = f"the eigenvalue lies between {proof.low:.6g} and {proof.high:.6g}"
        what = "a" if request.facts.kind is Kind.KILLED else "what may be a"
        return (
            f"Asked for the decay rate of {what} killed chain, but it could not be "
            f"resolved to a relative {RATE_ACCURACY:g} beside the faster rates: "
            f"{known}."
        )
    cause = "A is Metzler, so this is not its dominant mode. Pass a positive v0."
    if fault is Fault.MIXED_SIGNS:
        cause = (
            "A is not Metzler: check the signs of its off-diagonal entries, or use "
            "scipy.sparse.linalg.eigs."
        )
    return (
        f"{_NONNEGATIVE}the one found has entries of both signs: the negative ones are "
        f"{solution.matrix.negative_share():.1e} of it. The nearest nonnegative "
        f"factors were returned. {cause}"
    )


def not_unique(request: Request) -> str:
    """Say that the answer is one of several, and how it was chosen."""
    cause = "the operator has several equally dominant modes"
    if request.facts.chain_eigenvalue is not None:
        cause = "the chain has several closed classes"
    choice = "One of them was returned. Pass v0 to choose."
    if request.start is not None:
        choice = "The one that v0 leads to was returned."
    return f"The dominant eigenmatrix is not unique: {cause}. {choice}"


def of_proof(request: Request, solution: Solution) -> str:
    """Say why no proof was to be had, or why it is wide. This is no shortfall."""
    proof, facts = solution.proof, request.facts
    if proof.obstacle:
        return f"Nothing is proved, since {proof.obstacle}."
    is_wide = proof.holds and proof.slack > RATE_ACCURACY * judge.least_rate(solution)
    if is_wide and facts.kind is Kind.KILLED:
        return (
            f"Sums of up to {proof.slack:.1e} were taken for round-off, and not for "
            "killing. eigenvalue_bounds holds either way."
        )
    return ""


def derivative(value: float, error: float) -> str:
    """Word the warning for a derivative that is not well above its error."""
    cause = f"it came to {value:.3g}, and its error may reach {error:.1e}"
    if np.isinf(error):
        cause = (
            "the eigenvalue is not simple, or its left and right eigenmatrices overlap "
            "by little more than their errors"
        )
    return (
        f"Asked for a derivative, but {cause}. Lower tol, or compare with a solve of "
        "the changed problem."
    )


def flow(tol: float, speed: float, monitor: Monitor) -> str:
    """Describe a run of RNeg that did not come to rest."""
    text = _cut_short(f"tol={tol:.1e}", f"{speed:.1e}", monitor)
    return f'{text} On a stiff problem, method="auto" needs far fewer steps.'


def _cut_short(asked: str, reached: str, monitor: Monitor) -> str:
    steps = len(monitor.history)
    if monitor.interrupted:
        cause, remedy = f"the callback stopped the run at step {steps}", "Let it run"
    elif monitor.exhausted:
        cause, remedy = f"maxiter={monitor.maxiter} ran out", "Raise maxiter"
    else:
        cause, remedy = f"the run stalled at step {steps}", "Raise tol"
    return (
        f"Asked for {asked} and reached {reached} when {cause}. The best iterate was "
        f"returned. {remedy}, or pass this result as v0 to go on."
    )


def rank_tol(
    request: Request, solution: Solution, spectrum: Array, rank: int, error: float
) -> str:
    """Word the warning for a rank, chosen for the user, that misses `rank_tol`."""
    wanted = request.goal.rank_tol
    if solution.roundoff > wanted / 2:
        cause = (
            "The gap to the next eigenvalue is so small, beside the fastest rates, "
            f"that round-off alone may reach {solution.roundoff:.1e}. Solve weakly "
            "coupled parts by themselves, coarsen the grid"
        )
    elif not len(spectrum):
        cause = 'No better nonnegative cores were found. Raise options["max_rank"]'
    elif rank_error(spectrum, rank) > wanted:
        cause = 'The eigenmatrix is not of low rank. Raise options["max_rank"]'
    else:
        cause = "No better nonnegative factors were found. Pass a larger rank"
    return (
        f"Asked for rank_tol={wanted:.1e} and reached {error:.1e} at rank "
        f"{rank}. {cause}, or raise rank_tol."
    )


def high_rank(spectrum: Array, rank: int) -> str:
    """Remark on an eigenmatrix that a few terms cannot hold. This is no shortfall."""
    with_few, least = (rank_error(spectrum, r) for r in (_FEW_TERMS, rank))
    if with_few < _ROUGH:
        return ""
    return (
        f"The eigenmatrix is not of low rank: any {_FEW_TERMS} terms leave an error "
        f"of at least {with_few:.1e}"
        + (f", and any {rank} at least {least:.1e}." if least else ".")
    )
