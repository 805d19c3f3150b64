"""Counting work, so that a search can stop on a budget and still be repeatable."""

from __future__ import annotations

import math

_CALL = 1.5e-6  # seconds for one numpy call on a small array, on a typical core
_FLOP = 5e-11  # and for one operation inside a product of small matrices
_ENTRY = 7e-10  # and for one entry of an operation entry by entry


class Work:
    """An allowance in nominal seconds, which no clock has any part in."""

    def __init__(self, allowance: float = math.inf) -> None:
        self.left = allowance

    def spend(self, seconds: float) -> bool:
        """Charge for one step, and say whether another may follow."""
        self.left -= seconds
        return self.left > 0


def seconds(calls: float, flops: float, entries: float = 0.0) -> float:
    """Return the nominal time of a step."""
    return _CALL * calls + _FLOP * flops + _ENTRY * entries
