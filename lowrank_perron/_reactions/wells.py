"""Where the mass of a network may lie, from its rate equations.

A truncated chain cannot tell what is beyond its edge: the mass may be negligible there
and gather again in a second well, or leak away for good. So the equations
``dx/dt = sum(change * propensity(x))`` are followed from the initial counts, from every
state of the network's switches, and from a ladder of counts far above each. This proves
nothing. It proposes bounds, and the chain on those bounds is what weighs the wells.

Only the ends of the paths matter, so they are followed all at once by pseudo-transient
continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998): linearly implicit Euler
steps, which lengthen until they are Newton's. A propensity is known at whole counts
only, and is interpolated between them on Kuhn's triangulation.
"""

from __future__ import annotations

import itertools
import math
from collections import ChainMap
from typing import NamedTuple

import numpy as np

from .._memory import require_memory
from .._types import Array
from .reaction import Piece, clusters, evaluate
from .scheme import ROOM, SEARCHED_COUNTS, Scheme

#: Counts above this are not told from infinite ones.
FAR = 2**20
_LADDER = 2.0 * FAR / 8.0 ** np.arange(6)[::-1]  # from 64 up
_RESOLVED = 2**14  # a path that stalls below this count has truly ended
_RUNAWAY = 1e14  # a difference of neighbouring propensities has two digits left
_MOST_STEPS = 400  # twice what it takes to cross the ladder and to settle
_STEP_CHANGE = 0.35  # the relative change to aim at; twice as much is refused
_STEP_GROWTH = 10.0
#: A path has ended when it changes by less than this in so many ever longer steps.
_CALM_CHANGE, _CALM_STEPS = 1e-5, 8
_RIDGE = 1e-12  # keeps the longest steps regular, where a total is conserved
_UNDERSHOOT = 1e-3  # of a molecule: a count this far below zero is zero
_MOST_SETTINGS = 32  # of the switches together; of more, some are drawn at random
#: The most paths, and the work of a step along all of them: a solve for each.
_MOST_PATHS, _MOST_FLOPS = 2000, 2e8
_NEUTRAL = 1e-7  # a mode that grows this slowly beside the fastest does not grow


class Outlook(NamedTuple):
    """What the rate equations say of each species."""

    #: Its largest count in any well, or on the way there if that may matter.
    peaks: dict[str, float]
    #: If it can grow without limit, or stay arbitrarily large: from what count.
    escapes: dict[str, float]
    #: Those that do so from the initial counts themselves.
    runaways: list[str]
    #: The counts at which the path from the initial ones ends.
    home: Array
    #: The steady states that attract, a row of counts each.
    wells: Array
    #: The longest time that a mode takes to relax at `home`.
    memory: float

    @property
    def lows(self) -> Array:
        """The least count of each species at which any path ends."""
        return np.vstack([self.home, self.wells]).min(axis=0)


def survey(scheme: Scheme) -> Outlook:
    """Follow the rate equations from starts that should find every well."""
    names = scheme.moving
    require_memory(
        64.0 * len(_LADDER) * len(names) ** 2,
        f"Following the rate equations of {len(names):,} species",
        "Solve the parts of the network that do not interact one at a time.",
    )
    lowest, highest = _extremes(scheme)
    search = _Search(scheme, highest)
    # Chance can take a species to its least or greatest count, and it may stick there.
    starts = [scheme.initial | own for own in ({}, *filter(None, (lowest, highest)))]
    bases = np.array([[start[s] for s in names] for start in starts], float)
    # The way from the initial counts matters only if something on it is irreversible.
    initial, home = bases[0], search.climb(bases, scheme.has_one_way)[0]
    runs_away = search.is_open & (home >= np.maximum(FAR, 2 * initial))
    # A slow switch holds long enough for the others to follow, which may open a well.
    base = np.where(search.is_open & (home >= FAR), initial, home)
    if len(settings := _settings(scheme, base)):
        search.climb(settings, True)
    escapes = zip(names, search.escapes.tolist(), strict=True)
    return Outlook(
        dict(zip(names, search.peaks.tolist(), strict=True)),
        {s: x for s, x in escapes if x < np.inf},
        [s for s, runs in zip(names, runs_away, strict=True) if runs],
        home,
        search.wells(),
        search.memory(base),
    )


