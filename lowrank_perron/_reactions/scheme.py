"""What is known of a network before any bounds are chosen."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .axes import Axis, find_axes, live_reactions
from .reaction import Reaction


@dataclass(frozen=True)
class Scheme:
    """The reactions that can fire, and the axes that they move along."""

    #: The count of every species, in the user's order.
    initial: dict[str, int]
    reactions: list[Reaction]
    axes: list[Axis]
    #: The species that never change, and so lie on no axis.
    fixed: dict[str, int]
    #: The largest count of each species that a conserved or dwindling total limits.
    caps: dict[str, int]
    #: For each other species, how the counts must rise with it to keep their totals.
    rays: dict[str, dict[str, float]]


def analyse(initial: Mapping[str, int], reactions: Sequence[Reaction]) -> Scheme:
    """Return the scheme of these reactions, started from these counts."""
    live = live_reactions(reactions, initial)
    axes = find_axes(list(initial), live)
    moving = [s for axis in axes for s in axis]
    caps = _caps(moving, live, initial)
    rays = {s: _ray(s, axis, live) for axis in axes for s in axis if s not in caps}
    fixed = {s: n for s, n in initial.items() if s not in caps and s not in rays}
    return Scheme(dict(initial), live, axes, fixed, caps, rays)


def _caps(
    species: Sequence[str], reactions: Sequence[Reaction], initial: Mapping[str, int]
) -> dict[str, int]:
    """Maximise each count over ``initial + S t >= 0``, for any numbers t of firings."""
    # Most species are plainly unlimited: they are made from nothing, or from such ones.
    free: set[str] = set()
    while more := {
        s
        for r in reactions
        if all(by > 0 or t in free for t, by in r.change.items())
        for s in r.change.keys() - free
    }:
        free |= more
    if not (others := [s for s in species if s not in free]):
        return {}
    from scipy.optimize import linprog  # slow to import

    S, caps = _changes(others, reactions), {}
    for s, row in zip(others, S, strict=True):
        best = linprog(-row, -S, [initial[t] for t in others])
        if best.success:  # rounding up is harmless: the search finds what is reached
            caps[s] = initial[s] + math.ceil(-best.fun)
    return caps


def _ray(species: str, axis: Axis, reactions: Sequence[Reaction]) -> dict[str, float]:
    """Return a direction on the axis that raises a species by one, and lowers none."""
    if len(axis) == 1:
        return {species: 1.0}
    from scipy.optimize import linprog

    S = _changes(axis, reactions)
    raised = S[[axis.index(species)]]
    best = linprog(S.sum(axis=0), -S, np.zeros(len(axis)), raised, [1], (None, None))
    return dict(zip(axis, np.maximum(S @ best.x, 0).tolist(), strict=True))


def _changes(species: Sequence[str], reactions: Sequence[Reaction]) -> Array:
    S = np.array([[r.change.get(s, 0) for r in reactions] for s in species], float)
    return S[:, S.any(axis=0)]
