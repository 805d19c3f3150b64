"""The power method on the full matrix, through the operator's products alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._operators.grid import GridOperator
from .._solvers.monitor import Monitor
from .._types import Array
from .._validation import check_count, check_positive, check_rng
from ._common import (
    ROUNDOFF,
    STEP_COPIES,
    Outcome,
    check_operator,
    diagonal_floor,
    norm,
    out_of_steps,
    positive_start,
    require_full_size,
)

DEFAULT_TOL = 1e-12

# Keeping part of the old iterate breaks any period, but slows a chain that mixes in a
# few steps. Such a chain is given the time to finish first.
_PLAIN_STEPS = 20
_LAZINESS = 0.2


def power(
    A: GridOperator,
    *,
    tol: float = DEFAULT_TOL,
    maxiter: int = 100_000,
    rng: Any = None,
) -> tuple[float, Array]:
    """Find the rightmost eigenpair of a Metzler operator by the power method.

    The iteration is matrix-free, on a dense m-by-n iterate. It is shifted, so that it
    also converges for generators, diffusions and periodic chains.

    Parameters
    ----------
    A : GridOperator
        An operator with no negative entry off its diagonal.
    tol : float
        The run ends when a step moves the unit-norm iterate by about this much. The
        error is larger by the inverse of the relative spectral gap.
    maxiter : int
        The most steps.
    rng : None, int, Generator or RandomState
        The source of the positive start.

    Returns
    -------
    eigenvalue : float
        The Rayleigh quotient of X.
    X : (m, n) ndarray
        The eigenmatrix, of unit Frobenius norm.

    Raises
    ------
    MemoryError
        If a few m-by-n matrices would not fit.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` ends the run. The last iterate is returned.

    Examples
    --------
    A chain of period two:

    >>> import numpy as np
    >>> from lowrank_perron import KroneckerOperator, baselines
    >>> P = np.array([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    >>> eigenvalue, X = baselines.power(KroneckerOperator([(P.T, [1.0])]))
    >>> round(eigenvalue, 8), (X / X.sum()).ravel().round(8)
    (1.0, array([0.25, 0.5 , 0.25]))
    """
    return run_power(
        check_operator(A),
        check_positive(tol, "tol"),
        Monitor(check_count(maxiter, "maxiter")),
        check_rng(rng),
    ).deliver("power", "Raise maxiter, or use baselines.eigs if the gap is small.")


def run_power(
    operator: GridOperator, tol: float, monitor: Monitor, rng: np.random.Generator
) -> Outcome:
    """Iterate ``x <- (A - d I) x``, with d from `diagonal_floor`."""
    require_full_size(operator, STEP_COPIES, "The power method")
    floor = diagonal_floor(operator, rng)
    x = positive_start(operator, rng)
    while True:
        image = operator.matvec(x) - floor * x
        root, growth = float(x @ image), norm(image)
        residual = norm(image - root * x)
        eigenvalue, X = floor + root, x.reshape(operator.grid_shape)
        if residual <= max(tol * growth, ROUNDOFF * (growth + abs(floor))):
            return Outcome(eigenvalue, X)
        monitor.record(eigenvalue, residual / growth, min(X.shape))
        n_steps = len(monitor.history)
        if monitor.exhausted:
            return Outcome(eigenvalue, X, out_of_steps(n_steps, residual / growth, tol))
        if n_steps > _PLAIN_STEPS:
            image += _LAZINESS * growth * x
            growth = norm(image)
        x = image / growth
