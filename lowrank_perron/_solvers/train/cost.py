"""Counting the work of the sweeps, in seconds on one core, without a clock."""

from __future__ import annotations

import math

from ..monitor import Monitor

_FLOP = 2.5e-11  # in a product of matrices
_ENTRY = 2e-8  # of a core, for the banded solve and the passes through memory of a step
_STEP, _VISIT = 6e-5, 7e-4  # the interpreter's time for a Krylov step, and for a core
_STEPS_A_VISIT = 5  # the decompositions and projections at a core cost as much
_BAND_FLOP, _BAND_ENTRY = 6e-11, 1e-8  # to factorise; to fill in, and solve a few times
_LARGEST_BAND = 2**26  # entries: half a gigabyte


def step(n: int, s: int, p: int, left: int, right: int, entries: int) -> float:
    """Predict the seconds of a Krylov step on a core (p, n, s).

    The operator's bonds are `left` and `right`, and its pattern has `entries`.
    """
    flops = p * s * (n * (p + s) * (left + right + 4) + 4 * (left + right) * entries)
    return _STEP + _FLOP * flops + _ENTRY * n * p * s


def visit(step_seconds: float, steps: int) -> float:
    """Predict the seconds of all the work at a core that takes so many steps."""
    return _VISIT + (steps + _STEPS_A_VISIT) * step_seconds


def band(size: int, width: float) -> float:
    """Predict the seconds of an LU with this half-bandwidth: infinite if too large."""
    entries = 3 * width * size
    if entries > _LARGEST_BAND:
        return math.inf
    return _BAND_ENTRY * entries + _BAND_FLOP * 2 * width**2 * size


class Meter:
    """Adds up the work of a call, and tells the monitor of its products."""

    def __init__(self, monitor: Monitor) -> None:
        self.seconds = 0.0
        self._monitor = monitor

    def charge(self, seconds: float, products: int) -> None:
        """Count the visit to a core."""
        self.seconds += seconds
        self._monitor.n_applies += products
