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

from ..._factored import normalised
from ..._proof.proof import Proof
from ..._results.signed import SignedFactors
from ..._types import EPS, Array
from ..solution import RATE_ACCURACY, TIE, Job, Solution
from .bracket import bracket, least_widths, widths
from .close_modes import CloseModes
from .krylov import Krylov
from .modes import LOOSEST, NEAREST, TIGHTEST, Mode, dominant_mode
from .problem import Problem
from .progress import CAUTION, ErrorEstimator, Resolution, StoppingRule, growth
from .space import SKETCH, Enrichment, Pair, Residual, Space, State

_GAP_SHARE = 0.2  # a bracket this narrow tells the root from its nearest rival
_RATE_SHARE = RATE_ACCURACY / 10  # and this share of a decay rate settles it
_NARROW = 1e-5  # and this share of the slow scale is as narrow as users need
_WARM = 1e-6  # the tolerance of the first projected solve, from a given start
_AHEAD = 1e-6  # the next step may gain this much, so its solve must be as good
_Y_ERROR = 1e-3  # what the space may drop of Y, in units of b over the growth rate
_TIGHTENING = 0.1  # the factor on that, each time a proof has failed
_BLURRED_STEPS = 4  # with round-off above TIE, after which nothing will improve
_HIDDEN_SHARE = 0.03  # of its share in a rough source, above which a mode is not missed
_RISE = 0.02  # of the last rise of a symmetric problem's root, which is still to come
_CLOSEST = 1e-3  # of the gap: a closer shift would save no solve
_WORTH_CHECKING = 10  # the estimated peak of the residual of Y, in units of b


class _Step(NamedTuple):
    """A projected solve, and what it says of the iterate and of Y."""

    mode: Mode
    iterate: Solution[SignedFactors]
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
) -> Solution[SignedFactors] | None:
    """Iterate until the iterate is accurate and proved, or will not become so."""
    return _PerronIteration(problem, space, source, job).run()


