"""Which species share an axis, and which counts they can reach.

The counts stay in ``initial + L``, where L is the lattice of integer combinations of
the reactions' changes. The species are split as finely as L splits into a direct sum,
which its Hermite normal form shows. A free species is then an axis of its own, and
those tied by a conserved total or a common parity share one, whose points are the
combinations that can be reached. So the grid holds no state that breaks a conservation
law, and mass action is still a product over the axes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._memory import require_memory
from .._types import Array
from .reaction import Reaction, clusters, evaluate

Axis = tuple[str, ...]

#: The most combinations of tied species to list. That takes seconds, and solving on
#: an axis of this length takes minutes.
MOST_TIED_STATES = 2**21
_BYTES_A_STATE = 400  # a Python int in a set, and a few sparse matrices of the axis
_BATCH = 8192  # states to evaluate at once, so that numpy's overhead does not count


def live_reactions(
    reactions: Sequence[Reaction], initial: Mapping[str, int]
) -> list[int]:
    """Return the places of the reactions that change something, and can ever start."""
    fixed, live = set(initial), set()
    waiting = [i for i, r in enumerate(reactions) if r.change and r.constant]
    while True:
        for i in waiting:
            if evaluate(reactions[i].pieces_within(fixed), initial, 1)[0] != 0:
                live.add(i)
                fixed.difference_update(reactions[i].change)
        if live.isdisjoint(waiting):
            return sorted(live)
        waiting = [i for i in waiting if i not in live]


def find_axes(species: Sequence[str], reactions: Sequence[Reaction]) -> list[Axis]:
    """Return the species that change, in groups, with coupled groups close together."""
    position = {s: i for i, s in enumerate(species)}
    basis = _hermite_form(
        [{position[s]: by for s, by in r.change.items()} for r in reactions]
    )
    groups = sorted(sorted(keys) for keys, _ in clusters(basis, lambda row: row))
    return _ordered([tuple(species[i] for i in group) for group in groups], reactions)


def _hermite_form(rows: list[dict[int, int]]) -> list[dict[int, int]]:
    """Return the canonical basis of the lattice of these sparse rows, exactly."""

    def reduced(row: dict[int, int], pivot: dict[int, int], at: int) -> dict[int, int]:
        if not (times := row.get(at, 0) // pivot[at]):
            return row
        new = {j: row.get(j, 0) - times * pivot.get(j, 0) for j in row | pivot}
        return {j: value for j, value in new.items() if value}

    basis: list[dict[int, int]] = []
    for at in sorted({j for row in rows for j in row}):
        holders = [row for row in rows if at in row]
        rows = [row for row in rows if row and at not in row]
        while len(holders) > 1:  # Euclid's algorithm, on whole rows
            pivot, *others = sorted(holders, key=lambda row: (abs(row[at]), len(row)))
            others = [reduced(row, pivot, at) for row in others]
            rows += [row for row in others if at not in row]
            holders = [pivot, *(row for row in others if at in row)]
        if holders:
            sign = 1 if holders[0][at] > 0 else -1
            pivot = {j: sign * value for j, value in holders[0].items()}
            basis = [*(reduced(row, pivot, at) for row in basis), pivot]
    return basis


def _ordered(axes: list[Axis], reactions: Sequence[Reaction]) -> list[Axis]:
    """Keep the order, unless another has shorter couplings: each one costs rank."""
    if len(axes) <= 3:  # every bond of so short a train has one axis on one side
        return axes
    axis_of = {s: k for k, axis in enumerate(axes) for s in axis}
    coupled = np.zeros((len(axes),) * 2, bool)
    for r in reactions:
        names = {*r.change, *r.reads}
        touched = [axis_of[s] for s in names if s in axis_of]
        coupled[np.ix_(touched, touched)] = True
    first, second = coupled.nonzero()

    def length(order: Array) -> int:
        place = np.argsort(order)
        return int(np.abs(place[first] - place[second]).sum())

    banded = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(coupled), True)
    return [axes[k] for k in min(np.arange(len(axes)), banded, key=length)]


def encode(states: Array, top: Array) -> Array:
    """Number rows of counts between 0 and `top`, in lexicographic order."""
    strides = [1]
    for bound in top[::-1]:
        strides.append(strides[-1] * (int(bound) + 1))
    dtype = np.int64 if strides[-1] <= np.iinfo(np.int64).max else object
    return states.astype(dtype, copy=False) @ np.array(strides[-2::-1], dtype)


def reachable(
    axis: Axis,
    reactions: Sequence[Reaction],
    initial: Mapping[str, int],
    fixed: Mapping[str, int],
    bounds: Mapping[str, int],
    most_tied: int,
) -> Array:
    """Return the counts of these species that can be reached, a sorted row a state.

    A piece of a propensity that reads other species than these and the `fixed` ones is
    taken to be positive, so no state is missed.
    """
    top = np.array([bounds[s] for s in axis], np.int64)
    moves = [
        (np.array([r.change.get(s, 0) for s in axis]), r.pieces_within((*axis, *fixed)))
        for r in reactions
        if not r.change.keys().isdisjoint(axis)
    ]
    if len(axis) == 1:
        require_memory(
            _BYTES_A_STATE * float(top[0]) / np.gcd.reduce([by[0] for by, _ in moves]),
            f"An axis with counts of {axis[0]} up to {top[0]:,}",
            "Lower its bound or its initial count.",
        )
    frontier = np.array([[initial[s] for s in axis]], np.int64)
    seen, found = set(encode(frontier, top).tolist()), [frontier]
    while len(frontier):
        # From a thin frontier each reaction is repeated, or a long axis would take as
        # many rounds as it has states.
        repeats = np.arange(min(_BATCH // len(frontier), top.max()) + 1)[:, None, None]
        fresh = []
        for by, pieces in moves:
            sources = frontier + repeats * by
            targets = sources + by
            fires = ((targets >= 0) & (targets <= top)).all(axis=2)
            counts = dict(zip(axis, sources[fires].T, strict=True))
            fires[fires] = evaluate(pieces, {**fixed, **counts}, int(fires.sum())) > 0
            targets = targets[np.logical_and.accumulate(fires)]
            codes, first = np.unique(encode(targets, top), return_index=True)
            is_new = np.array([code not in seen for code in codes.tolist()], bool)
            seen.update(codes[is_new].tolist())
            fresh.append(targets[first[is_new]])
            if len(axis) > 1 and len(seen) > most_tied:
                raise MemoryError(
                    f"The species {', '.join(axis)} are tied together, as by conserved "
                    f"totals, and have over {most_tied:,} joint states. Lower "
                    "their initial counts, or give bounds for those that stay small."
                )
        frontier = np.concatenate(fresh)
        found.append(frontier)
    states = np.concatenate(found)
    return states[np.argsort(encode(states, top))]
