"""An operator that is no chain, in factors: its coordinates, its start and its ties."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._factored import factored_svd, normalised
from ..._results.signed import SignedFactors
from ..._types import EPS
from .. import judge
from ..solution import TIE, Fault, Job, Solution
from . import perron
from .balance import balanced, predicted_costs
from .entries import highest_entry
from .modes import NEAREST
from .problem import Problem
from .space import Pair, point

_MILD_SCALING = 1e-4  # a balance of no wider range is always taken
_USEFUL_BALANCE = 1e7  # one that magnifies errors more than this is tried second
#: The magnification that a balance is worth. With symmetry, Cholesky guards each shift.
_WORTH = 10, 1e4
_HARMLESS = 1e-2  # or this share of what non-normality would cost without it
_TILT = 0.2  # of the source, so that it has a part along antisymmetric modes
_KINK = 0.1  # a balance within this range only rescales boundary rows


def solve(problem: Problem, job: Job) -> Solution[SignedFactors] | None:
    """Solve in the user's coordinates or in balanced ones, whichever serve.

    Balancing removes non-normality, but magnifies errors on the way back by up to
    its range. So a mild one is always taken, and a strong one only at need.
    """
    other = balanced(problem)
    if other is None:
        return _solve(problem, job)
    if other.scales[0].min() * other.scales[1].min() > _MILD_SCALING:
        return _solve(other, job)
    without, with_it = predicted_costs(other, job)
    allowed = max(_WORTH[other.is_symmetric], without * _HARMLESS)
    first = with_it < min(_USEFUL_BALANCE, allowed)
    first &= other.is_symmetric or not problem.loses_mass
    found = []
    for choice in (other, problem) if first else (problem, other):
        if solution := _solve(choice, replace(job, budget=job.budget / 2)):
            found.append(solution)
            if judge.is_final(solution) or job.monitor.exhausted:
                break
    return judge.best(*found) if found else None


def _solve(problem: Problem, job: Job) -> Solution[SignedFactors] | None:
    """Iterate in the problem's coordinates, from and to the user's."""
    (m, n), (left, right) = problem.shape, problem.scales
    ramps = np.linspace(-1, 1, m)[:, None], np.linspace(1, -1, n)[:, None]
    source = 1 + _TILT * ramps[0], 1 + _TILT / 2 * ramps[1]
    # Balancing a reflecting side puts a kink in the answer, as it does in 1 / scale.
    flat = [1 / s if s.min() > _KINK else np.ones_like(s) for s in (left, right)]
    source = source[0] * flat[0], source[1] * flat[1]
    guess = problem.first_images(source)
    if problem.obstacle:  # the dominant mode may oscillate, so the source is random
        source = (
            1 + job.rng.standard_normal((m, 1)),
            1 + job.rng.standard_normal((n, 1)),
        )
        guess = np.c_[source[0], guess[0]], np.c_[source[1], guess[1]]
    start = None
    if job.start is not None:
        (U, V), least = job.start.factors, EPS**0.5
        start = U / np.maximum(left, least), V / np.maximum(right, least)
        guess = np.c_[start[0], guess[0]], np.c_[start[1], guess[1]]
    # With ones in its bases, a chain that no checker reaches still conserves its mass.
    count = int(job.facts.chain_eigenvalue is not None)
    anchors = np.ones((m, count)), np.ones((n, count))
    found = perron.solve(problem, problem.open(anchors, guess), source, job)
    if found is None:
        return None
    if found.roundoff > TIE and found.inherent and not job.monitor.exhausted:
        start = start or point(problem.shape, highest_entry(found.matrix.svd))
        found = _one_of_many(problem, found, start, job)
    if problem.is_banded and problem.obstacle and not problem.is_symmetric:
        found = replace(found, fault=Fault.NOT_METZLER)
    if not problem.logs:
        return found
    U, V = found.matrix.factors
    matrix = factored_svd(left * U, right * V)
    if not matrix.s[0] > EPS**6:
        return None
    return replace(found, matrix=SignedFactors.from_svd(normalised(matrix)))


def _one_of_many(
    problem: Problem, tied: Solution[SignedFactors], start: Pair, job: Job
) -> Solution[SignedFactors]:
    """Replace a mixture of tied modes, of any signs, by the one at `start`."""
    nothing = start[0][:, :0], start[1][:, :0]
    space = problem.open(nothing, start)
    with job.monitor.aside() as aside:
        unchecked = replace(problem, unchecked=True)
        local = perron.solve(unchecked, space, start, replace(job, monitor=aside))
    slack = NEAREST**2 * EPS * space.norm
    if local is None or local.eigenvalue < tied.eigenvalue - slack:
        return tied
    return replace(tied, matrix=local.matrix)
