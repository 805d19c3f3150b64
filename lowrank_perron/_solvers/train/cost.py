"""Counting the work of the sweeps, in seconds on one core, without a clock."""

from __future__ import annotations

from ..._types import Shape
from ..monitor import Monitor
from .sites import Site

_FLOP = 2.5e-11  # in a product of matrices
_ENTRY = 2e-8  # of a core, for the banded solve and the passes through memory of a step
_STEP, _VISIT = 6e-5, 7e-4  # the interpreter's time for a Krylov step, and for a core
_STEPS_A_VISIT = 5  # the decompositions and projections at a core cost as much


def visit(n: int, p: int, s: int, bonds: int, entries: int, steps: int) -> float:
    """Predict the seconds for `steps` on a core (p, n, s).

    The operator's two bonds add up to `bonds`, and its pattern has `entries`.
    """
    flops = p * s * (n * (p + s) * (bonds + 4) + 4 * bonds * entries)
    step = _STEP + _FLOP * flops + _ENTRY * n * p * s
    return _VISIT + (steps + _STEPS_A_VISIT) * step


class Meter:
    """Adds up the work of a call, and tells the monitor of its products."""

    def __init__(self, monitor: Monitor) -> None:
        self.seconds = 0.0
        self._monitor = monitor

    def charge(self, site: Site, shape: Shape, steps: int) -> None:
        """Count a visit to a core of this shape, with its axis first."""
        left, right, entries = site.blocks.shape
        n, s, p = shape
        self.seconds += visit(n, p, s, left + right, entries, steps)
        self._monitor.n_applies += steps
