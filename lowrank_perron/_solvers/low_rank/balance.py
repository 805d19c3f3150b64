"""A diagonal similarity that makes the factors of an axis as symmetric as it can.

Neumann rows and drift both spoil the symmetry of a diffusion operator, and a
projection of a nonsymmetric operator has spurious eigenvalues. Where the similarity
restores it, Ritz values approach the root from below with errors of second order, and
a Cholesky factorisation proves each shift to lie right of all of them.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._types import EPS, TINY, Array
from ..full_size import matrix_pair
from ..solution import Job
from .axis import Axis
from .problem import Problem

_SWEEPS = 8  # over the two axes, where the balance of each depends on the other's
_LARGEST_LOG = 700  # of a float
_STEEPEST = 200  # the logarithm of the most that one entry may be scaled by
_SUMMING = 512 * EPS  # the round-off of a long sum of steps, relative to its size


def balanced(problem: Problem) -> Problem | None:
    """Return the problem in balanced coordinates, or None if they are no better."""
    if problem.axes is None:
        return None
    axes, logs = list(problem.axes), [np.zeros(axis.size) for axis in problem.axes]
    # A term that moves along both axes makes each balance depend on the other.
    moving = [axis.values[~axis.on_diagonal].any(axis=0) for axis in axes]
    for _ in range(_SWEEPS if (moving[0] & moving[1]).any() else 1):
        for side in (0, 1):
            means = axes[1 - side].values.sum(axis=0) / axes[1 - side].size
            if found := _balance(problem.axes[side], problem.weights * means):
                axes[side], logs[side] = found
    if not (logs[0].any() or logs[1].any()):
        return None
    return dataclasses.replace(problem, axes=(axes[0], axes[1]), logs=logs)


def predicted_costs(problem: Problem, job: Job) -> tuple[float, float]:
    """Return how much errors would grow without the balance, and with it.

    The prediction solves each balanced axis alone, with the other averaged out.
    """
    without = with_it = 0.0
    assert problem.axes is not None
    for side, steps in enumerate(problem.logs):
        axis, other = problem.axes[side], problem.axes[1 - side]
        values = axis.values @ (problem.weights * other.values.sum(axis=0) / other.size)
        matrix = sparse.csr_array((values, (axis.rows, axis.columns)))
        with job.monitor.aside() as monitor:
            vector = np.abs(matrix_pair(matrix, None, job.rng, monitor).vector)
        logs = np.log(vector / np.linalg.norm(vector) + TINY)
        right, left = (np.logaddexp.reduce(2 * (logs + s)) / 2 for s in (steps, -steps))
        without, with_it = without + right + left, with_it - right
    return math.exp(min(without, _LARGEST_LOG)), math.exp(min(with_it, _LARGEST_LOG))


def _balance(axis: Axis, strengths: Array) -> tuple[Axis, Array] | None:
    """Return the axis for ``X / exp(logs)[:, None]``, and `logs`.

    `strengths` weighs the factors, by what they are multiplied with.
    """
    if axis.symmetric:
        return None
    sizes = np.abs(axis.values @ strengths) * ~axis.on_diagonal
    mutual = (axis.mirror >= 0) & (sizes > 0) & (sizes[axis.mirror] > 0)
    if not mutual.any():
        return None
    steps = np.zeros(len(sizes))
    steps[mutual] = np.log(sizes[mutual] / sizes[axis.mirror[mutual]]) / 2
    logs = _integrate(axis, mutual, steps)
    exponents = logs[axis.columns] - logs[axis.rows]
    # A long sum of steps is rounded, which would spoil an exact symmetry.
    agree = mutual & (np.abs(exponents + steps) < _SUMMING * (1 + np.abs(logs).max()))
    exponents[agree] = -steps[agree]
    if exponents.max() > _STEEPEST or np.abs(exponents).max() == 0:
        return None
    scaling = np.exp(exponents)
    if (sizes * scaling).sum() > sizes.sum():
        return None
    return axis.scaled(scaling), logs - logs.max()


def _integrate(axis: Axis, edges: Array, steps: Array) -> Array:
    """Sum ``logs[row] - logs[column] = step`` along a spanning forest of `edges`."""
    if axis.is_path:
        return np.append(0.0, np.cumsum(steps[axis.rows > axis.columns]))
    size, rows, columns = axis.size, axis.rows[edges], axis.columns[edges]
    shape = (size + 1, size + 1)
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)
    # One extra node joins the components, so that one search covers them all.
    roots = np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]
    links = (np.ones(len(roots)), (np.full(len(roots), size), roots))
    parents = csgraph.breadth_first_order(
        graph + sparse.csr_matrix(links, shape), size
    )[1]
    parents[size] = size
    logs = np.zeros(size + 1)
    tree = parents[rows] == columns
    logs[rows[tree]] = steps[edges][tree]
    while (parents != size).any():  # pointer doubling
        logs, parents = logs + logs[parents], parents[parents]
    return logs[:size]
