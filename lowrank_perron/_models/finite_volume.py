"""One axis of a finite-volume grid: its points, its two sides, and its fluxes."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._operators.factor import Factor, from_diagonal, from_sparse
from .._types import Array, Shape
from .._validation import check_number, check_positive

# Diffusion is kept this far above the least that makes the matrix Metzler. At the
# limit itself mass could move only downstream, and the matrix would be reducible.
_UPWIND_MARGIN = 1.001
_COMPRESSED_ZERO = 2e-6  # of the largest value: what single precision can do to a zero


def conductance(below: Array, above: Array) -> Array:
    """Return D on a face, from its values in the cells on either side.

    It is their mean, but half a cell of the poorer medium passes at most twice its own
    D, however good the other. So zero diffusion is a wall, and a field that changes by
    less than a factor of three a step keeps its rank.
    """
    return np.minimum((below + above) / 2, 2 * np.minimum(below, above))


def check_diffusion(lowest: float, highest: float) -> None:
    """Raise ValueError unless these are the bounds of a nonnegative field."""
    if lowest < -_COMPRESSED_ZERO * highest:
        raise ValueError(
            f"diffusion must be nonnegative, but reaches {lowest:.6g}. Check its sign, "
            "or clip it at zero."
        )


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

    @property
    def upwind_length(self) -> float:
        """The diffusion that central differences need, for each unit of speed."""
        return _UPWIND_MARGIN * self.step / 2

    def beside_faces(self, values: Array) -> tuple[Array, Array]:
        """Return rows given at the points, for below and for above each face."""
        return (
            values.take(self._below, axis=0, mode="clip"),
            values.take(self._above, axis=0, mode="clip"),
        )

    def at_faces(self, values: Array) -> Array:
        """Average rows given at the points onto the faces."""
        return np.add(*self.beside_faces(values)) / 2

    def crossings(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each direction, the points with a face there, and what lies beyond it.

        That is a point, or else -1 or `size` for a Dirichlet side.
        """
        for direction, sources, targets in (
            (1, self._below, self._above),
            (-1, self._above, self._below),
        ):
            keep = (sources >= 0) & (sources < self.size) & (sources != targets)
            yield direction, sources[keep], targets[keep]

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
    """Check the description of a box, and return its axes."""
    count = len(shape)
    if extent is None:
        extent = (1,) * count
    if not _has_length(extent, count):
        raise TypeError(
            f"extent must be a {'pair' if count == 2 else 'tuple'} of lengths or of "
            f"intervals, one an axis, got {extent!r}. Write a square of side L as "
            "(L, L)."
        )
    if isinstance(boundary, tuple | list) and not _is_robin(boundary):
        if len(boundary) != count:
            raise ValueError(
                f"boundary has {len(boundary)} items, but the grid has {count} axes. "
                "Give one condition for all sides, or one item an axis."
            )
    elif not _has_length(boundary, count) or _is_robin(boundary):
        boundary = (boundary,) * count
    return [
        Axis(size, _check_interval(span, f"extent[{index}]"), *_check_sides(sides))
        for index, (size, span, sides) in enumerate(
            zip(shape, extent, boundary, strict=True)
        )
    ]


def _has_length(value: Any, count: int) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return (is_array or isinstance(value, tuple | list)) and len(value) == count


def _is_pair(value: Any) -> bool:
    return _has_length(value, 2)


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
        'or ("robin", rate): one for all sides, or for each axis a condition or a '
        "pair of them."
    )
