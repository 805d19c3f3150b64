"""The Kronecker terms of ``div(D grad u) - div(v u) + r u``, for factored fields."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._operators.factor import Factor, Identity, from_diagonal
from .._operators.terms import Term, diagonal_terms, expand_field, merge
from .._recovery.cross import Field, row_blocks
from .._recovery.separation import compress
from .._types import Array
from .coefficients import Coefficient, shorten, term_norms
from .finite_volume import Axis, check_diffusion, conductance
from .sampling import EXHAUSTIVE_POINTS, cross_section, from_samples

_ALWAYS_SHORT = 16  # so few terms are kept on any grid
_FACE_TOL = 1e-9  # of each conductance, far below the error of the scheme
_COVER_POINTS = 16 * EXHAUSTIVE_POINTS  # a second's work, to add less diffusion
_ANCHOR_NOISE = 64  # roundings in the differences that `_anchor` takes
_ADDITIVE = 1e-13  # the accuracy of a compressed field


def transport_terms(
    axes: Sequence[Axis],
    diffusion: Coefficient,
    velocity: Sequence[Coefficient | None],
    growth: Coefficient,
) -> tuple[Term, ...] | None:
    """Return the operator's terms, or None if a coefficient has no short form."""
    if (r := _short_factors(growth)) is None:
        return None
    if (D := _short_factors(diffusion)) is None:
        return None
    floor = _least_value(D)
    terms = []
    for k, (axis, component) in enumerate(zip(axes, velocity, strict=True)):
        v = _short_factors(component) if component else None
        faces = _conductances(axis, k, diffusion, D)
        if faces is None or (component and v is None):
            return None
        for term in _flux_terms(axis, faces, v and _to_front(v, k), floor):
            others = term.factors[1:]
            terms.append(Term(term.weight, *others[:k], term.left, *others[k:]))
    transport = merge(terms)
    forms = [r, _anchor(r)] if len(axes) == 2 else [r]
    return min((merge([*transport, *diagonal_terms(*f)]) for f in forms), key=len)


def _short_factors(coefficient: Coefficient) -> Field | None:
    """Return the factors, unless they are as large as a field that can be held."""
    field = coefficient.factors()
    if field is None or not coefficient.is_visitable:
        return field
    rank, shape = field[0].shape[1], coefficient.shape
    is_short = rank <= _ALWAYS_SHORT or rank * sum(shape) <= math.prod(shape)
    return field if is_short else None


def _to_front(items: Sequence[Array], k: int) -> Field:
    return (items[k], *items[:k], *items[k + 1 :])


