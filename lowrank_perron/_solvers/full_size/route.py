"""The route that holds the whole grid: by the operator's own products, or assembled."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ... import _cost as cost
from ..._classify import Classification, Leak
from ..._memory import require_memory
from ..._operators.grid import GridOperator, is_black_box
from ..._proof.links import split_links
from ..._proof.proof import Proof
from ..._results.signed import SignedArray
from ..._threads import single_thread
from ..._types import EPS, Array
from ..judge import resolves_rate
from ..solution import TIE, Fault, Job, Solution
from . import assembled, general, irreducible
from .krylov import Effort
from .pair import ACCURACY, Eigenpair, Task, with_slack
from .prices import Prices, predict

_FACTORING_NOISE = 100 * EPS  # entries of a start that only its factoring made nonzero
#: A black box is assembled from its products with the columns of the identity: at once
#: up to the first number of them, and up to the second if its own products fall short.
_FEW_PROBES, _MOST_PROBES = 1024, 16_384
#: An iteration has stalled after these seconds, plus these whole solves, with no gain.
_LONG_STALL, _STALLED_SOLVES = 2.0, 3
_PROOF_WORTH = 10  # assembling may cost so many solves, to allow a proof


def price(operator: GridOperator, job: Job) -> float:
    """Predict the seconds that `solve` takes, without assembling the operator."""
    found = _prices(operator._flattened(), job)
    return min(found.by_products, found.assembled)


def solve(operator: GridOperator, job: Job) -> Solution[SignedArray]:
    """Solve and prove, by whichever method is priced the lowest."""
    require_memory(
        cost.STATE_BYTES * operator.shape[0],
        "A full-size solve, for want of Kronecker structure in A,",
        "Describe A by its terms, with KroneckerOperator.",
    )
    pair = _solve(operator, job, _start(job))
    X = pair.vector.reshape(operator.grid_shape)
    return Solution(
        pair.eigenvalue,
        SignedArray(X / np.copysign(np.linalg.norm(X), X.sum())),
        pair.remainder,
        pair.roundoff,
        f"solved at full size by {pair.method}, then factored",
        job.goal.enough(),
        pair.unique,
        pair.fault,
        pair.proof,
        pair.eigenvalue_error,
        0.0 if pair.has_tails else 1.0,
        inherent=pair.proof.holds,
    )


def prove(operator: GridOperator, X: Array, eigenvalue: float, job: Job) -> Proof:
    """Prove an answer found elsewhere, on a grid whose `price` is finite.

    The certificate comes from a solve that starts at X. The proof fails if that ends
    on another vector, or brackets a root that `eigenvalue` is not near.
    """
    x = X.ravel() * np.sign(X.sum())
    if not x.any():
        return Proof()
    with job.monitor.aside() as aside:
        pair = _solve(operator, replace(job, monitor=aside), np.maximum(x, 0))
    proof, own = pair.proof, pair.vector
    if not proof.holds or pair.fault or not pair.unique:
        return Proof(obstacle=proof.obstacle)
    if math.isfinite(proof.distance):
        apart = np.abs(x / x.sum() - own / own.sum()).sum() + len(x) * EPS
        return proof._replace(distance=float(proof.distance + apart))
    x = x / np.linalg.norm(x)
    # An eigenvalue computed from x is as far from the root as the residual of x.
    margin = 2 * np.linalg.norm(operator @ x - pair.eigenvalue * x)
    same_root = proof.low - margin <= eigenvalue <= proof.high + margin
    same_mode = np.linalg.norm(x - own / np.linalg.norm(own)) < TIE
    return proof if same_root and same_mode else Proof()


def _prices(operator: GridOperator, job: Job) -> Prices:
    return predict(operator, job.facts.chain_eigenvalue is not None, job.goal.tails)


def _solve(operator: GridOperator, job: Job, start: Array | None) -> Eigenpair:
    operator = operator._flattened()
    accuracy = min(job.goal.tol or ACCURACY, ACCURACY)
    task = Task(job.rng, job.monitor, accuracy, job.goal.tails, job.budget)
    task = task._replace(root_only=job.goal.root_only)
    leak = job.facts.leak
    if is_black_box(operator):
        pair = _black_box_pair(operator, leak, start, task)
        is_whole = operator._terms is None or operator.shape[0] in operator.grid_shape
        box = "A" if is_whole else "a factor of A"
        return pair._replace(proof=Proof(obstacle=f"{box} is a black box"))
    prices = _prices(operator, job)
    if prices.by_products < prices.assembled:
        pair = _unassembled_pair(operator, leak, start, task, prices)
        final = irreducible.is_final(pair, leak, task) and pair.proof.holds
        if final or job.monitor.exhausted or math.isinf(prices.assembled):
            return pair
        if prices.assembled > job.budget:
            return pair._replace(fault=pair.fault or Fault.OVER_BUDGET)
        # Only the entries can show terms of both signs to be Metzler.
        answered = pair.proof.obstacle and (pair.settled or pair.fault is Fault.COMPLEX)
        worth = cost.PROMPT + _PROOF_WORTH * prices.by_products
        if answered and prices.assembled > worth:
            return pair
        task = task._replace(found=pair if pair.proof.holds else None)
    job.monitor.announce(prices.assembled, "The solve at full size")
    with single_thread():
        return assembled.solve(operator._assemble(), leak, start, task)


def _unassembled_pair(
    operator: GridOperator,
    leak: Leak | None,
    start: Array | None,
    task: Task,
    prices: Prices,
) -> Eigenpair:
    """Iterate with products by terms, for as long as assembling would cost more."""
    size = operator.shape[0]
    start = np.ones(size) if start is None else start
    step = cost.krylov_step(prices.product, size, leak is not None)
    patience = (_LONG_STALL + _STALLED_SOLVES * prices.by_products) / step
    effort = Effort(task.monitor, min(prices.assembled, task.budget) / step, patience)
    task.monitor.announce(prices.by_products, "The iteration at full size")
    with single_thread():
        if (links := split_links(*operator._split())) is None:
            pair = general.arnoldi_pair(operator._matvec, start, task, effort)
            obstacle = "A has terms of both signs, and may not be Metzler"
            return pair._replace(proof=Proof(obstacle=obstacle))
        pair = irreducible.by_products(links, leak, np.abs(start), task, effort)
        return with_slack(pair, leak)


def _black_box_pair(
    operator: GridOperator, leak: Leak | None, start: Array | None, task: Task
) -> Eigenpair:
    size = operator.shape[0]
    if size > _FEW_PROBES:
        guess = np.ones(size) if start is None else start
        possible = size <= _MOST_PROBES
        effort = Effort(task.monitor, size if possible else np.inf)
        # The user's own code keeps its threads.
        with nullcontext() if operator._terms is None else single_thread():
            pair = general.arnoldi_pair(operator._matvec, guess, task, effort)
        if pair.settled or task.monitor.exhausted or not possible:
            return pair
    matrix = operator._assemble()
    leak = leak or Classification.of_matrix(matrix).leak
    with single_thread():
        pair = assembled.solve(matrix, leak, start, task)
    # Only its entries showed the operator to be killed, so the judge cannot know.
    is_killed = leak and leak.killing is not None and pair.proof.holds
    if leak and is_killed and not resolves_rate(*pair.proof[:2], leak.level):
        return pair._replace(fault=pair.fault or Fault.DECAY_RATE)
    return pair


def _start(job: Job) -> Array | None:
    if job.start is None:
        return None
    vector = job.start.toarray().ravel()
    # Zeros choose among classes, so those that the factors blurred are restored.
    return np.where(
        np.abs(vector) > _FACTORING_NOISE * np.abs(vector).max(), vector, 0.0
    )
