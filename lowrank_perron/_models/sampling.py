"""Factors of a field that is known only by its samples.

Two axes take cross approximation, on ever more subgrids until fresh ones need no new
term. On more axes the lines through the pivots of such subgrids give each axis an
interpolating basis. The field is then fixed by its values on the small grid of the
interpolation points (a Tucker skeleton), which is separated as any array is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._operators.terms import expand_field
from .._recovery.cross import COARSE_SIDE, Cross, Field, spread
from .._recovery.separation import max_terms, separate
from .._types import Array, Shape

#: Takes one array of indices an axis, and returns the values at their broadcast.
Sampler = Callable[..., Array]

EXHAUSTIVE_POINTS = 2**22  # a function is evaluated everywhere on a grid this small
_FUNCTION_TOL = 1e-12  # formulas lose a few digits, and that noise has full rank
_SKELETON_TOL = 1e-9  # interpolation magnifies that noise along every axis
_CHECK_POINTS = 2**20  # in each fresh subgrid
_WHOLE_LINES = 5  # along each axis, to meet the thinnest stripe
_MAX_ROUNDS = 12  # each adds lines through the worst misfits, and two are usual


def from_samples(sample: Sampler, shape: Shape, exhaustive: bool) -> Field | None:
    """Return factors of a field, or None if it takes more than `max_terms`."""
    if len(shape) > 2:
        if exhaustive:
            values = sample(*np.ix_(*map(np.arange, shape)))
            return separate(values, _FUNCTION_TOL, max_terms(shape))
        return _from_skeleton(sample, shape)
    cross = Cross(
        lambda i, j: sample(i[:, None], j), shape, _FUNCTION_TOL, max_terms(shape)
    )
    matched = cross.absorb_everything() if exhaustive else _absorb_samples(cross)
    return cross.factors(minimum=1) if matched else None


def cross_section(factors: Sequence[Array], count: int) -> Array:
    """Return each term's value at about `count` points of these axes, a row a point.

    They are all the points if there are no more, and include each term's extremes.
    """
    shape = tuple(map(len, factors))
    if math.prod(shape) <= count:
        points = list(np.unravel_index(np.arange(math.prod(shape)), shape))
    else:
        rng = np.random.default_rng(0)
        points = [
            np.concatenate(
                [
                    rng.permutation(np.resize(spread(len(F), count), count)),
                    F.argmin(axis=0),
                    F.argmax(axis=0),
                    np.abs(F).argmax(axis=0),
                ]
            )
            for F in factors
        ]
    return np.prod([F[at] for F, at in zip(factors, points, strict=True)], axis=0)


def _absorb_samples(cross: Cross) -> bool:
    """Match a grid too large to visit, until fresh samples need no new term."""
    rows, columns = cross.indices
    m, n = len(rows), len(columns)
    side = math.isqrt(EXHAUSTIVE_POINTS)
    subgrids = [
        (spread(m, COARSE_SIDE), spread(n, COARSE_SIDE)),
        (spread(m, side), spread(n, side)),  # meets any patch wider than its spacing
        (spread(m, _WHOLE_LINES), columns),
        (rows, spread(n, _WHOLE_LINES)),
    ]
    if not all(cross.absorb(*subgrid) for subgrid in subgrids):
        return False
    rng = np.random.default_rng(0)
    rank, side = -1, math.isqrt(_CHECK_POINTS)
    while rank < cross.rank:
        rank = cross.rank
        if not cross.absorb(*(_telling_rows(F, side, rng) for F in cross.factors())):
            return False
    return True


def _telling_rows(factor: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw rows at random, favouring those where a term is concentrated or jumps."""
    weights = np.full(len(factor), 1 / len(factor))
    for column in factor.T:
        jumps = np.abs(np.diff(column))
        for feature in (np.abs(column), np.r_[jumps, 0] + np.r_[0, jumps]):
            weights += feature / (feature.sum() or 1) / factor.shape[1]
    return np.sort(np.argsort(rng.exponential(size=len(factor)) / weights)[:count])


