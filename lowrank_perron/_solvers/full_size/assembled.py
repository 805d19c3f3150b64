"""The rightmost pair of an assembled matrix, by what its signs and its sums allow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._memory import fits_in_memory
from ..._proof.links import matrix_links
from ..._proof.proof import Proof
from ..._proof.sums import Leak, find_leak
from ..._types import Array
from ..monitor import Monitor
from . import cost, general, metzler
from .krylov import Effort
from .pair import Pair, Task

NOT_METZLER = "A is not Metzler: it has negative entries off the diagonal"


def matrix_pair(
    matrix: sparse.csr_array,
    start: Array | None,
    rng: np.random.Generator,
    monitor: Monitor,
    leak: Leak | None = None,
    tails: bool = False,
) -> Pair:
    """Solve and prove. `leak` gives the column sums, if they are known more exactly."""
    return solve(matrix, leak, start, Task(rng, monitor, tails=tails))


def solve(
    matrix: sparse.csr_array, leak: Leak | None, start: Array | None, task: Task
) -> Pair:
    """Do as `matrix_pair`, for a whole task."""
    matrix = sparse.csr_array(matrix)
    if (links := matrix_links(matrix)) is None:
        return _signed_pair(matrix, start, task)._replace(
            proof=Proof(obstacle=NOT_METZLER)
        )
    leak, by_rows = leak or find_leak(matrix), False
    # Rows are preferred only where they say more: that no mass is made, or none lost.
    if leak is None or leak.killing is not None:
        rows = find_leak(matrix.T.tocsr())
        if rows and (leak is None or _most_loss(rows) < _most_loss(leak)):
            leak, by_rows = rows, True
    return metzler.perron_pair(links, leak, start, task, by_rows)


def _most_loss(leak: Leak) -> tuple[float, float]:
    return leak.level, 0.0 if leak.killing is None else float(leak.killing.sum())


def _signed_pair(matrix: sparse.csr_array, start: Array | None, task: Task) -> Pair:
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
