"""What the user gives for a factor, checked and wrapped in its cheapest kind."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .._memory import require_memory
from .._validation import check_real_dtype, real_array, real_sparse
from .factor import Factor, from_dense, from_diagonal, from_sparse, is_linear_operator
from .matrix_free import MatrixFree
from .tables import plain_matrix

_BYTES_A_ROW = 64  # pointers, a diagonal, sums, and the same for a transpose
_MATRIX_WRAPPER = type(aslinearoperator(np.eye(1)))


def check_real_operator(operator: Any, name: str) -> None:
    """Raise TypeError unless a linear operator is real, whatever its dtype says."""
    dtype = getattr(operator, "dtype", None)
    if dtype is not None and np.dtype(dtype).kind == "c":
        probe = np.random.default_rng(0).random(operator.shape[1])
        real_array(operator.matvec(probe), name, finite=False)
    elif dtype is not None:
        check_real_dtype(dtype, name)


def is_matrix_wrapper(value: Any) -> bool:
    """Recognise the result of scipy's ``aslinearoperator(matrix)``."""
    return type(value) is _MATRIX_WRAPPER


def as_factor(value: Any, name: str, *, finite: bool = True) -> Factor:
    """Check what the user gave for a factor, and wrap it in its cheapest kind.

    A caller that makes its own pass over a dense matrix can look for NaN and inf
    there, and pass ``finite=False``.
    """
    if isinstance(value, Factor):
        return value
    if is_matrix_wrapper(value):
        value = value.A
    value = plain_matrix(value, name)
    if is_linear_operator(value):
        _check_square(value.shape, name)
        check_real_operator(value, name)
        return MatrixFree(value, name)
    if sparse.issparse(value) and value.ndim == 2:
        _check_square(value.shape, name)
        require_memory(
            _BYTES_A_ROW * int(value.shape[0]),
            f"{name}, of order {value.shape[0]:,},",
            "Describe it by its terms, or leave out the states that it never visits.",
        )
        return from_sparse(real_sparse(value, name))
    array = real_array(value, name, finite=finite)
    if array.ndim == 1:
        return from_diagonal(array.copy())
    _check_square(array.shape, name)
    return from_dense(array)


def _check_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} must be square, got shape {tuple(shape)}. Pass a square matrix, "
            "a 1-D array for a diagonal, or None for the identity."
        )
    if shape[0] == 0:
        raise ValueError(f"{name} is empty. Give it at least one row and column.")
