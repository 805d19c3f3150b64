"""Modes so close to the dominant one that a source excites them all as one.

A second projected solve finds such a twin, but only if the space holds it. Mirror wells
in the same columns show it along one axis, and lose it along the other. So both axes
are looked along, and what was seen is carried from step to step.
"""

from __future__ import annotations

import math

from ..._types import EPS, Array
from .modes import NEAREST, Mode
from .progress import CAUTION
from .space import Pair, Residual, Space, Wish


class Twins:
    """What the steps so far have shown of a twin."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._factors: Pair | None = None
        self._residual: Residual | None = None
        self._looks = 0
        self._widest_gap = math.inf

    def hint(self) -> Array | None:
        """Return the last step's twin, in the present space."""
        return None if self._factors is None else self._space.project(self._factors)

    def review(
        self, mode: Mode, residual: Residual, fast: float, looked: bool
    ) -> tuple[Mode, float]:
        """Return the mode with the least gap known, and how unsettled that gap is.

        A residual moves a symmetric problem's root by its square over `fast`. Above 1,
        the second number forbids the run to end.
        """
        space, unsure, blur = self._space, 0.0, residual.norm
        self._factors = self._residual = None
        if mode.twin is not None:
            self._factors = space.svd(mode.twin).factors()
            self._residual = space.residual(mode.twin)
            floor = NEAREST * EPS * space.norm
            unsure = CAUTION * self._residual.norm**2 / fast / max(mode.gap, floor)
            if space.symmetric:
                blur = max(blur, self._residual.norm)
                widest = mode.gap + CAUTION * blur**2 / fast
                self._widest_gap = min(self._widest_gap, widest)
        self._looks += looked
        if self._looks < 2 and not (space.is_whole or space.has_small_core):
            unsure = max(unsure, 2.0)
        return mode.with_gap(self._widest_gap), unsure

    def wishes(self, mode: Mode, resolution: float) -> list[Wish]:
        """Ask for the twin to be kept, as the iterate is."""
        if mode.twin is None:
            return []
        return [Wish(mode.twin, resolution, self._residual, 1)]