def _least_value(D: Field) -> float:
    """Check D, and return its least value: over samples if the grid is large."""
    if D[0].shape[1] == 1:
        lows, highs = _row_bounds(D)
    else:
        first = cross_section(D[:1], math.isqrt(EXHAUSTIVE_POINTS))
        if math.prod(map(len, D)) <= EXHAUSTIVE_POINTS:
            first = D[0]
        others = cross_section(D[1:], EXHAUSTIVE_POINTS // len(first))
        blocks = row_blocks(np.arange(len(first)), len(others))
        values = (first[rows] @ others.T for rows in blocks)
        lows, highs = np.array([(block.min(), block.max()) for block in values]).T
    check_diffusion(lows.min(), highs.max())
    return max(float(lows.min()), 0.0)


def _conductances(axis: Axis, k: int, diffusion: Coefficient, D: Field) -> Field | None:
    """Return D on the faces across axis k, with that axis first."""
    F, *others = _to_front(D, k)
    if F.shape[1] == 1:
        sign = np.sign(F.flat[np.abs(F).argmax()])
        sides = axis.beside_faces(np.maximum(sign * F, 0))
        return sign * conductance(*sides), *others
    jumps = _jumps(axis, F, others, diffusion.is_visitable)
    if not len(jumps):
        return axis.at_faces(F), *others
    below, above = axis.beside_faces(np.arange(axis.size))

    def sample(faces: Array, *index: Array) -> Array:
        sides = (
            diffusion.at(*index[:k], points[faces], *index[k:])
            for points in (below, above)
        )
        return conductance(*(np.maximum(side, 0) for side in sides))

    shape = (len(below), *map(len, others))
    field = from_samples(sample, shape, diffusion.is_visitable)
    if field is None:
        return None
    if diffusion.is_visitable:
        jumps = np.arange(shape[0])
    elif len(jumps) > _ALWAYS_SHORT or math.prod(shape[1:]) > EXHAUSTIVE_POINTS:
        return field
    rest = list(map(np.arange, shape[1:]))
    return _mended(field, lambda rows: sample(*np.ix_(rows, *rest)), jumps)


def _mended(
    field: Field, slices: Callable[[Array], Array], rows: Array
) -> Field | None:
    """Give terms of their own to the few slices in which a small value is lost.

    A wall that leaked round-off would join regions, or make a rate negative. Only
    these `rows` of the first axis are checked, and None means that too many fail.
    """
    F, *others = field
    wrong: list[int] = []
    for block in row_blocks(rows, math.prod(map(len, others))):
        exact = slices(block)
        lost = np.abs(expand_field([F[block], *others]) - exact) > _FACE_TOL * exact
        wrong += block[lost.reshape(len(block), -1).any(axis=1)].tolist()
        if len(wrong) > _ALWAYS_SHORT:
            return None
    index = np.arange(len(F))[:, None]
    parts = [(np.where(np.isin(index, wrong), 0, F), *others)]
    for row in wrong:
        values = slices(np.array([row]))[0]
        part: Field | None = (values[:, None],)
        if values.ndim > 1:
            part = compress(values)
            part = part and _mended(part, values.__getitem__, np.arange(len(values)))
        if not part:
            return None
        parts.append(((index == row) * np.ones(part[0].shape[1]), *part))
    return tuple(np.hstack(factors) for factors in zip(*parts, strict=True))


def _jumps(axis: Axis, F: Array, others: list[Array], everywhere: bool) -> Array:
    """Return the slices in which some face conducts less than the mean of its sides."""
    count = math.prod(map(len, others)) if everywhere else EXHAUSTIVE_POINTS // len(F)
    section = cross_section(others, max(count, 2)).T
    below, above = axis.beside_faces(F)
    found = np.zeros(len(below), dtype=bool)
    for rows in row_blocks(np.arange(len(below)), section.shape[1]):
        low, high = below[rows] @ section, above[rows] @ section
        found[rows] = (conductance(low, high) < (low + high) / 2).any(axis=1)
    return np.flatnonzero(found)


def _flux_terms(axis: Axis, D: Field, v: Field | None, floor: float) -> list[Term]:
    """Return the terms of the fluxes along the first axis, given D on its faces."""
    terms = [Term(1.0, axis.leakage(), *(Identity(len(G)) for G in D[1:]))]
    parts: list[tuple[Callable[[Array], Factor], Field]] = [(axis.diffusion, D)]
    if v is not None and len(D[0]):
        v = axis.at_faces(v[0]), *v[1:]
        needed = v[0] * axis.upwind_length, *v[1:]
        parts += [(axis.drift, v), (axis.diffusion, _shortfall(D, needed, floor))]
    for matrix, field in parts:
        for f, *others in zip(*(F.T for F in field), strict=True):
            terms.append(
                Term(1.0, matrix(f), *(from_diagonal(g.copy()) for g in others))
            )
    return terms


def _shortfall(D: Field, needed: Field, floor: float) -> Field:
    """Return a nonnegative field of rank one that is at least ``abs(needed) - D``.

    The shortfall itself has kinks, and so a high rank. This cover is exact when the
    shortfall has rank one, and vanishes on every slice of the grid that has none.
    """
    sizes = tuple(map(len, D[1:]))
    low, high = _row_bounds(needed)
    # `floor` comes from samples, hence the half.
    along = np.maximum(high, -low) - np.maximum(_row_bounds(D)[0], floor / 2)
    along = np.maximum(along, 0)
    varies = any(np.ptp(G, axis=0).any() for G in (*D[1:], *needed[1:]))
    if (
        not varies
        or not 0 < np.count_nonzero(along) * math.prod(sizes) <= _COVER_POINTS
    ):
        return along[:, None], *(np.ones((size, 1)) for size in sizes)
    shares = np.zeros(math.prod(sizes))
    for rows in row_blocks(np.flatnonzero(along), len(shares)):
        want, have = (expand_field([f[0][rows], *f[1:]]) for f in (needed, D))
        gap = np.maximum(np.abs(want) - np.maximum(have, 0), 0).reshape(len(rows), -1)
        along[rows], scaled = _peaks(gap)
        shares = np.maximum(shares, scaled)
    cover = [along]
    for size in sizes:
        peaks, shares = _peaks(shares.reshape(size, -1))
        cover.append(peaks)
    return tuple(vector[:, None] for vector in cover)


def _peaks(matrix: Array) -> tuple[Array, Array]:
    """Return a column and a row whose product is at least a nonnegative matrix."""
    peaks = matrix.max(axis=1)
    return peaks, (matrix / np.where(peaks > 0, peaks, 1)[:, None]).max(axis=0)


def _row_bounds(field: Field) -> tuple[Array, Array]:
    """Bound each slice along the first axis from below and above, term by term."""
    F, *others = field
    low = high = np.ones(F.shape[1])
    for G in others:
        corners = [a * b for a in (low, high) for b in (G.min(axis=0), G.max(axis=0))]
        low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    ends = F * low, F * high
    return np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)


def _anchor(field: Field) -> Field:
    """Rewrite a field as ``a(x) + b(y) + rest``, with the rest of least rank.

    The first two parts cost nothing where they can join the diffusion's terms.
    """
    F, G = field
    scale = term_norms(F, G).sum()
    rest = shorten(F - F[0], G - G[0], scale=_ANCHOR_NOISE * scale)
    if term_norms(*rest).sum() <= _ADDITIVE * scale:
        rest = F[:, :0], G[:, :0]
    return (
        np.column_stack([F @ G[0], np.ones(len(F)), rest[0]]),
        np.column_stack([np.ones(len(G)), (G - G[0]) @ F[0], rest[1]]),
    )
