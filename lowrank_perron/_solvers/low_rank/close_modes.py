"""Nearly degenerate modes, which one Krylov space cannot tell from the dominant one.

A second projected solve finds such a close mode, but only if the space holds it. Of two
mirror-image wells in the same columns, only the solve along one axis holds both. So
each axis is tried, and the mode that was found is carried from step to step.
"""

from __future__ import annotations

import math

from ..._types import EPS, Array
from .modes import NEAREST, Mode
from .progress import CAUTION
from .space import Enrichment, Pair, Residual, Space


class CloseModes:
    """What the steps so far have shown of a close mode."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._factors: Pair | None = None
        self._residual: Residual | None = None
        self._looks = 0
        self._widest_gap = math.inf

    def hint(self) -> Array | None:
        """Return the last step's close mode, in the present space."""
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
        if mode.close is not None:
            self._factors = space.svd(mode.close).factors()
            self._residual = space.residual(mode.close)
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

    def enrichments(self, mode: Mode, resolution: float) -> list[Enrichment]:
        """Ask for the close mode to be kept, as the iterate is."""
        if mode.close is None:
            return []
        return [Enrichment(mode.close, resolution, self._residual, 1)]
