"""Telling the user how long a network will take, and saying so when that was wrong.

A network is solved many times over, so each solver's own forecast is for a part alone.
The clock decides only what is said, and never what is computed.
"""

from __future__ import annotations

from time import process_time

from .._nonnegative.train.dense import full_bonds
from .._run.request import Request
from .._solvers.monitor import Monitor
from .._warnings import warn

_LONG_SECONDS = 30.0  # a wait that a user would take for a hang
_OVERRUN = 2.0  # prices are no better than this factor
_ADVICE = "Pass progress=True to follow it, or raise tol."


class Forecast:
    """The time by which the user expects the whole call to end."""

    def __init__(self) -> None:
        self._began, self._due, self._is_told = (
            process_time(),
            _LONG_SECONDS,
            False,
        )

    def expect(self, seconds: float, what: str) -> None:
        """Announce a part that will take the call well past what the user expects."""
        spent = process_time() - self._began
        if spent + seconds > self._due * (_OVERRUN if self._is_told else 1):
            self._tell(spent, seconds, f"{what} will take about {seconds:,.0f} s.")

    def check(self) -> None:
        """Own up to a part that is taking far longer than its price."""
        spent = process_time() - self._began
        if spent > _OVERRUN * self._due:
            self._tell(spent, spent, "It may take as long again.")

    def _tell(self, spent: float, seconds: float, news: str) -> None:
        past = f"The network has taken {spent:,.0f} s so far"
        if self._is_told:
            past += f", and the forecast of {self._due:,.0f} s in all was too short"
        warn(f"{past}. {news} {_ADVICE}")
        self._due, self._is_told = spent + seconds, True


class TimedMonitor(Monitor):
    """A monitor for one part of a call, which shares the call's forecast."""

    def __init__(self, request: Request, forecast: Forecast) -> None:
        rank = max(full_bonds(request.operator.grid_shape))
        super().__init__(request.maxiter, request.callback, request.progress, rank)
        self._forecast = forecast

    def announce(self, seconds: float, what: str) -> None:
        self._forecast.expect(seconds, what)

    def record(self, eigenvalue: float, change: float, rank: int = 0) -> None:
        self._forecast.check()
        super().record(eigenvalue, change, rank)
