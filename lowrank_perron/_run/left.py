"""The left eigenmatrix, and the derivatives of the eigenvalue that it gives.

If ``A x = k M x`` and ``y A = k y M`` for a simple k, then to first order
``dk = y (dA - k dM) x / (y M x)`` (Wilkinson, The Algebraic Eigenvalue Problem, 2.9).
Without M, that is the identity. Both x and y are the solver's own, before any fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._classify import Classification, Kind
from .._operators.grid import GridOperator, is_black_box
from .._recovery.adapters import adapt
from .._results.result import PerronResult
from .._results.signed import Signed
from .._solvers import judge
from .._solvers.monitor import Monitor
from .._solvers.pairing import pairing, unit
from .._solvers.solution import Solution
from .._types import EPS, Shape
from .._warnings import ConvergenceWarning, warn
from . import measures, messages
from .request import Request
from .run import finish, monitored, solve_signed

#: The error to aim at, on two axes and on more, where numbers are read from the signed
#: solution. By default it would be no more accurate than the fit needs.
FINE_TOL = 1e-8, 1e-5


def solve_finely(request: Request, monitor: Monitor, tol: float = 0.0) -> Solution:
    """Aim at `tol`, or by default `FINE_TOL`, but judge by what was asked."""
    goal, enough = request.goal, request.goal.enough()
    tol = min(tol or goal.tol or FINE_TOL[len(request.operator.grid_shape) > 2], enough)
    solution = solve_signed(replace(request, goal=replace(goal, tol=tol)), monitor)
    return replace(solution, enough=max(solution.enough, enough))


def run_both_sides(request: Request, order: str) -> PerronResult:
    """Solve for the eigenmatrix and for that of the transpose."""
    if request.method == "rneg":
        raise ValueError(
            'left=True needs method="auto": RNeg keeps no signed solution.'
        )
    if request.goal.root_only:
        raise ValueError(
            "left=True asks for an eigenmatrix, and return_eigenvectors=False for "
            "none. Leave one of them out."
        )
    A, M = request.operator.T, request.mass
    transposed = replace(
        request,
        operator=A,
        facts=request.facts.transposed(A) if M is None else Classification.unknown(A),
        goal=replace(request.goal, rate=False),
        mass=M and M.T,
        as_distribution=False,
        start=None,  # its zeros would choose among the classes of the other side
    )
    with monitored(request) as monitor:
        right = solve_finely(request, monitor)
    result = finish(request, right, monitor)
    with monitored(transposed) as monitor:
        left = solve_finely(transposed, monitor)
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
        _derivative=Derivative.of(request, right, left, order),
    )


@dataclass(frozen=True)
class Derivative:
    """The derivative of an eigenvalue, as a function of the change of its operators."""

    #: Of unit norm. The right one is the result's own ``uncompressed``.
    left: Signed
    #: The value of ``y M x``, and its relative error.
    scale: float
    error: float
    #: The eigenvalue if there is an M, and otherwise None.
    k: float | None
    grid_shape: Shape
    order: str

    #: The sum of the errors of the two vectors.
    noise: float = EPS
    kind: Kind = Kind.UNKNOWN
    by_rows: bool = False

    @classmethod
    def of(
        cls, request: Request, right: Solution, left: Solution, order: str
    ) -> Derivative:
        x, y, A, M = (
            unit(right.matrix),
            unit(left.matrix),
            request.operator,
            request.mass,
        )
        cosine = scale = pairing(y, None, x)
        k = None if M is None else right.eigenvalue
        if M is not None:  # in F nothing cancels, and in M nearly all
            scale = pairing(y, A, x) / k if k else pairing(y, M, x)
        noise, error = right.error + left.error + EPS, np.inf
        if right.unique and left.unique and scale > 0 and cosine > 0:
            error = noise / cosine
        kind, by_rows = request.facts.kind, request.facts.by_rows
        return cls(y, scale, error, k, A.grid_shape, order, noise, kind, by_rows)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Stored format 2 had a second copy of the right vector, and no `noise`.
        vars(self).update({"noise": state["error"], **state})
        vars(self).pop("right", None)

    def __call__(self, right: Any, dA: Any, dM: Any) -> float:
        if dM is not None and self.k is None:
            raise ValueError("dM is given, but the problem had no M. Leave it out.")
        if dA is None and dM is None:
            raise TypeError("sensitivity() needs the change dA of A, or dM of M.")
        if not self.scale > 0:
            raise ValueError(
                "The eigenvalue has no derivative: its left and right eigenmatrices do "
                "not overlap, so it is not simple. Solve the changed problem instead."
            )
        x, k = unit(Signed.of(right)), self.k or 0.0
        gain, loss = self._along(dA, "dA", x), self._along(dM, "dM", x)
        value = float(gain[0] - k * loss[0]) / self.scale
        # The two changes are separate questions, whose answers may cancel.
        size, error, reach = (np.abs(gain) + k * np.abs(loss)) / self.scale
        error += (
            self.error * size if judge.trusts_derivative(1.0, self.error) else np.inf
        )
        # All of a decay rate may lie far below the other rates.
        if not judge.trusts_derivative(
            size, error, reach * (self.kind is not Kind.KILLED)
        ):
            warn(messages.derivative(value, error), ConvergenceWarning)
        return value

    def _along(self, change: Any, name: str, x: Signed) -> tuple[float, float, float]:
        """Return ``y @ change @ x``, its estimated error, and the change's size."""
        if change is None:
            return 0.0, 0.0, 0.0
        if isinstance(change, GridOperator) and change.grid_shape != self.grid_shape:
            raise ValueError(
                f"{name} acts on a {change.grid_shape} grid, but the result is on "
                f"{self.grid_shape}. Build it on the same grid as A."
            )
        operator = adapt(change, self.grid_shape, self.order, name, defer=True)
        if self.kind is Kind.CHAIN:
            on_columns = operator.T if self.by_rows else operator
            if Classification(on_columns).chain_eigenvalue == 0:
                return 0.0, 0.0, 0.0  # it stays a chain, with the same root
        # The error of each vector meets the image of the other.
        images = [measures.image_norm(operator, x)]
        if not is_black_box(operator):  # which may have no transpose
            images.append(measures.image_norm(operator.T, self.left))
        size = operator._magnitude()
        error = self.noise * max(images) + EPS * size
        return pairing(self.left, operator, x), error, size
