"""The tensor-train route: find the cores, and say what is known of them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ... import _cost
from ..._memory import require_memory
from ..._operators.factor import MatrixFree
from ..._operators.grid import GridOperator, has_train
from ..._proof.proof import Proof
from ..._results import cores as tt
from ..._results.reorder import reordered
from ..._results.signed import SignedTrain
from ..._threads import single_thread
from ..._types import EPS
from ..full_size import route as full_size
from ..solution import Job, Solution
from .balance import balanced
from .estimate import Tolerances, sampling_weights
from .forward import Outcome, capacity, sweep_forward
from .order import Order, best_order, hubs_first
from .problem import pose

_LONGEST_PROBED = 2**12  # a matrix-free factor takes a product for each column
_TYPICAL_RANK, _TYPICAL_PASSES, _TYPICAL_STEPS, _TYPICAL_BOND = 16, 10, 12, 4
_ENTRY_BYTES = 800  # of a core: its images, a Krylov basis and a preconditioner
_QUICK_PROOF = 0.1  # seconds that a proof may take, however quick the sweeps were
_LOST_SHARE = 0.01  # of the aim: a last cut spoils the marginals at first order
_EASY_RANK, _SWAP_GROWTH = 32, 1.5  # a rank that any order may have; a tolerable rise
_NO_PROOF = "the grid is too large to check a train against"


def price(operator: GridOperator, job: Job) -> float:
    """Predict the seconds that `solve` takes, if the rank is a typical one."""
    if not has_train(operator) or _unreadable(operator) is not None:
        return math.inf
    shape, seconds = operator.grid_shape, 0.0
    dense = {
        axis
        for term in operator._terms or ()
        for axis, factor in term.acting().items()
        if not factor.is_sparse
    }
    for k, n in enumerate(shape):
        p, _, s = _typical_core(shape, k)
        entries = n * n if k in dense else 3 * n
        step = _cost.core_step(n, s, p, _TYPICAL_BOND, _TYPICAL_BOND, entries)
        seconds += _cost.core_visit(step, _TYPICAL_STEPS)
    return _TYPICAL_PASSES * seconds


def solve(operator: GridOperator, job: Job) -> Solution | None:
    """Return the signed cores of the dominant eigenvector, unless they overflow."""
    aim = Tolerances.of(job.goal)
    with single_thread(), np.errstate(all="ignore"):
        try:
            found = forward(operator, job, aim)
        except np.linalg.LinAlgError:  # before the first pass
            return None
        X, error, fault = found.matrix, found.error, found.fault
        proof, is_split = Proof(obstacle=_NO_PROOF), job.facts.is_split
        if not fault and error <= aim.enough and not aim.is_root:
            if found.may_be_cut:
                X, lost = _compact(X, _LOST_SHARE * aim.error)
                error += lost
            if not is_split and _can_prove(operator, job, found.seconds):
                whole = replace(job, budget=math.inf, start=None)
                proof = full_size.prove(operator, X.toarray(), found.eigenvalue, whole)
                if aim.enough < proof.distance < math.inf:
                    error = max(error, proof.distance)
    return Solution(
        found.eigenvalue,
        X,
        error,
        found.roundoff,
        f"solved as a tensor train of rank {tt.rank(X.cores)}{found.remark}",
        aim.enough,
        not (is_split and job.facts.chain_eigenvalue is not None),
        fault,
        proof,
        found.eigenvalue_error + operator._misfit.absolute,
        found.depth,
    )


def forward(operator: GridOperator, job: Job, aim: Tolerances) -> Outcome:
    """Find the train by detailed balance if it holds, or else by sweeps."""
    order, terms = checked_order(operator), operator._terms
    if job.facts.may_be_markov and terms:
        # Given a hub, its neighbours need no context of each other.
        path = hubs_first(terms, order)
        if (exact := balanced(terms, path, capacity(job))) and exact[1] <= aim.error:
            cores, error = exact
            mean = tt.inner(aim.observed(path), cores) if aim.observed else 0.0
            depth, remark = float(not aim.tails), ", from detailed balance"
            X, level = SignedTrain(cores, path), job.facts.level
            return Outcome(X, level, mean, error, 0.0, 0.0, depth, False, remark)
    return sweep_forward(pose(operator, job, order, aim.is_number), job, aim)


def _can_prove(operator: GridOperator, job: Job, seconds: float) -> bool:
    """Say whether a proof, which is at full size, would at most double the time."""
    return full_size.price(operator, job) <= max(seconds, _QUICK_PROOF)


def checked_order(operator: GridOperator) -> Order:
    """Return the order in which to solve, unless the operator must be refused."""
    if (factor := _unreadable(operator)) is not None:
        raise ValueError(
            f"{factor.name} is matrix-free, of order {factor.size:,} and not banded, "
            "but on three or more axes its entries are needed. Pass it as a sparse or "
            "dense matrix."
        )
    longest = max(range(len(shape := operator.grid_shape)), key=shape.__getitem__)
    require_memory(
        _ENTRY_BYTES * math.prod(_typical_core(shape, longest)),
        f"A train with an axis of {shape[longest]:,} states",
        "Shorten that axis, or split it into several.",
    )
    if operator._cores is not None or operator._terms is None:
        return tuple(range(len(shape)))  # it was given as a train
    return best_order(operator._terms)


def _typical_core(shape: tuple[int, ...], k: int) -> tuple[int, int, int]:
    sides = shape[:k], shape[k + 1 :]
    p, s = (min(math.prod(side), _TYPICAL_RANK) for side in sides)
    return p, shape[k], s


def _unreadable(operator: GridOperator) -> MatrixFree | None:
    for term in operator._terms or ():
        for factor in term.acting().values():
            if isinstance(factor, MatrixFree) and factor.size > _LONGEST_PROBED:
                return factor
    return None


def _compact(X: SignedTrain, allowed: float) -> tuple[SignedTrain, float]:
    """Cut what the answer does not need, and put it in the user's order if cheap.

    Return it with a bound on what was lost, in the 1-norm.
    """
    weights = sampling_weights(tt.marginals(X.cores))
    cores = tt.divided(X.cores, weights)
    tol = allowed / 2 / tt.norm(cores)  # by Cauchy and Schwarz
    if not tol > EPS * len(cores):
        return X, 0.0
    cores, given = tt.rounded(cores, tol), tuple(range(len(cores)))
    if X.order != given:
        most = max(_EASY_RANK, int(_SWAP_GROWTH * tt.rank(cores)))
        moved = reordered(
            cores, X.order, given, tol / len(cores) ** 2, most, exact=True
        )
        if moved is not None:
            back = [weights[k] for k in np.argsort(X.order)]
            return SignedTrain(tt.scaled(moved, back)), allowed
    return SignedTrain(tt.scaled(cores, weights), X.order), allowed / 2
