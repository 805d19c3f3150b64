"""Choosing the bounds of a network's counts, from one solve to the next.

The first bounds hold every well of the rate equations. Each is then raised until the
mass near it is negligible, and so is the chance of meeting it on the way. `Bounds`
takes those weights from its caller, and does not solve.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._types import Array
from .box import Box
from .ground import ground_state, seems_to_escape
from .scheme import ROOM, Scheme
from .states import Moves
from .wells import FAR, Outlook, survey

#: The share of a range that counts as near its bound. A tail that decays over many
#: counts has about as much mass in there as beyond.
_MARGIN = 1 / 16
_LEAST_RISE = 0.25  # a smaller one is not worth a solve
#: So much mass near a bound is no tail: the mass would spread to any bound.
_PILED = _MARGIN / 8
_PEERS = 0.1  # of the largest pile: bounds with less mass near them can wait
_CHEAP_STATES = 2**14  # solved in a fraction of a second, on any number of axes
_BEYOND_BARRIER = 4  # times the count of no return: far enough for mass to gather
_SEEN = 16  # times its bound: the counts at which a function is seen to be monotone
_DOUBLINGS = 4  # of a bound, through which a pile must last to show an escape
_LAG_NOISE = 1e-3  # the relative error of a pile's distance from its bound
_WARNED_MASS = 1e-6  # at a given bound; a mean is then off by ten times that or so
#: The most that is left near a bound that was found, where a larger box would be slow.
DEAR_EDGE = 2e-5


class Passing(NamedTuple):
    """The way of a chain whose start is transient."""

    #: For each axis, the sums of `Limit.passing`.
    weights: list[Array]
    #: The species whose bounds still withhold a reaction at the end.
    pressing: set[str]


class Bounds:
    """The search for one network's bounds. `box` is the next to be solved."""

    def __init__(
        self,
        scheme: Scheme,
        given: Mapping[str, int],
        hint: Mapping[str, int],
        negligible: float,
    ) -> None:
        self.scheme, self.given = scheme, given
        #: For each species with a pile, the mean distance of its count from each bound.
        self._lags: dict[str, list[float]] = {}
        self.tops = dict(scheme.caps)
        for s in scheme.rays:
            least = scheme.initial[s] + ROOM * scheme.jump(s)
            guess = _poisson_bound(self.outlook.peaks[s], negligible)
            self.tops[s] = max(least, guess, hint.get(s, 0))
        self.tops |= given
        #: The counts that one-way reactions wait for, beyond those of any well.
        self._thresholds = scheme.thresholds(self.tops)
        self.tops |= self._thresholds | dict(given)
        if self.runaways and scheme.never_settles(given):
            raise _no_distribution(
                "The network has no stationary distribution",
                self.runaways,
                "it is made for ever",
            )

    @functools.cached_property
    def outlook(self) -> Outlook:
        return survey(self.scheme)

    @functools.cached_property
    def box(self) -> Box:
        return Box(self.scheme, self.tops, is_soft=True)

    @functools.cached_property
    def ground(self) -> Array | None:
        """A state in the only closed class, if the chain is known to end there."""
        scheme, outlook = self.scheme, self.outlook
        if outlook.escapes:
            return None
        tops = {s: scheme.caps.get(s, _SEEN * top) for s, top in self.tops.items()}
        ground = ground_state(scheme, outlook.lows, tops)
        moves = Moves(scheme, self.given)
        if ground is None or (ground > moves.tops).any():
            return None
        is_left = scheme.has_one_way or moves.dies_out(ground[:, 0])
        return None if is_left and seems_to_escape(moves, self.tops) else ground

    @property
    def is_cheap(self) -> bool:
        return self.box.size <= _CHEAP_STATES

    @property
    def dies_out(self) -> bool:
        """Whether the chain is known to end in one class, with a species gone."""
        moves = Moves(self.scheme, {})
        return (
            moves.dies_out(np.rint(self.outlook.lows))  # far quicker to rule out
            and self.ground is not None
            and moves.dies_out(self.ground[:, 0])
        )

    @property
    def runaways(self) -> list[str]:
        """The species with no given bound that the rate equations let run away."""
        found = self.outlook.runaways if self.scheme.rays else []
        return [s for s in found if s not in self.given]

    def n_states(self, most_tied: int) -> float:
        """Return the size of `box` without building it, or inf for a long tied axis."""
        lone = [axis[0] for axis in self.scheme.axes if len(axis) == 1]
        size = math.prod(self.tops[s] + 1.0 for s in lone)
        try:
            for axis in (axis for axis in self.scheme.axes if len(axis) > 1):
                size *= len(self.scheme.reachable(axis, self.tops, most_tied))
        except MemoryError:
            return math.inf
        return size

    def grow(
        self,
        final: list[Array],
        passing: Passing | None,
        edge_masses: Mapping[str, float],
        negligible: float,
    ) -> bool:
        """Enlarge the box, given its solution's marginals. Say whether that was due."""
        box, is_cheap, raised = self.box, self.is_cheap, {}
        masses = {
            s: max(final[box.axis_of[s]][self._is_near(s)].sum(), mass)
            for s, mass in edge_masses.items()
            if s not in self.given
        }
        # A tight bound distorts the other tails, and is cheaper to mend while those are
        # still short.
        most = max((masses[s] for s in masses if box.bounds[s] < FAR), default=0.0)
        if most > _PILED and not is_cheap:
            negligible = min(most, 1.0) * _PEERS
        piled = []
        for s, near in masses.items():
            bound, k = box.bounds[s], box.axis_of[s]
            escape = self.outlook.escapes.get(s, math.inf)
            p = pile = final[k]
            if passing:
                # A stock that runs out fills a low bound too, but then comes to rest.
                p = final[k] + passing.weights[k]
                pile = p if s in self.runaways else final[k] * (s in passing.pressing)
            keeps_up = self._keeps_up(s, pile, escape <= bound)
            if self._lags[s] and (bound >= FAR or (keeps_up and not is_cheap)):
                piled.append(s)
            elif near > negligible and bound < FAR:
                p = p * (near / p[self._is_near(s)].sum())  # visits overcount a chance
                raised[s] = bound + _rise(box.counts(s), p, bound, near, negligible)
            elif is_cheap and bound < _BEYOND_BARRIER * escape < math.inf:
                raised[s] = 2 * bound
        if piled:
            first = piled[0]
            raise _no_distribution(
                f"Found no stationary distribution with {first} below "
                f"{box.bounds[first]:,}",
                piled,
                "mass piles up at each bound that was tried",
            )
        if raised:
            self.tops |= raised
            del self.box
        return bool(raised)

    @property
    def counters(self) -> list[str]:
        """The species that only accumulate, up to a given bound that nothing feels."""
        scheme = self.scheme
        read = {s for r in scheme.reactions for s in r.reads}
        alone = {axis[0] for axis in scheme.axes if len(axis) == 1 < len(scheme.axes)}
        found = (alone - read) & self.given.keys() & scheme.rays.keys()
        return [s for s in self.given if s in found and s in self.outlook.runaways]

    def shortfall(
        self, masses: Mapping[str, float], negligible: float, is_unique: bool
    ) -> str:
        """Say how the bounds, with these masses at their edges, may mislead."""
        bounds, counters = self.tops, self.counters
        masses = {s: mass for s, mass in masses.items() if s not in counters}
        limits = {s: _WARNED_MASS if s in self.given else DEAR_EDGE for s in masses}
        if cut := [s for s in masses if masses[s] > max(limits[s], negligible)]:
            edges = ", ".join(f"{masses[s]:.2g} at {s} = {bounds[s]}" for s in cut)
            return f"The bounds cut off mass: the edge holds {edges}. Raise them" + (
                ", or leave them out." if cut[0] in self.given else " in bounds."
            )
        for s, count in self._thresholds.items():
            if count > bounds[s]:
                return (
                    f"The bounds may cut off an end: a reaction that nothing undoes "
                    f"fires at {s} = {count:,}, but not within the bound of "
                    f"{bounds[s]:,}. Raise that, or leave it out."
                )
        for s in masses:
            escapes = self.outlook.escapes
            # Where the end depends on the start, a count may well stay where it is put.
            # And a runaway from the very start would have shown in the chain.
            if s in escapes and is_unique and s not in self.runaways:
                return (
                    f"The network may have no stationary distribution: by its rate "
                    f"equations, {s} does not return from {escapes[s]:,.0f} or more. "
                    f"The result holds while {s} stays within {bounds[s]:,}. Add a "
                    f"reaction that limits {s}."
                )
            wells = self.outlook.wells[:, self.scheme.moving.index(s)]
            if is_unique and wells.max(initial=0) > bounds[s]:
                return (
                    f"The bounds may cut off mass: the rate equations have a steady "
                    f"state near {s} = {wells.max():,.0f}, beyond its bound of "
                    f"{bounds[s]:,}. Raise that, or leave it out."
                )
        return ""

    def _keeps_up(self, species: str, p: Array, escapes: bool) -> bool:
        """Record a pile at a bound, and say whether it would follow any other."""
        box, lags = self.box, self._lags.setdefault(species, [])
        bound = box.bounds[species]
        if not p[self._is_near(species)].sum() > _PILED:
            lags.clear()
            return False
        lags.append(1 + float(p @ (bound - box.counts(species)) / p.sum()))
        if len(lags) <= _DOUBLINGS:
            return False
        # The push against the bound is as one over the lag. Removal that grows with the
        # count takes ever more from it, and will end it at last.
        earlier, later = -np.diff(1 / np.array(lags[-3:]))
        slackens = later > max(earlier, 0) + _LAG_NOISE / lags[-1]
        return not slackens and (escapes or lags[-1] <= 2 * lags[-1 - _DOUBLINGS])

    def _is_near(self, species: str) -> Array:
        box = self.box
        return box.edges[species] | (
            box.counts(species) > (1 - _MARGIN) * box.bounds[species]
        )


