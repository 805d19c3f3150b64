"""The rightmost pair of an assembled matrix, by what its signs and its sums allow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ... import _cost as cost
from ..._classify import Classification, Leak
from ..._memory import fits_in_memory
from ..._proof.links import matrix_links
from ..._proof.proof import Proof
from ..._types import Array
from ..monitor import Monitor
from . import general, metzler
from .krylov import Effort
from .pair import Eigenpair, Task, with_slack

NOT_METZLER = "A is not Metzler: it has negative entries off the diagonal"


def matrix_pair(
    matrix: sparse.csr_array,
    start: Array | None,
    rng: np.random.Generator,
    monitor: Monitor,
    leak: Leak | None = None,
    tails: bool = False,
) -> Eigenpair:
    """Solve and prove a matrix by itself. `leak` is for sums known more exactly."""
    matrix = sparse.csr_array(matrix)
    leak = leak or Classification.of_matrix(matrix).leak
    return solve(matrix, leak, start, Task(rng, monitor, tails=tails))


def solve(
    matrix: sparse.csr_array, leak: Leak | None, start: Array | None, task: Task
) -> Eigenpair:
    """Solve and prove a matrix whose sums are known to be those of `leak`."""
    if (links := matrix_links(matrix)) is None:
        pair = _signed_pair(matrix, start, task)
        return pair._replace(proof=Proof(obstacle=NOT_METZLER))
    return with_slack(metzler.perron_pair(links, leak, start, task), leak)


def _signed_pair(
    matrix: sparse.csr_array, start: Array | None, task: Task
) -> Eigenpair:
    size = matrix.shape[0]
    direct = cost.dense_eigenvalues(size) if fits_in_memory(64 * size**2) else np.inf
    step = cost.krylov_step(cost.sparse_product(size, matrix.nnz), size, False)
    if direct > cost.PROMPT:
        guess = np.ones(size) if start is None else start
        effort = Effort(task.monitor, direct / step)
        pair = general.arnoldi_pair(matrix.dot, guess, task, effort)
        if pair.settled or task.monitor.exhausted or direct > cost.PATIENCE:
            return pair
    return general.dense_pair(matrix.toarray(), start)
