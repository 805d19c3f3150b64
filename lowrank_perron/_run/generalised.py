"""Reading the two operators of ``F x = k M x``, and handing them to its solver."""

from __future__ import annotations

from typing import Any

from .._operators.grid import GridOperator, is_black_box
from .._recovery.adapters import adapt
from .._recovery.probing import explicit_operator
from .._recovery.search import least_terms
from .._solvers import generalised
from .._solvers.planner import Settings
from .._solvers.solution import Job, Solution
from .._types import Shape

#: A black box of this order is assembled from its products. The search for k would
#: take as many, and could then neither check the signs nor prove the answer.
_PROBED_ORDER = 4096


def adapt_pencil(
    F: Any, M: Any, grid_shape: Shape | None, order: str
) -> tuple[GridOperator, GridOperator]:
    """Return F and M on one grid, which either of them may give."""
    if grid_shape is None and isinstance(M, GridOperator):
        grid_shape = F.grid_shape if isinstance(F, GridOperator) else M.grid_shape
    births = adapt(F, grid_shape, order, "A", defer=True)
    theirs = tuple(getattr(M, "shape", None) or births.shape)
    if isinstance(M, GridOperator):
        theirs = M.grid_shape
    if theirs not in (births.grid_shape, births.shape):
        raise ValueError(
            f"M has shape {theirs}, but A is a {births.shape} operator on a "
            f"{births.grid_shape} grid. Give both on the same grid."
        )
    losses = adapt(M, births.grid_shape, order, "M", defer=True)
    return _explicit(births, "A"), _explicit(losses, "M")


def solve(F: GridOperator, M: GridOperator, job: Job, settings: Settings) -> Solution:
    """Find and prove k, and its signed eigenmatrix."""
    return generalised.solve(F, M, job, settings, _count_terms)


def _count_terms(operator: GridOperator, most: int) -> int:
    if operator._terms is not None:
        return len(operator._terms)
    matrix = getattr(operator, "_matrix", None)
    return most if matrix is None else least_terms(matrix, operator.grid_shape, most)


def _explicit(operator: GridOperator, name: str) -> GridOperator:
    operator = explicit_operator(operator)
    if is_black_box(operator) and operator.shape[0] <= _PROBED_ORDER:
        return adapt(operator._assemble(), operator.grid_shape, "C", name, True)
    return operator
