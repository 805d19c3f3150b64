"""The arguments that a caller of ``scipy.sparse.linalg.eigs`` brings along."""

from __future__ import annotations

import numbers
from typing import Any

from .._validation import check_number
from .._warnings import warn

_JUST_LEFT = 1e-2, 1e-6  # relative and absolute: such a shift still means the root


def check_selection(k: Any, which: Any, sigma: Any) -> None:
    """Raise an error unless these ask for the one eigenpair that is computed."""
    if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k != 1:
        raise ValueError(
            f"k must be 1, got {k!r}: only the dominant eigenmatrix is nonnegative. "
            "For its number of terms pass rank, and for several eigenpairs use "
            "scipy.sparse.linalg.eigs."
        )
    if sigma is not None:
        check_number(sigma, "sigma")
    # Beside sigma, "LM" asks for the eigenvalue nearest to it.
    known = ("LR", "LA") if sigma is None else ("LR", "LA", "LM")
    if not isinstance(which, str) or which not in known:
        raise ValueError(
            f'which must be "LR", got {which!r}: the eigenvalue found is the '
            "rightmost, which for a nonnegative matrix is also of largest modulus. "
            "For the leftmost pass -A, and for others use scipy.sparse.linalg.eigs."
        )


def compare_with_sigma(sigma: float | None, eigenvalue: float) -> None:
    """Warn if `sigma` is so far left that it may have meant another eigenvalue."""
    if sigma is None:
        return
    if eigenvalue - sigma > max(_JUST_LEFT[0] * abs(eigenvalue), _JUST_LEFT[1]):
        warn(
            f"sigma={sigma:g} lies left of the eigenvalue returned, {eigenvalue:.6g}, "
            "which is the rightmost and may not be the nearest. Leave sigma out, or "
            "for an interior eigenvalue use scipy.sparse.linalg.eigs."
        )
