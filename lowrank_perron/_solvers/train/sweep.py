"""One pass along the train, which improves each core and adapts each rank.

At each axis in turn, the core is solved for with the others fixed, the bond ahead is
cut, and the leading directions of the residual are added to it. A random sketch of all
that lies outside the bases finds those, and estimates the norm of the whole residual.
After a pass the train is turned round, so that only one direction needs code.

One tolerance governs a pass: the residual that a core may leave. The local solve stops
there, and the cut drops only what would add no more than that to the residual.

References
----------
S. V. Dolgov and D. V. Savostyanov, Alternating minimal energy methods for linear
systems in higher dimensions, SIAM J. Sci. Comput. 36 (2014).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._memory import require_memory
from ..._results import cores as tt
from ..._types import EPS, Array
from .bases import Basis, Rows
from .conserved import Totals
from .equations import Backward, Forward, Step
from .local import History, LocalProblem
from .sites import Site, side_by_side
from .weights import Norm, damped

#: Returns an axis's new weight from its place, its core, and the constant function in
#: the bonds ahead and behind; or None to keep the old one.
Reweigh = Callable[[int, Array, Array, Array, Array], "Array | None"]

_FEWEST_NEW, _GROWTH = 5, 0.25  # the directions added to a bond, and their share of it
_SPARE = 6  # rows of the sketch beyond those, as a randomised range finder needs
_WORTH_ADDING = 0.1  # of the tolerance: the sketch sees only part of a direction
_COARSEST_CUT, _FINEST_CUT = 1e-2, 10 * EPS
_WORKING_COPIES = 40  # of a core: its images under the operator, and a Krylov basis


class Source(NamedTuple):
    """Trains side by side, of which each pass takes a combination."""

    cores: tt.Cores
    #: For each bond, the two ends included, the train that each index belongs to.
    owners: list[Array]

    @classmethod
    def of(cls, trains: Sequence[tt.Cores]) -> Source:
        cores, owners = [], []
        for parts in zip(*trains, strict=True):
            left, right = (np.cumsum([0, *(c.shape[j] for c in parts)]) for j in (0, 2))
            core = np.zeros((left[-1], parts[0].shape[1], right[-1]))
            for j, part in enumerate(parts):
                core[left[j] : left[j + 1], :, right[j] : right[j + 1]] = part
            cores.append(core)
            owners.append(np.repeat(np.arange(len(parts)), np.diff(left)))
        return cls(cores, [*owners, np.arange(len(trains))])


class Pass(NamedTuple):
    """What a pass saw. Norms are the sweeper's."""

    #: The eigenvalue, or the constant of the backward equation.
    value: float
    #: The corrections to all the cores together, relative.
    change: float
    #: An estimate of the norm of the residual that is left.
    residual: float
    #: The largest `Step.rate`, which is about the operator's norm.
    rate: float
    #: The largest ratio of a correction to its residual: about one over the gap.
    slowness: float
    #: The typical size of what a bond dropped.
    cut: float
    #: Whether some bond was cut to the capacity.
    is_capped: bool
    seconds: float
    n_applies: int


@dataclass
class _Axis:
    place: int
    plain: Site
    weight: Array
    ones: Array
    #: The site, the core and the source's core, all for x / w. A core is held as (axis,
    #: bond ahead, bond behind).
    site: Site
    core: Array
    source: Array
    history: History = field(default_factory=History)


class _Bond(NamedTuple):
    """All that lies on one side of a bond, with X the basis of x there.

    The rows are the test functions Y, with ``Y.T X = I``, and then those of the sketch.
    """

    operator: Array  # Y.T A X, for each index of the operator's bond
    source: Array  # Y.T source
    ones: Array  # the constant function, as a combination of Y
    totals: Array | None  # what is conserved, in each vector of X

    @property
    def projected(self) -> Array:
        return self.operator[:, : len(self.ones)]


class _Cut(NamedTuple):
    """What a bond dropped, whether for lack of room, and the residual outside it."""

    floor: float
    is_capped: bool
    residual: float


