"""The steps of a run: their limit and history, and what the user is told of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import thread_time
from typing import Any

import numpy as np

from .._results.result import Iteration
from .._warnings import warn

_SIDE_STEPS = 200
_LONG_SECONDS = 30.0  # a wait that a user would take for a hang
_OVERRUN = 2.0  # prices are no better than this factor
_ADVICE = "Pass progress=True to follow it, raise tol, or use a smaller grid."


class Forecast:
    """The time that the user expects a call to take, through all its solves.

    The clock decides only what is said, and never what is computed. It is that of the
    calling thread, which counts neither BLAS's workers nor a wait in a callback.
    """

    def __init__(self) -> None:
        self._began, self._due = thread_time(), _LONG_SECONDS
        #: A method that prices nothing, such as RNeg, has no forecast to correct.
        self._is_priced = self._is_told = False

    def expect(self, seconds: float, what: str) -> None:
        """Announce a long part, unless an earlier forecast covers it."""
        self._is_priced, spent = True, thread_time() - self._began
        is_covered = self._is_told and spent + seconds <= _OVERRUN * self._due
        if seconds > _LONG_SECONDS and not is_covered:
            self._tell(spent, seconds, f"{what} will take about {seconds:,.0f} s.")

    def check(self) -> None:
        """Say so if the call is taking far longer than the user expects."""
        spent = thread_time() - self._began
        if self._is_priced and spent > _OVERRUN * self._due:
            news = f"The call has taken {spent:,.0f} s, and may take as long again."
            self._tell(spent, spent, news)

    def _tell(self, spent: float, seconds: float, news: str) -> None:
        if self._is_told:
            news = f"The forecast of {self._due:,.0f} s in all was too short. {news}"
        self._due, self._is_told = spent + seconds, True
        warn(f"{news} {_ADVICE}")


class Monitor:
    """Counts steps and products, reports them, and says when a run must stop."""

    def __init__(
        self,
        maxiter: int,
        callback: Callable[[Iteration], Any] | None = None,
        progress: bool = False,
        rank: int = 1,
        forecast: Forecast | None = None,
    ) -> None:
        self.maxiter = maxiter
        self.history: list[Iteration] = []
        self._n_applies = 0
        self.interrupted = False
        #: The working rank of a step that states none, as one at full size does not.
        self._rank = rank
        self._unit, self._offset = 1.0, 0.0
        self._callback = callback
        self._bar = None
        self._forecast = forecast or Forecast()
        if progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="lowrank_perron", unit=" steps")

    @property
    def n_applies(self) -> int:
        """The products with the operator so far."""
        return self._n_applies

    @n_applies.setter
    def n_applies(self, count: int) -> None:
        self._n_applies = count
        self._forecast.check()  # on a vast grid, one step is many minutes

    @property
    def exhausted(self) -> bool:
        """Whether the callback or `maxiter` forbids another step."""
        return self.interrupted or len(self.history) >= self.maxiter

    def record(self, eigenvalue: float, change: float, rank: int = 0) -> None:
        """Close a step."""
        self._forecast.check()
        rank = rank or self._rank
        eigenvalue = eigenvalue * self._unit + self._offset
        step = Iteration(len(self.history) + 1, float(eigenvalue), float(change), rank)
        self.history.append(step)
        if self._bar is not None:
            self._bar.set_postfix_str(
                f"eigenvalue={step.eigenvalue:.10g}, change={change:.1e}, rank={rank}",
                refresh=False,
            )
            self._bar.update()
        if self._callback is not None:
            try:
                answer = self._callback(step)
            except StopIteration:
                answer = True
            # Only a boolean stops: `callback=file.write` returns a count.
            self.interrupted |= isinstance(answer, bool | np.bool_) and bool(answer)

    def announce(self, seconds: float, what: str) -> None:
        """Give the price of `what` before it starts. The user hears of a long one."""
        self._forecast.expect(seconds, what)

    @contextmanager
    def in_units(self, unit: float) -> Iterator[None]:
        """Record the eigenvalues of an operator that was divided by `unit`."""
        self._unit = unit
        try:
            yield
        finally:
            self._unit = 1.0

    @contextmanager
    def on_one_axis(self, offset: float) -> Iterator[None]:
        """Record the steps for one factor of a product, whose others add `offset`."""
        rank, self._rank, self._offset = self._rank, 1, offset
        try:
            yield
        finally:
            self._rank, self._offset = rank, 0.0

    @contextmanager
    def aside(self) -> Iterator[Monitor]:
        """Lend a monitor to a side computation: its products count, not its steps."""
        inner = Monitor(_SIDE_STEPS, forecast=self._forecast)
        yield inner
        self.n_applies += inner.n_applies

    def close(self) -> None:
        """End the progress bar."""
        if self._bar is not None:
            self._bar.close()
