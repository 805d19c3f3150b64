"""What a route is asked for, and what it hands back for the `judge` to weigh."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from .._classify import Classification
from .._factored import rank_error
from .._proof.proof import Proof
from .._results.signed import Signed
from .._types import Array
from .monitor import Monitor

#: Round-off of this relative size means that the dominant eigenvalue is not isolated.
TIE = 0.05
#: A chain's proved 1-norm error: what a route aims below, and what counts as no proof.
USEFUL_BOUND, USELESS_BOUND = 5e-4, 1e-2
#: The relative error that a decay rate may have.
RATE_ACCURACY = 1e-3
#: With ``tails=True``, marginals must have this relative error, down to this depth.
TAIL_ACCURACY, TAIL_DEPTH = 1e-3, 1e-25
#: `Goal.proof_seconds` for one solve of a sequence, as in the search for k.
QUICK_PROOF = 0.5
#: An error that is not worth a costlier route, whatever the rank.
NEGLIGIBLE = 1e-6
#: Shares of the rank's own error: what an iteration aims at, and what does no harm.
_AIMED, _HARMLESS = 0.03, 0.1
_ROUGHEST = 1e-5  # an eigenmatrix with more error seldom gives a proof
_FINEST = 1e-10  # an error that no default call needs to go below

Storage = TypeVar("Storage", bound=Signed, covariant=True)


@dataclass(frozen=True)
class Goal:
    """How accurate the signed eigenmatrix must be, given what is made from it."""

    rank: int | None
    rank_tol: float
    tol: float | None
    #: Whether small marginal probabilities must have a small relative error too.
    tails: bool = False
    #: Whether the decay rate of a killed chain must.
    rate: bool = True
    #: Whether only the root is wanted. `tol` is then given, and is its relative error.
    root_only: bool = False
    #: The price up to which many axes are solved at full size, for the proof.
    proof_seconds: float = 6.0

    @property
    def vector_tol(self) -> float | None:
        """The error that was asked of the eigenmatrix, or that the root needs of it."""
        if self.root_only and self.tol:  # at best, the root's is the square of it
            return min(_HARMLESS * math.sqrt(self.tol), _ROUGHEST)
        return self.tol

    def aim(self, s: Array, floor: float, ceiling: float) -> float:
        """Return the error to iterate to, for an iterate with singular values `s`."""
        if self.vector_tol is not None:
            return self.vector_tol
        error = self._rank_error(s)
        # Within a digit of the floor, it is enough to match the rank's own error.
        floor = float(np.clip(error, floor, 10 * floor)) if self.rank else 0.0
        return float(np.clip(_AIMED * error, max(floor, self.finest), ceiling))

    def enough(self, s: Array | None = None) -> float:
        """Return the error that still does no visible harm, where `aim` is costly."""
        if self.vector_tol is not None:
            return self.vector_tol
        return max(_HARMLESS * self._rank_error(s), NEGLIGIBLE if self.rank else 0.0)

    def worthwhile(self, s: Array) -> float:
        """Return the error below which a costly step does no visible good."""
        return _HARMLESS * self.enough(s)

    @property
    def finest(self) -> float:
        """The error below which nothing is gained."""
        return min(
            self.tol or 1.0, _FINEST, 1.0 if self.rank else _AIMED * self.rank_tol
        )

    def _rank_error(self, s: Array | None) -> float:
        if self.rank is None:
            return self.rank_tol
        return 0.0 if s is None else rank_error(s, self.rank)


@dataclass(frozen=True)
class Job:
    """Everything that a route needs besides the operator."""

    goal: Goal
    #: What the operator is.
    facts: Classification
    rng: np.random.Generator
    monitor: Monitor
    start: Signed | None = None
    #: The largest rank that a basis may reach. Zero leaves it to the route.
    capacity: int = 0
    #: The price of the next best route, in seconds. A costlier run should end early.
    budget: float = np.inf


class Fault(enum.Enum):
    """A reason to distrust a solution. `_run.messages` has the words for each."""

    # A route reports what only it can see.
    #: It stopped, since the next route had become the cheaper.
    OVER_BUDGET = enum.auto()
    #: Its iteration stopped improving: at the largest rank, or for no known reason.
    RANK_LIMIT, STALLED = enum.auto(), enum.auto()
    #: Products alone found or proved nothing, and there was no room for an LU.
    NO_ROOM_FOR_LU = enum.auto()
    COMPLEX = enum.auto()
    NO_GAP = enum.auto()
    NOT_METZLER = enum.auto()
    TOO_MANY_WELLS = enum.auto()
    #: A train's wells exchange mass more slowly than round-off resolves.
    SLOW_WELLS = enum.auto()
    #: The eigenvalue is below a lower bound on the root, such as a diagonal entry.
    REFUTED = enum.auto()
    #: The closed classes could not be weighed as the start weighs them.
    START_IGNORED = enum.auto()
    #: One of several classes was solved, which may not be the dominant one.
    ONE_CLASS = enum.auto()
    #: Of a generalised problem: k is below round-off.
    NO_BIRTHS = enum.auto()

    # The judge finds the rest.
    DECAY_RATE = enum.auto()
    SHALLOW_TAILS = enum.auto()
    #: The answer has both signs: a Metzler operator's should not, and another's may.
    WRONG_MODE, MIXED_SIGNS = enum.auto(), enum.auto()
    #: Of the root alone: its error is above `tol`, and in the second case is round-off.
    ROUGH_ROOT, ROOT_IN_ROUNDOFF = enum.auto(), enum.auto()
    OUT_OF_STEPS = enum.auto()
    ROUNDOFF = enum.auto()
    UNPROVED, WEAK_BOUND = enum.auto(), enum.auto()


@dataclass(frozen=True)
class Solution(Generic[Storage]):
    """A signed eigenmatrix, with what is known of its error.

    Errors are relative: in the Frobenius norm on two axes, and the 1-norm on more.
    They, and the proof, are those of `matrix` as it is here.
    """

    eigenvalue: float
    #: Its sum is not negative.
    matrix: Storage
    #: The error that more iterations would remove.
    remainder: float
    #: The error that they would not: eps times the operator's norm, over the gap.
    roundoff: float
    #: How it was computed, for the result's message.
    route: str
    #: The largest `remainder` that meets the goal.
    enough: float
    #: False only if several eigenmatrices are known to be equally dominant.
    unique: bool = True
    fault: Fault | None = None
    proof: Proof = field(default_factory=Proof)
    #: The eigenvalue's estimated absolute error, which counts if nothing is proved.
    eigenvalue_error: float = math.inf
    #: Marginal probabilities above this are right to a relative `TAIL_ACCURACY`.
    tail_depth: float = 1.0
    #: Whether the round-off is the problem's own, so that no route would have less.
    inherent: bool = False
    #: Whether the proof's distance is large only because its chain has many states.
    bound_is_loose: bool = False
    #: Whether a solve at full size would have followed, had it been possible.
    is_last_resort: bool = False

    @property
    def root_error(self) -> float:
        """The relative error of the eigenvalue, as proved or else as estimated."""
        error = min(self.proof.high - self.proof.low, self.eigenvalue_error)
        return error / abs(self.eigenvalue) if self.eigenvalue else error and math.inf

    @property
    def error(self) -> float:
        return self.remainder + self.roundoff
