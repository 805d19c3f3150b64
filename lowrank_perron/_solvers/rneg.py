"""RNeg: explicit Euler steps on a flow of nonnegative factors.

With ``X = U @ V.T`` of unit norm and ``G = A(X) - <A(X), X> X``, the flow is::

    dU/dt = P_U(G @ V),    dV/dt = P_V(G.T @ U),

where ``P_W`` drops the components that would push a zero of W below zero. This is
Algorithm 1 of Gillis and Scalone, "Computing the Nonnegative Low-Rank Leading
Eigenmatrix and its Applications to Markov Grids and Metzler Operators".
docs/rneg.md lists where it departs from the printed text.

U is stacked on V in one array W, so that each entrywise operation is one call.
Time is counted in units of ``1 / _spread(A)``, which makes a run independent of the
operator's scale and of any multiple of the identity added to it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._factored import factored_distance, factored_inner
from .._memory import require_memory
from .._operators.grid import GridOperator
from .._operators.terms import apply_term
from .._types import EPS, Array
from .._validation import check_number, check_positive
from .monitor import Monitor

DEFAULT_TOL = 1e-12
DEFAULT_MAXITER = 100_000

_COPIES = 10  # of the factors that a step holds at once
_FIRST_STEP = 0.1
_LONGEST_MOVE = 0.25  # of factors whose product has norm one
_SLIGHT_TURN = 0.1  # a relative change of velocity that Euler's method resolves
_SPLIT_NOISE = 1e-5
_ROUNDOFF = 16 * EPS
_STACKED_ENTRIES = 4000  # larger factors go term by term, which stays in cache
_CHECKPOINT = 100  # steps between residuals, each of which costs a few steps


@dataclass(frozen=True)
class Settings:
    """The ``options`` of ``method="rneg"``."""

    #: The first step, in the operator's own time. None takes it from its scale.
    step: float | None = None
    #: The step is multiplied by this after it is accepted,
    beta_accept: float = 1.05
    #: and by this after it is rejected.
    beta_reject: float = 0.5

    def __post_init__(self) -> None:
        if self.step is not None:
            check_positive(self.step, 'options["step"]')
        if check_number(self.beta_accept, 'options["beta_accept"]') < 1:
            raise ValueError(
                f'options["beta_accept"] must be at least 1, got {self.beta_accept}. '
                "It lengthens the step after an acceptance: try 1.05."
            )
        if not 0 < check_number(self.beta_reject, 'options["beta_reject"]') < 1:
            raise ValueError(
                'options["beta_reject"] must lie strictly between 0 and 1, got '
                f"{self.beta_reject}. It shortens the step after a rejection: try 0.5."
            )


class Flow(NamedTuple):
    """Where a run ended. `change` is the flow's speed there, over the spread."""

    eigenvalue: float
    U: Array
    V: Array
    converged: bool
    change: float


class _Point(NamedTuple):
    """Stacked factors with a product of unit norm, and the flow at them."""

    W: Array
    eigenvalue: float
    velocity: Array
    speed: float


class _Field:
    """The right-hand side of the flow."""

    def __init__(self, operator: GridOperator, unit: float, monitor: Monitor) -> None:
        self.operator = operator
        self.unit = unit
        self.monitor = monitor

    def factors(self, W: Array) -> tuple[Array, Array]:
        m = self.operator.grid_shape[0]
        return W[:m], W[m:]

    def image(self, U: Array, V: Array) -> Iterable[tuple[Array, Array]]:
        """Return pairs (P, Q) whose products ``P @ Q.T`` sum to ``A(U @ V.T)``."""
        self.monitor.n_applies += 1
        terms = self.operator._terms
        if terms is None or U.size + V.size < _STACKED_ENTRIES:
            return [self.operator._apply_factored(U, V)]
        return (apply_term(term, U, V) for term in terms)

    def at(self, W: Array) -> _Point:
        """Normalise W in place, and evaluate the flow there."""
        U, V = self.factors(W)
        UtU, VtV = U.T @ U, V.T @ V
        norm = math.sqrt(np.vdot(UtU, VtV))  # a sum of nonnegative terms: no cancelling
        W *= 1 / math.sqrt(norm)

        # A(X) is needed only through its products with U and V.
        velocity = np.zeros_like(W)
        dU, dV = self.factors(velocity)
        quotient = 0.0
        for P, Q in self.image(U, V):
            PtU, QtV = (P.T @ U) / self.unit, (Q.T @ V) / self.unit
            quotient += float(np.vdot(PtU, QtV)) * self.unit
            dU += P @ QtV
            dV += Q @ PtU
        dU -= U @ (VtV * (quotient / norm))
        dV -= V @ (UtU * (quotient / norm))

        np.maximum(velocity, 0.0, out=velocity, where=W == 0)
        speed = math.sqrt(np.vdot(velocity, velocity))
        return _Point(W, quotient * self.unit, velocity, speed)

    def residual(self, point: _Point) -> float:
        U, V = self.factors(point.W)
        P, Q = map(np.hstack, zip(*self.image(U, V), strict=True))
        return factored_distance(P, Q, point.eigenvalue * U, V)

    def roundoff(self, point: _Point) -> float:
        """Return the speed that rounding errors alone could account for."""
        return _ROUNDOFF * (1 + abs(point.eigenvalue) / self.unit)


