"""The dominant eigenpair of an operator that is no chain, and a bracket on its root.

Beside the eigenmatrix X, the space holds the response ``Y = (s - A)^-1 b`` to a positive
source, for an s just right of the root. Every mode near s is amplified in Y, so a space
that resolves Y holds the rivals of X, which X's own residual would never reveal. And a
Y with a small residual is what the checker needs. Where its inequality fails, the space
grows by the residual's lines through that state.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._factored import SVD, normalised
from ..._proof.proof import Proof
from ..._types import EPS, Array
from ..solution import TIE, Job, Solution
from .modes import NEAREST, TIGHTEST, Mode, dominant_mode
from .problem import Problem
from .progress import MOST_GAIN, Errors, Patience, Resolution
from .space import Pair, Residual, Space, State, Wish

_GAP_SHARE = 0.1  # a bracket this narrow tells the root from its nearest rival
_WIDENING = 4  # of a bracket that the checker refused
_LOOSEST = 1e-3  # the tolerance of the first projected solve
_AHEAD = 1e-6  # the next step may gain this much, so its solve must be as good
_Y_ERROR = 3e-4  # what the space may drop of Y, in units of b over the growth rate
_TIGHTENING = 0.1  # of what the space may drop, when that held a step back
_BLURRED_STEPS = 4  # with round-off above TIE, after which nothing will improve
_UNGUIDED_RESIDUAL = 0.1  # of Y relative to b, which ends a run that has no checker


def solve(problem: Problem, space: Space, source: Pair, job: Job) -> Solution[SVD] | None:
    """Iterate until the iterate is accurate and proved, or will not become so."""
    errors, patience, resolve = Errors(), Patience(job, space), Resolution()
    estimate, margin, tol = space.ceiling, 0.0, _LOOSEST
    care = 1.0
    found, state, blurred, spread = None, None, 0, 0.0
    while True:
        b = space.project(source)
        tol = TIGHTEST if space.is_whole else tol
        if not (mode := dominant_mode(space, b, estimate, margin, tol, job.monitor)):
            return found
        X, residual = normalised(space.svd(mode.right)), space.residual(mode.right)
        widest = max(_GAP_SHARE * mode.gap, NEAREST * EPS * space.norm)
        Y, size = mode.krylov.response(mode.eigenvalue + widest), mode.krylov.source_norm
        misfit = space.residual(Y, source, state)
        spread = max(spread, mode.gap, min(space.ceiling - mode.eigenvalue, space.norm))
        error = mode.amplified(residual.norm)
        if space.symmetric:  # the residual is orthogonal to the rivals that Y holds
            error *= min(max(mode.gap / spread, MOST_GAIN * misfit.norm / size, 1 / MOST_GAIN), 1)
        error = min(error, errors.estimate(X, residual.norm))
        amplification = problem.amplification(X)
        found = _assess(space, mode, X, amplification, error, job)
        aim = space.aim(job.goal, X.s)
        lag = patience.lag(found, aim)
        job.monitor.record(mode.eigenvalue, found.remainder, space.rank)

        dropped = _Y_ERROR * size / spread / np.linalg.norm(Y)
        blurred += found.roundoff > TIE or dropped < EPS
        resolution = resolve(aim / amplification)
        last = (
            patience.is_out(max(lag, misfit.norm / size), X.s, resolution)
            or blurred >= _BLURRED_STEPS
            or job.monitor.exhausted
        )
        overshot = False
        if problem.checker is None:
            if last or (lag <= 1 and misfit.norm < _UNGUIDED_RESIDUAL * size):
                return replace(found, proof=Proof(obstacle=problem.obstacle))
        elif last or lag <= 1:
            share = widest * abs(Y @ mode.right)  # of X in b
            width = _least_width(space, mode, residual, share)
            if last or width <= widest:
                proof, state, overshot = _bracket(problem, space, mode, width, widest)
                if last or proof.holds:
                    return replace(found, proof=proof)
            care *= _TIGHTENING

        resolve.review(lag, X.s, aim / amplification)
        resolution = resolve(aim / amplification)
        wishes = [
            Wish(mode.right, resolution, residual, max(3, space.rank // 3)),
            Wish(Y, care * dropped, misfit, 2 + (state is not None)),
        ]
        if not space.symmetric:
            # With the left eigenvector in the space, the root's error is of second order.
            kept = mode.overlap * resolution**0.5
            wishes.append(Wish(mode.left, kept, space.left_residual(mode.left), 1))
        if not space.advance(X, wishes):
            patience.idle = np.inf
        tol = float(np.clip(_AHEAD * found.remainder / amplification, TIGHTEST, tol))
        estimate, margin = mode.eigenvalue, _margin(space, mode, estimate, residual)
        if overshot:
            estimate, margin = space.ceiling, 0.0


def _assess(
    space: Space, mode: Mode, X: SVD, amplification: float, error: float, job: Job
) -> Solution[SVD]:
    sensitivity = amplification * mode.sensitivity
    return Solution(
        mode.eigenvalue,
        X,
        amplification * (mode.remainder + (0.0 if space.is_whole else error)),
        EPS * space.norm * sensitivity,
        space.name,
        job.goal.enough(X.s),
        # No route does better than the gap allows, but one may avoid non-normality.
        inherent=sensitivity * mode.gap < NEAREST,
    )


def _margin(space: Space, mode: Mode, previous: float, residual: Residual) -> float:
    """Guess how far the eigenvalue may still rise."""
    # A Cholesky factorisation refuses a shift that is too low, and an LU may not.
    rise = abs(mode.eigenvalue - previous)
    if space.symmetric:
        rise = min(0.02 * rise, residual.norm)
    return min(rise, abs(space.ceiling - mode.eigenvalue)) + 1e-3 * mode.gap


def _least_width(space: Space, mode: Mode, residual: Residual, share: float) -> float:
    """Predict the half-width at which the residual of ``share * X / width`` is b's."""
    unsolved = mode.krylov.residual * abs(mode.krylov.distance)
    height = np.abs(mode.right).max() * np.abs(space.candidate(mode.right).V).max()
    noise = NEAREST * EPS * space.norm * max(1.0, share * height)
    return noise + share * (residual.peak + unsolved)


def _bracket(
    problem: Problem, space: Space, mode: Mode, width: float, widest: float
) -> tuple[Proof, State | None, bool]:
    """Try ever wider brackets around the eigenvalue.

    Also return where the last one failed, and whether a higher mode was proved.
    """
    assert problem.checker is not None
    ends: list[float] = []
    for direction in (1, -1):
        reach = width
        while True:
            shift = mode.eigenvalue + direction * reach
            Y: Array = mode.krylov.response(shift)
            side, state = problem.checker.side_of_root(shift, space.candidate(Y))
            if side == -direction:
                break
            if reach >= max(widest, _WIDENING * width):
                return Proof(), state, side == 1
            # One step to near the widest, since each check costs as much as a solve.
            reach = max(_WIDENING * reach, (reach * widest) ** 0.5 * (reach > width))
        ends.append(shift)
    return Proof(ends[1], ends[0]), None, False
