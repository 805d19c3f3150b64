"""Fields on a grid, such as a growth rate, in the forms that users give them.

Each can be read at any points, and as factors with one matrix an axis if it has a
low rank: ``F @ G.T`` on two axes, and a sum of products of columns on more.
"""

from __future__ import annotations

import abc
import functools
import math
from typing import Any

import numpy as np

from .._factored import factored_svd
from .._memory import FLOAT_BYTES, require_memory
from .._operators.terms import expand_field
from .._recovery.cross import Field
from .._recovery.separation import compress, max_terms
from .._types import EPS, Array, Shape
from .._validation import check_factors, describe_grid, real_array
from .._warnings import warn
from .rows import input_precision
from .sampling import EXHAUSTIVE_POINTS, from_samples

_REDUNDANT = 16 * EPS  # a term below this share of all is the round-off of their QR


class Coefficient(abc.ABC):
    """A field on a grid of this `shape`, which errors call `name`."""

    #: True at the cells that were masked or NaN, if there are any.
    missing: Array | None = None

    def __init__(self, name: str, shape: Shape) -> None:
        self.name, self.shape = name, shape
        #: Whether reading every point is affordable.
        self.is_visitable = math.prod(shape) <= EXHAUSTIVE_POINTS

    @abc.abstractmethod
    def at(self, *index: Array) -> Array:
        """Return the values at the broadcast of one array of indices an axis."""

    @abc.abstractmethod
    def factors(self) -> Field | None:
        """Return the factors, or None if the rank is too high for them to pay."""

    @abc.abstractmethod
    def values(self) -> Array:
        """Return every value, not yet checked to be finite. Do not modify them."""


def as_coefficient(value: Any, name: str, points: tuple[Array, ...]) -> Coefficient:
    """Read a constant, an array, a tuple of factors or a function of these points."""
    shape = tuple(map(len, points))
    if callable(value):
        return _Function(value, name, points)
    if (field := read_factors(value, name, shape)) is not None:
        return _Factored(field, name)
    if np.isscalar(value) or getattr(value, "shape", None) == ():
        first, *others = (np.ones((size, 1)) for size in shape)
        return _Factored((real_array(value, name) * first, *others), name)
    return _Raster(value, name, shape)


class _Factored(Coefficient):
    def __init__(self, field: Field, name: str) -> None:
        super().__init__(name, tuple(map(len, field)))
        self._field = field

    def at(self, *index: Array) -> Array:
        total = np.zeros(np.broadcast_shapes(*map(np.shape, index)))
        for term in zip(*(F.T for F in self._field), strict=True):
            total += functools.reduce(np.multiply, map(np.take, term, index))
        return total

    def factors(self) -> Field:
        return self._field

    def values(self) -> Array:
        return expand_field(self._field)


class _Raster(Coefficient):
    def __init__(self, value: Any, name: str, shape: Shape) -> None:
        super().__init__(name, shape)
        self._precision = input_precision(value)
        masked = np.ma.getmask(value) if np.ma.is_masked(value) else None
        array = real_array(value if masked is None else value.data, name, finite=False)
        if masked is not None:
            array = np.where(masked, np.nan, array)
        if array.ndim != len(shape) or any(
            size not in (1, full) for size, full in zip(array.shape, shape, strict=True)
        ):
            raise ValueError(
                f"{name} has shape {array.shape}, but the grid is {shape}. Pass a "
                "number, an array of the grid's shape or with 1 for some of its "
                "sizes, a tuple of one factor an axis, or a function of the points."
            )
        self._array = array
        self.is_visitable |= array.shape == shape
        if (missing := np.isnan(array)).any():
            self.missing = missing

    def at(self, *index: Array) -> Array:
        return self.values()[index]

    def factors(self) -> Field | None:
        field = compress(real_array(self._array, self.name), self._precision)
        return field and tuple(
            np.broadcast_to(F, (size, F.shape[1]))
            for F, size in zip(field, self.shape, strict=True)
        )

    def values(self) -> Array:
        return np.broadcast_to(self._array, self.shape)


