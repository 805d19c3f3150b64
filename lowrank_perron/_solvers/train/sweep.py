"""One pass along the train, which improves each core and adapts each rank.

At each axis in turn, the core is improved with the others fixed, the axis is weighted
anew, the bond ahead is cut to the singular values that matter, and a few directions of
the residual are added to it. Those come from a second, small train z, which follows
the residual by alternating least squares. After a pass the train is turned round, so
that only one direction needs code.

References
----------
S. V. Dolgov and D. V. Savostyanov, Alternating minimal energy methods for linear
systems in higher dimensions, SIAM J. Sci. Comput. 36 (2014).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._factored import dense_svd, tail_norms, thin_qr
from ..._memory import require_memory
from ..._results import cores as tt
from ..._types import EPS, Array
from .local import LocalProblem, Step, half_applied, side_by_side
from .meter import Meter
from .sites import Site
from .weights import Weigher

_FEWEST_NEW, _GROWTH = 4, 0.25  # the directions added to a bond, and their share of it
_LOUDEST_NOISE = 1e-2  # a slice above this is weighted for, however rough the iterate
_LEAST_GAIN = (
    0.01  # a step that removed this share of its residual is as much too short
)
_USUAL_EFFORT, _MANY_STEPS, _GREAT_EFFORT = 10, 50, 150
_WORKING_COPIES = 40  # of a core: its images under the operator, and a Krylov basis


@dataclass
class _Axis:
    site: Site
    weigher: Weigher
    weight: Array
    #: The core of x / w, as (axis, bond ahead, bond behind).
    core: Array
    #: The Krylov steps that an exact inverse can be expected to save here.
    effort: float = _USUAL_EFFORT


class _Bond(NamedTuple):
    """All that lies on one side of a bond, in the bases X of x and Z of z there."""

    operator: Array  # X.T A X, for each index of the operator's bond
    sketch: Array  # Z.T A X
    overlap: Array  # Z.T X
    ones: Array  # X.T w


_END = _Bond(np.ones((1, 1, 1)), np.ones((1, 1, 1)), np.ones((1, 1)), np.ones(1))


class Iterate(NamedTuple):
    """The train after a pass, in the order of the sites, and what the pass saw."""

    #: They sum to one.
    cores: tt.Cores
    weights: list[Array]
    eigenvalue: float = 0.0
    kappa: float = 1.0
    #: The corrections to all the cores together, relative, in the weighted norm.
    change: float = math.inf
    #: The largest ratio of a correction to its residual: about one over the gap.
    slowness: float = 0.0
    #: The relative error that round-off in the residuals would make at that ratio.
    roundoff: float = 0.0
    #: Whether some bond was cut to the capacity.
    is_capped: bool = False

    @property
    def correction(self) -> float:
        """A bound on the change in the 1-norm."""
        return self.kappa * self.change


class Sweeper:
    """The state of the iteration, from left-orthogonal `cores` of x / w."""

    def __init__(
        self,
        sites: Sequence[Site],
        cores: tt.Cores,
        weights: Sequence[Array],
        weighers: Sequence[Weigher],
        *,
        is_generator: bool,
        root: float,
        capacity: int,
        meter: Meter,
        rng: np.random.Generator,
    ) -> None:
        self._is_generator, self._root, self._capacity = is_generator, root, capacity
        self._meter, self._rng, self._eigenvalue = meter, rng, 0.0
        self._has_swept = self._is_capped = self._is_turned = False
        cores = [core.transpose(1, 2, 0) for core in cores]
        self._axes = list(map(_Axis, sites, weighers, weights, cores))
        self._bonds = [_END] * (len(sites) + 1)
        # A pass that changes nothing leaves the projections for the first that does.
        self._turn()
        for k in range(len(sites) - 1):
            self._advance(k, 0.0, enrich=False)
        self._turn()

    def sweep(self, truncation: float, noise: float, negligible: float) -> Iterate:
        """Make a pass that loses `truncation`, on a train with an error of `noise`.

        A correction below `negligible` is measured but not made: along a line of axes
        that feed each other, round-off could grow from core to core. All three are
        relative, in the weighted norm.
        """
        last, steps, scale = len(self._axes) - 1, [], 0.0
        self._is_capped = False
        for k, axis in enumerate(self._axes):
            axis.core = axis.core / np.linalg.norm(axis.core)
            # The last pass ended on this pass's first core.
            if k or not self._has_swept:
                problem = self._problem(k)
                steps.append(self._improve(axis, problem))
                if steps[-1].change > negligible:
                    axis.core = steps[-1].core
                scale = max(scale, problem.scale)
            if k < last:
                self._reweigh(axis, min(noise, _LOUDEST_NOISE))
                self._advance(k, truncation / math.sqrt(last), enrich=True)
        mass = float(problem.total @ axis.core.ravel())
        if not 0 < abs(mass) < math.inf:
            raise np.linalg.LinAlgError("The train has lost its mass.")
        self._has_swept = True
        self._turn()
        slowness = max(s.change / s.residual if s.residual else 0.0 for s in steps)
        return Iterate(
            *self._unweighted(mass),
            self._eigenvalue,
            1 / abs(mass),
            math.hypot(*(s.change / max(1 - s.left_over, _LEAST_GAIN) for s in steps)),
            slowness,
            EPS * max(scale * slowness, len(self._axes)),
            self._is_capped,
        )

    def _problem(self, k: int) -> LocalProblem:
        axis, behind, ahead = self._axes[k], self._bonds[k], self._bonds[k + 1]
        require_memory(
            8 * _WORKING_COPIES * axis.core.size,
            f"A core of {axis.core.size:,} entries, and the work on it,",
            'Lower options["max_rank"], or shorten the longest axis.',
        )
        ones = behind.ones, ahead.ones
        return LocalProblem(
            behind.operator, axis.site, axis.weight, ahead.operator, ones, axis.effort
        )

    def _improve(self, axis: _Axis, problem: LocalProblem) -> Step:
        if self._is_generator:
            step = problem.towards_null_vector(axis.core)
        else:
            step = problem.towards_perron_vector(axis.core, self._root)
        self._eigenvalue = step.eigenvalue
        self._meter.charge(problem.seconds, problem.n_applies)
        if problem.n_applies > _MANY_STEPS:
            axis.effort = _GREAT_EFFORT
        return step

    def _reweigh(self, axis: _Axis, noise: float) -> None:
        """Weight this axis anew. No projection holds it now, so none is spoilt."""
        norms = np.sqrt(np.einsum("isp,isp->i", axis.core, axis.core))
        weight = axis.weigher.for_slices(norms, axis.weight, noise)
        ratio = axis.weight / weight
        axis.core = axis.core * (ratio / np.linalg.norm(ratio * norms))[:, None, None]
        axis.weight = weight

    def _advance(self, k: int, truncation: float, enrich: bool) -> None:
        """Make core k a basis for the next bond, and project onto it."""
        axis, behind, ahead = self._axes[k], self._bonds[k], self._bonds[k + 1]
        n, matrix = axis.site.size, axis.site.weighted(axis.weight)
        ones = np.outer(axis.weight, behind.ones).reshape(-1, 1)
        unfolded = _unfolded(axis.core)
        basis = self._truncated(unfolded, ones, truncation)
        new = max(_FEWEST_NEW, int(_GROWTH * basis.shape[1]))
        sketch = np.zeros((n * len(behind.overlap), 0))
        if enrich:
            unfolded = basis @ (basis.T @ unfolded)
            directions, sketch = self._residuals(behind, matrix, ahead, unfolded)
            room = self._capacity - basis.shape[1]
            basis = thin_qr(np.hstack([basis, directions[:, :room]]))[0]
        fresh = self._rng.standard_normal((len(sketch), max(new - sketch.shape[1], 0)))
        Z = _folded(thin_qr(np.hstack([sketch[:, :new], fresh]))[0], n)
        X = axis.core = _folded(basis, n)
        following = self._axes[k + 1]
        following.core = following.core @ (unfolded.T @ basis)
        self._bonds[k + 1] = _Bond(
            _projected(X, half_applied(behind.operator, matrix, X), X.shape[1]),
            _projected(Z, half_applied(behind.sketch, matrix, X), X.shape[1]),
            _projected(Z, X @ behind.overlap.T, X.shape[1])[0],
            ones[:, 0] @ basis,
        )

    def _truncated(self, unfolded: Array, ones: Array, truncation: float) -> Array:
        """Return a basis that holds `ones`, so that no later marginal is cut."""
        ones = ones / np.linalg.norm(ones)
        U, s, _ = dense_svd(unfolded - ones @ (ones.T @ unfolded))
        floor = max(truncation, EPS * np.linalg.norm(unfolded))
        needed = int(np.count_nonzero(tail_norms(s) > floor))
        # Some room is kept for the residual, or a full bond could never change.
        most = int(self._capacity / (1 + _GROWTH / 2)) if truncation else self._capacity
        self._is_capped |= needed >= most
        return thin_qr(np.hstack([ones, U[:, : min(needed, max(most - 1, 0))]]))[0]

    def _residuals(
        self, behind: _Bond, matrix: Any, ahead: _Bond, unfolded: Array
    ) -> tuple[Array, Array]:
        """Return the residual in the bases (X, Z) of the two bonds, and in (Z, Z).

        The first is short of a multiple of the core, which is in the basis already.
        """
        core = _folded(unfolded, len(unfolded) // len(behind.ones))
        right = side_by_side(ahead.sketch)
        mixed = right @ half_applied(behind.operator, matrix, core)
        sketch = right @ half_applied(behind.sketch, matrix, core)
        if self._eigenvalue:
            sketch -= self._eigenvalue * (ahead.overlap @ core @ behind.overlap.T)
        return _unfolded(mixed), _unfolded(sketch)

    def _turn(self) -> None:
        for axis in self._axes:
            axis.site = axis.site.flipped
            axis.core = np.ascontiguousarray(axis.core.transpose(0, 2, 1))
        self._axes.reverse()
        self._bonds.reverse()
        self._is_turned = not self._is_turned

    def _unweighted(self, mass: float) -> tuple[tt.Cores, list[Array]]:
        weights = [axis.weight for axis in self._axes]
        cores = [axis.core.transpose(2, 0, 1) for axis in self._axes]
        cores = tt.times(tt.scaled(cores, weights), 1 / mass)
        return (
            (tt.flipped(cores), weights[::-1]) if self._is_turned else (cores, weights)
        )


def _unfolded(core: Array) -> Array:
    """Return the matrix whose columns are the bond ahead."""
    return core.transpose(0, 2, 1).reshape(-1, core.shape[1])


def _folded(matrix: Array, n: int) -> Array:
    return np.ascontiguousarray(
        matrix.reshape(n, -1, matrix.shape[1]).transpose(0, 2, 1)
    )


def _projected(basis: Array, half: Array, rank: int) -> Array:
    """Close `half_applied` with a core, leaving the matrices of the bond ahead."""
    closed = _unfolded(basis).T @ _unfolded(half)
    return np.ascontiguousarray(
        closed.reshape(len(closed), -1, rank).transpose(1, 0, 2)
    )
