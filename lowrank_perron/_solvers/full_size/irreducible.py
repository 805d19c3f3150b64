"""The Perron pair of one class: by products or by an LU, whichever is the cheaper.

Products go first if they are priced lower, and are left as soon as they foresee that
the LU would cost less than they still do. The LU also takes over when they end without
a proof.
"""

from __future__ import annotations

import math

import numpy as np

from ..._proof.links import Links, MatrixLinks
from ..._proof.proof import Proof
from ..._proof.sums import Leak
from ..._types import EPS, Array
from ..solution import RATE_ACCURACY, TIE, USEFUL_BOUND
from . import chain, cost, iterative, killed, noda
from .elimination import Elimination
from .krylov import Effort
from .pair import NO_GAP, OVER_BUDGET, Pair, Task

#: An LU gives every entry to relative accuracy, which is worth these seconds more.
_WORTH = 0.02


def perron_pair(
    links: MatrixLinks,
    leak: Leak | None,
    start: Array,
    task: Task,
    by_rows: bool = False,
) -> Pair:
    """Solve. `leak` describes the sums of the columns, or of the rows if `by_rows`."""
    size, is_chain = len(start), leak is not None and leak.killing is None
    if leak and is_chain and (by_rows or size == 1):
        return flat_pair(size, leak)
    start = start if start.any() else np.ones(size)
    plan = Elimination(links)
    direct = plan.price.whole(is_chain)
    step = cost.krylov_step(cost.sparse_product(size, links.entries), size, is_chain)
    expected = step * cost.krylov_steps(plan.levels, task.tails and is_chain)
    pair = Pair(0.0, start, np.inf, 0.0)
    if expected + _WORTH < direct:
        task.monitor.announce(expected, "The iteration at full size")
        effort = Effort(task.monitor, min(direct, task.budget) / step)
        if leak is None and task.found and len(task.found.vector) == size:
            pair = task.found
        else:
            pair = by_products(links, leak, start, task, effort, by_rows)
        if is_final(pair) or task.monitor.exhausted or math.isinf(direct):
            return pair
        # A small gap blurs an LU's vector too, so no long wait is spent on that alone.
        blurred = not is_chain and pair.proof.holds and pair.doubt in ("", NO_GAP)
        if blurred and direct > cost.PATIENCE:
            return pair
    if direct > task.budget:
        return pair._replace(doubt=OVER_BUDGET)
    task.monitor.announce(direct, "The LU at full size")
    if leak and is_chain:
        return _at_level(chain.stationary_pair(links, plan, task), leak)
    pair = noda.perron_pair(links, start, plan, task)
    if leak and not (
        killed.is_resolved(pair.proof, leak.level) or task.monitor.exhausted
    ):
        columns = links.transposed() if by_rows else links
        likely = int(np.argmax(pair.vector * (by_rows or links.outflow)))
        found = killed.decay_pair(columns, leak, likely, plan, task.monitor, by_rows)
        pair = _better(pair, found)
    return _judged(pair, leak, "Trim the states that the chain hardly visits.")


def by_products(
    links: Links,
    leak: Leak | None,
    start: Array,
    task: Task,
    effort: Effort,
    by_rows: bool = False,
) -> Pair:
    """Solve without an LU."""
    if leak and leak.killing is None:
        effort.eigenvalue = leak.level
        return _at_level(iterative.stationary_pair(links, start, task, effort)[0], leak)
    pair = iterative.perron_pair(links, start, task, effort)
    if leak and not (pair.doubt or killed.is_resolved(pair.proof, leak.level)):
        columns = links.transposed() if by_rows else links
        pair = _rarely_killed(columns, leak, pair, task, effort)
    return _judged(pair, leak, "A smaller grid would allow an LU, which resolves any.")


def flat_pair(size: int, leak: Leak) -> Pair:
    """Return the pair of a matrix whose rows all have the same sum."""
    proof = Proof(0.0, 0.0, 0.0 if size == 1 else math.inf)
    return _at_level(
        Pair(0.0, np.ones(size), 0.0, EPS, proof=proof, method="its sums"), leak
    )


def is_final(pair: Pair) -> bool:
    """Say whether an answer found by products makes an LU needless."""
    return pair.settled and not USEFUL_BOUND < pair.proof.distance < math.inf


def _rarely_killed(
    links: Links, leak: Leak, pair: Pair, task: Task, effort: Effort
) -> Pair:
    """Bracket a decay rate that is far slower than the mixing, as the mean killing.

    The eigenvector's residual in the chain without killing is at most twice the rate.
    So it lies within four times the rate times the hitting time of that chain's own.
    """
    assert leak.killing is not None
    immortal, time = iterative.stationary_pair(links, pair.vector, task, effort)
    if immortal.doubt:
        return pair
    mean, peak = float(leak.killing @ immortal.vector), float(leak.killing.max())
    miss = peak * (immortal.proof.distance + 4 * time * (leak.level - pair.proof.low))
    miss += mean * (leak.error + len(pair.vector) * EPS)
    proof = killed.bracket(leak.level, max(mean - miss, 0.0), mean + miss)
    return _better(
        pair, pair._replace(eigenvalue=leak.level - mean, proof=proof, decay=mean)
    )


def _better(first: Pair, second: Pair | None) -> Pair:
    """Keep the eigenvalue of the narrower bracket, and the more accurate vector."""
    if second is None:
        return first
    root = min(second, first, key=lambda pair: pair.proof.high - pair.proof.low)
    best = min(second, first, key=lambda pair: pair.remainder + pair.roundoff)
    best = second if second.settled else best  # its small entries are right too
    return best._replace(eigenvalue=root.eigenvalue, proof=root.proof, decay=root.decay)


def _judged(pair: Pair, leak: Leak | None, remedy: str) -> Pair:
    """Hold a killed chain's root below its level, and say what is left in doubt."""
    doubt = pair.doubt or (NO_GAP if pair.roundoff > TIE else "")
    if leak is None:
        return pair._replace(doubt=doubt)
    level = leak.level
    proof = pair.proof._replace(high=min(pair.proof.high, level))
    # Floats hold no rate below the spacing at the level, so that much is no fault.
    least, most = level - proof.high, level - proof.low
    if proof.holds and most - least > RATE_ACCURACY * least + 8 * math.ulp(level):
        doubt = doubt or (
            "Asked for the decay rate, but it is too small beside the other rates to "
            f"resolve: it lies between {least:.3e} and {most:.3e}. {remedy}"
        )
    return pair._replace(
        eigenvalue=min(pair.eigenvalue, level), proof=proof, doubt=doubt
    )


def _at_level(pair: Pair, leak: Leak) -> Pair:
    """Turn the pair of a generator into that of the chain which has these sums."""
    proof = pair.proof
    if proof.holds:
        proof = proof._replace(
            low=leak.level - leak.error, high=leak.level + leak.error
        )
    return pair._replace(eigenvalue=leak.level, proof=proof, decay=0.0)
