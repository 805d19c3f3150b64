"""The forward solve by sweeps: a run to the aim, and a deep one for rare states."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ..._results import cores as tt
from ..._results.signed import SignedTrain
from ..._types import EPS
from ..solution import TAIL_DEPTH, Fault, Job
from .estimate import Estimate, Tolerances
from .iteration import DILIGENCE, Run
from .problem import Problem, marginals
from .wells import is_near

_CAPACITY = 160  # a pass over twenty axes of thirty states then takes about ten seconds
_RIVAL_PASSES, _ROUGH_ROOT = 8, 1e-6
#: Two roots are told apart at this multiple of their errors, if no marginal moves more.
_CLEAR, _SETTLED = 10.0, 0.05


class Outcome(NamedTuple):
    """A solved train. The fields are as in `Estimate`."""

    matrix: SignedTrain
    eigenvalue: float
    mean: float
    error: float
    roundoff: float
    eigenvalue_error: float
    depth: float
    #: Not if the cores are exact and nonnegative, or if entries below any norm matter.
    may_be_cut: bool
    #: How it was solved, to end a sentence with.
    remark: str = ""
    fault: Fault | None = None
    seconds: float = 0.0


def capacity(job: Job) -> int:
    """Return the largest rank that a bond may reach."""
    return job.capacity or max(_CAPACITY, job.goal.rank or 0)


def sweep_forward(problem: Problem, job: Job, aim: Tolerances) -> Outcome:
    """Sweep to the aim if that can be, and say why not if it matters."""
    run = Run(problem, aim, capacity(job), job.rng)
    found, fault = _converge(run, problem, job, aim)
    seconds, is_deep = run.seconds, False
    if not fault and (better := _refutation(problem, job, found)):
        problem = replace(problem, starts=[better.cores], given=None)
        run = Run(problem, aim, capacity(job), job.rng)
        found, fault = _converge(run, problem, job, aim)
        seconds += run.seconds
    is_unseen = found.mean_error > min(aim.enough, 3 * aim.mean_error)
    is_shallow = aim.tails and found.depth > TAIL_DEPTH
    if (is_unseen or is_shallow) and not (fault or job.monitor.exhausted):
        deep_run = Run(problem, aim, capacity(job), job.rng, found)
        deep = _converge(deep_run, problem, job, aim)[0]
        seconds += deep_run.seconds
        if is_deep := _is_better(deep, found, aim):
            run, found = deep_run, deep

    eigenvalue, last = found.eigenvalue + problem.level, found.last
    assert last is not None
    noise = found.eigenvalue_error + len(found.cores) * EPS * problem.unit
    is_bounded = job.facts.is_metzler is not False or problem.scaling
    if problem.ignores_start:
        fault = fault or Fault.START_IGNORED
    elif is_bounded and found.eigenvalue + noise < problem.wells.peak * problem.unit:
        fault = fault or Fault.REFUTED
    elif problem.is_split and not problem.scaling:
        fault = fault or Fault.ONE_CLASS
    return Outcome(
        SignedTrain(run.split(found), problem.order),
        eigenvalue,
        found.mean,
        found.error if found.worst <= aim.enough or is_deep else found.worst,
        EPS * max(last.rate * last.slowness, len(found.cores)),
        found.eigenvalue_error,
        found.depth,
        not (aim.tails or is_deep or problem.killing),
        f", in the class where {problem.totals}" if problem.totals else "",
        fault,
        seconds,
    )


def _converge(
    run: Run, problem: Problem, job: Job, aim: Tolerances
) -> tuple[Estimate, Fault | None]:
    monitor, counted = job.monitor, 0
    while True:
        found = run.advance()
        monitor.n_applies += run.n_applies - counted
        counted = run.n_applies
        change = min(found.error, found.last.change if found.last else math.inf, 2.0)
        monitor.record(found.eigenvalue + problem.level, change, tt.rank(found.cores))
        will_do = run.best.worst <= aim.enough
        if run.has_converged or monitor.exhausted:
            return run.best, None
        if run.has_stalled:
            return run.best, None if will_do else _cause(run, problem)
        if max(run.seconds_to_go, run.seconds) > job.budget:
            return run.best, None if will_do else Fault.OVER_BUDGET
        if will_do and run.seconds > DILIGENCE:
            return run.best, None
        monitor.announce(run.seconds_to_go, "Solving as a tensor train")


def _refutation(problem: Problem, job: Job, found: Estimate) -> Estimate | None:
    """Solve from each well alone, and return the best whose root beats that found.

    The restarts keep a well in view, but only weights of its own let it come to its
    full root. A chain has nothing to learn from this, and symmetry fixes the weights.
    """
    if problem.equation.is_chain or problem.scaling or job.monitor.exhausted:
        return None
    best, aim = found, Tolerances(_ROUGH_ROOT, _ROUGH_ROOT, is_root=True)
    for well in problem.starts:
        if len(problem.starts) == 1 or is_near(marginals(well), marginals(found.cores)):
            continue
        alone = replace(problem, starts=[well], given=None, is_split=False)
        run = Run(alone, aim, capacity(job), job.rng)
        for _ in range(_RIVAL_PASSES):
            rival = run.advance()
            lead, doubt = rival.eigenvalue - best.eigenvalue, rival.eigenvalue_error
            if (
                abs(lead) > _CLEAR * (doubt + best.eigenvalue_error)
                and rival.shift < _SETTLED
            ):
                best = rival if lead > 0 else best
                break
            if run.has_converged or is_near(
                marginals(rival.cores), marginals(best.cores)
            ):
                break
        job.monitor.n_applies += run.n_applies
    return None if best is found else best


def _cause(run: Run, problem: Problem) -> Fault:
    if run.is_blurred:
        return Fault.SLOW_WELLS if problem.equation.is_chain else Fault.NO_GAP
    is_capped = run.last.last and run.last.last.is_capped
    return Fault.RANK_LIMIT if is_capped else Fault.STALLED


def _is_better(deep: Estimate, found: Estimate, aim: Tolerances) -> bool:
    """Say whether a deep run resolved more, and kept the bulk of the answer."""
    pairs = zip(deep.marginals, found.marginals, strict=True)
    shift = max(abs(p - q).sum() for p, q in pairs)
    is_deeper = (deep.mean_error, deep.depth) < (found.mean_error, found.depth)
    return is_deeper and (aim.is_number or max(deep.error, shift) <= aim.enough)
