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

    @property
    def holds(self) -> bool:
        """Whether anything was proved."""
        return math.isfinite(self.high - self.low)
