"""What a full-size method is asked for, and what it answers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._classify import Leak
from ..._proof.proof import Proof
from ..._types import Array
from ..monitor import Monitor
from ..solution import Fault

#: The error that is small enough, unless the user asks for less.
ACCURACY = 1e-6


class Task(NamedTuple):
    """Everything that a method needs besides the operator and its start."""

    rng: np.random.Generator
    monitor: Monitor
    accuracy: float = ACCURACY
    #: Whether the small entries of a distribution need a small relative error.
    tails: bool = False
    #: The seconds beyond which another route is the cheaper.
    budget: float = np.inf
    #: The answer of an earlier iteration by terms, which is not to be repeated.
    found: Eigenpair | None = None
    #: Whether only the root is wanted, to a relative `accuracy`.
    root_only: bool = False


class Eigenpair(NamedTuple):
    """An eigenvalue and a flat eigenvector. See `Solution` for the other fields."""

    eigenvalue: float
    vector: Array
    remainder: float
    roundoff: float
    unique: bool = True
    fault: Fault | None = None
    proof: Proof = Proof()
    #: How it was found: words to follow "solved at full size by".
    method: str = "its classes"
    #: A killed chain's rate of decay, which 1 less that rate may not hold.
    decay: float = np.nan
    eigenvalue_error: float = np.inf
    #: Whether the small entries of a chain's vector are right, if `Task.tails` asked.
    has_tails: bool = True
    #: Proved bounds on each entry of a chain's distribution, where an LU gave them.
    enclosure: tuple[Array, Array] | None = None

    @property
    def settled(self) -> bool:
        """Whether a costlier method has nothing to add."""
        return self.remainder + self.roundoff < ACCURACY and not self.fault


def with_slack(pair: Eigenpair, leak: Leak | None) -> Eigenpair:
    """Record what was taken for zero, if the pair was found for a chain."""
    slack = pair.proof.slack + (leak.slack if leak else 0.0)
    return pair._replace(proof=pair.proof._replace(slack=slack))
