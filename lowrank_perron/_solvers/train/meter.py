"""Counting the work of the sweeps, in seconds on one core, without a clock."""

from __future__ import annotations

from ..monitor import Monitor


class Meter:
    """Adds up the work of a call, and tells the monitor of its products."""

    def __init__(self, monitor: Monitor) -> None:
        self.seconds = 0.0
        self._monitor = monitor

    def charge(self, seconds: float, products: int) -> None:
        """Count the visit to a core."""
        self.seconds += seconds
        self._monitor.n_applies += products
