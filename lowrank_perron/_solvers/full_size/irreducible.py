"""The Perron pair of one class: by products or by an LU, whichever is the cheaper.

Products go first if they are priced lower, and are stopped as soon as the LU is
predicted to cost less than their remaining steps. The LU also takes over when they end
without a proof.
"""

from __future__ import annotations

import math

import numpy as np

from ... import _cost as cost
from ..._classify import Leak
from ..._proof.links import Links, MatrixLinks
from ..._proof.proof import Proof
from ..._types import EPS, Array
from ..judge import resolves_rate
from ..solution import RATE_ACCURACY, TIE, USEFUL_BOUND, Fault
from . import chain, iterative, killed, multigrid, noda
from .elimination import Elimination
from .krylov import Effort
from .pair import ACCURACY, Eigenpair, Task

#: An LU gives every entry to relative accuracy, which is worth these seconds more.
_LU_PREMIUM = 0.02


def perron_pair(
    links: MatrixLinks, leak: Leak | None, start: Array, task: Task
) -> Eigenpair:
    """Solve. `leak` describes the sums, if they are those of a chain."""
    size, is_chain = len(start), leak is not None and leak.killing is None
    if leak and is_chain and (leak.by_rows or size == 1):
        return flat_pair(size, leak)
    start = start if start.any() else np.ones(size)
    plan = Elimination(links)
    direct = plan.price.whole(is_chain)
    step = cost.krylov_step(cost.sparse_product(size, links.entries), size, is_chain)
    expected = step * cost.krylov_steps(plan.levels, task.tails and is_chain)
    pair = Eigenpair(0.0, start, np.inf, 0.0)
    cycled = math.inf if is_chain else multigrid.price(links.entries)
    if cycled + _LU_PREMIUM < min(direct, expected, task.budget):
        task.monitor.announce(cycled, "Multigrid at full size")
        allowance = cost.CYCLES * min(direct, expected, task.budget) / cycled
        if grids := multigrid.hierarchy(links, plan.front, task.monitor):
            effort = Effort(task.monitor, allowance, cost.CYCLES)
            pair = _with_gap_checked(
                iterative.perron_pair(links, start, task, effort, grids)
            )
            if _is_enough(pair, leak, task, direct):
                return pair
        del grids
    if expected + _LU_PREMIUM < direct:
        task.monitor.announce(expected, "The iteration at full size")
        effort = Effort(task.monitor, min(direct, task.budget) / step)
        if leak is None and task.found and len(task.found.vector) == size:
            pair = task.found
        else:
            pair = by_products(links, leak, start, task, effort)
        if _is_enough(pair, leak, task, direct) or math.isinf(direct):
            return pair
    if direct > task.budget:
        return pair._replace(fault=Fault.OVER_BUDGET)
    task.monitor.announce(direct, "The LU at full size")
    if leak and is_chain:
        return _at_level(chain.stationary_pair(links, plan, task), leak)
    pair = noda.perron_pair(links, start, plan, task)
    if leak and not (_has_rate(pair, leak, _rate_aim(task)) or task.monitor.exhausted):
        columns = links.transposed() if leak.by_rows else links
        likely = int(np.argmax(pair.vector * (leak.by_rows or links.outflow)))
        found = killed.decay_pair(columns, leak, likely, plan, task.monitor)
        pair = _better(pair, found)
    return _with_gap_checked(pair)


def by_products(
    links: Links, leak: Leak | None, start: Array, task: Task, effort: Effort
) -> Eigenpair:
    """Solve without an LU."""
    if leak and leak.killing is None and not leak.by_rows:
        effort.eigenvalue = leak.level
        return _at_level(iterative.stationary_pair(links, start, task, effort), leak)
    pair = iterative.perron_pair(links, start, task, effort)
    if leak and not (pair.fault or _has_rate(pair, leak, _rate_aim(task))):
        pair = _rarely_killed(links, leak, pair, task, effort)
    return _with_gap_checked(pair)


