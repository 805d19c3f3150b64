"""The Collatz-Wielandt check of `factored`, on three axes, one slice at a time.

If ``(s - A) Y > 0`` everywhere, the root is below s where Y is positive, and at least s
where Y has a negative entry. With the middle index fixed, a train of three cores is a
matrix in two factors, whose entries are bounded by blocks. For smooth cores that costs
about ``n**2`` operations on a grid of ``n**3`` states, and the memory of a few cores.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._factored import dense_svd
from .._operators.factor import Factor, Identity
from .._operators.terms import Term
from .._results import cores as tt
from .._types import EPS, Array
from .entries import largest, least_entry
from .magnitudes import SIGN_NOISE, Magnitudes


def side_of_root(
    terms: Sequence[Term], shift: float, Y: tt.Cores, misfit: float = 0.0
) -> int:
    """Return -1 if the root is proved below `shift`, 1 if not below, or else 0.

    The terms have their axes in the order of Y, and their sum is Metzler. The answer
    holds for any such operator within `misfit` of it, in each row.
    """
    if not all(np.isfinite(core).all() for core in Y):
        return 0
    if not _has_positive_deficit(terms, shift, Y, misfit):
        return 0
    first, last, is_positive = Y[0][0], Y[2][..., 0].T, True
    for middle in Y[1].transpose(1, 0, 2):
        noise = 2 * EPS * sum(middle.shape) * _height(first, middle, last)
        least = least_entry(first @ middle, last, noise)
        if least.state:
            i, k = least.state
            if first[i] @ middle @ last[k] < -noise:
                return 1
            is_positive = False
    return -int(is_positive)


def _has_positive_deficit(
    terms: Sequence[Term], shift: float, Y: tt.Cores, misfit: float
) -> bool:
    """Check ``(shift - A) Y > 0``.

    The images of each outer core get an orthonormal basis, in which the large terms
    cancel at once. Neither basis is trusted: what it loses is measured.
    """
    shape, (r, n, s) = tt.shape(Y), Y[1].shape
    identities = list(map(Identity, shape))
    parts = [Term(shift, *identities), *(term.scaled(-1.0) for term in terms)]
    cores = Y[0][0], Y[1].transpose(1, 0, 2).reshape(n, r * s), Y[2][..., 0].T
    U, lefts = _in_basis([term.left for term in parts], cores[0])
    V, rights = _in_basis([term.right for term in parts], cores[2])
    heights = [largest(cores[0]), largest(cores[1]).reshape(r, s), largest(cores[2])]
    noise, middles = misfit * heights[0] @ heights[1] @ heights[2], []
    for term in parts:
        (left, lost, wide), (_, missed, tall) = lefts[term.left], rights[term.right]
        sizes = [Magnitudes.of(factor) for factor in term.factors]
        # The round-off of the three images, and the negative entries taken for zero.
        rounding = EPS * sum(size.most for size in sizes) + SIGN_NOISE
        norm = math.prod(float(size.rows.max()) for size in sizes)
        error = rounding * norm * (heights[0] @ heights[1] @ heights[2])
        middle = term.factors[1] @ cores[1]
        peaks = largest(middle).reshape(r, s)
        error += lost @ peaks @ (tall + missed) + wide @ peaks @ missed
        error += EPS * (len(parts) * s + r + U.shape[1] + 2) * (wide @ peaks @ tall)
        noise += abs(term.weight) * error
        middles.append((term.weight * left, middle.reshape(n, r, s)))
    stacked = np.hstack([rights[term.right][0] for term in parts]).T
    for j in range(n):
        core = np.hstack([left @ middle[j] for left, middle in middles]) @ stacked
        if least_entry(U @ core, V, 2 * noise).state:
            return False
    return True


def _in_basis(
    factors: Sequence[Factor], core: Array
) -> tuple[Array, dict[Factor, tuple[Array, Array, Array]]]:
    """Return a basis of the images of `core`, and for each factor three arrays.

    They are its image's coordinates, and for each column a bound on what those miss,
    and one on the magnitudes that are added up in expanding them.
    """
    images = {factor: factor @ core for factor in factors}
    scaled = [image / (np.abs(image).max() or 1.0) for image in images.values()]
    basis, values, _ = dense_svd(np.hstack(scaled))
    basis, found = basis[:, values > EPS * values[0]], {}
    for factor, image in images.items():
        coordinates = basis.T @ image
        sizes = largest(np.abs(basis) @ np.abs(coordinates))
        lost = largest(image - basis @ coordinates) + EPS * basis.shape[1] * sizes
        found[factor] = coordinates, lost, sizes
    return basis, found


def _height(first: Array, middle: Array, last: Array) -> float:
    return float(largest(first) @ np.abs(middle) @ largest(last))
