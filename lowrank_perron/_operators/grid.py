"""The base of every operator, and the algebra that they share."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._memory import FLOAT_BYTES, require_memory
from .._results.matrix import LowRankMatrix
from .._results.train import TensorTrain
from .._types import Array, Shape
from .._validation import (
    check_factor_pair,
    check_grid_shape,
    check_number,
    check_order,
    describe_grid,
    real_array,
    require_two_axes,
)
from . import cores
from . import terms as term_algebra
from .assembly import assemble
from .factor import is_linear_operator
from .matrix_free import PROBE_BYTES, MatrixFree
from .products import dense_product
from .terms import Term

_SHOWN_NOTES = 2
_CACHES = ("_transposed", "_product")
#: Higher powers fill in, so that a vector is quicker multiplied again and again.
_LOW_POWER = 4
_BYTES_A_POINT = 64  # of an axis: any use of an operator holds a few vectors along it


class Misfit(NamedTuple):
    """How far recovered terms may be from the matrix that the user gave."""

    #: Of each entry off the diagonal, to itself, or in a sum to the magnitudes of its
    #: parts. It is inf if a zero was not kept.
    relative: float = 0.0
    #: The magnitudes of the errors in any one row or column sum to at most this.
    absolute: float = 0.0


class GridOperator(LinearOperator):
    """A linear map on arrays X of one shape, and a ``LinearOperator`` on ``X.ravel()``.

    This is the type of every operator of the library. Build one with
    `KroneckerOperator`, a model's constructor or `as_grid_operator`. ``A + B``,
    ``A - B``, ``A @ B``, ``c * A``, ``A / c``, ``-A``, ``A.T`` and ``A.H`` are again
    grid operators, with their structure kept, and so are ``A**2`` to ``A**4``.
    ``A @ X`` is in factors if X is a `LowRankMatrix` or a `TensorTrain` of the grid's
    shape.

    Parameters
    ----------
    grid_shape : tuple of int
        The shape of the arrays that the operator acts on, with two or more axes.

    Attributes
    ----------
    grid_shape : tuple of int
        ``(m, n, ...)``. The operator's own ``shape`` is ``(N, N)``, with N their
        product. A grid may be too large to index: it then has no flat vectors, but
        can still be added to, scaled, transposed and solved.

    Examples
    --------
    >>> import numpy as np
    >>> from lowrank_perron import KroneckerOperator
    >>> swap = KroneckerOperator([([[0, 1], [1, 0]], None)], grid_shape=(2, 3))
    >>> (2 * swap.T).apply(np.arange(6).reshape(2, 3))
    array([[ 6.,  8., 10.],
           [ 0.,  2.,  4.]])
    """

    # An operator with `_terms` needs nothing more. One without them overrides
    # `_apply` and `_transpose`, and `_assemble` too if it is `_explicit`.
    _terms: tuple[Term, ...] | None = None
    #: The cores exactly as given, if it was given as a train. It may have terms too.
    _cores: cores.Train | None = None
    #: Whether it began as ``A @ B``. It is then read as scipy's expressions are: in
    #: either order of the flat vector, and as a chain in either convention.
    _from_product = False
    #: Whether an operator without terms knows its entries, as opposed to a black box.
    _explicit = False
    #: The dominant eigenvalue, where the operator is a Markov chain by construction.
    _chain_eigenvalue: float | None = None
    #: The terms less those of generators, where any was summed into the operator.
    _remainder: tuple[Term, ...] | None = None
    #: Nonzero only where the terms were recovered from a matrix.
    _misfit = Misfit()
    #: A sentence for the result's message, on how the input was read.
    _note = ""
    #: Reads another library's operator in a sum. `_recovery.adapters` supplies it.
    _adapt_operand: ClassVar[Any]

    def __init__(self, grid_shape: Shape) -> None:
        self.grid_shape = check_grid_shape(grid_shape)
        require_memory(
            _BYTES_A_POINT * sum(self.grid_shape),
            f"An operator on a {describe_grid(self.grid_shape)}",
            "Use a coarser grid, or split a long axis into several.",
        )
        size = math.prod(self.grid_shape)
        super().__init__(np.dtype(np.float64), (size, size))

    # pylops.aslinearoperator reads these two.
    @property
    def dims(self) -> Shape:
        """The grid's shape, under the name that pylops gives an input's."""
        return self.grid_shape

    @property
    def dimsd(self) -> Shape:
        """The grid's shape, under the name that pylops gives an output's."""
        return self.grid_shape

    def apply(self, X: ArrayLike) -> Array:
        """Apply the operator to a dense array.

        Parameters
        ----------
        X : array_like
            A real array of the grid's shape.

        Returns
        -------
        ndarray
            ``A(X)``.
        """
        matrix = real_array(X, "X", finite=False)
        if matrix.shape != self.grid_shape:
            raise ValueError(
                f"X has shape {matrix.shape}, but the grid is {self.grid_shape}. "
                "Reshape it, or use A @ x for a flat vector."
            )
        return self._apply(matrix)

    def apply_factored(self, U: ArrayLike, V: ArrayLike) -> tuple[Array, Array]:
        """Apply the operator to ``U @ V.T``, without forming that matrix.

        The grid must have two axes. An operator with no Kronecker structure does
        have to form the matrix.

        Parameters
        ----------
        U : (m, r) array_like
            The left factor.
        V : (n, r) array_like
            The right factor.

        Returns
        -------
        P, Q : ndarray
            Factors with ``A(U @ V.T) == P @ Q.T``, of at most r columns a term.
        """
        require_two_axes(self.grid_shape, "apply_factored", "Use apply.")
        return self._apply_factored(*check_factor_pair(U, V, shape=self.grid_shape))

    def to_sparse(self, order: str = "C") -> sparse.csr_array:
        """Assemble the matrix, for checks and small problems.

        Parameters
        ----------
        order : {"C", "F"}
            The matrix acts on ``X.ravel(order)``.

        Returns
        -------
        (N, N) scipy.sparse.csr_array
            A new matrix.

        Raises
        ------
        MemoryError
            If the matrix would not fit.
        """
        by_columns = check_order(order) == "F"
        matrix = self._assemble()
        if by_columns:
            index = np.arange(self.shape[0]).reshape(self.grid_shape).ravel("F")
            matrix = matrix[index][:, index]
        return matrix

    def to_pylops(self) -> Any:
        """Wrap the operator for pylops, without assembling it.

        Returns
        -------
        pylops.LinearOperator
            The same map, with ``dims == dimsd == grid_shape``.
        """
        self._require_flat_index()
        import pylops  # takes over a second, so only those who use it pay

        return pylops.aslinearoperator(self)

    def _require_flat_index(self) -> None:
        if self.shape[0] > sys.maxsize:
            raise ValueError(
                f"A {describe_grid(self.grid_shape)} is too large to index, so this "
                "operator has no flat vectors for scipy or pylops. Solve it with "
                "eigs_nonneg_lowrank or stationary_distribution."
            )

    def _recovered(self) -> GridOperator:
        """Return the same operator, with its terms if their search was put off."""
        return self

    def _recovery_seconds(self) -> float:
        """Predict what `_recovered` costs on one core if it does find terms."""
        return 0.0

    def _flattened(self) -> GridOperator:
        """Return the same map of flat vectors, in its best form for use at full size.

        A dense matrix is then the one factor of a grid of N by 1 points.
        """
        return self

    def _without_generators(self) -> tuple[Term, ...] | None:
        """Return the terms, less those of any generator that was summed into them.

        They have the operator's column sums, and no fast rates that cancel in them.
        """
        return self._terms if self._remainder is None else self._remainder

    def _split(self) -> tuple[tuple[Term, ...], sparse.csr_array | None]:
        """Return the terms, and the matrix of whatever has none. Modify neither."""
        return ((), self._assemble()) if self._terms is None else (self._terms, None)

    def _magnitude(self) -> float:
        """Bound the entries, as far as they are known."""
        return 1.0 if self._terms is None else term_algebra.magnitude(self._terms)

    def _structure(self) -> tuple[Term, ...]:
        if self._terms is None:
            raise NotImplementedError(
                f"{type(self).__name__} does not define this action. Build operators "
                "with KroneckerOperator or as_grid_operator."
            )
        return self._terms

    def _train(self, order: Sequence[int] | None = None) -> cores.Train:
        """Return the operator's cores with the least bonds, if it `has_train`.

        Core k is that of the axis ``order[k]``.
        """
        order = range(len(self.grid_shape)) if order is None else order
        if self._terms is None and self._cores is not None:
            return cores.minimal(cores.reordered(self._cores, order))
        return cores.from_terms(self._structure(), order)

    def _apply(self, X: Array) -> Array:
        if "_product" not in vars(self):
            self._product = dense_product(self._structure())
        return self._product(X)

    def _apply_factored(self, U: Array, V: Array) -> tuple[Array, Array]:
        if self._terms is not None:
            return term_algebra.apply_factored(self._terms, U, V)
        m, n = self.grid_shape
        require_memory(
            4 * FLOAT_BYTES * m * n,  # the matrix, its image and two work arrays
            "Applying an operator that has no Kronecker structure",
            "Describe it by its terms, with KroneckerOperator.",
        )
        image = self._apply(U @ V.T)
        return (image, np.eye(n)) if n <= m else (np.eye(m), image.T)

    def _assemble(self) -> sparse.csr_array:
        if self._terms is not None:
            return assemble(self._terms, self.grid_shape)
        require_memory(
            PROBE_BYTES * self.shape[0],
            "Assembling a black box",
            "Use its products instead.",
        )
        return MatrixFree(self, "the operator").tosparse()

    def _matvec(self, x: Array) -> Array:
        X = np.asarray(x).reshape(self.grid_shape)
        if np.iscomplexobj(X):
            return self._matvec(X.real) + 1j * self._matvec(X.imag)
        return self._apply(X.astype(np.float64, copy=False)).ravel()

    def _rmatvec(self, x: Array) -> Array:
        # Iterative solvers call this again and again, so the transpose is kept.
        if "_transposed" not in vars(self):
            self._transposed = self._transpose()
        return self._transposed._matvec(x)

    def _transpose(self) -> GridOperator:
        transposed = from_terms(term.transposed() for term in self._structure())
        transposed._misfit, transposed._note = self._misfit, self._note
        transposed._from_product = self._from_product
        return transposed

    def _adjoint(self) -> GridOperator:
        return self._transpose()

    def __getstate__(self) -> dict[str, Any]:
        state = getattr(super(), "__getstate__", lambda: vars(self))()
        return {key: value for key, value in state.items() if key not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore: Any = getattr(super(), "__setstate__", self.__dict__.update)
        restore(state)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, GridOperator):
            if not _is_real_operator(other):
                return super().__add__(other)
            other = self._adapt_operand(other, self.grid_shape)
        if other.grid_shape != self.grid_shape:
            raise ValueError(
                f"Cannot add operators with grid_shape {self.grid_shape} and "
                f"{other.grid_shape}. Build both on the same grid."
            )
        return _combine([(1.0, self), (1.0, other)])

    def __radd__(self, other: Any) -> Any:
        # The built-in sum starts from 0.
        return self if _is_real_scalar(other) and other == 0 else NotImplemented

    def __neg__(self) -> GridOperator:
        return _combine([(-1.0, self)])

    def __mul__(self, other: Any) -> Any:
        return self.dot(other)

    def dot(self, x: Any) -> Any:
        """Multiply by a number, a flat vector, an array in factors or an operator.

        Parameters
        ----------
        x : scalar, array_like, LowRankMatrix, TensorTrain or LinearOperator
            The right operand.

        Returns
        -------
        ndarray, LowRankMatrix, TensorTrain or LinearOperator
            As ``A @ x`` does, or ``A * x`` for a number.
        """
        if _is_real_scalar(x):
            return _combine([(check_number(float(x), "the multiplier"), self)])
        from . import algebra  # which builds on this module

        # A matrix with a row for every state is a block of flat vectors, as in scipy.
        if isinstance(x, LowRankMatrix | TensorTrain) and (
            x.ndim > 2 or len(x) != self.shape[0]
        ):
            return algebra.image(self, x)
        if isinstance(x, GridOperator) and x.grid_shape == self.grid_shape:
            if (product := algebra.product(self, x)) is not None:
                product._from_product = True
                return product
        elif isinstance(x, GridOperator) and x.shape != self.shape:
            raise ValueError(
                f"Cannot multiply operators with grid_shape {self.grid_shape} and "
                f"{x.grid_shape}. Build both on the same grid."
            )
        if is_linear_operator(x) and not isinstance(x, LinearOperator):
            x = aslinearoperator(x)  # scipy would take pylops' for an array
        self._require_flat_index()
        return super().dot(x)

    def __pow__(self, exponent: Any) -> Any:
        from . import algebra

        lazy = super().__pow__(exponent)  # which checks the exponent
        if lazy is NotImplemented or not 1 < exponent <= _LOW_POWER:
            return lazy
        if (power := algebra.power(self, int(exponent))) is None:
            return lazy
        power._from_product = True
        return power

    def __matmul__(self, other: Any) -> Any:
        return self * other if is_linear_operator(other) else super().__matmul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self * other if _is_real_scalar(other) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        if _is_real_scalar(other):
            return self * (1 / float(other))
        return super().__truediv__(other)

    def _described(self) -> str:
        if self._terms is None:
            return "no Kronecker structure"
        return f"{len(self._terms)} term" + "s" * (len(self._terms) > 1)

    def __repr__(self) -> str:
        name = "GridOperator" if type(self).__name__[0] == "_" else type(self).__name__
        return f"<{name} on a {describe_grid(self.grid_shape)}, {self._described()}>"


def from_terms(terms: Iterable[Term]) -> GridOperator:
    """Return the operator that is the sum of these checked terms."""
    merged = term_algebra.merge(terms)
    operator = GridOperator(merged[0].grid_shape)
    operator._terms = merged
    return operator


def has_train(operator: GridOperator) -> bool:
    """Say whether the operator has terms or cores, and so offers `_train`."""
    return operator._terms is not None or operator._cores is not None


def is_black_box(operator: GridOperator) -> bool:
    """Say whether the operator, or a factor of it, is known only by its products."""
    if operator._terms is None:
        return not operator._explicit
    return term_algebra.has_matrix_free(operator._terms)


def join_notes(notes: Iterable[str]) -> str:
    """Return the first few distinct sentences on how an input was read."""
    distinct = list(dict.fromkeys(filter(None, notes)))
    if len(distinct) > _SHOWN_NOTES:
        distinct[_SHOWN_NOTES:] = ["Other factors were read likewise."]
    return " ".join(distinct)


class _Combination(GridOperator):
    """A weighted sum in which some part has no Kronecker terms."""

    def __init__(self, parts: list[tuple[float, GridOperator]]) -> None:
        super().__init__(parts[0][1].grid_shape)
        self._parts = parts
        self._explicit = not any(is_black_box(op) for _, op in parts)

    def _apply(self, X: Array) -> Array:
        return np.sum([weight * op._apply(X) for weight, op in self._parts], axis=0)

    def _assemble(self) -> sparse.csr_array:
        first, *others = (weight * op._assemble() for weight, op in self._parts)
        return sparse.csr_array(sum(others, first))

    def _split(self) -> tuple[tuple[Term, ...], sparse.csr_array | None]:
        splits = [(weight, *op._split()) for weight, op in self._parts]
        first, *others = (w * matrix for w, _, matrix in splits if matrix is not None)
        scaled = [term.scaled(w) for w, terms, _ in splits for term in terms]
        merged = term_algebra.merge(scaled) if scaled else ()
        return merged, sparse.csr_array(sum(others, first))

    def _magnitude(self) -> float:
        return sum(abs(weight) * op._magnitude() for weight, op in self._parts)

    def _transpose(self) -> GridOperator:
        return _Combination([(weight, op._transpose()) for weight, op in self._parts])


def _combine(parts: list[tuple[float, GridOperator]]) -> GridOperator:
    bound = sum(abs(weight) * op._magnitude() for weight, op in parts)
    term_algebra.check_range(bound, "this sum or multiple of operators")
    if all(op._terms is not None for _, op in parts):
        total = from_terms(t.scaled(w) for w, op in parts for t in op._structure())
    elif all(has_train(op) and not is_black_box(op) for _, op in parts):
        from .algebra import sum_of_trains  # which builds on this module

        total = sum_of_trains(parts)
    else:
        total = _Combination(parts)
    total._from_product = parts[0][1]._from_product
    total._note = join_notes(op._note for _, op in parts)
    if total._terms:
        total._misfit = Misfit(
            max(op._misfit.relative for _, op in parts),
            sum(abs(weight) * op._misfit.absolute for weight, op in parts),
        )
    if all(op._terms for _, op in parts) and any(
        op._remainder is not None for _, op in parts
    ):
        rest = [t.scaled(w) for w, op in parts for t in op._without_generators() or ()]
        total._remainder = term_algebra.merge(rest) if rest else ()
    return total


def _is_real_operator(value: Any) -> bool:
    return is_linear_operator(value) and np.dtype(value.dtype).kind != "c"


def _is_real_scalar(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real)
