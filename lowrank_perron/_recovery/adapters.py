"""Whatever the user has, as a grid operator with its structure recovered."""

from __future__ import annotations

from typing import Any

from .._operators.factor import Factor, is_linear_operator
from .._operators.grid import GridOperator, join_notes
from .._operators.inputs import check_real_operator
from .._operators.matrix_free import MatrixFree
from .._operators.tables import plain_matrix
from .._types import Array, Shape
from .._validation import check_grid_shape, check_order
from .assembled import (
    check_fits_grid,
    check_matrix,
    check_square,
    has_one_axis,
    on_one_axis,
)
from .deferred import from_matrix
from .expressions import Reader, shapes_shown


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
    if isinstance(A, GridOperator) and not (A._from_product and order == "F"):
        if grid_shape is not None and check_grid_shape(grid_shape) != A.grid_shape:
            raise ValueError(
                f"grid_shape is {tuple(grid_shape)}, but {name} acts on a "
                f"{A.grid_shape} grid. Leave grid_shape out."
            )
        return A
    if not is_linear_operator(A):
        notes: list[str] = []
        matrix = check_matrix(plain_matrix(A, name, notes), name)
        shape = check_fits_grid(matrix.shape[0], grid_shape, name)
        assembled = from_matrix(matrix, shape, order, name, defer)
        assembled._note = join_notes(notes)
        return assembled if defer else assembled._recovered()
    check_square(A.shape, name)
    check_real_operator(A, name)
    if grid_shape is None and (known := next(shapes_shown(A), None)):
        grid_shape = known if order == "C" else known[::-1]
    shape = check_fits_grid(A.shape[0], grid_shape, name)
    if (operator := Reader(shape, order, name, adapt).read(A)) is not None:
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
