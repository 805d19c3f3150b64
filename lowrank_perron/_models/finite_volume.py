"""One axis of a finite-volume grid: its points, its two sides, and its fluxes."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._operators.factor import Factor, from_diagonal, from_sparse
from .._types import Array, Shape
from .._validation import check_number, check_positive


class Side(NamedTuple):
    """A boundary condition. Unless u vanishes there, the outflow is ``leak * u``."""

    kind: str
    leak: float = 0.0


class Axis:
    """Equally spaced points, each in its own cell, with a face between neighbours.

    A Neumann or Robin side carries a point, in half a cell. A Dirichlet side lies
    one step beyond the last point.
    """

    def __init__(
        self, size: int, interval: tuple[float, float], low: Side, high: Side
    ) -> None:
        start, stop = interval
        before, after = (int(side.kind == "dirichlet") for side in (low, high))
        periodic = low.kind == "periodic"
        steps = size - 1 + before + after + periodic
        self.size, self.step = size, (stop - start) / max(steps, 1)
        self.points = np.linspace(start, stop, steps + 1)[before : before + size]
        self.cells = np.ones(size)  # in steps
        self._leaks = np.zeros(size)
        for end, side in ((0, low), (-1, high)):
            self._leaks[end] += side.leak
            if steps and side.kind in ("neumann", "robin"):
                self.cells[end] -= 0.5
        # The points on either side of each face; -1 and `size` are Dirichlet sides.
        self._below = np.arange(steps) - before
        self._above = (self._below + 1) % size if periodic else self._below + 1

    def at_faces(self, values: Array) -> Array:
        """Average rows given at the points onto the faces."""
        below = values.take(self._below, axis=0, mode="clip")
        return (below + values.take(self._above, axis=0, mode="clip")) / 2

    def diffusion(self, D: Array) -> Factor:
        """Return the matrix of ``(D u')'``, for D on the faces."""
        return self._exchange(D / self.step**2, D / self.step**2)

    def drift(self, v: Array) -> Factor:
        """Return the matrix of ``-(v u)'`` by central differences."""
        return self._exchange(v / (2 * self.step), -v / (2 * self.step))

    def leakage(self) -> Factor:
        """Return the matrix of the losses through Robin sides."""
        return from_diagonal(-self._leaks / (self.step * self.cells))

    def _exchange(self, up: Array, down: Array) -> Factor:
        """Return the matrix that moves mass across each face at these rates."""
        below, above = self._below, self._above
        rows = np.concatenate([above, below, below, above])
        columns = np.concatenate([below, below, above, above])
        rates = np.concatenate([up, -up, down, -down])
        keep = (np.minimum(rows, columns) >= 0) & (
            np.maximum(rows, columns) < self.size
        )
        rows, columns = rows[keep].astype(np.int32), columns[keep].astype(np.int32)
        entries = rates[keep] / self.cells[rows], (rows, columns)
        return from_sparse(sparse.coo_array(entries, shape=(self.size, self.size)))


def make_axes(shape: Shape, extent: Any, boundary: Any) -> list[Axis]:
    """Check the description of a rectangle, and return its two axes."""
    if not _is_pair(extent):
        raise TypeError(
            f"extent must be a pair of lengths or of intervals, got {extent!r}. "
            "Write a square of side L as (L, L)."
        )
    return [
        Axis(size, _check_interval(span, f"extent[{index}]"), *_check_sides(sides))
        for index, (size, span, sides) in enumerate(
            zip(shape, extent, _both(boundary), strict=True)
        )
    ]


def _is_pair(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return (is_array or isinstance(value, tuple | list)) and len(value) == 2


def _is_robin(value: Any) -> bool:
    return (
        _is_pair(value) and value[0] == "robin" and isinstance(value[1], numbers.Real)
    )


def _both(value: Any) -> Any:
    """Return a pair of conditions as it is, and a single condition twice."""
    return value if _is_pair(value) and not _is_robin(value) else (value, value)


def _check_interval(span: Any, name: str) -> tuple[float, float]:
    if not _is_pair(span):
        return 0.0, check_positive(span, name)
    start, stop = (check_number(end, name) for end in span)
    if stop <= start:
        raise ValueError(f"{name} must be an interval (low, high), got {span!r}.")
    return start, stop


def _check_sides(sides: Any) -> tuple[Side, Side]:
    low, high = map(_check_side, _both(sides))
    if (low.kind == "periodic") != (high.kind == "periodic"):
        raise ValueError(
            f"boundary has the sides {sides!r}, but a periodic side joins the opposite "
            'one. Pass "periodic" for the whole axis.'
        )
    return low, high


def _check_side(side: Any) -> Side:
    if _is_robin(side):
        return Side("robin", check_number(side[1], "the Robin rate in boundary"))
    if isinstance(side, str) and side in ("neumann", "dirichlet", "periodic"):
        return Side(side)
    raise ValueError(
        f'boundary has the condition {side!r}. Use "neumann", "dirichlet", "periodic" '
        'or ("robin", rate): one for all sides, a pair for the two axes, or a pair of '
        "pairs for the four sides."
    )