def _extremes(scheme: Scheme) -> tuple[dict[str, int], dict[str, int]]:
    """Return the least counts, and the greatest where a propensity sets a limit."""
    lowest, highest = {}, {}
    for (s,) in (a for a in scheme.axes if len(a) == 1 and a[0] in scheme.rays):
        top = scheme.initial[s] + max(SEARCHED_COUNTS, ROOM * scheme.jump(s))
        counts = scheme.reachable((s,), {s: top})
        lowest[s] = int(counts.min())
        if counts.max() + scheme.jump(s) <= top:
            highest[s] = int(counts.max())
    return lowest, highest


def _settings(scheme: Scheme, base: Array) -> Array:
    """Return `base` with the capped species at their extremes, a row a choice."""
    switches = [
        scheme.corners(axis) for axis in scheme.axes if scheme.caps.keys() & set(axis)
    ]
    if math.prod(map(len, switches)) <= _MOST_SETTINGS:
        choices = list(itertools.product(*switches)) if switches else []
    else:
        rng = np.random.default_rng(0)
        choices = [(corner,) for corners in switches for corner in corners]
        choices += [
            tuple(corners[rng.integers(len(corners))] for corners in switches)
            for _ in range(_MOST_SETTINGS)
        ]
    counts = dict(zip(scheme.moving, base, strict=True))
    return np.array([[ChainMap(*c, counts)[s] for s in counts] for c in choices])


class _Search:
    """The ends of the paths that have been followed so far."""

    def __init__(self, scheme: Scheme, limits: dict[str, int]) -> None:
        opened = [s for s in scheme.rays if s not in limits]
        self._equations, names = _RateEquations(scheme, limits), scheme.moving
        self.is_open = np.array([s in opened for s in names])
        self.peaks, self.escapes = np.zeros(len(names)), np.full(len(names), np.inf)
        rays = [[scheme.rays[s].get(t, 0.0) for t in names] for s in opened]
        self._rays = np.vstack([np.zeros(len(names)) + np.sum(rays, axis=0), *rays])
        self._ends: list[Array] = []

    def climb(self, bases: Array, minds_the_way: bool) -> Array:
        """Follow each base, and ladders of counts above it. Return where each ends."""
        size, heights = bases.shape[1], np.r_[0.0, _LADDER]
        ladders = bases[:, None] + self._rays[:, None, None] * heights[:, None]
        # The first ray raises every species, so in a large network it serves for all.
        most = int(min(_MOST_PATHS, _MOST_FLOPS / size**3)) // len(heights)
        ladders = ladders.reshape(-1, len(heights), size)[: max(most, 1)]
        starts, index = np.unique(ladders.reshape(-1, size), False, True, axis=0)
        ends, has_ended, highest = _follow(self._equations, starts)
        index = index.reshape(len(ladders), -1)
        for rungs in index:
            foot, rungs = rungs[0], rungs[has_ended[rungs]]
            stays_far = self.is_open & (ends[rungs[-1:]] >= FAR).any(axis=0)
            for rung in rungs[::-1]:
                # Below a start that does not return, others that do not are no wells.
                stays_far &= ends[rung] > starts[rung] / 2
                far = stays_far | (self.is_open & (ends[rung] >= FAR))
                # High up, round-off in fast rates can hide a slow return.
                is_sure = (ends[rung] > 2 * starts[rung]) | (starts[rung] < _RESOLVED)
                lowest = np.where(far & is_sure, starts[rung], np.inf)
                self.escapes = np.minimum(self.escapes, lowest)
                if not (far & (ends[rung] > _LADDER[0] / 2)).any():
                    self._ends.append(ends[rung])
                    self.peaks = np.maximum(self.peaks, ends[rung])
            if minds_the_way and highest[foot, self.is_open].max(initial=0) < FAR:
                self.peaks = np.maximum(self.peaks, highest[foot])
        feet = index[: len(bases), 0]
        return np.where(has_ended[feet, None], ends[feet], starts[feet])

    def memory(self, counts: Array) -> float:
        """Return the time of the slowest mode that is not a conserved total."""
        paces = np.abs(self._equations.modes(counts[None]))
        paces = paces[paces > _RIDGE * paces.max()]
        return float(1 / paces.min(initial=np.inf))

    def wells(self) -> Array:
        """Return the distinct ends, less the saddles and the centres of cycles."""
        ends = np.reshape(self._ends, (-1, len(self.peaks)))
        ends = ends[np.unique(np.sqrt(ends).round(), True, axis=0)[1]]
        if len(ends) > 1:
            modes = self._equations.modes(ends)
            ends = ends[modes.real.max(axis=1) <= _NEUTRAL * np.abs(modes).max(axis=1)]
        return ends


