"""What the baselines share: their argument, their outcome, and a safe shift."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._memory import FLOAT_BYTES, require_memory
from .._operators.factor import Factor
from .._operators.grid import GridOperator
from .._types import EPS, Array
from .._validation import require_two_axes
from .._warnings import ConvergenceWarning, warn

ROUNDOFF = 16 * EPS
STEP_COPIES = 7  # of the grid, in a step at full size: iterates, images and work
_RADIUS_STEPS = 30  # enough to come within the margin below
_RADIUS_MARGIN = 1.2  # the power method approaches a radius from below


class Outcome(NamedTuple):
    """An answer, and what it fell short of: nothing, if `shortfall` is empty."""

    eigenvalue: float
    matrix: Any
    shortfall: str = ""

    def deliver(self, name: str, remedy: str) -> tuple[float, Any]:
        """Return the pair, with a warning if it fell short."""
        if self.shortfall:
            warn(f"baselines.{name} {self.shortfall}. {remedy}", ConvergenceWarning)
        return self.eigenvalue, self.matrix


def out_of_steps(n_steps: int, change: float, tol: float) -> str:
    """Describe a run that its budget ended."""
    steps = f"{n_steps} step" + "s" * (n_steps != 1)
    return f"ran out after {steps}, at {change:.1e} where tol={tol:g} was asked"


def check_operator(value: Any, name: str = "A") -> GridOperator:
    """Return `value`, which must be a grid operator on two axes."""
    if not isinstance(value, GridOperator):
        raise TypeError(
            f"{name} must be a GridOperator, got {type(value).__name__}. "
            f"Convert it with as_grid_operator({name}, grid_shape=(m, n))."
        )
    require_two_axes(
        value.grid_shape,
        "Each baseline",
        f"Use eigs_nonneg_lowrank, or merge axes by "
        f"as_grid_operator({name}.to_sparse(), grid_shape=(m, n)).",
    )
    return value


def require_full_size(operator: GridOperator, copies: float, what: str) -> None:
    """Raise MemoryError unless that many dense matrices on the grid fit."""
    m, n = operator.grid_shape
    require_memory(
        FLOAT_BYTES * copies * m * n,
        f"{what} on a {m} by {n} grid",
        "Use a coarser grid, or eigs_nonneg_lowrank, which works in factors.",
    )


def norm(values: Array) -> float:
    """Return the Frobenius norm, without overflow."""
    return float(linalg.norm(values.ravel("K"), check_finite=False))


def positive_start(operator: GridOperator, rng: np.random.Generator) -> Array:
    """Return a flat unit vector that no symmetry makes an eigenvector."""
    x = rng.uniform(0.5, 1.0, operator.shape[0])
    return x / norm(x)


def diagonal_floor(operator: GridOperator, rng: np.random.Generator) -> float:
    """Return d, at most the least diagonal entry, or an estimate for a black box.

    For a Metzler operator ``A - d I`` is nonnegative, so that the rightmost
    eigenvalue is also one of largest modulus.
    """
    if operator._terms is not None:
        return sum(
            float((weight * np.outer(_extremes(left), _extremes(right))).min())
            for weight, left, right in operator._terms
        )
    if operator._explicit:
        return float(operator._assemble().diagonal().min())
    return _left_of_spectrum(operator, rng)


def _extremes(factor: Factor) -> tuple[float, float]:
    diagonal = factor.diagonal()
    return diagonal.min(), diagonal.max()


def _left_of_spectrum(operator: GridOperator, rng: np.random.Generator) -> float:
    """Estimate the left end of a disc that holds the spectrum."""
    require_full_size(
        operator, STEP_COPIES, "Applying an operator without Kronecker structure"
    )
    x = rng.standard_normal(operator.shape[0])
    x /= norm(x)
    centre = float(x @ operator.matvec(x))
    radius = 0.0
    for _ in range(_RADIUS_STEPS):
        x = operator.matvec(x) - centre * x
        growth = norm(x)
        if growth == 0:
            break
        radius = max(radius, growth)
        x /= growth
    return centre - _RADIUS_MARGIN * radius
