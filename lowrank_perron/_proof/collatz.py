"""A bracket on the Perron root of a Metzler operator, after Collatz and Wielandt.

If ``A y <= high * y`` for a positive y, the root is at most `high`. If
``A z >= low * z`` for a nonnegative z other than zero, it is at least `low`. Neither
needs A to be irreducible (Berman and Plemmons, Nonnegative Matrices, 2.1.11).
"""

from __future__ import annotations

import numpy as np

from .._types import Array
from .links import UNDERFLOW, Links, MatrixLinks
from .wide import Wide


def root_above(links: Links, y: Array, units: Array | None = None) -> float:
    """Return an upper bound of the root, from the vector ``y * 2**units``."""
    if not (np.isfinite(y).all() and y.min() > 0):
        return np.inf
    ratios, errors = _ratios(links, y, units)
    return float(np.nan_to_num(np.max(ratios + errors), nan=np.inf, posinf=np.inf))


def root_below(links: Links, z: Array, units: Array | None = None) -> float:
    """Return a lower bound of the root, from the positive part of ``z * 2**units``."""
    if not (np.isfinite(z).all() and z.max() > 0):
        return -np.inf
    ratios, errors = _ratios(links, np.maximum(z, 0), units)
    with np.errstate(invalid="ignore"):
        least = np.min((ratios - errors)[z > 0])
    return float(least) if np.isfinite(least) else -np.inf


def _ratios(links: Links, x: Array, units: Array | None) -> tuple[Array, Array]:
    """Return ``(A x) / x``, and a bound on the error of each entry."""
    if units is None:
        inflow = links.push(x)
    else:
        assert isinstance(links, MatrixLinks)
        inflow = links.push_wide(Wide(x, units), units)
    with np.errstate(all="ignore"):
        gain, lost = inflow / x, UNDERFLOW * max(1.0, x.max()) / x
        errors = links.slack * (gain + np.abs(links.diagonal)) + lost
        return gain + links.diagonal, errors