def _poisson_bound(mean: float, negligible: float) -> int:
    """Return a bound with negligible Poisson mass near it (Bernstein's inequality)."""
    depth = -math.log(negligible)
    excess = depth / 3 + math.sqrt(depth**2 / 9 + 2 * depth * mean)
    return math.ceil((mean + excess) / (1 - _MARGIN))


def _rise(counts: Array, p: Array, bound: int, near: float, negligible: float) -> int:
    """Return how far to raise a bound, if its tail goes on falling geometrically."""
    order = np.argsort(-counts, kind="stable")
    # The tail falls from the root of `near` to `near` over this many counts.
    inner = order[min(np.searchsorted(p[order].cumsum(), near**0.5), len(p) - 1)]
    width = bound - counts[inner]
    needed = width * math.log(negligible / near) / math.log(min(near, _PILED) ** 0.5)
    share = 1.0 if near > _PILED else min(needed / bound + _LEAST_RISE / 2, 1.0)
    return math.ceil(max(share, _LEAST_RISE) * bound)


def _no_distribution(finding: str, species: list[str], evidence: str) -> ValueError:
    first = species[0]
    return ValueError(
        f"{finding}: nothing limits {', '.join(species)} ({evidence}). If no rate "
        f"depends on {first}, build the network with ignore={species}. Otherwise add a "
        f"reaction that removes {first} fast enough, or pass bounds={{{first!r}: ...}} "
        "to solve the truncated chain."
    )
