"""The mean time for a chain to reach one state, in factors and to one digit.

That time h solves ``Q h = -1`` at every other state. The checker accepts any h with
``Q h < 0`` there, so the iteration ends long before it converges. A well that the
stationary solve missed shows here: the residual cannot vanish in it.
"""

from __future__ import annotations

import math

import numpy as np

from ..._factored import SVD, normalised
from ..._types import EPS, Array
from ..solution import Job
from .entries import entry, highest_entry
from .modes import NEAREST
from .problem import Problem
from .progress import Patience, growth
from .space import State, Wish, point

_WORTH_CHECKING = 0.1  # the root mean square of a residual whose peak may be below 1
_SLACK = 10  # a bound this far above the largest time is worth another step
_DROPPED = 0.1  # what the space may drop of h, in units of 1 over the fastest rate
_UNREACHABLE_STEPS = 3  # with an h beyond round-off, after which there is no proof


def hitting_time(problem: Problem, pin: State, job: Job) -> tuple[float, SVD] | None:
    """Return a proved bound on the mean time to reach `pin`, and the h behind it."""
    assert problem.checker is not None
    total, shape = problem.chain_eigenvalue or 0.0, problem.shape
    ones, target = (np.ones((shape[0], 1)), np.ones((shape[1], 1))), point(shape, pin)
    anchors = np.c_[ones[0], target[0]], np.c_[ones[1], target[1]]
    guess = _distances(shape[0], pin[0]), _distances(shape[1], pin[1])
    space = problem.open(anchors, guess if problem.is_banded else anchors, True)
    patience, size = Patience(job, space), math.sqrt(shape[0] * shape[1])
    state, unreachable = None, 0
    best: tuple[float, SVD] | None = None
    while True:
        lu = space.factor(total + NEAREST * EPS * space.norm)
        if lu is None:
            return best
        # The source is balanced by a sink at the pin, so that a solution exists.
        # Time is counted in the fastest jumps, whatever the scale of the rates.
        source, sink = space.project(ones), space.project(target)
        mass = lu.solve(space.norm * source, True)
        with np.errstate(all="ignore"):
            balanced = source - sink * (mass @ source) / (mass @ sink)
            h = lu.solve(space.norm * balanced, False)
        job.monitor.n_applies += 2
        lu = None
        if not np.isfinite(h).all():
            return best
        h -= source * (h @ sink)
        residual = space.residual(h, None, state)
        H = space.svd(h)
        if residual.norm < _WORTH_CHECKING * size * space.norm:
            time, state = problem.checker.hitting_time(total, space.candidate(h), pin)
            if state is not None:
                residual = space.residual(h, None, state)
            elif time * space.norm <= _SLACK * abs(entry(H, highest_entry(H))):
                return time, H
            elif best is None or time < best[0]:
                best = time, H

        height = float(np.linalg.norm(h)) or 1.0
        unreachable += NEAREST * EPS * height > size
        resolution = max(_DROPPED * size / height, EPS)
        wish = Wish(h, resolution, residual, growth(H.s, 0.0))
        if (
            unreachable >= _UNREACHABLE_STEPS
            or space.is_whole
            or patience.is_out(1 + residual.peak / space.norm, H.s, 1.0)
            or not space.advance(normalised(H), [wish])
        ):
            return best


def _distances(size: int, pin: int) -> Array:
    """Return the shapes of h along an axis under drift, diffusion, or a point sink."""
    steps = np.arange(size) - float(pin)
    return np.c_[steps, np.abs(steps), steps**2, np.log1p(np.abs(steps))]
