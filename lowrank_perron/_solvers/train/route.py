"""The tensor-train route: pose the problem, sweep, check, and say what is known."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ... import _cost
from ..._memory import require_memory
from ..._operators.factor import MatrixFree
from ..._operators.grid import GridOperator
from ..._proof.proof import Proof
from ..._results import cores as tt
from ..._results.signed import SignedTrain
from ..._threads import single_thread
from ..full_size import route as full_size
from ..solution import RATE_ACCURACY, TAIL_DEPTH, Fault, Job, Solution
from . import check
from .estimate import BOUND_SHARE, Aim, Estimate
from .iteration import Run
from .mean_field import separation
from .meter import Meter
from .order import reordered
from .problem import Problem, pose

_CAPACITY = 160  # a pass over twenty axes of thirty states then takes about ten seconds
_LONGEST_PROBED = 2**12  # a matrix-free factor takes a product for each column
_TYPICAL_RANK, _TYPICAL_PASSES, _TYPICAL_STEPS, _TYPICAL_BOND = 16, 14, 12, 4
_ENTRY_BYTES = 800  # of a core: its images, a Krylov basis and a preconditioner
_QUICK_PROOF = 0.1  # seconds that a proof may take, however quick the sweeps were
_DILIGENCE = 20.0  # seconds after which an answer that is good enough will do
_SWAP_SHARE = 0.01  # of the aim: a change of order spoils marginals at first order
_EASY_RANK, _SWAP_GROWTH = 32, 1.5  # a rank that any order may have; a tolerable rise
_NO_PROOF = "the grid is too large to check a train against"


def price(operator: GridOperator, job: Job) -> float:
    """Predict the seconds that `solve` takes, if the rank is a typical one."""
    if operator._terms is None or _unreadable(operator) is not None:
        return math.inf
    shape, seconds = operator.grid_shape, 0.0
    for k, n in enumerate(shape):
        p, _, s = _typical_core(shape, k)
        is_sparse = all(term.factors[k].is_sparse for term in operator._terms)
        entries = 3 * n if is_sparse else n * n
        step = _cost.core_step(n, s, p, _TYPICAL_BOND, _TYPICAL_BOND, entries)
        seconds += _cost.core_visit(step, _TYPICAL_STEPS)
    return _TYPICAL_PASSES * seconds


def solve(operator: GridOperator, job: Job) -> Solution:
    """Return the signed cores of the dominant eigenvector."""
    if (factor := _unreadable(operator)) is not None:
        raise ValueError(
            f"{factor.name} is matrix-free, of order {factor.size:,} and not banded, "
            "but on three or more axes its entries are needed. Pass it as a sparse or "
            "dense matrix."
        )
    longest = max(range(len(shape := operator.grid_shape)), key=shape.__getitem__)
    require_memory(
        _ENTRY_BYTES * math.prod(_typical_core(shape, longest)),
        f"A train with an axis of {shape[longest]:,} states",
        "Shorten that axis, or split it into several.",
    )
    with single_thread(), np.errstate(all="ignore"):
        return _Search(operator, pose(operator, job), job).solution()


def _typical_core(shape: tuple[int, ...], k: int) -> tuple[int, int, int]:
    sides = shape[:k], shape[k + 1 :]
    p, s = (min(math.prod(side), _TYPICAL_RANK) for side in sides)
    return p, shape[k], s


def _unreadable(operator: GridOperator) -> MatrixFree | None:
    for term in operator._structure():
        for factor in term.factors:
            if isinstance(factor, MatrixFree) and factor.size > _LONGEST_PROBED:
                return factor
    return None


class _Search:
    """The runs of one call, which share its monitor and its budget."""

    def __init__(self, operator: GridOperator, problem: Problem, job: Job) -> None:
        self.operator, self.problem, self.job = operator, problem, job
        self.aim = Aim.of(job.goal)
        self.capacity = job.capacity or max(_CAPACITY, job.goal.rank or 0)
        self.meter = Meter(job.monitor)

    def solution(self) -> Solution:
        problem, aim = self.problem, self.aim
        found, fault = self._converge(self._run(problem.start, aim))
        if problem.ignores_start:
            fault = fault or Fault.START_IGNORED
        if problem.is_split and problem.chain_eigenvalue is None:
            fault = fault or Fault.ONE_CLASS
        if self.job.monitor.interrupted:
            fault = Fault.UNCHECKED
        is_settled = not fault and found.error <= aim.enough
        if is_settled and not problem.is_split:
            found, fault = self._confirm(found)
            if not fault and check.has_empty_well(problem, found):
                fault = Fault.EMPTY_WELL
        is_shallow = aim.tails and found.depth > TAIL_DEPTH
        if (
            is_settled
            and not fault
            and (found.decay_error > RATE_ACCURACY or is_shallow)
        ):
            found = self._deepen(found)
        X, moved = self._in_given_order(found)
        error, proof = found.error + moved, Proof(obstacle=_NO_PROOF)
        if is_settled and not problem.is_split and self._can_prove():
            job = replace(self.job, budget=math.inf, start=None)
            proof = full_size.prove(self.operator, X.toarray(), found.eigenvalue, job)
            # Where the sweeps and the proof are at odds, the proof has the say.
            if proof.distance < math.inf and (fault or proof.distance > aim.enough):
                error = max(error, proof.distance)
                fault = None if proof.distance <= aim.enough else fault
        return Solution(
            found.eigenvalue,
            X,
            error,
            found.iterate.kappa * found.iterate.roundoff,
            f"solved as a tensor train of rank {tt.rank(X.cores)}",
            aim.enough,
            not (problem.is_split and problem.chain_eigenvalue is not None),
            fault,
            proof,
            self._eigenvalue_error(found),
            found.depth,
        )

    def _eigenvalue_error(self, found: Estimate) -> float:
        misfit = self.operator._misfit.absolute
        if self.problem.killing:
            rate = -found.eigenvalue
            return rate * found.decay_error + misfit if rate else math.inf
        error = BOUND_SHARE * found.error + found.iterate.roundoff
        return error * self.operator._magnitude() + misfit

    def _run(self, start: tt.Cores, aim: Aim) -> Run:
        return Run(self.problem, start, aim, self.capacity, self.meter, self.job.rng)

    def _converge(self, run: Run) -> tuple[Estimate, Fault | None]:
        """Sweep to the aim if that can be, and say why not if it matters."""
        monitor, budget = self.job.monitor, self.job.budget
        while True:
            found = run.advance()
            iterate = found.iterate
            monitor.record(found.eigenvalue, iterate.correction, tt.rank(iterate.cores))
            will_do = found.error <= self.aim.enough
            if run.has_converged or monitor.exhausted:
                return run.best, None
            if run.has_stalled:
                fault = Fault.RANK_LIMIT if iterate.is_capped else Fault.STALLED
                return run.best, None if run.best.error <= self.aim.enough else fault
            if max(run.seconds_to_go, self.meter.seconds) > budget:
                return run.best, None if will_do else Fault.OVER_BUDGET
            if will_do and self.meter.seconds > _DILIGENCE:
                return run.best, None
            monitor.announce(run.seconds_to_go, "Solving as a tensor train")

    def _confirm(self, found: Estimate) -> tuple[Estimate, Fault | None]:
        """Return `found` if a second start leads to it, or else a confirmed one."""
        other, apart = self._second_opinion(found)
        if apart <= self._agreement(found):
            return found, None
        # The second start held every well, so it may be the one that is right.
        if other.excess <= 1 and self._second_opinion(other)[1] <= check.AGREEMENT:
            return other, None
        return found, Fault.STARTS_DISAGREE

    def _second_opinion(self, found: Estimate) -> tuple[Estimate, float]:
        """Sweep from a second start until it agrees with `found`, or comes to rest."""
        start = check.second_start(found, self.problem.wells.starts, self.job.rng)
        problem = replace(self.problem, root=found.eigenvalue)
        run = Run(problem, start, self.aim, self.capacity, self.meter, self.job.rng)
        agreement = self._agreement(found)
        deadline = self.meter.seconds + self.job.budget
        while True:
            other = run.advance()
            is_over = (
                run.has_converged or run.has_stalled or self.meter.seconds > deadline
            )
            if is_over or separation(found.marginals, other.marginals) <= agreement:
                apart = check.distance(found, other)
                if is_over or apart <= agreement:
                    return other, apart

    def _deepen(self, found: Estimate) -> Estimate:
        """Go on under weights that resolve rare states, unless that makes it worse."""
        if self.job.monitor.exhausted:
            return found
        run = self._run(found.iterate.cores, self.aim._replace(is_deep=True))
        deep = self._converge(run)[0]
        is_deeper = (deep.decay_error, deep.depth) < (found.decay_error, found.depth)
        is_same = check.distance(found, deep) <= self._agreement(found)
        return (
            deep if deep.error <= self.aim.enough and is_deeper and is_same else found
        )

    def _agreement(self, found: Estimate) -> float:
        return max(check.AGREEMENT, 2 * found.error)

    def _can_prove(self) -> bool:
        """Whether a proof, which is at full size, would at most double the time."""
        seconds = full_size.price(self.operator, self.job)
        return seconds <= max(self.meter.seconds, _QUICK_PROOF)

    def _in_given_order(self, found: Estimate) -> tuple[SignedTrain, float]:
        """Move the cores to the user's order if that is cheap, and bound the loss."""
        cores, weights = found.iterate[:2]
        order, given = self.problem.order, tuple(range(len(cores)))
        if order == given or self.job.goal.tails:  # any cut would lose the tails
            return SignedTrain(cores, order), 0.0
        lost = _SWAP_SHARE * self.aim.error
        tol = lost / found.iterate.kappa
        rank = max(_EASY_RANK, int(_SWAP_GROWTH * tt.rank(cores)))
        moved = reordered(
            tt.divided(cores, weights), order, given, tol, rank, exact=True
        )
        if moved is None:
            return SignedTrain(cores, order), 0.0
        return SignedTrain(
            tt.scaled(moved, [weights[k] for k in np.argsort(order)])
        ), lost
