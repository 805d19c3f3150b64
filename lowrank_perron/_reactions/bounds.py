"""Choosing the bounds of a network's counts, from one solve to the next.

The first bounds hold every well of the rate equations. Each is then raised until the
mass near it is negligible, by as much as the decay of its marginal suggests.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._types import Array
from .box import Box
from .scheme import Scheme
from .wells import FAR, Outlook, survey

_FIRST_ROOM = 8  # jumps above the initial count, in the box that shows what is open
#: The share of a range that counts as near its bound. A tail that decays over many
#: counts has about as much mass in there as beyond.
_MARGIN = 1 / 16
_LEAST_RISE = 0.25  # a smaller one is not worth a solve
#: So much mass near a bound is no tail: the mass would spread to any bound.
_PILED = _MARGIN / 8
_PEERS = 0.1  # of the largest pile: bounds with less mass near them can wait
_CHEAP_STATES = 2**14  # solved in a fraction of a second, on any number of axes
_BEYOND_BARRIER = 4  # times the count of no return: far enough for mass to gather
#: Where removal grows with the count, the lag behind a bound grows at least as fast. It
#: must double while the bound rises this many times.
_PACED_RISE = 16
_WARNED_MASS = 1e-6  # at a given bound; a mean is then off by ten times that or so


class Bounds:
    """The search for one network's bounds. `box` is the next to be solved."""

    def __init__(
        self,
        scheme: Scheme,
        given: Mapping[str, int],
        hint: Mapping[str, int],
        negligible: float,
    ) -> None:
        self._given = given
        #: For each species with a pile, the mean distance of its count from each bound.
        self._lags: dict[str, dict[int, float]] = {}
        bounds = scheme.caps | {
            s: scheme.initial[s] + _FIRST_ROOM * _jump(scheme, s) for s in scheme.rays
        }
        box = Box(
            scheme, bounds | {s: min(n, given.get(s, n)) for s, n in bounds.items()}
        )
        lowest = {s: int(box.counts(s).min()) for s in box.edges if s in scheme.rays}
        self._outlook = survey(scheme, lowest) if lowest else Outlook({}, {}, [], False)
        for s in scheme.rays:
            guess = _poisson_bound(self._outlook.peaks.get(s, 0.0), negligible)
            bounds[s] = max(bounds[s], guess, hint.get(s, 0))
        bounds |= given
        soft = bounds.keys() - given.keys()
        self.box = (
            box if bounds == box.bounds and not box.edges else Box(scheme, bounds, soft)
        )
        loose = [s for s in self._outlook.runaways if s in soft and s in self.box.edges]
        if loose and not self._is_cheap:  # a cheap box is left to show it
            raise _no_distribution(loose, "by the rate equations")

    @property
    def _is_cheap(self) -> bool:
        return math.prod(self.box.shape) <= _CHEAP_STATES

    @property
    def has_one_well(self) -> bool:
        """Whether the rate equations show no barrier, where unlikely states matter."""
        return self._outlook.has_one_well

    def grow(self, marginals: Sequence[Array], negligible: float) -> bool:
        """Enlarge the box, given its solution's marginals. Say whether that was due."""
        box, raised, piled = self.box, {}, []
        masses = {
            s: self._mass_near_bound(s, marginals[box.axis_of[s]])
            for s in box.edges
            if s not in self._given
        }
        # A tight bound distorts the other tails, and is cheaper to mend while those are
        # still short.
        most = max((masses[s] for s in masses if box.bounds[s] < FAR), default=0.0)
        if most > _PILED and not self._is_cheap:
            negligible = most * _PEERS
        for s, near in masses.items():
            bound, p = box.bounds[s], marginals[box.axis_of[s]]
            escape = self._outlook.escapes.get(s, math.inf)
            if self._keeps_pace(s, p, near):
                escape = min(escape, bound)
            if near > _PILED and bound >= (FAR if self._is_cheap else min(escape, FAR)):
                piled.append(s)
            elif near > negligible and bound < FAR:
                raised[s] = bound + _rise(box.counts(s), p, bound, near, negligible)
            elif self._is_cheap and bound < _BEYOND_BARRIER * escape < math.inf:
                raised[s] = 2 * bound
        if piled:
            first = piled[0]
            evidence = f"with {first} cut at {box.bounds[first]:,}, mass piles up there"
            raise _no_distribution(piled, evidence)
        if raised:
            self.box = Box(box.scheme, box.bounds | raised, box.soft)
        return bool(raised)

    def edge_masses(self, marginals: Sequence[Array]) -> dict[str, float]:
        """Return, for each bound, the probability that it withholds a reaction."""
        box = self.box
        return {
            s: float(marginals[box.axis_of[s]][edge].sum())
            for s, edge in box.edges.items()
        }

    def shortfall(
        self, marginals: Sequence[Array], negligible: float, is_unique: bool
    ) -> str:
        """Say how the last box may misrepresent the network, if it may."""
        bounds, (peaks, escapes, *_) = self.box.bounds, self._outlook
        masses = self.edge_masses(marginals)
        if cut := [s for s in masses if masses[s] > max(_WARNED_MASS, negligible)]:
            edges = ", ".join(f"{masses[s]:.2g} at {s} = {bounds[s]}" for s in cut)
            return f"The bounds cut off mass: the edge holds {edges}. Raise them" + (
                ", or leave them out." if cut[0] in self._given else " in bounds."
            )
        for s in masses:
            # Where the end depends on the start, a count may well stay where it is put.
            if s in escapes and is_unique:
                return (
                    f"The network may have no stationary distribution: by its rate "
                    f"equations, {s} does not return from {escapes[s]:,.0f} or more. "
                    f"The result holds while {s} stays within {bounds[s]:,}. Add a "
                    f"reaction that limits {s}."
                )
            if peaks.get(s, 0.0) > bounds[s]:
                return (
                    f"The bounds may cut off mass: the rate equations have a steady "
                    f"state near {s} = {peaks[s]:,.0f}, beyond its bound of "
                    f"{bounds[s]:,}. Raise that, or leave it out."
                )
        return ""

    def _keeps_pace(self, species: str, marginal: Array, near: float) -> bool:
        """Say whether the mass stays as close to the bound, however that rises."""
        lags = self._lags.setdefault(species, {})
        if near <= _PILED:
            lags.clear()
            return False
        bound = self.box.bounds[species]
        lags[bound] = float(marginal @ (bound - self.box.counts(species)))
        earlier = [lag for then, lag in lags.items() if _PACED_RISE * then <= bound]
        return bool(earlier) and lags[bound] <= 2 * earlier[-1]

    def _mass_near_bound(self, species: str, marginal: Array) -> float:
        box = self.box
        is_near = box.counts(species) > (1 - _MARGIN) * box.bounds[species]
        return float(marginal[is_near | box.edges[species]].sum())


def _jump(scheme: Scheme, species: str) -> int:
    return max(abs(r.change.get(species, 0)) for r in scheme.reactions)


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


def _no_distribution(species: list[str], evidence: str) -> ValueError:
    names, first = ", ".join(species), species[0]
    return ValueError(
        f"The network has no stationary distribution, or none with counts below "
        f"{FAR:,}: nothing limits {names} ({evidence}). Add a reaction that removes "
        f"{first} fast enough, leave out a product that only accumulates, or pass "
        f"bounds={{{first!r}: ...}} to solve the truncated chain."
    )
