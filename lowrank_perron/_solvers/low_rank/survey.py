"""Deciding whether the probe is resolved well enough to have shown every rival mode."""

from __future__ import annotations

import numpy as np

from ..._factored import SVD
from ..._types import EPS, Array
from .basis import distance_in_bases, svd_in_basis
from .entries import Peaks, entries_at
from .problem import Problem, Step


class Survey:
    """Follows the probe from step to step."""

    def __init__(self, problem: Problem, active: bool) -> None:
        self._problem = problem
        self._last: Step | None = None
        self._before_last: Step | None = None
        self._steps = 0
        self._widest = 0.0
        self.active = active
        self.settled = not active
        #: Whether the probe is negative where a mode could hide: the shift is too low.
        self.overshot = False
        #: The relative accuracy to which the bases should hold the probe.
        self.resolution = 1e-2

    def look(self, step: Step, iterate: SVD) -> None:
        """Update the verdict. `iterate` is oriented as `step` is."""
        before_last, last = self._before_last, self._last
        self._before_last, self._last = last, step
        self._steps += 1
        # A rival held to an error e loses e**2 times a typical gap from its eigenvalue.
        self._widest = max(self._widest, step.modes.gap)
        needed = 2e-2 * (step.modes.gap / self._widest) ** 0.5
        self.resolution = min(self.resolution, needed)
        if not self.active or last is None:
            return
        # The gap of an unresolved rival closes from step to step.
        closing = step.modes.sensitivity / last.modes.sensitivity
        # A spurious rival is gone a step later, and should not cost a second one.
        self.settled = self._is_steady(step, last) or (
            closing < 0.2
            and before_last is not None
            and self._is_steady(step, before_last)
        )
        self.overshot = False
        if (peaks := self._problem.traits.growth) is not None:
            self._check_peaks(peaks, step, last, iterate)
        # A shift that was further than the gap explains a change by itself.
        if (
            not self.settled
            and last.modes.shift - last.modes.eigenvalue < step.modes.gap
        ):
            tightening = 0.03 if closing > 5 and self._steps > 2 else 0.3
            self.resolution = max(tightening * self.resolution, 1e-14)

    def _is_steady(self, step: Step, earlier: Step) -> bool:
        modes, sources = step.modes, self._problem.sources
        closing = modes.sensitivity / earlier.modes.sensitivity
        if not 0.2 < closing < 5:
            return False
        if EPS * self._problem.traits.norm * modes.sensitivity > 1e-3:
            return abs(closing - 1) < 0.1  # round-off moves the probe, less so the gap
        probe = step.block(modes.probe)
        old = earlier.block(earlier.modes.probe)
        if earlier.side == step.side:
            change = distance_in_bases(
                probe, step.V, *svd_in_basis(old, earlier.V).factors()
            )
        else:
            change = distance_in_bases(probe, step.V, earlier.V, old)
        # A probe far smaller than a rival would make it need not be steady.
        source = float(np.linalg.norm(sources[0]) * np.linalg.norm(sources[1]))
        harmless = 1e-3 * max(source, abs(modes.share)) * modes.sensitivity
        return bool(change <= 0.2 * max(float(np.linalg.norm(probe)), harmless))

    def _check_peaks(self, peaks: Peaks, step: Step, last: Step, iterate: SVD) -> None:
        """Demand a positive, accurate probe at the peaks that the iterate is far from.

        A positive Y with ``A(Y) < shift * Y`` bounds the Perron root by the shift.
        """
        modes, norm = step.modes, self._problem.traits.norm
        rows, columns = peaks[step.side], peaks[1 - step.side]
        U, s, V = iterate
        values = np.abs(entries_at(U * s, V, rows, columns))
        height = s[0] * np.abs(U[:, 0]).max() * np.abs(V[:, 0]).max()
        exposed = (peaks.heights >= modes.eigenvalue) & (values < 1e-2 * height)
        if not exposed.any():
            return
        rows, columns = rows[exposed], columns[exposed]
        probe = entries_at(step.block(modes.probe), step.V, rows, columns)
        before = entries_at(last.block(last.modes.probe), last.V, columns, rows)
        source, residual = self._residual(step, rows, columns)
        noise = 100 * EPS * norm * np.abs(modes.probe).max() * np.abs(step.V).max()
        # At the sharp edge of a patch the residual falls slowly. There it is enough
        # that the probe is steady, and has answered most of the patch's growth.
        growth = (peaks.heights[exposed] - modes.eigenvalue) * np.abs(probe)
        steady = np.abs(probe - before) < 0.02 * np.abs(probe)
        accurate = np.abs(residual) < 0.5 * source + noise + 0.2 * steady * growth

        # The whole response is the probe plus its dominant part.
        distance = max(abs(modes.shift - modes.eigenvalue), EPS * norm)
        dominant = abs(modes.share) / distance * (values[exposed] + 1e-12 * height)
        positive = probe > -dominant
        self.overshot = bool((accurate & ~positive).any())
        self.settled &= bool((accurate & positive).all())

    def _residual(self, step: Step, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return the probe's source and its residual, at the given entries."""
        problem, modes, side = self._problem, step.modes, step.side
        probe = step.block(modes.probe)
        source = problem.sources[side][rows] * problem.sources[1 - side][columns]
        shifted = modes.shift * probe + modes.share * step.block(modes.right)
        residual = entries_at(shifted, step.V, rows, columns) - source
        lefts, rights = problem.axes[side].factors, problem.axes[1 - side].factors
        for weight, L, R in zip(problem.weights, lefts, rights, strict=True):
            residual -= weight * entries_at(L @ probe, R @ step.V, rows, columns)
        return source, residual
