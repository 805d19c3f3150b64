"""The column sums of a matrix, which tell a chain and its rates of killing.

A sum that is only the round-off of its column counts as zero, as its author meant it.
Any other is found to full relative accuracy, by the error-free extraction of Rump,
Ogita and Oishi (Accurate floating-point summation, part I, 2008).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import EPS, Array
from .links import Links

_ROUNDINGS = 8  # in the making of a column, besides those of adding it up


class Leak(NamedTuple):
    """Column j sums to ``level - killing[j]``. The root is `level` less the decay."""

    level: float
    #: Nonnegative, or None for a chain.
    killing: Array | None = None
    #: The relative error of `killing`, or for a chain the absolute one of `level`.
    error: float = 0.0


def common_value(values: Array, slack: Array | float) -> float | None:
    """Return a number within `slack` of all `values`, 0 or 1 if possible, or None."""
    low, high = np.max(values - slack), np.min(values + slack)
    if low > high:
        return None
    return next((x for x in (0.0, 1.0) if low <= x <= high), float(low + high) / 2)


def find_leak(matrix: sparse.csr_array) -> Leak | None:
    """Recognise a chain, or one that loses mass in continuous or in discrete time."""
    size, columns = matrix.shape[0], matrix.indices
    magnitudes, rough = np.ones(size) @ abs(matrix), np.ones(size) @ matrix
    blur = (2 * size + _ROUNDINGS) * EPS * magnitudes
    if (rough - blur).max() > 1 and common_value(rough, blur) is None:
        return None
    counts = np.bincount(columns, minlength=size)
    noise = EPS * (_ROUNDINGS + np.sqrt(counts)) * magnitudes
    # Multiples of the last place of `carrier` add up exactly, and the rest is tiny.
    carrier = np.ldexp(1.0, np.frexp(magnitudes)[1] + 2)[columns]
    leading = (carrier + matrix.data) - carrier
    exact = np.bincount(columns, leading, size)
    rest = np.bincount(columns, matrix.data - leading, size)
    return _classified(exact, rest, noise, 8 * (EPS * counts) ** 2 * magnitudes)


def links_leak(links: Links) -> Leak | None:
    """Do as `find_leak`, from products alone."""
    noise = links.slack * (links.outflow + np.abs(links.diagonal))
    return _classified(links.diagonal, links.outflow, noise, noise)


def _classified(exact: Array, rest: Array, noise: Array, errors: Array) -> Leak | None:
    """Judge the sums ``exact + rest``, which have these errors."""
    sums = exact + rest
    shared = common_value(sums, noise)
    if shared in (0, 1):
        return Leak(shared)
    for level in (0.0, 1.0):
        killing = (level - exact) - rest
        real = killing > noise
        if (killing >= -noise).all() and (shared is None or not real.all()):
            error = np.max(errors[real] / killing[real], initial=0) + 2 * EPS
            return Leak(level, killing * real, float(error))
    if shared is None:
        return None
    return Leak(shared, None, float(np.max(np.abs(sums - shared) + noise)))
