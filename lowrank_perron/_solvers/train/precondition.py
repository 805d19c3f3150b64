"""Inverses of ``sum L[a] (x) W[a, b] (x) R[b]`` less a shift, for cores (n, s, p).

The exact one costs the cube of ``p s``, so it suits small ranks. Two others replace
some of the three factors by their means under the present core, and can be mended on
the slow modes. All work in the precision of their arguments.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..._factored import PANEL
from ..._types import EPS, Array, Map
from .sites import SHORT, Site

_MARGIN = 1e3 * EPS  # keeps an inverse finite, relative to the largest entry
_ADI_SHIFT = 0.3  # of the mean rate of leaving: steps vary little from 0.2 to 0.4


class Means(NamedTuple):
    """The means of each L[a], W[a, b] and R[b] under a core."""

    left: Array
    site: Array
    right: Array


def exact_inverse(left: Array, site: Site, right: Array, shift: float) -> Map:
    """Factorise the operator, as a band along the axis whose entries are blocks."""
    n, order = site.size, left.shape[1] * right.shape[1]
    (a, _, entries), s = site.blocks.shape, right.shape[1]
    ahead = site.blocks.transpose(2, 0, 1) @ right.reshape(len(right), -1)
    pairs = ahead.swapaxes(1, 2).reshape(-1, a) @ left.reshape(a, -1)
    pairs = pairs.reshape(entries, s, s, *left.shape[1:]).swapaxes(2, 3)
    values = pairs.reshape(entries, -1)
    _shift(values, (site.pattern.diagonal, slice(None, None, order + 1)), shift)
    blocks = values.reshape(-1, order, order)
    if n > SHORT:
        return site.pattern.factorise_blocks(blocks)
    matrix = np.zeros((n, order, n, order), blocks.dtype)
    matrix[site.pattern.rows, :, site.pattern.columns] = blocks
    return _dense_inverse(matrix.reshape(n * order, -1))


def alternating_inverse(
    left: Array, site: Site, right: Array, shift: float, means: Means
) -> Map:
    """Solve with the axis joined to one bond, and then to the other.

    With B and C those two operators, and D the axis alone, the operator is about
    ``B + C - D``. So ``(t - B)^-1 (t - D) (t - C)^-1`` is a step of the ADI method. It
    holds the couplings of a short axis exactly, which are as strong as its own moves.
    """
    n, s, p = site.size, right.shape[1], left.shape[1]
    flat = site.dense.reshape(len(left), len(right), n * n)
    on_left = means.right @ flat
    on_right = (means.left @ flat.reshape(len(left), -1)).reshape(len(right), -1)
    halves = _joined(on_left, left, n), _joined(on_right, right, n)
    alone = (means.left @ on_left).reshape(n, n)
    diagonals = [matrix.reshape(-1)[:: len(matrix) + 1] for matrix in (*halves, alone)]
    rate = min(np.abs(d - shift).sum() / len(d) for d in diagonals[:2])
    for diagonal in diagonals:
        diagonal -= shift + _ADI_SHIFT * rate + _MARGIN * abs(shift)
    first, second = map(_inverted, halves)

    def inverse(vector: Array) -> Array:
        middle = alone @ (second @ vector.reshape(n * s, p)).reshape(n, -1)
        turned = middle.reshape(n, s, p).transpose(0, 2, 1).reshape(n * p, s)
        return (first @ turned).reshape(n, p, s).transpose(0, 2, 1).ravel()

    return inverse


def separated_inverse(
    left: Array, site: Site, right: Array, shift: float, means: Means
) -> Map:
    """Turn each bond to the Schur vectors of its mean field, and keep the diagonal.

    What is left is one band for each pair of bond indices, so a long or stiff axis
    costs no more steps than a short one.
    """
    n, s, p = site.size, right.shape[1], left.shape[1]
    V, lefts = _schur_diagonals(left, means.site @ means.right)
    U, rights = _schur_diagonals(right, means.left @ means.site)
    pattern, kept = site.pattern.affordable(s * p)
    blocks = site.blocks[..., kept].transpose(2, 1, 0)
    values = (rights.T @ blocks @ lefts).reshape(len(blocks), -1)
    _shift(values, (pattern.diagonal, slice(None)), shift)
    solve = pattern.factorise(values.T)

    def inverse(vector: Array) -> Array:
        turned = U.T @ (vector.reshape(-1, p) @ V).reshape(n, s, p)
        solved = solve(turned.reshape(n, -1).T).T.reshape(-1, p)
        return (U @ (solved @ V.T).reshape(n, s, p)).ravel()

    return inverse


def slow_pairs(core: Array, count: int) -> tuple[Array, Array]:
    """Return indices in the two bonds, whose ranks by weight have the least sums.

    Correlations are carried by slow modes, so the heavy bond vectors are the slow ones.
    """
    squares = np.square(core).sum(axis=0)
    i, j = ((-squares.sum(axis=k)).argsort(kind="stable") for k in (1, 0))
    a, b = _by_sums(len(i), len(j))
    return i[a[:count]], j[b[:count]]


def with_slow_modes(
    left: Array,
    site: Site,
    right: Array,
    shift: float,
    inverse: Map,
    pairs: tuple[Array, Array],
) -> Map:
    """Solve exactly among some `pairs` of bond vectors, and the rest by `inverse`.

    They are the coarse grid of a two-level method, which keeps the steps few however
    long the train is.
    """
    (i, j), n = pairs, site.size
    products = left.take(j, 1).take(j, 2)[:, None] * right.take(i, 1).take(i, 2)
    blocks = site.dense.reshape(-1, n * n).T @ products.reshape(-1, len(i) ** 2)
    flat, size = blocks.reshape(n, n, len(i), -1).swapaxes(1, 2).ravel(), n * len(i)
    _shift(flat, slice(None, None, size + 1), shift)
    solve = _dense_inverse(flat.reshape(size, size))
    s, p = right.shape[1], left.shape[1]
    places = (np.arange(n)[:, None] * (s * p) + (i * p + j)).ravel()

    def both(vector: Array) -> Array:
        rest = vector.copy()
        rest[places] = 0.0
        image = inverse(rest)
        image[places] += solve(vector[places])
        return image

    return both


@functools.lru_cache(maxsize=64)
def _by_sums(rows: int, columns: int) -> tuple[Array, Array]:
    """Return the places of a matrix, one antidiagonal after another."""
    sums = np.arange(rows)[:, None] + np.arange(columns)
    return np.divmod(sums.ravel().argsort(kind="stable"), columns)


def _dense_inverse(matrix: Array) -> Map:
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), dtype=matrix.dtype)
    lu = getrf(matrix.T, overwrite_a=True)[:2]
    return lambda vector: getrs(*lu, vector, 1)[0]


def _inverted(matrix: Array) -> Array:
    getrf, getri = get_lapack_funcs(("getrf", "getri"), dtype=matrix.dtype)
    lu, pivots, _ = getrf(matrix.T, overwrite_a=True)
    return getri(lu, pivots, PANEL * len(lu), True)[0].T


def _joined(on_axis: Array, on_bond: Array, n: int) -> Array:
    """Return the sum of the Kronecker products of flat matrices with square ones."""
    order = on_bond.shape[1]
    pairs = on_axis.T @ on_bond.reshape(len(on_bond), -1)
    pairs = pairs.reshape(n, n, order, order).transpose(0, 2, 1, 3)
    return np.ascontiguousarray(pairs).reshape(n * order, -1)


def _shift(values: Array, diagonal: tuple[Array, slice] | slice, shift: float) -> None:
    scale = float(np.abs(values[diagonal]).max()) or 1.0
    margin = max(_MARGIN, 10 * np.finfo(values.dtype).eps)
    values[diagonal] -= shift + margin * scale


def _schur_diagonals(matrices: Array, mixture: Array) -> tuple[Array, Array]:
    """Return the Schur vectors of a mixture, and each matrix's diagonal in them."""
    order = matrices.shape[1]
    mixed = (mixture @ matrices.reshape(len(matrices), -1)).reshape(order, order)
    if not np.isfinite(mixed).all():
        raise np.linalg.LinAlgError("A projection of the operator overflowed.")
    gees = get_lapack_funcs("gees", dtype=mixed.dtype)
    vectors = gees(lambda *value: None, mixed, lwork=16 * order)[4]
    return vectors, (vectors * (matrices @ vectors)).sum(axis=1)
