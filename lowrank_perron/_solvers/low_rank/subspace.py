"""The subspace solver, for dense and matrix-free factors.

Both axes are projected, ``X = U @ C @ V.T``, and the eigenproblem of the small core C
is solved exactly. The bases then grow by the leading directions of the residuals. The
products of the factors with the bases are kept, so a step multiplies only its new
columns: one pass over each factor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from ..._factored import SVD, dense_svd, normalised
from ..._memory import require_memory
from ..._operators.factor import Factor
from ..._operators.terms import Term
from ..._threads import single_thread
from ..._types import EPS, Array
from ..solution import Job, Solution
from .basis import extended, new_directions
from .convergence import Judge
from .entries import negative_share
from .modes import Factorisation, Modes, Projection, dominant_modes, is_odd

_ROUTE = "solved in factored form, by a subspace iteration"
_MAX_CAPACITY = 44  # the core's LU grows as its sixth power
_MAX_PRECONDITIONED = 4000
_SKETCH = 8


class _Side:
    """A basis of one axis, with its image under each factor."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors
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

    def restart(self, core: Array, probe: Array, capacity: int) -> None:
        """Keep ones, the source, and the leading directions of two cores."""
        rotation = extended(np.eye(len(core), 2), core, 0, capacity // 2)
        rotation = extended(rotation, probe, 0, capacity // 6)
        self.basis, self.images = self.basis @ rotation, rotation.T @ self.images

    def expansion(self, requests: list[tuple[Array, float, int]], room: int) -> Array:
        """Return new columns for each (residual, threshold, width) requested."""
        basis = self.basis
        for block, threshold, width in requests:
            raw = new_directions(
                basis, block, threshold, min(width, room - basis.shape[1])
            )
            if self.inverse is not None and raw.shape[1]:
                basis = extended(
                    basis, self.inverse.solve(raw, False), 1e-10, raw.shape[1]
                )
                raw = new_directions(basis, raw, 1e-3, min(1, room - basis.shape[1]))
            basis = np.hstack([basis, raw])
        return basis[:, self.basis.shape[1] :]

    def precondition(self, strengths: Array, shift: float) -> None:
        """Factor the operator that this axis sees when the other is averaged out."""
        matrix = shift * np.eye(self.size)
        for strength, factor in zip(strengths, self.factors, strict=True):
            matrix -= strength * factor.toarray()
        self.inverse = _lu(matrix)


def iterate(terms: Sequence[Term], job: Job) -> Solution | None:
    """Grow the bases until the residuals of the iterate and the probe are small."""
    search = _Search(terms, job)
    fresh = search.first_bases()
    while any(block.shape[1] for block in fresh):
        for side, block in zip(search.sides, fresh, strict=True):
            side.append(block)  # the one part that gains from BLAS's threads
        job.monitor.n_applies += 1
        with single_thread():
            fresh = search.step()
    return search.judge.latest


class _Search:
    """The state of a run."""

    def __init__(self, terms: Sequence[Term], job: Job) -> None:
        self.job = job = replace(job, capacity=min(job.capacity, _MAX_CAPACITY))
        self.judge = Judge(job, floor=3e-9, ceiling=1e-7)
        self.weights = np.array([term.weight for term in terms])
        self.sides = _Side([t.left for t in terms]), _Side([t.right for t in terms])
        m, n = (side.size for side in self.sides)
        require_memory(
            32 * len(terms) * (m + n) * job.capacity,
            f"An operator of {len(terms)} terms on this grid",
            "Describe it with fewer terms.",
        )
        # A rough source has a share in every mode, however it oscillates.
        self.source = [1 + job.rng.standard_normal((size, 1)) for size in (m, n)]
        self.guess = job.start or (np.ones((m, 1)), np.ones((n, 1)))
        self.norm = 0.0
        self.errors: list[float] = []
        self.probe: tuple[Array, Array] | None = None
        self.calm_steps = 0
        self.resolved = False

    def first_bases(self) -> list[Array]:
        bases = []
        for rough, guess in zip(self.source, self.guess, strict=True):
            basis = extended(np.full(rough.shape, len(rough) ** -0.5), rough, 0, 1)
            bases.append(extended(basis, guess, 1e-9, self.job.capacity // 3))
        return bases

    def step(self) -> list[Array]:
        """Solve the core, and return the new columns of each basis: none to stop."""
        if (modes := self._solve_core()) is None:
            return []
        U, V = (side.basis for side in self.sides)
        core, probe = (x.reshape(U.shape[1], -1) for x in (modes.right, modes.probe))
        small = dense_svd(core)
        matrix = normalised(SVD(U @ small.U, small.s, V @ small.V))
        self.guess = matrix.factors()
        wanted, residual = _residual(self.weights, self.sides, core, self.job.rng)
        probe_wanted: list[Array] = []
        lag = 0.0
        if not self.resolved:
            probe_wanted, lag = _residual(self.weights, self.sides, probe, self.job.rng)
            lag /= np.linalg.norm(self.source[0]) * np.linalg.norm(self.source[1])
        settled = self.resolved or self._has_settled(probe, lag)

        # Long inner products leave a noise in the residual that no step removes.
        noise = EPS * self.norm * max(len(U), len(V)) ** 0.5
        residual = max(residual - noise, 0.1 * residual)
        remainder = residual * modes.sensitivity + modes.remainder
        roundoff = EPS * self.norm * modes.sensitivity
        solution = Solution(
            modes.eigenvalue,
            matrix,
            remainder,
            roundoff,
            _ROUTE,
            self.job.goal.enough(matrix.s),
            modes.isolated,
        )
        self.errors.append(remainder + (0 if settled or self.calm_steps else lag))
        rank, capacity = max(core.shape), self.job.capacity
        if self.judge.review(solution, rank, settled, rank < capacity, self.errors[-1]):
            return []

        slow = len(self.errors) >= 5 and self.errors[-1] > 0.1 * self.errors[-3]
        if slow and len(self.errors) % 5 == 0:
            _precondition(self.weights, self.sides, small, modes)
        threshold = max(0.1 * self.judge.aim / (remainder or 1.0), 0.005)
        fresh = []
        for axis, side in enumerate(self.sides):
            if side.size > capacity < side.basis.shape[1] + 6:
                side.restart(*((core.T, probe.T) if axis else (core, probe)), capacity)
            width = min(core.shape[axis] + 2, 10)
            requests = [(wanted[axis], threshold, width)]
            requests += [] if settled else [(probe_wanted[axis], 0.1, 3)]
            fresh.append(side.expansion(requests, capacity))
        return fresh

    def _solve_core(self) -> Modes | None:
        U, V = (side.basis for side in self.sides)
        sizes = [np.linalg.norm(side.images, axis=2).max(axis=1) for side in self.sides]
        self.norm = max(self.norm, float(np.abs(self.weights) @ (sizes[0] * sizes[1])))
        projection = _project(
            self.weights,
            self.sides,
            self.source,
            self.norm or 1.0,
            self.job.chain_eigenvalue,
        )
        start = ((U.T @ self.guess[0]) @ (self.guess[1].T @ V)).ravel()
        if self.errors and projection.chain is None:
            # The new columns may have brought a better mode than the last one.
            start = start + 1e-3 * projection.source / np.linalg.norm(projection.source)
        return dominant_modes(
            projection, start, None, projection.ceiling, 0, 1e-13, self.job
        )

    def _has_settled(self, probe: Array, residual: float) -> bool:
        U, V = (side.basis for side in self.sides)
        last, self.probe = self.probe, (U @ probe, V)
        if last is not None:
            moved = np.linalg.norm(probe - (U.T @ last[0]) @ (last[1].T @ V))
            calm = moved < 0.01 * np.linalg.norm(probe)
            self.calm_steps = self.calm_steps + 1 if calm else 0
        # A hidden mode has a share of the source near 1 / sqrt(m), and keeps it.
        self.resolved = residual < 0.03 / max(len(U), len(V)) ** 0.5
        return self.resolved or self.calm_steps >= 3


def _lu(matrix: Array) -> Factorisation | None:
    # LAPACK takes the transpose without a copy.
    lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=1)

    def solve(b: Array, transposed: bool) -> Array:
        return lapack.dgetrs(lu, pivots, b, trans=not transposed)[0]

    return None if info else Factorisation(solve, is_odd(pivots, lu.diagonal()))


def _project(
    weights: Array,
    sides: tuple[_Side, _Side],
    source: list[Array],
    norm: float,
    known: float | None,
) -> Projection:
    """Return the operator on the core."""
    U, V = sides[0].basis, sides[1].basis
    lefts, rights = ((s.images @ s.basis).transpose(0, 2, 1) for s in sides)
    lefts = weights[:, None, None] * lefts
    size = U.shape[1] * V.shape[1]
    core = np.tensordot(lefts, rights, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)

    def factor(shift: float) -> Factorisation | None:
        shifted = -core
        shifted.flat[:: size + 1] += shift
        return _lu(shifted)

    return Projection(
        factor,
        lambda vector: negative_share(U @ vector.reshape(U.shape[1], -1), V),
        np.outer(U.T @ source[0], V.T @ source[1]).ravel(),
        norm,
        _numerical_abscissa(lefts, rights),
        # Both bases start with ones, so a chain's left eigenvector is the first entry.
        chain=None if known is None else (known, np.eye(1, size)[0]),
    )


def _numerical_abscissa(lefts: Array, rights: Array) -> float:
    """Bound the largest eigenvalue of the symmetric part of ``sum(kron(L, R))``."""
    extremes, skews = [], []
    for stack in (lefts, rights):
        transposed = stack.transpose(0, 2, 1)
        extremes.append(np.linalg.eigvalsh(stack + transposed)[:, [0, -1]] / 2)
        skews.append(np.linalg.norm(stack - transposed, 2, axis=(1, 2)) / 2)
    products = extremes[0][:, :, None] * extremes[1][:, None, :]
    return float(products.max(axis=(1, 2)).sum() + skews[0] @ skews[1])


def _residual(
    weights: Array, sides: tuple[_Side, _Side], core: Array, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """Return blocks that span the image of a core outside each basis, and its norm.

    The part inside both bases is what the core's equation has already made zero.
    """
    small = dense_svd(core)
    U, V = sides[0].basis, sides[1].basis
    scaled = weights[:, None, None] * (small.U * small.s).T
    P = (scaled @ sides[0].images).reshape(-1, len(U)).T
    Q = (small.V.T @ sides[1].images).reshape(-1, len(V)).T
    P_in, Q_in = U.T @ P, V.T @ Q
    P -= (P_in.T @ U.T).T
    Q -= (Q_in.T @ V.T).T
    # The terms cancel along the bases, so those parts are summed before any norm.
    left, right = P @ Q_in.T, Q @ P_in.T
    # What lies outside both bases is sketched, at a cost linear in the terms.
    left_corner = P @ (Q.T @ rng.normal(0, _SKETCH**-0.5, (len(V), _SKETCH)))
    right_corner = Q @ (P.T @ rng.normal(0, _SKETCH**-0.5, (len(U), _SKETCH)))
    norm = math.hypot(*(np.linalg.norm(x) for x in (left, right, left_corner)))
    return [np.hstack([left, left_corner]), np.hstack([right, right_corner])], norm


def _precondition(
    weights: Array, sides: tuple[_Side, _Side], core: SVD, modes: Modes
) -> None:
    for side, other, leading in zip(sides, sides[::-1], (core.V, core.U), strict=True):
        if side.size <= _MAX_PRECONDITIONED:
            vector = leading[:, 0]
            means = (vector @ other.images) @ (other.basis @ vector)
            side.precondition(weights * means, modes.eigenvalue + modes.gap)
