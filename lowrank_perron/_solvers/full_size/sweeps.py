"""Preconditioned forms of ``(D - B) x = b``, for B nonnegative and D positive.

With ``B / D = L + U``, symmetric Gauss-Seidel solves for ``v = (I - U) D x`` the system
``(I - L)^-1 (I - L - U) (I - U)^-1 v = (I - L)^-1 b``. As Eisenstat (1981) saw, its
product is two triangular solves, and so costs what a product with B does. Terms that
are not assembled have no triangles, and get Jacobi's scaling alone.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._proof.links import Links, MatrixLinks
from ..._superlu import NO_PIVOTING, sparse_lu
from ..._types import Array, Map


class System(NamedTuple):
    """The equation ``product(v) = reduce(b)``, where ``x = expand(v)``."""

    product: Map
    reduce: Map
    expand: Map
    #: The inverse of `expand`.
    contract: Map


def preconditioned(
    links: Links, diagonal: Array, least: float = 0.0
) -> tuple[System, System]:
    """Return the systems of ``diag(diagonal) - B`` and of its transpose.

    They may leave out the entries of ``B / D`` that are below `least`.
    """

    def divided(v: Array) -> Array:
        return v / diagonal

    if not isinstance(links, MatrixLinks):
        return (
            System(
                lambda v: v - links.push(v / diagonal),
                np.copy,
                divided,
                diagonal.__mul__,
            ),
            System(lambda v: v - links.pull(v) / diagonal, divided, np.copy, np.copy),
        )
    lower, upper = _triangles(links, diagonal, least)
    down, up = _substitution(lower, False), _substitution(upper, True)
    down_t, up_t = _substitution(upper.T, False), _substitution(lower.T, True)
    return (
        System(
            functools.partial(_eisenstat, down, up),
            down,
            lambda v: up(v) / diagonal,
            lambda x: diagonal * x - upper @ (diagonal * x),
        ),
        System(
            functools.partial(_eisenstat, down_t, up_t),
            lambda b: down_t(b / diagonal),
            up_t,
            lambda h: h - lower.T @ h,
        ),
    )


def _eisenstat(down: Map, up: Map, v: Array) -> Array:
    middle = up(v)
    image = down(v - middle)
    image += middle
    return image


def _triangles(
    links: MatrixLinks, diagonal: Array, least: float
) -> list[sparse.csr_array]:
    """Return L and U."""
    rates, triangles = links.rates, []
    values = diagonal[rates.indices]
    np.divide(rates.data, values, out=values)
    below, felt = rates.indices < links.targets, values >= least
    for kept in np.flatnonzero(felt & below), np.flatnonzero(felt & ~below):
        starts = kept.searchsorted(rates.indptr).astype(rates.indices.dtype)
        parts = values.take(kept), rates.indices.take(kept), starts
        triangles.append(sparse.csr_array(parts, rates.shape))
    return triangles


def _substitution(triangle: Any, upward: bool) -> Map:
    """Return the solver of ``(I - triangle) x = b``, for a CSR or a CSC triangle.

    scipy's kernel for ``y += T @ x`` goes through the rows or columns in order. Given
    one array for both vectors it is a forward substitution, with nothing to set up and
    several times as fast as SuperLU. It is private, so it is tried before it is used.
    """
    size = triangle.shape[0]
    if (kernel := _kernel(triangle.format)) is None:
        lu = sparse_lu(sparse.identity(size) - triangle, "NATURAL", **NO_PIVOTING)
        assert lu is not None
        return lu.solve

    @functools.cache
    def arrays() -> tuple[Array, Array, Array]:
        starts, indices, values = triangle.indptr, triangle.indices, triangle.data
        if upward:  # numbered backwards, it is a lower triangle
            return (
                starts[-1] - starts[::-1],
                size - 1 - indices[::-1],
                values[::-1].copy(),
            )
        return starts, indices, values

    def solve(b: Array) -> Array:
        x = b[::-1].copy() if upward else b.copy()
        kernel(size, size, *arrays(), x, x)
        return x[::-1] if upward else x

    return solve


@functools.cache
def _kernel(layout: str) -> Any:
    """Return scipy's product in place, or None unless it is seen to substitute."""
    shift, x = sparse.eye(3, k=-1, format=layout), np.ones(3)
    try:
        kernel = getattr(sparse._sparsetools, f"{layout}_matvec")
        kernel(3, 3, shift.indptr, shift.indices, shift.data, x, x)
    except (AttributeError, TypeError, ValueError):
        return None
    return kernel if x.tolist() == [1, 2, 3] else None
