"""What the alternating solver works on, and what one of its steps leaves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._factored import SVD
from ..._types import EPS, Array
from .axis import Axis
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

    def amplification(self, matrix: SVD) -> float:
        """Bound the growth of a relative error, on the way to the user's coordinates."""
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