class _RateEquations:
    def __init__(self, scheme: Scheme, limits: dict[str, int]) -> None:
        self.names = scheme.moving
        self.limits = np.array([limits.get(s, np.inf) for s in self.names])
        self._fixed = scheme.fixed
        self._constants = [r.constant for r in scheme.reactions]
        self._changes = scheme.changes().T.astype(float)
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
        # A count that no reaction changes stays put, however it would multiply once
        # moved: an absent species does, and so does one at an absorbing count.
        moves = rates @ np.abs(self._changes) != 0
        return rates @ self._changes, jacobian * (moves[:, None] & moves[..., None])

    @np.errstate(all="ignore")
    def modes(self, x: Array) -> Array:
        """Return the Jacobian's eigenvalues. A pole is left for the chain to report."""
        jacobian = self.linearise(x)[1]
        return np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0.0))

    def _interpolate(
        self, pieces: tuple[Piece, ...], columns: tuple[int, ...], x: Array
    ) -> tuple[Array, Array]:
        """Return the value and the gradient of a factor, between whole counts."""
        # At a limit the cell below serves: a function may be anything beyond it.
        corner = np.minimum(x[:, columns] // 1, (self.limits[[*columns]] - 1).clip(0))
        fractions = x[:, columns] - corner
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
def _follow(equations: _RateEquations, starts: Array) -> tuple[Array, Array, Array]:
    """Return where each path is at last, whether it has ended, and its top counts."""
    x, identity = starts.copy(), np.eye(starts.shape[1])
    speed = (np.abs(equations.linearise(x)[0]) / (x + 1)).max(axis=1)
    pace = np.where(speed > 0, speed / _STEP_CHANGE, 1.0)  # one over the time step
    calm, highest = np.where(speed > 0, 0, _CALM_STEPS), starts.copy()
    for _ in range(_MOST_STEPS):
        has_ended = (calm >= _CALM_STEPS) | (x.max(axis=1) > _RUNAWAY)
        if not len(on := np.flatnonzero(~has_ended & np.isfinite(pace))):
            break
        drift, jacobian = equations.linearise(x[on])
        shift = pace[on, None, None] + _RIDGE * np.abs(jacobian)
        matrix = identity * shift - jacobian
        # A step longer than the time of an unstable mode would run it backwards.
        sign, logarithm = np.linalg.slogdet(matrix)
        is_forward = (sign > 0) & np.isfinite(logarithm)
        matrix[~is_forward] = identity
        step = np.linalg.solve(matrix, drift[..., None])[..., 0] @ equations.projector
        step *= (x[on] > 0) | (drift != 0)
        change = (np.abs(step) / (x[on] + 1)).max(axis=1)
        is_taken = is_forward & (change <= 2 * _STEP_CHANGE)
        is_taken &= (x[on] + step).min(axis=1) >= -_UNDERSHOOT
        x[on[is_taken]] = np.clip(x[on] + step, 0, equations.limits)[is_taken]
        quicker = np.maximum(change / _STEP_CHANGE, 1 / _STEP_GROWTH)
        pace[on] *= np.where(is_taken, quicker, _STEP_GROWTH**0.5)
        calm[on] = np.where(change < _CALM_CHANGE, calm[on] + is_taken, 0)
        np.maximum(highest, x, out=highest)
    # Stiffness can slow a runaway down, but it is then still near its height.
    is_running = (2 * x > highest) & (x > 2 * np.maximum(starts, FAR))
    return x, has_ended | is_running.any(axis=1), highest
