"""The alternating space, for factors that are banded or otherwise cheap to factor.

It holds the matrices ``K @ V.T`` for an orthonormal basis V of one axis. On K the
operator is ``sum(kron(L, V.T @ R @ V))``, a block matrix with the pattern of the L, and
is solved exactly, so stiffness does not slow it. The basis of the other axis is then
taken from K and from the residual, and the axes swap. This is AMEn (Dolgov and
Savostyanov, 2014) on two axes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ... import _cost
from ..._factored import SVD, rank_for
from ..._memory import require_memory, total_memory
from ..._operators.factor import Identity
from ..._proof.factored import Candidate
from ..._types import Array
from ..solution import Goal
from .axis import Axis
from .basis import extended, spanned, svd_in_basis
from .space import SKETCH, Enrichment, Factorisation, Pair, Residual, State

_LEAST_CAPACITY = 12  # below which few proofs would succeed
_ROUGHEST = 1e-5  # the eigenvalue needs this, however small the rank is
_COSTLY_RANK = 32  # from here on, aim no finer than the fit can show
_MEMORY_SHARE = 0.25  # that one LU may take
_FAINTEST = 1e-9  # direction of a residual that is worth adding, beside its largest


class Alternating:
    """A `Space` that is whole along one axis, by turns."""

    name = "solved in factored form, by alternating exact solves"
    has_small_core = False

    def __init__(
        self,
        weights: Array,
        axes: tuple[Axis, Axis],
        bounds: tuple[float, float],
        capacity: int,
        rng: np.random.Generator,
        anchors: Pair,
        start: Pair,
        transposed: bool = False,
    ) -> None:
        self._weights, self._axes, self._rng = weights, axes, rng
        self._transposed = transposed
        self.norm, self.ceiling = bounds
        self.symmetric = axes[0].symmetric and axes[1].symmetric
        self.capacity = self._affordable(capacity)
        self.seconds = 0.0
        self.anchors = anchors
        self._side = 1
        self._turn(spanned(start[1], self.anchors[1], self.capacity // 2))

    @property
    def rank(self) -> int:
        return self._V.shape[1]

    @property
    def is_whole(self) -> bool:
        return self.rank == len(self._V)

    def aim(self, goal: Goal, s: Array) -> float:
        aim = goal.aim(s, 0.0, _ROUGHEST)
        return aim if self.rank < _COSTLY_RANK else max(aim, goal.worthwhile(s))

    def step_seconds(self, rank: float) -> float:
        solving = (
            sum(a.solver.seconds_for(rank, self.symmetric) for a in self._axes) / 2
        )
        lines = self._axes[0].size + self._axes[1].size
        return solving + _cost.alternating_step(len(self._weights), lines, rank)

    def factor(self, shift: float) -> Factorisation | None:
        lu = self._axes[self._side].solver.factor(self._blocks, shift, self.symmetric)
        if lu is None or not self._transposed:
            return lu
        return lu._replace(solve=lambda b, transposed: lu.solve(b, not transposed))

    def project(self, matrix: Pair) -> Array:
        return (matrix[self._side] @ (matrix[1 - self._side].T @ self._V)).ravel()

    def candidate(self, vector: Array) -> Candidate:
        return Candidate(self._block(vector), self._V, self._side)

    def svd(self, vector: Array) -> SVD:
        U, s, V = svd_in_basis(self._block(vector), self._V)
        return SVD(V, s, U) if self._side else SVD(U, s, V)

    def residual(
        self,
        vector: Array,
        source: Pair | None = None,
        state: State | None = None,
        left: bool = False,
    ) -> Residual:
        V, side, transposed = self._V, self._side, self._transposed != left

        def sketched(test: Array, images: Sequence[Array | None]) -> Array:
            block = self._sketch(vector, images, transposed)
            if source is None:
                return block
            return block + source[side] @ (source[1 - side].T @ test)

        images = self._tested(self._test, left) if left else self._images
        sketch = sketched(self._test, images)
        squares = np.einsum("ik,ik->i", sketch, sketch)
        norm = float(np.sqrt(squares.sum()))
        if state is not None:
            line = np.eye(len(V), 1, -state[1 - side]) - V @ V[state[1 - side], :, None]
            column = sketched(line, self._tested(line, left))
            sketch = np.c_[sketch, column * (norm / (np.linalg.norm(column) or 1.0))]
        return Residual(norm, float(np.sqrt(squares.max()) * self._peak), [sketch])

    def weighted_residual(self, vector: Array, weights: Array) -> Array:
        """Sketch the residual, with its columns multiplied by `weights`."""
        test = weights[:, None] * (self._rng.uniform(-1, 1, self._test.shape))
        test -= self._V @ (self._V.T @ test)
        return self._sketch(vector, self._tested(test), self._transposed)

    def advance(self, iterate: SVD, enrichments: Sequence[Enrichment]) -> bool:
        if self.is_whole:
            return False
        room, anchors = self.capacity, self.anchors[self._side]
        kept = min(
            rank_for(iterate.s, enrichments[0].resolution), room - max(3, room // 5)
        )
        basis = (iterate.V if self._side else iterate.U)[:, :kept]
        for anchor in anchors.T:
            basis = extended(basis, anchor[:, None], 0, 1)
        for enrichment in enrichments[
            1:
        ]:  # each takes at most half of the room that is left
            free = (room - basis.shape[1]) // 2
            basis = extended(
                basis, self._block(enrichment.vector), enrichment.resolution, free
            )
        for enrichment in enrichments:
            if enrichment.residual is not None:
                free = min(enrichment.width, room - basis.shape[1])
                basis = extended(
                    basis, enrichment.residual.directions[0], _FAINTEST, free
                )
        self._turn(basis)
        return True

    def _turn(self, V: Array) -> None:
        """Swap the axes, with V as the basis of the one just solved along."""
        other = self._axes[self._side]
        self._side, self._V = 1 - self._side, V
        blocks = np.array([factor.project(V) for factor in other.factors])
        blocks *= self._weights[:, None, None]
        self._blocks = (
            (blocks + blocks.swapaxes(1, 2)) / 2 if self.symmetric else blocks
        )
        # A residual lies outside V, and is sketched by columns of unit variance there.
        width = max(SKETCH, self.rank // 3 + 2)
        test = self._rng.uniform(-1, 1, (len(V), width)) * (3 / width) ** 0.5
        self._test = test - V @ (V.T @ test)
        self._images = self._tested(self._test)
        self._peak = float(np.sqrt(np.einsum("ik,ik->i", V, V).max()))
        self.seconds += self.step_seconds(self.rank)

    def _tested(self, test: Array, flipped: bool = False) -> list[Array | None]:
        """Return ``weight * (R @ V).T @ test`` for each term that has a residual."""
        other = self._axes[1 - self._side]
        rights = other.factors if self._transposed != flipped else other.transposes
        return [
            None if isinstance(R, Identity) else weight * (self._V.T @ (R @ test))
            for weight, R in zip(self._weights, rights, strict=True)
        ]

    def _sketch(
        self, vector: Array, images: Sequence[Array | None], transposed: bool
    ) -> Array:
        K, axis = self._block(vector), self._axes[self._side]
        lefts = axis.transposes if transposed else axis.factors
        width = max((G.shape[1] for G in images if G is not None), default=1)
        sketch = np.zeros((len(K), width))
        for L, image in zip(lefts, images, strict=True):
            if image is not None:
                sketch += L @ (K @ image)
        return sketch

    def _block(self, vector: Array) -> Array:
        return vector.reshape(-1, self.rank)

    def _affordable(self, capacity: int) -> int:
        """Cut `capacity` to the largest basis whose LU leaves most memory free."""
        unit = max(axis.solver.bytes_for(1, self.symmetric) for axis in self._axes)
        need = 2 * unit * _LEAST_CAPACITY**2
        require_memory(need, "Solving on this grid", "Use a coarser grid.")
        most = int((_MEMORY_SHARE * total_memory() / unit) ** 0.5)
        return max(min(capacity, most), _LEAST_CAPACITY)
