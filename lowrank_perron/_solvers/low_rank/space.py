"""What the iterations ask of a space of low-rank matrices.

A matrix of the space is a flat vector of coordinates, of the same norm.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._factored import SVD
from ..._proof.factored import Candidate
from ..._types import Array, Solve
from ..solution import Goal

#: The factors of a matrix on the grid, or a block of columns for each axis.
Pair = tuple[Array, Array]
State = tuple[int, int]

#: Random columns that a residual is multiplied by, at the least, to measure it.
SKETCH = 6


class Factorisation(NamedTuple):
    """A factored ``shift * I - A``."""

    solve: Solve
    #: Whether the determinant is negative: an eigenvalue lies right of the shift.
    overshot: bool = False


class Residual(NamedTuple):
    """The part of a residual that lies outside the space, as a sketch shows it."""

    norm: float
    #: An estimate of its largest entry.
    peak: float
    #: For each axis that will adapt, columns that span its leading directions.
    directions: Sequence[Array]


class Enrichment(NamedTuple):
    """A matrix that the next space must keep, and a residual that it grows by."""

    #: A matrix of this space, to be kept to the relative error `resolution`.
    vector: Array
    resolution: float
    #: Its residual, of which up to `width` directions are to be added.
    residual: Residual | None
    width: int


class Space(Protocol):
    """Matrices whose rows, and perhaps columns, lie in the span of a basis."""

    name: str
    symmetric: bool
    #: Whether a solve costs next to nothing beside a step.
    has_small_core: bool
    capacity: int
    #: The predicted cost of the steps so far.
    seconds: float

    @property
    def rank(self) -> int:
        """The size of the basis."""

    @property
    def is_whole(self) -> bool:
        """Whether it holds every matrix on the grid."""

    @property
    def norm(self) -> float:
        """The size of the operator, by which round-off is measured."""

    @property
    def ceiling(self) -> float:
        """A number that the dominant eigenvalue does not exceed."""

    def aim(self, goal: Goal, s: Array) -> float:
        """Return the error to iterate to, for an iterate with singular values `s`."""

    def step_seconds(self, rank: float) -> float:
        """Predict the cost of a step with a basis of this size."""

    def factor(self, shift: float) -> Factorisation | None:
        """Factor the projection, or return None to ask for a larger shift."""

    def project(self, matrix: Pair) -> Array:
        """Return the nearest matrix of the space."""

    def candidate(self, vector: Array) -> Candidate:
        """Return a matrix of the space in factors."""

    def svd(self, vector: Array) -> SVD:
        """Return the SVD of a matrix of the space."""

    def residual(
        self,
        vector: Array,
        source: Pair | None = None,
        state: State | None = None,
        left: bool = False,
    ) -> Residual:
        """Sketch ``A(vector) + source``, with the lines through `state` foremost.

        `left` asks for the transpose of A, which a small core does not have.
        """

    def advance(self, iterate: SVD, enrichments: Sequence[Enrichment]) -> bool:
        """Adapt the bases, or return False. `iterate` is the first enrichment's SVD."""


def is_odd(pivots: Array, diagonal: Array) -> bool:
    """Say whether LAPACK's LU, with these pivots and this diagonal, is negative."""
    swaps = np.count_nonzero(pivots != np.arange(len(pivots)))
    return bool((swaps + np.count_nonzero(diagonal < 0)) % 2)


def point(shape: Sequence[int], state: State) -> Pair:
    """Return the matrix that is one at `state`, and zero elsewhere."""
    return np.eye(shape[0], 1, -state[0]), np.eye(shape[1], 1, -state[1])
