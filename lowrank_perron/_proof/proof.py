"""What a checker has established."""

from __future__ import annotations

import math
from typing import NamedTuple


class Proof(NamedTuple):
    """Bounds that hold in spite of round-off. The default proves nothing."""

    #: The Perron root lies between these two.
    low: float = -math.inf
    high: float = math.inf
    #: For a chain, a bound on the 1-norm distance from the checked solution, scaled to
    #: sum to one, to the stationary distribution. If finite, that is unique.
    distance: float = math.inf
    #: Why no proof is to be had, such as "A is a black box". Empty if one only failed.
    obstacle: str = ""
    #: A sum within round-off of a chain's was taken for it, and `low` and `high` are
    #: those of that chain. The root of the operator as stored may be this much beyond.
    slack: float = 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        """A bracket that holds the root on either reading."""
        if not self.slack:
            return self.low, self.high
        return (
            math.nextafter(self.low - self.slack, -math.inf),
            math.nextafter(self.high + self.slack, math.inf),
        )

    @property
    def holds(self) -> bool:
        """Whether anything was proved."""
        return math.isfinite(self.high - self.low)
