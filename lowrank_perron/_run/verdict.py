"""The texts of the warnings: what was asked, what was reached, and what to try.

Each function returns an empty string where there is nothing to say. A remedy is
offered only where it applies to the call at hand.
"""

from __future__ import annotations

import numpy as np

from .._factored import SVD, rank_error
from .._solvers.low_rank.entries import negative_share
from .._solvers.monitor import Monitor
from .._solvers.solution import TIE, Solution
from .._types import Array
from .request import Request

UNCHECKED = "Nothing is proved, since it was not compared with the default method."

_FAINTEST_SIGN = 1e-6  # a smaller share of negative entries is taken for noise
_FEW_TERMS, _ROUGH = 10, 1e-2  # if so many terms leave this error, the rank is not low


def not_unique(request: Request) -> str:
    """Say that the answer is one of several, and how it was chosen."""
    cause = "the operator has several equally dominant modes"
    if request.chain_eigenvalue is not None:
        cause = "the chain has several closed classes"
    choice = "One of them was returned. Pass v0 to choose."
    if request.start is not None:
        choice = "The one that v0 leads to was returned."
    return f"The dominant eigenmatrix is not unique: {cause}. {choice}"


def obstacle(solution: Solution) -> str:
    """Say why no proof was to be had. This is no shortfall."""
    reason = solution.proof.obstacle
    return f"Nothing is proved, since {reason}." if reason else ""


def iteration(request: Request, solution: Solution, monitor: Monitor) -> str:
    """Judge the default method's iteration."""
    if solution.meets_goal:
        return ""
    asked = f"an iteration error of {solution.enough:.1e}"
    reached = f"{solution.error:.1e}"
    if monitor.exhausted:
        return _cut_short(asked, reached, monitor)
    if solution.doubt:
        return f"{solution.doubt} {solution.way_out}".rstrip()
    if solution.roundoff > TIE:
        return (
            f"Asked for {asked}, but round-off may reach {solution.roundoff:.1e}: the "
            "gap to the next eigenvalue is too small, or the operator too far from "
            f"normal, to tell the modes apart. {solution.way_out}"
        ).rstrip()
    remedy = "Raise tol."
    if not isinstance(solution.matrix, np.ndarray):
        remedy = (
            "The eigenmatrix may not be of low rank: raise "
            f'options["max_rank"] or tol. {solution.way_out}'
        )
        factors = (f for term in request.operator._terms or () for f in term.factors)
        if not all(factor.is_sparse for factor in factors):
            remedy += " If the dense factors are stiff, give them in sparse form."
    return (
        f"Asked for {asked} and reached {reached}, where the iteration stopped "
        f"improving. {remedy}"
    ).rstrip()


def proof(solution: Solution) -> str:
    """Judge the proof, where there could be one."""
    found = solution.proof
    if solution.is_proved:
        return ""
    if not found.holds:
        return (
            "Asked for the dominant eigenpair, but could not prove that the one "
            f"found, with eigenvalue {solution.eigenvalue:.6g}, is it: a well or a "
            f"better mode may be missing. {solution.way_out}"
        ).rstrip()
    return (
        "Asked for the stationary distribution, but the chain mixes so slowly that its "
        f"error could only be proved below {found.distance:.1e}, in the 1-norm. "
        f"{solution.way_out}"
    ).rstrip()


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


def signs(solution: Solution) -> str:
    """Judge whether there was a nonnegative eigenmatrix to find."""
    matrix = solution.matrix
    if solution.proof.holds or solution.doubt or isinstance(matrix, list):
        return ""
    if isinstance(matrix, SVD):
        share = negative_share(*matrix.factors())
    else:
        share = float(np.linalg.norm(np.minimum(matrix, 0)) / np.linalg.norm(matrix))
    if share <= max(_FAINTEST_SIGN, 10 * solution.error):
        return ""
    return (
        "Asked for a nonnegative eigenmatrix, but the dominant one has entries of both "
        f"signs: the negative ones are {share:.1e} of its norm. The nearest "
        "nonnegative factors were returned. A is not Metzler: check the signs of its "
        "off-diagonal entries, or use scipy.sparse.linalg.eigs."
    )


def rank_tol(
    request: Request, solution: Solution, spectrum: Array, rank: int, error: float
) -> str:
    """Judge the rank that was chosen for the user."""
    wanted = request.goal.rank_tol
    if request.goal.rank is not None or error <= wanted or not solution.unique:
        return ""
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
