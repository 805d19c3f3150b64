"""What the eigensolvers are asked for, and what they hand back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from .._factored import Signed, rank_error
from .._proof.proof import Proof
from .._types import Array
from .monitor import Monitor

#: Round-off of this relative size means that the dominant eigenvalue is not isolated.
TIE = 0.05
#: A chain's proved 1-norm error: what a route aims below, and what counts as no proof.
USEFUL_BOUND, USELESS_BOUND = 5e-4, 1e-2
#: The relative width of a bracket that settles a decay rate.
RATE_ACCURACY = 1e-3
#: With ``tails=True``, marginals must have this relative error, down to this depth.
TAIL_ACCURACY, TAIL_DEPTH = 1e-3, 1e-25
#: Shares of the rank's own error: what an iteration aims at, and what does no harm.
_AIMED, _HARMLESS = 0.03, 0.1
_FINEST = 1e-10  # an error that no default call needs to go below
_NEGLIGIBLE = 1e-6  # an error that is not worth a costlier route, whatever the rank

Form = TypeVar("Form", bound=Signed, covariant=True)


@dataclass(frozen=True)
class Goal:
    """How accurate the signed eigenmatrix must be, given what is made from it."""

    rank: int | None
    rank_tol: float
    tol: float | None
    #: Whether small marginal probabilities must have a small relative error too.
    tails: bool = False

    def aim(self, s: Array, floor: float, ceiling: float) -> float:
        """Return the error to iterate to, for an iterate with singular values `s`."""
        if self.tol is not None:
            return self.tol
        error = self._rank_error(s)
        # Within a digit of the floor, it is enough to match the rank's own error.
        floor = float(np.clip(error, floor, 10 * floor)) if self.rank else 0.0
        return float(np.clip(_AIMED * error, max(floor, self.finest), ceiling))

    def enough(self, s: Array | None = None) -> float:
        """Return the error that still does no visible harm, where `aim` is costly."""
        if self.tol is not None:
            return self.tol
        return max(_HARMLESS * self._rank_error(s), _NEGLIGIBLE if self.rank else 0.0)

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
    """Everything that a solver needs besides the operator."""

    goal: Goal
    #: A pair (U, V) on two axes, and a list of cores on more. Or None.
    start: Any
    rng: np.random.Generator
    monitor: Monitor
    #: The eigenvalue, if the operator is declared to be a chain.
    chain_eigenvalue: float | None = None
    #: The largest rank that a basis may reach. Zero leaves it to the route.
    capacity: int = 0
    #: The price of the next best route, in seconds. A costlier run should end early.
    budget: float = np.inf
    #: Core k of `start` belongs to axis ``start_order[k]``. None is the given order.
    start_order: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Solution(Generic[Form]):
    """A signed eigenmatrix, with what is known of its error.

    Errors are relative: in the Frobenius norm on two axes, and the 1-norm on more.
    """

    eigenvalue: float
    #: An SVD of unit norm, or an array of the grid's shape, or the cores of a train.
    #: Its sum is not negative.
    matrix: Form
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
    #: A reason to distrust it that the errors do not express: a whole sentence or two
    #: with the remedy, which the user gets as a ConvergenceWarning.
    doubt: str = ""
    proof: Proof = field(default_factory=Proof)
    #: Whether the round-off is the problem's own, so that no route would have less.
    inherent: bool = False
    #: Core k of a train belongs to axis ``order[k]``. None is the given order.
    order: tuple[int, ...] | None = None
    #: How the user could open a route that was not tried, should this one fall short.
    way_out: str = ""
    #: Whether the proof's distance is large only because its chain has many states.
    bound_is_loose: bool = False

    @property
    def error(self) -> float:
        return self.remainder + self.roundoff

    @property
    def badness(self) -> tuple[bool, bool, bool, float]:
        """A key that puts the better of two solutions first."""
        faults = bool(self.doubt), not self.is_proved, not self.meets_goal
        return *faults, min(self.error, TIE)

    @property
    def is_proved(self) -> bool:
        """Whether its proof is as good as any that could be had."""
        proof = self.proof
        weak = USELESS_BOUND < proof.distance < np.inf and not self.bound_is_loose
        useful = proof.holds and not weak
        return useful or bool(proof.obstacle) or not self.unique

    @property
    def is_final(self) -> bool:
        """Whether no other route could improve on it."""
        sharp = self.inherent or self.roundoff < max(self.enough, _NEGLIGIBLE)
        return self.is_proved and self.meets_goal and sharp

    @property
    def meets_goal(self) -> bool:
        """Whether it is as accurate as asked, or as round-off allows."""
        # Round-off that blurs an isolated mode is a fault of the route, not a limit.
        blurred = self.unique and self.roundoff > TIE
        settled = self.remainder <= max(self.enough, 3 * self.roundoff)
        return settled and not (self.doubt or blurred)


def shallow_tails(depth: float) -> str:
    """Return the doubt of marginals that hold only down to `depth`."""
    return (
        "Asked for tails=True, but the marginal probabilities have a relative error "
        f"below {TAIL_ACCURACY:.0e} only down to about {min(depth, 1):.0e}."
    )


def as_decay_rate(found: Solution[Form]) -> Solution[Form]:
    """Keep a killed chain's root from being positive, and demand relative accuracy."""
    proof = found.proof
    if proof.holds:
        proof = proof._replace(high=min(proof.high, 0.0))
    found = replace(found, eigenvalue=min(found.eigenvalue, 0.0), proof=proof)
    width = proof.high - proof.low
    if found.doubt or not proof.holds or width <= RATE_ACCURACY * abs(proof.high):
        return found
    return replace(
        found,
        doubt="Asked for the decay rate of a killed chain, but in factors it is too "
        "small to resolve: all that is proved is that the eigenvalue lies between "
        f"{proof.low:.3g} and {proof.high:.3g}.",
    )
