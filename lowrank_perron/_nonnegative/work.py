"""Counting work, so that a search can stop on a budget and still be repeatable."""

from __future__ import annotations

import math


class Work:
    """An allowance in nominal seconds, which no clock has any part in."""

    def __init__(self, allowance: float = math.inf) -> None:
        self.left = allowance

    def spend(self, seconds: float) -> bool:
        """Charge for one step, and say whether another may follow."""
        self.left -= seconds
        return self.left > 0
