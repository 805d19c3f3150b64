"""A region of likely states, for a network whose box is mostly empty.

It is the finite state projection of Munsky and Khammash (J. Chem. Phys. 124, 2006).
`Likely` gives the chain on its states, and takes weights on them to choose the next. It
does not solve.

Withholding the moves out of so ragged a set would make traps. Instead the chain is run
once from each state just outside, and a move there leads to wherever that run came
back. The runs also show which states to add, and how much mass lies outside.

Only a binding is withheld, which detailed balance makes exact. It may be so fast that
the least error in its ends would outweigh the slow reactions.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._types import EPS, TINY, Array
from .frontier import extruded, faces
from .limit import classes
from .states import Listing, Moves, hashed

_MOST_JUMPS = 48  # of a run; after that it is sent to the likeliest state
#: A state that holds no mass may still carry a reaction's flux, as a short-lived
#: complex does. As the runs follow it, all that flux counts as only this much mass.
_FLUX_WORTH = 1e-2
#: What a round aims at: until the bulk is found, and then as a share of the last leak.
_FIRST_AIM, _STRIDE = 1e-4, 3e-3
_BULK_LEAK = 1e-2
#: A cut distorts the other tails, so faces with less than this share of the mass at the
#: heaviest can wait, unless the region has grown by less than the first of `_GROWTH`.
_PEERS = 0.1
_GROWTH = 1.5, 3.0
_FEW_STATES = 2**13  # they cost no more than a round's overhead


class Likely:
    """Listed states, and the chain that is watched on them.

    Attributes
    ----------
    chain : sparse array
        Entry (i, j) is the rate from state j of `listing` to state i.
    guess : ndarray
        Rough probabilities, to start a solve from.
    """

    def __init__(self, moves: Moves, start: Array, rng: np.random.Generator) -> None:
        self.moves, self._rng, self._start = moves, rng, start
        self._aim, self._leak = _FIRST_AIM, np.inf
        self._live: dict[int, frozenset[int]] = {}
        self._adopt(Listing(start), np.ones(1))

    @property
    def start(self) -> int:
        """The place of the state that the chain starts from."""
        return int(self.listing.find(self._start)[0])

    @property
    def is_open(self) -> Array:
        """For each state, whether a move leads out of the region."""
        return np.bincount(self._sources[self._exits], minlength=len(self.listing)) > 0

    def leak(self, weights: Array) -> float:
        """Estimate the weight that lies outside."""
        exits, known = self._exits, self.listing
        passed = np.bincount(self._fired[exits], self._shares(weights)[exits])
        near = sum(face.mass for face in faces(self.moves, known, weights, TINY))
        return float(self._beyond(weights).sum() + passed.max(initial=0) + near)

    def has_fired(self, weights: Array) -> Array:
        """For each reaction, whether it fires from a state with any weight."""
        fired = self._fired[weights[self._sources] > 0]
        return np.bincount(fired, minlength=self.moves.changes.shape[1]) > 0

    def lost_flux(self, weights: Array) -> float:
        """Return the rate at which runs fail to come back, and start afresh."""
        return float(self._rates[self._lost] @ weights[self._sources[self._lost]])

    def grow(
        self, weights: Array, leak: float, goal: float, forget: bool, most: int
    ) -> bool:
        """List the states that should bring `leak` down towards `goal`.

        With `forget`, the start does not matter, and unlikely states are dropped. If
        there would be over `most` states, nothing changes and False is returned.
        """
        size, states = len(weights), self.listing.states
        if leak < _BULK_LEAK:
            has_stalled = leak > self._leak / 2
            self._aim = min(
                self._aim / (1 + 2 * has_stalled), max(goal, _STRIDE * leak)
            )
        aim, self._leak = self._aim, leak
        hot = faces(self.moves, self.listing, weights, aim / 4)
        start = int(weights.argmax()) if forget else self.start
        outer = Listing(self._visited)
        states, index = np.hstack([states, outer.states]), outer.find(self._visited)
        p = np.r_[weights, np.bincount(index, self._beyond(weights))]
        ordered = np.sort(p)
        level = min(ordered[ordered.cumsum().searchsorted(aim / 4)], 4 * aim / len(p))
        # The first state of each run is the target of its exits.
        targets = self._targets.copy()
        targets[self._exits] = size + index[self._runs]
        carries = self._shares(weights) >= level
        is_kept = p >= level
        is_kept[self._sources[carries]] = is_kept[targets[carries]] = True
        # Even those that are never reached stay, or their faces would seem cut again.
        is_kept[:size] |= not forget
        is_kept[start] = True
        known = Listing(states.compress(is_kept, 1))
        p, before = p[is_kept][known.origins], max(len(known), _FEW_STATES)
        for face in hot:
            is_peer = face.mass > _PEERS * hot[0].mass
            if len(known) < min(_GROWTH[is_peer] * before, most):
                known, p = extruded(self.moves, known, p, level, face)
        if len(known) > most:
            return False
        self._start = states[:, [start]]
        self._adopt(known, np.maximum(p, TINY))
        return True

    def _shares(self, weights: Array) -> Array:
        """Return what each move is worth, for its share of its reaction's flux."""
        flux = self._rates * weights[self._sources]
        return _FLUX_WORTH * flux / (np.bincount(self._fired, flux) + TINY)[self._fired]

    def _beyond(self, weights: Array) -> Array:
        """Return the weight of each visit that the runs paid outside."""
        flux = self._rates[self._exits] * weights[self._sources[self._exits]]
        return np.bincount(self._runs, flux)[self._visitors] * self._durations

    def _adopt(self, listing: Listing, guess: Array) -> None:
        """Build the chain on these states, with an end for each move that leaves."""
        self.listing, self.guess, moves = listing, guess, self.moves
        table = moves.rates(listing.states, False)
        self._fired, self._sources = fired, sources = table.nonzero()
        self._rates = table[fired, sources]
        self._targets, outside = np.empty_like(sources), []
        for part in np.split(np.arange(len(fired)), np.flatnonzero(np.diff(fired)) + 1):
            targets = moves.after(
                listing.states.take(sources[part], 1), fired[part[:1]]
            )
            self._targets[part] = found = listing.find(targets)
            outside.append(targets.compress(found < 0, 1))
        self._exits = exits = np.flatnonzero(self._targets < 0)
        beyond = np.hstack(outside)
        doors = Listing(beyond)
        self._runs = doors.find(beyond)
        returns = self._run(doors.states)[self._runs]
        ends, homes = self._targets.copy(), self._homes(table > 0)[sources[exits]]
        ends[exits] = np.where(returns < 0, homes, returns)
        is_held = moves.is_binding[fired[exits]]
        ends[exits[is_held]] = sources[exits[is_held]]
        self._lost = exits[(returns < 0) & ~is_held]
        self.chain = self._linked(ends)
        # By chance, every run from an outlying group may have come back to it.
        labels, is_closed = classes(self.chain)
        own = labels[sources[exits]]
        if (is_stuck := is_closed[own] & (own != labels[homes])).any():
            ends[exits[is_stuck]] = homes[is_stuck]
            self.chain = self._linked(ends)

    def _linked(self, ends: Array) -> sparse.csr_array:
        moved, square = ends != self._sources, (len(self.listing),) * 2
        places = ends[moved].astype(np.intc), self._sources[moved].astype(np.intc)
        return sparse.csr_array((self._rates[moved], places), square)

    def _run(self, states: Array) -> Array:
        """Run the chain from each state until it is back. Return where, or -1."""
        walkers = np.arange(states.shape[1])
        returns, visits = np.full(len(walkers), -1), []
        for _ in range(_MOST_JUMPS):
            targets, rates = self.moves.jump(states, self._rng)
            can_move = rates > 0
            visits.append((states, walkers, 1 / np.where(can_move, rates, EPS)))
            returns[walkers] = np.where(can_move, self.listing.find(targets), -1)
            goes_on = can_move & (returns[walkers] < 0)
            walkers, states = walkers[goes_on], targets.compress(goes_on, 1)
            if not len(walkers):
                break
        self._visited, self._visitors, self._durations = (
            np.hstack(column) for column in zip(*visits, strict=True)
        )
        return returns

    def _homes(self, fires: Array) -> Array:
        """Return, for each state, the likeliest of those that it can presumably reach.

        They are those from which the same reactions can yet fire, with the same counts
        of what those leave alone, and which no one-way reaction sets apart. Any other
        might drain a class that is truly closed.
        """
        states, moves = self.listing.states, self.moves
        patterns = hashed(np.vstack([states > 0, fires]))
        patterns, first, index = np.unique(patterns, True, True)
        for pattern, place in zip(patterns.tolist(), first, strict=True):
            if pattern not in self._live:
                self._live[pattern] = moves.live(states[:, place])
        lives = [self._live[pattern] for pattern in patterns.tolist()]
        is_left = ~np.array([moves.changed_by(live) for live in lives])
        marks = [
            np.array([hash(live) for live in lives])[index],
            hashed(states * is_left[index].T),
            np.unique(moves.scheme.stages(states), False, True)[1],
        ]
        keys = hashed(np.array(marks))
        order = np.argsort(-self.guess)
        _, first, index = np.unique(keys[order], True, True)
        homes = np.empty_like(order)
        homes[order] = order[first][index]
        return homes
