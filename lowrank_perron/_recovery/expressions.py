"""The Kronecker terms of scipy's and pylops' expressions, read without assembly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._operators import algebra
from .._operators.assembly import from_bands
from .._operators.factor import Identity, is_linear_operator
from .._operators.grid import GridOperator, from_terms
from .._operators.inputs import as_factor
from .._operators.terms import Term, diagonal_terms
from .._types import Array, Shape
from .._validation import real_array
from .assembled import _Assembled
from .separation import compress


def _kind(operator: Any) -> str:
    """Return the class name of one of scipy's or pylops' own operators.

    Neither exports the classes of its sums and products, and pylops is slow to
    import. A user's subclass may act differently, so it does not count.
    """
    cls = type(operator)
    return cls.__name__ if cls.__module__.startswith(("scipy.", "pylops.")) else ""


def _operands(operator: Any) -> list[Any]:
    """Return the operators that a sum, product, multiple or wrapper is made of."""
    if _kind(operator) == "LinearOperator":
        parts = [getattr(operator, "Op", None)]
    else:
        parts = list(getattr(operator, "args", ())) if _kind(operator) else []
    return [part for part in parts if is_linear_operator(part)]


def shapes_shown(operator: Any) -> Iterator[Shape]:
    """Yield the shapes, rows first, that parts of an expression give the grid."""
    dims = tuple(int(size) for size in getattr(operator, "dims", ()))
    if len(dims) >= 2:
        yield dims
    elif _kind(operator) == "Kronecker":
        yield int(operator.Op1.shape[1]), int(operator.Op2.shape[1])
    for part in _operands(operator):
        if part.shape == operator.shape:
            yield from shapes_shown(part)


class Reader:
    """Rebuilds a scipy or pylops expression from grid operators."""

    def __init__(
        self, shape: Shape, order: str, name: str, adapt: Callable[..., GridOperator]
    ) -> None:
        self.shape, self.order, self.name = shape, order, name
        #: Reads a matrix or operator that is a part of the expression.
        self._adapt = adapt
        #: The axes of the flat vector, slowest first.
        self.layout = shape if order == "C" else shape[::-1]

    def read(self, operator: Any) -> GridOperator | None:
        """Return the operator, or None if some part of it is a black box."""
        if tuple(operator.shape) != (math.prod(self.shape),) * 2:
            return None
        operands = _operands(operator)
        if not operands:
            return self._read_leaf(operator)
        parts = []
        for operand in operands:
            if (part := self.read(operand)) is None:
                return None
            parts.append(part)
        match _kind(operator):
            case "LinearOperator":
                return parts[0]
            case "_SumLinearOperator":
                return parts[0] + parts[1]
            case "_ScaledLinearOperator":
                return parts[0] * float(real_array(operator.args[1], self.name))
            case "_TransposedLinearOperator" | "_AdjointLinearOperator":
                return parts[0].T
            case "_AdjointMatrixOperator":  # a leaf in recent versions of scipy
                return parts[0].T
            case "_ProductLinearOperator":
                return algebra.product(parts[0], parts[1])
            case "_PowerLinearOperator":
                return algebra.power(parts[0], int(operator.args[1]))
        return None

    def _read_leaf(self, operator: Any) -> GridOperator | None:
        if isinstance(operator, GridOperator):
            if operator.grid_shape != self.layout:
                return None
            return operator if self.order == "C" else self._place(operator._terms)
        match _kind(operator):
            case "Identity" | "IdentityOperator" if _keeps_dims(operator):
                return self._place([Term(1.0, *map(Identity, self.layout))])
            case "Diagonal":
                values = real_array(operator.diag, self.name)
                return self._read_field(np.broadcast_to(values, operator.dims))
            case "Kronecker":
                return self._read_pair(operator.Op1, operator.Op2)
            case "MatrixMult" if operator.A.shape != operator.shape:
                return self._read_pair(operator.A, None)
            case "MatrixMult" | "MatrixLinearOperator" | "_AdjointMatrixOperator":
                return self._adapt(operator.A, self.shape, self.order, self.name)
        return None

    def _read_field(self, values: Array) -> GridOperator | None:
        values = values.reshape(self.layout)
        if (field := compress(values)) is not None:
            return self._place(diagonal_terms(*field))
        values = values if self.order == "C" else values.T
        return _Assembled(from_bands({0: values}, values.size), self.shape)

    def _read_pair(self, slow: Any, fast: Any) -> GridOperator | None:
        """Read a Kronecker product, each side of which may span several axes."""
        for cut in range(1, len(self.layout)):
            sides = self.layout[:cut], self.layout[cut:]
            if tuple(slow.shape) == (math.prod(sides[0]),) * 2:
                break
        else:
            return None
        lefts, rights = map(self._read_side, (slow, fast), sides)
        if not (lefts and rights) or len(lefts) * len(rights) > algebra.MOST_TERMS:
            return None
        return self._place(
            Term(a.weight * b.weight, *a.factors, *b.factors)
            for a in lefts
            for b in rights
        )

    def _read_side(self, value: Any, sizes: Shape) -> Sequence[Term] | None:
        if value is None:
            return [Term(1.0, *map(Identity, sizes))]
        if tuple(value.shape) != (math.prod(sizes),) * 2:
            return None
        if len(sizes) > 1:
            if isinstance(value, GridOperator) and value.grid_shape != sizes:
                return None
            return self._adapt(value, sizes, "C", self.name)._terms
        if not isinstance(value, GridOperator):
            read = self._adapt(value, (*sizes, 1), "C", self.name)._structure()
            if len(read) == 1 and isinstance(read[0].right, Identity):
                return [Term(read[0].weight, read[0].left)]
        return [Term(1.0, as_factor(value, self.name))]

    def _place(self, terms: Any) -> GridOperator | None:
        """Return the operator of terms whose left factors act on the slow axis."""
        if terms is None:
            return None
        return from_terms(t if self.order == "C" else t.swapped() for t in terms)


def _keeps_dims(operator: Any) -> bool:
    return getattr(operator, "dims", None) == getattr(operator, "dimsd", None)


def holds_grid_operator(operator: Any) -> bool:
    """Say whether an expression is a grid operator, or is built from one."""
    return isinstance(operator, GridOperator) or any(
        map(holds_grid_operator, _operands(operator))
    )


def is_product_of_steps(operator: Any) -> bool:
    """Say whether an expression only multiplies chains in discrete time."""
    if _kind(operator) in ("_ProductLinearOperator", "_PowerLinearOperator"):
        return all(map(is_product_of_steps, _operands(operator)))
    return isinstance(operator, GridOperator) and operator._chain_eigenvalue == 1
