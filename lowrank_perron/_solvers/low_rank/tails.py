"""A chain's marginals to a small relative error, however small they are.

The alternating solves go on for ``Z = X / sqrt(a b^T)``, where a and b are the latest
marginals. That scaling makes a reversible chain symmetric, and gives a rare state as
much weight in the projection as a likely one. Each basis keeps the scaled vector of
ones, so the flow into every level balances the flow out, and is chosen to serve every
column of Z alike. Bases change only by products on their right, which keep the relative
accuracy of each row. Each marginal must then repeat in two solves along its axis.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._factored import factored_norm, triangle
from ..._proof.entries import absolute_sum
from ..._results.signed import SignedFactors
from ..._types import EPS, Array
from .. import judge
from ..solution import TAIL_ACCURACY, TAIL_DEPTH, Job, Solution
from .axis import Axis
from .basis import extended, spanned
from .modes import NEAREST
from .problem import Problem

_AGREEMENT = TAIL_ACCURACY / 5
_DEEPEST = 1e-5 * TAIL_DEPTH  # the marginal down to which the bases are adapted
_FLOOR = 1e-6 * _DEEPEST  # of the marginals that set the scaling
_KEPT = 1e-6  # the faintest direction of a column of Z that a basis keeps
_GROWTH = 4  # directions of the residual that a step adds
_PATIENCE = 8  # steps in which the depth must gain a digit


class _Side(NamedTuple):
    """An axis, scaled by the root of its marginal."""

    axis: Axis
    marginal: Array
    #: The largest probability that the last solve along this axis changed.
    depth: float
    scale: Array
    scaled: Axis

    @classmethod
    def of(cls, axis: Axis, marginal: Array, depth: float = 1.0) -> _Side:
        # Where the marginal is round-off it changes sign, and those dips are filled in.
        sizes = np.maximum(np.abs(marginal), _FLOOR)
        scale = np.sqrt(ndimage.grey_closing(sizes, 3, mode="nearest"))
        scaled = axis.scaled(scale[axis.columns] / scale[axis.rows])
        return cls(axis, marginal, depth, scale[:, None], scaled)


def deepened(
    problem: Problem, found: Solution[SignedFactors], job: Job
) -> Solution[SignedFactors]:
    """Refine a solution until its marginals hold down to TAIL_DEPTH, or say how far."""
    if problem.axes is None or judge.has_tails(found):
        return found
    U, V = found.matrix.times(1 / found.matrix.total()).factors
    refined = _refined(problem, U, V, job)
    if refined is None or refined[2] >= judge.tail_depth(found):
        return found
    P, Q, depth = refined
    moved = absolute_sum(np.c_[P, -U], np.c_[Q, V])
    proof = found.proof._replace(distance=found.proof.distance + moved)
    matrix = SignedFactors(P / factored_norm(P, Q), Q)
    return replace(found, matrix=matrix, proof=proof, tail_depth=depth)


def _refined(
    problem: Problem, U: Array, V: Array, job: Job
) -> tuple[Array, Array, float] | None:
    """Return factors of the distribution, and the depth to which its marginals hold."""
    assert problem.axes is not None
    total, best = problem.chain_eigenvalue or 0.0, None
    marginals = U @ V.sum(axis=0), V @ U.sum(axis=0)
    this, other = map(_Side.of, problem.axes, marginals)
    K, V = U / this.scale, V / other.scale
    basis, depths, seconds = spanned(V, spanned(other.scale)), [], 0.0
    while not job.monitor.exhausted:
        space = problem.along(this.scaled, other.scaled, basis)
        if (lu := space.factor(total + NEAREST * EPS * space.norm)) is None:
            break
        vector = space.project((K, V))
        for _ in range(2):
            vector = lu.solve(vector / np.abs(vector).max(), False)
        job.monitor.n_applies += 2
        K, V, _ = space.candidate(vector)
        P, Q = this.scale * K, other.scale * V
        if not 0 < abs(mass := P.sum(axis=0) @ Q.sum(axis=0)) < np.inf:
            break
        P, K = P / mass, K / mass
        # Only the marginal along the axis just solved is accurate far down.
        marginal = P @ Q.sum(axis=0)
        before = this.scale
        this = _Side.of(this.axis, marginal, _depth(marginal, this.marginal))
        depths.append(depth := max(this.depth, other.depth))
        job.monitor.record(total, depth, space.rank)
        if best is None or depth <= best[2]:
            # One more term, of no mass, gives the other marginal its latest value.
            pair = np.c_[P, marginal], np.c_[Q, other.marginal - Q @ P.sum(axis=0)]
            best = (*pair, depth) if len(depths) % 2 else (pair[1], pair[0], depth)
        seconds += space.seconds
        earlier = min(depths[:-_PATIENCE], default=np.inf)
        if depth <= TAIL_DEPTH or best[2] > earlier / 10 or seconds > job.budget:
            break

        rescaling = before / this.scale
        weights = other.scale[:, 0] ** -1 * (np.abs(other.marginal) > _DEEPEST)
        K, residual = (
            rescaling * K,
            rescaling * space.weighted_residual(K.ravel(), weights),
        )
        columns = K @ triangle(V * weights[:, None]).T
        resolution, width = (
            _KEPT / np.linalg.norm(columns),
            max(_GROWTH, space.rank // 4),
        )
        basis = extended(
            spanned(this.scale), columns, resolution, space.capacity - width
        )
        basis = extended(basis, residual, _KEPT, width)
        K, V, this, other = V, K, other, this
    return best


def _depth(new: Array, old: Array) -> float:
    """Return the largest probability on which two marginals disagree."""
    differs = np.abs(new - old) > _AGREEMENT * new
    return float(np.maximum(np.abs(new), np.abs(old)).max(where=differs, initial=0))
