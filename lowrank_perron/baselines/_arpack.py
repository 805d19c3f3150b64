"""ARPACK on the full problem: matrix-free, or shifted and inverted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from .._operators.grid import GridOperator
from .._solvers.monitor import Monitor
from .._superlu import sparse_lu
from .._types import EPS, Array
from .._validation import check_count, check_number, check_positive, check_rng
from ._common import (
    ROUNDOFF,
    Outcome,
    check_operator,
    diagonal_floor,
    norm,
    positive_start,
    require_full_size,
)
from ._power import run_power

DEFAULT_TOL = 1e-14
DEFAULT_MAXITER = 1000

_BASIS = 20  # ARPACK's default; a problem no larger is solved densely
_LU_FILL = 6  # floats a state and a doubling, for a five-point stencil: the mildest
_PIVOT_THRESHOLD = 0.01  # pivots only if a sigma left of the root calls for it
_FALLBACK_STEPS = 200  # of the power method, to have something to return
_SHIFT_MARGIN = math.sqrt(EPS)  # keeps the shifted matrix clear of singular
_WRONG_SIGN = 1e-6  # of the largest entry: more than round-off would leave

Product = Callable[[Array], Array]


def eigs(
    A: GridOperator,
    *,
    shift_invert: bool = False,
    sigma: float | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = DEFAULT_MAXITER,
    rng: Any = None,
) -> tuple[float, Array]:
    """Find the rightmost eigenpair at full size with ``scipy.sparse.linalg.eigs``.

    Parameters
    ----------
    A : GridOperator
        An operator whose rightmost eigenvalue is real, as a Metzler operator's is.
    shift_invert : bool
        If False, use products with A alone. If True, assemble A and factor
        ``sigma * I - A``, which is far faster for a stiff, sparse operator.
    sigma : float, optional
        The shift; giving one implies `shift_invert`. The eigenvalue nearest to it is
        found, so it should lie right of the root. The default is just right of
        Gershgorin's bound, which is always safe.
    tol : float
        ARPACK's relative tolerance.
    maxiter : int
        The most restarts.
    rng : None, int, Generator or RandomState
        The source of the positive start.

    Returns
    -------
    eigenvalue : float
        The Rayleigh quotient of X.
    X : (m, n) ndarray
        The eigenmatrix: real, of unit Frobenius norm, with its largest entry positive.
        Entries near zero may be negative by round-off.

    Raises
    ------
    MemoryError
        If the Krylov basis, or the matrix and its LU factors, would not fit.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` ends the run. ARPACK then has no iterate to give, and a short
        run of the power method is returned. Also if the eigenmatrix found is complex
        or has both signs.

    Notes
    -----
    ARPACK promises a small residual only. Under strong drift the operator is so far
    from normal that a number well right of the root has one too, and may be returned.
    Its eigenmatrix usually has both signs. A `sigma` closer to the root helps.

    Examples
    --------
    >>> from lowrank_perron import baselines, gallery
    >>> eigenvalue, X = baselines.eigs(gallery.patchy_habitat(100), shift_invert=True)
    >>> round(eigenvalue, 7), X.shape
    (7.7461547, (100, 100))
    """
    if not isinstance(shift_invert, bool | np.bool_):
        raise TypeError(
            f"shift_invert must be True or False, got {shift_invert!r}. "
            "Pass a shift as sigma."
        )
    return run_eigs(
        check_operator(A),
        check_positive(tol, "tol"),
        check_count(maxiter, "maxiter"),
        check_rng(rng),
        shift_invert=shift_invert or sigma is not None,
        sigma=None if sigma is None else check_number(sigma, "sigma"),
    ).deliver("eigs", "Raise maxiter, or pass a sigma just right of the root.")


def run_eigs(
    operator: GridOperator,
    tol: float,
    maxiter: int,
    rng: np.random.Generator,
    *,
    shift_invert: bool,
    sigma: float | None = None,
) -> Outcome:
    """Run ARPACK on the shifted operator or on its resolvent."""
    require_arpack(operator, shift_invert)
    if shift_invert:
        product, which = _resolvent(operator, sigma), "LM"
    else:
        product, which = _shifted(operator, rng), "LR"
    try:
        vector = _leading(product, positive_start(operator, rng), which, tol, maxiter)
    except sparse_linalg.ArpackNoConvergence:
        return run_power(operator, tol, Monitor(_FALLBACK_STEPS), rng)._replace(
            shortfall=f"ran out after {maxiter} restarts short of tol={tol:g}, and "
            f"gave the power method's iterate after at most {_FALLBACK_STEPS} steps"
        )
    vector = vector / vector[np.abs(vector).argmax()]
    is_perron = np.abs(vector - np.abs(vector)).max() <= _WRONG_SIGN
    x = vector.real / norm(vector.real)
    return Outcome(
        float(x @ operator.matvec(x)),
        x.reshape(operator.grid_shape),
        "" if is_perron else "found an eigenmatrix that is complex or has both signs",
    )


def require_arpack(operator: GridOperator, shift_invert: bool) -> None:
    """Raise MemoryError unless the Krylov basis fits, with an LU if one is needed."""
    require_full_size(operator, 2 * _BASIS, "ARPACK")
    if shift_invert:
        fill = _LU_FILL * math.log2(operator.shape[0])
        require_full_size(operator, 2 * _BASIS + fill, "A sparse LU")


def _leading(
    product: Product, start: Array, which: str, tol: float, maxiter: int
) -> Array:
    """Return the eigenvector of `product` that `which` selects."""
    size = len(start)
    image = product(start)
    scale, quotient = norm(image), float(start @ image)
    if norm(image - quotient * start) <= ROUNDOFF * scale:
        return start  # a multiple of the identity, where ARPACK breaks down
    if size <= _BASIS:
        values, vectors = np.linalg.eig(np.array([product(e) for e in np.eye(size)]).T)
    else:
        # ARPACK's test turns absolute below 4e-11, so the root is brought near one.
        scaled = sparse_linalg.LinearOperator(
            (size, size), lambda x: product(x) / scale, dtype=np.float64
        )
        values, vectors = sparse_linalg.eigs(
            scaled, k=1, which=which, v0=start, ncv=_BASIS, tol=tol, maxiter=maxiter
        )
    return vectors[:, np.argmax(values.real if which == "LR" else np.abs(values))]


def _shifted(operator: GridOperator, rng: np.random.Generator) -> Product:
    """Move the root off zero, where a generator's is and no relative test is met."""
    floor = diagonal_floor(operator, rng)
    return lambda x: operator.matvec(x) - floor * x


def _resolvent(operator: GridOperator, sigma: float | None) -> Product:
    """Return the product with the inverse of ``sigma * I - A``."""
    size = operator.shape[0]
    matrix = operator.to_sparse()
    shift = _right_of_spectrum(matrix) if sigma is None else sigma
    shifted = sparse.csc_array(shift * sparse.identity(size, format="csr") - matrix)
    # Right of the root this is an M-matrix, which needs no pivoting: the ordering for
    # a symmetric pattern can be kept, and halves the fill.
    lu = sparse_lu(
        shifted, diag_pivot_thresh=_PIVOT_THRESHOLD, options={"SymmetricMode": True}
    )
    if lu is None:
        raise ValueError(
            f"sigma={shift} is an eigenvalue, so sigma * I - A is singular. "
            "Move sigma a little to the right, or leave it out."
        )
    return lu.solve


def _right_of_spectrum(matrix: sparse.csr_array) -> float:
    """Return Gershgorin's bound, plus a margin: for a chain the bound is the root."""
    diagonal, magnitudes = matrix.diagonal(), abs(matrix)
    radii = [magnitudes.sum(axis=axis) - np.abs(diagonal) for axis in (0, 1)]
    bound = min(float((diagonal + radius).max()) for radius in radii)
    margin = _SHIFT_MARGIN * (bound - diagonal.min()) + ROUNDOFF * abs(bound)
    return bound + (float(margin) or 1.0)
