"""The product distributions at which the mean-field equations come to rest.

Summing A over all axes but one, against the present marginals of the others, leaves a
Metzler matrix on that axis, and a generator if A is one. Its Perron vector is the new
marginal. The fixed points are exact for a product-form network, and elsewhere show
where the mass can gather: a bistable model has one for each well.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._results import cores as tt
from ..._types import Array
from .sites import Site

#: One probability vector an axis. Several products are held as the rows of each.
Marginals = list[Array]

_ROUNDS, _UNDAMPED = 30, 10  # later rounds are averaged, which ends a limit cycle
_SETTLED = 1e-3  # in the 1-norm of a marginal: the sweeps do the rest
_MARGIN = 1e-9  # of the shift above the spectrum, relative to the largest rate
_RANDOM_STATES = 4
_DISTINCT = 1.0  # in the 1-norm of some marginal: half of its mass lies elsewhere
_MOST_STARTS = 4


class Wells(NamedTuple):
    """Products that are far from each other, at which mass may gather."""

    #: A few to start from. The first is where the given start leads.
    starts: list[Marginals]
    #: All at which the iteration from a single state came to rest.
    stable: list[Marginals]


def find_wells(
    sites: Sequence[Site], first: Marginals | None, rng: np.random.Generator
) -> Wells:
    """Iterate from `first`, which by default is uniform, and from single states.

    Those are the lowest and the highest, the two that alternate between those ends, and
    a few at random.
    """
    starts = []
    for k, site in enumerate(sites):
        n = site.size
        corners = [0, n - 1, (n - 1) * (k % 2), (n - 1) * (1 - k % 2)]
        states = np.r_[corners, rng.integers(n, size=_RANDOM_STATES)]
        points = (np.arange(n) == states[:, None]).astype(float)
        starts.append(np.vstack([first[k] if first else np.full(n, 1 / n), points]))
    marginals, changes = _relaxed(sites, starts)
    ends = [list(rows) for rows in zip(*marginals, strict=True)]
    stable = [ends[row] for row in range(1, len(ends)) if changes[row] < _SETTLED]
    return Wells(_distinct(ends)[:_MOST_STARTS], _distinct(stable))


def _distinct(products: list[Marginals]) -> list[Marginals]:
    kept: list[Marginals] = []
    for product in products:
        if all(separation(product, other) > _DISTINCT for other in kept):
            kept.append(product)
    return kept


def separation(p: Marginals, q: Marginals) -> float:
    """Return the largest distance between two marginals, in the 1-norm."""
    return max(float(np.abs(a - b).sum()) for a, b in zip(p, q, strict=True))


def _relaxed(sites: Sequence[Site], marginals: Marginals) -> tuple[Marginals, Array]:
    """Iterate from each row of `marginals`, and return them with their last changes."""
    marginals = list(marginals)
    averages = [_averaged(site, p) for site, p in zip(sites, marginals, strict=True)]
    count = len(marginals[0])
    for round_ in range(_ROUNDS):
        step, change = 1 / max(1, round_ - _UNDAMPED + 2) ** 0.5, np.zeros(count)
        after = [np.ones((count, 1, 1))]
        for average in averages[:0:-1]:
            after.append(average @ after[-1])
        before = np.ones((count, 1, 1))
        for k, (site, right) in enumerate(zip(sites, after[::-1], strict=True)):
            mixture = (right @ before).transpose(0, 2, 1).reshape(count, -1)
            values = mixture @ site.blocks.reshape(mixture.shape[1], -1)
            image = _inverse_step(site, values, marginals[k])
            change = np.maximum(change, np.abs(image - marginals[k]).sum(axis=1))
            marginals[k] = (1 - step) * marginals[k] + step * image
            averages[k] = _averaged(site, marginals[k])
            before = before @ averages[k]
        if change.max() < _SETTLED:
            break
    return marginals, change


def _averaged(site: Site, marginals: Array) -> Array:
    """Return the sums of ``W[a, b] @ p``, for each row p."""
    return (site.column_sums @ marginals.T).transpose(2, 0, 1)


def _inverse_step(site: Site, values: Array, marginals: Array) -> Array:
    """Take a step of inverse iteration, shifted past the largest column sum.

    A matrix that is too costly to factorise is split, which keeps the fixed point.
    """
    pattern = site.pattern
    scale = np.abs(values).max(axis=1, keepdims=True)
    values = -values / np.where(scale > 0, scale, 1.0)
    sums = pattern.column_sums(values)
    shift = _MARGIN - sums.min(axis=1, keepdims=True)
    values[:, pattern.diagonal] += shift
    part, kept = pattern.affordable(len(values))
    solve = part.factorise(values[:, kept])
    if part is not pattern:
        values[:, kept] = 0.0
        excess = ((sums + shift) * marginals).sum(axis=1, keepdims=True)
        marginals = excess * marginals - pattern.products(values, marginals)
    images = np.abs(solve(marginals))
    return images / images.sum(axis=1, keepdims=True)


def pace(sites: Sequence[Site], marginals: Marginals) -> float:
    """Return the mean rate at which a generator leaves a state, for each axis."""
    means = [
        site.blocks[..., site.pattern.diagonal] @ p
        for site, p in zip(sites, marginals, strict=True)
    ]
    return abs(tt.contracted(means)) / len(sites) or 1.0
