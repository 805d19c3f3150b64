"""What a full-size method is asked for, and what it answers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._proof.proof import Proof
from ..._types import Array
from ..monitor import Monitor

#: The error that is small enough, unless the user asks for less.
ACCURACY = 1e-6

COMPLEX = (
    "Asked for a nonnegative eigenmatrix, but the rightmost eigenvalue is complex, so "
    "there is none. If A should be Metzler, check the signs of its entries."
)
NO_GAP = (
    "Asked for the dominant eigenmatrix, but the gap to the next eigenvalue is below "
    "round-off, so the one returned may be any mixture of their modes. Solve each "
    "weakly coupled part of the grid by itself."
)
OVER_BUDGET = "The solve at full size was left, since another route is cheaper."


class Task(NamedTuple):
    """Everything that a method needs besides the operator and its start."""

    rng: np.random.Generator
    monitor: Monitor
    accuracy: float = ACCURACY
    #: Whether the small entries of a distribution need a small relative error.
    tails: bool = False
    #: The seconds beyond which another route is the cheaper.
    budget: float = np.inf
    #: What products by terms have proved of the whole operator. Others would repeat it.
    found: Pair | None = None


class Pair(NamedTuple):
    """An eigenvalue and a flat eigenvector. See `Solution` for the other fields."""

    eigenvalue: float
    vector: Array
    remainder: float
    roundoff: float
    unique: bool = True
    doubt: str = ""
    proof: Proof = Proof()
    #: How it was found: words to follow "solved at full size by".
    method: str = "its classes"
    #: A killed chain's rate of decay, which 1 less that rate may not hold.
    decay: float = np.nan

    @property
    def settled(self) -> bool:
        """Whether a costlier method has nothing to add."""
        return self.remainder + self.roundoff < ACCURACY and not self.doubt
