"""The decay rate of a killed chain, to relative accuracy however small it is.

Death is one more state, and is pinned with the wells. The matrix N of the times spent
in each state before death is then applied without a subtraction. Its Perron root is
one over the decay rate, and its Perron vectors are those of the chain. Inverse
iteration starts from the same problem on the pins alone, which weighs the wells.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ..._classify import Leak
from ..._proof.links import MatrixLinks
from ..._proof.pinned import CensoredChain, JumpChain, Unproven, decay_bounds, forests
from ..._proof.proof import Proof
from ..._proof.wide import Wide, shifted
from ..._types import EPS, Array
from ..monitor import Monitor
from .chain import BOUND_OVER_ERROR, MOST_PINS
from .elimination import Elimination
from .excursions import Excursions
from .pair import ACCURACY, Eigenpair

_LEAST_ENTRY = 1e-200  # entries are held above this, so that their ratios are defined
_CUT = 1e20 * _LEAST_ENTRY  # the lower bound leaves out entries that this has disturbed
_SETTLED = 1e-11  # a relative change in every entry, near the noise of the solves
_MOST_STEPS = 100
_SQUARINGS = 60  # the power 2**60 separates any two floats


def with_death(links: MatrixLinks, killing: Array) -> JumpChain:
    """Return the jump chain in which death is one more state, the last."""
    size = len(killing)
    rates = sparse.csr_array(
        sparse.vstack([links.rates, sparse.csr_array(killing[None])])
    )
    rates.resize((size + 1, size + 1))
    return JumpChain(MatrixLinks(rates, np.zeros(size + 1)))


class Lifetimes:
    """The matrix N, as a multiple of ``2**unit``. The state `likely` gets a pin."""

    def __init__(
        self,
        links: MatrixLinks,
        killing: Array,
        likely: int,
        plan: Elimination,
        monitor: Monitor,
    ) -> None:
        self.jumps = with_death(links, killing)
        self._excursions = Excursions(
            self.jumps, plan, monitor, MOST_PINS, likely, True
        )
        self._wells = self._excursions.pins[1:]
        self.censored = CensoredChain(
            self.jumps, self._excursions.pins, self._excursions
        )
        rates = (self.censored.rates[0] * self.censored.rates[1]).sqrt()[:, 1:]
        count = len(self._wells)
        determinant, adjugate = forests(Wide(np.eye(count + 1, count, -1)), rates)
        if determinant.mantissas == 0:
            raise Unproven
        visits = adjugate / determinant
        self.unit = max(int(visits.exponents.max()), 0)
        self._visits = visits.floats(self.unit)
        #: The mean time from each state to a pin, or to death.
        self.passage = self._excursions.undying(1 / self.jumps.outflow, True)

    def times(self, x: Array, transposed: bool = False) -> Array:
        """Multiply by N or its transpose: first to the pins, and then onward."""
        solve, outflow = self._excursions.undying, self.jumps.outflow
        moves, visits = self.jumps.matrix, self._visits
        source = np.append(x, 0)
        if transposed:
            moves, visits, source = moves.T, visits.T, source / outflow
        early, late = solve(source, transposed), np.zeros(len(source))
        late[self._wells] = visits @ (moves @ early + source)[self._wells]
        late += solve(moves @ late, transposed) + shifted(early, -self.unit)
        return (late if transposed else late / outflow)[:-1]

    def on_wells(self, transposed: bool) -> tuple[Array, float]:
        """Return the Perron vector of N on the pins, and its relative gap."""
        wells, excursions = self._wells, self._excursions
        moves, outflow = self.jumps.matrix, self.jumps.outflow
        stays = (moves.T @ self.passage + 1 / outflow)[wells]
        power = (self._visits.T if transposed else self._visits) * stays
        power /= power.max()
        values = np.sort(np.abs(np.append(0, np.linalg.eigvals(power))))
        for _ in range(_SQUARINGS):
            power = power @ power
            power /= power.max()
        x = np.zeros(len(outflow))
        x[wells] = power.sum(axis=1)
        x += excursions.solve((moves.T if transposed else moves) @ x, transposed)
        return (x if transposed else x / outflow)[:-1], 1 - values[-2] / values[-1]


def decay_pair(
    links: MatrixLinks, leak: Leak, likely: int, plan: Elimination, monitor: Monitor
) -> Eigenpair | None:
    """Return the pair of an irreducible killed chain, by columns or by rows.

    Returns None if its wells cannot be resolved.
    """
    assert leak.killing is not None
    try:
        lifetimes = Lifetimes(links, leak.killing, likely, plan, monitor)
        x, decay, remainder, gap = _iterate(lifetimes, False)
        cut = x if x.min() > _CUT else np.maximum(x - _CUT, 0)
        least, most = decay_bounds(lifetimes.censored, lifetimes.jumps.outflow, x, cut)
    except Unproven:
        return None
    least, most = least * (1 - leak.error), most * (1 + leak.error)
    if leak.by_rows:
        x, _, remainder, _ = _iterate(lifetimes, True)
    low, high = (lifetimes.censored.rates[side][:, 1:].sum() for side in (0, 1))
    noise = (
        max(float((high / (low + high)).floats().max()) - 0.5, EPS) / BOUND_OVER_ERROR
    )
    decay = min(max(decay, least), most)
    # A mode that avoids the pins decays at one over the longest passage, or faster.
    gap = min(gap, 1 - 2 * decay * lifetimes.passage.max())
    monitor.record(leak.level - decay, remainder)
    return Eigenpair(
        leak.level - decay,
        np.where(x > _CUT, x, 0.0),
        remainder,
        noise / gap if gap > 0 else np.inf,
        proof=bracket(leak.level, least, most),
        method="an LU pinned in its wells",
        decay=decay,
    )


def bracket(level: float, least: float, most: float) -> Proof:
    """Return the bounds on the root that these bounds on the decay rate give."""
    high = min(math.nextafter(level - least, math.inf), level)
    return Proof(math.nextafter(level - most, -math.inf), high)


def _iterate(
    lifetimes: Lifetimes, transposed: bool
) -> tuple[Array, float, float, float]:
    """Return the vector, the decay rate, the error and the relative gap."""
    x, gap = lifetimes.on_wells(transposed)
    x, spread = np.maximum(x / x.max(), _LEAST_ENTRY), np.inf
    for _ in range(_MOST_STEPS):
        image = lifetimes.times(x, transposed)
        growth, last = image.sum() / x.sum(), spread
        spread = float(np.abs(image / (growth * x) - 1)[x > _CUT].max())
        previous, x = x, np.maximum(image / image.max(), _LEAST_ENTRY)
        if spread < _SETTLED or last <= spread < ACCURACY:
            break
    contraction = min(spread / last, 1 - 1 / _MOST_STEPS)
    error = np.linalg.norm(x - previous) / np.linalg.norm(x) / (1 - contraction)
    return x, float(shifted(1 / growth, -lifetimes.unit)), float(error), gap
