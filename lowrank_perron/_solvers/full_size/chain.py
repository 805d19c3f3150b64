"""The stationary vector of an irreducible chain, with every entry to a few LUs."""

from __future__ import annotations

import numpy as np

from ..._proof.links import MatrixLinks
from ..._proof.pinned import (
    CensoredChain,
    JumpChain,
    Unproven,
    distance_within,
    stationary_bounds,
)
from ..._proof.proof import Proof
from ..._types import EPS
from ..solution import USELESS_BOUND, Fault
from . import gth
from .elimination import Elimination
from .excursions import Excursions
from .pair import Eigenpair, Task

#: The most wells: their number cubed is the cost of the censored chain. The smaller
#: limit holds where a band can take over.
MOST_PINS, _FEW_PINS = 1000, 200
#: The bound over the error. It takes every rounding at its worst, with room to spare.
BOUND_OVER_ERROR = 30.0


def stationary_pair(links: MatrixLinks, plan: Elimination, task: Task) -> Eigenpair:
    """Pin the wells, and take the middle of the bounds that the checker accepts."""
    jumps, banded = JumpChain(links), gth.is_affordable(len(links.diagonal), plan.front)
    pair = Eigenpair(
        0.0, np.ones(len(links.diagonal)), np.inf, 0.0, fault=Fault.TOO_MANY_WELLS
    )
    try:
        most = _FEW_PINS if banded else MOST_PINS
        excursions = Excursions(jumps, plan, task.monitor, most)
        censored = CensoredChain(jumps, excursions.pins, excursions)
        lower, upper = stationary_bounds(censored, jumps.outflow)
    except Unproven:
        pass
    else:
        vector = np.where(lower > 0, (lower + upper) / 2, 0.0)
        distance = distance_within(lower, upper, vector)
        error = float((upper - lower).sum()) / BOUND_OVER_ERROR
        count, proof = len(excursions.pins), Proof(0.0, 0.0, distance)
        method = "an LU" + f" pinned in {count} wells" * (count > 1)
        pair = Eigenpair(0.0, vector, 0.0, error, proof=proof, method=method)
        pair = pair._replace(enclosure=(lower, upper))
    if pair.proof.distance < USELESS_BOUND or not banded:
        return pair
    if (exact := gth.stationary_vector(links.rates)) is None:
        return pair
    return Eigenpair(
        0.0,
        exact,
        0.0,
        EPS * len(exact),
        proof=Proof(obstacle="the chain has too many wells for the checker"),
        method="an elimination without subtraction",
    )
