"""Where the mass of a network may lie, from its rate equations.

A truncated chain cannot tell what is beyond its edge: the mass may be negligible there
and gather again in a second well, or leak away for good. So the equations
``dx/dt = sum(change * propensity(x))`` are followed from the initial counts, and from a
ladder of counts far above them. This proves nothing. It proposes bounds, and the chain
on those bounds is what weighs the wells.

Only the ends of the paths matter, so they are followed all at once by pseudo-transient
continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998): linearly implicit Euler
steps, which lengthen until they are Newton's. A propensity is known at whole counts
only, and is interpolated between them on Kuhn's triangulation.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._types import Array
from .reaction import Piece, clusters, evaluate
from .scheme import Scheme

#: Counts above this are not told from infinite ones.
FAR = 2**20
_LADDER = 2.0 * FAR / 8.0 ** np.arange(6)[::-1]  # from 64 up
_RUNAWAY = 1e14  # a difference of neighbouring propensities has two digits left
_MOST_STEPS = 400  # twice what it takes to cross the ladder and to settle
_STEP_CHANGE = 0.35  # the relative change to aim at; twice as much is refused
_STEP_GROWTH = 10.0
#: A path has ended when it changes by less than this in so many ever longer steps.
_CALM_CHANGE, _CALM_STEPS = 1e-5, 8
_RIDGE = 1e-12  # keeps the longest steps regular, where a total is conserved
_UNDERSHOOT = 1e-3  # of a molecule: a count this far below zero is zero


class Outlook(NamedTuple):
    """What the rate equations say of each species."""

    #: Its largest count in any well.
    peaks: dict[str, float]
    #: If it can grow without limit, or stay arbitrarily large: from what count.
    escapes: dict[str, float]
    #: Those that do so from the initial counts themselves.
    runaways: list[str]
    #: Whether all paths end in the same place.
    has_one_well: bool


def survey(scheme: Scheme, lowest: Mapping[str, int]) -> Outlook:
    """Follow the rate equations. `lowest` has the least count of each open species.

    The open species are those that no conserved total or propensity is known to limit.
    """
    equations = _RateEquations(scheme)
    names = equations.names
    initial = np.array([scheme.initial[s] for s in names], float)
    # Chance can take a species to its least count, where the equations never would.
    alone = {axis[0] for axis in scheme.axes if len(axis) == 1} & lowest.keys()
    floor = np.array([lowest[s] if s in alone else scheme.initial[s] for s in names])
    rays = np.array([[scheme.rays[s].get(t, 0.0) for t in names] for s in lowest])
    rays = np.unique(np.vstack([rays, rays.sum(axis=0)]), axis=0)
    bases = np.unique([initial, floor], axis=0)
    ladders = bases[:, None, None] + rays[:, None] * np.r_[0.0, _LADDER][:, None]
    ladders = ladders.reshape(-1, len(_LADDER) + 1, len(names))
    starts, index = np.unique(
        ladders.reshape(-1, len(names)), axis=0, return_inverse=True
    )
    ends, has_ended = _follow(equations, starts)

    is_open = np.array([s in lowest for s in names])
    peaks, escapes = initial * ~is_open, np.full(len(names), np.inf)
    for rungs in index.reshape(len(ladders), -1):
        rungs = rungs[has_ended[rungs]]
        stays_far = is_open & (ends[rungs[-1:]] >= FAR).any(axis=0)
        for rung in rungs[::-1]:
            # Below a start that does not return, those that do not either are no wells.
            stays_far &= ends[rung] > starts[rung] / 2
            if (far := stays_far | (is_open & (ends[rung] >= FAR))).any():
                escapes[far] = np.minimum(escapes, starts[rung])[far]
            if not (far & (ends[rung] > _LADDER[0] / 2)).any():
                peaks = np.maximum(peaks, ends[rung])
    own = (starts == initial).all(axis=1) & has_ended
    runs_away = is_open & (ends[own] >= np.maximum(FAR, 2 * initial)).any(axis=0)
    return Outlook(
        dict(zip(names, peaks.tolist(), strict=True)),
        {s: float(x) for s, x in zip(names, escapes, strict=True) if x < np.inf},
        [s for s, runs in zip(names, runs_away, strict=True) if runs],
        bool((np.ptp(ends[has_ended], axis=0) < 1).all()) if has_ended.any() else False,
    )


class _RateEquations:
    def __init__(self, scheme: Scheme) -> None:
        self.names = [s for axis in scheme.axes for s in axis]
        self._fixed = scheme.fixed
        self._constants = [r.constant for r in scheme.reactions]
        self._changes = np.array(
            [[r.change.get(s, 0) for s in self.names] for r in scheme.reactions], float
        )
        #: Projects on the changes that keep every conserved total.
        self.projector = np.linalg.pinv(self._changes) @ self._changes
        column = {s: i for i, s in enumerate(self.names)}
        self._factors = [
            [
                (tuple(pieces), tuple(sorted(columns)))
                for columns, pieces in clusters(
                    r.pieces, lambda p: [column[s] for s in p.species if s in column]
                )
            ]
            for r in scheme.reactions
        ]

    def linearise(self, x: Array) -> tuple[Array, Array]:
        """Return dx/dt and its Jacobian, for each row of counts."""
        rates = np.tile(self._constants, (len(x), 1))
        jacobian = np.zeros((*x.shape, x.shape[1]))
        for r, factors in enumerate(self._factors):
            gradient = np.zeros(x.shape)
            for pieces, columns in factors:
                value, slopes = self._interpolate(pieces, columns, x)
                gradient *= value[:, None]
                gradient[:, columns] = rates[:, r, None] * slopes
                rates[:, r] *= value
            for i in np.flatnonzero(self._changes[r]):
                jacobian[:, i] += self._changes[r, i] * gradient
        return rates @ self._changes, jacobian

    def _interpolate(
        self, pieces: tuple[Piece, ...], columns: tuple[int, ...], x: Array
    ) -> tuple[Array, Array]:
        """Return the value and the gradient of a factor, between whole counts."""
        fractions, corner = np.modf(x[:, columns])
        # The simplex's vertices raise one count after another, largest fraction first.
        turn = (-fractions).argsort(axis=1).argsort(axis=1)
        vertices = corner + (turn < np.arange(len(columns) + 1)[:, None, None])
        counts = {
            self.names[c]: vertices[..., i].ravel() for i, c in enumerate(columns)
        }
        values = evaluate(pieces, self._fixed | counts, len(vertices) * len(x))
        values = np.where(values > 0, values, 0.0).reshape(len(vertices), -1)
        slopes = (values[1:] - values[:-1])[turn, np.arange(len(x))[:, None]]
        return values[0] + (fractions * slopes).sum(axis=1), slopes


@np.errstate(all="ignore")  # a step that overflows is refused
def _follow(equations: _RateEquations, starts: Array) -> tuple[Array, Array]:
    """Return where each path is at last, and whether it has ended there."""
    x, identity = starts.copy(), np.eye(starts.shape[1])
    speed = (np.abs(equations.linearise(x)[0]) / (x + 1)).max(axis=1)
    pace = np.where(speed > 0, speed / _STEP_CHANGE, 1.0)  # one over the time step
    calm, highest = np.where(speed > 0, 0, _CALM_STEPS), starts.copy()
    for _ in range(_MOST_STEPS):
        has_ended = (calm >= _CALM_STEPS) | (x.max(axis=1) > _RUNAWAY)
        if not len(on := np.flatnonzero(~has_ended & np.isfinite(pace))):
            break
        drift, jacobian = equations.linearise(x[on])
        # An absent species that nothing makes stays absent, however it would multiply.
        is_present = (x[on] > 0) | (drift != 0)
        jacobian *= is_present[:, None] & is_present[..., None]
        shift = pace[on, None, None] + _RIDGE * np.abs(jacobian)
        matrix = identity * shift - jacobian
        # A step longer than the time of an unstable mode would run it backwards.
        sign, logarithm = np.linalg.slogdet(matrix)
        is_forward = (sign > 0) & np.isfinite(logarithm)
        matrix[~is_forward] = identity
        step = np.linalg.solve(matrix, drift[..., None])[..., 0] @ equations.projector
        step *= is_present
        change = (np.abs(step) / (x[on] + 1)).max(axis=1)
        is_taken = is_forward & (change <= 2 * _STEP_CHANGE)
        is_taken &= (x[on] + step).min(axis=1) >= -_UNDERSHOOT
        x[on[is_taken]] = np.maximum(x[on] + step, 0)[is_taken]
        quicker = np.maximum(change / _STEP_CHANGE, 1 / _STEP_GROWTH)
        pace[on] *= np.where(is_taken, quicker, _STEP_GROWTH**0.5)
        calm[on] = np.where(change < _CALM_CHANGE, calm[on] + is_taken, 0)
        np.maximum(highest, x, out=highest)
    # Stiffness can slow a runaway down, but it is then still near its height.
    is_running = (2 * x > highest) & (x > 2 * np.maximum(starts, FAR))
    return x, has_ended | is_running.any(axis=1)