def integrate(
    operator: GridOperator,
    rank: int,
    *,
    start: tuple[Array, Array] | None,
    tol: float,
    rng: np.random.Generator,
    monitor: Monitor,
    settings: Settings,
) -> Flow:
    """Follow the flow until its speed is under `tol`, or `monitor` ends the run.

    A run cut short returns the checkpoint of least residual. The speed would be a
    poor guide, since it is least at the saddles that the flow passes on its way.
    """
    require_memory(
        _COPIES * 8 * sum(operator.grid_shape) * rank + 16 * rank**2,
        f"RNeg at rank={rank}",
        "Pass a smaller rank.",
    )
    field = _Field(operator, _spread(operator, rng, monitor), monitor)
    if start is None:
        m, n = operator.grid_shape
        start = 1 - rng.random((m, 1)), 1 - rng.random((n, 1))
    point = field.at(_fit_to_rank(start, rank, rng))
    step = _FIRST_STEP if settings.step is None else settings.step * field.unit

    best, least_residual = point, math.inf
    while not (converged := point.speed <= max(tol, field.roundoff(point))):
        if monitor.exhausted or len(monitor.history) % _CHECKPOINT == 0:
            residual = field.residual(point)
            if residual <= least_residual:
                best, least_residual = point, residual
        if monitor.exhausted:
            point = best
            break
        point, step = _backtrack(field, point, step, settings)
        monitor.record(point.eigenvalue, point.speed, rank)
    return Flow(point.eigenvalue, *field.factors(point.W), converged, point.speed)


def _backtrack(
    field: _Field, point: _Point, step: float, settings: Settings
) -> tuple[_Point, float]:
    """Take one stable step. Return the new point, and the step to try next."""
    step = min(step, _LONGEST_MOVE / point.speed)
    while True:
        trial = field.at(_euler_step(point, step))
        if step * point.speed <= EPS or not _is_unstable(point, trial):
            return trial, step * settings.beta_accept
        step *= settings.beta_reject


def _euler_step(point: _Point, step: float) -> Array:
    """Move along the velocity, stopping each entry, not the whole step, at zero."""
    W = step * point.velocity
    W += point.W
    return np.maximum(W, 0.0, out=W)


def _is_unstable(old: _Point, new: _Point) -> bool:
    """Say whether the speed grew through the step's length, and not with the flow.

    A step h multiplies a mode of rate mu by ``1 + h * mu``. If the mode grows in the
    flow too, as it does on leaving a saddle, the real part of that exceeds one: the
    velocity gains along its old direction. An overshoot loses along it.
    """
    if new.speed <= old.speed:
        return False
    along = np.vdot(new.velocity, old.velocity) / old.speed**2
    turn_squared = (new.speed / old.speed) ** 2 - 2 * along + 1
    return bool(along < 1 and turn_squared > _SLIGHT_TURN**2)


def _fit_to_rank(
    start: tuple[Array, Array], rank: int, rng: np.random.Generator
) -> Array:
    """Return a start of `rank` balanced terms, stacked: its heaviest, split if few.

    The flow can be slow to shed a term that it does not need, but grows one that it
    needs exponentially. So missing terms are near copies of a present one.
    """
    U, V = (factor / (factor.max() or 1.0) for factor in start)
    left, right = np.linalg.norm(U, axis=0), np.linalg.norm(V, axis=0)
    weights = left * right
    kept = np.argsort(-weights, kind="stable")[: min(rank, np.count_nonzero(weights))]
    if kept.size == 0:
        raise ValueError("v0 is zero. Pass a start with a positive entry, or None.")
    balance = np.sqrt(right[kept] / left[kept])
    W = np.vstack([U[:, kept] * balance, V[:, kept] / balance])
    if kept.size == rank:
        return np.ascontiguousarray(W)
    copies = rank - kept.size + 1
    noise = _SPLIT_NOISE * rng.uniform(-1, 1, (len(W), copies))
    split = W[:, :1] * (1 + noise) / math.sqrt(copies)
    return np.ascontiguousarray(np.hstack([split, W[:, 1:]]))


def _spread(
    operator: GridOperator, rng: np.random.Generator, monitor: Monitor
) -> float:
    """Estimate how far the operator is from a multiple of the identity, in norm.

    A signed probe sees the fast modes of a diffusion. A positive one sees the Perron
    mode, which for a dense chain lies far from all the others.
    """
    quotients, residuals = [], []
    for draw in (rng.standard_normal, rng.random):
        u, v = (draw((size, 1)) for size in operator.grid_shape)
        u, v = u / np.linalg.norm(u), v / np.linalg.norm(v)
        P, Q = operator._apply_factored(u, v)
        monitor.n_applies += 1
        quotients.append(factored_inner(P, Q, u, v))
        residuals.append(factored_distance(P, Q, quotients[-1] * u, v))
    signed, positive = quotients
    return max(*residuals, abs(positive - signed), EPS * abs(positive)) or 1.0
