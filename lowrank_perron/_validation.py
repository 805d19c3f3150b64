"""Checks of arguments. Each error names the argument, the cause and the remedy."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ._memory import require_memory
from ._types import Array, Shape

_LISTED_AXES = 6  # more do not fit a line of a message
_DENSE_BYTES = 16  # an entry, and its place in one work array


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(
            f"{name} must be an integer, got {value!r}. "
            f"Pass a whole number of at least {minimum}."
        )
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def check_number(value: Any, name: str) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    return float(value)


def check_positive(value: Any, name: str) -> float:
    """Return `value` as a finite float above zero."""
    number = check_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be above zero, got {value}.")
    return number


def check_grid_shape(value: Any) -> Shape:
    """Return `value` as two or more positive ints."""
    try:
        sizes = tuple(value)
    except TypeError:
        sizes = ()
        error: type[Exception] = TypeError
    else:
        error = ValueError
    if len(sizes) < 2:
        raise error(
            "grid_shape must be a pair (m, n), or longer for more than two axes, got "
            f"{value!r}. For a single axis of N states pass (N, 1)."
        )
    return tuple(check_count(size, f"grid_shape[{k}]") for k, size in enumerate(sizes))


def require_two_axes(shape: Shape, what: str, remedy: str) -> None:
    """Raise ValueError if the grid has more than two axes."""
    if len(shape) != 2:
        raise ValueError(
            f"{what} needs a grid of two axes, and this one has {len(shape)}. {remedy}"
        )


def describe_grid(shape: Shape) -> str:
    """Return "2 by 3 grid", or a summary if the axes are too many to list."""
    if len(shape) <= _LISTED_AXES:
        return " by ".join(map(str, shape)) + " grid"
    states = Decimal(math.prod(shape))  # may be beyond the range of a float
    return f"grid of {len(shape)} axes and {states:.1e} states"


def check_order(order: Any) -> Literal["C", "F"]:
    """Return `order`, which must be "C" or "F"."""
    if not isinstance(order, str) or order not in ("C", "F"):
        raise ValueError(
            f'order must be "C" (rows stacked, as X.ravel()) or "F" (columns '
            f"stacked, as in MATLAB), got {order!r}."
        )
    return "C" if order == "C" else "F"


def check_real_dtype(dtype: Any, name: str) -> None:
    """Raise TypeError unless `dtype` is boolean, integer or floating."""
    kind = np.dtype(dtype).kind
    if kind == "c":
        raise TypeError(
            f"{name} is complex, and only real values are supported. "
            "If its imaginary part is only round-off, pass its real part."
        )
    if kind not in "biuf":
        raise TypeError(
            f"{name} must hold real numbers, got dtype {dtype}. Convert it to float."
        )


def _real_values(values: Array, name: str) -> Array:
    """Return the values in float64, from any dtype in which they are real."""
    if values.dtype.kind == "c" and not values.imag.any():
        values = values.real
    check_real_dtype(values.dtype, name)
    return values.astype(np.float64, copy=False)


def real_sparse(matrix: Any, name: str) -> Any:
    """Return a finite float64 copy of a sparse matrix, which may hold duplicates."""
    if matrix.format in ("csr", "csc", "coo"):
        matrix = matrix.copy()
    else:
        matrix = matrix.tocoo(copy=True)
    if matrix.dtype.kind in "bc":
        matrix.sum_duplicates()  # two Trues are one, and imaginary parts may cancel
    matrix.data = np.ascontiguousarray(_real_values(matrix.data, name))
    check_finite(matrix.data, name)
    return matrix


def check_finite(values: Array, name: str) -> None:
    """Raise ValueError if `values` holds NaN or inf."""
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} contains NaN or inf. Replace those entries with finite numbers."
        )


def is_pydata_sparse(value: Any) -> bool:
    """Recognise an array of the `sparse` package, without importing it."""
    base = getattr(sys.modules.get("sparse"), "SparseArray", None)
    return base is not None and isinstance(value, base)


def real_array(
    value: Any, name: str, ndim: int | None = None, *, finite: bool = True
) -> Array:
    """Return `value` as a non-empty float64 array, which may share its memory."""
    if is_pydata_sparse(value) or sparse.issparse(value):
        require_memory(
            _DENSE_BYTES * math.prod(map(int, value.shape)),
            f"{name}, as a dense array of shape {tuple(value.shape)},",
            "Pass its factors, or use SparseOperator for a few entries.",
        )
        value = value.toarray() if sparse.issparse(value) else value.todense()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, as with .filled(0).")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. Pass a rectangular array."
        ) from None
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
        array = array.astype(np.float64)
    array = _real_values(array, name)
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-D, got shape {array.shape}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}). Give it an entry.")
    if finite:
        check_finite(array, name)
    return array


def check_factors(
    values: Sequence[Any], names: Sequence[str], shape: Shape | None = None
) -> tuple[Array, ...]:
    """Return one factor an axis as 2-D arrays of one width; a vector is one column."""
    factors: list[Array] = []
    for axis, (value, name) in enumerate(zip(values, names, strict=True)):
        factor = real_array(value, name)
        if factor.ndim not in (1, 2):
            raise ValueError(f"{name} must be 1-D or 2-D, got shape {factor.shape}.")
        if shape is not None and len(factor) != shape[axis]:
            raise ValueError(
                f"{name} has {len(factor)} rows, but the grid is {shape}. "
                f"Give it {shape[axis]} rows."
            )
        factors.append(factor.reshape(len(factor), -1))
        if factors[-1].shape[1] != factors[0].shape[1]:
            raise ValueError(
                f"{names[0]} and {name} must have as many columns as each other, got "
                f"shapes {factors[0].shape} and {factors[-1].shape}. Each column is a "
                "term, as in U @ V.T, so transpose a factor whose terms are rows."
            )
    return tuple(factors)


def check_factor_pair(
    U: Any, V: Any, names: tuple[str, str] = ("U", "V"), shape: Shape | None = None
) -> tuple[Array, Array]:
    """Return the factors of ``U @ V.T`` as 2-D arrays; a vector is one column."""
    left, right = check_factors((U, V), names, shape)
    return left, right


def check_rng(rng: Any, name: str = "rng") -> np.random.Generator:
    """Return a Generator. None gives a fixed seed, so that calls are repeatable."""
    if rng is None:
        return np.random.default_rng(0)
    if isinstance(rng, np.random.Generator):
        return rng
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31 - 1, size=4))
    if isinstance(rng, np.random.SeedSequence | np.random.BitGenerator):
        return np.random.default_rng(rng)
    if isinstance(rng, numbers.Integral):
        return np.random.default_rng(check_count(rng, name, minimum=0))
    raise TypeError(
        f"{name} must be None, an int, a Generator, a SeedSequence, a BitGenerator "
        f"or a RandomState, got {rng!r}."
    )