class Sweeper:
    """The state of the iteration. With `totals`, x stays within their class."""

    def __init__(
        self,
        equation: Forward | Backward,
        sites: Sequence[Site],
        start: tt.Cores,
        source: Source,
        norm: Norm,
        *,
        totals: Totals | None = None,
        capacity: int,
        rng: np.random.Generator,
    ) -> None:
        self._equation, self._totals = equation, totals
        self._capacity, self._rng, self._damping = capacity, rng, norm.damping
        # A symmetric problem has no use for it, and in a class it doubles the rank.
        self._holds_ones = not (totals or getattr(equation, "is_symmetric", False))
        self._owners, self._is_turned = source.owners, False
        #: No cut is finer than this, whatever the tolerance.
        self.least_cut = 0.0
        cores = tt.left_orthogonal(tt.divided(start, norm.weights))
        sources = tt.divided(source.cores, norm.weights)
        self._axes = []
        for k, (site, w) in enumerate(zip(sites, norm.weights, strict=True)):
            x, f = cores[k].transpose(1, 2, 0), sources[k].transpose(1, 2, 0)
            self._axes.append(_Axis(k, site, w, norm.ones[k], site.weighted(w), x, f))
        none = totals.none if totals else None
        ones = np.ones((1, len(source.owners[0])))
        self._bonds = [_Bond(np.ones((1, 1, 1)), ones, np.ones(1), none)] * len(sites)
        self._bonds.append(self._bonds[0])
        # A pass that changes nothing leaves the projections for the first that does.
        self._turn()
        for k in range(len(sites) - 1):
            basis, totals_ahead = self._empty_basis(k)
            unfolded = self._unfolded(k, self._axes[k].core)
            basis.extend(unfolded, _FINEST_CUT * np.linalg.norm(unfolded), capacity)
            self._project(k, basis, totals_ahead, unfolded)
        self._turn()

    @property
    def norm(self) -> Norm:
        axes = self._axes[::-1] if self._is_turned else self._axes
        return Norm([a.weight for a in axes], [a.ones for a in axes], self._damping)

    @property
    def cores(self) -> tt.Cores:
        """The train, in the order of the sites."""
        cores = [a.core.transpose(2, 0, 1) * a.weight[:, None] for a in self._axes]
        return tt.flipped(cores) if self._is_turned else cores

    def sweep(
        self, tolerance: float, shares: Array, reweigh: Reweigh | None = None
    ) -> Pass:
        """Make a pass, with these `shares` of the source's trains.

        At an infinite tolerance it only measures the residual, and adds to the bases.
        """
        last, steps, cuts = len(self._axes) - 1, [], []
        seconds, n_applies = 0.0, 0
        for k, axis in enumerate(self._axes):
            behind, ahead = self._bonds[k], self._bonds[k + 1]
            problem = self._problem(k)
            _, s, p = problem.shape
            source = axis.source @ (shares[self._owners[k]] * behind.source[:p]).T
            source = ahead.source @ source
            step = self._equation.improve(
                problem, axis.core.ravel(), source[:, :s].ravel(), tolerance
            )
            axis.core = step.core.reshape(problem.shape)
            steps.append(step)
            seconds += problem.seconds
            n_applies += problem.n_applies
            problem.record()
            if k == last:
                break
            if reweigh:
                source = source * self._reweigh(k, reweigh)
            allowed = tolerance if tolerance < math.inf else 0.0
            cuts.append(self._advance(k, source, allowed, step))
        self._turn()
        return Pass(
            float(step.value),
            math.hypot(*(s.change for s in steps)),
            math.hypot(*(c.residual for c in cuts)),
            max(s.rate for s in steps),
            max(s.change / s.residual if s.residual else 0.0 for s in steps),
            math.hypot(*(c.floor for c in cuts)) / math.sqrt(len(self._axes)),
            any(c.is_capped for c in cuts),
            seconds,
            n_applies,
        )

    def _problem(self, k: int) -> LocalProblem:
        axis, behind, ahead = self._axes[k], self._bonds[k], self._bonds[k + 1]
        require_memory(
            8 * _WORKING_COPIES * axis.core.size,
            f"A core of {axis.core.size:,} entries, and the work on it,",
            'Lower options["max_rank"], or shorten the longest axis.',
        )
        ones = (axis.ones[:, None, None] * (ahead.ones[:, None] * behind.ones)).ravel()
        allowed = None
        if self._totals:
            allowed = self._totals.allowed(axis.place, behind.totals, ahead.totals)
            ones *= allowed
        return LocalProblem(
            behind.projected, axis.site, ahead.projected, ones, allowed, axis.history
        )

    def _reweigh(self, k: int, reweigh: Reweigh) -> Array | float:
        """Weight this axis anew. No projection holds it now, so none is spoilt."""
        axis, ones = self._axes[k], (self._bonds[k + 1].ones, self._bonds[k].ones)
        if (weight := reweigh(axis.place, axis.core, axis.weight, *ones)) is None:
            return 1.0
        ratio = (axis.weight / weight)[:, None, None]
        core = axis.core * ratio
        axis.core, axis.source = core / np.linalg.norm(core), axis.source * ratio
        axis.weight = axis.ones = weight
        axis.site = axis.plain.weighted(weight)
        return ratio

    def _advance(self, k: int, source: Array, tolerance: float, step: Step) -> _Cut:
        """Cut and enrich the bond ahead."""
        axis, behind, ahead = self._axes[k], self._bonds[k], self._bonds[k + 1]
        basis, totals = self._empty_basis(k)
        unfolded = self._unfolded(k, axis.core)
        size = float(np.linalg.norm(unfolded))
        cut = max(tolerance / step.cut_rate if step.cut_rate else 0.0, self.least_cut)
        cut = min(max(cut, _FINEST_CUT * size), _COARSEST_CUT * size)
        # Some room is kept for the residual, or a full bond could never change.
        most = max(int(self._capacity / (1 + _GROWTH / 2)), 1)
        dropped = basis.extend(unfolded, cut, most)
        U = basis.matrix()
        unfolded = U @ (U.T @ unfolded)

        half = axis.site.half_applied(behind.projected, self._folded(k, unfolded))
        residual = self._unfolded(k, side_by_side(ahead.operator) @ half + source)
        residual -= U @ (U.T @ residual)
        new = max(_FEWEST_NEW, int(_GROWTH * basis.rank))
        room = min(new, self._capacity - basis.rank)
        floor = _WORTH_ADDING * max(tolerance, EPS * step.rate * size)
        basis.extend(residual, floor, room, roughly=True)
        self._project(k, basis, totals, unfolded)
        return _Cut(dropped, dropped > cut, float(np.linalg.norm(residual)))

    def _empty_basis(self, k: int) -> tuple[Basis, Array | None]:
        """Return one for the bond ahead, with the totals of its groups of rows."""
        axis, behind = self._axes[k], self._bonds[k]
        groups: list[Rows] = [slice(None)]
        totals = None
        if self._totals:
            groups, totals = self._totals.grouped(axis.place, behind.totals)
        ones = (axis.ones[:, None] * behind.ones).ravel()
        return Basis(groups, ones, self._holds_ones), totals

    def _project(
        self, k: int, basis: Basis, totals: Array | None, unfolded: Array
    ) -> None:
        """Make the basis core k, and project onto it."""
        axis, behind, following = self._axes[k], self._bonds[k], self._axes[k + 1]
        U, p = basis.matrix(), len(behind.ones)
        axis.core = self._folded(k, U)
        following.core = following.core @ (unfolded.T @ U)
        (n, r, _), q = axis.core.shape, _SPARE + int(_GROWTH * U.shape[1])
        # The tests are the basis, and then a sketch of all that is outside it.
        tests = np.zeros((n, behind.operator.shape[1], r + q))
        sketch = (self._rng.random((*tests.shape[:2], q)) - 0.5) * (12 / q) ** 0.5
        sketch[:, :p] -= (U @ (U.T @ sketch[:, :p].reshape(-1, q))).reshape(n, p, q)
        tests[:, :p, :r], tests[..., r:] = U.reshape(n, p, r), sketch
        tests = damped(tests, axis.ones, self._damping).reshape(-1, r + q).T
        half = axis.site.half_applied(behind.operator, axis.core)
        operator = tests @ half.swapaxes(1, 2).reshape(-1, half.shape[1])
        source = behind.source @ axis.source.swapaxes(1, 2)
        self._bonds[k + 1] = _Bond(
            np.ascontiguousarray(operator.reshape(r + q, -1, r).swapaxes(0, 1)),
            tests @ source.reshape(-1, source.shape[2]),
            basis.ones @ U,
            None if totals is None else totals[basis.labels],
        )

    def _unfolded(self, k: int, core: Array) -> Array:
        """Damp the axis, and return the matrix whose columns are the bond ahead."""
        core = damped(core, self._axes[k].ones, self._damping)
        return core.transpose(0, 2, 1).reshape(-1, core.shape[1])

    def _folded(self, k: int, matrix: Array) -> Array:
        """Undo `_unfolded`."""
        ones = self._axes[k].ones
        core = matrix.reshape(len(ones), -1, matrix.shape[1]).transpose(0, 2, 1)
        return damped(np.ascontiguousarray(core), ones, 1 / self._damping)

    def _turn(self) -> None:
        for axis in self._axes:
            axis.plain, axis.site = axis.plain.flipped, axis.site.flipped
            axis.core = np.ascontiguousarray(axis.core.transpose(0, 2, 1))
            axis.source = axis.source.transpose(0, 2, 1)
        self._axes.reverse()
        self._bonds.reverse()
        self._owners = self._owners[::-1]
        self._is_turned = not self._is_turned
