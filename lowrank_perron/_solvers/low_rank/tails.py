"""A chain's marginals to a small relative error, however small they are.

The alternating solves go on for ``Z = X / sqrt(a b^T)``, where a and b are the latest
marginals. That scaling makes a reversible chain symmetric, and gives a rare state as
much weight in the projection as a likely one. Each basis keeps the scaled vector of
ones, so the flow into every level balances the flow out, and is chosen to serve every
column of Z alike. Bases change only by products on their right, which keep the relative
accuracy of each row. Two solves along different axes must then agree on both marginals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._factored import SVD, factored_norm, triangle
from ..._proof.entries import absolute_sum
from ..._types import EPS, Array
from ..solution import TAIL_ACCURACY, TAIL_DEPTH, Job, Solution, shallow_tails
from .alternating import Alternating
from .axis import Axis
from .basis import extended, spanned
from .modes import NEAREST
from .problem import Problem

_AGREEMENT = TAIL_ACCURACY / 5
_DEEPEST = 1e-5 * TAIL_DEPTH  # the marginal down to which the bases are adapted
_FLOOR = 1e-6 * _DEEPEST  # of the marginals that set the scaling
_KEPT = 1e-6  # the faintest direction of a column of Z that a basis keeps
_POWER = 0.5
_GROWTH = 4  # directions of the residual that a step adds
_PATIENCE = 8  # steps in which the depth must gain a digit


def deepened(problem: Problem, found: Solution[SVD], job: Job) -> Solution[SVD]:
    """Refine a solution until its marginals hold down to TAIL_DEPTH, or say how far."""
    U, V = found.matrix.factors()
    U = U / (U.sum(axis=0) @ V.sum(axis=0))
    # Without the refinement, a marginal is only accurate in norm.
    noise = (found.error + EPS) * factored_norm(U, V) * max(len(U), len(V)) ** 0.5
    least = min((U @ V.sum(axis=0)).min(), (V @ U.sum(axis=0)).min())
    depth = noise / TAIL_ACCURACY
    if least >= depth:
        return found
    if problem.axes is not None and (refined := _refined(problem, U, V, job)):
        P, Q, reached = refined
        if reached < depth:
            moved = absolute_sum(np.c_[P, -U], np.c_[Q, V])
            proof = found.proof._replace(distance=found.proof.distance + moved)
            matrix = SVD(P / factored_norm(P, Q), np.ones(P.shape[1]), Q)
            found, depth = replace(found, matrix=matrix, proof=proof), reached
    if depth > TAIL_DEPTH:
        return replace(found, doubt=found.doubt or shallow_tails(depth))
    extent = f", with marginals checked down to {depth:.0e}" if depth else ""
    return replace(found, route=found.route + extent)


def _refined(
    problem: Problem, U: Array, V: Array, job: Job
) -> tuple[Array, Array, float] | None:
    """Return factors of the distribution, and the depth to which its marginals hold."""
    assert problem.axes is not None
    axes, side = list(problem.axes), 0
    marginals = [U @ V.sum(axis=0), V @ U.sum(axis=0)]
    scales = [_scale(marginal) for marginal in marginals]
    scaled = [_similar(axis, d) for axis, d in zip(axes, scales, strict=True)]
    K, V, depths, best, seconds = U / scales[0], V / scales[1], [], None, 0.0
    basis = spanned(V, spanned(scales[1]))
    while not job.monitor.exhausted:
        d, other = scales[side], scales[1 - side]
        space = problem.along(scaled[side], scaled[1 - side], basis)
        lu = space.factor((problem.chain_eigenvalue or 0.0) + NEAREST * EPS * space.norm)
        if lu is None:
            break
        vector = space.project((K, V))
        for _ in range(2):
            vector = lu.solve(vector / np.abs(vector).max(), False)
        job.monitor.n_applies += 2
        K, V, _ = space.candidate(vector)
        K = K / (d[:, 0] @ K @ (other[:, 0] @ V))
        if not np.isfinite(K).all():
            break
        P, Q = d * K, other * V
        latest = [P @ Q.sum(axis=0), Q @ P.sum(axis=0)]
        depths.append(max(map(_depth, latest, marginals[:: -1 if side else 1])))
        marginals = latest[:: -1 if side else 1]
        job.monitor.record(problem.chain_eigenvalue or 0.0, depths[-1], space.rank)
        if best is None or depths[-1] <= best[2]:
            best = (Q, P, depths[-1]) if side else (P, Q, depths[-1])
        seconds += space.seconds
        stalled = min(depths[-_PATIENCE:]) > min(depths[:-_PATIENCE], default=np.inf) / 10
        if depths[-1] <= TAIL_DEPTH or stalled or seconds > job.budget:
            break

        scales[side] = _scale(latest[0])
        scaled[side] = _similar(axes[side], scales[side])
        basis = _next_basis(space, K, V, latest[1], d / scales[side], scales[side], other, problem)
        K, V, side = V, K * (d / scales[side]), 1 - side
    return best


def _next_basis(
    space: Alternating,
    K: Array,
    V: Array,
    marginal: Array,
    rescaling: Array,
    ones: Array,
    other: Array,
    problem: Problem,
) -> Array:
    """Span every column of ``K @ V.T`` that is not too deep, each to its own size."""
    block = K * rescaling
    weights = (np.abs(marginal) > _DEEPEST) * other[:, 0] / np.maximum(np.abs(marginal), _DEEPEST)
    room = problem.capacity - _GROWTH
    columns = block @ triangle(V * weights[:, None]).T
    basis = extended(spanned(ones), columns, _KEPT / np.linalg.norm(columns), room)
    residual = rescaling * space.weighted_residual(K.ravel(), weights)
    return extended(basis, residual, _KEPT, max(_GROWTH, space.rank // 4))


def _scale(marginal: Array) -> Array:
    """Return the root of a marginal, with the dips of its round-off filled in."""
    logs = np.log(np.maximum(np.abs(marginal), _FLOOR))
    return np.exp(ndimage.grey_closing(logs, 3, mode="nearest") * _POWER)[:, None]


def _similar(axis: Axis, scale: Array) -> Axis:
    return axis.scaled(scale[axis.columns, 0] / scale[axis.rows, 0])


def _depth(new: Array, old: Array) -> float:
    """Return the largest probability on which two marginals disagree."""
    differs = np.abs(new - old) > _AGREEMENT * new
    return float(np.maximum(np.abs(new), np.abs(old)).max(where=differs, initial=0))
