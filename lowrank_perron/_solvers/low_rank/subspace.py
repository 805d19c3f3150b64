"""The subspace of both axes at once, for dense and matrix-free factors.

It holds the matrices ``U @ C @ V.T``, and the problem for the small core C is solved
exactly. The bases grow by the leading directions of the residuals. The products of the
factors with the bases are kept, so a step multiplies only its new columns: one pass
over each factor. If progress is slow, each axis is preconditioned by its own LU.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ... import _cost
from ..._factored import SVD, dense_svd
from ..._memory import require_memory
from ..._operators.factor import Factor
from ..._operators.terms import Term
from ..._proof.factored import Candidate
from ..._types import EPS, Array
from ..solution import Goal
from .basis import extended, new_directions, spanned
from .space import SKETCH, Enrichment, Factorisation, Pair, Residual, State, is_odd

MOST_CAPACITY = 44  # the core's LU grows as its sixth power
_MOST_PRECONDITIONED = 4000  # the order of a dense LU that takes about a second
#: Below the first a pass over the factors is not worth its cost. The eigenvalue needs
#: the second, however small the rank is.
_AIMS = 3e-9, 1e-7
_COSTLY_CORE = 24**2  # from here on, aim no finer than the fit can show
#: So many steps must gain this much, or else the next are preconditioned.
_REVIEW, _LEAST_GAIN = 4, 1e-2
_FAINTEST = 5e-3  # direction of a residual that is worth a product, beside its largest
_SHARES = 2, 6, 12, 12  # a restart gives each enrichment in turn one in so many columns
_LEAST_TRUE = 0.1  # the least share of a residual that counts as real error
_IMAGE_BYTES = 32  # for an entry of an image, and its copies in a residual


class _Side:
    """A basis of one axis, with its image under each factor."""

    def __init__(self, factors: Sequence[Factor], anchors: Array) -> None:
        self.factors, self.n_anchors = factors, anchors.shape[1]
        self.size = factors[0].size
        self.basis = np.empty((self.size, 0))
        #: ``images[p]`` is the transpose of factor p times the basis.
        self.images = np.empty((len(factors), 0, self.size))
        self.inverse: Factorisation | None = None

    def append(self, block: Array) -> None:
        if block.shape[1]:
            images = np.array([(factor @ block).T for factor in self.factors])
            self.basis = np.hstack([self.basis, block])
            self.images = np.concatenate([self.images, images], axis=1)

    def restart(self, cores: Sequence[Array], capacity: int) -> None:
        """Keep the anchors, and the leading directions of each core."""
        rotation = np.eye(self.basis.shape[1], self.n_anchors)
        for core, share in zip(cores, _SHARES, strict=False):
            rotation = extended(rotation, core, 0, capacity // share)
        self.basis, self.images = self.basis @ rotation, rotation.T @ self.images

    def expansion(self, requests: list[tuple[Array, int]], room: int) -> Array:
        """Return new columns for each residual and width requested."""
        basis = self.basis
        for block, width in requests:
            free = room - basis.shape[1]
            raw = new_directions(basis, block, _FAINTEST, min(width, free))
            if self.inverse is not None and raw.shape[1]:
                basis = extended(basis, self.inverse.solve(raw, False), 0, raw.shape[1])
                free = room - basis.shape[1]
                raw = new_directions(basis, raw, _FAINTEST, min(1, free))
            basis = np.hstack([basis, raw])
        return basis[:, self.basis.shape[1] :]

    def precondition(self, strengths: Array, shift: float) -> None:
        """Factor the operator that this axis sees when the other is averaged out."""
        if self.size <= _MOST_PRECONDITIONED:
            matrix = shift * np.eye(self.size)
            for strength, factor in zip(strengths, self.factors, strict=True):
                matrix -= strength * factor.toarray()
            self.inverse = _lu(matrix)


class Subspace:
    """A `Space` with a basis of each axis."""

    name = "solved in factored form, by a subspace iteration"
    symmetric = False
    has_small_core = True

    def __init__(
        self,
        terms: Sequence[Term],
        capacity: int,
        rng: np.random.Generator,
        anchors: Pair,
        start: Pair,
        transposed: bool = False,
    ) -> None:
        terms = [term.transposed() for term in terms] if transposed else terms
        self._terms, self._rng = terms, rng
        self._weights = np.array([term.weight for term in terms])
        self.capacity = min(capacity, MOST_CAPACITY)
        require_memory(
            _IMAGE_BYTES * len(terms) * sum(terms[0].grid_shape) * self.capacity,
            f"An operator of {len(terms)} terms on this grid",
            "Describe it with fewer terms.",
        )
        self.norm = self.seconds = self._shift = 0.0
        self._residuals: list[float] = []
        self._sides = []
        for axis in (0, 1):
            fixed = anchors[axis]
            self._sides.append(_Side([term.factors[axis] for term in terms], fixed))
            self._sides[-1].append(spanned(start[axis], fixed, self.capacity // 3))
        self._project()

    @property
    def rank(self) -> int:
        return max(side.basis.shape[1] for side in self._sides)

    @property
    def is_whole(self) -> bool:
        return all(side.basis.shape[1] == side.size for side in self._sides)

    @cached_property
    def ceiling(self) -> float:
        """Bound the largest eigenvalue of the symmetric part of the projection."""
        extremes, skews = [], []
        for stack in self._stacks:
            transposed = stack.transpose(0, 2, 1)
            extremes.append(np.linalg.eigvalsh(stack + transposed)[:, [0, -1]] / 2)
            skews.append(np.linalg.norm(stack - transposed, 2, axis=(1, 2)) / 2)
        products = extremes[0][:, :, None] * extremes[1][:, None, :]
        return float(products.max(axis=(1, 2)).sum() + skews[0] @ skews[1])

    def aim(self, goal: Goal, s: Array) -> float:
        aim = goal.aim(s, *_AIMS)
        return aim if len(self._core) < _COSTLY_CORE else max(aim, goal.worthwhile(s))

    def step_seconds(self, rank: float) -> float:
        return step_seconds(self._terms, rank)

    def factor(self, shift: float) -> Factorisation | None:
        self._shift, shifted = shift, -self._core
        shifted.flat[:: len(shifted) + 1] += shift
        return _lu(shifted)

    def project(self, matrix: Pair) -> Array:
        U, V = self._bases
        return ((U.T @ matrix[0]) @ (matrix[1].T @ V)).ravel()

    def candidate(self, vector: Array) -> Candidate:
        U, V = self._bases
        return Candidate(U @ self._block(vector), V)

    def svd(self, vector: Array) -> SVD:
        (U, V), small = self._bases, dense_svd(self._block(vector))
        return SVD(U @ small.U, small.s, V @ small.V)

    def residual(
        self,
        vector: Array,
        source: Pair | None = None,
        state: State | None = None,
        left: bool = False,
    ) -> Residual:
        assert not left
        U, V = self._bases
        small = dense_svd(self._block(vector))
        scaled = self._weights[:, None, None] * (small.U * small.s).T
        P = (scaled @ self._sides[0].images).reshape(-1, len(U)).T
        Q = (small.V.T @ self._sides[1].images).reshape(-1, len(V)).T
        if source is not None:
            P, Q = np.hstack([P, source[0]]), np.hstack([Q, source[1]])
        P_in, Q_in = U.T @ P, V.T @ Q
        P -= (P_in.T @ U.T).T
        Q -= (Q_in.T @ V.T).T
        # The terms cancel along the bases, so those parts are summed before any norm.
        # What lies outside both is sketched, at a cost linear in the terms.
        tests = [self._rng.normal(0, SKETCH**-0.5, (len(F), SKETCH)) for F in (U, V)]
        rows = np.hstack([P @ Q_in.T, P @ (Q.T @ tests[1])])
        columns = np.hstack([Q @ P_in.T, Q @ (P.T @ tests[0])])
        norm = math.hypot(
            np.linalg.norm(rows), np.linalg.norm(columns[:, : U.shape[1]])
        )
        peak = _height(rows) * _height(V) + _height(columns) * _height(U)
        if state is not None:
            i, j = state
            lines = P @ (Q[j] + Q_in.T @ V[j]), Q @ (P[i] + P_in.T @ U[i])
            rows, columns = (
                np.c_[block, line * (norm / (np.linalg.norm(line) or 1.0))]
                for block, line in zip((rows, columns), lines, strict=True)
            )
        # Long inner products leave a noise in the residual that no step removes.
        noise = EPS * self.norm * small.s[0] * max(len(U), len(V)) ** 0.5
        return Residual(max(norm - noise, _LEAST_TRUE * norm), peak, [rows, columns])

    def advance(self, iterate: SVD, enrichments: Sequence[Enrichment]) -> bool:
        asked = [(w.residual, w.width) for w in enrichments if w.residual is not None]
        self._residuals.append(asked[0][0].norm / np.linalg.norm(enrichments[0].vector))
        if len(self._residuals) > _REVIEW:
            if self._residuals[-1] > _LEAST_GAIN * self._residuals[0]:
                self._precondition(iterate)
            del self._residuals[:-1]
        cores, fresh = (
            [self._block(enrichment.vector) for enrichment in enrichments],
            [],
        )
        for axis, side in enumerate(self._sides):
            if side.size > self.capacity < side.basis.shape[1] + SKETCH:
                side.restart([C.T if axis else C for C in cores], self.capacity)
            requests = [(r.directions[axis], 2 * width) for r, width in asked]
            fresh.append(side.expansion(requests, self.capacity))
        for side, block in zip(self._sides, fresh, strict=True):
            side.append(block)
        self._project()
        return any(block.shape[1] for block in fresh)

    @property
    def _bases(self) -> Pair:
        return self._sides[0].basis, self._sides[1].basis

    def _block(self, vector: Array) -> Array:
        return vector.reshape(self._bases[0].shape[1], -1)

    def _project(self) -> None:
        """Form the operator on the core."""
        lefts, rights = ((s.images @ s.basis).transpose(0, 2, 1) for s in self._sides)
        self._stacks = self._weights[:, None, None] * lefts, rights
        size = lefts.shape[1] * rights.shape[1]
        core = np.tensordot(*self._stacks, (0, 0))
        self._core = core.transpose(0, 2, 1, 3).reshape(size, size)
        sizes = [
            np.linalg.norm(side.images, axis=2).max(axis=1) for side in self._sides
        ]
        seen = float(np.abs(self._weights) @ (sizes[0] * sizes[1]))
        self.norm = max(self.norm, seen) or 1.0
        self.seconds += self.step_seconds(self.rank)
        vars(self).pop("ceiling", None)

    def _precondition(self, iterate: SVD) -> None:
        # A chain's shift is singular for each axis too, so it moves off by a little.
        shift = self._shift + EPS**0.5 * self.norm
        leading = iterate.V[:, 0], iterate.U[:, 0]
        for side, other, vector in zip(
            self._sides, self._sides[::-1], leading, strict=True
        ):
            means = ((vector @ other.basis) @ other.images) @ vector
            side.precondition(self._weights * means, shift)


def step_seconds(terms: Sequence[Term], rank: float) -> float:
    """Predict the cost of a step: a pass over the factors, and an LU of the core."""
    entries = sum(
        f.tosparse().nnz * SKETCH if f.is_sparse else f.size**2
        for term in terms
        for f in term.factors
    )
    shape = terms[0].grid_shape
    core = min(rank, shape[0]) * min(rank, shape[1])
    return _cost.subspace_step(len(terms), entries, sum(shape), core, rank)


def _height(block: Array) -> float:
    return float(np.sqrt(np.einsum("ik,ik->i", block, block).max()))


def _lu(matrix: Array) -> Factorisation | None:
    # LAPACK takes the transpose without a copy.
    lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=1)

    def solve(b: Array, transposed: bool) -> Array:
        return lapack.dgetrs(lu, pivots, b, trans=not transposed)[0]

    return None if info else Factorisation(solve, is_odd(pivots, lu.diagonal()))
