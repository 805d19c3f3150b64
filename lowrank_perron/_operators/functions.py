"""Functions of a chain's state, and sets of states, as products of one vector an axis.

A product leaves out the axes on which it is one.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._memory import require_memory
from .._results import cores as tt
from .._types import EPS, Array, Shape
from . import cores
from .factor import Diagonal, Identity
from .terms import Term

Product = Mapping[int, Array]
#: The indices that are kept along each axis.
Box = Sequence[Array]


@dataclass(frozen=True)
class Observable:
    """A sum of products, or an array, or an array and products that are near it."""

    shape: Shape
    products: Sequence[Product] | None
    array: Array | None = None
    #: A bound on the distance of the products from the array, in every entry.
    misfit: float = 0.0

    def listed(self) -> tuple[Array, Array | float]:
        """Return the value at every state, and a bound on its round-off."""
        if self.array is not None:
            return self.array.ravel(), 0.0
        values, sizes = np.zeros(self.shape), np.zeros(self.shape)
        for product in self._products:
            part = _broadcast(product, self.shape)
            values += part
            sizes += np.abs(part)
        return values.ravel(), self._rounding * sizes.ravel()

    def extremes(self) -> tuple[float, float]:
        """Bound the least and the greatest value."""
        if self.array is not None:
            return float(self.array.min()), float(self.array.max())
        ends = np.ones((len(self._products), 2))
        for own, product in zip(ends, self._products, strict=True):
            for vector in product.values():
                corners = np.outer(own, [vector.min(), vector.max()])
                own[:] = corners.min(), corners.max()
        (low, high), noise = ends.sum(axis=0), self._rounding * np.abs(ends).sum(axis=0)
        return float(low - noise[0]), float(high + noise[1])

    def magnitudes(self) -> Observable:
        """Return the sum of the products' absolute values."""
        sizes = [{k: np.abs(v) for k, v in p.items()} for p in self._products]
        return Observable(self.shape, sizes)

    def factors(self) -> tuple[Array, Array]:
        """Return, on two axes, a column for each product. Nothing is rounded."""
        first, second = (
            np.column_stack([p.get(k, np.ones(size)) for p in self._products])
            for k, size in enumerate(self.shape)
        )
        return first, second

    def cores(self, order: Sequence[int]) -> tt.Cores:
        """Return the products as a train, whose core k is the axis ``order[k]``."""
        one = Term(1.0, *map(Identity, self.shape))
        terms = [
            one.with_factors({k: Diagonal(v) for k, v in product.items()})
            for product in self._products
        ]
        return [c.blocks.transpose(0, 2, 1) for c in cores.from_terms(terms, order)]

    @property
    def _products(self) -> Sequence[Product]:
        assert self.products is not None
        return self.products or [{0: np.zeros(self.shape[0])}]

    @property
    def _rounding(self) -> float:
        """Bound the error of a value, over the sum of its products' sizes."""
        return EPS * (max(1, *map(len, self._products)) + len(self._products) - 2)


