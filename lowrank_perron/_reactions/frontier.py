"""Guessing which further states are likely.

A guess only decides what is solved for next, so it may be rough.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import EPS, Array
from .states import Listing, Moves, hashed

#: A layer with less than this share of the fullest one's states is a stray spike.
_SPARSE = 0.02
_MARGINS = 8  # in the distance from the median to a face
_LEAST_STEPS = 4
_TAIL = 0.02  # a face with more mass than this cuts the bulk, whose fall is not known
_BEAM, _PATIENCE = 32, 64  # states kept at each step, and steps without coming closer


class Face(NamedTuple):
    """Where a region ends in one direction, and how to go on from there."""

    #: The mass within `margin` steps of the layer `top`, on lines that end there.
    mass: float
    step: Array
    top: int
    margin: int
    #: The steps to add, and the logarithm by which the mass should fall at each.
    length: int
    fall: float


def faces(moves: Moves, known: Listing, p: Array, negligible: float) -> list[Face]:
    """Return the faces with more than negligible mass near them, heaviest first."""
    found, states = [], known.states
    may_come = moves.changed_by(moves.live(states.compress(p > 0, 1).max(axis=1)))
    for step in moves.directions.T[:, :, None]:
        layers = _layers(states, step)
        sizes = np.bincount(layers - layers.min())
        top = int(layers.min() + np.flatnonzero(sizes >= _SPARSE * sizes.max())[-1])
        depths = np.maximum(top - layers, 0)
        tail = np.bincount(depths, p).cumsum()
        half = int(tail.searchsorted(tail[-1] / 2))
        margin = half // _MARGINS
        near = np.flatnonzero(depths <= margin)
        # Only lines count that end here, and could go on.
        inner = states.take(near, 1)
        is_cut = known.find(inner + step * (depths[near] + 1)) < 0
        mass = float(p[near] @ (is_cut & (moves.room(inner, step) > depths[near])))
        if mass <= negligible:
            continue
        # At a wall, such as a carrying capacity, no partner lets a reaction go on.
        outermost = inner + step * (layers[p > 0].max() - layers[near])
        outermost = np.maximum(outermost, (step == 0) & may_come[:, None])
        if not moves.rates(outermost, False)[step[:, 0] @ moves.changes > 0].any():
            continue
        length, fall = max(2 * half, len(tail) // 2, _LEAST_STEPS), 0.0
        if (share := mass / tail[-1]) < _TAIL:
            # The tail falls from the root of `share` to `share` over this many steps.
            width = max(int(tail.searchsorted(tail[-1] * share**0.5)) - margin, 1)
            fall = -np.log(share) / 2 / width
            needed = int(np.log(mass / negligible) / fall) + margin + 1
            length = min(length, needed)
        # A cut makes a tail look steeper than it is.
        found.append(Face(mass, step, top, margin, length, fall / 2))
    return sorted(found, key=lambda face: -face.mass)


def extruded(
    moves: Moves, known: Listing, p: Array, level: float, face: Face
) -> tuple[Listing, Array]:
    """Continue a face outwards while its probabilities may reach `level`.

    Its cross-section keeps its shape, however thin a fast binding makes that.
    """
    states, step = known.states, face.step
    depths = face.top - _layers(states, step)
    # The very edge has lost mass, so a line starts from its likeliest state near there.
    near = np.flatnonzero((depths >= 0) & (depths <= 2 * face.margin) & (p >= level))
    near = near[moves.room(states[:, near], step) > depths[near]]
    near = near[np.argsort(-p[near])]
    near = near[Listing(states[:, near] + step * depths[near]).origins]
    beyond = np.minimum(np.log(p[near] / level) / (face.fall + EPS), face.length)
    lengths = np.minimum(depths[near] + beyond, moves.room(states[:, near], step))
    lengths = lengths.astype(int)
    line = near.repeat(lengths)
    distance = np.arange(len(line)) - (lengths.cumsum() - lengths).repeat(lengths) + 1
    guessed = p[line] * np.exp(-face.fall * np.maximum(distance - depths[line], 0))
    wider = Listing(np.hstack([states, states.take(line, 1) + step * distance]))
    return wider, np.r_[p, guessed][wider.origins]


def _layers(states: Array, step: Array) -> Array:
    return np.einsum("i,ij->j", step[:, 0], states) // (step**2).sum()


def approached(moves: Moves, state: Array, target: Array) -> Array:
    """Return a state near `target` that reactions lead to, by a beam search.

    A count of NaN in `target` may be any.
    """
    spread = np.sqrt(target + 1)[:, None]  # of a Poisson count
    best, least, beam, seen, patience = state, np.inf, state, set(), _PATIENCE
    while patience and least and len(beam.T):
        codes, first = np.unique(hashed(beam), return_index=True)
        beam = beam[:, first[[code not in seen for code in codes.tolist()]]]
        distances = np.nansum(((beam - target[:, None]) / spread) ** 2, axis=0)
        beam, patience = beam[:, np.argsort(distances)[:_BEAM]], patience - 1
        seen.update(hashed(beam).tolist())
        if distances.min(initial=np.inf) < least:
            best, least, patience = beam[:, :1], distances.min(), _PATIENCE
        fired, sources = moves.rates(beam, False).nonzero()
        beam = moves.after(beam[:, sources], fired)
    return best
