"""The dominant eigenpair of an operator that is no chain, and a bracket on its root.

Beside the eigenmatrix X, the space holds the response ``Y = (s - A)^-1 b`` to a
positive source, for an s just right of the root. Every mode near s is amplified in Y,
so a space that resolves Y holds the rivals of X, which X's own residual would never
reveal. And a Y with a small residual is what the checker needs. Where its inequality
fails, the space grows by the residual's lines through that state.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._factored import SVD, normalised
from ..._proof.proof import Proof
from ..._types import EPS, Array
from ..solution import TIE, Job, Solution
from .bracket import bracket, least_widths, widths
from .krylov import Krylov
from .modes import NEAREST, TIGHTEST, Mode, dominant_mode, with_equals
from .problem import Problem
from .progress import CAUTION, Errors, Patience, Resolution, growth
from .space import SKETCH, Pair, Residual, Space, State, Wish
from .sums import RATE_ACCURACY

_GAP_SHARE = 0.2  # a bracket this narrow tells the root from its nearest rival
_RATE_SHARE = RATE_ACCURACY / 10  # and this share of a decay rate settles it
_LOOSEST = 0.1  # the tolerance of the first projected solve
_AHEAD = 1e-6  # the next step may gain this much, so its solve must be as good
_Y_ERROR = 1e-3  # what the space may drop of Y, in units of b over the growth rate
_TIGHTENING = 0.1  # of what it may drop, after a proof has failed
_BLURRED_STEPS = 4  # with round-off above TIE, after which nothing will improve
_HIDDEN_SHARE = 0.03  # of its share in a rough source, above which a mode is not missed
_RISE = 0.02  # of the last rise of a symmetric problem's root, which is still to come
_CLOSEST = 1e-3  # of the gap: a closer shift would save no solve
_WORTH_CHECKING = 10  # the estimated peak of the residual of Y, in units of b


class _Step(NamedTuple):
    """A projected solve, and what it says of the iterate and of Y."""

    mode: Mode
    iterate: Solution[SVD]
    residual: Residual
    #: The error to iterate to, in the problem's own coordinates.
    aim: float
    #: The factor by which the iterate is short of it.
    lag: float
    #: Y is the response at this distance from the root.
    width: float
    Y: Array
    misfit: Residual


def solve(
    problem: Problem, space: Space, source: Pair, job: Job
) -> Solution[SVD] | None:
    """Iterate until the iterate is accurate and proved, or will not become so."""
    return _Iteration(problem, space, source, job).run()


class _Iteration:
    def __init__(self, problem: Problem, space: Space, source: Pair, job: Job) -> None:
        self.problem, self.space, self.source, self.job = problem, space, source, job
        self.errors, self.patience = Errors(), Patience(job, space)
        self.resolve = Resolution()
        #: Where the checker's inequality last failed.
        self.state: State | None = None
        #: The operator's slow scale: the widest gap, or growth rate above the root.
        self.spread = 0.0
        self.blurred, self.care = 0, 1.0
        #: Whether Y is the response of the transpose. In a killed chain that is a
        #: smooth mean time, where A's own would follow the flow from every state.
        self.left = problem.loses_mass == "columns" and not (
            space.symmetric or space.has_small_core
        )

    def run(self) -> Solution[SVD] | None:
        space, job, found = self.space, self.job, None
        estimate, margin, tol = space.ceiling, 0.0, _LOOSEST
        while step := self._step(estimate, margin, TIGHTEST if space.is_whole else tol):
            found, mode = step.iterate, step.mode
            job.monitor.record(mode.eigenvalue, found.remainder, space.rank)
            last = self._is_last(step)
            proof, overshot = self._prove(step, last)
            if last or proof is not None:
                return replace(found, proof=proof or Proof())
            self._advance(step)
            ahead = _AHEAD * step.lag * step.aim * mode.overlap
            tol = float(np.clip(ahead, TIGHTEST, tol))
            estimate, margin = mode.eigenvalue, _margin(space, step, estimate)
            if overshot:
                estimate, margin = space.ceiling, 0.0
            del step, mode  # and their Krylov vectors, before the next LU is made
        return found

    def _step(self, estimate: float, margin: float, tol: float) -> _Step | None:
        space, job = self.space, self.job
        b = space.project(self.source)
        if not (solved := dominant_mode(space, b, estimate, margin, tol, job.monitor)):
            return None
        mode, lu = solved
        X, residual = normalised(space.svd(mode.right)), space.residual(mode.right)
        change = self.errors.estimate(X, residual.norm)
        step = self._assess(mode, X, residual, change)
        if step.lag > 1 and not (self.blurred or self.patience.idle):
            return step
        wiser = with_equals(mode, lu, space, job)
        return step if wiser is mode else self._assess(wiser, X, residual, change)

    def _assess(self, mode: Mode, X: SVD, residual: Residual, change: float) -> _Step:
        space, goal = self.space, self.job.goal
        floor, width = NEAREST * EPS * space.norm, _GAP_SHARE * mode.gap
        if self.problem.loses_mass and (fine := -_RATE_SHARE * mode.eigenvalue) > floor:
            width = min(width, fine)
        width = max(width, floor)
        Y = self._krylov(mode).response(mode.eigenvalue + width)
        misfit = space.residual(Y, self.source, self.state, self.left)
        headroom = min(space.ceiling - mode.eigenvalue, space.norm)
        self.spread = max(self.spread, mode.gap, headroom)

        error = mode.amplified(residual.norm)
        if space.symmetric:
            # The residual is orthogonal to the slow modes that Y brought in. It meets
            # them only through their own errors, which Y's residual measures.
            missed = 1 + CAUTION * misfit.norm / mode.krylov.source_norm
            fast = max(min(self.spread, mode.krylov.reach), mode.gap)
            error = min(error, CAUTION * missed * residual.norm / fast)
        amplification = self.problem.amplification(X)
        sensitivity = amplification * mode.sensitivity
        iterate = Solution(
            mode.eigenvalue,
            X,
            amplification
            * (mode.remainder + (0 if space.is_whole else min(error, change))),
            EPS * space.norm * sensitivity,
            space.name,
            goal.enough(X.s),
            # No route does better than the gap allows, but one may avoid non-normality.
            inherent=sensitivity * mode.gap < NEAREST,
        )
        aim = space.aim(goal, X.s)
        lag = self.patience.lag(iterate, aim)
        return _Step(
            mode, iterate, residual, aim / amplification, lag, width, Y, misfit
        )

    def _krylov(self, mode: Mode) -> Krylov:
        return mode.left_krylov if self.left else mode.krylov

    def _is_last(self, step: _Step) -> bool:
        self.blurred += step.iterate.roundoff > TIE or self._dropped(step) < EPS
        lag = max(step.lag, self._y_lag(step))
        out = self.patience.is_out(lag, step.iterate.matrix.s, self.resolve(step.aim))
        return out or self.blurred >= _BLURRED_STEPS or self.job.monitor.exhausted

    def _y_lag(self, step: _Step) -> float:
        share = step.misfit.norm / step.mode.krylov.source_norm
        return share * max(self.problem.shape) ** 0.5 / _HIDDEN_SHARE

    def _prove(self, step: _Step, last: bool) -> tuple[Proof | None, bool]:
        """Return the proof that ends the run, and whether a higher mode was proved."""
        checker = self.problem.checker
        if step.lag > 1 and not last:
            return None, False
        if checker is None:
            done = last or self._y_lag(step) <= 1
            return Proof(obstacle=self.problem.obstacle) if done else None, False
        space, krylov = self.space, self._krylov(step.mode)
        residual = (
            space.residual(krylov.vector, left=True) if self.left else step.residual
        )
        share = step.width * abs(
            float(step.Y @ krylov.vector)
        )  # of the eigenvector in b
        width, noise = least_widths(space, krylov, residual, share)
        widest, proof, overshot = max(step.width, 2 * noise), Proof(), False
        # Round-off may leave no bracket but one that is wider than the gap.
        excess = max(width / widest, 1.0) if last else 1.0
        promising = step.misfit.peak < _WORTH_CHECKING * excess / max(
            self.care, _TIGHTENING
        )
        seconds = checker.seconds(space.rank)
        promising &= step.lag <= 1 or seconds < space.seconds
        if promising and width <= excess * widest:
            self.job.monitor.announce(seconds, "The proof")
            proof, self.state, overshot = bracket(
                partial(checker.side_of_root, transposed=self.left),
                space,
                krylov,
                widths(width, noise, widest),
            )
        self.care *= _TIGHTENING
        return proof if proof.holds else None, overshot

    def _dropped(self, step: _Step) -> float:
        """Return the relative error to which Y must be kept."""
        size = step.mode.krylov.source_norm / self.spread
        return float(_Y_ERROR * size / np.linalg.norm(step.Y))

    def _advance(self, step: _Step) -> None:
        space, mode, X = self.space, step.mode, step.iterate.matrix
        self.resolve.review(step.lag, X.s, step.aim)
        resolution = self.resolve(step.aim)
        # The exact solves resolve Y by themselves, unless a proof has shown otherwise.
        wanted = (
            self.care < 1
            or space.has_small_core
            or self.left
            or self.problem.checker is None
        )
        wishes = [
            Wish(mode.right, resolution, step.residual, growth(X.s, resolution)),
            Wish(
                step.Y,
                self.care * self._dropped(step),
                step.misfit,
                SKETCH // 2 * wanted,
            ),
        ]
        if not (space.symmetric or self.left):
            # With the left eigenvector in it, the root's error is of second order.
            kept = mode.overlap * resolution**0.5
            lack = (
                None if space.has_small_core else space.residual(mode.left, left=True)
            )
            wishes.append(Wish(mode.left, kept, lack, 1))
        if not space.advance(X, wishes):
            self.patience.idle = np.inf


def _margin(space: Space, step: _Step, previous: float) -> float:
    """Guess how far the eigenvalue may still rise."""
    eigenvalue = step.mode.eigenvalue
    rise = abs(eigenvalue - previous)
    # A Cholesky factorisation refuses a shift that is too low, and an LU may not.
    if space.symmetric:
        rise = min(_RISE * rise, step.residual.norm)
    return min(rise, abs(space.ceiling - eigenvalue)) + _CLOSEST * step.mode.gap
