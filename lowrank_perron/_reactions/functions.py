"""Functions of the counts, and sets of them, for a box that is not yet known."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from .._results.queries import axis_values
from .._types import Array
from .._validation import real_array
from .arguments import check_names
from .box import Box

_SEARCHED = 2**16  # counts among which to look for where a function begins


class OfCounts:
    """Products ``{species: values}``, each a function of the count or a vector.

    A vector goes on at its last value.
    """

    def __init__(self, given: Any, species: Collection[str], name: str) -> None:
        products = [given] if isinstance(given, Mapping) else given
        if not isinstance(products, list | tuple) or not all(
            isinstance(product, Mapping) for product in products
        ):
            raise TypeError(
                f"{name} must be a dict from species to functions of their counts, "
                f"such as {{'P': lambda n: n >= 80}}, or a list of them. Got {given!r}."
            )
        check_names((s for product in products for s in product), species, name)
        self._name = name
        #: The last count of each vector that has not levelled off by then.
        self.ends: dict[str, int] = {}
        self.products = [
            {s: self._function(s, values) for s, values in product.items()}
            for product in products
        ]

    def at(self, product: Mapping[str, Any], species: str, counts: Array) -> Array:
        """Return one factor of a product at these counts."""
        name = f"{self._name}[{species!r}]"
        return axis_values(product[species](counts), len(counts), name)

    def on(self, box: Box) -> list[dict[int, Array]]:
        """Return the products by axis."""
        products: list[dict[int, Array]] = [{} for _ in self.products]
        for own, product in zip(products, self.products, strict=True):
            for s in product:
                k = box.axis_of.get(s, 0)
                is_fixed = s in box.scheme.fixed
                counts = np.array([box.scheme.fixed[s]]) if is_fixed else box.counts(s)
                own[k] = own.get(k, np.ones(box.shape[k])) * self.at(product, s, counts)
        return products

    def onsets(self, species: Collection[str]) -> dict[str, int]:
        """Return for these species the count that lets every product be nonzero."""
        found: dict[str, int] = {}
        for product in self.products:
            for s in product.keys() & species:
                with np.errstate(all="ignore"):
                    values = np.asarray(product[s](np.arange(_SEARCHED))) != 0
                found[s] = max(found.get(s, 0), int(values.argmax()))
        return found

    def _function(self, species: str, values: Any) -> Callable[[Array], Any]:
        if callable(values):
            return values
        vector = real_array(values, f"{self._name}[{species!r}]")
        if vector.ndim != 1:
            raise TypeError(
                f"{self._name}[{species!r}] must be a function of the count, such as "
                f"lambda n: n >= 80, or a vector of its values. Got {values!r}."
            )
        if len(vector) > 1 and vector[-1] != vector[-2]:
            self.ends[species] = min(
                len(vector) - 1, self.ends.get(species, len(vector))
            )
        return lambda counts: vector[np.minimum(counts, len(vector) - 1)]
