"""A function on the grid, as a short sum of products of one vector an axis.

The column sums of a sum of Kronecker terms are such a function, and so are its entries.
Products that differ only in scale are added first. Large terms that cancel are thereby
removed before they can swamp a small one, however the operator was written.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._operators.terms import expand_field
from .._types import EPS, Array, Shape

#: A sum this small, relative to the sizes of what was added, is taken for zero.
CANCELLED = 8 * EPS

#: A weight, and a vector for each axis along which the product is not constant.
Product = tuple[float, dict[int, Array]]


class Products:
    """The function ``sum(weights[t] * outer(*vectors[t]))``.

    Attributes
    ----------
    weights : ndarray
        One for each product.
    vectors : list of dict
        For each product, its vectors by axis. The largest entry of each is 1 in size,
        and its first nonzero entry is positive. Equal vectors are one object.
    errors : ndarray
        A bound on the round-off of each product, in the units of its weight.
    dropped, rounded : float
        Bounds, at any state, on what was taken for zero: the second is for what is
        only the rounding of a generator's diagonal, and the first for the rest.
    tolerance : float
        The relative difference below which two numbers are taken to be equal.
    """

    def __init__(
        self, shape: Shape, parts: Iterable[Product], tolerance: float = CANCELLED
    ) -> None:
        self.shape, self.tolerance = shape, tolerance
        self.dropped = self.rounded = 0.0
        directions = _Directions(tolerance)
        groups: dict[tuple[tuple[int, int], ...], tuple[dict[int, Array], list]] = {}
        for weight, vectors in parts:
            units, error = {}, 0.0
            for axis in sorted(vectors):
                scale, unit, rounding = directions.of(vectors[axis])
                weight, error = weight * scale, error + rounding
                if unit is not None:
                    units[axis] = unit
            if weight:
                key = tuple((axis, id(unit)) for axis, unit in units.items())
                groups.setdefault(key, (units, []))[1].append((weight, error))
        self.vectors = [units for units, _ in groups.values()]
        members = [np.array(group).T for _, group in groups.values()]
        self.weights = np.array([math.fsum(w) for w, _ in members])
        self.errors = np.array([np.abs(w) @ errors for w, errors in members])
        self._sizes = np.array([np.abs(w).sum() for w, _ in members])
        self._drop_cancelled()

    def subtracted_from(self, level: float) -> Products:
        """Return the function ``level - self``."""
        other = copy.copy(self)
        if all(self.vectors):  # it has no constant product yet
            other.vectors = [*self.vectors, {}]
            other.weights, other.errors, other._sizes = (
                np.append(x, 0.0) for x in (self.weights, self.errors, self._sizes)
            )
        constant = np.array([not vectors for vectors in other.vectors])
        other.weights = level * constant - other.weights
        other._sizes = other._sizes + abs(level) * constant
        other._drop_cancelled()
        return other

    def _drop_cancelled(self) -> None:
        kept = np.abs(self.weights) > self.errors + self.tolerance * self._sizes
        lost = (np.abs(self.weights) + self.errors) * ~kept
        is_rounding = lost <= 2 * (self.errors + EPS * self._sizes)
        self.rounded += float(lost @ is_rounding)
        self.dropped += float(lost @ ~is_rounding)
        self.vectors = [v for v, keep in zip(self.vectors, kept, strict=True) if keep]
        self.weights, self.errors, self._sizes = (
            x[kept] for x in (self.weights, self.errors, self._sizes)
        )

    @property
    def noises(self) -> Array:
        """For each product, the round-off that it brings to a value of the sum."""
        return self.errors + (self.tolerance + EPS * len(self.weights)) * self._sizes

    def is_positive(self) -> Array:
        """Mark the products that are nowhere negative."""
        signs = [all(v.min() >= 0 for v in each.values()) for each in self.vectors]
        return (self.weights > 0) & np.array(signs, dtype=bool)

    def table(self, axis: int) -> Array:
        """Return the vectors of an axis, with a column for each product."""
        table = np.ones((self.shape[axis], len(self.vectors)), order="F")
        for column, vectors in zip(table.T, self.vectors, strict=True):
            column[:] = vectors.get(axis, 1.0)
        return table

    def at_every_state(self) -> list[Array]:
        """Return the flat values, a bound on the error of each, and its noise."""
        if not self.vectors:
            return list(np.zeros((3, math.prod(self.shape))))
        tables = [self.table(k) for k, n in enumerate(self.shape) if n > 1]
        tables = tables or [self.table(0)]
        values = expand_field([self.weights[None], *tables])
        sizes, errors = (
            list(map(np.abs, tables)),
            self.noises - self.tolerance * self._sizes,
        )
        bounds = (expand_field([w[None], *sizes]) for w in (errors, self.noises))
        return [array.ravel() for array in (values, *bounds)]

    def extremes(self) -> tuple[float, float]:
        """Return a low and a high value that it takes."""
        return extremes(self.weights, self.vectors)


def extremes(
    weights: Array, vectors: Sequence[dict[int, Array]]
) -> tuple[float, float]:
    """Return a low and a high value of a sum of products, though not the furthest.

    Each axis in turn takes its best index, with the later axes averaged out.
    """
    users: dict[int, list[int]] = {}
    for t, own in enumerate(vectors):
        for axis in own:
            users.setdefault(axis, []).append(t)
    tables = [
        (used, np.array([vectors[t][k] for t in used]))
        for k, used in sorted(users.items())
    ]
    later, ahead = np.ones(len(vectors)), []
    for used, table in tables[::-1]:
        ahead.append(later[used])
        later[used] *= table.mean(axis=1)
    values = np.outer([-1.0, 1.0], weights)
    for (used, table), means in zip(tables, ahead[::-1], strict=True):
        best = ((values[:, used] * means) @ table).argmax(axis=1)
        values[:, used] *= table[:, best].T
    return float(-values[0].sum()), float(values[1].sum())


class _Directions:
    """Scales vectors to one size, and gives those that then agree one object."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        # Each vector is kept, so that its id cannot pass to another.
        self._seen: dict[int, tuple[Array, tuple[float, Array | None, float]]] = {}
        self._known: dict[tuple[int, str], list[Array]] = {}

    def of(self, vector: Array) -> tuple[float, Array | None, float]:
        """Return the scale, the direction unless it is flat, and the relative error."""
        if id(vector) not in self._seen:
            self._seen[id(vector)] = vector, self._split(vector)
        return self._seen[id(vector)][1]

    def _split(self, vector: Array) -> tuple[float, Array | None, float]:
        low, high = float(vector.min()), float(vector.max())
        size = max(-low, high)
        # Scaling by a power of two rounds nothing.
        rounding = 0.0 if math.frexp(size)[0] == 0.5 else EPS
        if high - low <= self._tolerance * size:
            scale = math.copysign(size, high)
            return scale, None, rounding + (high - low) / (size or 1.0)
        scale = math.copysign(size, vector[(vector != 0).argmax()])
        unit = vector / scale
        sizes = np.abs(unit)
        # Equal directions have the same moment, to far more digits than the key has.
        key = len(unit), f"{sizes @ np.arange(1.0, len(unit) + 1):.6e}"
        for known in self._known.setdefault(key, []):
            apart = np.abs(unit - known)
            if (apart <= self._tolerance * sizes).all():
                return scale, known, rounding + self._tolerance * bool(apart.any())
        self._known[key].append(unit)
        return scale, unit, rounding
