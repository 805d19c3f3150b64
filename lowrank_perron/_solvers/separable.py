"""``L @ X + X @ R.T``, whose eigenmatrix is the product of a vector from each axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._factored import SVD, normalised
from .._operators.factor import Identity
from .._operators.terms import Term
from .._threads import single_thread
from .full_size import Pair, matrix_pair
from .monitor import Monitor
from .solution import Job, Solution

_DENSE_ORDER = 450  # a larger dense factor is better met by its products


def solve(terms: Sequence[Term], job: Job) -> Solution | None:
    """Solve one axis at a time, or return None if some term couples the two."""
    shape = terms[0].left.size, terms[0].right.size
    pending = []
    for weight, left, right in terms:
        side = int(not isinstance(right, Identity))
        factor = right if side else left
        if side and not isinstance(left, Identity):
            return None
        if not factor.is_sparse and factor.size > _DENSE_ORDER:
            return None
        pending.append((side, weight, factor))
    matrices = [sparse.csr_array((size, size)) for size in shape]
    for side, weight, factor in pending:
        matrices[side] = matrices[side] + weight * factor.tosparse()

    def solve_axis(side: int, monitor: Monitor) -> Pair:
        start = job.start and job.start[side] @ job.start[1 - side].sum(axis=0)
        return matrix_pair(matrices[side], start, job.rng, monitor)

    # The history follows the longer axis, and is told what the other one adds.
    long = int(shape[1] > shape[0])
    with single_thread():
        with job.monitor.aside() as aside:
            first = solve_axis(1 - long, aside)
        job.monitor.offset = first.eigenvalue
        second = solve_axis(long, job.monitor)
        job.monitor.offset = 0.0
    a, b = (first, second) if long else (second, first)
    u, v = (pair.vector[:, None] / np.linalg.norm(pair.vector) for pair in (a, b))
    return Solution(
        a.eigenvalue + b.eigenvalue,
        normalised(SVD(u, np.ones(1), v)),
        a.remainder + b.remainder,
        a.roundoff + b.roundoff,
        "solved one axis at a time",
        job.goal.enough(),
        a.unique and b.unique,
        a.doubt or b.doubt,
    )
