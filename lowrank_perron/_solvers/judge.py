"""What a solution is worth, by the same rules whichever route found it.

A route computes, and reports its errors, its proof and any fault that only it can see.
`reviewed` then holds the solution to the promises that depend on the kind of operator.
The planner asks whether it `is_final`, and the report asks for its `shortfall`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._classify import Kind
from .._operators.grid import GridOperator, is_black_box
from .._types import EPS
from .monitor import Monitor
from .pairing import killing_imbalance
from .solution import (
    NEGLIGIBLE,
    RATE_ACCURACY,
    TAIL_ACCURACY,
    TAIL_DEPTH,
    TIE,
    USELESS_BOUND,
    Fault,
    Goal,
    Job,
    Solution,
    Storage,
)

#: The relative error that a derivative may have.
DERIVATIVE_ACCURACY = 1e-2
_NO_EFFECT = 1e-10  # a derivative's error below this share of its reach is round-off
_ROOT_ROUNDINGS = 100  # of the largest entry: an error of the root that any route has
#: The faults of an iteration that reached no answer at all.
_FAILURES = (
    Fault.OVER_BUDGET,
    Fault.NO_ROOM_FOR_LU,
    Fault.TOO_MANY_WELLS,
    Fault.COMPLEX,
    Fault.WRONG_MODE,
    Fault.SLOW_WELLS,
    Fault.REFUTED,
)
_MARGIN = 10  # by which the true error may exceed its estimate


def reviewed(
    found: Solution[Storage], operator: GridOperator, job: Job
) -> Solution[Storage]:
    """Return a route's solution, with its root confined and any fault recorded."""
    low, high = found.proof[:2]
    found = replace(found, eigenvalue=min(max(found.eigenvalue, low), high))
    # Such a bracket serves whatever the operator is, so that need not be asked.
    is_clear = high - low < RATE_ACCURACY * least_rate(found)
    found = found if is_clear else _confined(found, job)
    if job.goal.root_only:
        return _root_alone(found, operator, job)
    fault = (
        found.fault
        or _fault_of_signs(found, job)
        or (None if is_clear else _fault_of_rate(found, operator, job))
        or (Fault.SHALLOW_TAILS if job.goal.tails and not has_tails(found) else None)
    )
    return replace(found, fault=fault)


def _root_alone(
    found: Solution[Storage], operator: GridOperator, job: Job
) -> Solution[Storage]:
    """Put the root's error in place of the eigenmatrix's, which does not matter."""
    tol, error, fault = job.goal.tol or 0.0, found.root_error, found.fault
    is_killed = job.facts.kind is Kind.KILLED
    if fault is Fault.NO_GAP or (found.proof.holds and error <= tol):
        fault = None
    fault = fault or _fault_of_rate(found, operator, job)
    if not (fault or error <= tol):
        # A decay rate escapes that limit at full size.
        noise = _ROOT_ROUNDINGS * EPS * operator._magnitude()
        is_noise = not is_killed and found.eigenvalue_error <= noise
        fault = Fault.ROOT_IN_ROUNDOFF if is_noise else Fault.ROUGH_ROOT
    proof = found.proof._replace(distance=math.inf)
    found = replace(found, remainder=error, roundoff=0.0, enough=tol)
    return replace(found, fault=fault, proof=proof, unique=True)


def least_rate(found: Solution) -> float:
    """Return the least decay rate that its root could stand for, in either time."""
    return min(abs(found.eigenvalue), abs(1 - found.eigenvalue))


def _confined(found: Solution[Storage], job: Job) -> Solution[Storage]:
    """Put a chain's root at its level, and keep a killed one's from passing it."""
    facts, proof, root = job.facts, found.proof, found.eigenvalue
    if facts.kind in (Kind.CHAIN, Kind.KILLED) and (proof.holds or facts.is_metzler):
        root = facts.level if facts.kind is Kind.CHAIN else min(root, facts.level)
        if proof.holds and (facts.kind is Kind.CHAIN or proof.high > facts.level):
            low = (
                facts.level if facts.kind is Kind.CHAIN else min(proof.low, facts.level)
            )
            slack = max(proof.slack, facts.slack)
            proof = proof._replace(low=low, high=facts.level, slack=slack)
    return replace(found, eigenvalue=min(max(root, proof.low), proof.high), proof=proof)


def _fault_of_signs(found: Solution, job: Job) -> Fault | None:
    if found.proof.holds:
        return None
    if found.matrix.negative_share() <= max(NEGLIGIBLE, _MARGIN * found.error):
        return None
    return Fault.WRONG_MODE if job.facts.is_metzler else Fault.MIXED_SIGNS


def _fault_of_rate(found: Solution, operator: GridOperator, job: Job) -> Fault | None:
    """Accept a decay rate only if its relative error is shown to be small."""
    facts, proof = job.facts, found.proof
    if not job.goal.rate:
        return None
    if facts.kind is Kind.UNKNOWN and not is_black_box(operator):
        # It may be a killed chain, in continuous or in discrete time.
        error = min(proof.high - proof.low, found.eigenvalue_error)
        is_right = math.isinf(error) or error <= RATE_ACCURACY * least_rate(found)
    elif facts.kind is not Kind.KILLED:
        return None
    elif proof.holds:
        is_right = resolves_rate(proof.low, proof.high, facts.level)
    elif not proof.obstacle or facts.is_metzler is False:
        return None  # a failed proof is reported as such, and the other is no chain
    else:
        error = max(found.eigenvalue_error, EPS * abs(found.eigenvalue))
        is_right = resolves_rate(
            found.eigenvalue - error, found.eigenvalue, facts.level
        )
        if is_right and not job.goal.root_only:  # which leaves the eigenmatrix rough
            is_right = killing_imbalance(found, operator, facts) <= RATE_ACCURACY
    return None if is_right else Fault.DECAY_RATE


