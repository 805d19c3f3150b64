"""What the alternating solver works on, and what one of its steps leaves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._factored import SVD
from ..._types import EPS, Array
from .axis import Axis
from .basis import extended
from .modes import Modes
from .traits import Traits


@dataclass(frozen=True)
class Problem:
    """A sum of terms, in the coordinates that it is solved in."""

    weights: Array
    axes: tuple[Axis, Axis]
    traits: Traits
    #: The user's matrix is ours with its rows and columns multiplied by these.
    scales: tuple[Array, Array] | None = None
    #: A row and a column that every basis must single out.
    trap: tuple[int, int] | None = None
    #: Whether other coordinates remain to be tried, should these be ill-conditioned.
    has_alternative: bool = False

    @property
    def symmetric(self) -> bool:
        return self.axes[0].symmetric and self.axes[1].symmetric

    @cached_property
    def sources(self) -> tuple[Array, Array]:
        """The probe's source: smooth, positive, and spared by no reflection."""
        m, n = (axis.size for axis in self.axes)
        return np.linspace(0.8, 1.2, m), np.linspace(1.1, 0.9, n)

    def anchors(self, side: int) -> Array:
        """Return the orthonormal columns that every basis of this axis contains.

        With ones among them the projection of a chain conserves mass, so that its
        eigenvalue is exact.
        """
        size = self.axes[side].size
        if self.traits.chain_eigenvalue is None:
            return np.empty((size, 0))
        ones = np.full((size, 1), size**-0.5)
        if self.trap is None:
            return ones
        return extended(ones, np.eye(size, 1, -self.trap[side]), 0, 1)

    def amplification(self, matrix: SVD) -> float:
        """Bound the growth of a relative error on its way to the user's coordinates."""
        if self.scales is None:
            return 1.0
        U, V = matrix.factors()
        U, V = self.scales[0] * U, self.scales[1] * V
        return 1 / max(np.sqrt(abs(np.sum((U.T @ U) * (V.T @ V)))), EPS)


class Step(NamedTuple):
    """A solve along `side`. Its matrices are ``block @ V.T``, transposed on side 1."""

    side: int
    V: Array
    modes: Modes

    def block(self, vector: Array) -> Array:
        return vector.reshape(-1, self.V.shape[1])

    def carried(self, vector: Array, basis: Array) -> Array:
        """Return the vector of the next step that is nearest to this step's."""
        return (self.V @ (self.block(vector).T @ basis)).ravel()
