"""What is known of a network before any bounds are chosen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .._types import Array
from .axes import Axis, find_axes, live_reactions, ranges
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
    #: The largest count of each species that a conserved total limits.
    caps: dict[str, int]
    #: For each other species, how the counts must rise with it to keep their totals.
    rays: dict[str, dict[str, float]]


def analyse(initial: Mapping[str, int], reactions: Sequence[Reaction]) -> Scheme:
    """Return the scheme of these reactions, started from these counts."""
    live = live_reactions(reactions, initial)
    axes = find_axes(list(initial), live)
    caps: dict[str, int] = {}
    rays: dict[str, dict[str, float]] = {}
    for axis in axes:
        limited, free = ranges(axis, live, initial)
        caps |= limited
        rays |= {s: _named(axis, ray) for s, ray in free.items()}
    fixed = {s: n for s, n in initial.items() if s not in caps and s not in rays}
    return Scheme(dict(initial), live, axes, fixed, caps, rays)


def _named(axis: Axis, ray: Array) -> dict[str, float]:
    return {s: float(rise) for s, rise in zip(axis, ray, strict=True) if rise}
