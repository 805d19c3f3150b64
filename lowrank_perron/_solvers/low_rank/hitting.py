"""The mean time for a chain to reach one state, in factors and to one digit.

That time h solves ``Q h = -1`` at every other state. The checker accepts any h with
``Q h < 0`` there, so the iteration ends long before it converges. A well that the
stationary solve missed shows here: the residual cannot vanish in it.
"""

from __future__ import annotations

import math

import numpy as np

from ..._factored import SVD, normalised
from ..._types import EPS
from ..solution import Job
from .entries import entry, highest_entry
from .modes import NEAREST
from .problem import Problem
from .progress import growth
from .space import Enrichment, Pair, State, point

_WORTH_CHECKING = 0.1  # the root mean square of a residual whose peak may be below 1
_SLACK = 10  # a bound this far above the largest time is worth another step
_DROPPED = 0.1  # what the space may drop of h, in units of 1 over the fastest rate
_HOPELESS_STEPS = 3  # with an h beyond round-off, or at the largest rank
_MOST_STEPS = 40
_BUDGET_SHARE = 0.3  # of the price of the next route, which a proof may spend


def hitting_time(
    problem: Problem, X: SVD, pin: State, job: Job
) -> tuple[float, SVD] | None:
    """Return a proved bound on the mean time to reach `pin`, and the h behind it."""
    assert problem.checker is not None
    total, shape = problem.chain_eigenvalue or 0.0, problem.shape
    ones, target = (np.ones((shape[0], 1)), np.ones((shape[1], 1))), point(shape, pin)
    anchors = _anchors(problem, X, pin)
    space = problem.open(anchors, anchors, transposed=True)
    size, crowded = math.sqrt(shape[0] * shape[1]), 0
    state, unreachable = None, 0
    best: tuple[float, SVD] | None = None
    for _ in range(_MOST_STEPS):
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
        blurred = NEAREST * EPS * height > size
        unreachable = unreachable + 1 if blurred else max(unreachable - 1, 0)
        crowded += space.rank >= space.capacity - 2
        # Under drift the residual falls abruptly once the rank suffices, so its slow
        # fall before that is no reason to stop.
        resolution = max(_DROPPED * size / height, EPS)
        enrichment = Enrichment(h, resolution, residual, growth(H.s, 0.0))
        if (
            unreachable >= _HOPELESS_STEPS
            or crowded >= _HOPELESS_STEPS
            or space.seconds > _BUDGET_SHARE * job.budget
            or not space.advance(normalised(H), [enrichment])
        ):
            break
        job.monitor.announce(space.seconds, "The rest of the proof")
    return best


def _anchors(problem: Problem, X: SVD, pin: State) -> Pair:
    """Return what each basis keeps, so that the projected chain resembles the true one.

    With the distribution's shape in it, the projection has its mass in the same place.
    """
    blocks = []
    for target, shape, index in zip(
        point(problem.shape, pin), (X.U, X.V), pin, strict=True
    ):
        columns = [np.ones(len(shape)), target, shape[:, 0]]
        if problem.is_banded:  # the shapes of h under drift, diffusion and a point sink
            steps = np.arange(len(shape)) - float(index)
            columns += [steps, np.abs(steps), steps**2, np.log1p(np.abs(steps))]
        blocks.append(np.column_stack(columns))
    return blocks[0], blocks[1]
