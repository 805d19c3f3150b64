"""Operators whose every term acts on one axis, such as ``L @ X + X @ R.T``.

The eigenmatrix is the product of a vector from each axis. The eigenvalues add, and so
do their bounds, and the 1-norm distances of a chain's factors.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from .._factored import SVD, Signed, normalised
from .._operators.factor import Identity
from .._operators.grid import GridOperator
from .._proof.proof import Proof
from .._results import cores
from .._threads import single_thread
from .._types import Array
from .full_size import Pair, matrix_pair
from .solution import Job, Solution

_DENSE_ORDER = 450  # a larger dense factor is better met by its products


def solve(operator: GridOperator, job: Job) -> Solution | None:
    """Solve one axis at a time, or return None if some term couples two."""
    if (matrices := _axis_matrices(operator)) is None:
        return None
    starts = _marginals(job) or [None] * len(matrices)
    # The history follows the longest axis, and is told what the others add.
    longest = int(np.argmax(operator.grid_shape))
    found: dict[int, Pair] = {}
    with single_thread():
        for axis, matrix in enumerate(matrices):
            if axis != longest:
                with job.monitor.aside() as aside:
                    found[axis] = matrix_pair(matrix, starts[axis], job.rng, aside)
        job.monitor.offset = sum(pair.eigenvalue for pair in found.values())
        found[longest] = matrix_pair(
            matrices[longest], starts[longest], job.rng, job.monitor
        )
        job.monitor.offset = 0.0
    pairs = [found[axis] for axis in range(len(matrices))]
    return Solution(
        math.fsum(pair.eigenvalue for pair in pairs),
        _product([pair.vector for pair in pairs]),
        sum(pair.remainder for pair in pairs),
        sum(pair.roundoff for pair in pairs),
        "solved one axis at a time",
        job.goal.enough(),
        all(pair.unique for pair in pairs),
        next(filter(None, (pair.doubt for pair in pairs)), ""),
        _sum_of([pair.proof for pair in pairs]),
    )


def _axis_matrices(operator: GridOperator) -> list[sparse.csr_array] | None:
    pending = []
    for term in operator._structure():
        axes = [k for k, f in enumerate(term.factors) if not isinstance(f, Identity)]
        axis = axes[0] if axes else 0
        factor = term.factors[axis]
        if len(axes) > 1 or (not factor.is_sparse and factor.size > _DENSE_ORDER):
            return None
        pending.append((axis, term.weight, factor))
    matrices = [sparse.csr_array((size, size)) for size in operator.grid_shape]
    for axis, weight, factor in pending:
        matrices[axis] = matrices[axis] + weight * factor.tosparse()
    return matrices


def _marginals(job: Job) -> list[Array] | None:
    if job.start is None or job.start_order is not None:
        return None
    if isinstance(job.start, list):
        return cores.marginals(job.start)
    U, V = job.start
    return [U @ V.sum(axis=0), V @ U.sum(axis=0)]


def _product(vectors: list[Array]) -> Signed:
    if len(vectors) > 2:
        return cores.product([v / np.copysign(abs(v).sum(), v.sum()) for v in vectors])
    u, v = (vector[:, None] / np.linalg.norm(vector) for vector in vectors)
    return normalised(SVD(u, np.ones(1), v))


def _sum_of(proofs: list[Proof]) -> Proof:
    if not all(proof.holds for proof in proofs):
        obstacles = filter(None, (proof.obstacle for proof in proofs))
        return Proof(obstacle=next(obstacles, ""))
    return Proof(
        _rounded_sum([proof.low for proof in proofs], -math.inf),
        _rounded_sum([proof.high for proof in proofs], math.inf),
        sum(proof.distance for proof in proofs),
    )


def _rounded_sum(values: list[float], towards: float) -> float:
    total = math.fsum(values)
    return math.nextafter(total, towards) if math.fsum([*values, -total]) else total
