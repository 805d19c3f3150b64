"""The left eigenmatrix, and the derivatives of the eigenvalue that it gives.

If ``A x = k M x`` and ``y A = k y M`` for a simple k, then to first order
``dk = y (dA - k dM) x / (y M x)`` (Wilkinson, The Algebraic Eigenvalue Problem, 2.9).
Without M, that is the identity. Both x and y are the solver's own, before any fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._operators.grid import GridOperator
from .._recovery.adapters import adapt
from .._results.result import PerronResult
from .._solvers.generalised.forms import Form, pairing
from .._solvers.monitor import Monitor
from .._solvers.solution import Solution
from .._types import EPS, Shape
from .._warnings import ConvergenceWarning, warn
from .request import Request
from .run import finish, monitored, solve_signed

#: The error to aim at, on two axes and on more, where numbers are read from the signed
#: solution. By default it would be no more accurate than the fit needs.
FINE_TOL = 1e-8, 1e-5
_WARNED_ERROR = 1e-2  # of a derivative, relative to the size of the change


def solve_finely(request: Request) -> tuple[Solution, Monitor]:
    """Aim at `FINE_TOL` by default, but judge the solution by what was asked."""
    tol = request.goal.tol or FINE_TOL[len(request.operator.grid_shape) > 2]
    finer = replace(
        request.goal, tol=min(tol, request.goal.tol or request.goal.enough())
    )
    with monitored(request) as monitor:
        solution = solve_signed(replace(request, goal=finer), monitor)
    return replace(
        solution, enough=max(solution.enough, request.goal.enough())
    ), monitor


def run_both_sides(request: Request, order: str) -> PerronResult:
    """Solve for the eigenmatrix and for that of the transpose."""
    if request.method == "rneg":
        raise ValueError(
            'left=True needs method="auto": RNeg keeps no signed solution.'
        )
    A, M = request.operator, request.mass
    transposed = replace(
        request,
        operator=A.T,
        mass=M and M.T,
        chain_eigenvalue=None,
        as_distribution=False,
        start=None,  # its zeros would choose among the classes of the other side
        start_order=None,
    )
    right, monitor = solve_finely(request)
    result = finish(request, right, monitor)
    left, monitor = solve_finely(transposed)
    other = finish(transposed, left, monitor)
    notes = [result.message]
    if not other.converged:
        notes.append(f"For the left eigenmatrix: {other.message}")
    return replace(
        result,
        converged=result.converged and other.converged,
        message=" ".join(notes),
        n_applies=result.n_applies + other.n_applies,
        left=other.eigenmatrix,
        _derivative=Derivative.of(request, right, left, result.eigenvalue, order),
    )


@dataclass(frozen=True)
class Derivative:
    """The derivative of an eigenvalue, as a function of the change of its operators."""

    right: Form
    left: Form
    #: The value of ``y M x``, and its relative error.
    scale: float
    error: float
    #: The eigenvalue if there is an M, and otherwise None.
    k: float | None
    grid_shape: Shape
    order: str

    @classmethod
    def of(
        cls, request: Request, right: Solution, left: Solution, k: float, order: str
    ) -> Derivative:
        x, y, A, M = Form.of(right), Form.of(left), request.operator, request.mass
        cosine = scale = pairing(y, None, x)
        if M is not None:  # in F nothing cancels, and in M nearly all
            scale = pairing(y, A, x) / k if k else pairing(y, M, x)
        error = np.inf
        if right.unique and left.unique and scale > 0 and cosine > 0:
            error = (right.error + left.error + EPS) / cosine
        return cls(x, y, scale, error, None if M is None else k, A.grid_shape, order)

    def __call__(self, dA: Any, dM: Any) -> float:
        if dM is not None and self.k is None:
            raise ValueError("dM is given, but the problem had no M. Leave it out.")
        if dA is None and dM is None:
            raise TypeError("sensitivity() needs the change dA of A, or dM of M.")
        if not self.scale > 0:
            raise ValueError(
                "The eigenvalue has no derivative: its left and right eigenmatrices do "
                "not overlap, so it is not simple. Solve the changed problem instead."
            )
        change = self._along(dA, "dA") - (self.k or 0.0) * self._along(dM, "dM")
        if not self.error < _WARNED_ERROR:
            warn(
                "Asked for a derivative, but the eigenvalue is not simple, or its left "
                "and right eigenmatrices overlap by little more than their errors. "
                "Lower tol, or compare with a solve of the changed problem.",
                ConvergenceWarning,
            )
        return change / self.scale

    def _along(self, change: Any, name: str) -> float:
        if change is None:
            return 0.0
        if isinstance(change, GridOperator) and change.grid_shape != self.grid_shape:
            raise ValueError(
                f"{name} acts on a {change.grid_shape} grid, but the result is on "
                f"{self.grid_shape}. Build it on the same grid as A."
            )
        operator = adapt(change, self.grid_shape, self.order, name, defer=True)
        return pairing(self.left, operator, self.right)
