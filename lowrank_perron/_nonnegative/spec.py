"""What the nonnegative answer must be."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array

MAX_RANK = 64  # where no limit is given, and no exact answer is at hand
_MARGIN = 0.99  # of rank_tol, so that round-off cannot take the error above it


@dataclass(frozen=True)
class FitSpec:
    """The rank or error asked for, and the solver's errors that limit them."""

    rank: int | None
    rank_tol: float
    #: The user's limit on the rank chosen, or None for the default.
    max_rank: int | None
    #: The signed answer's own relative error, and the part that is not round-off.
    error: float
    remainder: float
    #: The error below which nothing is gained.
    finest: float
    #: Whether to scale to a sum of one, rather than to unit norm.
    as_distribution: bool
    #: Whether small marginal probabilities must keep their relative accuracy.
    tails: bool
    #: A pair of factors, or a list of cores, of a similar answer. Or None.
    start: Any
    rng: np.random.Generator
    #: For a train, the axis of each core, if they are not in order.
    order: tuple[int, ...] | None = None
    #: True inside a masked domain. If no rank is imposed, the rest is exactly zero.
    support: Array | None = None

    @property
    def tol(self) -> float:
        """What the solver has left of `rank_tol`, and at least half of it."""
        return max(_MARGIN * self.rank_tol - self.error, self.rank_tol / 2)

    @property
    def rank_limit(self) -> int:
        """The largest rank that a search may reach."""
        return self.rank or self.max_rank or MAX_RANK
