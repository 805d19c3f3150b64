"""The square matrices that act along one axis, each at the cost of its own kind."""

from __future__ import annotations

import abc
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array

_COPIED_ENTRIES = 2**18  # a larger dense factor is referenced, not copied
_SPARSE_DENSITY = 0.1  # below this, sparse products beat BLAS on skinny blocks
_STENCIL_WIDTH = 5  # so few entries a row stay sparse at any order
_TINY = 64  # so few entries cost less in full than a call of scipy's product does
_SAMPLED_ROWS = 8  # spread over a matrix, for a first look at its density
_SAMPLE_MARGIN = 3  # by which those rows must be too full to speak for the rest
_THIN = 8  # one row in so many is few rows, and so many entries a row are few
_MAX_OFFSETS = 33  # a band of this width is still mostly full at modest orders


# Not an abc.ABC, which would make every isinstance several times slower.
class Factor:
    """A real square matrix of order `size`. Never modified once built."""

    size: int
    #: Whether `tosparse` is cheap, and its result sparse.
    is_sparse = True
    #: The nonzero rows, where they are so few that they bound the rank usefully.
    support: Array | None = None

    @property
    def nnz(self) -> int:
        """The number of entries held, which is the order if they are unknown."""
        return self.size

    @property
    def offsets(self) -> tuple[int, ...] | None:
        """Column less row for the diagonals that hold entries, if those are few."""
        return None

    @property
    def largest(self) -> float:
        """The largest magnitude of an entry, or 1 if they are unknown."""
        return 1.0

    def band(self, offset: int) -> Array:
        """Return the entries ``(j - offset, j)`` for every j, or zero off the edge."""
        if offset == 0:
            return self.diagonal()
        values = np.zeros(self.size)
        values[max(offset, 0) : self.size + offset] = self.tosparse().diagonal(offset)
        return values

    @abc.abstractmethod
    def __matmul__(self, block: Array) -> Array:
        """Multiply a 2-D block. The result may be `block` itself: do not modify it."""

    @abc.abstractmethod
    def tosparse(self) -> sparse.csr_array:
        """Return the entries, in a matrix that must not be modified."""

    @property
    def T(self) -> Factor:
        return self

    def toarray(self) -> Array:
        """Return the entries, in an array that must not be modified."""
        return self.tosparse().toarray()

    def diagonal(self) -> Array:
        """Return the diagonal, in an array that must not be modified."""
        return self.tosparse().diagonal()

    def entries(self) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of the entries, sorted by rows."""
        matrix = self.tosparse()
        rows = np.repeat(np.arange(self.size), np.diff(matrix.indptr))
        return rows, matrix.indices, matrix.data

    def project(self, basis: Array) -> Array:
        """Return ``basis.T @ self @ basis`` for an orthonormal basis."""
        return basis.T @ (self @ basis)


class Identity(Factor):
    """The identity, which costs nothing."""

    offsets = (0,)

    def __init__(self, size: int) -> None:
        self.size = size

    def __matmul__(self, block: Array) -> Array:
        return block

    def tosparse(self) -> sparse.csr_array:
        return Diagonal(self.diagonal()).tosparse()

    def diagonal(self) -> Array:
        return np.ones(self.size)

    def entries(self) -> tuple[Array, Array, Array]:
        return Diagonal(self.diagonal()).entries()

    def project(self, basis: Array) -> Array:
        return np.eye(basis.shape[1])


class Diagonal(Factor):
    """A diagonal matrix."""

    offsets = (0,)

    def __init__(self, values: Array) -> None:
        self.values = values
        self.size = len(values)

    def __matmul__(self, block: Array) -> Array:
        return self.values[:, None] * block

    @property
    def largest(self) -> float:
        return _largest(self.values)

    def tosparse(self) -> sparse.csr_array:
        index = np.arange(self.size + 1, dtype=np.int32)
        return sparse.csr_array((self.values, index[:-1], index), (self.size,) * 2)

    def diagonal(self) -> Array:
        return self.values

    def entries(self) -> tuple[Array, Array, Array]:
        return np.arange(self.size), np.arange(self.size), self.values


class Sparse(Factor):
    """A banded or otherwise sparse matrix, in canonical CSR form."""

    def __init__(self, matrix: Any) -> None:
        self.matrix: sparse.csr_array = matrix.tocsr()
        self.size = matrix.shape[0]
        rows = np.flatnonzero(np.diff(self.matrix.indptr))
        if 0 < _THIN * len(rows) <= self.size:
            self.support = rows

    def __matmul__(self, block: Array) -> Array:
        return self.matrix @ block

    @property
    def nnz(self) -> int:
        return int(self.matrix.nnz)

    @cached_property
    def offsets(self) -> tuple[int, ...] | None:
        if np.diff(self.matrix.indptr).max() > _MAX_OFFSETS:
            return None
        rows, columns, _ = self.entries()
        found = np.flatnonzero(np.bincount(columns - rows + self.size)) - self.size
        return tuple(found.tolist()) if len(found) <= _MAX_OFFSETS else None

    @cached_property
    def largest(self) -> float:
        return _largest(self.matrix.data)

    def tosparse(self) -> sparse.csr_array:
        return self.matrix

    @property
    def T(self) -> Factor:
        return Sparse(self.matrix.T.tocsr())

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves out what can be recomputed, and a thin factor's row pointers.
        return Sparse, (self.matrix if self.support is None else self.matrix.tocoo(),)

    @cached_property
    def _compact(self) -> Any:
        rows = self.matrix[self.support]
        return rows.toarray() if math.prod(rows.shape) <= _TINY else rows

    def on_support(self, block: Array) -> Array:
        """Return the rows `support` of the product with `block`."""
        return self._compact @ block

    def project(self, basis: Array) -> Array:
        if self.support is None:
            return super().project(basis)
        return basis[self.support].T @ self.on_support(basis)


class Dense(Factor):
    """A dense matrix, in either memory order."""

    is_sparse = False

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.size = len(matrix)

    def __matmul__(self, block: Array) -> Array:
        # BLAS streams the large matrix up to three times faster as second operand.
        return (block.T @ self.matrix.T).T

    @property
    def nnz(self) -> int:
        return self.size**2

    @cached_property
    def largest(self) -> float:
        return _largest(self.matrix)

    def tosparse(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix)

    def toarray(self) -> Array:
        return self.matrix

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @property
    def T(self) -> Factor:
        return Dense(self.matrix.T)


def is_diagonal(factor: Factor) -> bool:
    """Say whether the factor leaves its index where it is."""
    return isinstance(factor, (Identity, Diagonal))


def is_linear_operator(value: Any) -> bool:
    """Recognise scipy and pylops operators, without importing pylops."""
    return hasattr(value, "shape") and hasattr(value, "matvec")


def from_diagonal(values: Array) -> Factor:
    """Wrap a float64 diagonal that the library owns."""
    return Identity(len(values)) if (values == 1).all() else Diagonal(values)


def from_sparse(matrix: Any) -> Factor:
    """Wrap a float64 sparse matrix that the library owns, and may tidy in place."""
    if not isinstance(matrix, sparse.csr_array):
        matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    size = matrix.shape[0]
    if matrix.nnz <= size:
        diagonal = matrix.diagonal()
        if np.count_nonzero(diagonal) == matrix.nnz:
            return from_diagonal(diagonal)
    if matrix.nnz > max(size / 2, _THIN) * size:
        return Dense(matrix.toarray())
    return Sparse(matrix)


def from_dense(array: Array) -> Factor:
    """Wrap a checked float64 square array, as a sparse factor if mostly zero."""
    size = len(array)
    per_row = max(_SPARSE_DENSITY * size, _STENCIL_WIDTH)
    sample = array[:: max(1, size // _SAMPLED_ROWS)]
    if (
        np.count_nonzero(sample) <= _SAMPLE_MARGIN * per_row * len(sample)
        and np.count_nonzero(array) <= per_row * size
    ):
        return from_sparse(array)
    contiguous = array.flags.c_contiguous or array.flags.f_contiguous
    return Dense(array if contiguous and array.size > _COPIED_ENTRIES else array.copy())


def _largest(values: Array) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


def __getattr__(name: str) -> Any:
    """Find the classes that pickles of the first release look for in this module."""
    if name not in ("MatrixFree", "_Product"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import matrix_free

    return getattr(matrix_free, name)
