"""The matrix of ``div(D grad u) - div(v u) + r u``, cell by cell, within a shore.

This is the scheme of `transport`, for coefficients and domains that have no short
form. A reflecting shore closes the faces between a cell inside and one outside. An
absorbing shore holds u at zero on the points outside, as a Dirichlet side does.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._operators.assembly import from_bands
from .._types import Array, Shape
from .._validation import check_finite, describe_grid
from .coefficients import Coefficient, as_coefficient
from .finite_volume import Axis, check_diffusion, conductance

_BYTES_A_CELL_AND_AXIS = 100  # two bands, their copies in CSR form, and work arrays


def require_raster(shape: Shape) -> None:
    """Raise MemoryError unless the matrix of such a grid can be built."""
    require_memory(
        _BYTES_A_CELL_AND_AXIS * len(shape) * math.prod(shape),
        f"A mask or a coefficient of high rank on a {describe_grid(shape)}",
        "Use a coarser grid, or smooth coefficients and no mask.",
    )


def find_domain(
    mask: Any, points: tuple[Array, ...], coefficients: Sequence[Coefficient | None]
) -> Array | None:
    """Return where the mask is true and no coefficient is missing; None for all."""
    shape = tuple(map(len, points))
    missing = [c.missing for c in coefficients if c and c.missing is not None]
    if mask is None and not missing:
        return None
    require_raster(shape)
    inside = np.ones(shape, dtype=bool)
    if mask is not None:
        values = as_coefficient(mask, "mask", points).values()
        inside = values == 1
        if not (inside | (values == 0) | np.isnan(values)).all():
            raise ValueError(
                "mask must be True inside the domain and False outside, but holds "
                "other values. Pass a comparison, such as height > 0."
            )
    for cells in missing:
        inside &= ~cells
    if not inside.any():
        raise ValueError(
            "No cell is left in the domain: each is False in mask, or masked or NaN in "
            "a coefficient. mask is True inside, unlike the mask of a masked array."
        )
    return None if inside.all() else inside


def raster_matrix(
    axes: Sequence[Axis],
    diffusion: Coefficient,
    velocity: Sequence[Coefficient | None],
    growth: Coefficient,
    inside: Array | None,
    absorbing: bool,
) -> sparse.csr_array:
    """Return the matrix on ``X.ravel()``, in which no cell outside has a neighbour."""
    shape = growth.shape
    require_raster(shape)
    if inside is None:
        inside = np.ones(shape, dtype=bool)
    D = _values_inside(diffusion, inside)
    check_diffusion(D.min(), D.max())
    np.maximum(D, 0, out=D)
    bands: dict[int, Array] = defaultdict(lambda: np.zeros(shape))
    bands[0] = diagonal = _values_inside(growth, inside)
    for k, (axis, component) in enumerate(zip(axes, velocity, strict=True)):
        v = _values_inside(component, inside) if component else np.zeros(shape)
        lines = [np.moveaxis(field, k, -1) for field in (D, v, inside)]
        stride = math.prod(shape[k + 1 :])
        for sources, targets, loss, gain in _moves(axis, absorbing, *lines):
            np.moveaxis(diagonal, k, -1)[..., sources] -= loss
            for shift in np.unique(sources - targets):
                band = np.moveaxis(bands[int(shift) * stride], k, -1)
                chosen = sources - targets == shift
                band[..., sources[chosen]] += gain[..., chosen]
        np.moveaxis(diagonal, k, -1)[...] += axis.leakage().diagonal()
    # The root of a Metzler matrix is at least each diagonal entry. A cell outside
    # decays faster than that, so it can neither carry the dominant mode nor tie it.
    diagonal[~inside] = -2 * np.abs(diagonal[inside]).max() or -1.0
    return from_bands(bands, math.prod(shape))


def _values_inside(coefficient: Coefficient, inside: Array) -> Array:
    values = np.where(inside, coefficient.values(), 0.0)
    check_finite(values, coefficient.name)
    return values


def _moves(
    axis: Axis, absorbing: bool, D: Array, v: Array, inside: Array
) -> list[tuple[Array, Array, Array, Array]]:
    """Return the moves up and down the last axis: sources, targets, and both rates.

    The rates differ where the cells differ in size, and where mass is absorbed.
    """
    moves = []
    for direction, sources, targets in axis.crossings():
        is_side = (targets < 0) | (targets == axis.size)
        targets = np.where(is_side, sources, targets)
        here, there = inside[..., sources], inside[..., targets]
        # Where u is held at zero, the coefficients are those of the cell itself.
        own_D, own_v = D[..., sources], v[..., sources]
        speed = direction * (own_v + np.where(there, v[..., targets], own_v)) / 2
        spreading = np.maximum(
            conductance(own_D, np.where(there, D[..., targets], own_D)),
            axis.upwind_length * np.abs(speed),
        )
        flux = spreading / axis.step**2 + speed / (2 * axis.step)
        flux *= here if absorbing else here & there
        gain = flux * (there & ~is_side) / axis.cells[targets]
        moves.append((sources, targets, flux / axis.cells[sources], gain))
    return moves
