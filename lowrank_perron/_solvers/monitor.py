"""The steps of a run: their limit, their history, and the callback and progress bar."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._results.result import Iteration
from .._warnings import warn

_SIDE_STEPS = 200
_LONG_SECONDS = 30.0  # a wait that a user would take for a hang


class Monitor:
    """Counts steps and products, reports them, and says when a run must stop."""

    def __init__(
        self,
        maxiter: int,
        callback: Callable[[Iteration], Any] | None = None,
        progress: bool = False,
        rank: int = 1,
    ) -> None:
        self.maxiter = maxiter
        self.history: list[Iteration] = []
        self.n_applies = 0
        self.interrupted = False
        #: The working rank of a step that states none, as one at full size does not.
        self._rank = rank
        self._unit, self._offset = 1.0, 0.0
        self._callback = callback
        self._bar = None
        self._announced = False
        if progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="lowrank_perron", unit=" steps")

    @property
    def exhausted(self) -> bool:
        """Whether the callback or `maxiter` forbids another step."""
        return self.interrupted or len(self.history) >= self.maxiter

    def record(self, eigenvalue: float, change: float, rank: int = 0) -> None:
        """Close a step."""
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
        """Say once, before it starts, that `what` is predicted to take long."""
        if seconds > _LONG_SECONDS and not self._announced:
            self._announced = True
            warn(
                f"{what} will take about {seconds:,.0f} s. Pass progress=True to "
                "follow it, or use a coarser grid."
            )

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
        inner = Monitor(_SIDE_STEPS)
        yield inner
        self.n_applies += inner.n_applies

    def close(self) -> None:
        """End the progress bar."""
        if self._bar is not None:
            self._bar.close()
