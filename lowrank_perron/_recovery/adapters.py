"""Whatever the user has, as a grid operator with its structure recovered."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._operators.assembly import from_bands
from .._operators.factor import (
    Factor,
    Identity,
    MatrixFree,
    as_factor,
    is_linear_operator,
    multiply,
)
from .._operators.grid import GridOperator, from_terms
from .._operators.terms import Term, diagonal_terms
from .._types import Array, Shape
from .._validation import check_grid_shape, check_order, check_real_dtype, real_array
from .assembled import (
    _Assembled,
    check_fits_grid,
    check_matrix,
    check_square,
    from_matrix,
    has_one_axis,
    on_one_axis,
)
from .separation import compress

_MAX_PRODUCT_TERMS = 256


def as_grid_operator(
    A: Any, grid_shape: Shape | None = None, order: str = "C"
) -> GridOperator:
    """Turn a matrix or linear operator into a grid operator, recovering its terms.

    Parameters
    ----------
    A : array_like, sparse matrix, or scipy or pylops LinearOperator
        Real and square, acting on ``X.ravel(order)``. A `GridOperator` is returned
        as it is.
    grid_shape : tuple of int, optional
        Two or more sizes. By default the shape that pylops' ``dims`` or a
        ``pylops.Kronecker`` shows, or else ``(N, 1)``.
    order : {"C", "F"}
        Whether A stacks the rows of X, or its columns as MATLAB does. The operator
        returned always acts on ``X.ravel()``.

    Returns
    -------
    GridOperator
        Its ``repr`` gives the number of Kronecker terms, or says that none were
        found. Without terms it is solved at full size.

    Warns
    -----
    UserWarning
        If a matrix has far fewer terms in the other `order`.

    Notes
    -----
    A matrix is split into at most 64 terms (512 on more than two axes), exact to
    round-off, in time about proportional to its number of entries. Of linear operators,
    pylops' ``Kronecker``, ``Identity``, ``Diagonal`` and ``MatrixMult``, scipy's
    ``aslinearoperator(matrix)`` and grid operators are read, as are their sums,
    multiples, products, powers and transposes. Anything else is a black box, which
    needs only ``matvec``.

    Examples
    --------
    >>> from lowrank_perron import as_grid_operator, gallery
    >>> matrix = gallery.patchy_habitat(100).to_sparse()
    >>> as_grid_operator(matrix, grid_shape=(100, 100))
    <GridOperator on a 100 by 100 grid, 3 terms>
    """
    return adapt(A, grid_shape, order, "A")


def adapt(
    A: Any, grid_shape: Shape | None, order: str, name: str, defer: bool = False
) -> GridOperator:
    """Do the work of `as_grid_operator`, for an argument called `name`.

    With `defer`, a matrix has no terms until its ``_recovered`` is called.
    """
    order = check_order(order)
    if isinstance(A, GridOperator):
        if grid_shape is not None and check_grid_shape(grid_shape) != A.grid_shape:
            raise ValueError(
                f"grid_shape is {tuple(grid_shape)}, but {name} acts on a "
                f"{A.grid_shape} grid. Leave grid_shape out."
            )
        return A
    if not is_linear_operator(A):
        matrix = check_matrix(A, name)
        shape = check_fits_grid(matrix.shape[0], grid_shape, name)
        return from_matrix(matrix, shape, order, name, defer)
    check_square(A.shape, name)
    if getattr(A, "dtype", None) is not None:
        check_real_dtype(A.dtype, name)
    if grid_shape is None and (known := next(_shapes_shown(A), None)):
        grid_shape = known if order == "C" else known[::-1]
    shape = check_fits_grid(A.shape[0], grid_shape, name)
    if (operator := _Reader(shape, order, name).read(A)) is not None:
        return operator
    factor = MatrixFree(A, name)
    return (
        on_one_axis(factor, shape)
        if has_one_axis(shape)
        else _BlackBox(factor, shape, order)
    )


def _adapt_operand(operand: Any, grid_shape: Shape) -> GridOperator:
    return adapt(operand, grid_shape, "C", "the other operand")


GridOperator._adapt_operand = staticmethod(_adapt_operand)


class _BlackBox(GridOperator):
    """An operator on ``X.ravel(order)``, known by its products alone."""

    def __init__(self, factor: Factor, shape: Shape, order: Any) -> None:
        super().__init__(shape)
        self._factor, self._order = factor, order

    def _apply(self, X: Array) -> Array:
        image = self._factor @ X.reshape(-1, 1, order=self._order)
        return image.reshape(X.shape, order=self._order)

    def _transpose(self) -> GridOperator:
        return _BlackBox(self._factor.T, self.grid_shape, self._order)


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


def _shapes_shown(operator: Any) -> Iterator[Shape]:
    """Yield the shapes, rows first, that parts of an expression give the grid."""
    dims = tuple(int(size) for size in getattr(operator, "dims", ()))
    if len(dims) >= 2:
        yield dims
    elif _kind(operator) == "Kronecker":
        yield int(operator.Op1.shape[1]), int(operator.Op2.shape[1])
    for part in _operands(operator):
        if part.shape == operator.shape:
            yield from _shapes_shown(part)


class _Reader:
    """Rebuilds a scipy or pylops expression from grid operators."""

    def __init__(self, shape: Shape, order: str, name: str) -> None:
        self.shape, self.order, self.name = shape, order, name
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
                return _compose(parts[0], parts[1], multiply)
            case "_PowerLinearOperator":
                return _power(parts[0], int(operator.args[1]))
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
                return adapt(operator.A, self.shape, self.order, self.name)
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
        if not (lefts and rights) or len(lefts) * len(rights) > _MAX_PRODUCT_TERMS:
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
            return adapt(value, sizes, "C", self.name)._terms
        if not isinstance(value, GridOperator):
            read = adapt(value, (*sizes, 1), "C", self.name)._structure()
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


def _compose(
    outer: GridOperator, inner: GridOperator, times: Callable[[Factor, Factor], Factor]
) -> GridOperator | None:
    if outer._terms is None or inner._terms is None:
        return None
    if len(outer._terms) * len(inner._terms) > _MAX_PRODUCT_TERMS:
        return None
    product = from_terms(
        Term(a.weight * b.weight, *map(times, a.factors, b.factors))
        for a in outer._terms
        for b in inner._terms
    )
    product._note = outer._note or inner._note
    return product


def _power(operator: GridOperator, exponent: int) -> GridOperator | None:
    if exponent == 0:
        return from_terms([Term(1.0, *map(Identity, operator.grid_shape))])
    if operator._terms is not None and len(operator._terms) == 1 and exponent > 2:
        half = _power(operator, exponent // 2)
        square = half and _compose(half, half, multiply)
        return (
            square and _compose(square, operator, multiply) if exponent % 2 else square
        )
    # Equal products are then one object, so that their terms are merged.
    times = functools.cache(multiply)
    result: GridOperator | None = operator
    for _ in range(exponent - 1):
        if result is None:
            break
        result = _compose(result, operator, times)
    return result


def holds_grid_operator(operator: Any) -> bool:
    """Say whether an expression is a grid operator, or is built from one."""
    return isinstance(operator, GridOperator) or any(
        map(holds_grid_operator, _operands(operator))
    )
