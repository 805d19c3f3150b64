"""Preparing a sparse operator for the alternating solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._factored import SVD, factored_distance, factored_norm, factored_svd, normalised
from ..._memory import require_memory, total_memory
from ..._operators.factor import from_sparse
from ..._operators.terms import Term, apply_factored, merge
from ..._types import EPS, Array
from ..full_size.metzler import reached
from ..solution import Job, Solution
from .alternating import iterate
from .axis import SHORT_AXIS, Axis
from .balance import balanced, predicted_costs
from .problem import Problem
from .traits import diagonal_peaks, inspect

_NOT_METZLER = "A is neither Metzler nor symmetric, so it may not be the rightmost"
_LEAST_CAPACITY = 12
_MILD_SCALING = 1e-4


def make_axes(terms: Sequence[Term]) -> tuple[Axis, Axis] | None:
    """Return the two axes, or None if their LU would cost too much."""
    if not all(f.is_sparse or f.size <= SHORT_AXIS for t in terms for f in t[1:]):
        return None
    axes = _axes(terms)
    return axes if axes[0].is_linear and axes[1].is_linear else None


def solve(terms: Sequence[Term], axes: tuple[Axis, Axis], job: Job) -> Solution | None:
    """Solve in the user's coordinates or in balanced ones, whichever serve.

    Balancing removes non-normality, but magnifies errors on the way back by up to
    its range. So a mild one is always taken, and a strong one only at need.
    """
    weights = np.array([term.weight for term in terms])
    problem = Problem(weights, axes, inspect(weights, axes))
    if problem.traits.chain_eigenvalue is not None:
        return _solve_chain(terms, problem, job)
    other = balanced(problem)
    if other is None or other.scales is None:
        return _solve(problem, job)
    if other.scales[0].min() * other.scales[1].min() > _MILD_SCALING:
        return _solve(other, job)
    without, with_it = predicted_costs(other, job)
    # Symmetry lets Cholesky prove each shift, which is worth some digits.
    allowed = max(1e4 if other.symmetric else 10, 1e-2 * without)
    choices = (other, problem) if with_it < min(1e7, allowed) else (problem, other)
    found = []
    for choice in choices:
        if solution := _solve(replace(choice, has_alternative=True), job):
            found.append(solution)
            if solution.is_final or job.monitor.exhausted:
                break
    return min(found, key=lambda solution: solution.badness, default=None)


def _axes(terms: Sequence[Term]) -> tuple[Axis, Axis]:
    return Axis([term.left for term in terms]), Axis([term.right for term in terms])


def _solve(problem: Problem, job: Job) -> Solution | None:
    """Iterate in the problem's coordinates, from and to the user's."""
    left, right = problem.scales or (np.ones((axis.size, 1)) for axis in problem.axes)
    start = None
    if job.start is not None:
        U, V = job.start
        start = U / np.maximum(left, 1e-8), V / np.maximum(right, 1e-8)
    # Scaling a Neumann boundary puts a kink in ones, and takes it out of 1 / scale.
    flat = [1 / s if s.min() > 0.1 else np.ones_like(s) for s in (left, right)]
    job = replace(job, start=start, capacity=_affordable(problem, job.capacity))
    found = iterate(problem, start or (flat[0], flat[1]), job)
    if found is None:
        return None
    if not found.unique:
        found = _one_of_many(problem, found, job)
    if not (problem.traits.metzler or problem.symmetric):
        found = replace(found, doubt=found.doubt or _NOT_METZLER)
    if problem.scales is None:
        return found
    U, V = found.matrix.factors()
    matrix = factored_svd(left * U, right * V)
    return replace(found, matrix=normalised(matrix)) if matrix.s[0] > 1e-100 else None


def _affordable(problem: Problem, capacity: int) -> int:
    """Cut `capacity` to the largest basis whose LU leaves most of the memory free."""
    unit = max(axis.solver.bytes_for(1, problem.symmetric) for axis in problem.axes)
    need = 2 * unit * _LEAST_CAPACITY**2
    require_memory(need, "Solving on this grid", "Use a coarser grid.")
    return min(
        capacity, max(int((0.25 * total_memory() / unit) ** 0.5), _LEAST_CAPACITY)
    )


def _one_of_many(problem: Problem, tied: Solution, job: Job) -> Solution:
    """Replace an arbitrary mixture of tied modes, of any signs, by one of them."""
    U, _, V = tied.matrix
    row = int(np.argmax(np.abs(U[:, 0])))
    column = int(np.argmax(np.abs((U[row] * tied.matrix.s) @ V.T)))
    for start in filter(None, (job.start, _point(problem, row, column))):
        if _residual(problem, start, tied.eigenvalue) < 100 * EPS * problem.traits.norm:
            return replace(tied, matrix=normalised(factored_svd(*start)), remainder=0.0)
        if job.monitor.exhausted:
            break
        local = iterate(problem, start, replace(job, start=start), survey=False)
        slack = 1e3 * EPS * problem.traits.norm
        if local is not None and local.eigenvalue >= tied.eigenvalue - slack:
            return replace(local, roundoff=tied.roundoff, unique=False)
    return tied


def _residual(problem: Problem, X: tuple[Array, Array], eigenvalue: float) -> float:
    lefts, rights = (axis.factors for axis in problem.axes)
    terms = list(map(Term, problem.weights, lefts, rights))
    U, V = X
    return factored_distance(
        *apply_factored(terms, U, V), eigenvalue * U, V
    ) / factored_norm(U, V)


def _point(problem: Problem, row: int, column: int) -> tuple[Array, Array]:
    m, n = (axis.size for axis in problem.axes)
    return np.eye(m, 1, -row), np.eye(n, 1, -column)


def _solve_chain(terms: Sequence[Term], problem: Problem, job: Job) -> Solution | None:
    """Solve a chain, on one closed class of each axis."""
    start = job.start
    for side, axis in enumerate(problem.axes):
        guide = start and abs(start[side] @ start[1 - side].sum(axis=0))
        states, alone = _closed_class(axis, guide)
        if len(states) < axis.size:
            found = _solve_restricted(terms, side, states, job)
            return found and replace(found, unique=found.unique and alone)

    traps = diagonal_peaks(problem.weights, problem.axes)
    best = np.argmax(traps.heights)
    exit_rate = (problem.traits.chain_eigenvalue or 0.0) - traps.heights[best]
    if exit_rate <= 1e-10 * problem.traits.norm:
        # No residual leads to a state that is hard to reach, yet it may hold the mass.
        trap = int(traps.rows[best]), int(traps.columns[best])
        problem = replace(problem, trap=trap)
        job = replace(job, start=start or _point(problem, *trap))
    return _solve(problem, job)


def _closed_class(axis: Axis, guide: Array | None) -> tuple[Array, bool]:
    """Return a class that no factor leaves, and whether it is the only one."""
    if axis.is_path:
        return np.arange(axis.size), True
    graph = sparse.csr_matrix((np.ones(len(axis.rows)), (axis.columns, axis.rows)))
    count, labels = connected_components(graph, connection="strong")
    sources, targets = labels[axis.columns], labels[axis.rows]
    closed = np.ones(count, dtype=bool)
    closed[sources[sources != targets]] = False
    score = np.bincount(labels, guide)
    if guide is not None and not score[closed].any():
        score = np.bincount(labels, reached(graph, guide > 0))
    chosen = np.argmax(np.where(closed, score, -1))
    return np.flatnonzero(labels == chosen), bool(closed.sum() == 1)


def _solve_restricted(
    terms: Sequence[Term], side: int, states: Array, job: Job
) -> Solution | None:
    """Solve the chain on `states` of one axis, and pad the answer with zeros."""

    def restricted(term: Term) -> Term:
        weight, left, right = term.swapped() if side else term
        term = Term(weight, from_sparse(left.tosparse()[states][:, states]), right)
        return term.swapped() if side else term

    start = job.start
    if start is not None:
        start = (start[0], start[1][states]) if side else (start[0][states], start[1])
        start = start if start[side].any() else None
    cut = merge(map(restricted, terms))
    found = solve(cut, _axes(cut), replace(job, start=start))
    if found is None:
        return None
    U, s, V = found.matrix
    padded = np.zeros(((terms[0].right if side else terms[0].left).size, len(s)))
    padded[states] = V if side else U
    return replace(found, matrix=SVD(U, s, padded) if side else SVD(padded, s, V))