def _sides(shape: Shape, points: int) -> list[int]:
    """Return the sides of a subgrid of at most so many points, as even as can be."""
    sides = list(shape)
    for done, axis in enumerate(np.argsort(shape)):
        sides[axis] = min(shape[axis], int(points ** (1 / (len(shape) - done))))
        points //= sides[axis]
    return sides


def _from_skeleton(sample: Sampler, shape: Shape) -> Field | None:
    rng = np.random.default_rng(0)
    lines = [np.zeros((size, 0)) for size in shape]
    subgrid = list(map(spread, shape, _sides(shape, EXHAUSTIVE_POINTS)))
    values = sample(*np.ix_(*subgrid))
    scale = 0.0
    for _ in range(_MAX_ROUNDS):
        scale = max(scale, np.abs(values).max())
        for axis in range(len(shape)):
            found = _whole_lines(sample, shape, axis, subgrid, values, scale, rng)
            if found is None:
                return None
            lines[axis] = np.hstack([lines[axis], found])
        if (field := _interpolate(sample, lines, scale)) is None:
            return None
        sides = _sides(shape, _CHECK_POINTS)
        for fresh in (False, True):
            if fresh:
                subgrid = [
                    _telling_rows(F, side, rng)
                    for F, side in zip(field, sides, strict=True)
                ]
                values = sample(*np.ix_(*subgrid))
            fitted = expand_field([F[at] for F, at in zip(field, subgrid, strict=True)])
            if np.abs(values - fitted).max() > _SKELETON_TOL * scale:
                break
        else:
            return field
    return None


def _whole_lines(
    sample: Sampler,
    shape: Shape,
    axis: int,
    subgrid: list[Array],
    values: Array,
    scale: float,
    rng: np.random.Generator,
) -> Array | None:
    """Return lines along an axis that span those of a subgrid, and a few at random."""
    unfolded = np.moveaxis(values, axis, 0).reshape(len(subgrid[axis]), -1)
    cross = Cross.of(unfolded, _FUNCTION_TOL, max_terms(shape), scale)
    if not cross.absorb_everything():
        return None
    chosen = [j for _, j in cross.pivots]
    chosen += list(rng.integers(unfolded.shape[1], size=_WHOLE_LINES))
    others = subgrid[:axis] + subgrid[axis + 1 :]
    places = np.unravel_index(chosen, tuple(map(len, others)))
    index = [indices[at] for indices, at in zip(others, places, strict=True)]
    index.insert(axis, np.arange(shape[axis])[:, None])
    return sample(*index)


def _interpolate(sample: Sampler, lines: list[Array], scale: float) -> Field | None:
    """Return the field that lies in the span of these lines along every axis."""
    limit = max_terms(tuple(map(len, lines)))
    bases, points = [], []
    for block in lines:
        cross = Cross.of(block, _FUNCTION_TOL, limit, scale)
        if not cross.absorb_everything():
            return None
        if not cross.rank:
            return tuple(np.zeros((len(block), 1)) for block in lines)
        F = cross.factors()[0]
        F /= np.abs(F).max(axis=0)
        points.append(np.array([i for i, _ in cross.pivots]))
        bases.append(np.linalg.solve(F[points[-1]].T, F.T).T)
    if math.prod(map(len, points)) > EXHAUSTIVE_POINTS:
        return None
    core = separate(sample(*np.ix_(*points)), _FUNCTION_TOL, limit)
    if core is None:
        return None
    field = tuple(basis @ F for basis, F in zip(bases, core, strict=True))
    for F in field:  # a constant is a factor that costs nothing
        flat = np.ptp(F, axis=0) <= _FUNCTION_TOL * np.abs(F[0])
        F[:, flat] = F[0, flat]
    return field
