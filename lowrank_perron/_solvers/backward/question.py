"""A request for one number, and what a route answers."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

from ..._operators.functions import Observable, Target
from ..._operators.grid import GridOperator
from ..solution import Job

_UNDERFLOW = 1e-300  # an error that the bounds on an exact zero may have
DEAD_END = "the start leads to states from which no path enters it"


class Obstacle(enum.Enum):
    """Why a route fell short. `_run.means` has the words for each."""

    ROUNDOFF = enum.auto()
    #: Its iteration stopped improving, at the largest rank or before.
    STALLED = enum.auto()
    #: Nothing shows that every state leads to the target.
    MAY_NOT_ARRIVE = enum.auto()
    TOO_MANY_WELLS = enum.auto()
    NO_ROOM_FOR_LU = enum.auto()
    BLACK_BOX = enum.auto()
    #: The number is beyond the range of a float.
    RANGE = enum.auto()


class Answer(NamedTuple):
    """A number, its estimated absolute error, and any bounds that were proved."""

    value: float
    error: float
    #: How it was computed, for the result's message.
    route: str
    bounds: tuple[float, float] | None = None
    #: The mean of ``abs(f)``, or as much of it as is sure.
    size: float = 0.0
    #: False only if there are known to be several stationary distributions.
    unique: bool = True
    #: What to blame, if it is not as accurate as was asked.
    obstacle: Obstacle = Obstacle.STALLED

    @property
    def radius(self) -> float:
        """The proved error."""
        if self.bounds is None:
            return math.inf
        low, high = self.bounds
        return 0.0 if low == high else max(self.value - low, high - self.value)


@dataclass(frozen=True)
class Question:
    """A chain, and how well a number is wanted."""

    chain: GridOperator
    job: Job
    rtol: float
    #: Whether the proved error must meet `rtol`, and not only the estimated one.
    prove: bool

    @property
    def level(self) -> float:
        """The sum of each column: 1 in discrete time, and 0 in continuous time."""
        return self.job.facts.level

    def error_of(self, found: Answer) -> float:
        """Return the error that counts. An estimate is of one closed class only."""
        return found.radius if self.prove or not found.unique else found.error

    def allowed(self, found: Answer) -> float:
        """Return the largest error that is small enough.

        No relative error can be met where the signs of f cancel exactly. A mean that
        is below `rtol` of f's own size is wanted only to that much.
        """
        zero = self.rtol * found.size
        error = zero if abs(found.value) <= zero else self.rtol * abs(found.value)
        return max(error, _UNDERFLOW)

    def is_met(self, found: Answer) -> bool:
        """Say whether an answer is as accurate as asked."""
        return self.error_of(found) <= self.allowed(found)

    def best(self, first: Answer, second: Answer | None) -> Answer:
        """Return the more accurate answer, and the first of equals."""
        return min(first, second or first, key=lambda a: (self.error_of(a), a.error))


@dataclass(frozen=True)
class Mean(Question):
    """The mean of f under the stationary distribution."""

    f: Observable


@dataclass(frozen=True)
class Passage(Question):
    """The mean time from `start`, which is not in `target`, until that is hit."""

    target: Target
    start: tuple[int, ...]


def never(reason: str) -> Answer:
    """Return the answer for a target that is proved to be missed with some chance."""
    return Answer(math.inf, 0.0, reason, (math.inf, math.inf))


def between(low: float, high: float, guess: float, route: str) -> Answer:
    """Return the answer that these proved bounds give, with no better estimate."""
    if not low <= guess <= high:
        guess = low / 2 + high / 2 if math.isfinite(high - low) else low
    return Answer(guess, max(guess - low, high - guess), route, (low, high))
