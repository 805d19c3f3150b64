"""The wells of an operator: product distributions at which mass may gather.

They are where the mean field comes to rest. It starts from corners of the grid, and
from the `peaks` that it could miss.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .mean_field import Marginals, MeanField
from .peaks import climbed, entries
from .sites import Site

_ROUNDS, _UNDAMPED = 20, 6  # later rounds are averaged, which ends a limit cycle
_VISITS = 400  # on many axes there are fewer rounds: a deep well needs only a few
_SETTLED = 3e-3  # in the 1-norm of a marginal: the sweeps do the rest
_POLISH, _POLISHED = 300, 1e-13  # visits to an axis, and the change that ends them
_PUSH = 0.1  # of the way from a doubtful well to the main one
_RANDOM_STATES, _MOST_WELLS = 4, 6
_TYPICAL = 0.1  # of the likeliest state's probability
_SAME = 0.75  # the Bhattacharyya overlap of two products that are one well
_WITHIN_REACH = 3e-4  # the least overlap at which one product can weight another
#: The share of the pace at which a state may be left, if it is to be a well. Under a
#: Rayleigh quotient, its returns can add a whole pace to its diagonal entry.
_STICKY = 0.1


class Wells(NamedTuple):
    """What the search found."""

    #: The first is where the given start leads, or else has the largest eigenvalue.
    products: list[Marginals]
    #: The rate at which one axis moves there.
    pace: float
    #: The largest diagonal entry seen. The root of a Metzler operator is no smaller.
    peak: float
    #: The first as it was before its fronts passed. Near a transition both phases have
    #: mass, and this lies between them. It is None if too near or too far to help.
    between: Marginals | None = None


def corners(shape: Sequence[int], rng: np.random.Generator) -> Array:
    """Return the lowest state, the highest, two that alternate, and a few at random."""
    odd = np.arange(len(shape)) % 2
    ends = np.array([0 * odd, 0 * odd + 1, odd, 1 - odd]) * (np.array(shape) - 1)
    return np.vstack([ends, rng.integers(shape, size=(_RANDOM_STATES, len(shape)))])


def find_wells(
    sites: Sequence[Site],
    first: Marginals,
    states: Array,
    hints: Array,
    is_chain: bool,
    scaling: Marginals | None,
) -> Wells:
    """Iterate from `first`, from the rows of `states`, and from the diagonal's peaks.

    The peaks are climbed from those states, and from the rows of `hints`.
    """
    shape = [site.size for site in sites]
    diagonals, hints = [site.diagonals for site in sites], np.vstack([states, hints])
    peaks, sums = climbed(diagonals, hints), None
    if not (is_chain or scaling):
        sums = [site.pattern.column_sums(site.blocks) for site in sites]
        peaks = np.vstack([peaks, climbed(sums, hints)])
    heights = entries(diagonals, peaks)
    states = np.vstack([peaks, states])
    points = [1.0 * (np.arange(n) == states[:, k, None]) for k, n in enumerate(shape)]
    starts = [np.vstack(pair) for pair in zip(first, points, strict=True)]
    rounds = min(max(_VISITS // len(sites), _UNDAMPED), _ROUNDS)
    steps = [max(1, k - _UNDAMPED + 2) ** -0.5 for k in range(rounds)]
    field = MeanField(sites, starts, scaling).relax(steps, _SETTLED)
    ends, values, changes = field.ends, field.values, field.changes

    rows = np.arange(len(values)) if is_chain else np.argsort(-values, kind="stable")
    main, value = [p[rows[0]] for p in ends], values[rows[0]]
    between = None
    if rounds < _ROUNDS and not scaling and np.isfinite(value):
        field = MeanField(sites, [p[None] for p in main]).follow_fronts()
        passed, main, value = main, [p[0] for p in field.ends], field.values[0]
        if _WITHIN_REACH < _overlaps(passed, main).prod() < _SAME:
            between = passed
    if not np.isfinite(value):  # only an operator that is not Metzler does this
        return Wells([first], abs(heights[0]), heights[0])
    is_held = _held(sites, ends, main, changes, scaling)
    others = [([p[row] for p in ends], is_held[:, row]) for row in rows[1:]]
    if is_chain and changes[:, 0].max() < _SETTLED:
        main = polished(sites, main)
    pace = abs(_mean_diagonal(sites, main) - value) / len(sites)
    products = [main]
    for product, axes in others:
        if all(_overlaps(product, p)[axes].prod() < _SAME for p in products):
            products.append(product)

    # The mean field may have run away from a peak that could hold a mode all the same.
    could_hold = heights > value - (_STICKY if is_chain else 1) * pace
    if sums:
        could_hold = entries(sums, peaks) > value + _STICKY * pace
        could_hold |= heights > value - _STICKY * pace
    for row in np.flatnonzero(could_hold)[np.argsort(-heights[could_hold])]:
        if not any(_is_typical(peaks[row], p) for p in products):
            products.append([p[row] for p in points])
    return Wells(products[:_MOST_WELLS], pace, heights[0], between)


def polished(sites: Sequence[Site], start: Marginals) -> Marginals:
    """Take a chain's mean field to rest. If it has a product form, that solves it."""
    rounds = max(_POLISH // len(sites), 2)
    field = MeanField(sites, [p[None] for p in start]).relax([1.0] * rounds, _POLISHED)
    return [p[0] for p in field.ends]


def lone_well(sites: Sequence[Site], product: Marginals) -> Wells:
    """Describe a chain's well that needed no search."""
    return Wells([product], abs(_mean_diagonal(sites, product)) / len(sites), -np.inf)


def _held(
    sites: Sequence[Site],
    ends: Marginals,
    main: Marginals,
    changes: Array,
    scaling: Marginals | None,
) -> Array:
    """Say which axes of each end are in a well, and not merely slow to leave.

    All are, if the whole has come to rest. Otherwise it is those that come back after
    a push towards `main`: a density that drains through a far boundary does not.
    """
    is_settled = changes < _SETTLED
    if is_settled.all():
        return is_settled
    pushed = [p + _PUSH * (q - p) for p, q in zip(ends, main, strict=True)]
    before, after = (
        np.array([np.abs(p - q).sum(axis=1) for p, q in zip(x, ends, strict=True)])
        for x in (
            pushed,
            MeanField(sites, pushed, scaling).relax([1, 1], _SETTLED).ends,
        )
    )
    return is_settled.all(axis=0) | is_settled & (after < before / 2)


def is_near(p: Marginals, q: Marginals) -> bool:
    """Say whether two products are near enough to be one well."""
    return bool(_overlaps(p, q).prod() >= _SAME)


def _is_typical(state: Array, product: Marginals) -> bool:
    odds = [p[i] / p.max() for p, i in zip(product, state, strict=True)]
    return bool(np.prod(odds) > _TYPICAL)


def _overlaps(p: Marginals, q: Marginals) -> Array:
    """Return Bhattacharyya's coefficient of each pair of marginals."""
    starts = np.cumsum([0, *map(len, p[:-1])])
    return np.add.reduceat(np.sqrt(np.concatenate(p) * np.concatenate(q)), starts)


def _mean_diagonal(sites: Sequence[Site], marginals: Marginals) -> float:
    row = np.ones(1)
    for site, p in zip(sites, marginals, strict=True):
        row = row @ (site.diagonals @ p)
    return row.item()
