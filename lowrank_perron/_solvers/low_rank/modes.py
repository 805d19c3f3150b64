"""The dominant mode of a projected operator, and its rivals, by shift-invert Arnoldi.

Besides the eigenvector, each solve yields a *probe*: the response ``(shift - A)^-1 b``
to a source b that covers the whole grid, less its dominant part. Every mode near the
shift is amplified in it. A basis that represents the probe therefore contains the
rivals of the dominant mode, which no residual would have revealed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import EPS, Array
from ..monitor import Monitor
from ..solution import TIE, Job
from .arnoldi import Ritz, Solve, largest_pair, rough_spectrum, unit

_MAX_SHIFTS = 30


class Factorisation(NamedTuple):
    """The solve with ``shift * I - A``; its second argument asks for the transpose."""

    solve: Solve
    #: Whether the determinant is negative: an eigenvalue lies right of the shift.
    overshot: bool = False


def is_odd(pivots: Array, diagonal: Array) -> bool:
    """Say whether LAPACK's LU, with these pivots and this diagonal, is negative."""
    swaps = np.count_nonzero(pivots != np.arange(len(pivots)))
    return bool((swaps + np.count_nonzero(diagonal < 0)) % 2)


@dataclass(frozen=True)
class Projection:
    """A projected operator, on flat vectors."""

    #: Factors ``shift * I - A``, or returns None to ask for a larger shift.
    factor: Callable[[float], Factorisation | None]
    #: The share of a vector's matrix that has the minority sign.
    negativity: Callable[[Array], float]
    source: Array
    norm: float
    #: No true eigenvalue lies right of this.
    ceiling: float
    symmetric: bool = False
    #: For a chain, its eigenvalue and its left eigenvector: the projected ones.
    chain: tuple[float, Array] | None = None


class Modes(NamedTuple):
    """What one projected solve found."""

    eigenvalue: float
    shift: float
    right: Array
    left: Array
    #: ``(shift - A) @ probe == source - share * right``.
    probe: Array
    share: float
    #: The distance to the next eigenvalue.
    gap: float
    #: How much a residual is amplified in the eigenvector: 1 / gap, or more.
    sensitivity: float
    #: The error of `right`, as a solution of the projected problem.
    remainder: float
    #: Whether the gap is wider than round-off.
    isolated: bool

    @property
    def overlap(self) -> float:
        """The reciprocal of the eigenvalue's condition number."""
        return abs(float(self.left @ self.right))


def dominant_modes(
    projection: Projection,
    start: Array,
    left_start: Array | None,
    estimate: float,
    margin: float,
    tol: float,
    job: Job,
) -> Modes | None:
    """Solve, with a first shift `margin` right of `estimate`. None if none works."""
    floor, chain = 8 * EPS * projection.norm, projection.chain
    if chain:
        estimate, margin = chain[0], 4 * floor
    modes, guarded = None, not chain
    for attempt in range(_MAX_SHIFTS):
        margin = max(margin, floor)
        shift = estimate + margin
        headroom = projection.ceiling + floor - estimate
        solve = lu = None  # frees the last LU before the next is made
        if (lu := projection.factor(shift)) is None:
            margin *= 10
            continue
        if guarded and lu.overshot:
            if shift < projection.ceiling:
                margin = min(10 * margin, headroom)
                continue
            guarded = False  # a spurious eigenvalue, which will stay there

        solve = _counted(lu.solve, job.monitor)
        if (ritz := largest_pair(solve, False, start, tol)) is None:
            margin *= 10
            continue
        distance = (1 / ritz.value).real
        surprised = attempt == 0 and distance > 5 * margin + 100 * floor
        if surprised and guarded and not projection.symmetric and margin < headroom:
            # The estimate was poor, so the root may as well be on the shift's right.
            margin = headroom
            continue
        start = ritz.vector
        if not chain:
            estimate = shift - distance
            if ritz.residual > tol and abs(distance) > 2 * floor and attempt < 15:
                margin = abs(distance) * float(np.clip(4 * ritz.residual, 1e-3, 0.3))
                continue

        left = _left_vector(projection, solve, start, left_start, tol)
        modes, rival = _deflate(projection, solve, shift, estimate, ritz, left, job.rng)
        if chain or rival is None or attempt > 20:
            break
        lead = shift - (1 / rival.value).real - estimate
        if lead < floor or not _is_plausible(projection, rival, start):
            break
        start = left_start = rival.vector
        estimate, margin = estimate + lead, 0.1 * lead
    return modes


def _counted(solve: Solve, monitor: Monitor) -> Solve:
    def counted(b: Array, transposed: bool) -> Array:
        monitor.n_applies += 1
        return solve(b, transposed)

    return counted


def _left_vector(
    projection: Projection, solve: Solve, right: Array, start: Array | None, tol: float
) -> Array:
    if projection.chain:
        return projection.chain[1]
    if projection.symmetric:
        return right
    ritz = largest_pair(solve, True, right if start is None else start, tol)
    return right if ritz is None else ritz.vector


def _deflate(
    projection: Projection,
    solve: Solve,
    shift: float,
    eigenvalue: float,
    ritz: Ritz,
    left: Array,
    rng: np.random.Generator,
) -> tuple[Modes, Ritz | None]:
    """Look at the rest of the spectrum. Also return the nearest real rival."""
    right = ritz.vector
    overlap = float(left @ right)
    dual = left / np.copysign(max(abs(overlap), EPS), overlap)

    def respond(b: Array) -> Array:
        response = solve(b - right * (dual @ b), False)
        return response - right * (dual @ response)

    probe = respond(projection.source)
    # Noise reaches the modes that a symmetry of the source would hide.
    noise = rng.random(len(right)) - 0.5
    start = unit(probe) + unit(noise)
    basis, hessenberg = rough_spectrum(respond, unit(start - right * (dual @ start)))
    values, vectors = np.linalg.eig(hessenberg)
    distance = shift - eigenvalue
    floor = EPS * projection.norm
    with np.errstate(divide="ignore"):
        gaps = np.abs(1 / np.where(values == 0, 1e-300, values) - distance)
    gap = float(np.clip(gaps.min(), floor, 2 * projection.norm))
    if len(right) == 1:
        gap = projection.norm
    sensitivity = max(1 / gap, float(np.linalg.norm(hessenberg, 2)))
    if not projection.chain:
        sensitivity = max(sensitivity, float(np.linalg.norm(dual)) / gap)
    remainder = ritz.residual * max(1.0, abs(distance) / gap)
    share = float(dual @ projection.source)
    modes = Modes(
        eigenvalue,
        shift,
        right,
        left,
        probe,
        share,
        gap,
        sensitivity,
        remainder,
        floor < TIE * gap,
    )

    # Only a Ritz value near the largest has converged in so few steps.
    real = (values.imag == 0) & (np.abs(values) > 0.3 * np.abs(values).max())
    if not real.any():
        return modes, None
    best = np.flatnonzero(real)[np.argmin(1 / values[real].real)]
    return modes, Ritz(values[best], unit(vectors[:, best].real @ basis), np.inf)


def _is_plausible(projection: Projection, rival: Ritz, current: Array) -> bool:
    """Tell a better mode from a spurious Ritz value, whose matrix has both signs."""
    if projection.symmetric:
        return True
    return projection.negativity(rival.vector) < max(
        0.2, projection.negativity(current)
    )
