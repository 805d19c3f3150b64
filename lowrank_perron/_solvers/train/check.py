"""A second start, which shows what the corrections cannot.

Mass that moves between two wells more slowly than the cuts resolve makes no correction,
so a train can come to rest with any weights on its wells, or with one of them missing.
The second start is the answer tilted at random, which shifts the weight of any well,
plus the other fixed points of the mean field. Its sweeps come back to the answer only
if they resolve those exchanges.

The exception is a well that both runs lose. A coarse train misjudges the rare paths out
of a well and can empty it, and the rare paths back are then below every cut. So a well
of the mean field that is all but empty in the answer is reported, not believed.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ..._results import cores as tt
from ..._types import Array
from .estimate import Estimate
from .mean_field import Marginals, pace
from .problem import Problem

#: The second run must come this near, in the 1-norm, from a distance of about one.
AGREEMENT = 2e-3
_ROUGHLY = 1e-2  # how much of the answer's shape the second start keeps
_TILT = 0.5, 1.5  # the range of the logarithm of the tilt across one axis
_FEW_AXES = 4  # on more, each is tilted less, so that the whole moves no further
_EMPTY = 1e-2  # a share that the second start's agreement is too coarse to vouch for
_SLOW_KILLING = 1e-2  # relative to the rate of an axis's moves


def second_start(
    found: Estimate, wells: list[Marginals], rng: np.random.Generator
) -> tt.Cores:
    """Return a start that has other weights on the wells than `found` has."""
    weights = found.iterate.weights
    rough = tt.scaled(
        tt.rounded(tt.divided(found.iterate.cores, weights), _ROUGHLY), weights
    )
    strength = min(1.0, math.sqrt(_FEW_AXES / len(rough)))
    tilted = tt.scaled(rough, [_tilt(p, rng) ** strength for p in found.marginals])
    shares = rng.uniform(1, 2, len(wells)) / (2 * len(wells))
    parts = map(tt.times, map(tt.product, wells), shares)
    return functools.reduce(tt.added, parts, tt.times(tilted, 1 / tt.total(tilted)))


def _tilt(marginal: Array, rng: np.random.Generator) -> Array:
    mass = np.abs(marginal) / np.abs(marginal).sum()
    quantile = np.cumsum(mass) - mass / 2
    return np.exp(rng.choice([-1, 1]) * rng.uniform(*_TILT) * (quantile - 0.5))


def has_empty_well(problem: Problem, found: Estimate) -> bool:
    """Say whether a chain's train has lost a well of the mean field.

    A well that kills quickly is rightly empty, as is one that grows less than another.
    """
    wells = problem.wells.stable
    if killing := problem.killing:
        rates = [tt.inner(killing, tt.product(well)) for well in wells]
        pairs = zip(wells, rates, strict=True)
        wells = [
            w for w, rate in pairs if rate < _SLOW_KILLING * pace(problem.sites, w)
        ]
    elif not problem.is_generator:
        return False
    return len(wells) > 1 and _emptiest_share(found.iterate.cores, wells) <= _EMPTY


def _emptiest_share(cores: tt.Cores, wells: list[Marginals]) -> float:
    """Estimate the ratio of the least to the greatest mass that the wells have."""
    masses = []
    for well in wells:
        # The mean of this product is one under the well, and small away from it.
        nearness = [np.sqrt(p) / (np.sqrt(p) @ p) for p in well]
        masses.append(tt.total(tt.scaled(cores, nearness)))
    return min(masses) / max(masses) if max(masses) > 0 else 0.0


def distance(first: Estimate, second: Estimate) -> float:
    """Bound the distance between two iterates in the 1-norm, to half the digits."""
    pairs = zip(first.iterate.weights, second.iterate.weights, strict=True)
    weights = [np.sqrt((v**2 + w**2) / 2) for v, w in pairs]  # again of unit norm
    x, y = (tt.divided(found.iterate.cores, weights) for found in (first, second))
    return math.sqrt(abs(tt.inner(x, x) - 2 * tt.inner(x, y) + tt.inner(y, y)))
