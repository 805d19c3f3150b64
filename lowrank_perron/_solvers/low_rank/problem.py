"""A sum of terms in the coordinates that it is solved in, and what its entries say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._factored import SVD
from ..._operators.factor import Diagonal
from ..._operators.grid import Misfit
from ..._operators.terms import Term, has_matrix_free
from ..._proof.entries import largest, least_entry
from ..._proof.factored import Checker
from ..._types import EPS, TINY, Array
from .alternating import Alternating
from .axis import Axis
from .basis import extended, spanned
from .space import Pair, Space
from .subspace import Subspace

_IMAGES, _FAINTEST_IMAGE = 3, 1e-3  # the directions taken from the images of a source
_DEGREE = 3  # a Cholesky factor is so cheap that a richer start saves time


@dataclass(frozen=True)
class Problem:
    """The operator, with the means to project it and to check an answer."""

    terms: Sequence[Term]
    #: The factors of each axis, where an LU along it is cheap.
    axes: tuple[Axis, Axis] | None
    capacity: int
    rng: np.random.Generator
    #: How far the terms are from the matrix that they were recovered from.
    misfit: Misfit
    #: For a killed chain, the sum that none of its columns exceeds, or none of its
    #: rows.
    killed_below: float | None = None
    by_rows: bool = False
    chain_eigenvalue: float | None = None
    #: The user's matrix is ours with its rows and columns multiplied by their exp.
    logs: Sequence[Array] = ()
    #: Whether to do without a proof.
    unchecked: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms[0].grid_shape

    @property
    def weights(self) -> Array:
        return np.array([term.weight for term in self.terms])

    @property
    def loses_mass(self) -> bool:
        """Whether it is a killed chain in continuous time, on distributions."""
        return self.killed_below == 0 and not self.by_rows

    @property
    def is_banded(self) -> bool:
        """Whether points that are near on an axis are near in the operator's graph."""
        return self.axes is not None

    @property
    def is_symmetric(self) -> bool:
        return self.axes is not None and all(axis.symmetric for axis in self.axes)

    @cached_property
    def obstacle(self) -> str:
        """Why nothing can be proved, or an empty string."""
        if self._checker is None:
            return "a factor of A is a black box, known only by its products"
        if np.isinf(self._checker.negative):
            return "A is not seen to be Metzler: nonnegative off its diagonal"
        return ""

    @property
    def checker(self) -> Checker | None:
        return None if self.unchecked or self.obstacle else self._checker

    @cached_property
    def _checker(self) -> Checker | None:
        if has_matrix_free(self.terms):
            return None
        return Checker(self.terms, self.logs, self.misfit.absolute)

    @cached_property
    def scales(self) -> Pair:
        first, second = self.logs or map(np.zeros, self.shape)
        return np.exp(first)[:, None], np.exp(second)[:, None]

    def amplification(self, matrix: SVD) -> float:
        """Bound the growth of a relative error on its way to the user's coordinates."""
        if not self.logs:
            return 1.0
        U, V = matrix.factors()
        U, V = self.scales[0] * U, self.scales[1] * V
        return 1 / max(np.sqrt(abs(np.sum((U.T @ U) * (V.T @ V)))), EPS)

    def as_chain(self, eigenvalue: float) -> Problem:
        """Return the same problem, known to be a chain."""
        chain = replace(self, chain_eigenvalue=eigenvalue)
        vars(chain)["_checker"] = self._checker  # which took a pass over the factors
        return chain

    def first_images(self, source: Pair) -> Pair:
        """Return `source`, and on sparse axes the leading shapes of its images."""
        if self.axes is None:
            return source
        degree, blocks = _DEGREE if self.is_symmetric else 1, []
        for axis, vector in zip(self.axes, source, strict=True):
            images = _scaled(np.hstack([factor @ vector for factor in axis.factors]))
            basis = extended(spanned(vector), images, _FAINTEST_IMAGE, _IMAGES)
            # The answer is largely a smooth function of the coefficients.
            fields = [f.values for f in axis.factors if isinstance(f, Diagonal)]
            if fields and degree > 1:
                field = _scaled(np.column_stack(fields)).sum(axis=1)
                field = (field - field.min()) / (np.ptp(field) or 1.0)
                powers = np.polynomial.chebyshev.chebvander(2 * field - 1, degree)
                basis = extended(basis, vector * powers, _FAINTEST_IMAGE, degree - 1)
            blocks.append(basis)
        return blocks[0], blocks[1]

    def open(self, anchors: Pair, start: Pair, transposed: bool = False) -> Space:
        """Return a space that holds `start`, and always keeps `anchors`."""
        anchors = spanned(anchors[0]), spanned(anchors[1])
        rest = self.capacity, self.rng, anchors, start, transposed
        if self.axes is None:
            return Subspace(self.terms, *rest)
        return Alternating(self.weights, self.axes, self._bounds, *rest)

    def along(self, axis: Axis, other: Axis, basis: Array) -> Alternating:
        """Return the space of a single solve along `axis`, for a basis of `other`."""
        nothing = np.empty((axis.size, 0))
        rest = self.capacity, self.rng, (nothing, basis), (nothing, basis[:, :0])
        return Alternating(self.weights, (axis, other), self._bounds, *rest)

    @cached_property
    def _bounds(self) -> tuple[float, float]:
        """Bound the norm, and by Gershgorin's discs the eigenvalues' real parts."""
        assert self.axes is not None
        weights, (first, second) = self.weights, self.axes
        norm = float(np.abs(weights) @ (first.norms * second.norms)) or 1.0
        if self.chain_eigenvalue is not None:
            return norm, self.chain_eigenvalue
        if self.obstacle:
            size = np.abs(weights)
            (F, G), (D, E) = zip(
                *(
                    (a.sums(np.abs(a.values)), a.values[a.on_diagonal])
                    for a in self.axes
                ),
                strict=True,
            )
            P = np.hstack([F * size, -np.abs(D) * size, D * weights])
            return norm, _highest(P, np.hstack([G, np.abs(E), E]))
        # The sums are taken before any balance, which would put spikes in them.
        return norm, min(_highest(*self._line_sums(side)) for side in (0, 1))

    def _line_sums(self, side: int) -> Pair:
        """Return factors of the sums of the rows (0), or of the columns (1)."""
        entries = [[f.entries() for f in term.factors] for term in self.terms]
        F, G = (
            np.column_stack([np.bincount(e[k][side], e[k][2], n) for e in entries])
            for k, n in enumerate(self.shape)
        )
        return F * self.weights, G


def _scaled(block: Array) -> Array:
    return block / (largest(block) + TINY)


def _highest(P: Array, Q: Array) -> float:
    return -least_entry(-P, Q, -np.inf, -np.inf).value
