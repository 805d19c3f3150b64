"""The arguments that describe a function of the state, a set of states, or a state."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._operators.functions import Observable, Product, Target
from .._operators.terms import check_range, expand_field
from .._recovery.separation import compress
from .._results.queries import axis_values, check_axes
from .._types import EPS, Array, Shape
from .._validation import describe_grid, real_array

_FEW_STATES = 2**12  # which are solved at full size, so that products would go unused


def as_observable(f: Any, shape: Shape) -> Observable:
    """Check `f`. A large array is also split into products, if a few will do."""
    given = _products_or_array(f, shape, "f")
    if isinstance(given, list):
        observable = Observable(shape, given)
        with np.errstate(all="ignore"):
            check_range(observable.magnitudes().extremes()[1], "f")
        return observable
    is_large = given.size > max(_FEW_STATES, *shape)
    if not is_large or (factors := compress(given)) is None:
        return Observable(shape, None, given)
    products = [
        dict(enumerate(own)) for own in zip(*(F.T for F in factors), strict=True)
    ]
    size = Observable(shape, products).magnitudes().extremes()[1]
    rounding = EPS * (len(shape) + len(products)) * size
    misfit = float(np.abs(given - expand_field(factors)).max()) * (1 + EPS) + rounding
    return Observable(shape, products, given, misfit)


def as_target(target: Any, shape: Shape) -> Target:
    """Check `target`."""
    given = _products_or_array(target, shape, "target")
    if isinstance(given, list):
        return Target(shape, [{k: _marks(v) for k, v in p.items()} for p in given])
    return Target(shape, array=_marks(given))


def as_state(start: Any, shape: Shape) -> tuple[int, ...]:
    """Check `start`. A matrix without a grid has one axis, and takes one index."""
    indices = list(start) if np.iterable(start) else [start]
    if isinstance(start, Mapping) or not all(
        isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in indices
    ):
        raise TypeError(
            f"start must be a tuple of integers, one index an axis, got {start!r}."
        )
    if len(indices) == 1 and shape[1:] == (1,):
        indices.append(0)
    if len(indices) != len(shape):
        raise ValueError(
            f"start has {len(indices)} indices, but the chain is on a "
            f"{describe_grid(shape)}. Give one index an axis."
        )
    for axis, (index, size) in enumerate(zip(indices, shape, strict=True)):
        if not -size <= index < size:
            raise ValueError(
                f"start[{axis}] is {index}, but that axis has {size} points. Give an "
                f"index from 0 to {size - 1}."
            )
    return tuple(int(index) % size for index, size in zip(indices, shape, strict=True))


def _products_or_array(value: Any, shape: Shape, name: str) -> list[Product] | Array:
    if isinstance(value, Mapping):
        return [_product(value, shape, name)]
    forms = "a dict {axis: vector}, a list of them, or an array of the grid's shape"
    if isinstance(value, list | tuple):
        are_products = [isinstance(item, Mapping) for item in value]
        if all(are_products):
            return [_product(p, shape, f"{name}[{k}]") for k, p in enumerate(value)]
        if any(are_products):
            raise TypeError(f"{name} mixes dicts with other items. Give {forms}.")
    if callable(value) or value is None or isinstance(value, str | set):
        raise TypeError(f"{name} must be {forms}, got {value!r}.")
    array = real_array(value, name)
    if array.shape != shape and (*array.shape, 1) != shape:
        is_flat = array.size == math.prod(shape) and 1 in (array.ndim, shape[-1])
        raise ValueError(
            f"{name} has shape {array.shape}, but the chain is on a "
            f"{describe_grid(shape)}. "
            + ("Reshape it, or pass grid_shape." if is_flat else f"Give {forms}.")
        )
    return array.reshape(shape)


def _product(product: Mapping[Any, Any], shape: Shape, name: str) -> Product:
    axes = check_axes(list(product), len(shape), f"The keys of {name}")
    for key, values in product.items():
        if name.startswith("target") and np.isscalar(values):
            raise TypeError(
                f"{name}[{key}] is the number {values!r}. Mark the states with a "
                f"vector, as with np.arange(n) == {values!r}."
            )
    return {
        axis: np.array(axis_values(values, shape[axis], f"{name}[{key}]"))
        for axis, (key, values) in zip(axes, product.items(), strict=True)
    }


def _marks(values: Array) -> Array:
    if len(others := values[(values != 0) & (values != 1)]):
        raise ValueError(
            f"target must hold zeros and ones, but has {others[0]:g}. Mark the states, "
            "as with {axis: np.arange(n) >= 10}, and do not list their indices."
        )
    return values == 1