def resolves_rate(
    low: float, high: float, level: float, accuracy: float = RATE_ACCURACY
) -> bool:
    """Say whether a bracket on the root gives ``level - root`` to this accuracy."""
    # Floats hold no rate below their spacing at the level, so that much is no fault.
    return high - low <= accuracy * (level - high) + 8 * math.ulp(level)


def tail_depth(found: Solution) -> float:
    """Return the probability above which the marginals have a small relative error."""
    X, noise = found.matrix, found.error + EPS
    if len(X.shape) == 2:  # from the Frobenius norm to the sum of a line
        noise *= X.norm() / abs(X.total()) * math.sqrt(max(X.shape))
    return min(found.tail_depth, noise / TAIL_ACCURACY)


def has_tails(found: Solution) -> bool:
    """Say whether every marginal probability that was promised is right."""
    if found.tail_depth <= TAIL_DEPTH:
        return True
    least = min(p.min() / p.sum() for p in found.matrix.marginals())
    return bool(least >= tail_depth(found))


def is_trusted(found: Solution) -> bool:
    """Say whether its errors, however large, mean anything."""
    return _is_sound(found) and (found.proof.holds or is_proved(found))


def _is_sound(found: Solution) -> bool:
    # No other route would mend these two.
    return found.fault in (None, Fault.MIXED_SIGNS, Fault.ROOT_IN_ROUNDOFF)


def is_proved(found: Solution) -> bool:
    """Say whether its proof is as good as any that could be had."""
    proof = found.proof
    is_weak = USELESS_BOUND < proof.distance < np.inf and not found.bound_is_loose
    return (proof.holds and not is_weak) or bool(proof.obstacle) or not found.unique


def meets_goal(found: Solution) -> bool:
    """Say whether it is as accurate as asked, or as round-off allows."""
    # Round-off that blurs an isolated mode is a fault of the route, not a limit.
    is_blurred = found.unique and found.roundoff > TIE
    is_settled = found.remainder <= max(found.enough, 3 * found.roundoff)
    is_settled |= found.fault is Fault.ROOT_IN_ROUNDOFF
    return is_settled and _is_sound(found) and not is_blurred


def is_final(found: Solution) -> bool:
    """Say whether no other route could improve on it."""
    is_sharp = found.inherent or found.roundoff < max(found.enough, NEGLIGIBLE)
    return is_proved(found) and meets_goal(found) and is_sharp


def is_tie(found: Solution) -> bool:
    """Say whether its gap is below round-off, which no route could mend."""
    is_blurred = found.inherent and found.roundoff > TIE
    return is_blurred and is_proved(found) and _is_sound(found)


def best(*solutions: Solution[Storage] | None) -> Solution[Storage]:
    """Return the best of those that there are, and the first of equals."""

    def flaws(found: Solution) -> tuple[bool, bool, bool, float]:
        failures = not _is_sound(found), not is_proved(found), not meets_goal(found)
        return *failures, min(found.error, TIE)

    return min(filter(None, solutions), key=flaws)


def shortfall(found: Solution, monitor: Monitor) -> Fault | None:
    """Return what the user must be warned of, if anything."""
    if not meets_goal(found):
        if monitor.exhausted:
            return Fault.OUT_OF_STEPS
        return found.fault or (
            Fault.ROUNDOFF if found.roundoff > TIE else Fault.STALLED
        )
    return reference_fault(found)


def reference_fault(found: Solution) -> Fault | None:
    """Return what must be said of a solution that only serves to measure another."""
    if found.fault and _is_sound(found):
        return found.fault
    if is_proved(found):
        return None
    return Fault.WEAK_BOUND if found.proof.holds else Fault.UNPROVED


def misses_rank_tol(goal: Goal, found: Solution, error: float) -> bool:
    """Say whether nonnegative factors with this `error` fall short of the goal."""
    is_asked = goal.rank is None and found.unique and not goal.root_only
    return is_asked and not error <= goal.rank_tol


def trusts_derivative(value: float, error: float, reach: float = 0.0) -> bool:
    """Say whether the error of a derivative is small beside the derivative itself.

    `reach` is the most that a change of this size could move the eigenvalue. Far below
    that, the change has next to no effect, and it is enough that the sign is right.
    """
    is_negligible = error <= min(abs(value), _NO_EFFECT * reach)
    return error <= DERIVATIVE_ACCURACY * abs(value) or is_negligible


def has_failed(found: Solution, monitor: Monitor) -> bool:
    """Say whether it is too poor for its errors to be known, or for a fit to pay.

    A run that the user cut short has not failed, and its best iterate is kept whole.
    """
    if monitor.exhausted:
        return False
    # An iteration that reports its own stall has no error estimate to rely on.
    has_stalled = found.fault in (Fault.STALLED, Fault.RANK_LIMIT)
    limit = _MARGIN * found.enough if has_stalled else TIE
    is_lost = not meets_goal(found) and found.remainder > limit
    return is_lost or found.fault in _FAILURES
