"""The arguments that a `LowRankMatrix` and a `TensorTrain` read alike."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._types import Array
from .._validation import real_array

FROM_FACTORS = "Take a slice, or use marginal, expect or sample."


def check_axes(axes: Any, ndim: int, name: str) -> tuple[int, ...]:
    """Return one axis or several as distinct numbers from zero."""
    listed = list(axes) if np.iterable(axes) else [axes]
    for axis in listed:
        if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
            raise TypeError(f"{name} must be integers, got {axis!r}.")
        if not -ndim <= int(axis) < ndim:
            raise ValueError(
                f"{name} must be from 0 to {ndim - 1}, or negative to count from the "
                f"end, got {axis}."
            )
    chosen = tuple(int(axis) % ndim for axis in listed)
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} names an axis twice, in {axes!r}. Give each once.")
    return chosen


def check_sum_keywords(dtype: Any, out: Any) -> None:
    """Accept the keywords that ``np.sum`` passes on, at their defaults."""
    if out is not None or (dtype is not None and np.dtype(dtype) != np.float64):
        raise ValueError(
            "sum returns a new float64 result, so dtype and out cannot be set. "
            "Convert or copy what it returns."
        )


def axis_values(values: Any, length: int, name: str) -> Array:
    """Return one number a point, from an array, a function of indices, or None."""
    if values is None:
        return np.ones(length)
    if callable(values):
        values = values(np.arange(length))
    values = real_array(values, name)
    if values.shape not in ((), (length,)):
        raise ValueError(
            f"{name} has shape {values.shape}, but its axis has {length} points. "
            "Give one value a point, or None for ones."
        )
    return np.broadcast_to(values, length)
