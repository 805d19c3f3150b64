"""The alternating solver, for factors that are banded or otherwise cheap to factor.

A step fixes an orthonormal basis V of one axis and solves exactly, by shift-invert,
for the K of ``X = K @ V.T``, so stiffness does not slow it. The basis of the other axis
is then taken from K, from the probe and from the residuals, and the axes swap.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..._factored import SVD, normalised, rank_for
from ..._operators.factor import Identity
from ..._types import EPS, Array
from ..solution import Job, Solution
from .basis import extended, svd_in_basis
from .convergence import Judge
from .entries import negative_share
from .modes import Modes, Projection, dominant_modes
from .problem import Problem, Step
from .survey import Survey

_ROUTE = "solved in factored form, by alternating exact solves"
_ILL_CONDITIONED = 1e10


def iterate(
    problem: Problem, start: tuple[Array, Array], job: Job, survey: bool = True
) -> Solution | None:
    """Run from `start`. With `survey` off, stay with the mode that it is near."""
    traits = problem.traits
    judge, watch = Judge(job, ceiling=1e-5), Survey(problem, survey)
    side, V = 0, _first_basis(problem, start[1], survey, job)
    right, left = (start[0] @ (start[1].T @ V)).ravel(), None
    estimate, margin = traits.ceiling, 0.0
    tol = 1e-4 if job.start is None else 1e-9
    resolution, strictness, strikes = 1e-3, 0.1, 0

    for count in itertools.count(1):
        exact = V.shape[1] == len(V)  # a short axis may be spanned whole
        projection = _project(problem, side, V)
        modes = dominant_modes(
            projection, right, left, estimate, margin, 1e-14 if exact else tol, job
        )
        if modes is None:
            break
        step = Step(side, V, modes)
        own = normalised(svd_in_basis(step.block(modes.right), V))
        solution, amplification = _assess(problem, step, own, judge, exact)
        watch.look(step, own)
        growing = V.shape[1] < job.capacity and own.s[-1] > resolution
        surveyed = watch.settled or (exact and not watch.overshot)
        strikes += amplification > _ILL_CONDITIONED * modes.overlap
        done = judge.review(solution, V.shape[1], surveyed, growing)
        if done or (problem.has_alternative and strikes >= 2):
            break

        resolution = max(strictness * judge.aim / amplification, EPS)
        kept = rank_for(own.s, resolution)
        near = count > 2 or job.start is not None
        if near and kept < len(own.s) and solution.remainder > 0.1 * judge.aim:
            # The next step must resolve more, or their distance would be no estimate.
            strictness *= 0.1
        tol = float(np.clip(1e-5 * solution.remainder / amplification, 1e-15, tol))
        V = _next_basis(problem, step, own.U[:, :kept], watch, resolution, job)
        right, left = step.carried(modes.right, V), step.carried(modes.left, V)
        side = 1 - side
        estimate, margin = modes.eigenvalue, _margin(problem, modes, estimate, count)
        if watch.overshot:
            estimate, margin, right = traits.ceiling, 0.0, _source(problem, side, V)
    return judge.latest


def _assess(
    problem: Problem, step: Step, own: SVD, judge: Judge, exact: bool
) -> tuple[Solution, float]:
    """Return the iterate with its errors, and the amplification that they include."""
    modes, traits = step.modes, problem.traits
    matrix = SVD(own.V, own.s, own.U) if step.side else own
    amplification = problem.amplification(matrix)
    truncation = judge.distance_error(matrix)
    sensitivity = amplification * modes.sensitivity
    solution = Solution(
        modes.eigenvalue,
        matrix,
        amplification * (modes.remainder + (0.0 if exact else truncation)),
        EPS * traits.norm * sensitivity,
        _ROUTE,
        judge._job.goal.enough(own.s),
        modes.isolated,
        # At full size a chain can be solved without subtraction, whatever its gap.
        inherent=traits.chain_eigenvalue is None and sensitivity * modes.gap < 30,
    )
    return solution, amplification


def _margin(problem: Problem, modes: Modes, previous: float, count: int) -> float:
    """Guess how far the eigenvalue may still rise, from how far it just moved."""
    # A Cholesky factorisation refuses a shift that is too low, and an LU may not.
    caution = 1.0 if not problem.symmetric else 0.3 if count == 1 else 0.02
    headroom = abs(problem.traits.ceiling - modes.eigenvalue)
    return min(caution * abs(modes.eigenvalue - previous), headroom) + 1e-3 * modes.gap


def _first_basis(problem: Problem, start: Array, survey: bool, job: Job) -> Array:
    axis, source = problem.axes[1], problem.sources[1][:, None]
    V = extended(problem.anchors(1), start, 1e-9, max(1, job.capacity // 2))
    if not problem.traits.metzler:
        V = extended(V, job.rng.standard_normal((axis.size, 2)), 0, 2)
    if survey:
        images = [factor @ source for factor in axis.factors]
        block = np.hstack([image / (np.abs(image).max() or 1.0) for image in images])
        V = extended(extended(V, source, 1e-3, 1), block, 1e-3, 3)
    return V


def _source(problem: Problem, side: int, V: Array) -> Array:
    return np.outer(problem.sources[side], problem.sources[1 - side] @ V).ravel()


def _project(problem: Problem, side: int, V: Array) -> Projection:
    axis, other = problem.axes[side], problem.axes[1 - side]
    blocks = np.array([factor.project(V) for factor in other.factors])
    blocks *= problem.weights[:, None, None]
    known, symmetric = problem.traits.chain_eigenvalue, problem.symmetric
    if symmetric:
        blocks = (blocks + blocks.transpose(0, 2, 1)) / 2

    def negativity(vector: Array) -> float:
        if not problem.traits.metzler:
            return 0.0
        return negative_share(vector.reshape(axis.size, -1), V)

    return Projection(
        lambda shift: axis.solver.factor(blocks, shift, symmetric),
        negativity,
        _source(problem, side, V),
        problem.traits.norm,
        problem.traits.ceiling,
        symmetric,
        None if known is None else (known, np.tile(V.sum(axis=0), axis.size)),
    )


def _next_basis(
    problem: Problem,
    step: Step,
    leading: Array,
    watch: Survey,
    resolution: float,
    job: Job,
) -> Array:
    """Span the iterate, what guards it, and the directions its residual asks for."""
    modes, room, rank = step.modes, job.capacity, step.V.shape[1]
    basis = leading[:, : room - max(3, room // 5)]

    def add(block: Array, threshold: float, limit: int = room) -> Array:
        """Take at most half of the room that is left."""
        return extended(
            basis, block, threshold, min(limit, (room - basis.shape[1]) // 2)
        )

    def sketch(vector: Array, width: int, transposed: bool = False) -> Array:
        return _residual_sketch(problem, step, vector, width, job.rng, transposed)

    if problem.traits.chain_eigenvalue is not None:
        basis = extended(basis, problem.anchors(step.side), 0, 2)
    elif not problem.symmetric:
        # With the left eigenvector in it, the root's error is of second order.
        basis = add(step.block(modes.left), modes.overlap * min(1e-2, resolution**0.5))
        basis = add(sketch(modes.left, 3, transposed=True), 1e-3, 1)
    if watch.active:
        basis = add(step.block(modes.probe), watch.resolution)
    if not watch.settled:
        basis = add(sketch(modes.probe, 4), 1e-6, 2)
        basis = add(problem.sources[step.side][:, None], 1e-2)
    width = 2 if leading.shape[1] < rank else max(3, rank // 3)
    wanted = sketch(modes.right, width + 2)
    return extended(basis, wanted, 1e-13, min(width, room - basis.shape[1]))


def _residual_sketch(
    problem: Problem,
    step: Step,
    vector: Array,
    width: int,
    rng: np.random.Generator,
    transposed: bool,
) -> Array:
    """Return the residual of `vector`, which lies outside V, times random columns."""
    K, V = step.block(vector), step.V
    test = rng.random((len(V), width)) - 0.5
    test -= V @ (V.T @ test)
    sketch = np.zeros((len(K), width))
    axis, other = problem.axes[step.side], problem.axes[1 - step.side]
    lefts = axis.transposes if transposed else axis.factors
    rights = other.factors if transposed else other.transposes
    for weight, L, R in zip(problem.weights, lefts, rights, strict=True):
        if not isinstance(R, Identity):
            sketch += L @ (K @ (weight * (V.T @ (R @ test))))
    return sketch
