"""What is known of a network before any bounds are chosen."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from .._types import Array
from .axes import MOST_TIED_STATES, Axis, find_axes, live_reactions, reachable
from .reaction import Reaction, evaluate

ROOM = 8  # jumps above its initial count, which any bound leaves a species
SEARCHED_COUNTS = 1024  # above the initial one, for a limit that a propensity sets
_FEW_TIED = 4096  # joint states in which to look for a missing catalyst
_ROUNDOFF = 1e-6  # what may be left of a row of whole numbers that depends on others
#: The counts at which to look for a threshold: a fifth apart, up to 65,536.
_THRESHOLDS = np.unique(np.rint(2 ** np.arange(0, 16.1, 0.25)).astype(int))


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

    @property
    def moving(self) -> list[str]:
        """The species that change, in the order of the axes."""
        return [s for axis in self.axes for s in axis]

    @property
    def axis_of(self) -> dict[str, int]:
        """The axis of each of `moving`."""
        return {s: k for k, axis in enumerate(self.axes) for s in axis}

    def reachable(
        self, axis: Axis, bounds: Mapping[str, int], most_tied: int = MOST_TIED_STATES
    ) -> Array:
        """Return the counts of these species that can be reached, a row a state."""
        return reachable(
            axis, self.reactions, self.initial, self.fixed, bounds, most_tied
        )

    def jump(self, species: str) -> int:
        """Return the largest change of a count in one reaction."""
        return max(abs(r.change.get(species, 0)) for r in self.reactions)

    def changes(self) -> Array:
        """Return the stoichiometric matrix, with a row for each of `moving`."""
        rows = [[r.change.get(s, 0) for r in self.reactions] for s in self.moving]
        return np.array(rows, np.int64).reshape(len(rows), len(self.reactions))

    def independent(self, order: Array) -> list[int]:
        """Return the rows of `changes` that depend on none before them in `order`."""
        rest, found = self.changes().astype(float), []
        for i in order.tolist():
            if (length := np.linalg.norm(rest[i])) > _ROUNDOFF:
                found.append(i)
                rest -= np.outer(rest @ rest[i], rest[i] / length**2)
        return found

    @cached_property
    def is_one_way(self) -> Array:
        """For each reaction, whether no firings of the others can undo it."""
        return ~_can_be_undone(self.changes())

    @property
    def has_one_way(self) -> bool:
        return bool(self.is_one_way.any())

    @cached_property
    def is_exchange(self) -> Array:
        """For each reaction, whether it is in a cycle of conversions among axes.

        Binding and unbinding are, and so are the steps of a futile cycle.
        """
        axis_of = self.axis_of
        spans = [len({axis_of[s] for s in r.change}) for r in self.reactions]
        is_exchange = np.array(spans) > 1
        is_exchange[is_exchange] = _can_be_undone(self.changes()[:, is_exchange])
        return is_exchange

    @property
    def has_feedback(self) -> bool:
        """Whether some axis acts on itself through others."""
        axis_of, acts = self.axis_of, np.zeros((len(self.axes),) * 2, bool)
        for r in self.reactions:
            read = [axis_of[s] for s in r.reads if s in axis_of]
            acts[np.ix_(read, [axis_of[s] for s in r.change])] = True
        return csgraph.connected_components(acts, connection="strong")[0] < len(acts)

    @property
    def unread(self) -> list[str]:
        """The moving species on which the change of no other depends."""
        read = {s for r in self.reactions for s in r.reads if r.change.keys() - {s}}
        return [s for s in self.moving if s not in read]

    def never_settles(self, held: Collection[str]) -> bool:
        """Say whether some total provably rises for ever, though `held` are bounded.

        By Farkas's lemma, a reaction that nothing undoes raises a total which no
        reaction lowers. It is enough that one such fires at a constant rate.
        """
        S = self.changes()[[s not in held for s in self.moving]]
        is_steady = [all(s in self.fixed for s in r.reads) for r in self.reactions]
        return any(is_steady) and bool((~_can_be_undone(S))[is_steady].any())

    def idle_catalysts(self) -> Iterator[tuple[str, str]]:
        """Yield each reaction that fires while it lacks a listed reactant, and that."""
        near = {s: self.initial[s] + ROOM * self.jump(s) for s in self.rays}
        for r in self.reactions:
            for s, needed in r.catalysts:
                if s not in self.initial:  # it is ignored
                    continue
                axis = (s,) if s in self.fixed else self.axes[self.axis_of[s]]
                states = np.array([[self.initial[t] for t in axis]])
                if s not in self.fixed:
                    with contextlib.suppress(MemoryError):
                        states = self.reachable(axis, self.caps | near, _FEW_TIED)
                states = states[states[:, axis.index(s)] < needed]
                own = dict(zip(axis, states.T, strict=True))
                if len(states) and any(
                    (
                        evaluate(r.pieces, self.fixed | others | own, len(states)) > 0
                    ).any()
                    for others in (self.initial, self.caps | near)
                ):
                    yield r.name, s

    def thresholds(self, tops: Mapping[str, int]) -> dict[str, int]:
        """Return the counts beyond `tops` that a one-way reaction waits for.

        However seldom they are reached, it may be they that decide the end.
        """
        found: dict[str, int] = {}
        for r in itertools.compress(self.reactions, self.is_one_way):
            for s in self.rays.keys() & r.reads:
                counts = np.union1d(_THRESHOLDS, [0, tops[s]])
                fires = np.zeros(len(counts), bool)
                for others in self.initial, tops:
                    state = {**self.fixed, **others, s: counts}
                    fires |= evaluate(r.pieces, state, len(counts)) > 0
                if (first := int(counts[fires.argmax()])) > tops[s]:
                    found[s] = max(found.get(s, 0), first)
        return found

    def corners(self, axis: Axis) -> list[dict[str, float]]:
        """Return the extreme counts of an axis's capped species: a switch's states."""
        from scipy.optimize import linprog

        capped = [s for s in axis if s in self.caps]
        S, start = _changes(capped, self.reactions), [self.initial[s] for s in capped]
        aims = (linprog(cost, -S, start) for row in S for cost in (-row, row))
        found = {tuple(np.round(start + S @ aim.x, 6)) for aim in aims if aim.success}
        return [dict(zip(capped, counts, strict=True)) for counts in sorted(found)]

    def stages(self, states: Array) -> Array:
        """Number the states so that only one-way reactions lead to another number."""
        if not self.has_one_way:
            return np.zeros(states.shape[1])
        S = self.changes()[:, ~self.is_one_way]
        mixture = np.random.default_rng(0).random(len(S))
        mixture -= S @ np.linalg.lstsq(S, mixture, rcond=None)[0]
        return np.round(mixture @ states, 7)


def analyse(initial: Mapping[str, int], reactions: Sequence[Reaction]) -> Scheme:
    """Return the scheme of these reactions, started from these counts."""
    live = [reactions[i] for i in live_reactions(reactions, initial)]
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


def _can_be_undone(S: Array) -> Array:
    """Mark the columns that belong to a nonnegative combination which sums to zero."""
    columns = {tuple(column) for column in S.T.tolist()}
    has_reverse = np.array(
        [tuple(column) in columns for column in (-S.T).tolist()], bool
    )
    if has_reverse.all() or len(has_reverse) == 1:
        return has_reverse
    from scipy.optimize import linprog

    # The combination is t + u. As it may be scaled, t is 1 wherever it can be positive.
    count = S.shape[1]
    limits = [(0, 1)] * count + [(0, None)] * count
    cost = np.r_[-np.ones(count), np.zeros(count)]
    best = linprog(cost, A_eq=np.c_[S, S], b_eq=np.zeros(len(S)), bounds=limits)
    return best.x[:count] > 0.5
