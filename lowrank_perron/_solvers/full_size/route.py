"""Solving on the whole grid, and then factoring the answer."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np

from ..._memory import fits_in_memory, require_memory
from ..._operators.factor import Factor, MatrixFree
from ..._operators.grid import GridOperator
from ..._operators.terms import count_entries
from ..._threads import single_thread
from ..._types import EPS, Array
from ..solution import Job, Solution
from . import Pair, arnoldi_pair, matrix_pair

CHEAP_ENTRIES = 200_000
_ENTRIES_AT_NEED = 2 * 10**7
# A black box is assembled from its products with the columns of the identity.
_CHEAP_PROBES = 1024
_PROBES_AT_NEED = 16_384


def price(operator: GridOperator, job: Job) -> float:
    """Predict the seconds that `solve` takes, without assembling the operator."""
    size, terms = float(operator.shape[0]), operator._terms
    entries, front = 5 * size, size**0.5
    if terms and not any(isinstance(f, MatrixFree) for t in terms for f in t.factors):
        entries = float(count_entries(terms))
        reaches = np.max([[_reach(f) for f in t.factors] for t in terms], axis=0)
        front = min(size, float(np.min(size * reaches / operator.grid_shape)))
    if not fits_in_memory(50 * entries + 400 * size):
        return np.inf
    direct = 3e-6 * size + 2e-10 * min(size * front**2, 30 * front**3)
    return 2e-3 + 5e-8 * entries + min(direct, 5e-9 * entries * size / max(front, 1))


def _reach(factor: Factor) -> int:
    if not factor.is_sparse:
        return factor.size
    rows, columns, _ = factor.entries()
    return int(np.abs(rows - columns).max(initial=1))


def solve(operator: GridOperator, job: Job) -> Solution:
    """Assemble where that is cheap, and otherwise only if products fall short."""
    size = operator.shape[0]
    require_memory(
        400 * size,
        "A full-size solve, for want of Kronecker structure in A,",
        "Describe A by its terms, with KroneckerOperator.",
    )
    cheap, possible, reason = _assembly(operator)
    if not cheap:
        # The user's own code keeps its threads.
        with nullcontext() if operator._terms is None else single_thread():
            pair = arnoldi_pair(
                operator._matvec, _guess(job, size), job.rng, job.monitor
            )
        if pair.settled or job.monitor.exhausted or not possible:
            return _factored(pair, operator, job, reason)
    matrix = operator._assemble()
    start = None if job.start is None else _guess(job, size)
    with single_thread():
        pair = matrix_pair(matrix, start, job.rng, job.monitor, tried_arnoldi=not cheap)
    return _factored(pair, operator, job, reason)


def solve_if_well_mixed(operator: GridOperator, job: Job) -> Solution | None:
    """Try a few dozen products, which is all that a large gap needs."""
    guess = _guess(job, operator.shape[0])
    with single_thread():
        pair = arnoldi_pair(
            operator._matvec, guess, job.rng, job.monitor, patient=False
        )
        return _factored(pair, operator, job, "") if pair.settled else None


def _assembly(operator: GridOperator) -> tuple[bool, bool, str]:
    """Say if assembling is cheap, if it is possible, and what stood in the way."""
    size = operator.shape[0]
    terms = operator._terms
    if terms and not any(isinstance(f, MatrixFree) for t in terms for f in t[1:]):
        entries = count_entries(terms)
        cheap = entries <= max(CHEAP_ENTRIES, 30 * size)
        return cheap or size < 10, entries <= _ENTRIES_AT_NEED, ""
    if operator._explicit:
        return True, True, " (A has no short Kronecker form)"
    return size <= _CHEAP_PROBES, size <= _PROBES_AT_NEED, " (A is a black box)"


def _guess(job: Job, size: int) -> Array:
    if job.start is None:
        return np.ones(size)
    vector = (job.start[0] @ job.start[1].T).ravel()
    # Zeros choose among classes, so those that the factors blurred are restored.
    return np.where(np.abs(vector) > 100 * EPS * np.abs(vector).max(), vector, 0.0)


def _factored(pair: Pair, operator: GridOperator, job: Job, reason: str) -> Solution:
    X = pair.vector.reshape(operator.grid_shape)
    return Solution(
        pair.eigenvalue,
        X if X.sum() >= 0 else -X,
        pair.remainder,
        pair.roundoff,
        f"solved at full size{reason}, then factored",
        job.goal.enough(),
        pair.unique,
        pair.doubt,
        pair.proof,
    )
