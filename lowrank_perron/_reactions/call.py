"""What the two ways of solving a network are given, and what they hand back."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._models.markov import MarkovGenerator
from .._run.left import FINE_TOL
from .._run.request import Request, check_request
from .._run.run import monitored
from .._solvers.monitor import Forecast, Monitor
from .._solvers.solution import Solution
from .._types import Array
from .bounds import Passing
from .box import Box
from .scheme import Scheme

_LOOSEST = 1e-3  # a solve with more error than this excuses no more mass at the edge
_EDGE_SHARE = 0.1  # of the solver's error: less mass than this is not seen for noise


class Call:
    """The arguments of `stationary_distribution`, checked, for any box."""

    def __init__(self, scheme: Scheme, rank: Any, keywords: dict[str, Any]) -> None:
        self._rank, self._keywords, self._forecast = rank, keywords, Forecast()
        point = MarkovGenerator([{0: np.zeros(1)}], (1,) * max(len(scheme.axes), 2))
        #: A request for a grid of one state, to read the settings from.
        self.asked = check_request(point, 0.0, rank, **keywords)
        #: The error to aim at.
        self.tol = min(self.asked.goal.tol or FINE_TOL[len(scheme.axes) > 2], _LOOSEST)
        #: The error that will do where that is slow. Means do not depend on the rank.
        self.enough = max(self.tol, replace(self.asked.goal, rank=None).enough())

    def request(self, box: Box, start: Any = None) -> Request:
        return check_request(
            box.generator(), 0.0, self._rank, v0=start, **self._keywords
        )

    def monitored(self, request: Request) -> contextlib.closing[Monitor]:
        return monitored(request, self._forecast)

    def negligible(self, error: float = 0.0) -> float:
        """Return the mass that a solve with this error cannot tell from none."""
        return _EDGE_SHARE * max(self.tol, min(error, _LOOSEST))


class Solved(NamedTuple):
    """A solution on a box, or on some of its states."""

    box: Box
    request: Request
    solution: Solution
    monitor: Monitor
    #: The distribution on each axis.
    final: list[Array]
    #: For each bound that can withhold a reaction, the chance that it does: in the long
    #: run, or on the way there.
    edge_masses: dict[str, float]
    has_several_ends: bool
    #: If the start is left for good, what the box's bounds are to be judged by.
    passing: Passing | None = None
    #: If only likely states were solved for: the error that the others may cause.
    leak: float | None = None
    #: If `solution` only approximates those: their places, a row an axis, and mass.
    listed: tuple[Array, Array] | None = None
