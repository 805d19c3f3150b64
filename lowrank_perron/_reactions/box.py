"""The chain of a network whose counts are kept within bounds.

A reaction that would pass a bound does not fire, so no mass is lost. The states from
which a reaction is so withheld are the edge.

That can make a trap of the edge, as when ``A -> B`` waits for ever at B's bound. The
trap would take all the mass however seldom it is reached. So bounds may be soft: the
reaction then fires on the other axes, and only its move along that one is withheld. An
exchange such as a binding is withheld whole even so. Its reverse frees the edge, and if
it is fast it would drain far more molecules than the mass at the edge shows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._models.markov import MarkovGenerator
from .._types import Array
from .axes import encode
from .products import TooManyProducts, nonnegative_products
from .reaction import Piece, Reaction, check_propensities, clusters, evaluate
from .scheme import Scheme

_MOST_EVENTS = 4096  # for one reaction; every route slows down with their number
_TABLE_COPIES = 8  # of a table, while it is evaluated and factored


class Box:
    """The reachable states of each axis, and the events between them."""

    def __init__(
        self,
        scheme: Scheme,
        bounds: Mapping[str, int],
        is_soft: bool = False,
        states: list[Array] | None = None,
    ) -> None:
        self.scheme, self.bounds = scheme, dict(bounds)
        #: For each axis, a row of counts a state.
        self.states = states or [scheme.reachable(a, bounds) for a in scheme.axes]
        #: A grid has at least two axes, so that of a smaller network is padded.
        self.shape = (*map(len, self.states), 1, 1)[: max(len(self.states), 2)]
        self.size, self.axis_of = math.prod(self.shape), scheme.axis_of
        #: For each species whose bound withholds a reaction, where on its axis.
        self.edges: dict[str, Array] = {}
        self._events = [
            event
            for i, r in enumerate(scheme.reactions)
            for event in self._events_of(r, is_soft and not scheme.is_exchange[i])
        ]

    def generator(self) -> MarkovGenerator:
        """Return the chain."""
        still = {0: np.zeros(self.shape[0])}
        return MarkovGenerator(self._events or [still], grid_shape=self.shape)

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

    def places(self, state: Array | None = None) -> list[int]:
        """Return a state's place on each axis, or none. The default is the start."""
        counts = self.scheme.initial
        if state is not None:
            counts = dict(zip(self.scheme.moving, state[:, 0], strict=True))
        rows = [np.array([[counts[s] for s in axis]]) for axis in self.scheme.axes]
        places = [int(self.locate(k, row)[0]) for k, row in enumerate(rows)]
        return [] if -1 in places else [*places, 0, 0][: len(self.shape)]

    def states_at(self, flat: Array) -> Array:
        """Return the states at flat places, with a row of counts for each species."""
        places = zip(self.states, np.unravel_index(flat, self.shape), strict=False)
        return np.vstack([rows[place].T for rows, place in places])

    def _events_of(self, reaction: Reaction, is_soft: bool) -> list[dict[int, Any]]:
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
            self._add_move(reaction, events, k, constant, is_soft)
            constant = 1.0
        return events

    def _add_move(
        self,
        reaction: Reaction,
        events: list[dict[int, Any]],
        k: int,
        scale: float,
        is_soft: bool,
    ) -> None:
        """Turn the events' rates on axis k into moves along it, and mark its edge."""
        axis, size = self.scheme.axes[k], self.shape[k]
        targets = self.states[k] + [reaction.change.get(s, 0) for s in axis]
        place = self.locate(k, targets)
        passes = targets > [self.bounds[s] for s in axis]
        if is_soft and not reaction.change.keys() <= set(axis):
            stays = np.flatnonzero(passes.any(axis=1))
            place[stays] = stays
        rows, fires = np.flatnonzero(place >= 0), np.zeros(size, bool)
        for event in events:
            rates = scale * event.get(k, np.ones(size))
            fires |= rates > 0
            event[k] = sparse.csr_array(
                (rates[rows], (rows, place[rows])), (size, size)
            )
        for s, is_past in zip(axis, passes.T, strict=True):
            # No state that is reached passes a cap, though corners of the grid may.
            is_cut = self.bounds[s] < self.scheme.caps.get(s, math.inf)
            if is_cut and (withheld := fires & is_past).any():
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
        states = np.zeros((1, 0), int)
        if species:
            states = self.scheme.reachable(species, self.bounds)
        counts = dict(zip(species, states.T, strict=True))
        values = evaluate(pieces, self.scheme.fixed | counts, len(states))
        check_propensities(reaction, values, counts)
