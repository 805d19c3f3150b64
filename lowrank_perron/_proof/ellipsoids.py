"""A bound on every entry of a train, with round-off included.

An entry is ``G1[i] @ G2[j] @ ... @ Gd[k]``. Suppose that each product of the first few
factors is ``z @ M`` for some z of norm at most one: it lies in an ellipsoid. Then the
next ones lie in the ellipsoid of M', provided that for every slice ::

    M @ G[i] = Q[i] @ M',  with a spectral norm of Q[i] of at most one.

The last M is a number, and bounds the entries. This module verifies those relations, so
the bound holds however well or badly `covers` chose the ellipsoids.

References
----------
N. J. Higham, Accuracy and Stability of Numerical Algorithms, sections 3.5 and 10.1.
K. Ozaki, T. Ogita, S. Oishi and S. M. Rump, Error-free transformations of matrix
multiplication, Numerical Algorithms 59 (2012).
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from .._factored import triangle
from .._results import cores as tt
from .._types import EPS, TINY, Array
from .covers import (
    FLOOR,
    Cover,
    Enclosure,
    column_norms,
    covering,
    margin,
    refocused,
    spreads,
)

_FIRST_SLACK = 1e-6  # by which a squared norm may pass one, doubled until it is proved
_GAIN = 1.2  # the factor by which a pass must lower the bound to earn another


def largest_entry(x: tt.Cores, enough: float = math.inf) -> float:
    """Bound the magnitudes of the entries. Try harder while above `enough`."""
    return largest_enclosed([functools.partial(_exact, core) for core in x], enough)


def largest_enclosed(cores: Sequence[Enclosure], enough: float = math.inf) -> float:
    """Do as `largest_entry`, for every train within the errors of these cores."""
    best = math.inf
    errors = np.errstate(over="raise", invalid="raise", divide="raise")
    with errors, contextlib.suppress(ArithmeticError, linalg.LinAlgError):
        reaches = spreads(cores)
        while True:
            bound, covers = _swept(cores, reaches)
            best, before = min(best, bound), best
            if best <= enough or not _GAIN * bound < before:
                break
            reaches = refocused(cores, covers)
    return best


def _swept(
    cores: Sequence[Enclosure], reaches: list[Array]
) -> tuple[float, list[Cover]]:
    """Return the bound, and how each ellipsoid was chosen."""
    M, covers, growth, exponent = np.ones((1, 1)), [], 1.0, 0
    for make, reach in zip(cores, reaches, strict=True):
        # Powers of two bring M's columns to one size, which `_halves` needs.
        powers = np.frexp(column_norms(M))[1]
        M, (core, error) = np.ldexp(M, -powers), make()
        tops = np.maximum(np.abs(core), error).max(axis=(1, 2))
        shift = int((powers + np.frexp(tops + TINY)[1]).max())
        slices, errors = (
            np.ldexp(a.transpose(1, 0, 2), (powers - shift)[:, None])
            for a in (core, error)
        )
        # This bounds the columns of M times the errors.
        blur = (column_norms(M) @ errors).max(axis=0)
        noise = EPS * np.abs(slices).max(axis=(0, 1)) + blur
        # Round-off is covered by a box around the ellipsoid, of these half-widths.
        covers.append(cover := covering(M @ slices, reach))
        tight = cover.ellipsoid
        box = (
            margin(len(blur), len(cores)) * (EPS * column_norms(tight) + noise) + FLOOR
        )
        wider = triangle(np.vstack([tight, np.diag(box)]))
        growth, power = math.frexp(growth * _growth(M, slices, blur, box, wider))
        M, exponent = tt.near_one(wider, exponent + shift + power)
    bound = math.ldexp(growth * abs(M.item()), exponent)
    return math.nextafter(bound * (1 + 4 * EPS * len(cores)), math.inf), covers


def _growth(M: Array, slices: Array, blur: Array, box: Array, wider: Array) -> float:
    """Bound the spectral norm of ``M @ G @ inv(wider)`` for every slice G.

    With D the diagonal of `box`, write ``M G = Q wider + E`` and ``D = K wider + F``.
    The matrix in question is ``[I, E / D] @ [Q; D inv(wider)]``, and the lower block is
    ``inv(I - F / D) @ K``. So it takes the norm of ``[Q; K]``, and two small ones.
    """
    left, right = _halves(M), _halves(wider.T)

    def divided(image: Array, small: Array, error: Array) -> tuple[Array, float]:
        Q = blas.dtrsm(1.0, wider, image + small, side=1)
        back, rest, more = _product(_halves(Q), right)
        gaps = column_norms(image - back), column_norms(small - rest)
        miss = column_norms((image - back) + (small - rest)) + EPS * sum(gaps)
        share = float(np.linalg.norm((miss + error + more) / box))
        if not math.isfinite(share):
            raise FloatingPointError
        return Q.T @ Q, share

    base, miss = divided(np.diag(box), 0 * wider, 0 * box)
    square, worst, identity = 1 + _FIRST_SLACK, 0.0, np.eye(len(box))
    for G in slices:
        image, small, error = _product(left, _halves(G.T))
        gram, excess = divided(image, small, error + blur)
        worst = max(worst, excess)
        while lapack.dpotrf(square * identity - gram - base)[1]:
            square += square - 1
    # The round-off of the Gram matrices, of Cholesky's method, and of the norms here.
    roundoff = 1 + 4 * EPS * (len(M) + len(box) + 4) ** 2
    room = max(1 - roundoff * miss, 0.0)  # none is a division by zero, and no bound
    return roundoff * math.sqrt(square) * math.hypot(1, worst) / room


def _halves(rows: Array) -> tuple[Array, Array]:
    """Split off leading bits, so few that inner products of such rows are exact."""
    bits = (52 - rows.shape[1].bit_length()) // 2
    sizes = np.maximum(np.abs(rows).max(axis=1, keepdims=True), FLOOR)
    carrier = np.ldexp(1.5, np.frexp(sizes)[1] + 52 - bits)
    leading = (rows + carrier) - carrier
    return leading, rows - leading


def _product(
    left: tuple[Array, Array], right: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Return ``left @ right.T`` in two parts, and the norms of its columns' errors."""
    (a, da), (b, db) = left, right
    sizes = np.abs(db) @ column_norms(a) + np.abs(b + db) @ column_norms(da)
    return a @ b.T, a @ db.T + da @ (b + db).T, EPS * (a.shape[1] + 2) * sizes


def _exact(core: Array) -> tuple[Array, Array]:
    return core, np.zeros(core.shape)