@dataclass(frozen=True)
class Target:
    """A union of products of boolean vectors, or else a boolean array."""

    shape: Shape
    products: Sequence[Product] = ()
    array: Array | None = None

    def holds(self, state: Sequence[int]) -> bool:
        """Say whether `state` is in the set."""
        return self.meets([np.array([index]) for index in state])

    def meets(self, box: Box) -> bool:
        """Say whether any state of `box` is in the set."""
        if self.array is not None:
            return bool(self.array[np.ix_(*box)].any())
        return any(all(v[box[k]].any() for k, v in p.items()) for p in self.products)

    def overlaps(self, x: tt.Cores, order: Sequence[int]) -> bool:
        """Say whether a train with no negative core is positive anywhere in the set."""
        if self.array is not None:
            return bool(tt.to_dense(x)[self.array.transpose(order)].any())
        for product in self.products:
            marks = np.ones(1, dtype=bool)
            for core, axis in zip(x, order, strict=True):
                marks = marks @ core[:, product.get(axis, slice(None))].any(axis=1)
            if marks.item():
                return True
        return False

    def within(self, box: Box) -> Target:
        """Return the part in `box`, on the grid of that box."""
        shape = tuple(map(len, box))
        if self.array is not None:
            return Target(shape, array=self.array[np.ix_(*box)])
        return Target(
            shape, [{k: v[box[k]] for k, v in p.items()} for p in self.products]
        )

    def slices(self) -> list[Array]:
        """Mark, on each axis, indices that put a state in the set whatever the rest."""
        axes = range(len(self.shape))
        if self.array is not None:
            return [np.asarray(self.array.all(tuple(set(axes) - {k}))) for k in axes]
        marks = [np.zeros(size, dtype=bool) for size in self.shape]
        for product in self.products:
            if len(needed := [k for k, v in product.items() if not v.all()]) == 1:
                marks[needed[0]] |= product[needed[0]]
        return marks

    def listed(self) -> Array:
        """Mark every state of the set."""
        if self.array is not None:
            return self.array.ravel()
        marks = np.zeros(self.shape, dtype=bool)
        for product in self.products:
            marks |= _broadcast(product, self.shape) > 0
        return marks.ravel()

    def indicator(self, order: Sequence[int], inside: bool) -> tt.Cores:
        """Return that of the states `inside` the set, or of the others. There are some.

        It is the least deterministic automaton that reads the axes in `order`. So the
        cores hold zeros and ones, and a product with them rounds nothing.
        """
        tables, train = self._tables(order), []
        # States are merged from the end, and get the label -1 if they lead to no one.
        labels = np.array([-1, 0] if inside else [0, -1])
        for k, table in reversed(list(enumerate(tables))):
            if k:  # a last state, for those that are in the set already
                table = np.vstack([table, np.full(table.shape[1], -1)])
            width, table = labels.max() + 1, labels[table]
            live = (table >= 0).any(axis=1)
            rows, kinds = np.unique(table[live], axis=0, return_inverse=True)
            labels = np.full(len(table), -1)
            labels[live] = kinds.ravel()
            _require_room(8 * rows.size * int(width))
            train.append(1.0 * (rows[..., None] == np.arange(width)))
        return train[::-1]

    def _tables(self, order: Sequence[int]) -> list[Array]:
        """Return for each axis the next state, by state and index: -1 is in the set."""
        sizes = [self.shape[axis] for axis in order]
        if self.array is not None:
            tables = [
                np.arange(math.prod(sizes[: k + 1])).reshape(-1, size)
                for k, size in enumerate(sizes[:-1])
            ]
            marks = self.array.transpose(order).reshape(-1, sizes[-1])
            return [*tables, -marks.astype(np.intp)]
        # A state lists the products that the indices so far have not ruled out.
        place = np.argsort(order)
        ends = np.array([max((place[k] for k in p), default=0) for p in self.products])
        states, tables = np.ones((1, len(ends)), dtype=bool), []
        for k, (axis, size) in enumerate(zip(order, sizes, strict=True)):
            _require_room(4 * states.size * size)
            allowed = [p.get(axis, np.ones(size, dtype=bool)) for p in self.products]
            following = states[:, None] & np.transpose(allowed)
            missed = ~following[..., ends == k].any(axis=2)
            states, kinds = np.unique(following[missed], axis=0, return_inverse=True)
            tables.append(np.full(missed.shape, -1))
            tables[-1][missed] = kinds.ravel()
        return tables


def _broadcast(product: Product, shape: Shape) -> Array:
    """Return a product as an array that has length one where it is constant."""
    array = np.ones([1] * len(shape))
    for axis, vector in product.items():
        array = array * vector.reshape([-1] + [1] * (len(shape) - axis - 1))
    return array


def _require_room(n_bytes: int) -> None:
    require_memory(
        n_bytes, "This target, in factors,", "Describe it with fewer products."
    )
