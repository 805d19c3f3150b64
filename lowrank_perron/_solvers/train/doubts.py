"""The reasons to distrust a train, each with its remedy. Empty where there is none."""

from __future__ import annotations

import numpy as np

from ..._results import cores as tt
from ..solution import RATE_ACCURACY, TAIL_ACCURACY, TAIL_DEPTH
from .check import emptiest_share
from .estimate import Aim, Estimate
from .iteration import Run
from .mean_field import pace
from .problem import Problem

TOO_COSTLY = (
    "The tensor train was given up before it converged, as a solve at full size was "
    "predicted to be quicker."
)
UNCHECKED = "The run was stopped before a second start could check the tensor train."

_SIGN_MARGIN = 10  # a negative mass this many times the error is no part of the error
_EMPTY = 1e-2  # a share that the second start's agreement is too coarse to vouch for
_SLOW_KILLING = 1e-2  # relative to the rate of an axis's moves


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
        "model has several wells or closed classes. Join tightly coupled axes into "
        "one, or raise tol."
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


def of_wells(problem: Problem, found: Estimate) -> str:
    """Judge a chain's train by whether it holds every well of the mean field.

    A well that kills quickly is rightly empty, as is one that grows less than another.
    """
    wells, losses = problem.wells.stable, problem.losses
    if losses:
        slow = [-_SLOW_KILLING * pace(problem.sites, well) for well in wells]
        pairs = zip(wells, slow, strict=True)
        wells = [well for well, rate in pairs if losses.mean(tt.product(well)) > rate]
    elif not problem.is_generator:
        return ""
    if len(wells) < 2 or emptiest_share(found.iterate.cores, wells) > _EMPTY:
        return ""
    return (
        f"The chain seems to have {len(wells)} wells or closed classes, and one is "
        "almost empty in the answer. A tensor train cannot tell whether it should be, "
        "since the moves into it may be too rare to resolve. A smaller model could be "
        "solved at full size."
    )


def of_rare_states(found: Estimate, aim: Aim) -> str:
    """Judge the small numbers that were asked for: a decay rate, and the tails."""
    if found.decay_error > max(aim.enough, RATE_ACCURACY):
        return (
            f"The decay rate, {abs(found.eigenvalue):.3g}, is not right to a small "
            "relative error: the states that kill are too rare for a tensor train to "
            "resolve. A smaller model could be solved at full size."
        )
    if aim.tails and found.depth > TAIL_DEPTH:
        return (
            "Asked for tails, but the marginals have a relative error below "
            f"{TAIL_ACCURACY:g} only for probabilities above {found.depth:.0e}. A "
            "smaller model could be solved at full size."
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