def flat_pair(size: int, leak: Leak) -> Eigenpair:
    """Return the pair of a matrix whose rows all have the same sum."""
    proof = Proof(0.0, 0.0, 0.0 if size == 1 else math.inf)
    return _at_level(
        Eigenpair(0.0, np.ones(size), 0.0, EPS, proof=proof, method="its sums"), leak
    )


def is_final(pair: Eigenpair, leak: Leak | None, task: Task) -> bool:
    """Say whether an answer found by products makes an LU needless."""
    if task.root_only:
        is_narrow = pair.proof.high - pair.proof.low <= task.accuracy * abs(
            pair.eigenvalue
        )
        return is_narrow and _has_rate(pair, leak)
    is_sharp = not USEFUL_BOUND < pair.proof.distance < math.inf
    is_deep = pair.has_tails or not task.tails
    return pair.settled and is_sharp and is_deep and _has_rate(pair, leak)


def _is_enough(pair: Eigenpair, leak: Leak | None, task: Task, direct: float) -> bool:
    """Say whether to keep an iteration's answer, where an LU takes `direct` seconds."""
    # A small gap limits an LU's accuracy too, so that alone is worth no long wait.
    is_chain = leak is not None and leak.killing is None
    is_proved = not is_chain and pair.proof.holds and _has_rate(pair, leak)
    is_late = task.monitor.exhausted or (is_proved and direct > cost.PATIENCE)
    return is_late or is_final(pair, leak, task)


def _rate_aim(task: Task) -> float:
    return task.accuracy if task.root_only else ACCURACY


def _has_rate(
    pair: Eigenpair, leak: Leak | None, accuracy: float = RATE_ACCURACY
) -> bool:
    """Say whether the bracket gives the decay rate, if the chain is killed."""
    if leak is None or leak.killing is None:
        return True
    low, high = pair.proof[:2]
    # One less a tiny rate may be right, though the rate that weighs the wells is not.
    is_tiny = accuracy < RATE_ACCURACY and high - low > accuracy * (leak.level - high)
    return pair.proof.holds and resolves_rate(low, high, leak.level) and not is_tiny


def _rarely_killed(
    links: Links, leak: Leak, pair: Eigenpair, task: Task, effort: Effort
) -> Eigenpair:
    """Narrow the bracket of a decay rate that is far slower than the mixing."""
    assert leak.killing is not None
    columns = links.transposed() if leak.by_rows else links
    found = iterative.decay_rate(columns, leak.killing, pair, leak.level, task, effort)
    if found is None:
        return pair
    x, least, most = found
    proof = killed.bracket(
        leak.level, least * (1 - leak.error), most * (1 + leak.error)
    )
    rate = float(leak.killing @ x)
    finer = pair._replace(
        eigenvalue=leak.level - rate, proof=proof, decay=rate, eigenvalue_error=np.inf
    )
    return _better(pair, finer)


def _better(first: Eigenpair, second: Eigenpair | None) -> Eigenpair:
    """Keep the eigenvalue of the narrower bracket, and the more accurate vector."""
    if second is None:
        return first
    root = min(second, first, key=lambda pair: pair.proof.high - pair.proof.low)
    best = min(second, first, key=lambda pair: pair.remainder + pair.roundoff)
    best = second if second.settled else best  # its small entries are right too
    return best._replace(
        eigenvalue=root.eigenvalue,
        proof=root.proof,
        decay=root.decay,
        eigenvalue_error=root.eigenvalue_error,
    )


def _with_gap_checked(pair: Eigenpair) -> Eigenpair:
    return (
        pair._replace(fault=pair.fault or Fault.NO_GAP) if pair.roundoff > TIE else pair
    )


def _at_level(pair: Eigenpair, leak: Leak) -> Eigenpair:
    """Turn the pair of a generator into that of the chain which has these sums."""
    proof = pair.proof
    if proof.holds:
        proof = proof._replace(low=leak.level, high=leak.level)
    return pair._replace(eigenvalue=leak.level, proof=proof, decay=0.0)
