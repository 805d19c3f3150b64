"""Pins in the wells of a chain, and the excursions between them.

A well is a metastable set of states. A pin is a state whose value is fixed, so that the
equations of the others are nonsingular.

The LU of a chain loses as many digits as the chain takes jumps to reach a pinned state,
so each well needs a pin. They are found by letting the chain die at every jump, with a
probability just above round-off: a state from which it dies before it reaches a pin
lies in a well. The same matrix gives a subsolution, and one more solve gives both the
correction for the deaths and the room that the checker needs on either side.

Visits that underflow are found by further solves with the same LU, each in a smaller
unit than the last, and driven by the flow across the edge of what is known.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._proof.classes import reached
from ..._proof.pinned import Envelope, JumpChain, Unproven
from ..._proof.wide import Wide, shifted
from ..._types import Array
from ..monitor import Monitor
from .elimination import Elimination

#: The probability of death, over the checker's slack. The rest is for the LU's error.
_DEATH = 4.0
#: More jumps than this to a pin would leave fewer than six digits.
_MOST_JUMPS = 1e9
#: A new pin is the most visited of the states that are this near to the most trapped.
_NEARLY = 0.9
#: Deflating more pins than this would cost more than a new LU, in time and in memory.
_PINS_A_ROUND = 32
_SOLVES_A_PIN = 12  # with the products of its checks, and a stage or two
#: Visits are resolved down to 2**-_STAGE. Below, the envelope has the width _FLOOR.
_STAGE, _FLOOR = 800, 1e-275
_RESOLVED = 2.0**-_STAGE
_MOST_STAGES = 256  # valleys down to 1e-60000
_UNREACHED = -(2**40)  # the unit of a state that an excursion cannot enter
_ROOM = 1.25  # the envelope over the least that its residual demands


class Excursions:
    """Proposes bounds to `CensoredChain`. If `mortal`, the last state is pin 0."""

    def __init__(
        self,
        jumps: JumpChain,
        plan: Elimination,
        monitor: Monitor,
        most_pins: int,
        hint: int | None = None,
        mortal: bool = False,
    ) -> None:
        self.jumps, self._plan, self._monitor = jumps, plan, monitor
        size = len(jumps.outflow)
        self._living = size - mortal
        self._death = _DEATH * jumps.links.slack
        # A plain walk along a line, which has no well, takes size**2 jumps.
        self._limit = np.median(self._death) * min(4.0 * size**2, _MOST_JUMPS)
        self.pins = np.array([size - 1] * mortal + [hint] * (hint is not None), int)
        self._cycle: Array | None = None
        self._factor()
        while found := self._find_wells(most_pins - len(self.pins)):
            self.pins = np.append(self.pins, found)
            if len(self.pins) == 1:
                # By renewal, the visits from a state are those of one cycle, repeated.
                cycle = self.solve(self._at(found[0]))
                self._cycle = cycle / cycle[found[0]]
                break
            seconds = _SOLVES_A_PIN * len(self.pins) * plan.price.solve
            monitor.announce(seconds, f"Weighing {len(self.pins)} wells or more")
            self._factor()

    def solve(self, source: Array, transposed: bool = False) -> Array:
        """Return the visits to the states that are not pins, with the deaths."""
        self._monitor.n_applies += 1
        visits = np.zeros(len(source))
        living = (source * self._free)[: self._living]
        visits[: self._living] = self._solve(living, transposed)
        if self._cycle is not None:
            visits -= self._cycle * visits[self.pins[0]]
        return visits

    def undying(self, source: Array, transposed: bool = False) -> Array:
        """Do as `solve`, and put back to first order what the deaths took."""
        visits = self.solve(source, transposed)
        return visits + self.solve(self._death * visits, transposed)

    def __call__(self, weights: Array, source: Array, deep: bool) -> Envelope:
        """Return the envelope of an excursion."""
        pins, jumps = self.pins, self.jumps
        start = np.zeros(len(source))
        start[pins] = weights
        if self._cycle is None:
            visits = start + self.solve(jumps.matrix @ start + source)
        else:
            visits = weights[0] * self._cycle
        regained, units = self.solve(self._death * visits), None
        if deep:
            units = self._descend(visits, regained, source)
        middle = visits + regained
        given = source if units is None else Wide(source).floats(units)
        residual = np.abs(jumps.inflow(middle, units) + given - middle)
        sure = visits > _RESOLVED
        sure[pins] = False
        # Each multiple of `regained` that is added gives an equation this much room.
        room = (regained - jumps.inflow(regained, units))[sure]
        if self._cycle is not None and (2 * room < (self._death * visits)[sure]).any():
            self._cycle = None  # renewal subtracts, and that has cost too much
            self._factor()
            return self(weights, source, deep)
        if not (room > 0).all():
            raise Unproven
        needed = (residual + jumps.links.slack * middle)[sure] / room
        width = _ROOM * needed.max(initial=1 / _DEATH) * np.abs(regained)
        last = True if units is None else units <= units[units > _UNREACHED].min()
        width += _FLOOR * max(1.0, source.max()) * self._everywhere * last
        return Envelope(middle - width, middle + width, units)

    def _factor(self) -> None:
        self._free = np.ones(len(self._death), dtype=bool)
        self._free[self.pins] = False
        matrix, living = self.jumps.matrix, self._living
        if len(self.pins):
            kept = self._free[matrix.indices] & self._free[self.jumps.links.targets]
            parts = matrix.data * kept, matrix.indices, matrix.indptr
            matrix = sparse.csr_array(parts, matrix.shape)[:living, :living]
        vars(self).pop("_solve", None)  # frees the last LU first
        if not (solve := self._plan.factor(1 + self._death[:living], matrix)):
            raise Unproven
        self._solve = solve
        self._from_all = self.solve(np.ones(len(self._free)))

    @property
    def _everywhere(self) -> Array:
        """The visits from a unit source at every state."""
        if self._cycle is None:
            return self._from_all
        return np.abs(self._from_all - self._cycle * self._from_all[self.pins[0]])

    def _find_wells(self, most: int) -> list[int]:
        """Add pins one by one, each time deflating the probability of death."""
        size = len(self._free)
        dying = self.solve(self._death, True) if len(self.pins) else np.ones(size)
        found: list[int] = []
        hitting: list[Array] = []
        while not (worst := dying.max()) <= self._limit:
            if len(found) >= most or not np.isfinite(worst):
                raise Unproven
            if len(found) == _PINS_A_ROUND:
                break
            pin = int(np.argmax(self._from_all * (dying >= _NEARLY * worst)))
            chance = self.solve(self._at(pin), True)
            for earlier, theirs in zip(found, hitting, strict=True):
                chance -= chance[earlier] * theirs
            if not chance[pin] > 0:
                break
            chance /= chance[pin]
            dying -= dying[pin] * chance
            found.append(pin)
            hitting.append(chance)
        return found

    def _descend(self, visits: Array, regained: Array, source: Array) -> Array | None:
        """Resolve the inflow of every pin, in place. Return the units if they vary."""
        pins, jumps = self.pins, self.jumps
        faint = (jumps.matrix @ visits + source + visits) < _RESOLVED
        if not faint[pins].any():
            return None
        origins = (source > 0) | (~self._free & (visits > 0))
        entered = reached(self._onward, origins | (jumps.links.push(1.0 * origins) > 0))
        units = np.where(entered, 0, _UNREACHED)
        faint &= entered
        for stage in range(1, _MOST_STAGES):
            if not faint[pins].any():
                break
            units[faint] = -_STAGE * stage
            new = np.full(len(units), -_STAGE * stage)
            given = np.where(faint, shifted(source, -new), 0)
            for values in (visits, regained):
                values[faint] = np.ldexp(np.maximum(values[faint], 0), _STAGE)
                into = jumps.inflow(values * ~faint, units, new)
                back = jumps.inflow(values * faint, units, new)
                found = self.solve(np.where(faint, into + given, -back))
                values[faint] = np.maximum(found[faint], 0)
                given = self._death * visits * faint
            level = jumps.inflow(visits, units) + Wide(source).floats(units)
            faint &= level < _RESOLVED
        return units

    @cached_property
    def _onward(self) -> sparse.csr_array:
        """The graph of the moves, without those from a pin."""
        graph = sparse.diags(1.0 * self._free) @ self.jumps.links.rates.T
        graph.eliminate_zeros()
        return sparse.csr_array(graph)

    def _at(self, state: int) -> Array:
        return np.eye(1, len(self._free), state)[0]
