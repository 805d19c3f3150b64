"""Growth, diffusion and drift in a box, by vertex-centred finite volumes.

Each point has a cell, and each face between two cells carries the flux
``-D du/dx + v u`` by central differences. Coefficients of low rank give Kronecker terms
(`transport`); any others, and a domain with a shore, give a matrix (`raster`).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._memory import require_memory
from .._operators.grid import GridOperator
from .._operators.terms import Term, check_range
from .._recovery.assembled import _Assembled
from .._types import Array, Shape
from .._validation import check_grid_shape
from .coefficients import Coefficient, as_coefficient
from .finite_volume import make_axes
from .raster import find_domain, raster_matrix
from .transport import transport_terms

_BYTES_A_POINT = 400  # of an axis: its fluxes as they are listed, sorted and merged


class _GrowthDiffusion(GridOperator):
    """A discretised differential operator, which knows where its points lie."""

    mask = None

    def __init__(self, terms: tuple[Term, ...], points: tuple[Array, ...]) -> None:
        super().__init__(tuple(map(len, points)))
        self._terms = terms
        self.coordinates = points


class _RasterDiffusion(_Assembled):
    """The same, where a shore or a coefficient has no short form."""

    def __init__(
        self, matrix: Any, points: tuple[Array, ...], mask: Array | None
    ) -> None:
        super().__init__(matrix, tuple(map(len, points)))
        self.coordinates, self.mask = points, mask


def growth_diffusion(
    grid_shape: Shape,
    diffusion: Any,
    growth: Any,
    *,
    boundary: Any = "neumann",
    extent: Any = None,
    velocity: Any = None,
    mask: Any = None,
    mask_boundary: str = "neumann",
) -> _GrowthDiffusion | _RasterDiffusion:
    """Discretise ``div(D grad u) - div(v u) + r u`` in a box, or in a part of it.

    ``X[i, j]`` stands for ``u(x[i], y[j])``, and likewise on more axes. The matrix is
    Metzler, and the scheme is of second order wherever the grid resolves the drift.

    Parameters
    ----------
    grid_shape : tuple of int
        The number of unknowns along each of two or more axes.
    diffusion : coefficient
        D, nonnegative; where it is zero there is a wall. A coefficient is a number;
        an array of values at the points, whose shape is the grid's or has 1 for some
        sizes; a function ``f(x, y, ...)`` of arrays of one shape; or a tuple
        ``(F, G, ...)`` of one factor an axis, which stands for the sum of the outer
        products of their columns, as a `LowRankMatrix` does.
    growth : coefficient
        r, of either sign.
    boundary : condition, or a tuple with one item an axis
        An item is a condition, or a pair of them for its low and high sides. A
        condition is ``"neumann"`` (no total flux, drift included), ``"dirichlet"``
        (u is zero), ``("robin", a)`` (the total outward flux is ``a * u``) or
        ``"periodic"``.
    extent : tuple, optional
        For each axis a length L, meaning the interval (0, L), or an interval. By
        default every length is 1.
    velocity : tuple of coefficients, optional
        The component of v along each axis.
    mask : array_like of bool, or function, optional
        True at the points inside the domain. A point that is masked or NaN in an
        array of coefficients is outside too.
    mask_boundary : {"neumann", "dirichlet"}
        Whether the shore reflects (no flux between a point inside and one outside) or
        absorbs (u is zero at the points outside). The sides of the box keep
        `boundary`. Along a curved shore the scheme is of first order.

    Returns
    -------
    GridOperator
        With the further attributes ``coordinates``, the vectors ``(x, y, ...)``, and
        ``mask``, the points inside or None if all are. Neumann and Robin sides carry
        points; Dirichlet sides lie one step outside them.

    Raises
    ------
    ValueError
        If a function on more than 2**22 points is not of low rank.

    Notes
    -----
    A mask, or an array of high rank, gives an operator without Kronecker terms, which
    is solved at full size. Points outside the mask have no neighbours, and decay
    faster than the dominant mode, which is zero there.

    Up to 2**22 points a function is evaluated everywhere. On a larger grid it is
    sampled, and a patch narrower than 1/2000 of the side (1/160 on three axes) can be
    missed: give such a patch by its factors.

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
    >>> growth_diffusion((1000,) * 3, 0.01, lambda x, y, z: np.exp(-x - y - z))
    <GridOperator on a 1000 by 1000 by 1000 grid, 4 terms>
    >>> growth_diffusion((3, 3), 1, 0, mask=lambda x, y: x + y < 1.2).mask
    array([[ True,  True,  True],
           [ True,  True, False],
           [ True, False, False]])
    """
    shape = check_grid_shape(grid_shape)
    require_axes(shape, f"grid_shape={shape}")
    if not isinstance(mask_boundary, str) or mask_boundary not in (
        "neumann",
        "dirichlet",
    ):
        raise ValueError(
            'mask_boundary must be "neumann" (the shore reflects) or "dirichlet" (it '
            f"absorbs), got {mask_boundary!r}."
        )
    axes = make_axes(shape, extent, boundary)
    points = tuple(axis.points for axis in axes)
    D = as_coefficient(diffusion, "diffusion", points)
    r = as_coefficient(growth, "growth", points)
    v = _check_velocity(velocity, points)
    inside = find_domain(mask, points, [D, r, *v])
    with np.errstate(over="ignore"):
        operator: _GrowthDiffusion | _RasterDiffusion
        if inside is None and (terms := transport_terms(axes, D, v, r)):
            operator = _GrowthDiffusion(terms, points)
        else:
            matrix = raster_matrix(axes, D, v, r, inside, mask_boundary == "dirichlet")
            operator = _RasterDiffusion(matrix, points, inside)
    check_range(operator._magnitude(), "this equation")
    return operator


def require_axes(shape: Shape, what: str) -> None:
    """Raise MemoryError unless a stencil along each of these axes can be built."""
    require_memory(_BYTES_A_POINT * sum(shape), what, "Use a coarser grid.")


def _check_velocity(
    velocity: Any, points: tuple[Array, ...]
) -> list[Coefficient | None]:
    count = len(points)
    if velocity is None:
        return [None] * count
    is_array = isinstance(velocity, np.ndarray) and velocity.ndim in (1, count + 1)
    if not (is_array or isinstance(velocity, tuple | list)) or len(velocity) != count:
        raise TypeError(
            f"velocity must be a {'pair' if count == 2 else 'tuple'} with a component "
            "for each axis: a number, an array, a tuple of factors or a function. Use "
            "0 for an axis without drift."
        )
    return [as_coefficient(v, f"velocity[{k}]", points) for k, v in enumerate(velocity)]
