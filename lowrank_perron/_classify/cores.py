"""The line sums of an operator that has cores, and no short list of terms."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from .._operators.cores import Core
from .._results import cores as tt
from .nonnegative import Undecided, without_signs
from .products import CANCELLED
from .sums import Kind, LineSums, Sums


class CoreSums:
    """The sums of the rows or the columns, as a signed train."""

    def __init__(self, train: Sequence[Core], by_rows: bool) -> None:
        self._by_rows, self._tolerance = by_rows, CANCELLED * len(train)
        self._sums: tt.Cores = []
        self._sizes: tt.Cores = []
        for core in train:
            lines = core.rows if by_rows else core.columns
            for found, blocks in (
                (self._sums, core.blocks),
                (self._sizes, abs(core.blocks)),
            ):
                sums = np.zeros((core.size, *core.bonds))
                np.add.at(sums, lines, blocks.transpose(2, 0, 1))
                found.append(sums.transpose(1, 0, 2))

    def killing(self, level: float) -> tt.Cores | None:
        """Return `level` less the sums as nonnegative cores, unless one is above."""
        flat = tt.times(tt.product([np.ones(n) for n in tt.shape(self._sums)]), level)
        cores = tt.added(flat, tt.times(self._sums, -1.0))
        return without_signs(cores, tt.added(flat, self._sizes), self._tolerance)

    def recognised(self, levels: Sequence[float]) -> Sums:
        """Recognise a chain at one of the levels, killed or not."""
        with (
            contextlib.suppress(Undecided),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            largest = tt.contracted([core.max(axis=1) for core in self._sizes])
            for level in levels if np.isfinite(largest) else ():
                if (killing := self.killing(level)) is not None:
                    marks = [np.sign(core.max(axis=1)) for core in killing]
                    kind = Kind.KILLED if tt.contracted(marks) else Kind.CHAIN
                    slack = 2 * self._tolerance * (largest + level)
                    return Sums(kind, level, self._by_rows, slack)
            return Sums(Kind.GENERAL if np.isfinite(largest) else Kind.UNKNOWN)
        return Sums(Kind.UNKNOWN)

    def listed(self) -> LineSums:
        """Return them state by state."""
        sums = tt.to_dense(self._sums).ravel()
        noise = self._tolerance * tt.to_dense(self._sizes).ravel()
        return LineSums(sums, np.zeros(len(sums)), noise, noise, noise)