class _Function(Coefficient):
    def __init__(self, function: Any, name: str, points: tuple[Array, ...]) -> None:
        super().__init__(name, tuple(map(len, points)))
        self._function, self._points = function, points
        arguments = {2: "x, y", 3: "x, y, z"}.get(
            len(points), f"x1, ..., x{len(points)}"
        )
        self._call = f"{name}({arguments})"

    def at(self, *index: Array) -> Array:
        return real_array(self._evaluate(*index), self._call)

    def factors(self) -> Field | None:
        if 2 ** sum(size > 1 for size in self.shape) > EXHAUSTIVE_POINTS:
            raise ValueError(
                f"{self.name} is a function of {len(self.shape)} coordinates, too many "
                "to sample even the corners of the box. Pass a tuple of one factor an "
                "axis, with a column for each term."
            )
        field = from_samples(self.at, self.shape, self.is_visitable)
        if field is None:
            cause = (
                f"{self.name} is not low rank: {max_terms(self.shape)} terms do not "
                f"reproduce it on a {describe_grid(self.shape)}"
            )
            if not self.is_visitable:
                raise ValueError(
                    f"{cause}. Curved or slanted jumps and kinks do this. Smooth them, "
                    "use a coarser grid, pass a tuple of factors, or pass an array to "
                    "solve at full size."
                )
            warn(
                f"{cause}, so the problem is solved at full size. Smooth its edges to "
                "solve in factors, or pass an array to accept this."
            )
        return field

    def values(self) -> Array:
        require_memory(
            FLOAT_BYTES * (len(self.shape) + 1) * math.prod(self.shape),
            f"Evaluating {self._call} on a {describe_grid(self.shape)}",
            "Use a coarser grid.",
        )
        with np.errstate(all="ignore"):  # it need not be defined outside a mask
            values = self._evaluate(*np.ix_(*map(np.arange, self.shape)))
        return real_array(values, self._call, finite=False)

    def _evaluate(self, *index: Array) -> Array:
        points = np.broadcast_arrays(*map(np.take, self._points, index))
        shape = points[0].shape
        try:
            values = self._function(*(x.copy() for x in points))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{self.name} failed when called as {self._call} on {len(points)} "
                f"arrays: {error} Write it with numpy functions, or wrap it in "
                "np.vectorize."
            ) from error
        if np.shape(values) not in ((), shape):
            raise ValueError(
                f"{self._call} returned shape {np.shape(values)} for coordinates of "
                f"shape {shape}. Return one value a point."
            )
        return values if np.shape(values) else np.broadcast_to(values, shape)


def read_factors(value: Any, name: str, shape: Shape | None = None) -> Field | None:
    """Return the factors in a tuple or a LowRankMatrix, and None for anything else."""
    if hasattr(value, "U") and hasattr(value, "V"):
        value = value.U, value.V
    if not isinstance(value, tuple | list) or not _holds_factors(value, shape):
        return None
    field = check_factors(value, [f"{name}[{k}]" for k in range(len(value))], shape)
    return shorten(*field) if len(field) == 2 else field


def _holds_factors(items: tuple[Any, ...] | list[Any], shape: Shape | None) -> bool:
    """Tell one factor an axis from the slices of an array."""
    if len(items) < 2 or (shape is not None and len(items) != len(shape)):
        return False
    if shape is not None and shape[0] != len(items):
        return True
    if len(items) == 2:
        return isinstance(items, tuple) or any(
            getattr(item, "ndim", 1) == 2 for item in items
        )
    if not isinstance(items, tuple):
        return False
    # Without a grid to compare with, nested tuples of one length are an array.
    return (
        shape is not None
        or any(isinstance(item, np.ndarray) for item in items)
        or len({np.shape(item) for item in items}) > 1
    )


def shorten(F: Array, G: Array, scale: float | None = None) -> Field:
    """Drop the redundant terms of a pair, or return it as it is if it has none."""
    if scale is None:
        scale = term_norms(F, G).sum()
    svd = factored_svd(F, G)
    rank = max(1, int(np.count_nonzero(svd.s > _REDUNDANT * scale)))
    return svd.leading(rank).factors() if rank < F.shape[1] else (F, G)


def term_norms(F: Array, G: Array) -> Array:
    """Return the Frobenius norm of each term."""
    return np.linalg.norm(F, axis=0) * np.linalg.norm(G, axis=0)
