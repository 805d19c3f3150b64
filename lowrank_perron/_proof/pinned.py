"""Bounds on every entry of a chain's distribution, however metastable it is.

Between wells, no float holds a hitting time well enough to check it. So pin a state in
each well. With P the jump chain, the visits y of an excursion that starts from a source
and ends at the pins solve ``y = P y + source`` on the other states. A positive `upper`
with ``upper > P upper + source`` there proves that the pins are always reached, and
that ``y <= upper``. The reverse inequality gives ``y >= lower``.

What flows into the pins then bounds each rate of the chain censored to them. By the
Markov chain tree theorem the weight of a pin is a ratio of two polynomials in those
rates, with positive coefficients, so bounds on the rates bound the weights. Elimination
as by Grassmann, Taksar and Heyman evaluates both without a subtraction. One more
excursion, from all the pins with these weights, bounds every other state.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import EPS, Array
from .links import UNDERFLOW, MatrixLinks
from .wide import Wide


class Unproven(Exception):
    """The bounds offered do not hold, or are too wide to tie the pins together."""


class Envelope(NamedTuple):
    """A claim that the visits to state i lie between two multiples of 2**units[i]."""

    lower: Array
    upper: Array
    units: Array | None = None


#: Proposes the envelope for the visits of these pins and this source. The flag asks
#: for the inflow of each pin to a small relative error. It is not trusted.
Oracle = Callable[[Array, Array, bool], Envelope]


class JumpChain:
    """The jump chain. Its variables are visits: probability times the rate out."""

    def __init__(self, links: MatrixLinks) -> None:
        self.links, rates = links, links.rates
        self.outflow = np.where(links.outflow > 0, links.outflow, 1.0)
        parts = rates.data / self.outflow[rates.indices], rates.indices, rates.indptr
        self.matrix = sparse.csr_array(parts, rates.shape)

    def inflow(
        self, visits: Array, units: Array | None, to: Array | None = None
    ) -> Array:
        """Return ``P @ visits``, in the same units unless others are asked for."""
        if units is None:
            return self.matrix @ visits
        times = Wide(visits, units) / Wide(self.outflow)
        return self.links.push_wide(times, units if to is None else to)


class CensoredChain:
    """The chain observed only at its pins. Visits are counted until the first pin."""

    def __init__(self, jumps: JumpChain, pins: Array, oracle: Oracle) -> None:
        self._jumps, self._pins, self._oracle = jumps, pins, oracle
        self._nothing = np.zeros(len(jumps.outflow))
        count = len(pins)
        #: Bounds on the flow into pin t of an excursion from pin s, at ``[t, s]``.
        self.rates = [Wide(np.zeros((count, count))) for _ in range(2)]
        for s, weights in enumerate(np.eye(count)[1:], start=1):
            self._record_inflows(s, weights, self._nothing)

    def visits(self, source: Array | None = None) -> tuple[Array, Array, int]:
        """Bound the visits from `source` to the first pin, in units of a power of 2.

        Without a source they are those of one cycle through that pin, and so are
        proportional to the stationary ones.
        """
        count = len(self._pins)
        weights = np.eye(count)[0] * (source is None)
        source = self._nothing if source is None else source
        if count == 1:
            return *self._checked(weights, source, False)[0][:2], 0
        self._record_inflows(0, weights, source)
        (least, few), (most, many) = (forests(r[:, :1], r[:, 1:]) for r in self.rates)
        if not (least.mantissas > 0 and few.mantissas.all()):
            raise Unproven
        low, high = few[:, 0] / most, many[:, 0] / least
        middle = (low * high).sqrt()
        # An elimination changes each rate by count roundings, a forest has count
        # rates, and there are count eliminations.
        spread = (high / middle).floats().max() * (1 + 4 * (count + 2) ** 3 * EPS)
        unit = max(int(middle.exponents.max()), 0)
        weights = np.append(Wide(weights[0]).floats(unit), middle.floats(unit))
        lower, upper, _ = self._checked(weights, Wide(source).floats(unit), False)[0]
        if not np.isfinite(spread):
            raise Unproven
        return lower / spread, upper * spread, unit

    def _record_inflows(self, column: int, weights: Array, source: Array) -> None:
        envelope, inflows = self._checked(weights, source, True)
        units = 0 if envelope.units is None else envelope.units[self._pins]
        for rates, inflow in zip(self.rates, inflows, strict=True):
            rates[:, column] = Wide(inflow, units)

    def _checked(
        self, weights: Array, source: Array, deep: bool
    ) -> tuple[Envelope, tuple[Array, Array]]:
        """Return a proved envelope, and bounds on the flow into each pin."""
        pins, jumps, slack = self._pins, self._jumps, self._jumps.links.slack
        lower, upper, units = self._oracle(weights, source, deep)
        lower, upper = np.maximum(lower, 0), upper.copy()
        if units is not None:
            if not deep or units[pins][weights > 0].any():
                raise Unproven
            source = Wide(source).floats(units)
        lower[pins] = upper[pins] = weights
        if not (np.isfinite(upper).all() and (lower <= upper).all()):
            raise Unproven
        lost = UNDERFLOW * max(1.0, upper.max())
        least = (jumps.inflow(lower, units) + source) * (1 - slack) - lost
        most = (jumps.inflow(upper, units) + source) * (1 + slack) + lost
        least = np.maximum(least, 0)
        holds = (lower <= least) & (upper > most)
        holds[pins] = np.isfinite(most[pins])
        if not holds.all():
            raise Unproven
        lower[pins], upper[pins] = np.maximum(weights - lost, 0), weights + lost
        return Envelope(lower, upper, units), (least[pins], most[pins])


def forests(sources: Wide, rates: Wide) -> tuple[Wide, Wide]:
    """Return the determinant without state 0, and its adjugate times `sources`.

    Row 0 is that state, and column j of `rates` leaves the state of row j + 1. The
    ratio of the two results is the time that each source spends in each state.
    """
    count, width = rates.mantissas.shape[1], sources.mantissas.shape[1]
    table = Wide(
        np.hstack([sources.mantissas, rates.mantissas]),
        np.hstack([sources.exponents, rates.exponents]),
    )
    determinant, times = Wide(1.0), Wide(np.zeros((count, width)))
    for row in range(count, 0, -1):
        own = width + row - 1
        pivot = table[:row, own].sum()
        if pivot.mantissas == 0:
            return pivot, times
        determinant = determinant * pivot
        table[row, :own] = entering = table[row, :own] / pivot
        table[:row, :own] = table[:row, :own] + table[:row, own, None] * entering
    for j in range(count):
        passed_on = table[j + 1, width : width + j, None] * times[:j]
        times[j] = table[j + 1, :width] + passed_on.sum()
    return determinant, times * determinant


def stationary_bounds(censored: CensoredChain, outflow: Array) -> tuple[Array, Array]:
    """Return two vectors between which the stationary distribution lies."""
    lower, upper = (Wide(visits) / Wide(outflow) for visits in censored.visits()[:2])
    if not lower.mantissas.any():
        raise Unproven
    summing = (len(outflow) + 8) * EPS
    least = (lower / upper.sum()).floats() * (1 - summing) - UNDERFLOW
    most = (upper / lower.sum()).floats() * (1 + summing) + UNDERFLOW
    return np.maximum(least, 0), most


def distance_within(lower: Array, upper: Array, x: Array) -> float:
    """Bound the 1-norm distance from ``x / x.sum()`` to any vector between the two."""
    p = x / x.sum()
    summing = len(x) * EPS
    return float(np.maximum(upper - p, p - lower).sum() * (1 + summing) + summing)


def decay_bounds(
    censored: CensoredChain, outflow: Array, y: Array, z: Array
) -> tuple[float, float]:
    """Bracket the decay rate of a chain whose last state, the first pin, is death.

    The rate is one over the Perron root of the matrix N of times spent before death,
    which lies between the least of ``N z / z`` and the greatest of ``N y / y``.
    """
    if not (y.min() > 0 and z.min() >= 0 and z.any()):
        raise Unproven
    rates, support = Wide(outflow[:-1]), z > 0
    lower, upper, unit = censored.visits(np.append(y, 0))
    slowest = (Wide(y) * rates / Wide(upper[:-1], unit)).floats().min()
    if not np.array_equal(y, z):
        lower, _, unit = censored.visits(np.append(z, 0))
    visits = Wide(lower[:-1], unit)[support]
    if not visits.mantissas.all():
        raise Unproven
    fastest = ((Wide(z) * rates)[support] / visits).floats().max()
    low, high = slowest * (1 - 4 * EPS), fastest * (1 + 4 * EPS)
    return float(np.nextafter(low, 0)), float(np.nextafter(high, np.inf))
