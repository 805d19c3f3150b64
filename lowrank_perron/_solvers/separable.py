"""Operators whose every term acts on one axis, such as ``L @ X + X @ R.T``.

The eigenmatrix is the product of a vector from each axis. The eigenvalues add, and so
do their bounds, and the 1-norm distances of a chain's factors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._classify import Classification, Leak
from .._operators.grid import GridOperator
from .._operators.terms import Term
from .._proof.proof import Proof
from .._results.signed import Signed
from .._threads import single_thread
from .._types import EPS, Shape
from .full_size import Eigenpair, matrix_pair
from .monitor import Monitor
from .solution import Job, Solution

_DENSE_ORDER = 450  # a larger dense factor is cheaper to apply than to factor


def solve(operator: GridOperator, job: Job) -> Solution | None:
    """Solve one axis at a time, or return None if some term couples two."""
    shape, terms = operator.grid_shape, operator._terms
    if terms is None or (matrices := _axis_matrices(terms, shape)) is None:
        return None
    leaks: list[Leak | None] = [None] * len(shape)
    if (rest := operator._without_generators()) is not terms:
        # A slow killing rate survives only in the terms that were added to generators.
        if (added := _axis_matrices(rest or (), shape)) is None:
            return None
        leaks = list(map(_leak_of, added))
        matrices = list(map(_with_column_sums, matrices, added))
    starts = job.start and job.start.marginals()

    def solve_axis(axis: int, monitor: Monitor) -> Eigenpair:
        return matrix_pair(
            matrices[axis],
            starts[axis] if starts else None,
            job.rng,
            monitor,
            leaks[axis],
            job.goal.tails,
        )

    # The history follows the longest axis, and is told what the others add.
    longest = int(np.argmax(shape))
    with single_thread():
        with job.monitor.aside() as aside:
            found = {k: solve_axis(k, aside) for k in range(len(shape)) if k != longest}
        with job.monitor.on_one_axis(sum(pair.eigenvalue for pair in found.values())):
            found[longest] = solve_axis(longest, job.monitor)
    pairs = [found[axis] for axis in range(len(matrices))]
    vectors = (pair.vector for pair in pairs)
    return Solution(
        math.fsum(pair.eigenvalue for pair in pairs),
        Signed.product([v / np.copysign(abs(v).sum(), v.sum()) for v in vectors]),
        sum(pair.remainder for pair in pairs),
        sum(pair.roundoff for pair in pairs),
        "solved one axis at a time",
        job.goal.enough(),
        all(pair.unique for pair in pairs),
        next(filter(None, (pair.fault for pair in pairs)), None),
        _widened(_sum_of([pair.proof for pair in pairs]), operator),
        sum(
            min(p.eigenvalue_error, p.proof.high - p.proof.low + p.proof.slack)
            for p in pairs
        )
        + operator._misfit.absolute,
        tail_depth=0.0 if all(pair.has_tails for pair in pairs) else 1.0,
        inherent=True,
    )


def _leak_of(added: sparse.csr_array) -> Leak | None:
    """Return the column sums of what was added to a generator, if a chain's."""
    leak = Classification.of_matrix(added).leak if added.nnz else Leak(0.0)
    return None if leak and leak.by_rows else leak


def _axis_matrices(
    terms: Sequence[Term], shape: Shape
) -> list[sparse.csr_array] | None:
    pending = []
    for term in terms:
        axes = list(term.acting())
        axis = axes[0] if axes else 0
        factor = term.factors[axis]
        if len(axes) > 1 or (not factor.is_sparse and factor.size > _DENSE_ORDER):
            return None
        pending.append((axis, term.weight, factor))
    matrices = [sparse.csr_array((size, size)) for size in shape]
    for axis, weight, factor in pending:
        matrices[axis] = matrices[axis] + weight * factor.tosparse()
    return matrices


def _with_column_sums(matrix: sparse.csr_array, other: sparse.csr_array) -> Any:
    """Set the diagonal, whose constant part may have gone to any axis."""
    moves = matrix - sparse.diags(matrix.diagonal())
    return sparse.csr_array(moves + sparse.diags(other.sum(axis=0) - moves.sum(axis=0)))


def _sum_of(proofs: list[Proof]) -> Proof:
    if not all(proof.holds for proof in proofs):
        obstacles = filter(None, (proof.obstacle for proof in proofs))
        return Proof(obstacle=next(obstacles, ""))
    return Proof(
        _rounded_sum([proof.low for proof in proofs], -math.inf),
        _rounded_sum([proof.high for proof in proofs], math.inf),
        sum(proof.distance for proof in proofs),
        slack=sum(proof.slack for proof in proofs),
    )


def _widened(proof: Proof, operator: GridOperator) -> Proof:
    """Allow for terms that were recovered from a matrix, to within its round-off."""
    relative, absolute = operator._misfit
    if not (proof.holds and absolute):
        return proof
    if relative >= 1:
        return Proof()
    if proof.distance < math.inf:  # a chain: see the Markov chain tree theorem
        trees = 2 * relative * min(operator.shape[0], 1 / EPS)
        return proof._replace(distance=proof.distance + math.expm1(min(trees, 2.0)))
    # The root moves by no more than each entry does, in proportion, and the diagonal.
    terms = operator._structure()
    fastest = sum(
        abs(t.weight) * math.prod(abs(f.diagonal()).max() for f in t.factors)
        for t in terms
    )
    margin = absolute + 2 * relative * (fastest + max(-proof.low, proof.high))
    return Proof(proof.low - margin, proof.high + margin, slack=proof.slack)


def _rounded_sum(values: list[float], towards: float) -> float:
    total = math.fsum(values)
    return math.nextafter(total, towards) if math.fsum([*values, -total]) else total