class _PerronIteration:
    def __init__(self, problem: Problem, space: Space, source: Pair, job: Job) -> None:
        self.problem, self.space, self.source, self.job = problem, space, source, job
        self.errors, self.stopping = ErrorEstimator(), StoppingRule(job, space)
        self.resolve = Resolution()
        #: Where the checker's inequality last failed.
        self.state: State | None = None
        #: The operator's slow scale: the widest gap, or growth rate above the root.
        self.spread = 0.0
        self.blurred, self.care = 0, 1.0
        #: The last step's eigenvalue.
        self.root = np.inf
        self.close_modes = CloseModes(space)
        #: Whether Y is the response of the transpose. In a killed chain that is a
        #: smooth mean time, where A's own would follow the flow from every state.
        self.left = problem.loses_mass and not (space.symmetric or space.has_small_core)

    def run(self) -> Solution[SignedFactors] | None:
        space, job, found = self.space, self.job, None
        estimate, margin, tol = space.ceiling, 0.0, LOOSEST
        if job.start is not None or space.has_small_core:
            tol = _WARM
        while step := self._step(estimate, margin, TIGHTEST if space.is_whole else tol):
            found, mode = step.iterate, step.mode
            job.monitor.record(mode.eigenvalue, found.remainder, space.rank)
            last = self._is_last(step)
            proof, overshot = self._prove(step, last)
            if last or proof is not None:
                return replace(found, proof=proof or Proof())
            self._advance(step)
            ahead = _AHEAD * step.lag * step.aim * mode.overlap
            tol = float(np.clip(ahead, TIGHTEST, min(tol, _WARM**0.5)))
            estimate, margin = mode.eigenvalue, _margin(space, step, estimate)
            if overshot:
                estimate, margin = space.ceiling, 0.0
            del step, mode  # and their Krylov vectors, before the next LU is made
        return found

    def _step(self, estimate: float, margin: float, tol: float) -> _Step | None:
        space, goal = self.space, self.job.goal
        b = space.project(self.source)
        close = self.close_modes.hint()
        if not (
            mode := dominant_mode(space, b, estimate, margin, tol, close, self.job)
        ):
            return None
        X, residual = normalised(space.svd(mode.right)), space.residual(mode.right)
        headroom = min(space.ceiling - mode.eigenvalue, space.norm)
        self.spread = max(self.spread, mode.gap, headroom)
        # The distance from the root to the modes that the space leaves out.
        fast = max(min(self.spread, mode.krylov.reach), mode.gap)
        mode, unsure = self.close_modes.review(mode, residual, fast, tol < LOOSEST)
        width = self._width(mode)
        Y = self._krylov(mode).response(mode.eigenvalue + width)
        misfit = space.residual(Y, self.source, self.state, self.left)

        error = min(
            mode.amplified(residual.norm), self.errors.estimate(X, residual.norm)
        )
        if space.symmetric:
            # The residual is orthogonal to the slow modes that Y brought in. It meets
            # them only through their own errors, which Y's residual measures.
            missed = 1 + CAUTION * misfit.norm / mode.krylov.source_norm
            error = min(error, CAUTION * missed * residual.norm / fast)
        error = mode.remainder + (0.0 if space.is_whole else error)
        noise = EPS * space.norm / mode.overlap
        unsettled = self._root_error(mode, residual, error)
        amplification = self.problem.amplification(X)
        sensitivity = amplification * mode.sensitivity
        iterate = Solution(
            mode.eigenvalue,
            SignedFactors.from_svd(X),
            amplification * error,
            EPS * space.norm * sensitivity,
            space.name,
            goal.enough(X.s),
            eigenvalue_error=unsettled + noise,
            # No route does better than the gap allows, but one may avoid non-normality.
            inherent=sensitivity * mode.gap < NEAREST,
        )
        aim = space.aim(goal, X.s)
        lag = max(self.stopping.lag(iterate, aim), unsure)
        if goal.root_only and goal.tol:
            lag = max(
                lag, unsettled / max(goal.tol * abs(mode.eigenvalue) - noise, noise / 2)
            )
        return _Step(
            mode, iterate, residual, aim / amplification, lag, width, Y, misfit
        )

    def _root_error(self, mode: Mode, residual: Residual, error: float) -> float:
        """Estimate the root's error, beyond round-off, from that of the eigenmatrix."""
        space, krylov = self.space, mode.krylov
        moved, self.root = abs(mode.eigenvalue - self.root), mode.eigenvalue
        projected = krylov.residual * abs(krylov.distance) / mode.overlap
        if space.is_whole:
            return projected
        if space.symmetric:  # a Rayleigh quotient has an error of second order
            return min(error, 1) * residual.norm + krylov.residual * projected
        return min(moved, residual.norm / mode.overlap) + projected

    def _width(self, mode: Mode) -> float:
        """Return the half-width of the bracket to aim at."""
        floor, width = NEAREST * EPS * self.space.norm, _GAP_SHARE * mode.gap
        if not self.space.has_small_core:  # whose steps converge too slowly for that
            width = min(width, self._narrow(mode))
        if (level := self.problem.killed_below) is not None:
            fine = _RATE_SHARE * (level - mode.eigenvalue)
            width = min(width, fine) if fine > floor else width
        return max(width, floor)

    def _narrow(self, mode: Mode) -> float:
        return _NARROW * min(self.spread, max(mode.krylov.reach, abs(mode.eigenvalue)))

    def _krylov(self, mode: Mode) -> Krylov:
        return mode.left_krylov if self.left else mode.krylov

    def _is_last(self, step: _Step) -> bool:
        self.blurred += step.iterate.roundoff > TIE or self._dropped(step) < EPS
        lag = max(step.lag, self._y_lag(step))
        out = self.stopping.is_out(
            lag, step.iterate.matrix.svd.s, self.resolve(step.aim)
        )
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
        proof, overshot = Proof(), False
        if reaches := self._reaches(step, last, checker.seconds(self.space.rank)):
            check = partial(checker.side_of_root, transposed=self.left)
            krylov = self._krylov(step.mode)
            proof, self.state, overshot = bracket(check, self.space, krylov, reaches)
        self.care *= _TIGHTENING
        return proof if proof.holds else None, overshot

    def _reaches(self, step: _Step, last: bool, seconds: float) -> list[float]:
        """Return the half-widths that are worth a check of this price, if any."""
        space, krylov, residual = self.space, self._krylov(step.mode), step.residual
        if self.left:
            residual = space.residual(krylov.vector, left=True)
        share = step.width * abs(float(step.Y @ krylov.vector))
        width, noise = least_widths(space, krylov, residual, share)
        widest = max(step.width, 2 * noise)
        # The last step takes any bracket, and Y's residual falls as that widens.
        excess = max(width / widest, 1.0) if last else 1.0
        tolerated = _WORTH_CHECKING * excess / max(self.care, _TIGHTENING)
        if width > excess * widest or step.misfit.peak > tolerated:
            return []
        if step.lag > 1 and seconds > space.seconds:
            return []
        self.job.monitor.announce(seconds, "The proof")
        return widths(width, noise, widest, self._narrow(step.mode))

    def _dropped(self, step: _Step) -> float:
        """Return the relative error to which Y must be kept."""
        size = step.mode.krylov.source_norm / self.spread
        return float(_Y_ERROR * size / np.linalg.norm(step.Y))

    def _advance(self, step: _Step) -> None:
        space, mode, X = self.space, step.mode, step.iterate.matrix.svd
        self.resolve.review(step.lag, X.s, step.aim)
        resolution = self.resolve(step.aim)
        # The exact solves resolve Y by themselves, unless a proof has shown otherwise.
        unaided = space.has_small_core or self.left or self.problem.checker is None
        wanted = unaided or self.care < 1
        enrichments = [
            Enrichment(mode.right, resolution, step.residual, growth(X.s, resolution)),
            Enrichment(
                step.Y,
                self.care * self._dropped(step),
                step.misfit,
                SKETCH // 2 * wanted,
            ),
        ]
        enrichments += self.close_modes.enrichments(mode, resolution)
        if not (space.symmetric or self.left):
            # With the left eigenvector in it, the root's error is of second order.
            kept = mode.overlap * resolution**0.5
            lack = (
                None if space.has_small_core else space.residual(mode.left, left=True)
            )
            enrichments.append(Enrichment(mode.left, kept, lack, 1))
        if not space.advance(X, enrichments):
            self.stopping.idle = np.inf


def _margin(space: Space, step: _Step, previous: float) -> float:
    """Guess how far the eigenvalue may still rise."""
    eigenvalue = step.mode.eigenvalue
    rise = abs(eigenvalue - previous)
    # A Cholesky factorisation refuses a shift that is too low, and an LU may not.
    if space.symmetric:
        rise = min(_RISE * rise, step.residual.norm)
    return min(rise, abs(space.ceiling - eigenvalue)) + _CLOSEST * step.mode.gap
