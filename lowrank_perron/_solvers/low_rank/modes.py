"""The dominant mode of a projected operator, by shift-invert.

The shift must stay right of the root, and come close to it. A symmetric projection has
a Cholesky factor only there. Otherwise the sign of the determinant guards it, and the
proof catches what that lets through.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import EPS, Array
from ..monitor import Monitor
from ..solution import Job
from .krylov import Krylov, arnoldi
from .space import Factorisation, Space

#: A shift is kept this many roundings of the operator's norm from the root.
NEAREST = 32
#: The tolerance of a projected solve that is to be exact.
TIGHTEST = 1e-13
_MOST_SHIFTS = 30
_RETREAT = 10  # the growth of the margin after a shift that was too low
_APPROACH = 1e-3, 0.3  # the least and the most of the distance that a new shift keeps
_FAR_OFF = 5  # an eigenvalue so many margins away may be a lower mode
_APART = 1e-2  # two solves that differ by this have found different vectors
#: The tolerance of a first projected solve, which only has to find the shift.
LOOSEST = 0.1
_GAP_STEPS = 4  # Arnoldi steps that show the gap to within a small factor


class Mode(NamedTuple):
    """What one projected solve found."""

    eigenvalue: float
    krylov: Krylov
    #: The same for the transpose.
    left_krylov: Krylov
    #: The distance to the next eigenvalue.
    gap: float
    #: How much a residual is amplified in the eigenvector: 1 / gap, or more.
    sensitivity: float
    #: A mode that is too close to this one for the source to have told them apart.
    close: Array | None = None

    @property
    def right(self) -> Array:
        return self.krylov.vector

    @property
    def left(self) -> Array:
        return self.left_krylov.vector

    @property
    def overlap(self) -> float:
        """The reciprocal of the eigenvalue's condition number."""
        return max(abs(float(self.left @ self.right)), EPS)

    @property
    def remainder(self) -> float:
        """The error of `right`, as a solution of the projected problem."""
        return self.krylov.residual * max(1.0, abs(self.krylov.distance) / self.gap)

    def with_gap(self, gap: float) -> Mode:
        """Return the mode, given that its gap is at most `gap`."""
        gap = min(gap, self.gap)
        sensitivity = max(self.sensitivity, 1 / gap / self.overlap)
        return self._replace(gap=gap, sensitivity=sensitivity)

    def amplified(self, residual: float) -> float:
        """Bound the error that a residual of this norm may hide."""
        return residual * self.sensitivity if self.sensitivity < np.inf else np.inf


def dominant_mode(
    space: Space,
    source: Array,
    estimate: float,
    margin: float,
    tol: float,
    close: Array | None,
    job: Job,
) -> Mode | None:
    """Solve, with a first shift `margin` right of `estimate`. None if none works.

    `close` is that of the last step, if it had one.
    """
    floor, guarded, monitor = NEAREST * EPS * space.norm, True, job.monitor
    for attempt in range(_MOST_SHIFTS):
        margin = max(margin, floor)
        shift, headroom = estimate + margin, space.ceiling + floor - estimate
        lu = None  # frees the last LU before the next is made
        lu = space.factor(shift)
        if lu and lu.overshot and guarded:
            if shift < space.ceiling:
                margin = min(_RETREAT * margin, headroom)
                continue
            guarded = False  # a spurious eigenvalue, which will stay there
        krylov = lu and _run(lu, False, shift, source, tol, _GAP_STEPS, monitor)
        if not (lu and krylov):
            margin *= _RETREAT
            continue
        distance = abs(krylov.distance)
        surprised = attempt == 0 and distance > _FAR_OFF * (margin + NEAREST * floor)
        if surprised and not space.symmetric and margin < headroom:
            margin = headroom  # the root may as well be on the shift's right
            continue
        estimate = shift - krylov.distance
        if (
            krylov.residual > tol
            and distance > 2 * floor
            and attempt < _MOST_SHIFTS / 2
        ):
            margin = distance * float(np.clip(4 * krylov.residual, *_APPROACH))
            continue
        other = None
        if not space.symmetric:
            other = _run(lu, True, shift, source, tol, _GAP_STEPS, monitor)
        gap = _bounded_gap(krylov, space)
        mode = Mode(estimate, krylov, other or krylov, gap, krylov.rest).with_gap(gap)
        return _with_close_mode(mode, lu, space, close, job) if tol < LOOSEST else mode
    return None


def _with_close_mode(
    mode: Mode, lu: Factorisation, space: Space, hint: Array | None, job: Job
) -> Mode:
    """Solve from another start, since no one Krylov space shows a repeated root."""
    right, krylov = mode.right, mode.krylov
    if hint is None:
        # A close mode has the shape of this mode, with other weights on its distant
        # parts.
        noise, ramp = job.rng.uniform(-1, 1, len(right)), np.linspace(0, 2, len(right))
        hint = right * (ramp**2 + noise) + noise[::-1] / len(right) ** 0.5
    # The rivals that the first run has resolved need not be told apart again.
    seen = krylov.basis[:-1]
    hint = hint - (seen @ hint) @ seen
    start = right + hint / (np.linalg.norm(hint) or 1.0)
    distance = abs(krylov.distance)
    if (
        again := _run(lu, False, krylov.shift, start, _APART**2, 2, job.monitor)
    ) is None:
        return mode
    close = again.vector - right * (right @ again.vector)
    if (apart := float(np.linalg.norm(close))) < _APART:
        return mode
    # Two vectors with such residuals can differ so much only if the gap is this small.
    unsolved = (krylov.residual + again.residual) * distance / apart
    gap = abs(again.distance - krylov.distance) + unsolved
    return mode.with_gap(max(gap, EPS * space.norm))._replace(close=close / apart)


def stationary_mode(
    space: Space, source: Array, eigenvalue: float, monitor: Monitor
) -> Mode | None:
    """Solve a chain, whose eigenvalue is known.

    The gap is looked for only where solves are free. Elsewhere the sensitivity is inf.
    """
    margin = NEAREST * EPS * space.norm
    least = _GAP_STEPS if space.has_small_core else 2
    for _ in range(_MOST_SHIFTS):
        shift = eigenvalue + margin
        lu = space.factor(shift)
        if lu and (krylov := _run(lu, False, shift, source, TIGHTEST, least, monitor)):
            gap = _bounded_gap(krylov, space)
            known = max(1 / gap, krylov.rest) if space.has_small_core else np.inf
            return Mode(eigenvalue, krylov, krylov, gap, known)
        margin *= _RETREAT
    return None


def _run(
    lu: Factorisation,
    transposed: bool,
    shift: float,
    source: Array,
    tol: float,
    least: int,
    monitor: Monitor,
) -> Krylov | None:
    def solve(b: Array) -> Array:
        monitor.n_applies += 1
        return lu.solve(b, transposed)

    return arnoldi(solve, shift, source, tol, least)


def _bounded_gap(krylov: Krylov, space: Space) -> float:
    return min(max(krylov.gap, EPS * space.norm), 2 * space.norm)
