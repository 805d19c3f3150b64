"""Growth, diffusion and drift on a rectangle, by vertex-centred finite volumes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._memory import require_memory
from .._operators.factor import Factor, Identity, from_diagonal
from .._operators.grid import GridOperator
from .._operators.terms import Term, diagonal_terms, merge
from .._recovery.cross import Field, row_blocks, spread
from .._types import Array, Shape
from .._validation import check_grid_shape
from .coefficients import (
    EXHAUSTIVE_POINTS,
    as_field,
    shorten,
    term_norms,
)
from .finite_volume import Axis, make_axes

# Diffusion is kept this far above the least that makes the matrix Metzler. At the
# limit itself mass could move only downstream, and the matrix would be reducible.
_UPWIND_MARGIN = 1.001


class _GrowthDiffusion(GridOperator):
    """A discretised differential operator, which knows where its points lie."""

    def __init__(self, terms: tuple[Term, ...], x: Array, y: Array) -> None:
        super().__init__((len(x), len(y)))
        self._terms = terms
        self.coordinates = x, y


def growth_diffusion(
    grid_shape: Shape,
    diffusion: Any,
    growth: Any,
    *,
    boundary: Any = "neumann",
    extent: Any = (1, 1),
    velocity: Any = None,
) -> _GrowthDiffusion:
    """Discretise ``div(D grad u) - div(v u) + r u`` on a rectangle.

    ``X[i, j]`` stands for ``u(x[i], y[j])``. The matrix is Metzler, and the scheme
    is of second order wherever the grid resolves the drift.

    Parameters
    ----------
    grid_shape : (int, int)
        The number of unknowns along x and along y.
    diffusion : coefficient
        D, nonnegative. A coefficient is a number, an (m, n), (m, 1) or (1, n) array
        of values at the points, a tuple ``(F, G)`` or `LowRankMatrix` standing for
        ``F @ G.T``, or a function ``f(x, y)`` of two arrays of one shape.
    growth : coefficient
        r, of either sign.
    boundary : condition, or a pair of them, or a pair of pairs
        One condition for all sides, ``(x_sides, y_sides)``, or
        ``((x_low, x_high), (y_low, y_high))``. A condition is ``"neumann"`` (no
        total flux, drift included), ``"dirichlet"`` (u is zero), ``("robin", a)``
        (the total outward flux is ``a * u``) or ``"periodic"``.
    extent : pair
        For each axis a length L, meaning the interval (0, L), or an interval.
    velocity : pair of coefficients, optional
        The components of v along x and y.

    Returns
    -------
    GridOperator
        With the further attribute ``coordinates``, the vectors ``(x, y)``. Neumann
        and Robin sides carry points; Dirichlet sides lie one step outside them.

    Raises
    ------
    ValueError
        If a function on more than 2**22 points has rank above 128.

    Notes
    -----
    Up to 2**22 points a function is evaluated everywhere. On a larger grid it is
    sampled, and a patch narrower than 1/2000 of the side in both directions can be
    missed: give such a patch as a factor pair.

    Drift takes central differences. Where ``abs(v) * h / 2`` exceeds D, which would
    make an entry negative, diffusion is added along that axis, and the scheme is
    of first order there.

    Examples
    --------
    >>> import numpy as np
    >>> from lowrank_perron import growth_diffusion
    >>> op = growth_diffusion(
    ...     (3, 5), 0.1, lambda x, y: np.sin(x * y), boundary=("dirichlet", "neumann")
    ... )
    >>> op.coordinates
    (array([0.25, 0.5 , 0.75]), array([0.  , 0.25, 0.5 , 0.75, 1.  ]))
    """
    shape = check_grid_shape(grid_shape)
    require_memory(400 * sum(shape), f"grid_shape={shape}", "Use a coarser grid.")
    axes = make_axes(shape, extent, boundary)
    points = axes[0].points, axes[1].points
    D = as_field(diffusion, "diffusion", points)
    floor = _check_nonnegative(D)
    vx, vy = _check_velocity(velocity, points)
    along_x = _transport_terms(axes[0], D, vx, floor)
    along_y = _transport_terms(axes[1], D[::-1], vy and vy[::-1], floor)
    transport = merge(along_x + [term.swapped() for term in along_y])
    r = as_field(growth, "growth", points)
    choices = (merge([*transport, *diagonal_terms(*form)]) for form in (r, _anchor(r)))
    return _GrowthDiffusion(min(choices, key=len), *points)


def _check_nonnegative(D: Field) -> float:
    """Return the least value of D: everywhere, or over samples of a large grid."""
    F, G = (
        factor[np.unique(np.r_[spread(len(factor), count), _extremes(factor)])]
        for factor, count in zip(D, _sample_counts(D), strict=True)
    )
    blocks = (F[rows] @ G.T for rows in row_blocks(np.arange(len(F)), len(G)))
    ranges = np.array([(block.min(), block.max()) for block in blocks])
    lowest, highest = ranges[:, 0].min(), ranges[:, 1].max()
    if lowest < -2e-6 * highest:  # beyond what compression can do to a zero
        raise ValueError(
            f"diffusion must be nonnegative, but reaches {lowest:.6g}. Check its sign, "
            "or clip it at zero."
        )
    return max(float(lowest), 0.0)


def _sample_counts(field: Field) -> Shape:
    F, G = field
    if F.shape[1] == 1:  # a product is least and greatest where its factors are
        return 2, 2
    return (len(F), len(G)) if len(F) * len(G) <= EXHAUSTIVE_POINTS else (2048, 2048)


def _extremes(factor: Array) -> Array:
    return np.r_[factor.argmin(axis=0), factor.argmax(axis=0)]


def _check_velocity(velocity: Any, points: tuple[Array, Array]) -> list[Field | None]:
    if velocity is None:
        return [None, None]
    is_array = isinstance(velocity, np.ndarray) and velocity.ndim in (1, 3)
    if not (is_array or isinstance(velocity, tuple | list)) or len(velocity) != 2:
        raise TypeError(
            "velocity must be a pair (vx, vy), each a number, an array, a factor pair "
            "or a function of (x, y). Use 0 for an axis without drift."
        )
    return [as_field(v, f"velocity[{axis}]", points) for axis, v in enumerate(velocity)]


def _transport_terms(axis: Axis, D: Field, v: Field | None, floor: float) -> list[Term]:
    """Return the terms of the fluxes along the first axis of the fields."""
    terms = [Term(1.0, axis.leakage(), Identity(len(D[1])))]
    D = axis.at_faces(D[0]), D[1]
    parts: list[tuple[Callable[[Array], Factor], Field]] = [(axis.diffusion, D)]
    if v is not None and len(D[0]):
        v = axis.at_faces(v[0]), v[1]
        needed = v[0] * (_UPWIND_MARGIN * axis.step / 2), v[1]
        parts += [(axis.drift, v), (axis.diffusion, _shortfall(D, needed, floor))]
    for matrix, (F, G) in parts:
        for f, g in zip(F.T, G.T, strict=True):
            terms.append(Term(1.0, matrix(f), from_diagonal(g.copy())))
    return terms


def _shortfall(D: Field, needed: Field, floor: float) -> Field:
    """Return a nonnegative field of rank one that is at least ``abs(needed) - D``.

    The shortfall itself has kinks, and so a high rank. This cover is exact when the
    shortfall has rank one, and vanishes on every grid line that has none.
    """
    m, n = len(D[0]), len(D[1])
    low, high = _row_bounds(needed)
    # `floor` comes from samples, hence the half.
    along = np.maximum(high, -low) - np.maximum(_row_bounds(D)[0], floor / 2)
    along, across = np.maximum(along, 0), np.ones(n)
    varies = np.ptp(D[1], axis=0).any() or np.ptp(needed[1], axis=0).any()
    if varies and np.count_nonzero(along) * n <= 16 * EXHAUSTIVE_POINTS:
        across = np.zeros(n)
        for rows in row_blocks(np.flatnonzero(along), n):
            gap = np.abs(needed[0][rows] @ needed[1].T)
            gap = np.maximum(gap - np.maximum(D[0][rows] @ D[1].T, 0), 0)
            along[rows] = peaks = gap.max(axis=1)
            shares = gap / np.where(peaks > 0, peaks, 1)[:, None]
            across = np.maximum(across, shares.max(axis=0))
    return along.reshape(m, 1), across.reshape(n, 1)


def _row_bounds(field: Field) -> tuple[Array, Array]:
    """Bound each row of a field from below and above, term by term."""
    F, G = field
    ends = F * G.min(axis=0), F * G.max(axis=0)
    return np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)


def _anchor(field: Field) -> Field:
    """Rewrite a field as ``a(x) + b(y) + rest``, with the rest of least rank.

    The first two parts cost nothing where they can join the diffusion's terms.
    """
    F, G = field
    rest = shorten(F - F[0], G - G[0], scale=64 * term_norms(F, G).sum())
    if term_norms(*rest).sum() <= 1e-13 * term_norms(F, G).sum():
        rest = F[:, :0], G[:, :0]
    return (
        np.column_stack([F @ G[0], np.ones(len(F)), rest[0]]),
        np.column_stack([np.ones(len(G)), (G - G[0]) @ F[0], rest[1]]),
    )
