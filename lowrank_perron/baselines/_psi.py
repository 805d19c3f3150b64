"""PSI: the projector-splitting integrator on ``X' = A(X) - <A(X), X> X``.

The iterate is ``X = U @ S @ V.T`` with orthonormal U and V. Each step adds one Euler
increment by the first-order splitting of Lubich and Oseledets, and renormalises.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._factored import thin_qr
from .._memory import FLOAT_BYTES, require_memory
from .._operators.grid import GridOperator
from .._results.matrix import LowRankMatrix
from .._solvers.monitor import Monitor
from .._types import Array
from .._validation import check_count, check_positive, check_rng
from ._common import (
    ROUNDOFF,
    Outcome,
    check_operator,
    diagonal_floor,
    norm,
    out_of_steps,
)

DEFAULT_TOL = 1e-13

_BLOCKS = 8  # of the size of the factors: the iterate, its gradients, and QR's work
_SAFETY = 0.9  # of the longest step that keeps a full-rank iterate nonnegative


class _State(NamedTuple):
    U: Array
    S: Array
    V: Array


def psi(
    A: GridOperator,
    rank: int,
    *,
    step: float | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = 100_000,
    rng: Any = None,
) -> tuple[float, LowRankMatrix]:
    """Approximate the rightmost eigenpair by the projector-splitting integrator.

    The work is in factors, but nothing keeps the entries nonnegative. The steps are
    explicit, so a stiff operator or a small spectral gap needs many.

    Parameters
    ----------
    A : GridOperator
        An operator with no negative entry off its diagonal.
    rank : int
        The number of terms, taken as ``min(m, n)`` if larger.
    step : float, optional
        A fixed step, in the operator's own time. By default it is just inside the
        limit of stability, which is read from the operator's diagonal.
    tol : float
        The run ends when a step of the default length would move the unit-norm
        iterate by about this much.
    maxiter : int
        The most steps.
    rng : None, int, Generator or RandomState
        The source of the nonnegative start.

    Returns
    -------
    eigenvalue : float
        The Rayleigh quotient of X.
    X : LowRankMatrix
        An equilibrium of the projected flow, of unit Frobenius norm and nonnegative
        sum. It is not the truncated SVD of the eigenmatrix, and may depend on `rng`.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` ends the run. The last iterate is returned.

    Examples
    --------
    >>> from lowrank_perron import baselines, gallery
    >>> eigenvalue, X = baselines.psi(gallery.example_2(), rank=2)
    >>> X[0].round(2)
    array([ 0.69,  0.1 , -0.02])
    """
    return run_psi(
        check_operator(A),
        check_count(rank, "rank"),
        check_positive(tol, "tol"),
        Monitor(check_count(maxiter, "maxiter")),
        check_rng(rng),
        None if step is None else check_positive(step, "step"),
    ).deliver("psi", "Raise maxiter or tol, or pass a shorter step if it oscillates.")


def run_psi(
    operator: GridOperator,
    rank: int,
    tol: float,
    monitor: Monitor,
    rng: np.random.Generator,
    step: float | None = None,
) -> Outcome:
    """Step until the flow's tangent part vanishes, or `monitor` ends the run."""
    rank = min(rank, *operator.grid_shape)
    # The image has a block of columns for each term, and is copied into the increment.
    n_terms = len(operator._terms or ())
    require_memory(
        FLOAT_BYTES * rank * sum(operator.grid_shape) * (_BLOCKS + 3 * n_terms),
        f"PSI at rank {rank}",
        "Lower rank.",
    )
    floor = diagonal_floor(operator, rng)
    state = _random_start(operator, rank, rng)
    rate, shortfall = 0.0, ""
    while True:
        K = state.U @ state.S
        P, Q = operator._apply_factored(K, state.V)
        AV = P @ (Q.T @ state.V)
        eigenvalue = float(np.vdot(AV, K))
        GV = AV - eigenvalue * K
        GtU = Q @ (P.T @ state.U) - eigenvalue * (state.V @ state.S.T)

        speed = math.hypot(norm(GV), norm(GtU))
        rate = max(rate, eigenvalue - floor, speed)
        if speed <= max(tol * rate, ROUNDOFF * (rate + abs(eigenvalue))):
            break
        monitor.record(eigenvalue, speed / rate, rank)
        if monitor.exhausted:
            shortfall = out_of_steps(len(monitor.history), speed / rate, tol)
            break
        G = np.hstack([P, -eigenvalue * K]), np.hstack([Q, state.V])
        state = _split_step(state, G, GV, step or _SAFETY / rate)
    X = LowRankMatrix(K, state.V)
    return Outcome(eigenvalue, -X if X.sum() < 0 else X, shortfall)


def _split_step(state: _State, G: tuple[Array, Array], GV: Array, h: float) -> _State:
    """Add ``h * G`` by a K step forward, an S step backward and an L step forward."""
    U, S = thin_qr(state.U @ state.S + h * GV)
    S = S - h * (U.T @ GV)
    V, St = thin_qr(state.V @ S.T + h * (G[1] @ (G[0].T @ U)))
    return _State(U, St.T / norm(St), V)


def _random_start(
    operator: GridOperator, rank: int, rng: np.random.Generator
) -> _State:
    """Return a positive matrix of rank one, in random bases of `rank` columns.

    The splitting never inverts S, so the other terms can start at zero. They then
    grow where the flow needs them most, whatever the seed.
    """
    m, n = operator.grid_shape
    U, V = (thin_qr(1 - rng.random((size, rank)))[0] for size in (m, n))
    S = np.zeros((rank, rank))
    S[0, 0] = np.sign(U[0, 0] * V[0, 0])
    return _State(U, S, V)
