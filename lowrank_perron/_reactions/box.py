"""The chain of a network whose counts are kept within bounds.

A reaction that would pass a bound does not fire, so no mass is lost. The states from
which a reaction is so withheld are the edge.

That can make a trap of the edge, as when ``A -> B`` waits for ever at B's bound. The
trap would take all the mass however seldom it is reached. So a bound may be soft: the
reaction then fires on the other axes, and only its move along that one is withheld.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._models.markov import MarkovGenerator
from .._types import EPS, Array
from .axes import encode, reachable
from .products import TooManyProducts, nonnegative_products
from .reaction import Piece, Reaction, clusters, evaluate
from .scheme import Scheme

_MOST_EVENTS = 4096  # for one reaction; every route slows down with their number
_TABLE_COPIES = 8  # of a table, while it is evaluated and factored


class Box:
    """The reachable states of each axis, and the events between them."""

    def __init__(
        self, scheme: Scheme, bounds: Mapping[str, int], soft: Collection[str] = ()
    ) -> None:
        self.scheme, self.bounds, self.soft = scheme, dict(bounds), soft
        #: For each axis, a row of counts a state.
        self.states = [self._reachable(axis) for axis in scheme.axes]
        #: A grid has at least two axes, so that of a smaller network is padded.
        self.shape = (*map(len, self.states), 1, 1)[: max(len(self.states), 2)]
        self.axis_of = {s: k for k, axis in enumerate(scheme.axes) for s in axis}
        #: For each species whose bound withholds a reaction, where on its axis.
        self.edges: dict[str, Array] = {}
        self._events = [e for r in scheme.reactions for e in self._events_of(r)]

    def generator(self) -> MarkovGenerator:
        """Return the chain."""
        still = {0: np.zeros(self.shape[0])}
        return MarkovGenerator(self._events or [still], grid_shape=self.shape)

    @cached_property
    def moves(self) -> list[dict[int, tuple[Array, Array]]]:
        """For each event and each of its axes, the rate and the step at each index."""
        return [{k: _as_move(f) for k, f in event.items()} for event in self._events]

    def counts(self, species: str) -> Array:
        """Return the count of a species at each state of its axis."""
        k = self.axis_of[species]
        return self.states[k][:, self.scheme.axes[k].index(species)]

    def locate(self, k: int, states: Array) -> Array:
        """Return the place on axis k of each row of counts, or -1 if it has none."""
        top = self.states[k].max(axis=0)
        known = encode(self.states[k], top)
        codes = encode(np.clip(states, 0, top), top)
        place = np.minimum(np.searchsorted(known, codes), len(known) - 1)
        return np.where((self.states[k][place] == states).all(axis=1), place, -1)

    def _reachable(self, species: tuple[str, ...]) -> Array:
        scheme = self.scheme
        return reachable(
            species, scheme.reactions, scheme.initial, scheme.fixed, self.bounds
        )

    def _events_of(self, reaction: Reaction) -> list[dict[int, Any]]:
        """Return a reaction as events, one for each product in its propensity."""
        constant = reaction.constant
        sums: list[list[dict[int, Array]]] = []
        for keys, pieces in clusters(reaction.pieces, self._axes_read):
            axes = sorted(keys)
            table = self._table(reaction, pieces, axes)
            if not axes:
                constant *= float(table)
                continue
            try:
                limit = _MOST_EVENTS // math.prod(len(s) or 1 for s in sums)
                products = nonnegative_products(table, limit)
            except TooManyProducts:
                raise ValueError(
                    f"The propensity of {reaction.name!r} needs over {_MOST_EVENTS} "
                    "products of functions of one species. If it is a sum, write a "
                    "reaction for each part. Otherwise lower the bounds of its species."
                ) from None
            sums.append([dict(zip(axes, p, strict=True)) for p in products])
        events: list[dict[int, Any]] = [
            {k: vector for part in parts for k, vector in part.items()}
            for parts in itertools.product(*sums)
        ]
        for k in sorted({self.axis_of[s] for s in reaction.change}):
            self._add_move(reaction, events, k, constant)
            constant = 1.0
        return events

    def _add_move(
        self, reaction: Reaction, events: list[dict[int, Any]], k: int, scale: float
    ) -> None:
        """Turn the events' rates on axis k into moves along it, and mark its edge."""
        axis, size = self.scheme.axes[k], self.shape[k]
        targets = self.states[k] + [reaction.change.get(s, 0) for s in axis]
        place = self.locate(k, targets)
        passes = targets > [self.bounds[s] for s in axis]
        if not reaction.change.keys() <= set(axis):
            is_firm = [s not in self.soft for s in axis]
            stays = passes.any(axis=1) & ~passes[:, is_firm].any(axis=1)
            place[stays] = np.flatnonzero(stays)
        rows, fires = np.flatnonzero(place >= 0), np.zeros(size, bool)
        for event in events:
            rates = scale * event.get(k, np.ones(size))
            fires |= rates > 0
            event[k] = sparse.csr_array(
                (rates[rows], (rows, place[rows])), (size, size)
            )
        for s, is_past in zip(axis, passes.T, strict=True):
            if (withheld := fires & is_past).any():
                self.edges[s] = withheld | self.edges.get(s, False)

    def _axes_read(self, piece: Piece) -> list[int]:
        return [self.axis_of[s] for s in piece.species if s in self.axis_of]

    def _table(self, reaction: Reaction, pieces: list[Piece], axes: list[int]) -> Array:
        """Return the product of the pieces on the grid of these axes alone."""
        shape = tuple(self.shape[k] for k in axes)
        read = {s for piece in pieces for s in piece.species if s in self.axis_of}
        require_memory(
            8.0 * (_TABLE_COPIES + 3 * len(read)) * math.prod(shape),
            f"Tabulating the propensity of {reaction.name!r} over "
            f"{', '.join(sorted(read))}",
            "If it is a sum, write a reaction for each part. Otherwise lower bounds.",
        )
        index = dict(zip(axes, np.indices(shape, sparse=True), strict=True))
        counts = {
            s: np.broadcast_to(self.counts(s)[index[self.axis_of[s]]], shape).ravel()
            for s in read
        }
        table = evaluate(pieces, self.scheme.fixed | counts, math.prod(shape))
        is_rate = np.isfinite(table) & (table >= 0)
        if not is_rate.all():
            self._check_unreached(reaction, pieces, axes)
        return np.where(is_rate, table, 0.0).reshape(shape)

    def _check_unreached(
        self, reaction: Reaction, pieces: list[Piece], axes: list[int]
    ) -> None:
        """Raise if a propensity is no rate at some state that may be reached.

        It need not be one elsewhere: ``N - A - B`` keeps A + B from passing N.
        """
        species = tuple(s for k in axes for s in self.scheme.axes[k])
        states = self._reachable(species) if species else np.zeros((1, 0), int)
        counts = dict(zip(species, states.T, strict=True))
        values = evaluate(pieces, self.scheme.fixed | counts, len(states))
        roundoff = 16 * EPS * values[np.isfinite(values)].max(initial=0)
        if not (faults := np.isinf(values) | ~(values >= -roundoff)).any():
            return
        first = int(faults.argmax())
        where = ", ".join(f"{s} = {x[first]}" for s, x in counts.items())
        fault, remedy = "undefined or infinite", "Give it a finite value there."
        if values[first] < 0:
            fault = "negative"
            remedy = (
                "If it is a net rate, write each direction as a reaction. Otherwise "
                "take its maximum with 0."
            )
        raise ValueError(
            f"The propensity of {reaction.name!r} is {fault} at "
            f"{where or 'the initial counts'}. {remedy}"
        )


def _as_move(factor: Any) -> tuple[Array, Array]:
    steps = np.zeros(factor.shape[0], int)
    if not sparse.issparse(factor):
        return factor, steps
    entries = factor.tocoo()  # at most one in a row
    steps[entries.row] = entries.col - entries.row
    return factor @ np.ones(len(steps)), steps
