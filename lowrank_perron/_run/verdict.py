"""The texts of the warnings: what was asked, what was reached, and what to try.

Each function returns an empty string where there is nothing to say.
"""

from __future__ import annotations

from .._factored import rank_error
from .._results.matrix import LowRankMatrix
from .._solvers.low_rank.entries import negative_share
from .._solvers.monitor import Monitor
from .._solvers.solution import Goal, Solution
from .._types import Array

NOT_UNIQUE = (
    "The dominant eigenmatrix is not unique, or not to within round-off: the operator "
    "has several equally dominant modes, as a chain with several closed classes has. "
    "One of them was returned. Pass v0 to choose."
)
_FULL_SIZE = 'raise options["full_size_limit"] above m * n to allow a full-size solve'


def iteration(goal: Goal, solution: Solution, monitor: Monitor) -> str:
    """Judge the default method's iteration."""
    if solution.meets_goal or not (solution.unique or monitor.exhausted):
        return ""
    asked = f"an iteration error of {solution.enough:.1e}"
    reached = f"{solution.error:.1e}"
    if monitor.exhausted:
        return _cut_short(asked, reached, monitor)
    if solution.doubt:
        return (
            f"Asked for the dominant eigenpair, and reached one with eigenvalue "
            f"{solution.eigenvalue:.6g}, but {solution.doubt}. If A should be "
            f"Metzler, check its signs. On a large grid, {_FULL_SIZE}."
        )
    return (
        f"Asked for {asked} and reached {reached}, where the iteration stopped "
        "improving. The eigenmatrix may not be of low rank, or A may be too stiff for "
        'its products alone. Give sparse factors, raise options["max_rank"] or tol, '
        f"or {_FULL_SIZE}."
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


def signs(solution: Solution, X: LowRankMatrix) -> str:
    """Judge whether there was a nonnegative eigenmatrix to find."""
    share = negative_share(X.U, X.V, lines=128)
    if share <= max(1e-6, 10 * solution.error):
        return ""
    return (
        "Asked for a nonnegative eigenmatrix, but the dominant one has entries of both "
        f"signs: the negative ones are {share:.1e} of its norm. The nearest "
        "nonnegative factors were returned. A is not Metzler: check the signs of its "
        "off-diagonal entries, or use scipy.sparse.linalg.eigs."
    )


def rank_tol(goal: Goal, solution: Solution, s: Array, rank: int, error: float) -> str:
    """Judge the rank that was chosen for the user."""
    if goal.rank is not None or error <= goal.rank_tol or not solution.unique:
        return ""
    if solution.roundoff > 0.5 * goal.rank_tol:
        cause = f"Round-off alone may reach {solution.roundoff:.1e}. Coarsen the grid"
    elif rank_error(s, rank) > goal.rank_tol:
        cause = 'The eigenmatrix is not of low rank. Raise options["max_rank"]'
    else:
        cause = "No better nonnegative factors were found. Pass a larger rank"
    return (
        f"Asked for rank_tol={goal.rank_tol:.1e} and reached {error:.1e} at rank "
        f"{rank}. {cause}, or raise rank_tol."
    )


def high_rank(s: Array, rank: int) -> str:
    """Remark on an eigenmatrix that a few terms cannot hold. This is no shortfall."""
    with_ten, least = (rank_error(s, r) for r in (10, rank))
    if with_ten < 1e-2:
        return ""
    return (
        "The eigenmatrix is not of low rank: any 10 terms leave an error of at least "
        f"{with_ten:.1e}"
        + (f", and any {rank} at least {least:.1e}." if least else ".")
    )


def ill_conditioned(solution: Solution) -> str:
    """Judge a chain whose parts exchange mass so slowly that round-off weighs them."""
    if solution.roundoff < 1e-3 or not solution.unique:
        return ""
    return (
        "Asked for the stationary distribution, but the chain is so nearly "
        f"decomposable that round-off may reach {solution.roundoff:.1e} in the weights "
        f"of its parts. Trim the grid, or {_FULL_SIZE}."
    )
