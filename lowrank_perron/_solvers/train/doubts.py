"""The reasons to distrust a train, each with its remedy. Empty where there is none."""

from __future__ import annotations

import numpy as np

from .estimate import TAIL_DEPTH, TAIL_ERROR, Aim, Estimate
from .iteration import Run
from .problem import Problem

TOO_COSTLY = (
    "The tensor train was given up before it converged, as a solve at full size was "
    "predicted to be quicker."
)

_SIGN_MARGIN = 10  # a negative mass this many times the error is no part of the error


def of_stall(run: Run, aim: Aim, capacity: int) -> str:
    """Describe a run that stopped improving."""
    if run.best.error <= aim.enough:
        return ""
    asked = (
        f"Asked for an error of {aim.enough:.1e} in the 1-norm and reached "
        f"{min(run.best.error, 2):.1e}"
    )
    if run.last.iterate.is_capped:
        return (
            f"{asked} at the largest rank allowed, {capacity}. The answer may not be "
            'of low rank: raise options["max_rank"] or tol.'
        )
    return (
        f"{asked}, where the sweeps of the tensor train stopped improving. That "
        "happens where axes are coupled much faster than they relax, or where the "
        "model has several wells. Join tightly coupled axes into one, or raise tol."
    )


def of_answer(problem: Problem, found: Estimate, aim: Aim) -> str:
    """Judge a converged train by what is known of the operator."""
    if problem.ignores_start:
        return (
            "The chain has several closed classes, and a tensor train cannot weigh "
            "them as v0 does. Pass a v0 that lies in one of them, or leave the others "
            "out of the model."
        )
    if problem.is_split and problem.chain_eigenvalue is None:
        return (
            "The operator falls into parts that cannot reach each other, as a "
            "conserved quantity makes it, and the dominant one may not be the one "
            "found. Solve each part on its own."
        )
    negative = max(float(-np.minimum(p, 0).sum()) for p in found.marginals)
    if negative > max(_SIGN_MARGIN * found.error, aim.enough):
        return (
            "Asked for a nonnegative eigenvector, but the one found has a negative "
            f"mass of {negative:.1e}. If A should be Metzler, check the signs of its "
            "off-diagonal entries."
        )
    return ""


def of_rare_states(found: Estimate, aim: Aim) -> str:
    """Judge the small numbers that were asked for: a decay rate, and the tails."""
    if found.decay_error > max(aim.enough, TAIL_ERROR):
        return (
            f"The decay rate, {abs(found.eigenvalue):.3g}, is not right to a small "
            "relative error: the states that kill are too rare for a tensor train to "
            "resolve. A smaller model could be solved at full size."
        )
    if aim.tails and found.depth > TAIL_DEPTH:
        return (
            "Asked for tails, but the marginals have a relative error below "
            f"{TAIL_ERROR:g} only for probabilities above {found.depth:.0e}. A smaller "
            "model could be solved at full size."
        )
    return ""


def of_disagreement(problem: Problem, apart: float) -> str:
    """Describe a second start that did not lead to the same answer."""
    cause = "The operator may have several modes that are almost equally dominant"
    if problem.chain_eigenvalue is not None:
        cause = "The chain may have several closed classes, or wells that seldom meet"
    return (
        f"Two starts led to tensor trains as much as {min(apart, 2):.1e} apart in the "
        f"1-norm. {cause}, and their weights are not to be trusted. A smaller model "
        "could be solved at full size."
    )
